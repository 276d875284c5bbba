"""AFNI's stim_times files, with entries such as `30`, `30*5` or `30*5,3:12`.

Local times have a row for each run. Global times count from the start of the first run.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, counted
from ..limits import check_limit
from ..model.events import Condition, modulate
from ..options.first_level import TimingOptions
from .tables.events import Timing

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?"
_ENTRY = re.compile(rf"({_NUMBER})(?:[*x]({_NUMBER}(?:,{_NUMBER})*))?(?::({_NUMBER}))?")
_FILLER = -1  # an onset that only keeps a row from being empty


@dataclass(frozen=True)
class RunInFile:
    """Which of the runs that a file spans is meant, and how long each is, in the file's unit."""

    index: int
    lengths: tuple[float, ...]


@dataclass(frozen=True)
class _Event:
    onset: float
    amplitudes: tuple[float, ...]
    duration: float | None


def rows_of(text: str, path: str) -> list[list[str]]:
    check_limit("rows in a table", text.count("\n"), path)
    check_limit("cells in a table", text.count(" ") + text.count("\t"), path)
    lines = (line.partition("#")[0].split() for line in text.split("\n"))
    return [line for line in lines if line]


def could_be_times(rows: list[list[str]]) -> bool:
    """Whether every entry is AFNI's."""
    return all(word == "*" or _ENTRY.fullmatch(word) for row in rows for word in row)


def has_marks(rows: list[list[str]]) -> bool:
    """Whether any entry is more than a number."""
    return any(set(word) & set("*x:") for row in rows for word in row)


def onsets_in(row: Sequence[str]) -> list[float]:
    return [float(found[1]) for word in row if (found := _ENTRY.fullmatch(word))]


def is_global(rows: list[list[str]], lengths: Sequence[float]) -> bool:
    """For several runs. With a row for each, no later row has a time before its run's start."""
    if len(rows) != len(lengths):
        last = max((onset for row in rows for onset in onsets_in(row)), default=0.0)
        return last >= lengths[0] or (len(rows) > 1 and all(len(row) == 1 for row in rows))
    starts = np.cumsum(lengths)
    later = [
        o - start for row, start in zip(rows[1:], starts, strict=False) for o in onsets_in(row)
    ]
    return bool(later) and min(later) >= 0


def _events(words: Sequence[str], path: str) -> list[_Event]:
    check_limit("events", len(words), path)
    if bad := [word for word in words if word != "*" and not _ENTRY.fullmatch(word)]:
        raise InputError(f"{path}: {bad[0][:50]!r} is not one of AFNI's times, such as 30*5:12.")
    entries = (found.groups() for word in words if (found := _ENTRY.fullmatch(word)))
    return [
        _Event(
            float(onset),
            tuple(map(float, heights.split(","))) if heights else (),
            float(length) if length else None,
        )
        for onset, heights, length in entries
    ]


def _of_run(
    rows: list[list[str]], path: str, place: RunInFile | None, notes: list[str]
) -> tuple[list[_Event], list[_Event]]:
    """The run's events, and those of all runs. As in AFNI, a negative time is no event."""
    given = _events([word for row in rows for word in row], path)
    if early := sum(each.onset < 0 and each.onset != _FILLER for each in given):
        notes.append(f"{path}: left out {counted(early, 'negative time')}, as AFNI does.")
    own = every = [each for each in given if each.onset >= 0]
    if place and is_global(rows, place.lengths):
        notes.append(f"{path} was read as global times, which count from the first run's start.")
        start = sum(place.lengths[: place.index])
        stop = start + place.lengths[place.index] if place.lengths[place.index + 1 :] else np.inf
        own = [replace(e, onset=e.onset - start) for e in every if start <= e.onset < stop]
    elif place:
        own = [each for each in _events(rows[place.index], path) if each.onset >= 0]
    return sorted(own, key=lambda each: each.onset), every


def read_run(
    rows: list[list[str]],
    name: str,
    path: str,
    place: RunInFile | None,
    options: TimingOptions,
    timing: Timing,
) -> None:
    """Add one run's events to `timing`. Without a `place`, the file is for that run alone."""
    own, every = _of_run(rows, path, place, timing.notes)
    if not own:
        timing.conditions.append(Condition.of(name, []))
        return
    if any(each.duration is None for each in own) and options.event_duration is None:
        timing.notes.append(
            f"{path} was read as AFNI's stim_times. It gives no durations, so its events are "
            "impulses; see --event-duration."
        )
    usual = options.event_duration or 0.0
    durations = [usual if each.duration is None else each.duration for each in own]
    if min(durations) < 0 or len({len(each.amplitudes) for each in every}) > 1:
        raise InputError(
            f"{path}: a duration is negative, or events differ in their amplitudes' number."
        )
    columns = np.array([each.amplitudes for each in own]).T
    parent = Condition.of(name, [each.onset for each in own], durations)
    if options.timing_format == "afni-am2":
        named = {f"{name}_x_amplitude{k}": column for k, column in enumerate(columns, 1)}
        modulators = modulate(parent, named, orthogonalize=options.orthogonalize)
        if not options.orthogonalize:  # AFNI centres each over all runs
            centred = columns - np.mean([each.amplitudes for each in every], axis=0)[:, None]
            pairs = zip(modulators, centred.round(12), strict=True)
            modulators = [replace(each, amplitudes=values) for each, values in pairs]
        timing.conditions += [parent, *modulators]
        return
    if len(columns) > 1:
        raise InputError(f"{path} has several amplitudes an event. Pass --timing-format afni-am2.")
    if (columns != 1).any() and options.timing_format == "auto":
        timing.notes.append(
            f"{path}: its amplitudes scale the events, as with -stim_times_AM1. For a modulator "
            "beside them, pass --timing-format afni-am2."
        )
    timing.conditions.append(replace(parent, amplitudes=columns[0]) if len(columns) else parent)
