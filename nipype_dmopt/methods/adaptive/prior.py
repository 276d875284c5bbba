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
from .alternate import TOLERANCE, Shape
from .units import Units

_DELAYS = np.arange(-8, 8.1, 0.5)  # seconds
_STRETCHES = np.arange(-0.6, 1.0, 0.2)  # logs of the factor on the width
_DELAY_SPREADS, _STRETCH_SPREADS, _USUAL = (1.2, 4.0), (0.2, 0.5), 0.75  # SDs; the first's share
_SDS = np.sqrt(np.square([_DELAY_SPREADS, _STRETCH_SPREADS]) @ [_USUAL, 1 - _USUAL])
_BETWEEN_STEPS = np.array([0.3, 0.12])  # SDs of delay and stretch about the best of the grid
_ONE_MODE = 2.5  # seconds
_DEPARTURES = np.array(
    [0.015, 0.035, 0.08, 0.18, 0.4]
)  # SDs to choose among, as shares of the peak
_UNDERSHOOT = 0.1  # the SD of its depth, as a share of the peak
_SMOOTHNESS = 2.5  # seconds


def _log_density(values: Array, spreads: tuple[float, float]) -> Array:
    usual, wide = (np.exp(-((values / spread) ** 2) / 2) / spread for spread in spreads)
    return np.log(_USUAL * usual + (1 - _USUAL) * wide)


@dataclass(frozen=True, eq=False)
class Prior:
    """`centre` is spline coefficients. A place is a pair of delay and log stretch."""

    basis: SplineBasis
    centre: Array

    @classmethod
    def canonical(cls, basis: SplineBasis) -> "Prior":
        return cls(basis, basis.canonical(np.zeros(1))[:, 0])

    @classmethod
    def around(cls, basis: SplineBasis, shape: Shape) -> "Prior":
        return cls(basis, basis.orient(shape.coefficients, 0.0)[0])

    @cached_property
    def _curve(self) -> tuple[Array, float]:
        curve = self.basis.curves(self.centre)
        return curve / curve.max(), float(self.basis.times[curve.argmax()])

    def _ages(self, places: Array) -> Array:
        """For each time and place, the time of the centre that lands there, from its peak."""
        return (self.basis.times[:, None] - self._curve[1] - places[:, 0]) / np.exp(places[:, 1])

    def moved(self, places: Array) -> Array:
        """The centre at each of `places`: splines × places."""
        curve, peak = self._curve
        return self.basis.nearest(np.interp(self._ages(places) + peak, self.basis.times, curve))

    @cached_property
    def places(self) -> Array:
        """The grid, as far as its peaks lie well inside the window."""
        grid = np.stack(np.meshgrid(_DELAYS, _STRETCHES), axis=-1).reshape(-1, 2)
        return grid[self.holds(grid)]

    def holds(self, places: Array) -> Array:
        """Which places have their peak well inside the window; the centre's own always has."""
        peaks, window = self._curve[1] + places[:, 0], self.basis.times[[0, -1]] + [2, -2]
        return (places[:, 0] == 0) | ((window[0] <= peaks) & (peaks <= window[1]))

    @cached_property
    def members(self) -> Array:
        return self.moved(self.places)

    @cached_property
    def log_density(self) -> Array:
        return self.log_density_at(self.places)

    @staticmethod
    def log_density_at(places: Array) -> Array:
        delays, stretches = places.T
        return _log_density(delays, _DELAY_SPREADS) + _log_density(stretches, _STRETCH_SPREADS)

    def locate(self, energies: Array, log_density: Array | None = None) -> Array:
        """The posterior mean place, around the best one, given each member's energy."""
        log_posterior = energies / 2 + (self.log_density if log_density is None else log_density)
        best = log_posterior.argmax()
        near = np.abs(self.places[:, 0] - self.places[best, 0]) <= _ONE_MODE
        weights = np.exp(log_posterior - log_posterior[best]) * near
        return weights @ self.places / weights.sum()

    def turns(self, place: Array) -> Array:
        """How the shape changes with delay and with stretch: splines × 2."""
        steps = 0.05 * np.eye(2)
        return (self.moved(place + steps) - self.moved(place - steps)) / 0.1

    def undershoot(self, place: Array) -> Array:
        """A deeper undershoot, by one SD: splines × 1."""
        times = self._ages(place[None]) + 5  # as in the canonical HRF, which peaks at 5 s
        dip = double_gamma(times, 1.0) - double_gamma(times, 0.0)
        return self.basis.nearest(_UNDERSHOOT * dip / 0.1)  # that gamma density peaks near 0.1

    @cached_property
    def _smooth_waves(self) -> Array:
        times = self.basis.times
        knots = np.arange(times[0], times[-1] + 1, _SMOOTHNESS / 2)
        waves = np.exp(-(((times[:, None] - knots) / _SMOOTHNESS) ** 2))
        return waves / np.linalg.norm(waves, axis=1).max()  # a squared-exponential kernel's root

    def departures(self, place: Array) -> Array:
        """A root of the departure's covariance, which fades before the response and long after."""
        ages = self._ages(place[None])[:, 0]
        before, after = np.minimum(ages + 4, 0) / 2, np.maximum(ages - 8, 0) / 8
        taper = (0.05 + 0.95 * np.exp(-(before**2))) * (0.4 + 0.6 * np.exp(-(after**2)))
        return self.basis.nearest(self._smooth_waves * taper[:, None])


def _log_evidence(root: Array, score: Array, information: Array) -> float:
    """The log marginal likelihood of departures `root @ N(0, I)`, for a quadratic likelihood."""
    precision, pull = np.eye(root.shape[1]) + root.T @ information @ root, root.T @ score
    return float(pull @ np.linalg.solve(precision, pull) - np.linalg.slogdet(precision)[1]) / 2


def most_probable(units: Units, prior: Prior, limit: int, places: Array | None = None) -> Shape:
    """The shape, by Gauss–Newton steps from the best shifted centre, and its uncertainty.

    Where the units have `places` of their own, they share only the departure from those, and the
    shape is their mean.
    """
    if places is None:
        places = prior.locate(units.energies(prior.members).sum(axis=0))[None]
    starts, place = prior.moved(places).T, np.median(places, axis=0)
    start, turns = starts.mean(axis=0), prior.turns(place)
    free = np.eye(len(start)) - np.outer(start, start) / (start @ start)  # the scale is not free
    turns, departures = free @ turns, free @ prior.departures(place)

    dip = free @ prior.undershoot(place)

    def root_at(size: float) -> Array:
        return np.hstack([turns * _BETWEEN_STEPS, dip, size * departures])

    slope = units.slope(starts)
    evidence = [
        _log_evidence(root_at(s), slope.score.sum(0), slope.information) for s in _DEPARTURES
    ]
    odds = np.exp(np.subtract(evidence, max(evidence)))
    size = float(np.exp(odds @ np.log(_DEPARTURES) / odds.sum()))
    root, trace = root_at(size), []
    at, shape = np.zeros(root.shape[1]), start
    for _ in range(limit):
        precision = np.eye(len(at)) + root.T @ slope.information @ root
        step = np.linalg.solve(precision, root.T @ slope.score.sum(axis=0) - at)
        reached = slope.energy.sum() - at @ at
        for _ in range(20):
            slope = units.slope(starts + root @ (at + step))
            if slope.energy.sum() - (at + step) @ (at + step) >= reached:
                break
            step /= 2
        at += step
        shape = start + root @ at
        trace.append(float(np.linalg.norm(root @ step) / np.linalg.norm(shape)))
        if trace[-1] < TOLERANCE:
            break
    # The band allows for the doubt about the departure's size, and for the priors' heavy tails.
    reach = np.sqrt(odds @ _DEPARTURES**2 / odds.sum())
    whole = np.hstack([turns * _SDS, dip, reach * departures])
    values, vectors = eigh(np.eye(len(at)) + whole.T @ slope.information @ whole)
    return Shape(shape, tuple(trace), spread=whole @ vectors / np.sqrt(values))


def with_noise(shape: Shape, information: Array, score_covariance: Array) -> Shape:
    """The shape's uncertainty where its score varies otherwise than `information` implies."""
    assert shape.spread is not None
    posterior = shape.spread @ shape.spread.T
    values, vectors = eigh(posterior + posterior @ (score_covariance - information) @ posterior)
    return replace(shape, spread=vectors * np.sqrt(np.maximum(values, 0)))
