"""The design and contrasts of a Stats Model's node above the run level, for one group of inputs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import filter as matching
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ..tables.table import is_number
from .model_node import ModelNode
from .model_variables import transform, weights_of

if TYPE_CHECKING:
    from bsmschema.models import Contrast

INTERCEPT = "intercept"


@dataclass(frozen=True)
class HigherContrast:
    name: str
    test: str  # t, F or pass
    weights: Array  # rows × columns


@dataclass(frozen=True)
class StatsModelDesign:
    """`matrix` has a row for each input, with NaN where a variable is missing."""

    matrix: Array
    columns: list[str]
    contrasts: list[HigherContrast]
    unmade: dict[str, InputError]  # why each other contrast cannot be made


def _variables(node: ModelNode, rows: Sequence[Mapping[str, Any]], where: str) -> Any:
    """The rows' variables, and one for each incoming contrast, after pybids' transformations."""
    import pandas as pd
    from bids.variables import BIDSVariableCollection, SimpleVariable

    table = pd.DataFrame(rows)
    table = table.assign(
        **{n: 1.0 * (table["contrast"] == n) for n in table["contrast"].unique() if n not in table}
    )
    if not (steps := node.instructions):
        return table
    if node.is_matlab:
        from .matlab_transforms import transform_tables

        return transform_tables([table], steps, where, [])[0]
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
            if name not in table and name in node.model.X
        }
    )


def _is_text(column: Any) -> bool:
    return any(isinstance(value, str) for value in column)


def _indicators(column: Any) -> dict[str, Any]:
    levels = sorted(column.dropna().unique(), key=str)
    return {f"{column.name}.{v}": (1.0 * (column == v)).where(column.notna()) for v in levels}


def _coded(chosen: Any, where: str) -> tuple[Any, list[str]]:
    """Text as an indicator for each level; also returns the first factor's.

    Those are the means of its levels, and take the intercept's place. A later factor's are
    centred, so that these means are over its levels.
    """
    import pandas as pd

    columns, cells = dict[str, Any](), list[str]()
    for name in chosen:
        texts = [value for value in chosen[name] if isinstance(value, str)]
        if 0 < 2 * len(words := [each for each in texts if not is_number(each)]) < len(texts):
            raise InputError(
                f"{where}: the variable {name!r} is text, because of its value {words[0]!r}. "
                "Correct that, or apply Factor to it."
            )
        own = _indicators(chosen[name]) if _is_text(chosen[name]) else {name: chosen[name]}
        shift = 1 / len(own) if cells and name not in own else 0
        columns |= {key: values.astype(float) - shift for key, values in own.items()}
        cells = cells or [key for key in own if key != name]
    coded = pd.DataFrame(columns)
    return coded.drop(columns=INTERCEPT, errors="ignore") if cells else coded, cells


def _matrix(node: ModelNode, table: Any, where: str) -> tuple[Any, list[str]]:
    from bids.modeling.model_spec import GLMMSpec

    table, wanted = table.assign(**{INTERCEPT: 1.0}), node.model.X
    patterns = [INTERCEPT if each == 1 else each for each in wanted]
    for factor in {
        each.partition(".")[0] for each in patterns if "." in each and each not in table
    }:
        if (
            factor in table
            and _is_text(table[factor])
            and not matching(table.columns, f"{factor}.*")
        ):
            table = table.assign(**_indicators(table[factor]))
    names = [
        n for p in patterns for n in ([p] if p in table else matching(table.columns, p) or [p])
    ]
    if missing := [name for name in names if name not in table]:
        raise InputError(
            f"{where} needs {listing(missing)}, and has only {listing(table.columns, 40)}."
        )
    chosen = table[list(dict.fromkeys(names))]
    if formula := node.model.Formula:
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
    return _coded(chosen, where)


def _check_formula(formula: str, where: str) -> None:
    """A formula's terms are evaluated as Python, so only plain ones are let through."""
    bare = re.sub(r"\b(C|I|scale|center)\((?=[\w.` *]+\))", "(", formula)
    if not re.fullmatch(r"[\w\s.`+*:/()-]*", bare) or re.search(r"__|[\w`)]\s*\(", bare):
        raise InputError(
            f"{where}: its Formula may hold only variables, + - * : and C, I, scale or center."
        )


def _spelled(term: str) -> str:
    """One spelling for a level, which each program and release writes in its own way.

    >>> _spelled("C(group)[T.x]"), _spelled("group[x]:age")
    ('group.x', 'group.x:age')
    """
    return re.sub(r"(?:C\(([^)]*)\)|([^:\[]+))\[(?:T\.)?([^]]*)]", r"\1\2.\3", term)


def _term_weights(term: Any, columns: list[str], cells: list[str]) -> Array | None:
    """A term is a column, a level under any spelling or alone, or the mean of the `cells`."""
    term = INTERCEPT if term in (1, "1", "Intercept") else term
    if term == INTERCEPT and cells:
        return np.isin(columns, cells) / len(cells)
    spelled = list(map(_spelled, columns))
    for matches in (
        [each == term for each in columns],
        [each == _spelled(term) for each in spelled],
        [each.partition(".")[2] == term for each in spelled],
    ):
        if sum(matches) == 1:
            return np.array(matches, float)
    return None


def _weights(contrast: "Contrast", columns: list[str], cells: list[str], where: str) -> Array:
    terms = [_term_weights(term, columns, cells) for term in contrast.ConditionList]
    if missing := [n for n, own in zip(contrast.ConditionList, terms, strict=True) if own is None]:
        raise InputError(
            f"{where}: contrast {contrast.Name!r} needs {listing(missing)}, and the "
            f"design has {listing(columns)}."
        )
    weights = np.array(weights_of(contrast)) @ np.array(terms)
    if not weights.any():
        raise InputError(f"{where}: contrast {contrast.Name!r} has no weights.")
    return weights


def _asked_for(node: ModelNode, columns: list[str], incoming: set[str]) -> list["Contrast"]:
    from bsmschema.models import Contrast

    given, dummies = list(node.contrasts), node.dummy_contrasts
    if dummies is None and given:
        return given
    names = [INTERCEPT if each == 1 else each for each in dummies and dummies.Contrasts or columns]
    if columns == [INTERCEPT] and INTERCEPT not in names:  # they choose among the inputs
        names = [INTERCEPT] * (incoming <= set(names))
    test = dummies.Test if dummies else "t"
    one: list[int | float | str] = [1]
    return [Contrast(Name=n, ConditionList=[n], Weights=one, Test=test) for n in names] + given


def higher_design(node: ModelNode, rows: Sequence[Mapping[str, Any]]) -> StatsModelDesign:
    """`rows` hold each input's `contrast`, its entities and its other variables.

    Contrasts are named as by pybids: after the incoming one too, where there is only one.
    """
    where = node.where
    matrix, cells = _matrix(node, _variables(node, rows, where), where)
    columns, incoming = list(matrix.columns), {row["contrast"] for row in rows}
    found, unmade, only = {}, {}, min(incoming) if len(incoming) == 1 else None
    for each in _asked_for(node, columns, incoming):
        name = each.Name
        if only and name in (INTERCEPT, only):
            name = only
        elif only and not node.is_draft:
            name = f"{only}_{name}"
        try:
            weights = _weights(each, columns, cells, where)
            found[name] = HigherContrast(name, "F" if len(weights) > 1 else each.Test, weights)
        except InputError as error:
            unmade[name] = error
    return StatsModelDesign(matrix.to_numpy(), columns, list(found.values()), unmade)
