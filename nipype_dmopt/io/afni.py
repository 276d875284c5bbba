"""AFNI's stim_times files: a row a run, with entries such as `30`, `30*5` or `30*5,3:12`."""

import re

import numpy as np

from ..errors import InputError
from ..limits import check_limit
from ..model.events import Condition, modulate
from ..options.first_level import TimingOptions
from .tables.events import Timing

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?"
_ENTRY = re.compile(rf"({_NUMBER})(?:[*x]({_NUMBER}(?:,{_NUMBER})*))?(?::({_NUMBER}))?")


def rows_of(text: str, path: str) -> list[list[str]]:
    check_limit("rows in a table", text.count("\n"), path)
    check_limit("cells in a table", text.count(" ") + text.count("\t"), path)
    lines = (line.partition("#")[0].split() for line in text.split("\n"))
    return [line for line in lines if line]


def could_be_times(rows: list[list[str]]) -> bool:
    """Whether every entry is AFNI's, and the onsets of plain rows rise."""
    if not all(word == "*" or _ENTRY.fullmatch(word) for row in rows for word in row):
        return False
    return has_marks(rows) or all((np.diff(np.array(row, float)) > 0).all() for row in rows)


def has_marks(rows: list[list[str]]) -> bool:
    """Whether any entry is more than a number."""
    return any(set(word) & set("*x:") for row in rows for word in row)


def read_row(
    words: list[str], name: str, path: str, options: TimingOptions, timing: Timing
) -> None:
    """Add one run's events to `timing`."""
    check_limit("events", len(words), path)
    if bad := [word for word in words if word != "*" and not _ENTRY.fullmatch(word)]:
        raise InputError(f"{path}: {bad[0][:50]!r} is not one of AFNI's times, such as 30*5:12.")
    entries = [found.groups() for word in words if (found := _ENTRY.fullmatch(word))]
    if all(float(onset) == -1 for onset, _, _ in entries):  # another way to mark an empty run
        timing.conditions.append(Condition.of(name, []))
        return
    onsets, heights, lengths = zip(*entries, strict=True)
    if None in lengths and options.event_duration is None:
        timing.notes.append(
            f"{path} was read as AFNI's stim_times. It gives no durations, so its events are "
            "impulses; see --event-duration."
        )
    durations = [float(each or options.event_duration or 0) for each in lengths]
    values = [[float(v) for v in each.split(",")] if each else [] for each in heights]
    if min(durations) < 0 or len(set(map(len, values))) > 1:
        raise InputError(
            f"{path}: a duration is negative, or events differ in their amplitudes' number."
        )
    columns, starts = np.array(values).T, [float(each) for each in onsets]
    if options.timing_format == "afni-am2":
        parent = Condition.of(name, starts, durations)
        named = {f"{name}_x_amplitude{k}": column for k, column in enumerate(columns, 1)}
        timing.conditions += [parent, *modulate(parent, named, options.orthogonalize)]
        return
    if len(columns) > 1:
        raise InputError(f"{path} has several amplitudes an event. Pass --timing-format afni-am2.")
    if (columns != 1).any() and options.timing_format == "auto":
        timing.notes.append(
            f"{path}: its amplitudes scale the events, as with -stim_times_AM1. For a modulator "
            "beside them, pass --timing-format afni-am2."
        )
    timing.conditions.append(
        Condition.of(name, starts, durations, columns[0] if len(columns) else 1)
    )
