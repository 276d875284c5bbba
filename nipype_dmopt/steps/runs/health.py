"""Faults that a run's series shows by itself.

They are looked for in turn. One fault can look like a later one, so only the first is named.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, decompose, project_out, spread_evenly
from ...errors import counted
from ...io.images.series import Series
from ...model.design import Experiment

# The limits here decide only whether a warning is given. Where no reason follows one, it is a round
# choice.
_SAMPLED_LOCATIONS = 300  # these faults show in most locations, so a few tell
_FEWEST_VOLUMES = 20  # for any verdict
_BASELINE_DEVIATIONS = 5  # a location has a baseline if its median is so many deviations above 0
_SHARE_WITH_BASELINE = 0.5  # of the locations, for a volume to have a brightness
_LEFT_UNMODELLED = 0.05  # the most that the design may leave of a course of 0s and 1s
_TINY = 1e-30  # keeps a constant location from dividing by zero

_ALTERNATING_T = 5.0  # of odd against even volumes, in the median location; by chance it is 0.7

_DARK = 0.8  # of the usual brightness; a response, drift or motion changes it by a few percent
_MOST_DARK = 0.2  # of the volumes; more are a run of their own
_MOST_LISTED = 10  # dark volumes, in the warning

_FIRST_VOLUMES = 30  # give the brightness at which a run goes on, and its noise
_SD_PER_DEVIATION = 1.5  # a normal SD is 1.48 times the median absolute deviation
_UNSTEADY_EXCESS = 0.025  # the excess that marks a first volume as not yet steady
_UNSTEADY_SDS = 6  # and it must be so far beyond the noise too
_SETTLED_SHARE = 0.1  # of that excess, under which a later volume is steady
_SETTLED_SDS = 3  # as it is within so much noise

_USUAL_PERCENTILE = 90  # a location's usual change is the one exceeded in a tenth of its volumes
_JUMP = 3.0  # times the usual change
_LASTING_VOLUMES = 25  # on either side of a jump, whose medians must differ too
_CALM_VOLUMES = 3  # before it; a head that moves takes a few to get there
_CALM_CHANGE = _JUMP / 2  # the most in those volumes


def _brightness(values: Array) -> Array | None:
    """Each volume's brightness over the usual one; None where the data have no baseline.

    `values` are volumes × locations. It is the median, over locations, of a value divided by its
    location's median.
    """
    baseline = np.median(values, axis=0)
    deviation = np.median(np.abs(values - baseline), axis=0)
    has_baseline = baseline > _BASELINE_DEVIATIONS * deviation
    if has_baseline.mean() > _SHARE_WITH_BASELINE:
        return np.median(values[:, has_baseline] / baseline[has_baseline], axis=1)
    return None


@dataclass(frozen=True)
class _Sample:
    """A few of a run's locations, in which faults are looked for.

    `values` are uncensored volumes × locations, and `volumes` their numbers in the run.
    `brightness` has each volume's ratio to the usual brightness, or is None if the data have no
    baseline.
    """

    values: Array
    volumes: Array
    brightness: Array | None
    experiment: Experiment

    @classmethod
    def of(cls, series: Series, experiment: Experiment, *, in_percent: bool) -> "_Sample":
        locations = spread_evenly(len(series.mean), _SAMPLED_LOCATIONS)
        values = series.data[:, locations][experiment.kept].astype(float)
        with_baseline = values
        if in_percent:  # the scaling took away the mean, which is 100 %
            with_baseline = values + 100
        volumes = np.flatnonzero(experiment.kept)
        return cls(values, volumes, _brightness(with_baseline), experiment)

    def is_modelled(self, course: Array) -> bool:
        """Whether the confounds and drift hold this time course already."""
        nuisance = self.experiment.other_columns[self.experiment.kept]
        basis, _ = decompose(nuisance)
        unmodelled = project_out(course.astype(float), basis)
        return bool(np.abs(unmodelled).max() < _LEFT_UNMODELLED)


def _alternation(sample: _Sample) -> str | None:
    """The fault that odd and even volumes differ, by a paired t test in each location.

    Each even volume is set against the next one, so drift cancels.
    """
    is_even = sample.volumes[:-1] % 2 == 0
    has_next = np.diff(sample.volumes) == 1
    even_rows = np.flatnonzero(is_even & has_next)
    n_pairs = len(even_rows)
    if 2 * n_pairs < _FEWEST_VOLUMES:
        return None
    differences = sample.values[even_rows + 1] - sample.values[even_rows]
    errors = differences.std(axis=0, ddof=1) / np.sqrt(n_pairs)
    t_values = np.abs(differences.mean(axis=0)) / (errors + _TINY)
    if np.median(t_values) < _ALTERNATING_T or sample.is_modelled(sample.volumes % 2):
        return None
    return (
        "its odd and even volumes differ, so two contrasts seem to alternate, as in ASL, VASO or "
        "interleaved echoes. The effects mix them. Split the file, and fit each at twice the TR."
    )


def _dark_volumes(sample: _Sample) -> str | None:
    """The fault that a few volumes are much darker than the others."""
    if sample.brightness is None:
        return None
    is_dark = sample.brightness < _DARK
    if not 0 < is_dark.mean() <= _MOST_DARK:
        return None
    first_bright, *_, last_bright = np.flatnonzero(~is_dark)
    remedies = []
    if is_dark[0]:
        remedies.append(f"--dummy-scans {sample.volumes[first_bright]}")
    if is_dark[-1]:
        last_volume = len(sample.experiment.kept) - 1
        remedies.append(f"--censor-last {last_volume - sample.volumes[last_bright]}")
    if is_dark[first_bright:last_bright].any():
        remedies.append("--censor with a file of their numbers")
    dark = sample.volumes[is_dark]
    numbers = ", ".join(map(str, dark[:_MOST_LISTED]))
    return (
        f"it has {counted(len(dark), 'dark volume')}, as noise scans or a broken transfer "
        f"leave: {numbers}, counting from 0. That distorts effects. Pass {' and '.join(remedies)}."
    )


def _unsteady_start(sample: _Sample) -> str | None:
    """The fault that the first volumes are bright, since magnetisation has not settled."""
    if sample.brightness is None or len(sample.volumes) < _FIRST_VOLUMES:
        return None
    brightness = sample.brightness[:_FIRST_VOLUMES]
    excess = brightness / np.median(brightness) - 1
    noise_sd = _SD_PER_DEVIATION * np.median(np.abs(excess))
    if excess[0] < max(_UNSTEADY_EXCESS, _UNSTEADY_SDS * noise_sd):
        return None
    is_settled = excess < max(_SETTLED_SHARE * _UNSTEADY_EXCESS, _SETTLED_SDS * noise_sd)
    first_settled = sample.volumes[np.argmax(is_settled)]
    return (
        f"the run starts {excess[0]:.0%} brighter than it goes on, so its first volumes are not in "
        f"steady state, which distorts effects. Pass --dummy-scans {first_settled}."
    )


def _lasting_jumps(sample: _Sample) -> list[int]:
    """The volumes at which most locations jump to another level, all at once, and stay there."""
    values = sample.values
    changes = np.abs(np.diff(values, axis=0, prepend=values[:1]))
    usual_change = np.percentile(changes, _USUAL_PERCENTILE, axis=0) + _TINY
    jump_sizes = np.median(changes / usual_change, axis=1)
    volumes = []
    for row in np.flatnonzero(jump_sizes > _JUMP):
        if not _LASTING_VOLUMES <= row <= len(jump_sizes) - _LASTING_VOLUMES:
            continue
        if jump_sizes[row - _CALM_VOLUMES : row].max() > _CALM_CHANGE:
            continue
        before = np.median(values[row - _LASTING_VOLUMES : row], axis=0)
        after = np.median(values[row : row + _LASTING_VOLUMES], axis=0)
        is_lasting = np.median(np.abs(after - before) / usual_change) > _JUMP
        volume = sample.volumes[row]
        if is_lasting and not sample.is_modelled(sample.volumes >= volume):
            volumes.append(int(volume))
    return volumes


def _baseline_breaks(sample: _Sample) -> str | None:
    """The fault that the baseline jumps, as where several runs are joined in one file."""
    starts = [str(volume) for volume in _lasting_jumps(sample)]
    if not starts:
        return None
    return (
        f"its baseline jumps at volume {' and '.join(starts)}, counting from 0. Either "
        f"{len(starts) + 1} runs are joined in this file, or the head moved for good. That costs "
        f"power, and can pass for an effect. Pass --run-starts 0 {' '.join(starts)}."
    )


def series_fault(series: Series, experiment: Experiment, *, in_percent: bool) -> str | None:
    """What is wrong with a run, and the remedy; None if nothing shows."""
    if experiment.kept.sum() < _FEWEST_VOLUMES:
        return None
    sample = _Sample.of(series, experiment, in_percent=in_percent)
    for check in (_alternation, _dark_volumes, _unsteady_start, _baseline_breaks):
        fault = check(sample)
        if fault:
            return fault
    return None
