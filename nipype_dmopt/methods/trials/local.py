"""Estimate a run's trials where each location has its own response."""

import numpy as np

from ...arrays import Array, Table2D, column_blocks, in_threads
from ...glm.estimates import small_sample_factor
from ...glm.local import LocalResiduals, local_noise_model, small_blocks, stacked_inverse
from ...model.local import LocalRegressors
from ...options.first_level import NoiseOptions
from .design import TrialDesign, step_from_group
from .estimate import TrialAmplitudes


def _estimators(trials: Array, design: TrialDesign, energies: Array) -> Array:
    """As `TrialDesign.estimators`, for each location's whitened `trials`.

    Both are locations × trials × frequencies, without the nuisance. `energies` are the groups'.
    """
    if not design.is_separate:
        return stacked_inverse(trials, energies[design.groups]) @ trials
    membership = design.groups == np.arange(design.base.n_interest)[:, None]
    sums = membership.astype(trials.dtype) @ trials
    of_groups = stacked_inverse(sums, energies) @ sums
    on_groups = trials @ of_groups.mT
    left = trials - on_groups @ sums
    absorbed = on_groups[:, np.arange(len(design.groups)), design.groups]
    unexplained, energy = (np.einsum("vtf,vtf->vt", rows, rows) for rows in (left, trials))
    left *= step_from_group(absorbed, unexplained, energy)[:, :, None]
    left += of_groups[:, design.groups]
    return left


def estimate_local_trials(
    data: Table2D,
    design: TrialDesign,
    regressors: LocalRegressors,
    kinds: Array,
    options: NoiseOptions,
    threads: int = 1,
) -> TrialAmplitudes:
    """As `estimate_trials`. Each location's `regressors`, one a trial, replace the `design`'s."""
    for_noise, of_noise = design.base, regressors.summed(design.groups)
    if design.is_separate:
        for_noise, of_noise = design.by_kind(kinds), regressors.summed(kinds)
    model = local_noise_model(data, for_noise, of_noise, options, threads)
    weighting, base = model.weighting, design.base
    residuals_of = LocalResiduals(for_noise, of_noise, model)
    nuisance = base.matrix[:, base.n_interest :]
    whitened = regressors.transformed(lambda columns: weighting.whiten_beside(columns, nuisance))
    energies = np.sum(weighting.whiten(base.matrix[base.kept, : base.n_interest]) ** 2, axis=0)
    by_band = model.variances_by_band(design.estimators(weighting.whiten))
    dof = int(np.subtract(*for_noise.basis[0].shape))
    factors = small_sample_factor(by_band, model.log_covariance, dof)
    noise_by_band = model.bands.members * weighting.noise
    effect, variance = np.empty((2, len(design.groups), data.shape[1]), np.float32)

    def solve_block(block: slice) -> None:
        transformed, residuals, _ = residuals_of(np.asarray(data[:, block], float), block)
        whitened_data = transformed.T * np.sqrt(weighting.frequencies)
        noise = model.levels(residuals) @ noise_by_band
        locations = np.arange(block.start, block.stop)
        for part in small_blocks(block, design.regressors.size):
            here = locations[part]
            estimators = _estimators(whitened.at(here), design, energies)
            effect[:, here] = (estimators @ whitened_data[part, :, None])[:, :, 0].T
            variance[:, here] = (factors * (estimators**2 @ noise[part, :, None])[:, :, 0]).T

    in_threads(solve_block, column_blocks(*data.shape), threads)
    effect[~design.estimable] = variance[~design.estimable] = np.nan
    return TrialAmplitudes(effect, variance, weighting)
