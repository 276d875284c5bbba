"""The instructions of bids-matlab's transformer, which bidspm's models use.

They act on the columns of a table, where pybids' act on variables with their own times. They are
written here from that package's documentation.
"""

import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing

Step = Mapping[str, Any]
_ARITHMETIC = {
    "Add": operator.add,
    "Subtract": operator.sub,
    "Multiply": operator.mul,
    "Divide": operator.truediv,
    "Power": operator.pow,
}
_COMPARISONS = {
    "==": operator.eq,
    "~=": operator.ne,
    "!=": operator.ne,
    ">=": operator.ge,
    "<=": operator.le,
    ">": operator.gt,
    "<": operator.lt,
}
_KEYS = {
    **dict.fromkeys(_ARITHMETIC, "Value Query"),
    **dict.fromkeys(("And", "Or", "Not", "Concatenate", "Copy", "Delete", "DropNA"), ""),
    **dict.fromkeys(("Factor", "MergeIdenticalRows", "Rename", "Select"), ""),
    **dict.fromkeys(("Mean", "StdDev", "Product"), "OmitNan"),
    "Assign": "Target InputAttr TargetAttr",
    "Constant": "Value",
    "Filter": "Query",
    "LabelIdenticalRows": "Cumulative",
    "Replace": "Replace Attribute",
    "Scale": "Demean Rescale ReplaceNa",
    "Split": "By",
    "Sum": "Weights OmitNan",
    "Threshold": "Threshold Binarize Above Signed",
}


def keys_of(name: str) -> list[str] | None:
    """Those that an instruction takes; None for an unknown one."""
    return ["Name", "Input", "Output", *_KEYS[name].split()] if name in _KEYS else None


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def as_text(value: Any) -> str:
    """
    >>> as_text(2.0), as_text(True), as_text(float("nan")), as_text("a")
    ('2', '1', 'NaN', 'a')
    """
    if isinstance(value, str):
        return value
    return "NaN" if pd.isna(value) else f"{float(value):.15g}"


def _matches(column: pd.Series, key: Any, *, anchored: bool = True) -> pd.Series:
    """A text is a regular expression. It is anchored with no brackets, so `a|b` is `^a|b$`."""
    if isinstance(key, str):
        pattern = f"^{key.removeprefix('^').removesuffix('$')}$" if anchored else key
        return column.map(lambda v: isinstance(v, str) and bool(re.search(pattern, v))).astype(bool)
    return column.map(lambda value: not isinstance(value, str) and value == key).astype(bool)


def _rows(table: pd.DataFrame, given: str | list[str] | None) -> pd.Series:
    if not given:
        return pd.Series(True, table.index)
    (query,) = as_list(given)
    name, sign, value = (each.strip() for each in re.split("([=~!<>]=|[<>])", query, maxsplit=1))
    if pd.api.types.is_numeric_dtype(table[name]):
        return _COMPARISONS[sign](table[name], float(value))
    return _COMPARISONS[sign](_matches(table[name], value), True)


def _threshold(column: pd.Series, step: Step) -> pd.Series:
    compared = column if step.get("Signed", True) else column.abs()
    limit = step.get("Threshold", 0)
    passes = compared > limit if step.get("Above", True) else compared < limit
    return 1.0 * passes if step.get("Binarize") else column.where(passes, 0.0)


def _scale(column: pd.Series, step: Step) -> pd.Series:
    column = column.fillna(0) if step.get("ReplaceNa") == "before" else column
    spread = (column.std() or np.nan) if step.get("Rescale", True) else 1.0
    column = (column - column.mean() * step.get("Demean", True)) / spread
    return column.fillna(0) if step.get("ReplaceNa") == "after" else column


def _label(column: pd.Series, step: Step) -> pd.Series:
    """Count each value's rows; unless cumulatively, from 1 again at each change."""
    text = column.map(as_text)
    runs = text if step.get("Cumulative") else (text != text.shift()).cumsum()
    return text.groupby(runs).cumcount() + 1


def _replace(table: pd.DataFrame, source: str, target: str, step: Step) -> None:
    attributes = as_list(step.get("Attribute", "value"))
    attributes = ["value", "onset", "duration"] if "all" in attributes else attributes
    if "value" in attributes and target not in table:
        table[target] = table[source]
    for pair in as_list(step["Replace"]):
        # Where a Filter has left gaps, bids-matlab looks for the key anywhere in a value.
        rows = _matches(table[source], pair["key"], anchored=table[source].notna().all())
        for name in (target if each == "value" else each for each in attributes):
            table[name] = table[name].astype(object).mask(rows, pair["value"])
    table[list(table)] = table.infer_objects()


def _merged(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Consecutive events with one value become one, with the other columns of the last."""
    table = table.sort_values("onset", kind="stable")
    runs = (table[name] != table[name].shift()).cumsum()
    last, starts = table.groupby(runs).tail(1), table.groupby(runs)["onset"].first().to_numpy()
    return last.assign(onset=starts, duration=last["onset"] + last["duration"] - starts)


def _assigned(table: pd.DataFrame, step: Step, inputs: Sequence[str]) -> pd.DataFrame:
    """A column with other times than the table's gets rows of its own."""
    targets = as_list(step["Target"])
    for index, (source, target) in enumerate(zip(inputs, targets, strict=True)):
        taken, given = (
            (as_list(step.get(k, "value")) * len(inputs))[index]
            for k in ("InputAttr", "TargetAttr")
        )
        values = table[source if taken == "value" else taken]
        output = (as_list(step.get("Output")) or targets)[index]
        if given == "value":
            table[output] = values
        else:
            own = table[["onset", "duration"]].assign(**{given: values, output: table[target]})
            own = own.dropna(subset=[given, output])
            table = pd.concat([table.assign(**{output: np.nan}), own], ignore_index=True)
    return table


def _levels(table: pd.DataFrame, name: str, step: Step) -> Iterator[tuple[str, pd.Series]]:
    """The columns of Factor or Split, under bids-matlab's names."""
    if step["Name"] == "Factor":
        text, is_numeric = table[name].map(as_text), pd.api.types.is_numeric_dtype(table[name])
        for number, level in enumerate(sorted(set(text)), 1):
            yield f"{name}_{level if is_numeric else number}", 1.0 * (text == level)
        return
    by = sorted(as_list(step["By"]))
    for levels, own in table.groupby([table[each].map(as_text) for each in by]) if by else ():
        ending = "".join(f"_BY_{each}_{level}" for each, level in zip(by, levels, strict=True))
        yield name + ending, own[name]


def _each(table: pd.DataFrame, source: str, target: str, step: Step) -> pd.Series:
    """The instructions that make one column of one."""
    name, column = step["Name"], table[source]
    if name in _ARITHMETIC:
        changed = _ARITHMETIC[name](column.astype(float), float(step["Value"]))
        return changed.where(_rows(table, step.get("Query")), table.get(target, 0.0))
    makers: dict[str, Callable[[], Any]] = {
        "Copy": lambda: column,
        "Rename": lambda: table.pop(source),
        "Filter": lambda: column.where(_rows(table, step["Query"])),
        "LabelIdenticalRows": lambda: _label(column, step),
        "Mean": lambda: column.mean(skipna=bool(step.get("OmitNan"))),
        "StdDev": lambda: column.std(skipna=bool(step.get("OmitNan"))),
        "Not": lambda: 1.0 * ~column.fillna(0).astype(bool),
        "Scale": lambda: _scale(column.astype(float), step),
        "Threshold": lambda: _threshold(column.astype(float), step),
    }
    return makers[name]()


def _together(columns: pd.DataFrame, step: Step) -> pd.Series:
    """The instructions that make one column of several."""
    name, skip = step["Name"], bool(step.get("OmitNan"))
    if name == "Concatenate":
        return reduce(lambda a, b: a + "_" + b, (columns[each].map(as_text) for each in columns))
    if name in ("And", "Or"):
        truths = columns.fillna(0).astype(bool)
        return 1.0 * (truths.all(axis=1) if name == "And" else truths.any(axis=1))
    if name == "Product":
        return columns.astype(float).prod(axis=1, skipna=skip)
    return (columns.astype(float) * step.get("Weights", 1)).sum(axis=1, skipna=skip)


def _applied(table: pd.DataFrame, step: Step, inputs: list[str]) -> pd.DataFrame:
    name, outputs, table = step["Name"], as_list(step.get("Output")), table.copy()
    if name in ("And", "Or", "Concatenate", "Product", "Sum"):
        return table.assign(**{outputs[0]: _together(table[inputs], step)})
    whole: dict[str, Callable[[], pd.DataFrame]] = {
        "Assign": lambda: _assigned(table, step, inputs),
        "Constant": lambda: table.assign(**{outputs[0]: step.get("Value", 1)}),
        "Delete": lambda: table.drop(columns=inputs),
        "DropNA": lambda: table,  # a variable has no event where it has no value anyway
        "MergeIdenticalRows": lambda: reduce(_merged, inputs, table),
        "Select": lambda: table[[n for n in table if n in (*inputs, "onset", "duration")]],
    }
    if name in whole:
        return whole[name]()
    ending = {"LabelIdenticalRows": "_label", "Mean": "_mean", "StdDev": "_std"}.get(name, "")
    targets = dict(zip(as_list(step["Input"]), outputs, strict=False))
    for source in inputs:
        target = targets.get(source, source + ending)
        if name in ("Factor", "Split"):
            made = {re.sub(r"\W", "", k): v for k, v in _levels(table, source, step)}
            table = table.assign(**made)
        elif name == "Replace":
            _replace(table, source, target, step)
        else:
            table[target] = _each(table, source, target, step)
    return table


def transform_tables(
    tables: Sequence[pd.DataFrame], steps: Sequence[Step], source: str, notes: list[str]
) -> list[pd.DataFrame]:
    """Each instruction acts on whichever of the `tables` have its inputs; else on none."""
    tables = list(tables)
    for step in steps:
        name, wanted = step["Name"], as_list(step.get("Input"))
        if name not in _KEYS:
            raise InputError(
                f"The model's instruction {name!r} is none of {listing(sorted(_KEYS), 40)}."
            )
        if missing := [each for each in wanted if not any(each in table for table in tables)]:
            notes.append(
                f"{source}: the model's instruction {name!r} goes without {listing(missing)}."
            )
        for index, table in enumerate(tables):
            inputs = [each for each in wanted if each in table]
            try:
                if inputs or (not wanted and not index):
                    tables[index] = _applied(table, step, inputs)
            except (LookupError, TypeError, ValueError, re.error) as error:
                raise InputError(
                    f"{source}: the model's instruction {name!r} failed ({error!r})."
                ) from None
    return tables
