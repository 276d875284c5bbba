"""A group's mean response to a trial, and its amplitude and timing, with 95 % intervals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import fdtri, stdtrit

from ...arrays import Array, inverse_root
from ...decompositions import pinv
from ...inference.design import GroupDesign, residuals
from ...inference.welch import welch_dof
from ...model.hrf import LENGTH
from ...model.library import principal_curves

MEASURES = ("amplitude", "time_to_peak", "rise_time")
_LEVEL = 0.95  # the usual one for a published interval
_SCATTER = 1.5  # seconds; an SD of subjects' delays that patients can have
_FOR_SELECTION = 1.5  # times an interval's reach, at a peak that was selected for its difference
_LOCATIONS_AT_ONCE = 8192  # limits memory alone


@dataclass(frozen=True)
class Measure:
    """An estimate at each location, and each subject's part in its error (subjects × locations).

    The parts' squares sum to the estimate's variance, so differences follow by subtraction,
    between groups or within subjects.
    """

    value: Array
    errors: Array

    def __sub__(self, other: "Measure") -> "Measure":
        return Measure(self.value - other.value, self.errors - other.errors)

    def interval(self, design: GroupDesign) -> tuple[Array, Array]:
        """From the HC2 variance on Satterthwaite's dof; without covariates, that is Welch's."""
        by_group = design.members @ np.square(self.errors, dtype=float) + 1e-100
        variance = by_group.sum(axis=0)
        inverse_dof = 1 / welch_dof((by_group / variance)[:, :, None, None], design.dof[:, None])
        grid = np.geomspace(1 / design.dof.sum(), 1 / design.dof.min(), 100)
        critical = np.interp(inverse_dof, grid, stdtrit(1 / grid, (1 + _LEVEL) / 2))
        half_width = critical * np.sqrt(variance)
        return self.value - half_width, self.value + half_width


@dataclass(frozen=True)
class GroupCurve:
    """The mean of one `group`, for a trial of `duration` seconds.

    `coefficients` are all subjects': subjects × shapes × locations.
    """

    coefficients: Array
    design: GroupDesign
    group: int
    duration: float

    @cached_property
    def times(self) -> Array:
        return principal_curves().trial_lags(self.duration)

    def trials(self, times: Array) -> Array:
        trials = principal_curves().trial(times, self.duration)[:, : self.coefficients.shape[1]]
        return trials.astype(np.float32)

    def mean(self, locations: Array | slice) -> tuple[Array, Array]:
        """The mean coefficients, and each subject's part in their error."""
        values, design = self.coefficients[:, :, locations], self.design
        weights = design.means[self.group].astype(np.float32)
        scale = weights / np.sqrt(np.maximum(1 - design.leverage, 1e-6), dtype=np.float32)
        errors = residuals(values, design.matrix) * scale[:, None, None]
        return np.tensordot(weights, values, 1), errors

    def band(self, times: Array, locations: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The curve (times × locations), and how far its interval reaches at each time."""
        (mean, errors), trials = self.mean(locations), self.trials(times)
        covariance = np.einsum("nav,nbv->abv", errors, errors)
        variance = np.tensordot(trials[:, :, None] * trials[:, None], covariance, 2)
        critical = float(stdtrit(self.design.dof[self.group], (1 + _LEVEL) / 2))
        return trials @ mean, critical * np.sqrt(np.maximum(variance, 0))

    def measures(self) -> dict[str, Measure]:
        """The curve's largest excursion, its time, and when half of it is first reached."""
        starts = range(0, self.coefficients.shape[2], _LOCATIONS_AT_ONCE)
        parts = [self._measure(slice(at, at + _LOCATIONS_AT_ONCE)) for at in starts]
        return {
            name: Measure(np.hstack([m.value for m in own]), np.hstack([m.errors for m in own]))
            for name, own in zip(MEASURES, zip(*parts, strict=True), strict=True)
        }

    def _measure(self, locations: slice) -> tuple[Measure, Measure, Measure]:
        """Errors are by the delta method. If the curve f changes by δ, its peak at t changes by
        δ(t) and moves by −δ′(t)/f″(t), and the half-way time u moves by (δ(t)/2 − δ(u))/f′(u).

        That needs a clear peak. So there are no times where the amplitude is within Scheffé's
        bound, which allows for searching the curve.
        """
        (mean, errors), times, trials = self.mean(locations), self.times, self.trials(self.times)
        slopes = np.gradient(trials, times, axis=0)
        bends, curves = np.gradient(slopes, times, axis=0), mean.T @ trials.T

        def along(weights: Array) -> Measure:
            return Measure(
                np.einsum("vk,kv->v", weights, mean), np.einsum("vk,nkv->nv", weights, errors)
            )

        peak = np.abs(curves).argmax(axis=1)
        amplitude, slope, bend = along(trials[peak]), along(slopes[peak]), along(bends[peak])
        passed = curves * np.sign(amplitude.value)[:, None] >= np.abs(amplitude.value)[:, None] / 2
        half = passed.argmax(axis=1)
        gap, rate = along(trials[peak] / 2 - trials[half]), along(slopes[half])
        count, dof = len(mean), self.design.dof[self.group]
        bound = count * fdtri(count, dof, _LEVEL) * np.sum(amplitude.errors**2, axis=0)
        is_clear = (amplitude.value**2 > bound) & (bend.value != 0) & (rate.value != 0)
        bending, rising = (np.where(is_clear, each.value, np.nan) for each in (bend, rate))
        step = times[1] - times[0]  # one Newton step finds each time between the samples
        return (
            amplitude,
            Measure(
                times[peak] - np.clip(slope.value / bending, -step, step), -slope.errors / bending
            ),
            Measure(times[half] + np.clip(gap.value / rising, -step, step), gap.errors / rising),
        )


def differ_beyond_scatter(first: GroupCurve, second: GroupCurve, location: int) -> bool:
    """Whether two mean curves differ in amplitude, whatever the mean and spread of their delays.

    Where subjects' delays scatter, their mean curve is blurred, and so lower. So the difference is
    fitted by the higher curve, its slope, and what a blur does to it. The first must be needed.
    """
    at = slice(location, location + 1)
    (mean, errors), (other_mean, other_errors) = first.mean(at), second.mean(at)
    trials, step = first.trials(first.times), first.times[1] - first.times[0]
    higher = max(trials @ mean[:, 0], trials @ other_mean[:, 0], key=lambda curve: abs(curve).max())
    blurred = gaussian_filter1d(higher, _SCATTER / step, mode="constant")
    changes = pinv(trials) @ np.column_stack([higher, np.gradient(higher), blurred - higher])
    if len(changes) < changes.shape[1]:  # too few shapes to tell
        return False
    difference = other_errors[:, :, 0] - errors[:, :, 0]
    whitening = inverse_root(difference.T @ difference).T
    weights = pinv(whitening @ changes)[0] @ whitening
    amplitude = Measure(weights @ (other_mean - mean), difference @ weights[:, None])
    lower, upper = amplitude.interval(first.design)
    return bool(abs(amplitude.value[0]) > _FOR_SELECTION * (upper[0] - lower[0]) / 2)


def trial_duration(durations: Array) -> float:
    """That of the trial to draw. A longer block than the HRF only stays level for longer."""
    return float(min(np.median(durations), LENGTH))


def describe_difference(
    amplitudes: Array, size: Array, rise: Array, *, shapes_differ: bool | None, may_be_scatter: bool
) -> str:
    """How a second response differs from a first, in words.

    `amplitudes` are theirs, and `size` and `rise` are the intervals of the second's amplitude and
    rise time minus the first's. Where a test of shape was made, a delay counts only if it passed.

    >>> alike = {"shapes_differ": False, "may_be_scatter": False}
    >>> describe_difference(*np.array([[1, 0.5], [-0.7, -0.3], [-0.2, 0.4]]), **alike)
    'smaller'
    >>> unlike = alike | {"shapes_differ": True}
    >>> describe_difference(*np.array([[-1, -1.1], [-0.4, 0.2], [1.0, 2.0]]), **unlike)
    'later'
    """
    words = []
    if size.prod() > 0:
        is_lower = abs(amplitudes[1]) < abs(amplitudes[0])
        words.append("smaller" if is_lower else "larger")
        if amplitudes.prod() < 0:  # without a rise time, one of them has no clear peak
            return f"{words[0]}, or " * bool(np.isnan(rise).any()) + "opposite in sign"
        if may_be_scatter:
            words = [f"{'lower' if is_lower else 'higher'} (ambiguous: size, or spread of delays)"]
    if shapes_differ is not False and rise.prod() > 0:
        words.append("later" if rise[0] > 0 else "earlier")
    elif shapes_differ:
        words.append("of another shape")
    return " and ".join(words) or "cannot tell"
