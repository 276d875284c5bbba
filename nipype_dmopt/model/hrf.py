"""Haemodynamic responses as piecewise polynomials, so that convolution needs no oversampling.

A *lag* is a time since a trial's onset. All times and durations are in seconds.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.interpolate import CubicSpline, PPoly
from scipy.special import gammaln

from ..arrays import TINY_FLOAT64, Array

STEP = 0.1  # seconds between samples; a cubic spline through them is exact to about 1e-7
LENGTH = 32.0  # seconds, as in SPM
# The shapes of the gamma densities of SPM's response and of its undershoot.
_RESPONSE_SHAPE = 6
_UNDERSHOOT_SHAPE = 16
CANONICAL_PEAK = 5.0  # seconds; the mode of a gamma density of shape 6
# The steps of SPM's finite differences.
_DELAY_STEP = 1  # second
_DISPERSION_STEP = 0.01

_FEWEST_STEPS = 3  # in a grid of times; a cubic needs four points
_TIME_DECIMALS = 9  # lags and FIR edges are rounded alike, so that equal times compare as equal
_COUNT_ROUNDING = 1e-9  # so that rounding cannot add a bin where the bins fit exactly


@dataclass(frozen=True)
class Response:
    """One or more curves of time since onset, zero outside their window.

    With `whole_trial`, a curve is the response to a trial and durations are ignored.
    """

    curve: PPoly
    whole_trial: bool = False

    @classmethod
    def from_samples(cls, times: Array, values: Array, *, whole_trial: bool = False) -> "Response":
        """The response that is a cubic spline through `values` (times × curves)."""
        columns = np.reshape(values, (len(times), -1))
        return cls(CubicSpline(times, columns), whole_trial=whole_trial)

    @property
    def start(self) -> float:
        """The start of the window, in seconds since the onset."""
        return float(self.curve.x[0])

    @property
    def stop(self) -> float:
        """The end of the window, in seconds since the onset."""
        return float(self.curve.x[-1])

    @property
    def count(self) -> int:
        """The number of curves."""
        return int(self.curve.c.shape[2])

    @cached_property
    def _antiderivative(self) -> PPoly:
        return self.curve.antiderivative()

    def _integral_to(self, lags: Array) -> Array:
        """Each curve's integral up to these `lags`: lags × curves."""
        return self._antiderivative(np.clip(lags, self.start, self.stop))

    def __call__(self, lags: Array) -> Array:
        """The curves (lags × curves) at these `lags`, in seconds since the onset."""
        is_inside = (lags >= self.start) & (lags < self.stop)
        clipped = np.clip(lags, self.start, self.stop)
        return self.curve(clipped) * is_inside[:, None]

    def trial(self, lags: Array, durations: Array | float) -> Array:
        """The response (lags × curves) to trials: the curve's integral from lag − duration to lag.

        Both are in seconds. A zero duration gives the curve itself, so it has the area of 1 s.
        """
        # So that rounding cannot move a lag across an FIR bin's edge.
        lags = np.round(lags, _TIME_DECIMALS)
        if self.whole_trial:
            durations = 0.0
        durations = np.broadcast_to(durations, lags.shape)
        is_impulse = durations == 0
        has_duration = ~is_impulse
        since_onset = lags[has_duration]
        since_offset = since_onset - durations[has_duration]

        values = np.empty((len(lags), self.count))
        values[is_impulse] = self(lags[is_impulse])
        values[has_duration] = self._integral_to(since_onset) - self._integral_to(since_offset)
        return values

    def trial_lags(self, duration: float) -> Array:
        """Lags that cover the response to one trial."""
        if self.whole_trial:
            return time_grid(self.start, self.stop)
        return time_grid(self.start, self.stop + duration)

    @cached_property
    def _peaks_by_duration(self) -> dict[float, Array]:
        """The cache of `peak`."""
        return {}

    def peak(self, duration: float) -> Array:
        """Each curve's highest response to one trial."""
        duration = min(duration, self.stop - self.start)  # a longer trial peaks no higher
        if duration not in self._peaks_by_duration:
            responses = self.trial(self.trial_lags(duration), duration)
            self._peaks_by_duration[duration] = responses.max(axis=0)
        return self._peaks_by_duration[duration]

    def scaled(self, factors: Array) -> "Response":
        """Each curve times its factor."""
        return replace(self, curve=PPoly(self.curve.c * factors, self.curve.x))

    def combine(self, weights: Array) -> "Response":
        """Linear combinations of the curves; `weights` is curves × combinations."""
        weights = np.reshape(weights, (self.count, -1))
        return replace(self, curve=PPoly(self.curve.c @ weights, self.curve.x))


def time_grid(start: float, stop: float) -> Array:
    """Times about `STEP` apart that include both ends."""
    steps = max(round((stop - start) / STEP), _FEWEST_STEPS)
    return np.linspace(start, stop, steps + 1)


def gamma_density(times: Array, shape: float, scale: float = 1.0) -> Array:
    """The gamma distribution's density at `times`, which is 0 at negative ones.

    g(t) = x^(shape − 1)·e⁻ˣ/(Γ(shape)·scale),    x = t/scale
    """
    scaled = np.maximum(times, TINY_FLOAT64) / scale
    log_density = (shape - 1) * np.log(scaled) - scaled - gammaln(shape)
    return np.exp(log_density) / scale


def double_gamma(times: Array, undershoot: Array | float = 1 / 6, dispersion: float = 1.0) -> Array:
    """SPM's difference of gamma densities at `times` in seconds, not normalised.

        g(t; shape 6/dispersion, scale dispersion) − undershoot·g(t; shape 16, scale 1)

    After Friston et al. (1998, NeuroImage 7:30).
    """
    response = gamma_density(times, _RESPONSE_SHAPE / dispersion, scale=dispersion)
    return response - undershoot * gamma_density(times, _UNDERSHOOT_SHAPE)


def _with_unit_area(times: Array, values: Array) -> Array:
    """The `values` of a curve at `times`, scaled so that its integral is 1."""
    area = CubicSpline(times, values).integrate(times[0], times[-1])
    return values / area


@cache
def canonical(shift: float = 0.0) -> Response:
    """SPM's canonical HRF, later by `shift` seconds, scaled so that a long block levels at 1.

    >>> float(canonical().trial(np.array([100.0]), 200.0).round(6)[0, 0])
    1.0
    """
    times = time_grid(0, LENGTH)
    values = _with_unit_area(times, double_gamma(times))
    return Response.from_samples(times + shift, values)


def derivative_basis(*, dispersion: bool) -> Response:
    """The canonical HRF with SPM's finite differences in time (1 s) and dispersion (0.01)."""
    times = time_grid(0, LENGTH)
    hrf = _with_unit_area(times, double_gamma(times))
    later = _with_unit_area(times, double_gamma(times - _DELAY_STEP))
    curves = [hrf, (hrf - later) / _DELAY_STEP]
    if dispersion:
        wider = _with_unit_area(times, double_gamma(times, dispersion=1 + _DISPERSION_STEP))
        curves.append((hrf - wider) / _DISPERSION_STEP)
    return Response.from_samples(times, np.column_stack(curves))


def fir_basis(width: float, length: float) -> Response:
    """Bins of height 1 and `width` seconds that cover `length` seconds."""
    bins = int(np.ceil(length / width - _COUNT_ROUNDING))
    bins = max(bins, 1)
    edges = np.round(np.arange(bins + 1) * width, _TIME_DECIMALS)
    constants = np.eye(bins)[None]  # polynomials of degree 0: 1 × pieces × curves
    return Response(PPoly(constants, edges))


@lru_cache(8)
def in_units(response: Response, duration: float) -> Response:
    """The curves times their `unit_scale`. A study's runs ask for the same again and again."""
    return response.scaled(unit_scale(response, duration))


def unit_scale(response: Response, duration: float) -> Array:
    """Factors that make each curve's trial peak as high as under the canonical HRF."""
    return canonical().peak(duration) / response.peak(duration)
