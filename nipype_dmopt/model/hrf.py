"""Haemodynamic responses as piecewise polynomials, so that convolution needs no oversampling."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.interpolate import CubicSpline, PPoly
from scipy.special import gammaln

from ..arrays import Array

STEP = 0.1  # seconds between samples; a cubic spline through them is exact to about 1e-7
LENGTH = 32.0  # seconds, as in SPM


@dataclass(frozen=True)
class Response:
    """One or more curves of time since onset, zero outside their window.

    With `whole_trial`, a curve is the response to a trial and durations are ignored.
    """

    curve: PPoly
    whole_trial: bool = False

    @classmethod
    def from_samples(cls, times: Array, values: Array, *, whole_trial: bool = False) -> "Response":
        """Interpolate `values` (times × curves)."""
        return cls(CubicSpline(times, np.reshape(values, (len(times), -1))), whole_trial)

    @property
    def start(self) -> float:
        return float(self.curve.x[0])

    @property
    def stop(self) -> float:
        return float(self.curve.x[-1])

    @property
    def count(self) -> int:
        return int(self.curve.c.shape[2])

    @cached_property
    def _integral(self) -> PPoly:
        return self.curve.antiderivative()

    def __call__(self, lags: Array) -> Array:
        inside = (lags >= self.start) & (lags < self.stop)
        return self.curve(np.clip(lags, self.start, self.stop)) * inside[:, None]

    def trial(self, lags: Array, durations: Array | float) -> Array:
        """The response (lags × curves) to trials: the curve's integral from lag − duration to lag.

        Both are in seconds. A zero duration gives the curve itself, so it has the area of 1 s.
        """
        lags = np.round(lags, 9)  # so that rounding cannot move a lag across an FIR bin's edge
        durations = np.broadcast_to(0.0 if self.whole_trial else durations, lags.shape)
        brief = durations == 0
        values = np.empty((len(lags), self.count))
        values[brief] = self(lags[brief])
        ends = np.clip([lags[~brief], (lags - durations)[~brief]], self.start, self.stop)
        values[~brief] = self._integral(ends[0]) - self._integral(ends[1])
        return values

    def trial_lags(self, duration: float) -> Array:
        """Lags that cover the response to one trial."""
        return time_grid(self.start, self.stop + (0.0 if self.whole_trial else duration))

    @cached_property
    def _peaks(self) -> dict[float, Array]:
        return {}

    def peak(self, duration: float) -> Array:
        """Each curve's highest response to one trial."""
        duration = min(duration, self.stop - self.start)
        if duration not in self._peaks:
            self._peaks[duration] = self.trial(self.trial_lags(duration), duration).max(axis=0)
        return self._peaks[duration]

    def scaled(self, factors: Array) -> "Response":
        """Each curve times its factor."""
        return replace(self, curve=PPoly(self.curve.c * factors, self.curve.x))

    def combine(self, weights: Array) -> "Response":
        """Linear combinations of the curves; `weights` is curves × combinations."""
        weights = np.reshape(weights, (self.count, -1))
        return replace(self, curve=PPoly(self.curve.c @ weights, self.curve.x))


def time_grid(start: float, stop: float) -> Array:
    """Times about `STEP` apart that include both ends."""
    return np.linspace(start, stop, max(round((stop - start) / STEP), 3) + 1)


def gamma_density(times: Array, shape: float, scale: float = 1.0) -> Array:
    """The gamma distribution's density, which is 0 at negative times."""
    scaled = np.maximum(times, 1e-300) / scale
    return np.exp((shape - 1) * np.log(scaled) - scaled - gammaln(shape)) / scale


def double_gamma(times: Array, undershoot: Array | float = 1 / 6, dispersion: float = 1.0) -> Array:
    """SPM's difference of gamma densities at `times` in seconds, not normalised.

        g(t; shape 6/dispersion, scale dispersion) − undershoot·g(t; shape 16, scale 1)

    After Friston et al. (1998, NeuroImage 7:30).
    """
    return gamma_density(times, 6 / dispersion, dispersion) - undershoot * gamma_density(times, 16)


def _unit_area(times: Array, values: Array) -> Array:
    return values / CubicSpline(times, values).integrate(times[0], times[-1])


@cache
def canonical(shift: float = 0.0) -> Response:
    """SPM's canonical HRF, later by `shift` seconds, scaled so that a long block levels at 1.

    >>> float(canonical().trial(np.array([100.0]), 200.0).round(6)[0, 0])
    1.0
    """
    times = time_grid(0, LENGTH)
    return Response.from_samples(times + shift, _unit_area(times, double_gamma(times)))


def derivative_basis(*, dispersion: bool) -> Response:
    """The canonical HRF with SPM's finite differences in time (1 s) and dispersion (0.01)."""
    times = time_grid(0, LENGTH)
    base = _unit_area(times, double_gamma(times))
    curves = [base, base - _unit_area(times, double_gamma(times - 1))]
    if dispersion:
        curves.append((base - _unit_area(times, double_gamma(times, dispersion=1.01))) / 0.01)
    return Response.from_samples(times, np.column_stack(curves))


def fir_basis(width: float, length: float) -> Response:
    """Bins of height 1 and `width` seconds that cover `length` seconds."""
    bins = max(int(np.ceil(length / width - 1e-9)), 1)
    return Response(PPoly(np.eye(bins)[None], np.round(np.arange(bins + 1) * width, 9)))


@lru_cache(8)
def in_units(response: Response, duration: float) -> Response:
    """The curves times their `unit_scale`. A study's runs ask for the same again and again."""
    return response.scaled(unit_scale(response, duration))


def unit_scale(response: Response, duration: float) -> Array:
    """Factors that make each curve's trial peak as high as under the canonical HRF."""
    return canonical().peak(duration) / response.peak(duration)
