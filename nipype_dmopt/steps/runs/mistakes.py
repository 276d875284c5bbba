"""Mistakes that a run's inputs show by themselves: in units, in names, in order."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError, StoppedEarly, counted, listing
from ...io.inheritance import BidsFile
from ...io.stored.provenance import RunFiles
from ...io.tables.events import Timing, split_named
from ...model.events import Condition

_UNITS = {
    "milliseconds": 1e-3,
    "minutes": 60.0,
    "tenths of a second": 0.1,
    "hundredths of a second": 0.01,
    "tenths of a millisecond": 1e-4,
    "microseconds": 1e-6,
}
_FILLS, _SPARSE = 0.72, 0.7  # shares of a run: that events usually reach, and that they pass
_LARGE_MOTION = 2.0  # mm between two volumes: about a voxel
_IN_SECONDS = "Give onsets and durations in seconds."


def _other_unit(
    last: float, seconds: float, tr: float, *, in_scans: bool
) -> tuple[str, str] | None:
    """The unit in which the `last` event would come near the end of the scan, and the remedy."""
    if _FILLS * seconds < last * (1 / tr if in_scans else tr) < 1.03 * seconds:
        if in_scans:
            return "seconds, not scans", "Leave out --time-units scans."
        return "scans", "If so, pass --time-units scans, or time_units='scans'."
    fits = (name for name, size in _UNITS.items() if 0.4 * seconds < last * size < 1.03 * seconds)
    if name := next(fits, "milliseconds" if 150 * seconds < last < 1500 * seconds else ""):
        return name, _IN_SECONDS
    return None


def check_onsets(
    timing: Timing, volumes: int, tr: float, *, in_scans: bool, longest: int = 0
) -> list[str]:
    """Refuses onsets that are mostly beyond the scan; returns warnings about the others.

    `longest` is the number of volumes in the longest run of the analysis.
    """
    onsets = np.concatenate([[], *(condition.onsets for condition in timing.conditions)])
    seconds = volumes * tr
    late, ends = int(np.sum(onsets >= seconds)), f"the end of the scan at {seconds:g} s"
    if late and onsets.max() < longest * tr:
        short = (
            f"{timing.source}: {late} of {len(onsets)} events start after {ends}. The run has "
            f"{volumes} volumes, where another has {longest}."
        )
        if 2 * late > len(onsets):
            raise StoppedEarly(short)
        return [f"{short} So it was stopped early."]
    if not late and (
        len(onsets) < 3
        or max((c.onsets + c.durations).max(initial=0) for c in timing.conditions)
        > _SPARSE * seconds
    ):
        return []
    last = max(
        np.max(c.onsets + np.minimum(c.durations, onsets.max() / 4), initial=0)
        for c in timing.conditions
    )
    unit = _other_unit(float(last), seconds, tr, in_scans=in_scans) or _other_unit(
        onsets.max(), seconds, tr, in_scans=in_scans
    )
    where = f"{timing.source}: the onsets look like"
    if unit and 2 * late > len(onsets) and (unit[1] == _IN_SECONDS or late == len(onsets)):
        raise InputError(
            f"{where} {unit[0]}: they reach {onsets.max():g}, far past {ends}. {unit[1]} "
            "If instead the scan was stopped early, leave this run out."
        )
    if late == len(onsets):
        raise InputError(
            f"{timing.source}: all {late} events fall after {ends}. Onsets must count seconds "
            "from the first stored volume; check the TR too, and see --onset-shift."
        )
    if late:
        hint = (
            f"The onsets look like {unit[0]}. {unit[1]}"
            if unit
            else "If the scan was not cut short, check the TR."
        )
        return [f"{timing.source}: {late} of {len(onsets)} events start after {ends}. {hint}"]
    return (
        [f"{where} {unit[0]}: they stop at {onsets.max():g}, long before {ends}. {unit[1]}"]
        if unit
        else []
    )


def _repeats(condition: Condition) -> int:
    rows = np.column_stack([condition.onsets, condition.durations, condition.amplitudes])
    return len(rows) - len(np.unique(rows, axis=0))


def _overlaps(condition: Condition) -> bool:
    gaps = np.diff(np.unique(condition.onsets))
    return len(gaps) > 1 and condition.median_duration > 4 * np.median(gaps)


def event_notes(timing: Timing, seconds: float) -> Iterator[str]:
    conditions = [c for c in timing.conditions if len(c.onsets) and not c.parent]
    source = timing.source
    if long := [c.name for c in conditions if (c.durations > seconds).any() or _overlaps(c)]:
        yield (
            f"{source}: events of {listing(long)} last longer than the scan, or than the time to "
            "the next few. Check that durations are in seconds, not milliseconds, and "
            "not end times."
        )
    if repeated := {c.name: count for c in conditions if (count := _repeats(c))}:
        yield (
            f"{source} has {counted(sum(repeated.values()), 'exact repeat')} of a row of "
            f"{listing(repeated)}. Duplicate events add, which shrinks the effect. Remove them."
        )
    if mixed := [c.name for c in conditions if c.durations.any() and not c.durations.all()]:
        yield (
            f"{source}: {listing(mixed)} has zero durations among others. A zero counts as much as "
            "an event of 1 s, so it outweighs shorter ones. Give missed trials their own condition."
        )


def motion_notes(where: str, displacement: Array | None, kept: Array) -> list[str]:
    """`displacement` is each volume's framewise displacement in mm, where that is known."""
    if displacement is None or not (spikes := kept & (displacement > _LARGE_MOTION)).any():
        return []
    worst = int(np.argmax(displacement * kept))
    return [
        f"{where}: the head moved by {displacement[worst]:.1f} mm at volume {worst}, counting from "
        f"0, and motion spikes over {_LARGE_MOTION:g} mm are left in "
        f"{counted(int(spikes.sum()), 'volume')}. Weights and confounds remove only part of what "
        "that does. Censor them with --fd-threshold, or leave the run out."
    ]


def mask_notes(path: str, values: Array) -> list[str]:
    inside = values[values > 0]
    top = inside.max(initial=0)
    graded = (inside % 1).any() or (top in (100, 255) and len(np.unique(inside)) > 20)
    if not graded or top > 255 or np.mean(inside < 0.5 * top) < 0.05:
        return []
    return [
        f"The mask {path} looks like a probability map. Every voxel above 0 is analysed, also the "
        f"{np.mean(inside < 0.5 * top):.0%} of them under {0.5 * top:.2g}. Threshold it first."
    ]


def _check_volume_order(paths: Sequence[str]) -> list[str]:
    numbers = [[int(each) for each in re.findall(r"\d+", path)] for path in paths]
    falls = [i for i in range(1, len(paths)) if numbers[i] < numbers[i - 1]]
    if not falls or len({re.sub(r"\d+", "", path) for path in paths}) > 1:
        return []
    cause = (
        f"The numbers of the 3D files do not rise: {paths[falls[0]]} follows "
        f"{paths[falls[0] - 1]}. Give the volumes in the order of time, as 'ls -v' lists them."
    )
    if list(paths) == sorted(paths):
        raise InputError(cause)
    return [cause]


def file_notes(files: RunFiles) -> list[str]:
    """Volumes out of order, and files whose names say that they belong to another run."""
    if not files.bold:
        return []
    notes, own = _check_volume_order(files.bold), BidsFile.of(Path(files.bold[0])).entities
    for path in filter(None, (*(split_named(e)[1] for e in files.events or ()), files.confounds)):
        other = BidsFile.of(Path(path)).entities
        if keys := [
            k
            for k in ("sub", "ses", "task", "run")
            if own.get(k, other.get(k)) != other.get(k, own.get(k))
        ]:
            notes.append(
                f"{path} is given for {files.bold[0]}, but their names differ in {listing(keys)}. "
                "Check that the files are in the same order."
            )
    return notes
