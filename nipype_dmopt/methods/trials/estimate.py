"""Estimate all of a run's trials together, each voxel under its own noise."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...arrays import Array, Table2D, column_blocks, in_threads
from ...glm.bands import full_basis
from ...glm.fit import Fit, fit_glm
from ...glm.least_squares import LeastSquares
from ...glm.noise import waves_of
from .design import TrialDesign, step_from_group


@dataclass(frozen=True)
class Trials:
    """Trials × voxels, and the `fit` that gave the noise."""

    effect: Array
    variance: Array
    fit: Fit


def _all_at_once(data: Table2D, design: TrialDesign, noise_model: str, threads: int) -> Trials:
    fit = fit_glm(data, design.base, noise_model, design.groups, threads)
    variance = fit.model.pick(np.einsum("mkk->mk", fit.covariance).astype(np.float32)).T
    variance *= fit.variance
    return Trials(fit.coefficients, variance, fit)


def _separately(data: Table2D, design: TrialDesign, noise_model: str, threads: int) -> Trials:
    """In the cosine transform, where whitening is a weight for each frequency."""
    fit, kept = fit_glm(data, design.pooled(), noise_model, np.arange(0), threads), design.base.kept
    solve, trials = LeastSquares(data, design.base), waves_of(design.regressors[kept], kept)
    basis, rank = full_basis(solve.basis, kept), solve.basis.shape[1]
    both, of_group = np.hstack([basis, trials]).astype(np.float32), solve.back[design.groups]
    dof, precision = int(kept.sum()) - rank, (1 / fit.spectra).astype(np.float32)
    effect, variance = np.empty((2, len(design.groups), data.shape[1]), np.float32)

    @cache
    def under(model: int) -> list[Array]:
        weighted = basis / fit.spectra[model][:, None]
        inverse, shared = np.linalg.inv(basis.T @ weighted), weighted.T @ trials
        absorbed, energy = inverse @ shared, 1 / fit.spectra[model] @ trials**2
        left = energy - np.sum(shared * absorbed, axis=0)
        own = np.sum(of_group.T * absorbed[:rank], axis=0)
        step, gain = step_from_group(own, left, energy), step_from_group(0 * own, left, energy)
        unscaled = np.sum(of_group @ inverse[:rank, :rank] * of_group, axis=1) + step * (1 - own)
        parts = (inverse[:, :rank] @ of_group.T, absorbed, step, gain, unscaled)
        return [each.astype(np.float32) for each in parts]

    def solved(waves: Array, models: Array, level: Array) -> Array:
        """What is added to the groups' least-squares effects, and the variances."""
        pulls = (precision[models] * waves.T) @ both
        found = np.empty((2, len(models), len(of_group)), np.float32)
        order = np.argsort(models, kind="stable")
        present, starts = np.unique(models[order], return_index=True)
        for model, own in zip(present, np.split(order, starts[1:]), strict=True):
            to_group, absorbed, step, gain, unscaled = under(model)
            on_base, on_trials = np.hsplit(pulls[own], [basis.shape[1]])
            on_trials = on_trials - on_base @ absorbed
            found[0, own] = on_base @ to_group + step * on_trials
            noise = (level[own, None] * dof - gain * on_trials**2) / (dof - (gain > 0)).astype(
                np.float32
            )
            found[1, own] = unscaled * np.maximum(noise, 0.01 * level[own, None])
        return found

    def solve_block(block: slice) -> None:
        (coordinates, residuals, _), blend = solve(block), fit.model[block]
        waves, level = waves_of(residuals, kept), fit.variance[block]
        if noise_model == "ols":
            level = np.einsum("tv,tv->v", residuals, residuals) / dof
        found = solved(waves, blend.first, level)
        if len(tied := np.flatnonzero(blend.share)):
            other = solved(waves[:, tied], blend.second[tied], level[tied])
            found[:, tied] += blend.share[tied, None] * (other - found[:, tied])
        effect[:, block] = found[0].T + of_group.astype(np.float32) @ coordinates.astype(np.float32)
        variance[:, block] = found[1].T

    in_threads(solve_block, column_blocks(*data.shape), threads)
    return Trials(effect, variance, fit)


def estimate_trials(
    data: Table2D, design: TrialDesign, noise_model: str, threads: int = 1
) -> Trials:
    """A trial that cannot be estimated has NaN."""
    found = (_separately if design.is_separate else _all_at_once)(
        data, design, noise_model, threads
    )
    found.effect[~design.estimable] = found.variance[~design.estimable] = np.nan
    return found


def reliability(effects: Array, labels: Array) -> Array:
    """The one-way intraclass correlation: the share of a trial's variance that its label has."""
    _, which, counts = np.unique(labels, return_inverse=True, return_counts=True)
    effects = effects - effects.mean(axis=0)
    sums = (which == np.arange(len(counts))[:, None]).astype(effects.dtype) @ effects
    explained = (1 / counts) @ sums**2
    between = explained / (len(counts) - 1)
    within = (np.sum(effects**2, axis=0) - explained) / (len(labels) - len(counts))
    size = (len(labels) - counts @ counts / len(labels)) / (len(counts) - 1)
    return (between - within) / (between + (size - 1) * within + 1e-30)
