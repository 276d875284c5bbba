"""Apply a Stats Model's run node to one run, for its conditions, regressors and contrasts.

A *variable* is one of pybids': sparse if it is a list of events, and dense if it is a series of
samples. A convolved one becomes a condition, and any other a regressor. `node.is_matlab` marks
bidspm's dialect. `source` is the events file's path, for messages.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ..tables.confound_table import current_name, open_confounds, with_further_columns
from ..tables.slips import without_codes
from ..tables.table import read_table
from .model_contrasts import run_contrasts
from .model_node import ModelNode
from .participants import typed_column
from .pybids_rows import is_sparse
from .pybids_transforms import expand_patterns, matching_names, run_collection, transform_run

# Confounds of which a run has as many as it needs.
_NUMBERED = re.compile(r"([a-z]_comp_cor|cosine|\w+_outlier|aroma_motion)_?\d+")
_COSINE = re.compile(r"[cC]osine_?\d+")
# An event that the model leaves unconvolved lasts at least one of so many parts of a volume, or an
# impulse would vanish. A round choice.
_PARTS_A_VOLUME = 20
_DECIMALS = 12  # rounding to these removes the float error of differencing a running sum


@dataclass
class ModelledRun:
    """A run as Nipype's `session_info`, with Nipype's contrast tuples and any warnings.

    The keys of `session` are:

    - "cond": a dict for each condition, with its "name", and the "onset", "duration" (both in
      seconds) and "amplitudes" of its events. bidspm's modulators add "pmod" and "orth".
    - "regress": a dict for each regressor, with its "name", a "val" for each volume, and whether it
      is of "interest".
    - "hpf": the high-pass cutoff in seconds, if the model decides it.
    """

    session: dict[str, Any] = field(default_factory=lambda: {"cond": [], "regress": []})
    contrasts: list[Any] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _events_frame(path: str, node: ModelNode) -> Any:
    """An events file as a DataFrame, with each column typed as the node's transformer would."""
    import pandas as pd

    table = read_table(path, "onset")
    times = {name: table.numbers(name) for name in ("onset", "duration")}
    onset_heading = table.find("onset")
    columns = {}
    for name in table.names:
        if name and name != onset_heading:
            columns[name] = typed_column(table, name, keep_na=node.is_matlab)
    return pd.DataFrame(columns | times)


def _named_confounds(path: str, events: Any, node: ModelNode, volumes: int) -> dict[str, Array]:
    """The confounds that the node names anywhere, unless the `events` have values of that name."""
    table = open_confounds(path, volumes)
    wide_table = with_further_columns(table)
    quoted_words = re.findall(r'"([^"]+)"', node.text)
    columns = {}
    for word in dict.fromkeys(quoted_words):
        names = (
            matching_names(table.names, word, node)
            or matching_names(wide_table.names, word, node)
            or [word]  # it may be an old name, or that of a column that can be derived
        )
        for name in names:
            if name in events and events[name].notna().any():
                continue
            values = wide_table.values(current_name(name))
            if values is not None:
                columns[name] = values
    return columns


def _read_frames(
    node: ModelNode, events_file: str, confounds_file: str | None, volumes: int, notes: list[str]
) -> tuple[Any, Any]:
    """The DataFrames of a run's events and confounds, after any instructions of bids-matlab."""
    import pandas as pd

    from .matlab_transforms import transform_tables

    events = _events_frame(events_file, node)
    columns = {}
    if confounds_file:
        columns = _named_confounds(confounds_file, events, node, volumes)
    confounds = pd.DataFrame(columns)
    if node.is_matlab:
        frames = [events, confounds]
        events, confounds = transform_tables(frames, node.instructions, events_file, notes)
        if ".n/a" not in node.design_text:  # or a pattern would make a condition of it
            events = events.mask(events.isin(["n/a"]))
    return events, confounds


def _coded_value_notes(events: Any, node: ModelNode, source: str) -> list[str]:
    """Warnings about codes for no value in the columns that the model uses.

    A model says itself what becomes of its variables, so the codes are only named.
    """
    numeric_columns = events.select_dtypes("number").columns
    notes = []
    for name in numeric_columns.drop(["onset", "duration"], errors="ignore"):
        if f'"{name}"' not in node.design_text:
            continue
        _, codes = without_codes(events[name].to_numpy(float), name)
        if codes:
            notes.append(
                f"{source}: in {name!r}, {listing(codes)} looks like a code for a missing value, "
                "and the model takes it as a number. Write n/a there."
            )
    return notes


def _events_of(variable: Any, source: str) -> tuple[Array, Array, Array]:
    """Onsets, durations and amplitudes; a dense variable becomes its stretches of one value."""
    try:
        amplitudes = np.asarray(variable.values, float).ravel()
    except (TypeError, ValueError):
        raise InputError(
            f"{source}: the variable {variable.name!r} is text. Apply Factor to it."
        ) from None
    if is_sparse(variable):
        onsets = variable.onset.astype(float)
        durations = variable.duration.astype(float)
    else:
        starts = np.flatnonzero(np.diff(amplitudes, prepend=np.nan))
        lengths = np.diff(starts, append=len(amplitudes))
        onsets = starts / variable.sampling_rate
        durations = lengths / variable.sampling_rate
        amplitudes = amplitudes[starts]
    is_event = np.nan_to_num(amplitudes) != 0
    onsets = onsets[is_event]
    durations = durations[is_event]
    if not np.isfinite([onsets, durations]).all():
        raise InputError(
            f"{source}: an event of {variable.name!r} has an onset or duration of n/a."
        )
    return onsets, durations, amplitudes[is_event]


def _boxcar_means(
    onsets: Array, durations: Array, amplitudes: Array, tr: float, volumes: int
) -> Array:
    """Each volume's mean of the events' boxcars. The arrays have one value an event, in seconds.

    The boxcars' integral up to time t is I(t) = Σ amplitude · clip(t − onset, 0, duration), and the
    mean over the volume that starts at t is (I(t + TR) − I(t)) / TR.
    """
    edges = np.arange(volumes + 1)[:, None] * tr
    durations = np.maximum(durations, tr / _PARTS_A_VOLUME)
    integral = np.clip(edges - onsets, 0, durations) @ amplitudes
    means = np.diff(integral) / tr
    return means.round(_DECIMALS)


def _is_column_of_values(variable: Any) -> bool:
    """Whether a variable has other values than 0 and 1. bidspm makes no condition of such a one."""
    if variable is None:
        return False
    return not set(np.ravel(variable.values)) <= {0, 1}


def _rows_of(variable: Any, events: Any) -> Any:
    """The rows of the table of `events` that a condition has."""
    column = variable.name
    if column not in events:  # it is a level, as in `trial_type.go`
        column, _, _ = column.partition(".")
    rows_with_value = events[events[column].notna()]
    return rows_with_value[np.ravel(variable.values) != 0]


def _add_condition(
    run: ModelledRun, name: str, variable: Any, node: ModelNode, events: Any, source: str
) -> list[str]:
    """Add a convolved variable as a condition, and return its name and those of its modulators.

    `variable` is None where this run lacks it, and the condition then has no events.
    """
    from .bidspm import add_modulators

    if node.is_matlab and _is_column_of_values(variable):
        run.notes.append(
            f"The model convolves {name!r}, which is a column of values and no COLUMN.LEVEL. "
            "That makes no condition in bidspm's dialect, so it is left out."
        )
        return []
    condition = {"name": name, "onset": [], "duration": [], "amplitudes": []}
    run.session["cond"].append(condition)
    if variable is None:
        return [name]
    onsets, durations, amplitudes = _events_of(variable, source)
    condition["onset"] = onsets.tolist()
    condition["duration"] = durations.tolist()
    condition["amplitudes"] = amplitudes.tolist()
    if node.is_matlab and variable.source == "events":
        modulator_names = add_modulators(node, condition, _rows_of(variable, events))
        return [name, *modulator_names]
    return [name]


def _add_regressor(
    run: ModelledRun, name: str, variable: Any, source: str, tr: float, volumes: int, shift: float
) -> list[str]:
    """Add an unconvolved variable as a regressor, and return its name if it is of interest."""
    onsets, durations, amplitudes = _events_of(variable, source)
    is_from_events = variable.source == "events"
    if is_from_events:  # confounds already keep the volumes' time
        onsets = onsets + shift
    values = _boxcar_means(onsets, durations, amplitudes, tr, volumes)
    regressor = {"name": name, "val": values.tolist(), "interest": is_from_events}
    run.session["regress"].append(regressor)
    if not is_from_events:
        return []
    run.notes.append(
        f"The model does not convolve {name!r}, so it is fitted as a plain boxcar. Add Convolve."
    )
    return [name]


def _set_high_pass(session: dict[str, Any], node: ModelNode) -> None:
    """Set the cutoff in seconds: the node's own, or 0 for none if cosines model the drift."""
    if node.high_pass_hz:
        session["hpf"] = 1 / node.high_pass_hz
    elif any(_COSINE.fullmatch(regressor["name"]) for regressor in session["regress"]):
        session["hpf"] = 0.0


def apply_node(
    node: ModelNode, events: str, confounds: str | None, tr: float, volumes: int, shift: float = 0.0
) -> ModelledRun:
    """The design and contrasts that a run node makes of a run's `events` and `confounds` files.

    Convolved variables become conditions, so that every method applies to them. `shift`, in
    seconds, is added to the onsets of events that are left unconvolved.
    """
    run = ModelledRun()
    events_frame, confounds_frame = _read_frames(node, events, confounds, volumes, run.notes)
    run.notes += _coded_value_notes(events_frame, node, events)
    collection = run_collection(events_frame, confounds_frame, events, tr, volumes)
    convolved = transform_run(collection, node, events)
    of_interest = []
    for name in expand_patterns(node.model.X, collection.variables, node):
        variable = collection.variables.get(name)
        if variable is None:
            if "*" in name or "?" in name:  # a pattern may match nothing
                continue
            if confounds and _NUMBERED.fullmatch(current_name(name)):
                run.notes.append(f"{confounds} has no {name!r}, so that run goes without it.")
                continue
            if name not in convolved:
                raise InputError(
                    f"{events}: the model needs {name!r}, and the run has only "
                    f"{listing(collection.variables)}."
                )
        if name in convolved:
            of_interest += _add_condition(run, name, variable, node, events_frame, events)
        else:
            of_interest += _add_regressor(run, name, variable, events, tr, volumes, shift)
    _set_high_pass(run.session, node)
    has_confounds = not all(regressor["interest"] for regressor in run.session["regress"])
    run.contrasts = run_contrasts(node, of_interest, run.notes, has_confounds=has_confounds)
    return run
