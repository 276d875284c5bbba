"""Apply a Stats Model's run node to one run, through pybids' transformations."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import filter as matching
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ..tables.confound_table import current_name, open_confounds, with_further_columns
from ..tables.slips import without_codes
from ..tables.table import read_table
from .model_node import ModelNode
from .participants import typed_column

if TYPE_CHECKING:
    from bsmschema.models import Contrast

_INTERCEPT = (1, "1", "intercept")
# Confounds of which a run has as many as it needs.
_NUMBERED = re.compile(r"([a-z]_comp_cor|cosine|\w+_outlier|aroma_motion)_?\d+")
_FINE = 20  # samples a volume, for events that the model leaves unconvolved


@dataclass
class ModelledRun:
    """A run as `session_info`, with Nipype's contrast tuples."""

    session: dict[str, Any] = field(default_factory=lambda: {"cond": [], "regress": []})
    contrasts: list[Any] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _tables(events: str, confounds: str | None, node: ModelNode, volumes: int) -> list[Any]:
    """The events, and those confounds that the node names."""
    import pandas as pd

    table, found = read_table(events, "onset"), {}
    times = {name: table.numbers(name) for name in ("onset", "duration")}
    others = (name for name in table.names if name and name != table.find("onset"))
    typed = {name: typed_column(table, name, keep_na=node.is_matlab) for name in others}
    own = pd.DataFrame(typed | times)
    if confounds:
        columns = open_confounds(confounds, volumes)
        further = with_further_columns(columns)
        for word in dict.fromkeys(re.findall(r'"([^"]+)"', node.text)):
            names = _matching(columns.names, word, node) or _matching(further.names, word, node)
            for name in names or [word]:
                is_taken = name in own and own[name].notna().any()
                if not is_taken and (values := further.values(current_name(name))) is not None:
                    found[name] = values
    return [own, pd.DataFrame(found)]


def _collection(events: Any, confounds: Any, source: str, tr: float, volumes: int) -> Any:
    from bids.variables import BIDSRunVariableCollection, DenseRunVariable, SparseRunVariable
    from bids.variables.entities import RunInfo

    info, variables = RunInfo({"run": 1}, tr * volumes, tr, None, volumes), []
    for name in events.columns.drop("onset"):
        frame = events[["onset", "duration"]].assign(amplitude=events[name], run=1)
        if len(frame := frame.dropna(subset="amplitude")):
            variables.append(SparseRunVariable(name, frame.reset_index(drop=True), info, "events"))
    for name in confounds.select_dtypes(["number", "bool"]):
        values = confounds[name].to_numpy(float)
        variables.append(DenseRunVariable(name, values, info, "regressors", 1 / tr))
    if not variables:
        raise InputError(f"{source} has no events for the model to use.")
    return BIDSRunVariableCollection(variables)


def _add_levels(collection: Any, patterns: list[Any], node: ModelNode) -> None:
    """`trial_type.a` names a level, also where no Factor has made it a variable."""
    import pandas as pd

    from .matlab_transforms import as_text

    for pattern in (each for each in patterns if isinstance(each, str)):
        column = collection.variables.get(pattern.partition(".")[0])
        if "." not in pattern or not hasattr(column, "onset"):
            continue
        if pattern in collection.variables or matching(list(collection.variables), pattern):
            continue
        names = np.array([f"{column.name}.{as_text(value)}" for value in column.values])
        for name in [pattern] if pattern in names else _matching(sorted(set(names)), pattern, node):
            frame = {"onset": column.onset, "duration": column.duration, "run": 1}
            frame["amplitude"] = 1.0 * (names == name)
            level = type(column)(str(name), pd.DataFrame(frame), column.run_info, column.source)
            collection.variables[level.name] = level


def _matching(names: list[str], pattern: str, node: ModelNode) -> list[str]:
    """In bidspm, `?` may also stand for no character."""
    if not node.is_matlab or "?" not in pattern:
        return matching(names, pattern)
    expression = re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".?")
    return [name for name in names if re.fullmatch(expression, name)]


def _expand(patterns: list[Any], names: Any, node: ModelNode) -> list[str]:
    return [
        name
        for pattern in patterns
        if pattern not in _INTERCEPT
        for name in (
            [pattern] if pattern in names else _matching(list(names), pattern, node) or [pattern]
        )
    ]


def _as_sparse(variable: Any) -> Any:
    """A dense variable as one event a sample."""
    import pandas as pd
    from bids.variables import SparseRunVariable

    if hasattr(variable, "onset"):
        return variable
    values, step = np.ravel(variable.values), 1 / variable.sampling_rate
    frame = pd.DataFrame(
        {"onset": np.arange(len(values)) * step, "duration": step, "amplitude": values, "run": 1}
    )
    return SparseRunVariable(variable.name, frame, variable.run_info, variable.source)


def transform(collection: Any, step: dict[str, Any], source: str) -> None:
    """Run one instruction through pybids."""
    from bids.modeling.transformations import TransformerManager

    try:
        TransformerManager(keep_history=False).transform(collection, [step])
    except Exception as error:
        raise InputError(
            f"{source}: the model's instruction {step['Name']!r} failed ({error})."
        ) from None


def _keep_decimal_levels(collection: Any, node: ModelNode) -> None:
    """A column of whole numbers is decimal in a run where it has n/a, so a model may say either."""
    text = node.text
    for name in list(collection.variables):
        other = re.sub(r"(\d)(\.0)?(]?)$", lambda m: m[1] + ".0" * (not m[2]) + m[3], name)
        if f'"{other}"' in text and f'"{name}"' not in text and other not in collection.variables:
            collection.variables[other] = collection.variables.pop(name).clone(name=other)


def _transform(collection: Any, node: ModelNode, source: str) -> set[str]:
    """Run the instructions; returns the variables that they convolve, which we convolve instead."""

    convolved: set[str] = set()
    for step in () if node.is_matlab else node.instructions:
        name = step["Name"]
        _add_levels(collection, _as_list(step.get("Input")), node)
        inputs = _expand(_as_list(step.get("Input")), collection.variables, node)
        present = [each for each in inputs if each in collection.variables]
        if name == "Convolve":
            outputs = dict(zip(inputs, _as_list(step.get("Output")) or inputs, strict=False))
            for old, new in outputs.items():
                if old in present and old != new:
                    collection.variables[new] = collection.variables[old].clone(name=new)
            convolved |= set(outputs.values())
            continue
        if late := convolved.intersection(inputs) if name not in ("Select", "Delete") else None:
            raise InputError(
                f"The model's instruction {name!r} cannot be run on {listing(sorted(late))} "
                "after Convolve, because each method does its own convolution. "
                "Move it before Convolve."
            )
        # A level that one run lacks is simply never true there.
        partial = {"Input": present} if name == "Or" and present else {}
        if name == "And" and present != inputs:
            continue
        for each in present if name == "Scale" else ():  # pybids cannot scale a dense variable
            collection.variables[each] = _as_sparse(collection.variables[each])
        transform(collection, step | partial, source)
        _keep_decimal_levels(collection, node)
    _add_levels(collection, node.model.X, node)
    return convolved | set(
        _expand(node.model.HRF.Variables if node.model.HRF else [], collection.variables, node)
    )


def _events(variable: Any, source: str) -> tuple[Array, Array, Array]:
    """Onsets, durations and amplitudes; a dense variable becomes its stretches of one value."""
    try:
        values = np.asarray(variable.values, float).ravel()
    except (TypeError, ValueError):
        raise InputError(
            f"{source}: the variable {variable.name!r} is text. Apply Factor to it."
        ) from None
    if hasattr(variable, "onset"):
        onsets, durations = variable.onset.astype(float), variable.duration.astype(float)
    else:
        starts = np.flatnonzero(np.diff(values, prepend=np.nan))
        onsets, durations = (
            a / variable.sampling_rate for a in (starts, np.diff(starts, append=len(values)))
        )
        values = values[starts]
    real = np.nan_to_num(values) != 0
    if not np.isfinite([onsets[real], durations[real]]).all():
        raise InputError(
            f"{source}: an event of {variable.name!r} has an onset or duration of n/a."
        )
    return onsets[real], durations[real], values[real]


def _sampled(events: tuple[Array, ...], tr: float, volumes: int) -> Array:
    """Each volume's mean of a boxcar."""
    onsets, durations, amplitudes = events
    edges = np.arange(volumes + 1)[:, None] * tr
    return np.diff(np.clip(edges - onsets, 0, np.maximum(durations, tr / _FINE)) @ amplitudes) / tr


def weights_of(contrast: "Contrast") -> list[list[float]]:
    """One row of weights, or several."""
    given, count = contrast.Weights, len(contrast.ConditionList)
    rows: list[Any] = given if given and isinstance(given[0], list) else [given]
    with suppress(ValueError, ZeroDivisionError):
        if all(len(row) == count for row in rows):
            return [[float(Fraction(weight)) for weight in row] for row in rows]
    raise InputError(
        f"The model's contrast {contrast.Name!r} needs a number for each of its {count} conditions."
    )


def _loosely(name: str, of_interest: list[str], notes: list[str]) -> list[str]:
    from .bidspm import regressors_named

    if name in of_interest or not (found := regressors_named(name, of_interest)):
        return [name]
    notes.append(
        f"The model's dummy contrast {name!r} is no regressor, so {listing(found)} stand for it."
    )
    return found


def _is_no_condition(variable: Any, node: ModelNode) -> bool:
    """In bidspm, a column's numbers are no heights of events."""
    values = () if variable is None else np.ravel(variable.values)
    return node.is_matlab and not set(values) <= {0, 1}


def _rows_of(variable: Any, events: Any) -> Any:
    """The rows of the table of `events` that a condition has."""
    column = variable.name if variable.name in events else variable.name.partition(".")[0]
    return events[events[column].notna()][np.ravel(variable.values) != 0]


def _coded_values(events: Any, node: ModelNode, source: str) -> list[str]:
    """A model says itself what becomes of its variables, so codes for no value are only named."""
    notes = []
    for name in events.select_dtypes("number").columns.drop(["onset", "duration"], errors="ignore"):
        is_used = f'"{name}"' in node.design_text
        if is_used and (codes := without_codes(events[name].to_numpy(float), name)[1]):
            notes.append(
                f"{source}: in {name!r}, {listing(codes)} looks like a code for a missing value, "
                "and the model takes it as a number. Write n/a there."
            )
    return notes


def _contrasts(
    node: ModelNode, of_interest: list[str], notes: list[str], *, has_confounds: bool
) -> list[Any]:
    contrasts: list[Any] = []
    if (dummies := node.dummy_contrasts) is not None:
        names = [str(name) for name in dummies.Contrasts or of_interest if name not in _INTERCEPT]
        if node.is_matlab:
            names = [each for name in names for each in _loosely(name, of_interest, notes)]
        contrasts += [(name, "T", [name], [1.0]) for name in dict.fromkeys(names)]
        if not dummies.Contrasts and has_confounds:
            notes.append(
                "The model's DummyContrasts are made for its event variables, not its confounds."
            )
    for each in node.contrasts:
        names = ["constant" if name in _INTERCEPT else str(name) for name in each.ConditionList]
        rows = [(each.Name, "T", names, row) for row in weights_of(each)]
        contrasts = [other for other in contrasts if other[0] != each.Name]
        contrasts.append((each.Name, "F", rows) if each.Test == "F" or len(rows) > 1 else rows[0])
    return contrasts


def apply_node(
    node: ModelNode, events: str, confounds: str | None, tr: float, volumes: int, shift: float = 0.0
) -> ModelledRun:
    """Convolved variables become conditions, so that every method applies to them."""
    from .bidspm import add_modulators
    from .matlab_transforms import transform_tables

    applied, of_interest = ModelledRun(), []
    tables = _tables(events, confounds, node, volumes)
    if node.is_matlab:
        tables = transform_tables(tables, node.instructions, events, applied.notes)
        if ".n/a" not in node.design_text:  # or a pattern would make a condition of it
            tables[0] = tables[0].mask(tables[0].isin(["n/a"]))
    applied.notes += _coded_values(tables[0], node, events)
    collection = _collection(tables[0], tables[1], events, tr, volumes)
    convolved = _transform(collection, node, events)
    for name in _expand(node.model.X, collection.variables, node):
        variable = collection.variables.get(name)
        if variable is None and set(name) & set("*?"):
            continue
        if variable is None and _NUMBERED.fullmatch(current_name(name)) and confounds:
            applied.notes.append(f"{confounds} has no {name!r}, so that run goes without it.")
            continue
        if variable is None and name not in convolved:
            raise InputError(
                f"{events}: the model needs {name!r}, and the run has only "
                f"{listing(collection.variables)}."
            )
        if name in convolved and _is_no_condition(variable, node):
            applied.notes.append(
                f"The model convolves {name!r}, which is a column of values and no COLUMN.LEVEL. "
                "That makes no condition in bidspm's dialect, so it is left out."
            )
            continue
        found = ([], [], []) if variable is None else _events(variable, events)
        from_events = name in convolved or variable.source == "events"
        of_interest += [name] * from_events
        if name in convolved:
            fields = (np.asarray(values).tolist() for values in found)
            applied.session["cond"].append(
                dict(zip(("name", "onset", "duration", "amplitudes"), (name, *fields), strict=True))
            )
            if node.is_matlab and variable is not None and variable.source == "events":
                rows = _rows_of(variable, tables[0])
                of_interest += add_modulators(node, applied.session["cond"][-1], rows)
            continue
        onsets, *rest = _events(variable, events)
        values = _sampled((onsets + shift * from_events, *rest), tr, volumes).round(12)
        applied.session["regress"].append(
            {"name": name, "val": values.tolist(), "interest": from_events}
        )
        if from_events:
            applied.notes.append(
                f"The model does not convolve {name!r}, so it is fitted as a plain boxcar. "
                "Add Convolve."
            )
    cutoff = node.high_pass_hz
    if any(re.fullmatch(r"[cC]osine_?\d+", each["name"]) for each in applied.session["regress"]):
        applied.session["hpf"] = 0.0
    if cutoff:
        applied.session["hpf"] = 1 / cutoff
    has_confounds = not all(each["interest"] for each in applied.session["regress"])
    applied.contrasts = _contrasts(node, of_interest, applied.notes, has_confounds=has_confounds)
    return applied
