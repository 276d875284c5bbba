"""One subject's response to a contrast, as the coefficients of a few curves.

All of a subject's runs are one linear model, in which each condition has all of the library's
principal curves. A contrast's response is estimated in the leading few. Whatever should cancel in
the contrast keeps them all, because what it left over would be alike in subjects who share a
design, and a group test would find it.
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


def run_equations(
    experiment: Experiment,
    names: list[str],
    data: Table2D,
    options: NoiseOptions,
    threads: int = 1,
    *,
    by_precision: bool = False,
) -> NormalEquations:
    """Under the weighting W of `dmopt fit`. `data` is volumes × locations.

    With `by_precision`, W is divided by the run's median noise variance, so that a noisy run counts
    for less beside the subject's others. The `squares` are those of the residuals.
    """
    regressors = basis_regressors(experiment, names, principal_curves())
    design = design_around(experiment, regressors[:, :, : shapes_for_noise(experiment)])
    weighting = NoiseModel(data, design, options, weighting_alone=True).weighting
    columns = regressors.reshape(len(regressors), -1)
    whitened = weighting.whiten_beside(columns, experiment.other_columns)
    equations = NormalEquations.of(whitened, weighting, data, threads)
    solve = LeastSquares(data, design, weighting.volumes)
    blocks = in_threads(
        lambda block: np.sum(solve(block)[1] ** 2, axis=0), column_blocks(*data.shape), threads
    )
    squares, dof = np.concatenate(blocks), len(solve.basis) - solve.basis.shape[1]
    variance = float(np.median(squares)) / dof if by_precision else 1.0
    gram, cross = equations.gram / variance, equations.cross / variance
    return NormalEquations(gram, cross, squares / variance, dof)


def can_estimate(equations: NormalEquations, rows: Array) -> bool:
    """Whether the canonical model can, for contrast `rows` (rows × conditions)."""
    return not blind_spots(equations.gram[::CURVES, ::CURVES], rows).any()


def _departures(equations: NormalEquations, rows: Array) -> Array:
    """How far what should cancel is from the canonical shape, at each location, in standard errors.

    It is the root of F − 1, for the F that tests its other leading curves.
    """
    curves, cancelling = np.eye(CURVES), null_space(rows)
    if not cancelling.size or equations.squares is None:
        return np.full(equations.cross.shape[1], np.inf)
    given = np.hstack(
        [np.kron(pinv(rows), curves[:, :_LEADING]), np.kron(cancelling, curves[:, :1])]
    )
    others, gram = np.kron(cancelling, curves[:, 1:_LEADING]), equations.gram
    others = others - given @ _solve(given.T @ gram @ given, given.T @ gram @ others)
    others /= np.sqrt(np.maximum(np.einsum("ij,ik,kj->j", others, gram, others), 1e-300))
    scores = (others @ inverse_root(others.T @ gram @ others, 1e-6)).T.astype(np.float32)
    mean_square = np.sum((scores @ equations.cross) ** 2, axis=0) / max(len(scores), 1)
    f = mean_square / np.maximum(equations.squares / equations.dof, 1e-30)
    return np.sqrt(np.maximum(f - 1, 0))


def _estimators(gram: Array, rows: Array, count: int, fitted: int, limit: float) -> Array:
    """What turns XᵀWY into the coefficients of each row's first `fitted` curves.

    The columns are C⁺ ⊗ those curves, and null(C) ⊗ all curves. All but each row's first `count`
    have a prior, whose SDs are at most `limit` but for the canonical curve's.
    """
    typical = _STRONGEST_Z * typical_amounts()
    typical[1:] = np.minimum(typical[1:], limit)
    ridge = np.outer(np.diag(gram)[::CURVES], typical**-2).ravel()
    tested = np.kron(pinv(rows), np.eye(CURVES, fitted))
    nuisance = np.kron(null_space(rows), np.eye(CURVES))
    columns = np.hstack([tested, nuisance])
    with_prior = np.hstack([tested * np.tile(np.arange(fitted) >= count, len(rows)), nuisance])
    penalised = columns.T @ gram @ columns + with_prior.T @ (ridge[:, None] * with_prior)
    return _solve(penalised, columns.T)[: tested.shape[1]]


def contrast_response(
    equations: NormalEquations, rows: Array, count: int, fitted: int | None = None
) -> Array:
    """Rows × `count` curves × locations. With one curve, it is the canonical effect.

    With `fitted`, there are so many curves, of which the later ones have a prior.

    A wide prior on what should cancel leaves nothing to test where events follow each other at a
    near-fixed lag. So at each location it is only as wide as that departs from the canonical shape.
    """
    fitted = fitted or count
    limits = np.hypot(_LIMITS[0], _WIDER_THAN_SEEN * _departures(equations, rows))
    steps = np.minimum(np.log2(limits / _LIMITS[0]), len(_LIMITS) - 1)
    response = np.zeros((len(rows) * fitted, len(steps)), np.float32)
    for step, limit in enumerate(_LIMITS):
        if (shares := np.maximum(1 - np.abs(steps - step), 0)).any():
            estimators = _estimators(equations.gram, rows, count, fitted, limit)
            response += shares * (estimators.astype(np.float32) @ equations.cross)
    return response.reshape(len(rows), fitted, -1)


def mixing(equations: NormalEquations, rows: Array, count: int) -> Array:
    """How a response's coefficients in all curves show in `count` alone: rows × count × all curves.

    That depends on the pacing of the trials. It cannot make a response from none, but it can make
    the responses of unlike designs differ.
    """
    estimators = _estimators(equations.gram, rows, count, count, _LIMITS[0])
    every = estimators @ equations.gram @ np.kron(pinv(rows), np.eye(CURVES))
    return np.einsum("rarb->rab", every.reshape(len(rows), count, len(rows), CURVES))


def as_if_designed_alike(in_all_curves: Array, mixings: Array) -> Array:
    """A subject's coefficients under the mean of all subjects' `mixings`.

    Where all have one design, they are the subject's own, so no precision is lost.
    """
    return mixings.mean(axis=0).astype(np.float32) @ in_all_curves


def _solve(matrix: Array, right: Array) -> Array:
    """For a symmetric matrix that may be singular, whatever the units of its columns."""
    if not len(matrix):
        return right
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))[:, None]
    return pinv(matrix / scale / scale.T, 1e-12) @ (right / scale) / scale
