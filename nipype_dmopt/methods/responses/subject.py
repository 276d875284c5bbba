"""One subject's response to a contrast, as the coefficients of a few curves.

All of a subject's runs are one linear model, in which each condition has all of the library's
principal curves. A contrast's response is estimated in the leading few. Whatever should cancel in
the contrast keeps them all, because what it left over would be alike in subjects who share a
design, and a group test would find it.

The *principal curves* are the `CURVES` curves that span the plausible HRFs of `model/library.py`,
with the canonical HRF first. The model's columns are each condition's curves in turn. A contrast's
`rows` C are rows × conditions, and what *should cancel* is null(C): for a − b, the response that
both have. See "Each subject" under "Whole responses" in docs/methods.md.
"""

import numpy as np

from ...arrays import Array, Table2D, column_blocks, in_threads, inverse_root
from ...decompositions import null_space, pinv
from ...glm.flexible import basis_regressors, design_around, shapes_for_noise
from ...glm.least_squares import LeastSquares
from ...glm.noise import NoiseModel
from ...glm.normal_equations import NormalEquations
from ...model.contrasts import blind_spots
from ...model.design import Experiment
from ...model.library import CURVES, principal_curves, typical_amounts
from ...options.first_level import NoiseOptions

# The widest prior SD of a response that should cancel, in standard errors: a z of 20, times the
# root of 25 subjects, over whom a bias adds up.
_STRONGEST_Z = 100.0
# Limits on the prior SD of each curve but the canonical one. The last leaves all as they are.
_LIMITS = 3.0 * 2.0 ** np.arange(5)
_WIDER_THAN_SEEN = 4.0  # so little is left of a departure that no group test finds it
_LEADING = 4  # curves, which follow a response's delay and width

# Shares of the largest eigenvalue, once columns have a norm of 1.
_COLLINEAR = 1e-6  # below this, a direction gets no part in the F test
_SINGULAR = 1e-12  # below this, it is rounding
# These keep a divisor above zero.
_LEAST_VARIANCE = 1e-30
_TINY = 1e-300


def run_equations(
    experiment: Experiment,
    names: list[str],
    data: Table2D,
    options: NoiseOptions,
    threads: int = 1,
    *,
    by_precision: bool = False,
) -> NormalEquations:
    """A run's XᵀWX and XᵀWY in the principal curves, under the weighting W of `dmopt fit`.

    `data` is volumes × locations. With `by_precision`, W is divided by the run's median noise
    variance, so that a noisy run counts for less beside the subject's others. The `squares` are
    those of the residuals.
    """
    regressors = basis_regressors(experiment, names, principal_curves())
    leading = regressors[:, :, : shapes_for_noise(experiment)]
    design = design_around(experiment, leading)
    weighting = NoiseModel(data, design, options, weighting_alone=True).weighting
    columns = regressors.reshape(len(regressors), -1)
    whitened = weighting.whiten_beside(columns, experiment.other_columns)
    equations = NormalEquations.of(whitened, weighting, data, threads)

    least_squares = LeastSquares(data, design, weighting.volumes)

    def residual_squares(block: slice) -> Array:
        _, residuals, _ = least_squares(block)
        return np.sum(residuals**2, axis=0)

    squares = np.concatenate(in_threads(residual_squares, column_blocks(*data.shape), threads))
    n_volumes, rank = least_squares.basis.shape
    dof = n_volumes - rank
    variance = 1.0
    if by_precision:
        variance = float(np.median(squares)) / dof
    return NormalEquations(
        gram=equations.gram / variance,
        cross=equations.cross / variance,
        squares=squares / variance,
        dof=dof,
    )


def can_estimate(equations: NormalEquations, rows: Array) -> bool:
    """Whether the canonical model can estimate the contrast `rows` (rows × conditions)."""
    canonical_gram = equations.gram[::CURVES, ::CURVES]
    return not blind_spots(canonical_gram, rows).any()


def _solve_symmetric(matrix: Array, right_side: Array) -> Array:
    """Solve a symmetric system that may be singular, whatever the units of its columns."""
    if not len(matrix):
        return right_side
    scale = np.sqrt(np.maximum(np.diag(matrix), _TINY))[:, None]
    inverse = pinv(matrix / scale / scale.T, _SINGULAR)
    return inverse @ (right_side / scale) / scale


def _with_positive_norm(columns: Array, gram: Array) -> Array:
    """The combinations of regressors whose squared norm is above 0.

    Blocks without rest sum to the run's constant. What is left of their sum is rounding, which may
    be negative.
    """
    squared_norms = np.einsum("ij,ik,kj->j", columns, gram, columns)
    return columns[:, squared_norms > 0]


def _departures(equations: NormalEquations, rows: Array) -> Array:
    """How far what should cancel is from the canonical shape, at each location, in standard errors.

    It is the root of F − 1, for the F that tests its other leading curves.
    """
    cancelling = null_space(rows)
    if not cancelling.size or equations.squares is None:
        return np.full(equations.cross.shape[1], np.inf)
    gram = equations.gram
    curves = np.eye(CURVES)
    contrast_columns = np.kron(pinv(rows), curves[:, :_LEADING])
    canonical_columns = np.kron(cancelling, curves[:, :1])
    untested = _with_positive_norm(np.hstack([contrast_columns, canonical_columns]), gram)
    tested = np.kron(cancelling, curves[:, 1:_LEADING])

    # The tested columns are made orthogonal to the untested ones, and then orthonormal.
    on_untested = _solve_symmetric(untested.T @ gram @ untested, untested.T @ gram @ tested)
    tested = _with_positive_norm(tested - untested @ on_untested, gram)
    tested /= np.sqrt(np.einsum("ij,ik,kj->j", tested, gram, tested))
    orthonormal = tested @ inverse_root(tested.T @ gram @ tested, _COLLINEAR)
    weights = orthonormal.T.astype(np.float32)

    explained = np.sum((weights @ equations.cross) ** 2, axis=0)
    mean_square = explained / max(len(weights), 1)
    noise_variance = np.maximum(equations.squares / equations.dof, _LEAST_VARIANCE)
    f = mean_square / noise_variance
    return np.sqrt(np.maximum(f - 1, 0))


def _estimators(gram: Array, rows: Array, n_free: int, n_fitted: int, limit: float) -> Array:
    """The matrix that turns XᵀWY into the coefficients of each row's first `n_fitted` curves.

    It is a ridge regression on the columns C⁺ ⊗ those curves, and null(C) ⊗ all curves. All but
    each row's first `n_free` have a prior. Its SDs are in standard errors of a condition's
    canonical effect, and are at most `limit` but for the canonical curve's.
    """
    prior_sds = _STRONGEST_Z * typical_amounts()
    prior_sds[1:] = np.minimum(prior_sds[1:], limit)
    canonical_precisions = np.diag(gram)[::CURVES]
    ridge = np.outer(canonical_precisions, prior_sds**-2).ravel()

    tested = np.kron(pinv(rows), np.eye(CURVES, n_fitted))
    nuisance = np.kron(null_space(rows), np.eye(CURVES))
    columns = np.hstack([tested, nuisance])
    has_prior = np.tile(np.arange(n_fitted) >= n_free, len(rows))
    with_prior = np.hstack([tested * has_prior, nuisance])
    penalty = with_prior.T @ (ridge[:, None] * with_prior)
    penalised = columns.T @ gram @ columns + penalty
    return _solve_symmetric(penalised, columns.T)[: tested.shape[1]]


def contrast_response(
    equations: NormalEquations, rows: Array, count: int, fitted: int | None = None
) -> Array:
    """A contrast's response, as the coefficients of `count` curves: rows × curves × locations.

    With one curve, it is the canonical effect. With `fitted`, there are so many curves, of which
    the later ones have a prior.

    A wide prior on what should cancel leaves nothing to test where events follow each other at a
    near-fixed lag. So at each location it is only as wide as that departs from the canonical shape.
    """
    n_fitted = fitted or count
    location_limits = np.hypot(_LIMITS[0], _WIDER_THAN_SEEN * _departures(equations, rows))
    # Each location's place among `_LIMITS`, which double. It is interpolated between two of them.
    doublings = np.log2(location_limits / _LIMITS[0])
    places = np.minimum(doublings, len(_LIMITS) - 1)
    response = np.zeros((len(rows) * n_fitted, len(places)), np.float32)
    for place, limit in enumerate(_LIMITS):
        shares = np.maximum(1 - np.abs(places - place), 0)
        if shares.any():
            estimators = _estimators(equations.gram, rows, count, n_fitted, limit)
            response += shares * (estimators.astype(np.float32) @ equations.cross)
    return response.reshape(len(rows), n_fitted, -1)


def mixing(equations: NormalEquations, rows: Array, count: int) -> Array:
    """How a response's coefficients in all curves show in `count` alone: rows × count × all curves.

    That depends on the pacing of the trials. It cannot make a response from none, but it can make
    the responses of unlike designs differ.
    """
    estimators = _estimators(equations.gram, rows, count, count, _LIMITS[0])
    in_all_curves = np.kron(pinv(rows), np.eye(CURVES))
    between_rows = estimators @ equations.gram @ in_all_curves
    between_rows = between_rows.reshape(len(rows), count, len(rows), CURVES)
    return np.einsum("rarb->rab", between_rows)


def as_if_designed_alike(in_all_curves: Array, mixings: Array) -> Array:
    """A subject's coefficients under the mean of all subjects' `mixings`.

    `in_all_curves` is rows × all curves × locations, and `mixings` has a `mixing` a subject.
    Where all have one design, they are the subject's own, so no precision is lost.
    """
    mean_mixing = mixings.mean(axis=0).astype(np.float32)
    return mean_mixing @ in_all_curves
