"""Keep each value with its event or subject, where an instruction uses several variables.

A variable of pybids leaves out the rows in which its value is missing, and pybids pairs variables
by position. So each value carries its row's number, and only rows that all have are paired.
"""

from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np

from .model_node import as_list

ROW = "row"  # the entity that holds a value's row in its table
_COMBINING = ("Product", "Sum", "And", "Or")
_KEY_OF_COMPANIONS = {"Split": "By", "Filter": "By", "Orthogonalize": "Other"}


def is_sparse(variable: Any) -> bool:
    """Whether one of pybids' variables is a list of events, and not a series of samples."""
    return hasattr(variable, "onset")


def _named(patterns: Any, collection: Any) -> list[str]:
    """The variables that pybids takes a name, a pattern, or a list of them to mean."""
    names = []
    for pattern in as_list(patterns):
        if pattern in collection.variables:
            names.append(pattern)
        else:
            names += collection.match_variables(str(pattern)) or [pattern]
    return names


def _need_pairing(names: list[str], variables: Mapping[str, Any]) -> bool:
    """Whether these are all columns of a table, and not known to be the same events."""
    operands = [variables[name] for name in names if name in variables]
    if len(operands) < 2 or any(ROW not in operand.index for operand in operands):
        return False
    first, *others = operands
    if is_sparse(first):
        return not all(np.array_equal(first.onset, other.onset) for other in others)
    return not all(first.index[ROW].equals(other.index[ROW]) for other in others)


def paired_steps(step: dict[str, Any], collection: Any) -> list[tuple[dict[str, Any], list[str]]]:
    """An instruction in parts, each with the variables to cut to their shared rows, if any."""
    variables = collection.variables
    name = step["Name"]
    as_it_is: list[tuple[dict[str, Any], list[str]]] = [(step, [])]
    if step.get("Dense") or name not in (*_COMBINING, *_KEY_OF_COMPANIONS):
        return as_it_is
    inputs = _named(step.get("Input"), collection)
    if name in _COMBINING:
        # pybids itself refuses to combine unlike events, and names the remedy.
        are_events = any(is_sparse(variables.get(input_name)) for input_name in inputs)
        if are_events or not _need_pairing(inputs, variables):
            return as_it_is
        return [(step, inputs)]

    companions = _named(step.get(_KEY_OF_COMPANIONS[name]), collection)
    if not companions or not _need_pairing([*inputs, *companions], variables):
        return as_it_is
    outputs = as_list(step.get("Output"))
    parts = []
    for place, input_name in enumerate(inputs):  # one input's gaps must not cost another its rows
        part = step | {"Input": [input_name]}
        if outputs:
            part["Output"] = [outputs[place]]
        parts.append((part, [input_name, *companions]))
    return parts


@contextmanager
def on_shared_rows(names: list[str], variables: MutableMapping[str, Any]) -> Iterator[None]:
    """Cut variables to the rows that all have. Those that are not replaced meanwhile come back."""
    whole = {name: variables[name] for name in names if name in variables}
    cut = {}
    if whole:
        shared = reduce(np.intersect1d, [variable.index[ROW] for variable in whole.values()])
        if not len(shared):
            raise ValueError(f"no row has a value in all of {', '.join(whole)}")
        for name, variable in whole.items():
            cut[name] = variable.clone()
            cut[name].select_rows(np.flatnonzero(np.isin(variable.index[ROW], shared)))
            cut[name].values = cut[name].values.reset_index(drop=True)
            cut[name].index = cut[name].index.reset_index(drop=True)
    variables.update(cut)
    yield
    for name, variable in whole.items():
        if variables.get(name) is cut[name]:
            variables[name] = variable
