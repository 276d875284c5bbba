"""Faults that a run's series shows by itself. Each can pass for the next, so one is named."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, decompose, project_out, spread_evenly
from ...errors import counted
from ...io.images.series import Series
from ...model.design import Experiment

_LOCATIONS = 300  # these faults show in most locations, so a few tell
_FEWEST_VOLUMES = 20
_ALTERNATING_T = 5.0  # of odd against even volumes, in the median location; by chance it is 0.7
_DARK = 0.8  # of the usual brightness; a response, drift or motion changes it by a few percent
_MOST_DARK = 0.2  # of the volumes; more are a run of their own
_BRIGHTER = 0.025  # the excess that marks a first volume as not yet steady
_FIRST_VOLUMES = 30
_JUMP = 3.0  # times the change that a location exceeds in a tenth of its volumes
_LASTING = 25  # volumes on either side of a jump, whose medians must differ too
_CALM = 3  # volumes before it; a head that moves takes a few to get there


@dataclass(frozen=True)
class _Sample:
    """`values` are kept volumes × locations, and `volumes` their numbers in the run.

    `brightness` is each volume's over the usual one, where the data have a baseline.
    """

    values: Array
    volumes: Array
    brightness: Array | None
    experiment: Experiment

    @classmethod
    def of(cls, series: Series, experiment: Experiment, *, in_percent: bool) -> "_Sample":
        locations = spread_evenly(len(series.mean), _LOCATIONS)
        values = series.data[:, locations][experiment.kept].astype(float)
        raw = values + 100 if in_percent else values
        usual = np.median(raw, axis=0)
        brightness = None
        has_baseline = usual > 5 * np.median(np.abs(raw - usual), axis=0)
        if has_baseline.mean() > 0.5:
            brightness = np.median(raw[:, has_baseline] / usual[has_baseline], axis=1)
        return cls(values, np.flatnonzero(experiment.kept), brightness, experiment)

    def is_modelled(self, course: Array) -> bool:
        """Whether the confounds and drift hold this time course already."""
        basis = decompose(self.experiment.other_columns[self.experiment.kept])[0]
        return bool(np.abs(project_out(course.astype(float), basis)).max() < 0.05)


def _alternation(sample: _Sample) -> str | None:
    """Each even volume's mean is set against the next one, so drift cancels."""
    firsts = np.flatnonzero((sample.volumes[:-1] % 2 == 0) & (np.diff(sample.volumes) == 1))
    if 2 * len(firsts) < _FEWEST_VOLUMES:
        return None
    differences = sample.values[firsts + 1] - sample.values[firsts]
    errors = differences.std(axis=0, ddof=1) / np.sqrt(len(firsts))
    t = np.abs(differences.mean(axis=0)) / (errors + 1e-30)
    if np.median(t) < _ALTERNATING_T or sample.is_modelled(sample.volumes % 2):
        return None
    return (
        "its odd and even volumes differ, so two contrasts seem to alternate, as in ASL, VASO or "
        "interleaved echoes. The effects mix them. Split the file, and fit each at twice the TR."
    )


def _dark_volumes(sample: _Sample) -> str | None:
    if sample.brightness is None:
        return None
    is_dark = sample.brightness < _DARK
    if not 0 < is_dark.mean() <= _MOST_DARK:
        return None
    first, *_, last = np.flatnonzero(~is_dark)
    remedies = []
    if is_dark[0]:
        remedies.append(f"--dummy-scans {sample.volumes[first]}")
    if is_dark[-1]:
        remedies.append(f"--censor-last {len(sample.experiment.kept) - 1 - sample.volumes[last]}")
    if is_dark[first:last].any():
        remedies.append("--censor with a file of their numbers")
    numbers = ", ".join(map(str, sample.volumes[is_dark][:10]))
    return (
        f"it has {counted(int(is_dark.sum()), 'dark volume')}, as noise scans or a broken transfer "
        f"leave: {numbers}, counting from 0. That distorts effects. Pass {' and '.join(remedies)}."
    )


def _unsteady_start(sample: _Sample) -> str | None:
    """Magnetisation that has not settled makes the first volumes bright."""
    if sample.brightness is None or len(sample.volumes) < _FIRST_VOLUMES:
        return None
    first = sample.brightness[:_FIRST_VOLUMES]
    excess = first / np.median(first) - 1
    noise = 1.5 * np.median(np.abs(excess))  # an SD
    if excess[0] < max(_BRIGHTER, 6 * noise):
        return None
    count = int(np.argmax(excess < max(0.1 * _BRIGHTER, 3 * noise)))
    return (
        f"the run starts {excess[0]:.0%} brighter than it goes on, so its first volumes are not in "
        f"steady state, which distorts effects. Pass --dummy-scans {sample.volumes[count]}."
    )


def _breaks(sample: _Sample) -> str | None:
    """Where most locations jump to another level, all at once, and stay there."""
    steps = np.diff(sample.values, axis=0, prepend=sample.values[:1])
    usual = np.percentile(np.abs(steps), 90, axis=0) + 1e-30
    jumps = np.median(np.abs(steps) / usual, axis=1)
    starts: list[int] = []
    for row in np.flatnonzero(jumps > _JUMP):
        if (
            not _LASTING <= row <= len(jumps) - _LASTING
            or jumps[row - _CALM : row].max() > _JUMP / 2
        ):
            continue
        before = np.median(sample.values[row - _LASTING : row], axis=0)
        after = np.median(sample.values[row : row + _LASTING], axis=0)
        lasts = np.median(np.abs(after - before) / usual) > _JUMP
        if lasts and not sample.is_modelled(sample.volumes >= sample.volumes[row]):
            starts.append(int(sample.volumes[row]))
    if not starts:
        return None
    return (
        f"its baseline jumps at volume {' and '.join(map(str, starts))}, counting from 0. Either "
        f"{len(starts) + 1} runs are joined in this file, or the head moved for good. That costs "
        f"power, and can pass for an effect. Pass --run-starts 0 {' '.join(map(str, starts))}."
    )


def series_fault(series: Series, experiment: Experiment, *, in_percent: bool) -> str | None:
    """What is wrong with a run, and the remedy."""
    if experiment.kept.sum() < _FEWEST_VOLUMES:
        return None
    sample = _Sample.of(series, experiment, in_percent=in_percent)
    checks = (_alternation, _dark_volumes, _unsteady_start, _breaks)
    return next(filter(None, (check(sample) for check in checks)), None)
