"""AFNI's stim_times files, with entries such as `30`, `30*5` or `30*5,3:12`.

Local times have a row for each run. Global times count from the start of the first run.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import InputError, counted
from ..limits import check_limit
from ..model.events import Condition, modulate
from ..options.first_level import TimingOptions
from .tables.events import Timing

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?"
# Its groups are the onset, the amplitudes and the duration.
_ENTRY = re.compile(rf"({_NUMBER})(?:[*x]({_NUMBER}(?:,{_NUMBER})*))?(?::({_NUMBER}))?")
_FILLER = -1  # an onset that only keeps a row from being empty
_DECIMALS = 12  # rounding to these makes an amplitude that equals the mean exactly zero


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
    """The words of each line that has any, without comments."""
    check_limit("rows in a table", text.count("\n"), path)
    check_limit("cells in a table", text.count(" ") + text.count("\t"), path)
    rows = []
    for line in text.split("\n"):
        content, _, _ = line.partition("#")
        if words := content.split():
            rows.append(words)
    return rows


def _is_entry(word: str) -> bool:
    """Whether a word is one of AFNI's times, or the `*` that holds the place of one."""
    return word == "*" or bool(_ENTRY.fullmatch(word))


def could_be_times(rows: list[list[str]]) -> bool:
    """Whether every entry is AFNI's."""
    return all(_is_entry(word) for row in rows for word in row)


def has_marks(rows: list[list[str]]) -> bool:
    """Whether any entry is more than a number."""
    marks = set("*x:")
    return any(marks.intersection(word) for row in rows for word in row)


def onsets_in(row: Sequence[str]) -> list[float]:
    """The onset of each of a row's entries that is a time."""
    matches = map(_ENTRY.fullmatch, row)
    return [float(match[1]) for match in matches if match]


def is_global(rows: list[list[str]], lengths: Sequence[float]) -> bool:
    """Whether a file for several runs of these `lengths` counts from the start of the first.

    With a row for each run, it does if no later row has a time before its run's start.
    """
    if len(rows) != len(lengths):
        onsets = (onset for row in rows for onset in onsets_in(row))
        passes_first_run = max(onsets, default=0.0) >= lengths[0]
        is_one_column = len(rows) > 1 and all(len(row) == 1 for row in rows)
        return passes_first_run or is_one_column
    later_starts = np.cumsum(lengths)
    since_start = []
    for row, start in zip(rows[1:], later_starts, strict=False):
        since_start += [onset - start for onset in onsets_in(row)]
    return bool(since_start) and min(since_start) >= 0


def _parse_events(words: Sequence[str], path: str) -> list[_Event]:
    check_limit("events", len(words), path)
    events = []
    for word in words:
        if word == "*":
            continue
        match = _ENTRY.fullmatch(word)
        if not match:
            raise InputError(f"{path}: {word[:50]!r} is not one of AFNI's times, such as 30*5:12.")
        onset_text, amplitudes_text, duration_text = match.groups()
        amplitudes: tuple[float, ...] = ()
        if amplitudes_text:
            amplitudes = tuple(map(float, amplitudes_text.split(",")))
        duration = None
        if duration_text:
            duration = float(duration_text)
        events.append(_Event(float(onset_text), amplitudes, duration))
    return events


def _events_in_file(rows: list[list[str]], path: str, notes: list[str]) -> list[_Event]:
    """The events of all runs. As in AFNI, a negative time is no event."""
    words = [word for row in rows for word in row]
    events = _parse_events(words, path)
    n_negative = sum(event.onset < 0 and event.onset != _FILLER for event in events)
    if n_negative:
        notes.append(f"{path}: left out {counted(n_negative, 'negative time')}, as AFNI does.")
    return [event for event in events if event.onset >= 0]


def _localised(events: list[_Event], place: RunInFile) -> list[_Event]:
    """Of events with global times, those of one run, counted from its start."""
    start = sum(place.lengths[: place.index])
    is_last_run = place.index + 1 >= len(place.lengths)
    stop = np.inf
    if not is_last_run:
        stop = start + place.lengths[place.index]
    in_run = [event for event in events if start <= event.onset < stop]
    return [replace(event, onset=event.onset - start) for event in in_run]


def _events_in_run(
    rows: list[list[str]],
    file_events: list[_Event],
    path: str,
    place: RunInFile | None,
    notes: list[str],
) -> list[_Event]:
    """The events of the run at `place`, in the order of their onsets."""
    if not place:
        events = file_events
    elif is_global(rows, place.lengths):
        notes.append(f"{path} was read as global times, which count from the first run's start.")
        events = _localised(file_events, place)
    else:
        row_events = _parse_events(rows[place.index], path)
        events = [event for event in row_events if event.onset >= 0]
    return sorted(events, key=lambda event: event.onset)


def _durations(
    events: list[_Event], path: str, options: TimingOptions, notes: list[str]
) -> list[float]:
    """Each event's duration: its own, or else that of the options, or else 0."""
    lacks_durations = any(event.duration is None for event in events)
    if lacks_durations and options.event_duration is None:
        notes.append(
            f"{path} was read as AFNI's stim_times. It gives no durations, so its events are "
            "impulses; see --event-duration."
        )
    default = options.event_duration or 0.0
    return [default if event.duration is None else event.duration for event in events]


def _am2_modulators(
    parent: Condition, amplitudes: Array, file_events: list[_Event], *, orthogonalize: bool
) -> list[Condition]:
    """A modulator for each row of `amplitudes` (modulators × events), as with -stim_times_AM2."""
    values_by_name = {}
    for number, values in enumerate(amplitudes, 1):
        values_by_name[f"{parent.name}_x_amplitude{number}"] = values
    modulators = modulate(parent, values_by_name, orthogonalize=orthogonalize)
    if orthogonalize:
        return modulators
    # AFNI centres each over all runs, where `modulate` centres it over this one.
    means = np.mean([event.amplitudes for event in file_events], axis=0)
    centred = (amplitudes - means[:, None]).round(_DECIMALS)
    return [
        replace(modulator, amplitudes=values)
        for modulator, values in zip(modulators, centred, strict=True)
    ]


def read_run(
    rows: list[list[str]],
    name: str,
    path: str,
    place: RunInFile | None,
    options: TimingOptions,
    timing: Timing,
) -> None:
    """Add one run's events to `timing`. Without a `place`, the file is for that run alone."""
    file_events = _events_in_file(rows, path, timing.notes)
    events = _events_in_run(rows, file_events, path, place, timing.notes)
    if not events:
        timing.conditions.append(Condition.of(name, []))
        return
    durations = _durations(events, path, options, timing.notes)
    amplitude_counts = {len(event.amplitudes) for event in file_events}
    if min(durations) < 0 or len(amplitude_counts) > 1:
        raise InputError(
            f"{path}: a duration is negative, or events differ in their amplitudes' number."
        )
    amplitudes = np.array([event.amplitudes for event in events]).T
    onsets = [event.onset for event in events]
    condition = Condition.of(name, onsets, durations)
    if options.timing_format == "afni-am2":
        modulators = _am2_modulators(
            condition, amplitudes, file_events, orthogonalize=options.orthogonalize
        )
        timing.conditions += [condition, *modulators]
        return
    if len(amplitudes) > 1:
        raise InputError(f"{path} has several amplitudes an event. Pass --timing-format afni-am2.")
    if (amplitudes != 1).any() and options.timing_format == "auto":
        timing.notes.append(
            f"{path}: its amplitudes scale the events, as with -stim_times_AM1. For a modulator "
            "beside them, pass --timing-format afni-am2."
        )
    if len(amplitudes):
        condition = replace(condition, amplitudes=amplitudes[0])
    timing.conditions.append(condition)
