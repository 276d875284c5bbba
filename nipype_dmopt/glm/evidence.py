"""How well each of many responses explains a location, and what that says of its delay.

This is "The score" in docs/methods.md. A response is given by its coefficients on the `CURVES`
principal curves of model/library.py, the first of which is the canonical HRF. The design has a
column for each curve of each condition in turn.

A *scored* condition is fitted under the response that is being judged. A *free* one gets a few
curves of its own. An *energy* is a sum of squares, and a *band* is a range of frequencies.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from ..arrays import TINY_FLOAT64, Array, consecutive_slices, inverse_root
from ..model.library import CURVES, SCORED_DELAYS
from .normal_equations import NormalEquations

_FREE_CURVES = 6  # for a condition that is fitted but not scored; they follow a delay of ±4 s
_ABSENT = 1e-12  # of the strongest condition's energy; a condition with less is only rounding
_RIDGE = 1e-6  # for conditions that are collinear, as a share of their energy
_DELAY_STEP = 0.05  # seconds; finer than any delay is known
_PRODUCTS_AT_ONCE = 100_000  # which then stay in the cache
_LOCATIONS_AT_ONCE = 4000  # limits memory alone


def _response_grams(gram: Array, responses: Array) -> Array:
    """XθᵀXθ under each response θ: responses × conditions × conditions.

    `gram` is XᵀX in each condition's curves, and `responses` is conditions × responses × curves.
    """
    conditions = len(responses)
    by_condition = gram.reshape(conditions, CURVES, -1)
    one_side = responses @ by_condition
    one_side = one_side.reshape(conditions, -1, conditions, CURVES)
    return np.einsum("arbc,brc->rab", one_side, responses)


def _scored_columns(gram: Array, is_scored: Array, is_free: Array) -> Array:
    """The scored conditions' columns, less what a few curves of the free ones explain.

    They are given as mixtures of the design's columns, whose XᵀX is `gram`.
    """
    conditions = np.eye(len(is_scored))
    columns = np.kron(conditions[:, is_scored], np.eye(CURVES))
    free = np.kron(conditions[:, is_free], np.eye(CURVES, _FREE_CURVES))
    if free.size:
        energies = np.einsum("ij,ij->j", free, gram @ free)
        free /= np.sqrt(np.maximum(energies, TINY_FLOAT64))
        free_basis = free @ inverse_root(free.T @ gram @ free, _RIDGE)
        columns -= free_basis @ (free_basis.T @ gram @ columns)
    return columns


def _whiteners(grams: Array, responses: Array, energies: Array) -> Array:
    """For each XθᵀXθ of `grams`, the inverse L⁻¹ of its Cholesky factor: χ² = ‖L⁻¹·Xθᵀy‖².

    `responses` is conditions × responses × curves. `energies` are the sums of squares of the
    conditions' canonical regressors, which give the ridge its scale.
    """
    response_energies = np.sum(responses**2, axis=2).T
    ridge = _RIDGE * np.diag(energies) * response_energies[:, None]
    return np.linalg.inv(np.linalg.cholesky(grams + ridge))


def _expected_in_noise(
    equations: NormalEquations, columns: Array, responses: Array, whiteners: Array
) -> Array:
    """What each band's noise adds to χ², tr[(XθᵀXθ)⁻¹·Cov(Xθᵀy)]: responses × bands."""
    precisions = whiteners.mT @ whiteners
    noise_grams = equations.noise_grams
    if noise_grams is None:
        noise_grams = equations.gram[None]
    traces = []
    for noise_gram in noise_grams:
        covariances = _response_grams(columns.T @ noise_gram @ columns, responses)
        traces.append(np.sum(precisions * covariances, axis=(1, 2)))
    return np.array(traces, np.float32).T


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

    columns: Array  # the design's columns × the scored conditions' columns; from `_scored_columns`
    responses: Array  # scored conditions × responses × curves
    whiteners: Array  # responses × conditions × conditions
    expected: Array  # responses × bands, at noise levels of 1
    shape: tuple[int, ...]  # the array shape in which the responses were given, without the curves

    @classmethod
    def of(
        cls,
        equations: NormalEquations,
        responses: Array,
        scored: Array | None = None,
        *,
        by_condition: bool = False,
    ) -> "Scorer":
        """The scorer of `responses` (curves × any axes), for `equations` in the principal curves.

        `scored` has a bool for each condition, and by default all are scored. With `by_condition`,
        `responses` has a further first axis, which gives each condition its own.
        """
        energies = equations.gram.diagonal()[::CURVES]  # of the canonical regressors
        is_present = energies > _ABSENT * energies.max()
        is_scored = is_present
        if scored is not None:
            is_scored = is_present & scored
        is_free = is_present & ~is_scored

        n_conditions = len(energies)
        if not by_condition:
            responses = np.broadcast_to(responses, (n_conditions, *responses.shape))
        shape = responses.shape[2:]
        responses = responses.reshape(n_conditions, CURVES, -1)
        responses = responses[is_scored].mT
        columns = _scored_columns(equations.gram, is_scored, is_free)
        if not is_scored.any():
            return cls(columns, responses, np.empty(0), np.empty(0), shape)

        grams = _response_grams(columns.T @ equations.gram @ columns, responses)
        whiteners = _whiteners(grams, responses, energies[is_scored])
        return cls(
            columns=columns.astype(np.float32),
            responses=np.ascontiguousarray(responses, np.float32),
            whiteners=whiteners.astype(np.float32),
            expected=_expected_in_noise(equations, columns, responses, whiteners),
            shape=shape,
        )

    @property
    def conditions(self) -> int:
        """How many amplitudes are fitted: the degrees of freedom of χ²."""
        return len(self.responses)

    def __call__(self, equations: NormalEquations) -> Array:
        """The excess χ² of some locations' `equations`, as `shape` × locations."""
        locations = equations.cross.shape[1]
        n_responses = int(np.prod(self.shape))
        excess = np.zeros((n_responses, locations), np.float32)
        if not self.conditions:
            return excess.reshape(*self.shape, locations)

        cross = self.columns.T @ equations.cross.astype(np.float32, copy=False)
        cross = cross.reshape(self.conditions, CURVES, locations)
        width = max(_PRODUCTS_AT_ONCE // (locations * self.conditions), 1)
        for block in consecutive_slices(n_responses, width):
            products = self.responses[:, block] @ cross  # Xθᵀy: conditions × responses × locations
            whitened = self.whiteners[block] @ products.swapaxes(0, 1)
            np.einsum("rcv,rcv->rv", whitened, whitened, out=excess[block])

        if equations.noise_levels is None:
            levels: Array = np.ones((1, locations), np.float32)
        else:
            levels = equations.noise_levels / equations.runs
        excess -= self.expected @ levels
        return excess.reshape(*self.shape, locations)


def estimate_delay(chi_squared: Array, delays: Array = SCORED_DELAYS) -> tuple[Array, Array]:
    """The posterior mean and SD of each column's delay, in seconds.

    `chi_squared` (`delays` × columns) is twice the log posterior, up to a constant. A cubic spline
    interpolates it.
    """
    just_past_last = delays[-1] + _DELAY_STEP / 2
    fine_delays = np.arange(delays[0], just_past_last, _DELAY_STEP)
    cardinal_splines = CubicSpline(delays, np.eye(len(delays)))
    interpolation = cardinal_splines(fine_delays)
    n_columns = chi_squared.shape[1]
    means, variances = np.empty((2, n_columns))
    for block in consecutive_slices(n_columns, _LOCATIONS_AT_ONCE):
        posterior = softmax(interpolation @ chi_squared[:, block] / 2, axis=0)
        means[block] = fine_delays @ posterior
        mean_squares = fine_delays**2 @ posterior
        variances[block] = mean_squares - means[block] ** 2
    return means, np.sqrt(np.maximum(variances, 0))
