"""Estimate the amplitudes of all of a run's trials together.

`design.py` explains the base design, and the trials' groups and kinds.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Table2D, column_blocks, in_threads, project_out
from ...glm.estimates import small_sample_factor
from ...glm.fit import fit_glm
from ...glm.least_squares import LeastSquares
from ...glm.weighting import Weighting
from ...options.first_level import NoiseOptions
from .design import TrialDesign

_COLLINEAR = 3e-5  # of a trial's norm; about the root of the share that `step_from_group` allows
_TINY = 1e-30  # keeps a variance above zero


@dataclass(frozen=True)
class TrialAmplitudes:
    """The trials' `effect` and `variance` (trials × voxels), and the `weighting` of their fit."""

    effect: Array
    variance: Array
    weighting: Weighting


def _mean_squares_by_trial(residuals: Array, base_fit: LeastSquares, design: TrialDesign) -> Array:
    """The residual mean square of each trial's own model (trials × voxels), for white noise.

    `residuals` (volumes × voxels) are those of the base design. A trial that adds a direction to it
    takes their part along that direction, and one degree of freedom.
    """
    trials = design.regressors[design.base.kept] * base_fit.scale[:, None]
    added = project_out(trials, base_fit.basis)
    norms = np.linalg.norm(added, axis=0)
    adds_to_base = norms > _COLLINEAR * np.linalg.norm(trials, axis=0)
    directions = added / np.where(adds_to_base, norms, np.inf)
    directions = directions.T.astype(np.float32)

    n_volumes, rank = base_fit.basis.shape
    dof = n_volumes - rank - adds_to_base.astype(int)
    base_squares = np.einsum("tv,tv->v", residuals, residuals)
    squares = np.maximum(base_squares - (directions @ residuals) ** 2, _TINY)
    return squares / dof[:, None]


def estimate_trials(
    data: Table2D, design: TrialDesign, kinds: Array, options: NoiseOptions, threads: int = 1
) -> TrialAmplitudes:
    """Each trial's amplitude in `data` (volumes × voxels), in the data's unit.

    A trial is fitted beside the sum of the others, or beside each of them (Mumford et al. 2012,
    NeuroImage 59:2636), with the weights and the sandwich variance of `fit_glm`. The noise comes
    from a model of the trials' `kinds`, without their labels. A trial that cannot be estimated has
    NaN.
    """
    noise_design = design.base
    if design.is_separate:
        noise_design = design.by_kind(kinds)
    no_columns = np.arange(0)
    fit = fit_glm(data, noise_design, options, no_columns, threads)
    weighting = fit.model.weighting
    estimators = design.estimators(weighting.whiten)
    # Bands of frequency × trials. A voxel's variances are these times its noise level in each band.
    by_band = fit.model.variances_by_band(estimators)
    by_band *= small_sample_factor(by_band, fit.model.log_covariance, fit.noise.dof)

    # As in `fit_glm`, the filters go on least-squares residuals, which float32 can carry.
    base_fit = LeastSquares(data, design.base, weighting.volumes)
    filters = weighting.filters(estimators)[:, design.base.kept] / base_fit.scale
    filters = filters.astype(np.float32)
    to_group_effects = base_fit.back[design.groups]
    n_trials = len(design.groups)
    effect, variance = np.empty((2, n_trials, data.shape[1]), np.float32)

    def solve_block(block: slice) -> None:
        coordinates, residuals, _ = base_fit(block)
        effect[:, block] = to_group_effects @ coordinates + filters @ residuals
        if options.noise_model == "ols":
            unscaled = np.sum(estimators**2, axis=0)[:, None]
            variance[:, block] = unscaled * _mean_squares_by_trial(residuals, base_fit, design)
        else:
            variance[:, block] = by_band.T.astype(np.float32) @ fit.noise.levels[block].T

    in_threads(solve_block, column_blocks(*data.shape), threads)
    effect[~design.estimable] = np.nan
    variance[~design.estimable] = np.nan
    return TrialAmplitudes(effect, variance, weighting)


def reliability(effects: Array, labels: Array) -> Array:
    """The share of a trial's variance that its label has, for `effects` (trials × voxels).

    It is the one-way intraclass correlation (MSB − MSW)/(MSB + (n₀ − 1)·MSW), for the mean squares
    between and within labels, with n₀ the labels' adjusted mean count (Shrout and Fleiss 1979,
    Psychol Bull 86:420).
    """
    _, label_of_trial, counts = np.unique(labels, return_inverse=True, return_counts=True)
    n_trials = len(labels)
    n_labels = len(counts)
    effects = effects - effects.mean(axis=0)
    membership = label_of_trial == np.arange(n_labels)[:, None]
    sums = membership.astype(effects.dtype) @ effects
    explained = (1 / counts) @ sums**2
    unexplained = np.sum(effects**2, axis=0) - explained
    between = explained / (n_labels - 1)
    within = unexplained / (n_trials - n_labels)
    mean_count = (n_trials - counts @ counts / n_trials) / (n_labels - 1)
    return (between - within) / (between + (mean_count - 1) * within + _TINY)
