"""Noise regressors from voxels that do not respond, after GLMdenoise (Kay et al. 2013)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from ..arrays import Array, decompose, project_out, sample_columns
from ..decompositions import eigh, pinv, svd
from ..model.design import DesignMatrix, Experiment, stack
from ..model.library import CURVES, principal_curves
from ..options.first_level import NoiseOptions
from .flexible import basis_regressors
from .noise import NoiseModel
from .residualize import Residualizer

MOST_TRIED = 12  # each one tried costs time, and each one kept a degree of freedom
_SHAPES = 3  # for each condition, so that an early or late response is not taken for noise
# The share and least number of voxels that judge a number of components; few voxels respond in a
# usual task.
_STRONGEST, _FEWEST_STRONGEST = 0.03, 10
_CLEAR_P, _CLEAR_Z = 0.01, 3.0  # the usual marks of a clear response in one voxel
_FEWEST_IN_POOL = 200  # or half of the voxels
_LEAST_GAIN = 1.03  # a smaller gain in z is not worth the risk of bias
_ENOUGH = 0.9  # of the largest gain


@dataclass(frozen=True)
class Sample:
    """Some of a run's voxels: less the nuisance (`plain`), and also whitened (`white`).

    `task` is whitened alike, and has the same columns in every run.
    """

    plain: Array
    white: Array
    task: Array
    space: Residualizer

    @classmethod
    def of(cls, data: Array, experiment: Experiment, task: Array, noise: NoiseOptions) -> "Sample":
        kept, nuisance = experiment.kept, stack(experiment.nuisance, len(data))
        matrix, data = np.hstack([task, nuisance]), data - data[kept].mean(axis=0)
        design = DesignMatrix(
            matrix, ("",) * matrix.shape[1], kept, task.shape[1], tr=experiment.tr
        )
        model = NoiseModel(sample_columns(data, 500), design, noise)
        space = Residualizer.of(model, nuisance)
        plain = project_out(data[kept], decompose(nuisance[kept])[0].astype(data.dtype))
        return cls(plain, space(data), space(task), space)

    def products(self) -> tuple[Array, Array]:
        """XᵀX and XᵀY, with each voxel at a sum of squares of 1."""
        cross = self.task.T.astype(np.float32) @ self.white
        return self.task.T @ self.task, cross / (np.linalg.norm(self.white, axis=0) + 1e-30)

    def components(self, pool: Array, count: int) -> Array:
        """The leading principal components of a `pool` (volumes × count), with an SD of 1.

        They come from the differences between its voxels. A weak response that many of them share
        would otherwise be in the components, and go from there into every voxel with the opposite
        sign. So what all share is taken out, both in their own units and in SDs.
        """
        scales = 1 / (np.linalg.norm(self.plain[:, pool], axis=0) + 1e-30)
        common = decompose(np.column_stack([scales, np.ones(len(pool))]))[0].astype(scales.dtype)
        own = project_out((self.plain[:, pool] * scales).T, common).T
        leading = eigh((own @ own.T).astype(float))[1][:, : -count - 1 : -1]
        leading = leading * np.sign(leading[np.abs(leading).argmax(axis=0), np.arange(count)])
        columns = np.zeros((len(self.space.kept), count))
        columns[self.space.kept] = leading * np.sqrt(len(own))
        return columns


def task_columns(experiments: Sequence[Experiment]) -> list[Array]:
    """For each run, regressors for a plausible response to each condition of any run."""
    names = list(dict.fromkeys(c.name for each in experiments for c in each.conditions))
    ready = list(dict.fromkeys(name for each in experiments for name in each.regressors))
    room = min(
        (e.kept.sum() - len(e.nuisance)) // (4 * len(e.conditions) or 1) for e in experiments
    )
    curves = principal_curves().combine(np.eye(CURVES, np.clip(room, 1, _SHAPES)))
    columns = []
    for experiment in experiments:
        volumes = len(experiment.kept)
        flexible = basis_regressors(experiment, names, curves).reshape(volumes, -1)
        given = [experiment.regressors.get(name, np.zeros(volumes)) for name in ready]
        columns.append(np.column_stack([flexible, *given]))
    return columns


def noise_pools(samples: Sequence[Sample]) -> list[Array]:
    """For each run, the fifth of the voxels that respond least in the other runs.

    A pool chosen on the run's own noise hides the part of it that resembles the task, and so
    understates errors. So a lone run leaves out only those that clearly respond, or a tenth.
    """
    grams, crosses = (np.array(each) for each in zip(*map(Sample.products, samples), strict=True))
    if len(samples) > 1:
        grams, crosses = grams.sum(axis=0) - grams, crosses.sum(axis=0) - crosses
    shares = np.sum(crosses * (_inverse(grams) @ crosses), axis=1)
    if len(samples) > 1:
        count = int(np.clip(_FEWEST_IN_POOL, shares.shape[1] / 5, shares.shape[1] / 2))
        return [np.argsort(own)[:count] for own in shares]
    rank, dof = decompose(samples[0].task)[0].shape[1], samples[0].space.volumes
    quiet = np.mean(shares < betaincinv(rank / 2, (dof - rank) / 2, 1 - _CLEAR_P))
    return [np.argsort(shares[0])[: int(np.clip(quiet, 0.5, 0.9) * shares.size)]]


@dataclass(frozen=True)
class _NestedModels:
    """One fold of the data, under 0, 1, … components.

    `gram` is XᵀX (models × columns × columns), `cross` XᵀY (models × columns × voxels), and
    `variance` each voxel's residual variance (models × voxels).
    """

    gram: Array
    cross: Array
    variance: Array

    @classmethod
    def of(cls, sample: Sample, components: Array, rows: slice) -> "_NestedModels":
        """For these `rows` of a run. Each orthonormal component q is swept out in turn:

        XᵀX ← XᵀX − (Xᵀq)(Xᵀq)ᵀ,    XᵀY ← XᵀY − (Xᵀq)(Yᵀq)ᵀ    (Frisch–Waugh–Lovell)
        """
        left, sizes, _ = svd(sample.space.nuisance[rows])
        nuisance = left[:, sizes > 0.1]
        task = project_out(sample.task[rows], nuisance)
        data = project_out(sample.white[rows], nuisance.astype(np.float32))
        noise = np.linalg.qr(project_out(sample.space(components)[rows], nuisance))[0]
        grams, crosses = [task.T @ task], [task.T.astype(np.float32) @ data]
        squares = [np.sum(data**2, axis=0, dtype=float)]
        for shared, loadings in zip(noise.T @ task, noise.T.astype(np.float32) @ data, strict=True):
            grams.append(grams[-1] - np.outer(shared, shared))
            crosses.append(crosses[-1] - np.outer(shared.astype(np.float32), loadings))
            squares.append(squares[-1] - loadings**2)
        gram, cross = np.array(grams), np.array(crosses)
        unexplained = np.array(squares) - np.sum(cross * (_inverse(gram) @ cross), axis=1)
        dof = len(task) - nuisance.shape[1] - decompose(task)[0].shape[1] - np.arange(len(gram))
        return cls(gram, cross, np.maximum(unexplained, 1e-30) / np.maximum(dof, 1)[:, None])


def _inverse(grams: Array) -> Array:
    return pinv(grams, 1e-6, hermitian=True).astype(np.float32)


def _folds(samples: Sequence[Sample], components: Sequence[Array]) -> Iterator[_NestedModels]:
    middle = len(samples[0].white) // 2
    parts = [slice(None)] if len(samples) > 1 else [slice(middle), slice(middle, None)]
    return (
        _NestedModels.of(*pair, rows)
        for pair in zip(samples, components, strict=True)
        for rows in parts
    )


def replicated_z(samples: Sequence[Sample], components: Sequence[Array]) -> Array:
    """For each number of components, the mean z in held-out runs, or in a lone run's halves.

    The other runs choose the voxels, and each voxel's contrast. A weak response would leave the
    choice to chance, so it is made up to a z of 3 by one that gains as the standard error falls.

    With b the other runs' coefficients, a held-out run gives z = bᵀXᵀy/√(σ²·bᵀXᵀXb).
    """
    gram, cross, variance = np.zeros((3, 1))
    for fold in _folds(samples, components):
        gram, cross, variance = gram + fold.gram, cross + fold.cross, variance + fold.variance
    scores, gains = [], []
    for fold in _folds(samples, components):
        others = cross - fold.cross
        weights = _inverse(gram - fold.gram) @ others
        strength = np.sum(weights * others, axis=1) / np.maximum(variance - fold.variance, 1e-30)
        count = max(int(_STRONGEST * strength.shape[1]), _FEWEST_STRONGEST)
        best = np.argsort(-strength, axis=1)[:, :count]
        weights, own = (np.take_along_axis(a, best[:, None], 2) for a in (weights, fold.cross))
        size = np.sum(weights * (fold.gram @ weights), axis=1) * np.take_along_axis(
            fold.variance, best, 1
        )
        scores.append(
            np.mean(np.sum(weights * own, axis=1) / np.sqrt(np.maximum(size, 1e-30)), axis=1)
        )
        precision = np.einsum("nii->n", fold.gram)[:, None] / fold.variance
        gains.append(np.mean(np.sqrt(precision / precision[0])[:, best[0]], axis=1))
    z, gain = np.mean(scores, axis=0), np.mean(gains, axis=0)
    return z + max(_CLEAR_Z - z.mean(), 0) * gain / gain.mean()


def best_count(z: Array) -> int:
    """The fewest components that give nearly all of the gain, or none if that is slight.

    >>> best_count(np.array([3.0, 3.5, 3.95, 4.0])), best_count(np.array([3.0, 3.02, 2.9]))
    (2, 0)
    """
    if z.max() < _LEAST_GAIN * z[0]:
        return 0
    return int(np.argmax(z - z[0] >= _ENOUGH * (z.max() - z[0])))
