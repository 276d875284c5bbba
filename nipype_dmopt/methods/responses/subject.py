"""One subject's response to a contrast, as the coefficients of a few curves.

All of a subject's runs are one linear model, in which each condition has all of the library's
principal curves. A contrast's response is estimated in the leading few. Whatever should cancel in
the contrast keeps them all, because what it left over would be alike in subjects who share a
design, and a group test would find it.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Array, Table2D, sample_columns
from ...decompositions import null_space, pinv
from ...glm.flexible import basis_regressors, design_around, shapes_for_noise
from ...glm.least_squares import LeastSquares
from ...glm.noise import NoiseModel
from ...glm.normal_equations import NormalEquations
from ...model.contrasts import blind_spots
from ...model.design import Experiment
from ...model.library import CURVES, principal_curves, typical_amounts
from ...options.first_level import NoiseOptions

# The prior SD of a response that should cancel, in standard errors: a z of 20, times the root of
# 25 subjects, over whom a bias adds up.
_STRONGEST_Z = 100.0
_LOCATIONS_FOR_NOISE = 500  # enough for a median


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
    for less beside the subject's others.
    """
    regressors = basis_regressors(experiment, names, principal_curves())
    design = design_around(experiment, regressors[:, :, : shapes_for_noise(experiment)])
    weighting = NoiseModel(data, design, options, weighting_alone=True).weighting
    columns = regressors.reshape(len(regressors), -1)
    whitened = weighting.whiten_beside(columns, experiment.other_columns)
    equations = NormalEquations.of(whitened, weighting, data, threads)
    if not by_precision:
        return equations
    sample = sample_columns(data, _LOCATIONS_FOR_NOISE)
    residuals = LeastSquares(sample, design, weighting.volumes).residuals()
    dof = len(residuals) - design.basis[0].shape[1]
    variance = float(np.median(np.sum(residuals**2, axis=0))) / dof
    return replace(equations, gram=equations.gram / variance, cross=equations.cross / variance)


def can_estimate(equations: NormalEquations, rows: Array) -> bool:
    """Whether the canonical model can, for contrast `rows` (rows × conditions)."""
    return not blind_spots(equations.gram[::CURVES, ::CURVES], rows).any()


def _estimators(gram: Array, rows: Array, count: int) -> Array:
    """What turns XᵀWY into the coefficients of each row's first `count` curves.

    The tested columns are D = C⁺ ⊗ those curves, and the nuisance is N = null(C) ⊗ all curves.
    With G the `gram`, the estimator is (RᵀGD)⁻¹Rᵀ for R = D − N(Nᵀ(G + P)N)⁻¹NᵀGD. The ridge
    P is a wide prior on the nuisance. It spares the curves that a design can hardly measure.
    """
    typical = _STRONGEST_Z * typical_amounts()
    ridge = np.outer(np.diag(gram)[::CURVES], typical**-2).ravel()
    tested = np.kron(pinv(rows), np.eye(CURVES, count))
    nuisance = np.kron(null_space(rows), np.eye(CURVES))
    penalised = nuisance.T @ (gram + np.diag(ridge)) @ nuisance
    rest = tested - nuisance @ _solve(penalised, nuisance.T @ gram @ tested)
    return _solve(rest.T @ gram @ tested, rest.T)


def contrast_response(equations: NormalEquations, rows: Array, count: int) -> Array:
    """Rows × `count` curves × locations. With one curve, it is the canonical effect."""
    estimators = _estimators(equations.gram, rows, count).astype(np.float32)
    return (estimators @ equations.cross).reshape(len(rows), count, -1)


def _solve(matrix: Array, right: Array) -> Array:
    """For a symmetric matrix that may be singular, whatever the units of its columns."""
    if not len(matrix):
        return right
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))[:, None]
    return pinv(matrix / scale / scale.T, 1e-12) @ (right / scale) / scale
