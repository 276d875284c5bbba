"""How well each of many responses explains a location, and what that says of its delay."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from ..arrays import Array, inverse_root
from ..model.library import CURVES, SCORED_DELAYS
from .normal_equations import NormalEquations

_FREE_CURVES = 6  # for a condition that is fitted but not scored; they follow a delay of ±4 s
_ABSENT = 1e-12  # of the strongest condition's energy: rounding
_RIDGE = 1e-6  # for conditions that are collinear, as a share of their energy
_DELAY_STEP = 0.05  # seconds; finer than any delay is known
_CELLS = 100_000  # products at a time, which then stay in the cache
_LOCATIONS_AT_ONCE = 4000  # limits memory alone


def _contracted(gram: Array, responses: Array) -> Array:
    """XθᵀXθ (responses × conditions × conditions), for conditions × responses × curves θ."""
    conditions = len(responses)
    by_condition = gram.reshape(conditions, CURVES, -1)
    halfway = (responses @ by_condition).reshape(conditions, -1, conditions, CURVES)
    return np.einsum("arbc,brc->rab", halfway, responses)


def _scored_columns(gram: Array, scored: Array, free: Array) -> Array:
    """The `scored` conditions' columns, less what a few curves of the `free` ones explain."""
    conditions = np.eye(len(scored))
    columns = np.kron(conditions[:, scored], np.eye(CURVES))
    others = np.kron(conditions[:, free], np.eye(CURVES, _FREE_CURVES))
    if others.size:
        others /= np.sqrt(np.maximum(np.einsum("ij,ij->j", others, gram @ others), 1e-300))
        others = others @ inverse_root(others.T @ gram @ others, _RIDGE)
        columns -= others @ (others.T @ gram @ columns)
    return columns


@dataclass(frozen=True)
class Scorer:
    """Scores responses on one design, for any of its locations.

    With Xθ the conditions' regressors under the response θ, and their amplitudes free, a location's
    explained sum of squares in units of its noise is

        χ²(θ) = yᵀXθ(XθᵀXθ)⁻¹Xθᵀy    (Bai et al. 2010, section 2)

    That is twice a log likelihood, and does not change with the sign of y. The score is its
    *excess* over what the location's own noise would give, tr[(XθᵀXθ)⁻¹·Cov(Xθᵀy)]. Otherwise slow
    noise would pass for a wide response.
    """

    columns: Array  # the design's × those of the scored conditions
    responses: Array  # conditions × responses × curves
    whiteners: Array  # responses × conditions × conditions
    expected: Array  # responses × bands, at noise levels of 1
    shape: tuple[int, ...]  # in which the responses were given

    @classmethod
    def of(
        cls,
        equations: NormalEquations,
        responses: Array,
        scored: Array | None = None,
        *,
        by_condition: bool = False,
    ) -> "Scorer":
        """`equations` are in the principal curves, and `responses` are curves × any shape.

        Conditions that are not `scored` may have any response. With `by_condition`, `responses`
        has a further first axis, which gives each condition its own.
        """
        energies = equations.gram.diagonal()[::CURVES]
        is_present = energies > _ABSENT * energies.max()
        is_scored = is_present if scored is None else is_present & scored
        if not by_condition:
            responses = np.broadcast_to(responses, (len(energies), *responses.shape))
        shape = responses.shape[2:]
        responses = responses.reshape(len(energies), CURVES, -1)[is_scored].mT
        columns = _scored_columns(equations.gram, is_scored, is_present & ~is_scored)
        if not is_scored.any():
            return cls(columns, responses, np.empty(0), np.empty(0), shape)

        grams = _contracted(columns.T @ equations.gram @ columns, responses)
        ridge = _RIDGE * np.diag(energies[is_scored]) * np.sum(responses**2, axis=2).T[:, None]
        whiteners = np.linalg.inv(np.linalg.cholesky(grams + ridge))
        precisions = whiteners.mT @ whiteners
        noise_grams = [equations.gram] if equations.noise_grams is None else equations.noise_grams
        expected = [
            np.sum(precisions * _contracted(columns.T @ noise @ columns, responses), axis=(1, 2))
            for noise in noise_grams
        ]
        return cls(
            columns.astype(np.float32),
            np.ascontiguousarray(responses, np.float32),
            whiteners.astype(np.float32),
            np.array(expected, np.float32).T,
            shape,
        )

    @property
    def conditions(self) -> int:
        """How many amplitudes are fitted: the degrees of freedom of χ²."""
        return len(self.responses)

    def __call__(self, equations: NormalEquations) -> Array:
        """The excess χ² of some locations' `equations`: the responses' shape × locations."""
        locations = equations.cross.shape[1]
        excess = np.zeros((int(np.prod(self.shape)), locations), np.float32)
        if not self.conditions:
            return excess.reshape(*self.shape, locations)
        levels: Array = np.ones((1, locations), np.float32)
        if equations.noise_levels is not None:
            levels = equations.noise_levels / equations.runs
        cross = self.columns.T @ equations.cross.astype(np.float32, copy=False)
        cross = cross.reshape(self.conditions, CURVES, locations)
        step = max(_CELLS // (locations * self.conditions), 1)
        for start in range(0, len(excess), step):
            some = slice(start, start + step)
            products = self.responses[:, some] @ cross
            whitened = self.whiteners[some] @ products.swapaxes(0, 1)
            np.einsum("rcv,rcv->rv", whitened, whitened, out=excess[some])
        excess -= self.expected @ levels
        return excess.reshape(*self.shape, locations)


def estimate_delay(chi_squared: Array, delays: Array = SCORED_DELAYS) -> tuple[Array, Array]:
    """The posterior mean and SD of each column's delay, in seconds.

    `chi_squared` (`delays` × columns) is twice the log posterior, up to a constant. A cubic spline
    interpolates it.
    """
    fine = np.arange(delays[0], delays[-1] + _DELAY_STEP / 2, _DELAY_STEP)
    spline = CubicSpline(delays, np.eye(len(delays)))(fine)
    means, variances = np.empty((2, chi_squared.shape[1]))
    for start in range(0, len(means), _LOCATIONS_AT_ONCE):
        block = slice(start, start + _LOCATIONS_AT_ONCE)
        posterior = softmax(spline @ chi_squared[:, block] / 2, axis=0)
        means[block] = fine @ posterior
        variances[block] = fine**2 @ posterior - means[block] ** 2
    return means, np.sqrt(np.maximum(variances, 0))
