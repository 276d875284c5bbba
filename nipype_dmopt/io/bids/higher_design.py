"""The design and contrasts of a Stats Model's node above the run level, for one group of inputs.

An *input* is one contrast's estimate from an earlier node, and is a row of the design. The names of
those contrasts are the *incoming* ones. A *group* is the inputs that agree in the node's GroupBy.
Tables are pandas DataFrames. Except in "run level", a *level* is a value of a factor.
"""

import fnmatch
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ..tables.table import is_number
from .model_contrasts import weights_of
from .model_node import ModelNode
from .pybids_rows import ROW
from .pybids_transforms import transform

if TYPE_CHECKING:
    from bsmschema.models import Contrast

INTERCEPT = "intercept"


@dataclass(frozen=True)
class HigherContrast:
    """A contrast of a node above the run level, over the columns of its design."""

    name: str
    test: str  # "t", "F", or "pass", which gives the effect and variance alone
    weights: Array  # rows × columns


@dataclass(frozen=True)
class StatsModelDesign:
    """The design and contrasts of a node above the run level.

    `matrix` has a row for each input, with NaN where a variable is missing.
    """

    matrix: Array
    columns: list[str]
    contrasts: list[HigherContrast]
    unmade: dict[str, InputError]  # by name, why each of the other contrasts cannot be made


def _variable_table(node: ModelNode, rows: Sequence[Mapping[str, Any]]) -> Any:
    """The rows' variables, and one for each incoming contrast, after the node's transformations."""
    import pandas as pd

    table = pd.DataFrame(rows)
    indicators = {}
    for contrast in table["contrast"].unique():
        if contrast not in table:
            indicators[contrast] = 1.0 * (table["contrast"] == contrast)
    table = table.assign(**indicators)
    if not node.instructions:
        return table
    if node.is_matlab:
        from .matlab_transforms import transform_tables

        return transform_tables([table], node.instructions, node.where, notes=[])[0]
    _transform_with_pybids(table, node)
    return _with_draft_names(table, node)


def _transform_with_pybids(table: Any, node: ModelNode) -> None:
    """Run the node's instructions on the table's columns, and write the results into it."""
    import pandas as pd
    from bids.variables import BIDSVariableCollection, SimpleVariable

    known_rows = {}
    variables = []
    for name in table:
        frame = pd.DataFrame({"amplitude": table[name], ROW: table.index}).dropna()
        known_rows[name] = frame[ROW]
        if len(frame):
            variables.append(SimpleVariable(name, frame.reset_index(drop=True), "participants"))
    collection = BIDSVariableCollection(variables)
    for step in node.instructions:
        transform(collection, step, node.where)
    for name, variable in collection.variables.items():
        row_numbers = np.ravel(variable.index[ROW]).astype(int)
        values = pd.Series(np.ravel(variable.values), index=row_numbers)
        is_new = name not in table
        table[name] = values.reindex(table.index)
        parents = [parent for parent in known_rows if name.startswith(f"{parent}.")]
        if is_new and parents:  # a level or a part is zero wherever its sources are known
            rows = known_rows[max(parents, key=len)]
            for splitter in known_rows:
                if f".{splitter}[" in name:
                    rows = np.intersect1d(rows, known_rows[splitter])
            table.loc[rows, name] = table.loc[rows, name].fillna(0)


def _with_draft_names(table: Any, node: ModelNode) -> Any:
    """The table with split variables also under their short names, where the model uses those.

    Drafts of the standard name a split variable by the level alone: `age.f` for `age.sex[f]`.
    """
    columns = {}
    for name in table:
        short_name = re.sub(r"\.\w+\[(.*)]$", r".\1", name)
        if short_name not in table and short_name in node.model.X:
            columns[short_name] = table[name]
    return table.assign(**columns)


def _is_text(column: Any) -> bool:
    return any(isinstance(value, str) for value in column)


def _indicators(column: Any) -> dict[str, Any]:
    """A column of 0 and 1 for each level, with NaN where the level is missing."""
    indicators = {}
    for level in sorted(column.dropna().unique(), key=str):
        indicator = 1.0 * (column == level)
        indicators[f"{column.name}.{level}"] = indicator.where(column.notna())
    return indicators


def _refuse_stray_words(column: Any, name: str, where: str) -> None:
    """Refuse a column that is text only because of a few words among its numbers."""
    texts = [value for value in column if isinstance(value, str)]
    words = [text for text in texts if not is_number(text)]
    if words and 2 * len(words) < len(texts):
        raise InputError(
            f"{where}: the variable {name!r} is text, because of its value {words[0]!r}. "
            "Correct that, or apply Factor to it."
        )


def _code_factors(predictors: Any, where: str) -> tuple[Any, list[str]]:
    """The design with an indicator for each level of a text column, and the cell means' names.

    The *cell means* are the first factor's indicators, which take the intercept's place. A later
    factor's indicators are centred, so that the cell means are averages over its levels.
    """
    import pandas as pd

    columns = {}
    cell_means: list[str] = []
    for name in predictors:
        column = predictors[name]
        _refuse_stray_words(column, name, where)
        if not _is_text(column):
            columns[name] = column.astype(float)
            continue
        indicators = _indicators(column)
        if cell_means:
            centre = 1 / len(indicators)
        else:
            centre = 0.0
            cell_means = list(indicators)
        for level, indicator in indicators.items():
            columns[level] = indicator.astype(float) - centre
    design = pd.DataFrame(columns)
    if cell_means:
        design = design.drop(columns=INTERCEPT, errors="ignore")
    return design, cell_means


def _with_named_levels(table: Any, patterns: list[str]) -> Any:
    """The table with indicators for each column of text whose levels are named, as in `sex.f`."""
    factors = set()
    for pattern in patterns:
        if "." in pattern and pattern not in table:
            factors.add(pattern.partition(".")[0])
    for factor in sorted(factors):
        if factor not in table or not _is_text(table[factor]):
            continue
        has_indicators = bool(fnmatch.filter(table.columns, f"{factor}.*"))
        if not has_indicators:
            table = table.assign(**_indicators(table[factor]))
    return table


def _named_intercept(terms: Sequence[Any]) -> list[str]:
    """The terms with the intercept's name in place of 1."""
    return [INTERCEPT if term == 1 else term for term in terms]


def _predictors(node: ModelNode, table: Any) -> Any:
    """The columns of `table` that the node's X names."""
    patterns = _named_intercept(node.model.X)
    table = table.assign(**{INTERCEPT: 1.0})
    table = _with_named_levels(table, patterns)
    names = []
    for pattern in patterns:
        if pattern in table:
            names.append(pattern)
        else:
            names += fnmatch.filter(table.columns, pattern) or [pattern]
    if missing := [name for name in names if name not in table]:
        raise InputError(
            f"{node.where} needs {listing(missing)}, and has only {listing(table.columns, 40)}."
        )
    return table[list(dict.fromkeys(names))]


def _apply_formula(predictors: Any, formula: str, where: str) -> Any:
    """The columns that pybids makes by a formula, with NaN in the rows that lack a predictor."""
    from bids.modeling.model_spec import GLMMSpec

    _check_formula(formula, where)
    complete_rows = predictors.dropna().index
    try:
        design = GLMMSpec.from_df(predictors.dropna(), {"formula": formula}).X
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{where}: its Formula failed ({cause}).") from None
    design = design.set_axis(complete_rows).reindex(predictors.index)
    return design.rename(columns={"Intercept": INTERCEPT})


def _check_formula(formula: str, where: str) -> None:
    """Refuse a formula with any but plain terms, because its terms are evaluated as Python."""
    without_allowed_calls = re.sub(r"\b(C|I|scale|center)\((?=[\w.` *]+\))", "(", formula)
    has_plain_characters = re.fullmatch(r"[\w\s.`+*:/()-]*", without_allowed_calls)
    has_dunder_or_call = re.search(r"__|[\w`)]\s*\(", without_allowed_calls)
    if not has_plain_characters or has_dunder_or_call:
        raise InputError(
            f"{where}: its Formula may hold only variables, + - * : and C, I, scale or center."
        )


def _spelled(term: str) -> str:
    """One spelling for a level, which each program and release writes in its own way.

    >>> _spelled("C(group)[T.x]"), _spelled("group[x]:age")
    ('group.x', 'group.x:age')
    """
    return re.sub(r"(?:C\(([^)]*)\)|([^:\[]+))\[(?:T\.)?([^]]*)]", r"\1\2.\3", term)


def _term_weights(term: Any, columns: list[str], cell_means: list[str]) -> Array | None:
    """The weights over `columns` that an entry of a ConditionList stands for; None if unclear.

    The `term` may name a column, or a level with or without its factor. The intercept stands for
    the mean of the `cell_means`, if there are any.
    """
    if term in (1, "1", "Intercept"):
        term = INTERCEPT
    if term == INTERCEPT and cell_means:
        return np.isin(columns, cell_means) / len(cell_means)
    spellings = [_spelled(column) for column in columns]
    by_name = [column == term for column in columns]
    by_spelling = [spelling == _spelled(term) for spelling in spellings]
    by_level = [spelling.partition(".")[2] == term for spelling in spellings]
    for matches in (by_name, by_spelling, by_level):
        if sum(matches) == 1:
            return np.array(matches, float)
    return None


def _contrast_weights(
    contrast: "Contrast", columns: list[str], cell_means: list[str], where: str
) -> Array:
    """A contrast's weights over the design's columns (rows × columns)."""
    term_rows = []
    missing = []
    for term in contrast.ConditionList:
        row = _term_weights(term, columns, cell_means)
        if row is None:
            missing.append(term)
        else:
            term_rows.append(row)
    if missing:
        raise InputError(
            f"{where}: contrast {contrast.Name!r} needs {listing(missing)}, and the "
            f"design has {listing(columns)}."
        )
    weights = np.array(weights_of(contrast)) @ np.array(term_rows)
    if not weights.any():
        raise InputError(f"{where}: contrast {contrast.Name!r} has no weights.")
    return weights


def _requested_contrasts(
    node: ModelNode, columns: list[str], incoming: set[str]
) -> list["Contrast"]:
    """The node's dummy contrasts and then its others. With neither, each column gets one."""
    from bsmschema.models import Contrast

    dummies = node.dummy_contrasts
    if dummies is None and node.contrasts:
        return list(node.contrasts)
    names = columns
    if dummies and dummies.Contrasts:
        names = _named_intercept(dummies.Contrasts)
    if columns == [INTERCEPT] and INTERCEPT not in names:  # they choose among the inputs
        are_inputs_chosen = incoming <= set(names)
        names = [INTERCEPT] if are_inputs_chosen else []
    test = dummies.Test if dummies else "t"
    unit_weight: list[int | float | str] = [1]
    contrasts = []
    for name in names:
        contrasts.append(Contrast(Name=name, ConditionList=[name], Weights=unit_weight, Test=test))
    return contrasts + list(node.contrasts)


def _output_name(name: str, incoming: set[str], node: ModelNode) -> str:
    """A contrast's name as pybids gives it: `age` on the one incoming `faces` is `faces_age`."""
    if len(incoming) != 1:
        return name
    (incoming_name,) = incoming
    if not incoming_name:
        return name
    if name in (INTERCEPT, incoming_name):
        return incoming_name
    if node.is_draft:
        return name
    return f"{incoming_name}_{name}"


def higher_design(node: ModelNode, rows: Sequence[Mapping[str, Any]]) -> StatsModelDesign:
    """The design and contrasts of a node above the run level, for one group of its inputs.

    `rows` hold each input's `contrast`, its entities and its other variables.
    """
    predictors = _predictors(node, _variable_table(node, rows))
    if node.model.Formula:
        predictors = _apply_formula(predictors, node.model.Formula, node.where)
    design, cell_means = _code_factors(predictors, node.where)
    columns = list(design.columns)
    incoming = {row["contrast"] for row in rows}
    contrasts = {}
    unmade = {}
    for contrast in _requested_contrasts(node, columns, incoming):
        name = _output_name(contrast.Name, incoming, node)
        try:
            weights = _contrast_weights(contrast, columns, cell_means, node.where)
        except InputError as error:
            unmade[name] = error
            continue
        test = "F" if len(weights) > 1 else contrast.Test
        contrasts[name] = HigherContrast(name, test, weights)
    return StatsModelDesign(design.to_numpy(), columns, list(contrasts.values()), unmade)
