"""The design and contrasts of a Stats Model's node above the run level, for one group of inputs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import filter as matching
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from .model_variables import transform, weights_of
from .stats_model import instructions_of

INTERCEPT = "intercept"


@dataclass(frozen=True)
class HigherContrast:
    name: str
    test: str  # t, F or pass
    weights: Array  # rows × columns


@dataclass(frozen=True)
class HigherDesign:
    """`matrix` has a row for each input, with NaN where a variable is missing."""

    matrix: Array
    columns: list[str]
    contrasts: list[HigherContrast]


def _variables(node: dict[str, Any], rows: Sequence[Mapping[str, Any]], where: str) -> Any:
    """The rows' variables, and one for each incoming contrast, after pybids' transformations."""
    import pandas as pd
    from bids.variables import BIDSVariableCollection, SimpleVariable

    table = pd.DataFrame(rows)
    table = table.assign(
        **{n: 1.0 * (table["contrast"] == n) for n in table["contrast"].unique() if n not in table}
    )
    if not (steps := instructions_of(node)):
        return table
    parts = {n: pd.DataFrame({"amplitude": table[n], "run": table.index}).dropna() for n in table}
    variables = [
        SimpleVariable(n, own.reset_index(drop=True), "participants")
        for n, own in parts.items()
        if len(own)
    ]
    collection = BIDSVariableCollection(variables)
    for step in steps:
        transform(collection, step, where)
    for name, variable in collection.variables.items():
        values = pd.Series(np.ravel(variable.values), np.ravel(variable.index["run"]).astype(int))
        is_new = name not in table
        table[name] = values.reindex(table.index)
        parents = [each for each in parts if name.startswith(f"{each}.")]
        if is_new and parents:  # a level or a part is zero wherever its source is known
            known = parts[max(parents, key=len)]["run"]
            table.loc[known, name] = table.loc[known, name].fillna(0)
    # Drafts of the standard name a split variable by the level alone.
    short = {re.sub(r"\.\w+\[(.*)]$", r".\1", name): table[name] for name in table}
    return table.assign(
        **{
            name: values
            for name, values in short.items()
            if name not in table and name in node["Model"]["X"]
        }
    )


def _matrix(node: dict[str, Any], table: Any, where: str) -> Any:
    from bids.modeling.model_spec import GLMMSpec

    table, wanted = table.assign(**{INTERCEPT: 1.0}), node["Model"]["X"]
    patterns = [INTERCEPT if each == 1 else each for each in wanted]
    names = [
        n for p in patterns for n in ([p] if p in table else matching(table.columns, p) or [p])
    ]
    if missing := [name for name in names if name not in table]:
        raise InputError(
            f"{where} needs {listing(missing)}, and has only {listing(table.columns, 40)}."
        )
    chosen = table[list(dict.fromkeys(names))]
    if formula := node["Model"].get("Formula"):
        _check_formula(formula, where)
        try:
            built = GLMMSpec.from_df(chosen.dropna(), {"formula": formula}).X
        except Exception as error:
            raise InputError(
                f"{where}: its Formula failed ({' '.join(str(error).split())})."
            ) from None
        chosen = (
            built.set_axis(chosen.dropna().index)
            .reindex(table.index)
            .rename(columns={"Intercept": INTERCEPT})
        )
    for name in chosen:
        if any(isinstance(value, str) for value in chosen[name]):
            raise InputError(f"{where}: the variable {name!r} is text. Apply Factor to it.")
    return chosen.astype(float)


def _check_formula(formula: str, where: str) -> None:
    """A formula's terms are evaluated as Python, so only plain ones are let through."""
    bare = re.sub(r"\b(C|I|scale|center)\((?=[\w.` *]+\))", "(", formula)
    if not re.fullmatch(r"[\w\s.`+*:/()-]*", bare) or re.search(r"__|[\w`)]\s*\(", bare):
        raise InputError(
            f"{where}: its Formula may hold only variables, + - * : and C, I, scale or center."
        )


def _contrasts(
    node: dict[str, Any], columns: list[str], incoming: set[str], where: str
) -> list[HigherContrast]:
    """Named as by pybids: after the incoming contrast too, where there is only one."""
    given, dummies = list(node.get("Contrasts") or ()), node.get("DummyContrasts")
    if dummies is not None or not given:
        names = [
            INTERCEPT if each == 1 else each for each in (dummies or {}).get("Contrasts") or columns
        ]
        if columns == [INTERCEPT] and INTERCEPT not in names:  # they choose among the inputs
            names = [INTERCEPT] * (incoming <= set(names))
        test = (dummies or {}).get("Test", "t")
        given = [
            {"Name": n, "ConditionList": [n], "Weights": [1], "Test": test} for n in names
        ] + given
    found, only = {}, min(incoming) if len(incoming) == 1 else None
    for each in given:
        terms = [
            INTERCEPT if term in (1, "1", "Intercept") else term for term in each["ConditionList"]
        ]
        if missing := [term for term in terms if term not in columns]:
            raise InputError(
                f"{where}: contrast {each['Name']!r} needs {listing(missing)}, and the "
                f"design has {listing(columns)}."
            )
        weights = np.array(weights_of(each)) @ (np.array(terms)[:, None] == np.array(columns))
        if not weights.any():
            raise InputError(f"{where}: contrast {each['Name']!r} has no weights.")
        name = each["Name"]
        if only and name in (INTERCEPT, only):
            name = only
        elif only and not node["is_draft"]:
            name = f"{only}_{name}"
        found[name] = HigherContrast(name, "F" if len(weights) > 1 else each["Test"], weights)
    return list(found.values())


def higher_design(node: dict[str, Any], rows: Sequence[Mapping[str, Any]]) -> HigherDesign:
    """`rows` hold each input's `contrast`, its entities and its other variables."""
    where = f"Model node {node['Name']!r}"
    matrix = _matrix(node, _variables(node, rows, where), where)
    columns, incoming = list(matrix.columns), {row["contrast"] for row in rows}
    return HigherDesign(matrix.to_numpy(), columns, _contrasts(node, columns, incoming, where))
