"""Mistakes that a run's inputs show by themselves: in units, in names, in order."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError, StoppedEarly, counted, listing
from ...io.inheritance import BidsFile
from ...io.stored.provenance import RunFiles
from ...io.tables.events import Timing, split_named
from ...model.events import Condition

# The limits here tell a likely mistake from an unusual input. They are round choices.
_SECONDS_PER_UNIT = {
    "milliseconds": 1e-3,
    "minutes": 60.0,
    "tenths of a second": 0.1,
    "hundredths of a second": 0.01,
    "tenths of a millisecond": 1e-4,
    "microseconds": 1e-6,
}
# Where the last event ends, in lengths of the run.
_USUAL_REACH = 0.7  # events that pass it raise no doubt
_LEAST_REACH_BY_TR = 0.72  # for scans to have been taken for seconds, or seconds for scans
_LEAST_REACH_BY_UNIT = 0.4  # for another unit; those lie so far apart that this can be lax
_MOST_REACH = 1.03  # the last event may end just after the scan
_MILLISECOND_REACH = (150, 1500)  # milliseconds are still the best guess, though they fit badly
_FEWEST_ONSETS = 3  # for an early end to raise a doubt
_LONGEST_DURATION = 0.25  # of the last onset; a longer duration counts as this in guessing a unit
_OVERLAPPED_GAPS = 4  # an event that lasts so many of its condition's usual gaps is in doubt
_IN_SECONDS = "Give onsets and durations in seconds."

_LARGE_MOTION = 2.0  # mm between two volumes: about a voxel

_PROBABILITY_TOPS = (100, 255)  # of probabilities stored as whole numbers: in percent, or in bytes
_MOST_LABELS = 20  # a mask with one of those tops and more values than this is graded
_LOW_PROBABILITY = 0.5  # of the top value
_NOTABLE_SHARE = 0.05  # of the mask's voxels, that have a low probability

_MATCHED_ENTITIES = ("sub", "ses", "task", "run")


@dataclass(frozen=True)
class _Unit:
    """A unit that onsets seem to be in, and what to do about it."""

    name: str
    remedy: str


def _unit_that_fits(last: float, seconds: float, tr: float, *, in_scans: bool) -> _Unit | None:
    """The unit in which the `last` time would come near the end of a scan of these `seconds`.

    With `in_scans`, the user gave --time-units scans, so the times were multiplied by the TR.
    """
    if in_scans:
        rescaled = last * (1 / tr)
        swapped = _Unit("seconds, not scans", "Leave out --time-units scans.")
    else:
        rescaled = last * tr
        swapped = _Unit("scans", "If so, pass --time-units scans, or time_units='scans'.")
    if _LEAST_REACH_BY_TR * seconds < rescaled < _MOST_REACH * seconds:
        return swapped
    for name, unit_seconds in _SECONDS_PER_UNIT.items():
        if _LEAST_REACH_BY_UNIT * seconds < last * unit_seconds < _MOST_REACH * seconds:
            return _Unit(name, _IN_SECONDS)
    least, most = _MILLISECOND_REACH
    if least * seconds < last < most * seconds:
        return _Unit("milliseconds", _IN_SECONDS)
    return None


def _guess_unit(
    conditions: Sequence[Condition], last_onset: float, seconds: float, tr: float, *, in_scans: bool
) -> _Unit | None:
    """The unit that the events seem to be in: by their last end, or else by their last onset."""
    last_ends = []
    for condition in conditions:
        durations = np.minimum(condition.durations, _LONGEST_DURATION * last_onset)
        last_ends.append(np.max(condition.onsets + durations, initial=0))
    by_last_end = _unit_that_fits(float(max(last_ends)), seconds, tr, in_scans=in_scans)
    return by_last_end or _unit_that_fits(last_onset, seconds, tr, in_scans=in_scans)


def _last_end(conditions: Sequence[Condition]) -> float:
    """The time at which the last event ends."""
    ends = (condition.onsets + condition.durations for condition in conditions)
    return max(times.max(initial=0) for times in ends)


def _judge_unit(
    source: str, onsets: Array, n_late: int, scan_end: str, unit: _Unit | None
) -> list[str]:
    """Refuse, or warn of, onsets that do not fit the scan. `unit` is the one in which they would.

    `n_late` of them start after its end, which `scan_end` puts into words.
    """
    are_most_late = 2 * n_late > len(onsets)
    are_all_late = n_late == len(onsets)
    if unit and are_most_late and (unit.remedy == _IN_SECONDS or are_all_late):
        raise InputError(
            f"{source}: the onsets look like {unit.name}: they reach {onsets.max():g}, far past "
            f"{scan_end}. {unit.remedy} If instead the scan was stopped early, leave this run out."
        )
    if are_all_late:
        raise InputError(
            f"{source}: all {n_late} events fall after {scan_end}. Onsets must count seconds "
            "from the first stored volume; check the TR too, and see --onset-shift."
        )
    if n_late:
        hint = "If the scan was not cut short, check the TR."
        if unit:
            hint = f"The onsets look like {unit.name}. {unit.remedy}"
        return [f"{source}: {n_late} of {len(onsets)} events start after {scan_end}. {hint}"]
    if unit:
        return [
            f"{source}: the onsets look like {unit.name}: they stop at {onsets.max():g}, long "
            f"before {scan_end}. {unit.remedy}"
        ]
    return []


def check_onsets(
    timing: Timing, volumes: int, tr: float, *, in_scans: bool, longest: int = 0
) -> list[str]:
    """Refuse onsets that are mostly beyond the scan, and return warnings about other doubtful ones.

    `longest` is the number of volumes in the longest run of the analysis.
    """
    conditions = timing.conditions
    onsets = np.concatenate([[], *(condition.onsets for condition in conditions)])
    seconds = volumes * tr
    n_late = int(np.sum(onsets >= seconds))
    scan_end = f"the end of the scan at {seconds:g} s"
    if n_late and onsets.max() < longest * tr:  # a whole run would have held them all
        message = (
            f"{timing.source}: {n_late} of {len(onsets)} events start after {scan_end}. The run "
            f"has {volumes} volumes, where another has {longest}."
        )
        if 2 * n_late > len(onsets):
            raise StoppedEarly(message)
        return [f"{message} So it was stopped early."]
    if not n_late:
        if len(onsets) < _FEWEST_ONSETS:
            return []
        if _last_end(conditions) > _USUAL_REACH * seconds:
            return []
    unit = _guess_unit(conditions, onsets.max(), seconds, tr, in_scans=in_scans)
    return _judge_unit(timing.source, onsets, n_late, scan_end, unit)


def _count_repeats(condition: Condition) -> int:
    """The number of events that repeat another exactly."""
    rows = np.column_stack([condition.onsets, condition.durations, condition.amplitudes])
    return len(rows) - len(np.unique(rows, axis=0))


def _lasts_too_long(condition: Condition, seconds: float) -> bool:
    """Whether an event outlasts a scan of these `seconds`, or the median one overlaps several."""
    if (condition.durations > seconds).any():
        return True
    gaps = np.diff(np.unique(condition.onsets))
    return len(gaps) > 1 and condition.median_duration > _OVERLAPPED_GAPS * np.median(gaps)


def event_notes(timing: Timing, seconds: float) -> Iterator[str]:
    """Yield warnings of events that are too long, repeated, or of zero duration among others."""
    too_long = []
    repeats = {}
    with_some_zeros = []
    for condition in timing.conditions:
        if not len(condition.onsets) or condition.parent:
            continue
        if _lasts_too_long(condition, seconds):
            too_long.append(condition.name)
        count = _count_repeats(condition)
        if count:
            repeats[condition.name] = count
        if condition.durations.any() and not condition.durations.all():
            with_some_zeros.append(condition.name)

    source = timing.source
    if too_long:
        yield (
            f"{source}: events of {listing(too_long)} last longer than the scan, or than the time "
            "to the next few. Check that durations are in seconds, not milliseconds, and "
            "not end times."
        )
    if repeats:
        yield (
            f"{source} has {counted(sum(repeats.values()), 'exact repeat')} of a row of "
            f"{listing(repeats)}. Duplicate events add, which shrinks the effect. Remove them."
        )
    if with_some_zeros:
        yield (
            f"{source}: {listing(with_some_zeros)} has zero durations among others. A zero counts "
            "as much as an event of 1 s, so it outweighs shorter ones. Give missed trials their "
            "own condition."
        )


def motion_notes(run_name: str, displacement: Array | None, kept: Array) -> list[str]:
    """A warning of large movements in volumes that are not censored.

    `displacement` is each volume's framewise displacement in mm, where that is known.
    """
    if displacement is None:
        return []
    is_spike = kept & (displacement > _LARGE_MOTION)
    if not is_spike.any():
        return []
    worst = int(np.argmax(displacement * kept))
    spikes = counted(int(is_spike.sum()), "volume")
    return [
        f"{run_name}: the head moved by {displacement[worst]:.1f} mm at volume {worst}, counting "
        f"from 0, and motion spikes over {_LARGE_MOTION:g} mm are left in {spikes}. Weights and "
        "confounds remove only part of what that does. Censor them with --fd-threshold, or leave "
        "the run out."
    ]


def mask_notes(path: str, values: Array) -> list[str]:
    """A warning if a mask with these `values` looks like a probability map."""
    inside = values[values > 0]
    top = inside.max(initial=0)
    is_graded = bool((inside % 1).any())
    if not is_graded and top in _PROBABILITY_TOPS:
        is_graded = len(np.unique(inside)) > _MOST_LABELS
    if not is_graded or top > max(_PROBABILITY_TOPS):
        return []
    low = _LOW_PROBABILITY * top
    share_low = np.mean(inside < low)
    if share_low < _NOTABLE_SHARE:
        return []
    return [
        f"The mask {path} looks like a probability map. Every voxel above 0 is analysed, also the "
        f"{share_low:.0%} of them under {low:.2g}. Threshold it first."
    ]


def _numbers_in(path: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", path)]


def _check_volume_order(paths: Sequence[str]) -> list[str]:
    """Warn of 3D files whose numbers do not rise, and refuse them if they were sorted as text."""
    patterns = {re.sub(r"\d+", "", path) for path in paths}
    if len(patterns) > 1:  # the names differ in more than their numbers
        return []
    for previous, path in pairwise(paths):
        if _numbers_in(path) < _numbers_in(previous):
            message = (
                f"The numbers of the 3D files do not rise: {path} follows {previous}. Give the "
                "volumes in the order of time, as 'ls -v' lists them."
            )
            if list(paths) == sorted(paths):  # as a shell's * lists vol10 before vol2
                raise InputError(message)
            return [message]
    return []


def _differing_entities(path: str, other_path: str) -> list[str]:
    """The entities of a run that both names have, with different values."""
    entities = BidsFile.of(Path(path)).entities
    other_entities = BidsFile.of(Path(other_path)).entities
    in_both = [key for key in _MATCHED_ENTITIES if key in entities and key in other_entities]
    return [key for key in in_both if entities[key] != other_entities[key]]


def file_notes(files: RunFiles) -> list[str]:
    """Warnings of volumes out of order, and of files whose names are those of another run."""
    if not files.bold:
        return []
    notes = _check_volume_order(files.bold)
    bold = files.bold[0]
    events = [split_named(entry)[1] for entry in files.events or ()]
    for path in (*events, files.confounds):
        if not path:
            continue
        keys = _differing_entities(bold, path)
        if keys:
            notes.append(
                f"{path} is given for {bold}, but their names differ in {listing(keys)}. "
                "Check that the files are in the same order."
            )
    return notes
