"""Estimate all of a run's trials together."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Table2D, column_blocks, in_threads, project_out
from ...glm.estimates import small_sample_factor
from ...glm.fit import fit_glm
from ...glm.least_squares import LeastSquares
from ...glm.weighting import Weighting
from ...options.first_level import NoiseOptions
from .design import TrialDesign


@dataclass(frozen=True)
class TrialAmplitudes:
    """Trials × voxels, and the `weighting` that they were estimated under."""

    effect: Array
    variance: Array
    weighting: Weighting


def _own_mean_squares(residuals: Array, solve: LeastSquares, design: TrialDesign) -> Array:
    """The residual mean square of each trial's own model (trials × voxels), for white noise."""
    trials = design.regressors[design.base.kept] * solve.scale[:, None]
    left = project_out(trials, solve.basis)
    adds = (sizes := np.linalg.norm(left, axis=0)) > 3e-5 * np.linalg.norm(trials, axis=0)
    directions = (left / np.where(adds, sizes, np.inf)).T.astype(np.float32)
    squares, dof = np.einsum("tv,tv->v", residuals, residuals), np.subtract(*solve.basis.shape)
    return np.maximum(squares - (directions @ residuals) ** 2, 1e-30) / (dof - adds)[:, None]


def estimate_trials(
    data: Table2D, design: TrialDesign, kinds: Array, options: NoiseOptions, threads: int = 1
) -> TrialAmplitudes:
    """Each trial's amplitude in `data` (volumes × voxels), in the data's unit.

    A trial is fitted beside the sum of the others, or beside each of them (Mumford et al. 2012,
    NeuroImage 59:2636), with the weights and the sandwich variance of `fit_glm`. The noise comes
    from a model of the trials' `kinds`, without their labels. A trial that cannot be estimated has
    NaN.
    """
    model = design.by_kind(kinds) if design.is_separate else design.base
    fit = fit_glm(data, model, options, np.arange(0), threads)
    weighting, noise, kept = fit.model.weighting, fit.noise, design.base.kept
    estimators = design.estimators(weighting.whiten)
    by_band = fit.model.variances_by_band(estimators)
    by_band *= small_sample_factor(by_band, fit.model.log_covariance, noise.dof)
    # As in `fit_glm`, the filters go on least-squares residuals, which float32 can carry.
    solve = LeastSquares(data, design.base, weighting.volumes)
    filters = (weighting.filters(estimators)[:, kept] / solve.scale).astype(np.float32)
    of_group = solve.back[design.groups]
    effect, variance = np.empty((2, len(design.groups), data.shape[1]), np.float32)

    def solve_block(block: slice) -> None:
        coordinates, residuals, _ = solve(block)
        effect[:, block] = of_group @ coordinates + filters @ residuals
        if options.noise_model == "ols":
            unscaled = np.sum(estimators**2, axis=0)[:, None]
            variance[:, block] = unscaled * _own_mean_squares(residuals, solve, design)
        else:
            variance[:, block] = by_band.T.astype(np.float32) @ noise.levels[block].T

    in_threads(solve_block, column_blocks(*data.shape), threads)
    effect[~design.estimable] = variance[~design.estimable] = np.nan
    return TrialAmplitudes(effect, variance, weighting)


def reliability(effects: Array, labels: Array) -> Array:
    """The share of a trial's variance that its label has, for `effects` (trials × voxels).

    It is the one-way intraclass correlation (MSB − MSW)/(MSB + (n₀ − 1)·MSW), with n₀ the labels'
    adjusted mean count (Shrout and Fleiss 1979, Psychol Bull 86:420).
    """
    _, which, counts = np.unique(labels, return_inverse=True, return_counts=True)
    effects = effects - effects.mean(axis=0)
    sums = (which == np.arange(len(counts))[:, None]).astype(effects.dtype) @ effects
    explained = (1 / counts) @ sums**2
    between = explained / (len(counts) - 1)
    within = (np.sum(effects**2, axis=0) - explained) / (len(labels) - len(counts))
    size = (len(labels) - counts @ counts / len(labels)) / (len(counts) - 1)
    return (between - within) / (between + (size - 1) * within + 1e-30)
