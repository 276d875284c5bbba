"""A group's mean response to a trial, and its amplitude and timing, with 95 % intervals.

A response is a weighted sum of a few *shapes*: the leading `principal_curves`, of which the first
is the canonical HRF. Its *coefficients* are the weights.

See "Estimates" under "Whole responses" in docs/methods.md.
"""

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
_UPPER_QUANTILE = (1 + _LEVEL) / 2
_CRITICAL_VALUES = 100  # of t, between which the locations' own are interpolated, for speed
_SCATTER = 1.5  # seconds; an SD of subjects' delays that patients can have
_FOR_SELECTION = 1.5  # times an interval's reach, at a peak that was selected for its difference
_LOCATIONS_AT_ONCE = 8192  # limits memory alone
# These keep a divisor above zero.
_LEAST_VARIANCE = 1e-100
_LEAST_RESIDUAL_SHARE = 1e-6  # one less a subject's leverage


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
        """The lower and upper ends of the 95 % interval at each location.

        It is from the HC2 variance on Satterthwaite's dof; without covariates, that is Welch's.
        """
        by_group = design.members @ np.square(self.errors, dtype=float) + _LEAST_VARIANCE
        variance = by_group.sum(axis=0)
        shares = by_group / variance
        dof = welch_dof(shares[:, :, None, None], design.dof[:, None])

        # The dof lie between the least group's and the sum of all, and t is nearly linear in 1/dof.
        most_dof = design.dof.sum()
        least_dof = design.dof.min()
        inverse_dofs = np.geomspace(1 / most_dof, 1 / least_dof, _CRITICAL_VALUES)
        critical_values = stdtrit(1 / inverse_dofs, _UPPER_QUANTILE)
        critical = np.interp(1 / dof, inverse_dofs, critical_values)
        half_width = critical * np.sqrt(variance)
        return self.value - half_width, self.value + half_width


def _newton_step(start: Array, shortfall: Measure, rate: Array, longest: float) -> Measure:
    """The time `start` + `shortfall`/`rate`, with a step of at most `longest` seconds."""
    step = np.clip(shortfall.value / rate, -longest, longest)
    return Measure(start + step, shortfall.errors / rate)


@dataclass(frozen=True)
class GroupCurve:
    """The mean response of one `group`, to a trial of `duration` seconds.

    `coefficients` are all subjects': subjects × shapes × locations.
    """

    coefficients: Array
    design: GroupDesign
    group: int
    duration: float

    @cached_property
    def times(self) -> Array:
        """The seconds from the trial's onset at which the curve is measured."""
        return principal_curves().trial_lags(self.duration)

    def trials(self, times: Array) -> Array:
        """Each shape's response to the trial: times × shapes."""
        n_shapes = self.coefficients.shape[1]
        trials = principal_curves().trial(times, self.duration)
        return trials[:, :n_shapes].astype(np.float32)

    def mean(self, locations: Array | slice) -> tuple[Array, Array]:
        """The mean coefficients (shapes × locations), and each subject's part in their error.

        A part is the subject's weight in the mean, times their residual over √(1 − leverage).
        """
        values = self.coefficients[:, :, locations]
        weights = self.design.means[self.group].astype(np.float32)
        residual_shares = np.maximum(1 - self.design.leverage, _LEAST_RESIDUAL_SHARE)
        scale = weights / np.sqrt(residual_shares, dtype=np.float32)
        errors = residuals(values, self.design.matrix) * scale[:, None, None]
        return np.tensordot(weights, values, 1), errors

    def band(self, times: Array, locations: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The curve (times × locations), and how far its interval reaches at each time."""
        mean, errors = self.mean(locations)
        trials = self.trials(times)
        covariance = np.einsum("nav,nbv->abv", errors, errors)
        shape_products = trials[:, :, None] * trials[:, None]
        variance = np.tensordot(shape_products, covariance, 2)
        critical = float(stdtrit(self.design.dof[self.group], _UPPER_QUANTILE))
        return trials @ mean, critical * np.sqrt(np.maximum(variance, 0))

    def measures(self) -> dict[str, Measure]:
        """The curve's largest excursion, its time, and when half of it is first reached."""
        by_block = []
        for start in range(0, self.coefficients.shape[2], _LOCATIONS_AT_ONCE):
            by_block.append(self._measures_at(slice(start, start + _LOCATIONS_AT_ONCE)))
        measures = {}
        for index, name in enumerate(MEASURES):
            parts = [block[index] for block in by_block]
            value = np.hstack([part.value for part in parts])
            errors = np.hstack([part.errors for part in parts])
            measures[name] = Measure(value, errors)
        return measures

    def _measures_at(self, locations: slice) -> tuple[Measure, Measure, Measure]:
        """The amplitude, the time to peak and the rise time at some `locations`.

        Errors are by the delta method. If the curve f changes by δ, its peak at t changes by
        δ(t) and moves by −δ′(t)/f″(t), and the half-way time u moves by (δ(t)/2 − δ(u))/f′(u).

        That needs a clear peak. So there are no times where the amplitude is within Scheffé's
        bound, which allows for searching the curve.
        """
        mean, errors = self.mean(locations)
        times = self.times
        trials = self.trials(times)
        slopes = np.gradient(trials, times, axis=0)
        bends = np.gradient(slopes, times, axis=0)
        curves = mean.T @ trials.T  # locations × times

        def weighted_sum(weights: Array) -> Measure:
            """The sum of the coefficients under each location's `weights` (locations × shapes)."""
            value = np.einsum("vk,kv->v", weights, mean)
            return Measure(value, np.einsum("vk,nkv->nv", weights, errors))

        peak = np.abs(curves).argmax(axis=1)
        amplitude = weighted_sum(trials[peak])
        peak_slope = weighted_sum(slopes[peak])
        peak_bend = weighted_sum(bends[peak]).value

        signs = np.sign(amplitude.value)[:, None]
        half_heights = np.abs(amplitude.value)[:, None] / 2
        half_way = (curves * signs >= half_heights).argmax(axis=1)
        short_of_half = weighted_sum(trials[peak] / 2 - trials[half_way])
        half_way_slope = weighted_sum(slopes[half_way]).value

        is_clear = self._passes_scheffe(amplitude) & (peak_bend != 0) & (half_way_slope != 0)
        peak_bend = np.where(is_clear, peak_bend, np.nan)
        half_way_slope = np.where(is_clear, half_way_slope, np.nan)
        spacing = times[1] - times[0]  # one Newton step finds each time between the samples
        short_of_level = Measure(-peak_slope.value, -peak_slope.errors)
        time_to_peak = _newton_step(times[peak], short_of_level, peak_bend, spacing)
        rise_time = _newton_step(times[half_way], short_of_half, half_way_slope, spacing)
        return amplitude, time_to_peak, rise_time

    def _passes_scheffe(self, amplitude: Measure) -> Array:
        """Whether each amplitude² exceeds its variance times q·F(q, dof), for q shapes."""
        n_shapes = self.coefficients.shape[1]
        critical_f = fdtri(n_shapes, self.design.dof[self.group], _LEVEL)
        variance = np.sum(amplitude.errors**2, axis=0)
        return amplitude.value**2 > n_shapes * critical_f * variance


def differ_beyond_scatter(first: GroupCurve, second: GroupCurve, location: int) -> bool:
    """Whether two mean curves differ in amplitude, whatever the mean and spread of their delays.

    Where subjects' delays scatter, their mean curve is blurred, and so lower. So the difference is
    fitted by the higher curve, its slope, and what a blur does to it. They differ only if
    the coefficient of the higher curve itself is clearly not 0.
    """
    locations = slice(location, location + 1)
    first_mean, first_errors = first.mean(locations)
    second_mean, second_errors = second.mean(locations)
    trials = first.trials(first.times)
    first_curve = trials @ first_mean[:, 0]
    second_curve = trials @ second_mean[:, 0]
    higher = max(first_curve, second_curve, key=lambda curve: abs(curve).max())
    spacing = first.times[1] - first.times[0]
    blurred = gaussian_filter1d(higher, _SCATTER / spacing, mode="constant")
    changes = np.column_stack([higher, np.gradient(higher), blurred - higher])
    changes = pinv(trials) @ changes  # as coefficients of the shapes
    n_shapes, n_changes = changes.shape
    if n_shapes < n_changes:  # too few shapes to tell
        return False

    # Generalised least squares, under the covariance of the difference.
    errors = second_errors[:, :, 0] - first_errors[:, :, 0]
    whitening = inverse_root(errors.T @ errors).T
    weights = pinv(whitening @ changes)[0] @ whitening
    amplitude = Measure(weights @ (second_mean - first_mean), errors @ weights[:, None])
    lower, upper = amplitude.interval(first.design)
    needed = _FOR_SELECTION * (upper[0] - lower[0]) / 2
    return bool(abs(amplitude.value[0]) > needed)


def trial_duration(durations: Array) -> float:
    """The seconds of the trial to draw. A longer block than the HRF only stays level for longer."""
    return float(min(np.median(durations), LENGTH))


def _excludes_zero(interval: Array) -> bool:
    """Whether both ends of an interval have one sign; False where they are NaN."""
    return bool(interval.prod() > 0)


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
    if _excludes_zero(size):
        if abs(amplitudes[1]) < abs(amplitudes[0]):
            in_size = "smaller"
            in_height = "lower"
        else:
            in_size = "larger"
            in_height = "higher"
        if amplitudes.prod() < 0:
            if np.isnan(rise).any():  # without a rise time, one of them has no clear peak
                return f"{in_size}, or opposite in sign"
            return "opposite in sign"
        if may_be_scatter:
            words.append(f"{in_height} (ambiguous: size, or spread of delays)")
        else:
            words.append(in_size)
    if shapes_differ is not False and _excludes_zero(rise):
        words.append("later" if rise[0] > 0 else "earlier")
    elif shapes_differ:
        words.append("of another shape")
    return " and ".join(words) or "cannot tell"
