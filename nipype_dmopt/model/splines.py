"""A cubic B-spline basis for responses whose shape is learned."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline, PPoly

from ..arrays import Array
from ..decompositions import pinv
from .hrf import Response, canonical
from .library import principal_curves

_SHIFTS = np.arange(-7, 7.01, 0.25)  # seconds; those of the canonical HRF that describe a curve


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
        """From `start` to `stop` seconds, with knots about `spacing` seconds apart."""
        breaks = np.linspace(start, stop, max(round((stop - start) / spacing), 2) + 1)
        knots = np.pad(breaks, 3, mode="edge")
        splines = BSpline(knots, np.eye(len(breaks) + 2)[:, 1:-1], 3)
        pieces = [splines(breaks[:-1], order) / [1, 1, 2, 6][order] for order in (3, 2, 1, 0)]
        step = breaks[1] - breaks[0]
        nodes = (breaks[:-1, None] + step * (0.5 + np.array([-1, 1]) / np.sqrt(12))).ravel()
        curvature = splines(nodes, 2)  # two Gauss points a piece integrate its square exactly
        response = Response(PPoly(np.array(pieces), breaks), whole_trial=trial is not None)
        return cls(response, curvature.T @ curvature * step / 2, trial or 0.0)

    @property
    def size(self) -> int:
        return self.response.count

    @property
    def times(self) -> Array:
        return self.response.trial_lags(0.0)

    def curves(self, coefficients: Array) -> Array:
        """The curves at `times`."""
        return self.response.curve(self.times) @ coefficients

    @cached_property
    def _fitter(self) -> Array:
        return pinv(self.response.curve(self.times))

    def nearest(self, values: Array) -> Array:
        """The coefficients of the splines nearest to curves sampled at `times`."""
        return self._fitter @ values

    def canonical(self, shifts: Array) -> Array:
        """Coefficients (basis × shifts) of the canonical response, later by each of `shifts`."""
        lags = self.times[:, None] - shifts
        return self.nearest(canonical().trial(lags.ravel(), self.duration).reshape(lags.shape))

    @cached_property
    def principal(self) -> Array:
        """The coefficients (basis × curves) of the library's principal curves."""
        return self.nearest(principal_curves().trial(self.times, self.duration))

    def plausible(self, count: int) -> Array:
        """Orthonormal coefficients (basis × `count`) that span the leading principal curves.

        Beyond those, other splines complete them.
        """
        return np.linalg.qr(self.principal, "complete")[0][:, :count]

    def orient(self, shape: Array, duration: float) -> tuple[Array, float]:
        """The shape with the sign of a response, and the nearest canonical one's shift."""
        lags = self.response.trial_lags(min(duration, 60.0))
        trials = self.response.trial(lags, min(duration, 60.0))
        references = trials @ self.canonical(_SHIFTS)
        likeness = (trials @ shape) @ references / np.linalg.norm(references, axis=0)
        best = int(np.abs(likeness).argmax())
        return shape * (1 if likeness[best] >= 0 else -1), float(_SHIFTS[best])


def describe_curve(times: Array, values: Array) -> tuple[float, float, float]:
    """Time to peak, full width at half maximum, and the undershoot as a share of the peak."""
    top = int(values.argmax())
    low = np.flatnonzero(values < values[top] / 2)
    first, last = low[low < top].max(initial=0), low[low > top].min(initial=len(times) - 1)
    width, undershoot = times[last - 1] - times[first], max(-values[top:].min(), 0) / values[top]
    return round(float(times[top]), 2), round(float(width), 2), round(float(undershoot), 3)
