"""Run a Stats Model's instructions through pybids, on a collection of one run's variables.

An *instruction*, or `step`, is an entry of a node's Transformations. A *collection* is pybids' set
of variables by name, and is changed in place. A *level* is one value of a column, as in
`trial_type.go`. `source` is what a message names.

Convolve is never run here, because each method does its own convolution.
"""

import fnmatch
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from ...errors import InputError, listing
from .model_node import INTERCEPT_SPELLINGS, ModelNode, as_list
from .pybids_rows import ROW, is_sparse, on_shared_rows, paired_steps


def run_collection(events: Any, confounds: Any, source: str, tr: float, volumes: int) -> Any:
    """pybids' variables for a run: sparse ones of its `events`, and dense ones of `confounds`."""
    from bids.variables import BIDSRunVariableCollection, DenseRunVariable, SparseRunVariable
    from bids.variables.entities import RunInfo

    info = RunInfo(entities={"run": 1}, duration=tr * volumes, tr=tr, image=None, n_vols=volumes)
    variables = []
    for name in events.columns.drop("onset"):
        frame = events[["onset", "duration"]].assign(amplitude=events[name], run=1)
        frame[ROW] = np.arange(len(frame))
        frame = frame.dropna(subset="amplitude").reset_index(drop=True)
        if len(frame):
            variables.append(SparseRunVariable(name, frame, info, "events"))
    for name in confounds.select_dtypes(["number", "bool"]):
        values = confounds[name].to_numpy(float)
        variables.append(DenseRunVariable(name, values, info, "regressors", 1 / tr))
    if not variables:
        raise InputError(f"{source} has no events for the model to use.")
    return BIDSRunVariableCollection(variables)


def matching_names(names: list[str], pattern: str, node: ModelNode) -> list[str]:
    """The names that match a wildcard pattern. In bidspm, `?` may also stand for no character."""
    if not node.is_matlab or "?" not in pattern:
        return fnmatch.filter(names, pattern)
    expression = re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".?")
    return [name for name in names if re.fullmatch(expression, name)]


def expand_patterns(patterns: list[Any], names: Collection[str], node: ModelNode) -> list[str]:
    """The names that the patterns stand for, without the intercept. One with no match is kept."""
    expanded = []
    for pattern in patterns:
        if pattern in INTERCEPT_SPELLINGS:
            continue
        if pattern in names:
            expanded.append(pattern)
        else:
            expanded += matching_names(list(names), pattern, node) or [pattern]
    return list(dict.fromkeys(expanded))


def _add_levels(collection: Any, patterns: list[Any], node: ModelNode) -> None:
    """Add an indicator for each level that the `patterns` name, unless a Factor has made it."""
    from .matlab_transforms import as_text

    variables = collection.variables
    for pattern in patterns:
        if not isinstance(pattern, str) or "." not in pattern:
            continue
        column_name, _, _ = pattern.partition(".")
        column = variables.get(column_name)
        if not is_sparse(column):
            continue
        if pattern in variables or fnmatch.filter(list(variables), pattern):
            continue
        event_levels = np.array([f"{column.name}.{as_text(value)}" for value in column.values])
        if pattern in event_levels:
            levels = [pattern]
        else:
            levels = matching_names(sorted(set(event_levels)), pattern, node)
        for level in levels:
            frame = column.to_df().assign(amplitude=(event_levels == level).astype(float))
            indicator = type(column)(str(level), frame, column.run_info, column.source)
            variables[indicator.name] = indicator


def _as_sparse(variable: Any) -> Any:
    """A dense variable as one event a sample."""
    import pandas as pd
    from bids.variables import SparseRunVariable

    if is_sparse(variable):
        return variable
    values = np.ravel(variable.values)
    interval = 1 / variable.sampling_rate
    onsets = np.arange(len(values)) * interval
    frame = pd.DataFrame({"onset": onsets, "duration": interval, "amplitude": values, "run": 1})
    return SparseRunVariable(variable.name, frame, variable.run_info, variable.source)


def transform(collection: Any, step: dict[str, Any], source: str) -> None:
    """Run one instruction through pybids."""
    from bids.modeling.transformations import TransformerManager

    try:
        for part, operands in paired_steps(step, collection):
            with on_shared_rows(operands, collection.variables):
                TransformerManager(keep_history=False).transform(collection, [part])
    except Exception as error:
        raise InputError(
            f"{source}: the model's instruction {step['Name']!r} failed ({error})."
        ) from None


def _other_spelling(name: str) -> str:
    """A level's name with `.0` after its final whole number if it has none, and else without.

    >>> _other_spelling("load.2"), _other_spelling("go.load[2.0]")
    ('load.2.0', 'go.load[2]')
    """

    def toggled(match: re.Match[str]) -> str:
        digit, decimal, bracket = match.groups()
        if decimal:
            return digit + bracket
        return f"{digit}.0{bracket}"

    return re.sub(r"(\d)(\.0)?(]?)$", toggled, name)


def _respell_levels(collection: Any, node: ModelNode) -> None:
    """Rename levels such as `2.0` or `2` to the spelling that the model uses.

    A column of whole numbers is decimal in a run where it has n/a, so a model may say either.
    """
    text = node.text
    variables = collection.variables
    for name in list(variables):
        other = _other_spelling(name)
        model_uses_other = f'"{other}"' in text and f'"{name}"' not in text
        if model_uses_other and other not in variables:
            variables[other] = variables.pop(name).clone(name=other)


def _copy_for_convolution(collection: Any, step: dict[str, Any], inputs: list[str]) -> set[str]:
    """In place of a Convolve, copy its inputs to its outputs, and return the names of those."""
    variables = collection.variables
    present = [name for name in inputs if name in variables]
    outputs = as_list(step.get("Output")) or inputs
    output_by_input = dict(zip(inputs, outputs, strict=False))
    for name, output in output_by_input.items():
        if name in present and name != output:
            variables[output] = variables[name].clone(name=output)
    return set(output_by_input.values())


def _run_instruction(
    collection: Any, step: dict[str, Any], inputs: list[str], node: ModelNode, source: str
) -> None:
    """Run any instruction but Convolve on one run, which may lack some of its `inputs`."""
    present = [name for name in inputs if name in collection.variables]
    # A level that one run lacks is simply never true there.
    if step["Name"] == "And" and present != inputs:
        return
    if step["Name"] == "Or" and present:
        step = step | {"Input": present}
    if step["Name"] == "Scale":  # pybids cannot scale a dense variable
        for name in present:
            collection.variables[name] = _as_sparse(collection.variables[name])
    transform(collection, dict(step), source)
    _respell_levels(collection, node)


def transform_run(collection: Any, node: ModelNode, source: str) -> set[str]:
    """Run a node's instructions but for Convolve, and return the variables left to convolve."""
    steps = node.instructions
    if node.is_matlab:  # its instructions act on the tables, before there is a collection
        steps = ()
    convolved: set[str] = set()
    for step in steps:
        name = step["Name"]
        patterns = as_list(step.get("Input"))
        _add_levels(collection, patterns, node)
        inputs = expand_patterns(patterns, collection.variables, node)
        if name == "Convolve":
            convolved |= _copy_for_convolution(collection, step, inputs)
            continue
        already_convolved = sorted(convolved.intersection(inputs))
        if already_convolved and name not in ("Select", "Delete"):
            raise InputError(
                f"The model's instruction {name!r} cannot be run on {listing(already_convolved)} "
                "after Convolve, because each method does its own convolution. "
                "Move it before Convolve."
            )
        _run_instruction(collection, step, inputs, node, source)
    _add_levels(collection, node.model.X, node)
    if node.model.HRF:
        convolved.update(expand_patterns(node.model.HRF.Variables, collection.variables, node))
    return convolved
