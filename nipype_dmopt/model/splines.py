"""A cubic B-spline basis for responses whose shape is learned.

A *shape* is a response, given by a coefficient for each spline. In array shapes, "basis" is the
number of splines. The *principal curves* (model/library.py) are the few curves that hold all
plausible responses.
"""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np
from scipy.interpolate import BSpline, PPoly

from ..arrays import Array
from ..decompositions import pinv
from .hrf import Response, canonical
from .library import principal_curves

_SHIFTS = np.arange(-7, 7.01, 0.25)  # seconds; those of the canonical HRF that describe a curve
_DEGREE = 3
_FEWEST_PIECES = 2  # so that there is a knot inside the window
_LONGEST_TRIAL = 60.0  # seconds; a round limit, beyond which a trial adds only more of its plateau


def _as_polynomials(splines: BSpline, breaks: Array) -> PPoly:
    """The `splines` as polynomials, by Taylor's expansion at the start of each piece."""
    coefficients = []
    for order in range(_DEGREE, -1, -1):
        derivatives = splines(breaks[:-1], nu=order)
        coefficients.append(derivatives / factorial(order))
    return PPoly(np.array(coefficients), breaks)


def _roughness(splines: BSpline, breaks: Array) -> Array:
    """∫ b″(t) b″(t)ᵀ dt (splines × splines), for cubic `splines` b on evenly spaced `breaks`.

    b″ is linear in each piece, so two Gauss points a piece integrate its square exactly.
    """
    step = breaks[1] - breaks[0]
    gauss_points = 0.5 + np.array([-1, 1]) / np.sqrt(12)  # in a piece from 0 to 1
    times = (breaks[:-1, None] + step * gauss_points).ravel()
    curvature = splines(times, nu=2)
    return curvature.T @ curvature * step / 2


@dataclass(frozen=True)
class SplineBasis:
    """Splines that are zero at both ends of the window. `roughness` is ∫ b″(t) b″(t)ᵀ dt.

    `duration` is that of the trial whose whole response the basis describes, else 0.
    """

    response: Response
    roughness: Array
    duration: float = 0.0

    @classmethod
    def over(
        cls, start: float, stop: float, spacing: float, trial: float | None = None
    ) -> "SplineBasis":
        """The basis from `start` to `stop` seconds, with knots about `spacing` seconds apart.

        With the duration of a `trial`, it describes the whole response to that trial.
        """
        pieces = max(round((stop - start) / spacing), _FEWEST_PIECES)
        breaks = np.linspace(start, stop, pieces + 1)
        knots = np.pad(breaks, _DEGREE, mode="edge")
        # Only the first and the last B-spline are not zero at the ends, so they are left out.
        inner_splines = np.eye(pieces + _DEGREE)[:, 1:-1]
        splines = BSpline(knots, inner_splines, _DEGREE)
        response = Response(_as_polynomials(splines, breaks), whole_trial=trial is not None)
        return cls(response, _roughness(splines, breaks), trial or 0.0)

    @property
    def size(self) -> int:
        """The number of splines."""
        return self.response.count

    @property
    def times(self) -> Array:
        """A fine grid over the window, in seconds since the onset."""
        return self.response.trial_lags(0.0)

    def curves(self, coefficients: Array) -> Array:
        """The curves at `times` that have these `coefficients` (basis × curves)."""
        return self.response.curve(self.times) @ coefficients

    @cached_property
    def _projection(self) -> Array:
        """The matrix that takes samples at `times` to coefficients, by least squares."""
        return pinv(self.response.curve(self.times))

    def nearest(self, values: Array) -> Array:
        """The coefficients of the splines nearest to curves sampled at `times`."""
        return self._projection @ values

    def canonical(self, shifts: Array) -> Array:
        """Coefficients (basis × shifts) of the canonical response, later by each of `shifts`."""
        lags = self.times[:, None] - shifts
        values = canonical().trial(lags.ravel(), self.duration)
        return self.nearest(values.reshape(lags.shape))

    @cached_property
    def principal(self) -> Array:
        """The coefficients (basis × curves) of the library's principal curves."""
        return self.nearest(principal_curves().trial(self.times, self.duration))

    def plausible(self, count: int) -> Array:
        """Orthonormal coefficients (basis × `count`) that span the leading principal curves.

        Beyond those, other splines complete them.
        """
        orthonormal, _ = np.linalg.qr(self.principal, mode="complete")
        return orthonormal[:, :count]

    def orient(self, shape: Array, duration: float) -> tuple[Array, float]:
        """The shape with the sign of a response, and the nearest canonical one's shift.

        `shape` has a coefficient for each spline. It is compared by its response to a trial of
        `duration` seconds.
        """
        duration = min(duration, _LONGEST_TRIAL)
        lags = self.response.trial_lags(duration)
        spline_responses = self.response.trial(lags, duration)
        references = spline_responses @ self.canonical(_SHIFTS)
        response = spline_responses @ shape
        likeness = response @ references / np.linalg.norm(references, axis=0)
        best = int(np.abs(likeness).argmax())
        sign = 1 if likeness[best] >= 0 else -1
        return shape * sign, float(_SHIFTS[best])


def describe_curve(times: Array, values: Array) -> tuple[float, float, float]:
    """Time to peak and width at half height, in seconds, and the undershoot over the peak."""
    peak_index = int(values.argmax())
    height = values[peak_index]
    below_half = np.flatnonzero(values < height / 2)
    last_before_peak = below_half[below_half < peak_index].max(initial=0)
    first_after_peak = below_half[below_half > peak_index].min(initial=len(times) - 1)
    width = times[first_after_peak - 1] - times[last_before_peak]
    depth = max(-values[peak_index:].min(), 0)

    peak_time = float(times[peak_index])
    undershoot = float(depth / height)
    return round(peak_time, 2), round(float(width), 2), round(undershoot, 3)
