"""Estimate a run's trials where each location has its own response.

Trials of one *group* share a column of the *base* design. Least squares separate fits each trial
beside those columns, and least squares all has a group for each trial. A trial's *kind* comes from
its timing alone. An *estimator* is the vector whose product with the whitened data is a trial's
estimate, and an *energy* is a sum of squares.
"""

import numpy as np

from ...arrays import Array, Table2D, column_blocks, in_threads
from ...glm.estimates import small_sample_factor
from ...glm.local import LocalResiduals, local_noise_model, small_blocks, stacked_inverse
from ...model.local import LocalRegressors
from ...options.first_level import NoiseOptions
from .design import TrialDesign, step_from_group
from .estimate import TrialAmplitudes


def _local_estimators(trials: Array, design: TrialDesign, group_energies: Array) -> Array:
    """The estimators of each location's whitened `trials`, as `TrialDesign.estimators` makes them.

    Both are locations × trials × frequencies, with drift and confounds projected out.
    `group_energies` are those of the groups' whitened columns in the base design.
    """
    if not design.is_separate:
        return stacked_inverse(trials, group_energies[design.groups]) @ trials
    membership = design.groups == np.arange(design.base.n_interest)[:, None]
    sums = membership.astype(trials.dtype) @ trials
    group_estimators = stacked_inverse(sums, group_energies) @ sums
    on_groups = trials @ group_estimators.mT  # locations × trials × groups
    residuals = trials - on_groups @ sums
    steps = step_from_group(
        absorbed=on_groups[:, np.arange(len(design.groups)), design.groups],
        residual_energy=np.einsum("vtf,vtf->vt", residuals, residuals),
        energy=np.einsum("vtf,vtf->vt", trials, trials),
    )
    estimators = residuals  # made in place, to spare a copy
    estimators *= steps[:, :, None]
    estimators += group_estimators[:, design.groups]
    return estimators


def estimate_local_trials(
    data: Table2D,
    design: TrialDesign,
    regressors: LocalRegressors,
    kinds: Array,
    options: NoiseOptions,
    threads: int = 1,
) -> TrialAmplitudes:
    """Each trial's amplitude in `data` (volumes × locations), under each location's own response.

    It is as `estimate_trials`. Each location's `regressors`, one a trial, replace the `design`'s.
    `kinds` has a number for each trial. Under least squares separate, the noise is learned beside
    one regressor for each kind.
    """
    base = design.base
    if design.is_separate:
        noise_design = design.by_kind(kinds)
        noise_regressors = regressors.summed(kinds)
    else:
        noise_design = base
        noise_regressors = regressors.summed(design.groups)
    model = local_noise_model(data, noise_design, noise_regressors, options, threads)
    weighting = model.weighting
    local_residuals = LocalResiduals(noise_design, noise_regressors, model)
    noise_by_band = model.bands.members * weighting.noise

    nuisance = base.matrix[:, base.n_interest :]
    whitened = regressors.transformed(lambda columns: weighting.whiten_beside(columns, nuisance))
    group_regressors = base.matrix[base.kept, : base.n_interest]
    group_energies = np.sum(weighting.whiten(group_regressors) ** 2, axis=0)
    # The factors φ, which raise a variance for the spectrum's uncertainty, are the shared design's.
    by_band = model.variances_by_band(design.estimators(weighting.whiten))
    n_volumes, rank = noise_design.basis[0].shape
    factors = small_sample_factor(by_band, model.log_covariance, n_volumes - rank)
    effect, variance = np.empty((2, len(design.groups), data.shape[1]), np.float32)

    def solve_block(block: slice) -> None:
        transformed, residuals, _ = local_residuals(np.asarray(data[:, block], float), block)
        whitened_data = transformed.T * np.sqrt(weighting.frequencies)
        noise = model.levels(residuals) @ noise_by_band  # locations × frequencies
        block_locations = np.arange(block.start, block.stop)
        for part in small_blocks(block, design.regressors.size):
            locations = block_locations[part]
            estimators = _local_estimators(whitened.at(locations), design, group_energies)
            estimates = estimators @ whitened_data[part, :, None]
            sandwiches = estimators**2 @ noise[part, :, None]
            effect[:, locations] = estimates[:, :, 0].T
            variance[:, locations] = (factors * sandwiches[:, :, 0]).T

    in_threads(solve_block, column_blocks(*data.shape), threads)
    effect[~design.estimable] = np.nan
    variance[~design.estimable] = np.nan
    return TrialAmplitudes(effect, variance, weighting)
