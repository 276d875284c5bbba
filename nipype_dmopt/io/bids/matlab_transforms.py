"""The instructions of bids-matlab's transformer, which bidspm's models use.

They act on the columns of a table, where pybids' act on variables with their own times. They are
written here from that package's documentation.

A `step` is one instruction: an entry of a BIDS Stats Model's Transformations, with the keys that
`_KEYS` lists. A *level* is one of a column's distinct values.
"""

import operator
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing
from .model_node import as_list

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
# Each instruction, with the keys that it takes beside Name, Input and Output.
_KEYS = {
    "Add": ("Value", "Query"),
    "And": (),
    "Assign": ("Target", "InputAttr", "TargetAttr"),
    "Concatenate": (),
    "Constant": ("Value",),
    "Copy": (),
    "Delete": (),
    "Divide": ("Value", "Query"),
    "DropNA": (),
    "Factor": (),
    "Filter": ("Query",),
    "LabelIdenticalRows": ("Cumulative",),
    "Mean": ("OmitNan",),
    "MergeIdenticalRows": (),
    "Multiply": ("Value", "Query"),
    "Not": (),
    "Or": (),
    "Power": ("Value", "Query"),
    "Product": ("OmitNan",),
    "Rename": (),
    "Replace": ("Replace", "Attribute"),
    "Scale": ("Demean", "Rescale", "ReplaceNa"),
    "Select": (),
    "Split": ("By",),
    "StdDev": ("OmitNan",),
    "Subtract": ("Value", "Query"),
    "Sum": ("Weights", "OmitNan"),
    "Threshold": ("Threshold", "Binarize", "Above", "Signed"),
}
# What these instructions add to an input's name where they have no Output. Others overwrite it.
_OUTPUT_ENDINGS = {"LabelIdenticalRows": "_label", "Mean": "_mean", "StdDev": "_std"}


def matlab_keys(name: str) -> list[str] | None:
    """The keys that one of bids-matlab's instructions takes; None for an unknown one."""
    if name not in _KEYS:
        return None
    return ["Name", "Input", "Output", *_KEYS[name]]


def as_text(value: Any) -> str:
    """A cell's value as it is written in the name of a level.

    >>> as_text(2.0), as_text(True), as_text(float("nan")), as_text("a")
    ('2', '1', 'NaN', 'a')
    """
    if isinstance(value, str):
        return value
    if pd.isna(value):
        return "NaN"
    return f"{float(value):.15g}"


def _matches(column: pd.Series, key: Any, *, is_anchored: bool = True) -> pd.Series:
    """For each row whether its value matches `key`, which is a number or a text.

    A text is a regular expression. It is anchored with no brackets, so `a|b` is `^a|b$`.
    """
    if isinstance(key, str) and is_anchored:
        key = "^" + key.removeprefix("^").removesuffix("$") + "$"

    def is_match(value: Any) -> bool:
        if isinstance(key, str):
            return isinstance(value, str) and bool(re.search(key, value))
        return not isinstance(value, str) and value == key

    return column.map(is_match).astype(bool)


def _query_rows(table: pd.DataFrame, query: str | list[str] | None) -> pd.Series:
    """For each row whether it meets a query such as `rt > 1`. With no query, all do."""
    if not query:
        return pd.Series(data=True, index=table.index)
    (text,) = as_list(query)
    parts = re.split("([=~!<>]=|[<>])", text, maxsplit=1)
    name, sign, value = (part.strip() for part in parts)
    compare = _COMPARISONS[sign]
    if pd.api.types.is_numeric_dtype(table[name]):
        return compare(table[name], float(value))
    return compare(_matches(table[name], value), True)


def _threshold(column: pd.Series, step: Step) -> pd.Series:
    """A column with zero where it does not pass the threshold, and with Binarize, 1 elsewhere."""
    compared = column
    if not step.get("Signed", True):
        compared = column.abs()
    threshold = step.get("Threshold", 0)
    compare = operator.gt if step.get("Above", True) else operator.lt
    passes = compare(compared, threshold)
    if step.get("Binarize"):
        return 1.0 * passes
    return column.where(passes, 0.0)


def _scale(column: pd.Series, step: Step) -> pd.Series:
    """A column less its mean and over its standard deviation, unless either is turned off."""
    if step.get("ReplaceNa") == "before":
        column = column.fillna(0)
    spread = 1.0
    if step.get("Rescale", True):
        spread = column.std() or np.nan  # a constant column has no scale
    centre = column.mean() * step.get("Demean", True)  # zero if Demean is false
    column = (column - centre) / spread
    if step.get("ReplaceNa") == "after":
        column = column.fillna(0)
    return column


def _stretch_numbers(column: pd.Series) -> pd.Series:
    """For each row, the number of the stretch of equal values that it is in."""
    is_change = column != column.shift()
    return is_change.cumsum()


def _label_identical_rows(column: pd.Series, step: Step) -> pd.Series:
    """Count each value's rows; unless cumulatively, from 1 again at each change."""
    text = column.map(as_text)
    groups = text
    if not step.get("Cumulative"):
        groups = _stretch_numbers(text)
    return text.groupby(groups).cumcount() + 1


def _replace(table: pd.DataFrame, source: str, target: str, step: Step) -> None:
    """Run Replace in place: where `source` matches a key, set the value, onset or duration."""
    attributes = as_list(step.get("Attribute", "value"))
    if "all" in attributes:
        attributes = ["value", "onset", "duration"]
    if "value" in attributes and target not in table:
        table[target] = table[source]
    for replacement in as_list(step["Replace"]):
        # Where a Filter has left gaps, bids-matlab looks for the key anywhere in a value.
        key = replacement["key"]
        has_gaps = table[source].isna().any()
        is_match = _matches(table[source], key, is_anchored=not has_gaps)
        for attribute in attributes:
            name = target if attribute == "value" else attribute
            table[name] = table[name].astype(object).mask(is_match, replacement["value"])
    table[list(table)] = table.infer_objects()


def _merge_identical_rows(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Make one event of consecutive ones with one value, with the other columns of the last."""
    table = table.sort_values("onset", kind="stable")
    stretches = table.groupby(_stretch_numbers(table[name]))
    last_events = stretches.tail(1)
    onsets = stretches["onset"].first().to_numpy()
    ends = last_events["onset"] + last_events["duration"]
    return last_events.assign(onset=onsets, duration=ends - onsets)


def _assign(table: pd.DataFrame, step: Step, inputs: Sequence[str]) -> pd.DataFrame:
    """Run Assign: copy each input's value, onset or duration to an attribute of its target.

    A column with other times than the table's gets rows of its own.
    """
    targets = as_list(step["Target"])
    outputs = as_list(step.get("Output")) or targets
    # Repeated, so that one attribute may stand for all inputs.
    input_attributes = as_list(step.get("InputAttr", "value")) * len(inputs)
    target_attributes = as_list(step.get("TargetAttr", "value")) * len(inputs)
    for index, (source, target) in enumerate(zip(inputs, targets, strict=True)):
        input_attribute = input_attributes[index]
        target_attribute = target_attributes[index]
        if input_attribute != "value":
            source = input_attribute
        values = table[source]
        output = outputs[index]
        if target_attribute == "value":
            table[output] = values
            continue
        new_rows = table[["onset", "duration"]]
        new_rows = new_rows.assign(**{target_attribute: values, output: table[target]})
        new_rows = new_rows.dropna(subset=[target_attribute, output])
        old_rows = table.assign(**{output: np.nan})
        table = pd.concat([old_rows, new_rows], ignore_index=True)
    return table


def _factor_columns(table: pd.DataFrame, name: str) -> Iterator[tuple[str, pd.Series]]:
    """An indicator for each level, named by its value if that is a number, and else numbered."""
    text = table[name].map(as_text)
    is_numeric = pd.api.types.is_numeric_dtype(table[name])
    for rank, level in enumerate(sorted(set(text)), 1):
        label = level if is_numeric else rank
        yield f"{name}_{label}", 1.0 * (text == level)


def _split_columns(table: pd.DataFrame, name: str, step: Step) -> Iterator[tuple[str, pd.Series]]:
    """A column's part for each combination of the levels of `By`, under bids-matlab's names."""
    factors = sorted(as_list(step["By"]))
    if not factors:
        return
    groups = table.groupby([table[factor].map(as_text) for factor in factors])
    for levels, rows in groups:
        part_name = name
        for factor, level in zip(factors, levels, strict=True):
            part_name += f"_BY_{factor}_{level}"
        yield part_name, rows[name]


def _with_columns(table: pd.DataFrame, columns: Iterator[tuple[str, pd.Series]]) -> pd.DataFrame:
    """The table with new columns, whose names keep only letters, digits and underscores."""
    by_valid_name = {re.sub(r"\W", "", name): column for name, column in columns}
    return table.assign(**by_valid_name)


def _column_from_one(table: pd.DataFrame, source: str, target: str, step: Step) -> Any:
    """The result of an instruction that makes one column of one. Rename also removes `source`."""
    name = step["Name"]
    column = table[source]
    skips_na = bool(step.get("OmitNan"))
    if name in _ARITHMETIC:
        changed = _ARITHMETIC[name](column.astype(float), float(step["Value"]))
        is_selected = _query_rows(table, step.get("Query"))
        return changed.where(is_selected, table.get(target, 0.0))
    if name == "Copy":
        return column
    if name == "Rename":
        return table.pop(source)
    if name == "Filter":
        return column.where(_query_rows(table, step["Query"]))
    if name == "LabelIdenticalRows":
        return _label_identical_rows(column, step)
    if name == "Mean":
        return column.mean(skipna=skips_na)
    if name == "StdDev":
        return column.std(skipna=skips_na)
    if name == "Not":
        is_true = column.fillna(0).astype(bool)
        return 1.0 * ~is_true
    if name == "Scale":
        return _scale(column.astype(float), step)
    assert name == "Threshold"
    return _threshold(column.astype(float), step)


def _column_from_several(columns: pd.DataFrame, step: Step) -> pd.Series:
    """The result of an instruction that makes one column of several."""
    name = step["Name"]
    skips_na = bool(step.get("OmitNan"))
    if name == "Concatenate":
        texts = (columns[heading].map(as_text) for heading in columns)
        return reduce(lambda left, right: left + "_" + right, texts)
    if name in ("And", "Or"):
        is_true = columns.fillna(0).astype(bool)
        if name == "And":
            return 1.0 * is_true.all(axis=1)
        return 1.0 * is_true.any(axis=1)
    if name == "Product":
        return columns.astype(float).prod(axis=1, skipna=skips_na)
    weighted = columns.astype(float) * step.get("Weights", 1)
    return weighted.sum(axis=1, skipna=skips_na)


def _apply_to_each_input(table: pd.DataFrame, step: Step, inputs: list[str]) -> pd.DataFrame:
    """The table after an instruction that treats its inputs one by one."""
    name = step["Name"]
    ending = _OUTPUT_ENDINGS.get(name, "")
    outputs = as_list(step.get("Output"))
    targets = dict(zip(as_list(step["Input"]), outputs, strict=False))
    for source in inputs:
        target = targets.get(source, source + ending)
        if name == "Factor":
            table = _with_columns(table, _factor_columns(table, source))
        elif name == "Split":
            table = _with_columns(table, _split_columns(table, source, step))
        elif name == "Replace":
            _replace(table, source, target, step)
        else:
            table[target] = _column_from_one(table, source, target, step)
    return table


def _apply_instruction(table: pd.DataFrame, step: Step, inputs: list[str]) -> pd.DataFrame:
    """A copy of the table after one instruction, of whose inputs the table has `inputs`."""
    name = step["Name"]
    outputs = as_list(step.get("Output"))
    table = table.copy()
    if name in ("And", "Or", "Concatenate", "Product", "Sum"):
        return table.assign(**{outputs[0]: _column_from_several(table[inputs], step)})
    if name == "Assign":
        return _assign(table, step, inputs)
    if name == "Constant":
        return table.assign(**{outputs[0]: step.get("Value", 1)})
    if name == "Delete":
        return table.drop(columns=inputs)
    if name == "DropNA":
        return table  # a variable has no event where it has no value anyway
    if name == "MergeIdenticalRows":
        return reduce(_merge_identical_rows, inputs, table)
    if name == "Select":
        kept = (*inputs, "onset", "duration")
        return table[[heading for heading in table if heading in kept]]
    return _apply_to_each_input(table, step, inputs)


def transform_tables(
    tables: Sequence[pd.DataFrame], steps: Sequence[Step], source: str, notes: list[str]
) -> list[pd.DataFrame]:
    """The tables after bids-matlab's instructions.

    Each instruction acts on those of the `tables` that have any of its inputs. One that takes no
    input, such as Constant, acts on the first. `notes` gets a warning for inputs that no table has,
    and `source` is what the messages name.
    """
    tables = list(tables)
    for step in steps:
        name = step["Name"]
        all_inputs = as_list(step.get("Input"))
        if name not in _KEYS:
            raise InputError(
                f"The model's instruction {name!r} is none of {listing(sorted(_KEYS), 40)}."
            )
        missing = []
        for column in all_inputs:
            if not any(column in table for table in tables):
                missing.append(column)
        if missing:
            notes.append(
                f"{source}: the model's instruction {name!r} goes without {listing(missing)}."
            )
        for index, table in enumerate(tables):
            inputs = [column for column in all_inputs if column in table]
            is_default_table = index == 0 and not all_inputs
            if not inputs and not is_default_table:
                continue
            try:
                tables[index] = _apply_instruction(table, step, inputs)
            except (LookupError, TypeError, ValueError, re.error) as error:
                raise InputError(
                    f"{source}: the model's instruction {name!r} failed ({error!r})."
                ) from None
    return tables
