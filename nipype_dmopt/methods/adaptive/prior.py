"""A prior for the shape, and the most probable shape under it.

A plausible response is a centre, such as the canonical HRF, that is shifted and stretched, with
more or less undershoot and a smooth departure. Shift and stretch have heavy tails, so clear data
can take them far.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array
from ...decompositions import eigh
from ...model.hrf import double_gamma
from ...model.splines import SplineBasis
from .alternate import TOLERANCE, ShapeEstimate
from .likelihood import ShapeLikelihood

_DELAYS = np.arange(-8, 8.1, 0.5)  # seconds
_STRETCHES = np.arange(-0.6, 1.0, 0.2)  # logs of the factor on the width
_DELAY_SDS, _STRETCH_SDS, _NARROW_SHARE = (1.2, 4.0), (0.2, 0.5), 0.75  # SDs; the first's share
# The SDs of those two mixtures.
_WARP_SDS = np.sqrt(np.square([_DELAY_SDS, _STRETCH_SDS]) @ [_NARROW_SHARE, 1 - _NARROW_SHARE])
_BETWEEN_STEPS = np.array([0.3, 0.12])  # SDs of delay and stretch about the best of the grid
_ONE_MODE = 2.5  # seconds
_DEPARTURES = np.array(
    [0.015, 0.035, 0.08, 0.18, 0.4]
)  # SDs to choose among, as shares of the peak
_UNDERSHOOT = 0.1  # the SD of its depth, as a share of the peak
_SMOOTHNESS = 2.5  # seconds


def _log_density(values: Array, sds: tuple[float, float]) -> Array:
    usual, wide = (np.exp(-((values / sd) ** 2) / 2) / sd for sd in sds)
    return np.log(_NARROW_SHARE * usual + (1 - _NARROW_SHARE) * wide)


@dataclass(frozen=True, eq=False)
class Prior:
    """`centre` is spline coefficients.

    A warp is a delay d in seconds and a log stretch s. It takes the centre h, which peaks at p, to
    h(p + (t − p − d)/eˢ).
    """

    basis: SplineBasis
    centre: Array

    @classmethod
    def canonical(cls, basis: SplineBasis) -> "Prior":
        return cls(basis, basis.canonical(np.zeros(1))[:, 0])

    @classmethod
    def around(cls, basis: SplineBasis, shape: ShapeEstimate) -> "Prior":
        return cls(basis, basis.orient(shape.coefficients, 0.0)[0])

    @cached_property
    def _curve(self) -> tuple[Array, float]:
        curve = self.basis.curves(self.centre)
        return curve / curve.max(), float(self.basis.times[curve.argmax()])

    def _unwarped_times(self, warps: Array) -> Array:
        """For each time and warp, the time of the centre that lands there, from its peak."""
        return (self.basis.times[:, None] - self._curve[1] - warps[:, 0]) / np.exp(warps[:, 1])

    def warped(self, warps: Array) -> Array:
        """The centre at each of `warps`: splines × places."""
        curve, peak = self._curve
        return self.basis.nearest(
            np.interp(self._unwarped_times(warps) + peak, self.basis.times, curve)
        )

    @cached_property
    def warps(self) -> Array:
        """The grid, as far as its peaks lie well inside the window."""
        grid = np.stack(np.meshgrid(_DELAYS, _STRETCHES), axis=-1).reshape(-1, 2)
        return grid[self.in_window(grid)]

    def in_window(self, warps: Array) -> Array:
        """Which warps have their peak well inside the window; the centre's own always has."""
        peaks, window = self._curve[1] + warps[:, 0], self.basis.times[[0, -1]] + [2, -2]
        return (warps[:, 0] == 0) | ((window[0] <= peaks) & (peaks <= window[1]))

    @cached_property
    def grid_shapes(self) -> Array:
        return self.warped(self.warps)

    @cached_property
    def log_density(self) -> Array:
        return self.log_density_at(self.warps)

    @staticmethod
    def log_density_at(warps: Array) -> Array:
        """Up to a constant. Delay and stretch are each a mixture of two normals."""
        delays, stretches = warps.T
        return _log_density(delays, _DELAY_SDS) + _log_density(stretches, _STRETCH_SDS)

    def mean_warp(self, chi_squared: Array, log_density: Array | None = None) -> Array:
        """The posterior mean warp near the best one, given each grid shape's χ².

        ln posterior = χ²/2 + ln prior
        """
        log_posterior = chi_squared / 2 + (self.log_density if log_density is None else log_density)
        best = log_posterior.argmax()
        near = np.abs(self.warps[:, 0] - self.warps[best, 0]) <= _ONE_MODE
        weights = np.exp(log_posterior - log_posterior[best]) * near
        return weights @ self.warps / weights.sum()

    def jacobian(self, warp: Array) -> Array:
        """How the shape changes with delay and with stretch: splines × 2."""
        steps = 0.05 * np.eye(2)
        return (self.warped(warp + steps) - self.warped(warp - steps)) / 0.1

    def undershoot(self, warp: Array) -> Array:
        """A deeper undershoot, by one SD: splines × 1."""
        times = self._unwarped_times(warp[None]) + 5  # as in the canonical HRF, which peaks at 5 s
        dip = double_gamma(times, 1.0) - double_gamma(times, 0.0)
        return self.basis.nearest(_UNDERSHOOT * dip / 0.1)  # that gamma density peaks near 0.1

    @cached_property
    def _kernel_root(self) -> Array:
        times = self.basis.times
        knots = np.arange(times[0], times[-1] + 1, _SMOOTHNESS / 2)
        bumps = np.exp(-(((times[:, None] - knots) / _SMOOTHNESS) ** 2))
        return bumps / np.linalg.norm(bumps, axis=1).max()  # a squared-exponential kernel's root

    def departures(self, warp: Array) -> Array:
        """A root of the departure's covariance, which fades before the response and long after."""
        ages = self._unwarped_times(warp[None])[:, 0]
        before, after = np.minimum(ages + 4, 0) / 2, np.maximum(ages - 8, 0) / 8
        taper = (0.05 + 0.95 * np.exp(-(before**2))) * (0.4 + 0.6 * np.exp(-(after**2)))
        return self.basis.nearest(self._kernel_root * taper[:, None])


def _log_evidence(root: Array, score: Array, information: Array) -> float:
    """The log marginal likelihood of departures R·N(0, I), for R = `root` (splines × any).

        ½·gᵀP⁻¹g − ½·ln|P|,    g = Rᵀ·score,    P = I + Rᵀ·information·R

    This is Laplace's approximation (MacKay 1992, Neural Computation 4:415).
    """
    precision, gradient = np.eye(root.shape[1]) + root.T @ information @ root, root.T @ score
    return (
        float(gradient @ np.linalg.solve(precision, gradient) - np.linalg.slogdet(precision)[1]) / 2
    )


def posterior_mode(
    likelihood: ShapeLikelihood, prior: Prior, limit: int, warps: Array | None = None
) -> ShapeEstimate:
    """The most probable shape θ = start + R·a, and its uncertainty.

    Gauss–Newton steps, at most `limit`, maximise χ²(θ) − ‖a‖². The start is the best warp of the
    centre, and R is a root of the prior covariance about it. The size of the smooth departure in R
    is averaged over its marginal likelihood. Where the units have `warps` of their own (units × 2),
    they share only the departure from those, and the shape is their mean.
    """
    if warps is None:
        warps = prior.mean_warp(likelihood.chi_squared(prior.grid_shapes).sum(axis=0))[None]
    starts, warp = prior.warped(warps).T, np.median(warps, axis=0)
    start, jacobian = starts.mean(axis=0), prior.jacobian(warp)
    free = np.eye(len(start)) - np.outer(start, start) / (start @ start)  # the scale is not free
    jacobian, departures = free @ jacobian, free @ prior.departures(warp)

    dip = free @ prior.undershoot(warp)

    def root_at(size: float) -> Array:
        return np.hstack([jacobian * _BETWEEN_STEPS, dip, size * departures])

    derivatives = likelihood.derivatives(starts)
    evidence = [
        _log_evidence(root_at(s), derivatives.score.sum(0), derivatives.information)
        for s in _DEPARTURES
    ]
    posterior_odds = np.exp(np.subtract(evidence, max(evidence)))
    size = float(np.exp(posterior_odds @ np.log(_DEPARTURES) / posterior_odds.sum()))
    root, trace = root_at(size), []
    coordinates, shape = np.zeros(root.shape[1]), start
    for _ in range(limit):
        precision = np.eye(len(coordinates)) + root.T @ derivatives.information @ root
        step = np.linalg.solve(precision, root.T @ derivatives.score.sum(axis=0) - coordinates)
        objective = derivatives.explained.sum() - coordinates @ coordinates
        for _ in range(20):
            derivatives = likelihood.derivatives(starts + root @ (coordinates + step))
            if (
                derivatives.explained.sum() - (coordinates + step) @ (coordinates + step)
                >= objective
            ):
                break
            step /= 2
        coordinates += step
        shape = start + root @ coordinates
        trace.append(float(np.linalg.norm(root @ step) / np.linalg.norm(shape)))
        if trace[-1] < TOLERANCE:
            break
    # The band allows for the uncertainty of the departure's size, and for the priors' heavy tails.
    rms_size = np.sqrt(posterior_odds @ _DEPARTURES**2 / posterior_odds.sum())
    whole = np.hstack([jacobian * _WARP_SDS, dip, rms_size * departures])
    values, vectors = eigh(np.eye(len(coordinates)) + whole.T @ derivatives.information @ whole)
    return ShapeEstimate(shape, tuple(trace), covariance_root=whole @ vectors / np.sqrt(values))


def with_sandwich_covariance(
    shape: ShapeEstimate, information: Array, score_covariance: Array
) -> ShapeEstimate:
    """The shape's uncertainty where its score varies otherwise than `information` implies.

    With C the posterior covariance, it is C + C·(score_covariance − information)·C. All are splines
    × splines (Müller 2013, Econometrica 81:1805).
    """
    assert shape.covariance_root is not None
    posterior = shape.covariance_root @ shape.covariance_root.T
    values, vectors = eigh(posterior + posterior @ (score_covariance - information) @ posterior)
    return replace(shape, covariance_root=vectors * np.sqrt(np.maximum(values, 0)))
