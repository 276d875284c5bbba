"""Noise regressors from voxels that do not respond, after GLMdenoise (Kay et al. 2013).

This is `--denoise`; see "Noise regressors" in docs/methods.md. `noise_pools` chooses each run's
*pool* of silent voxels, whose principal *components* are the noise regressors. `replicated_z`
scores each number of components, and `best_count` chooses one.

A *shape* is one of the leading principal curves of model/library.py. A *fold* is a run, or a half
of a lone run. A *model* is the fit with the first so many components. A *kept* volume is one that
is not censored.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from ..arrays import TINY_FLOAT32, Array, column_peaks, decompose, project_out, sample_columns
from ..decompositions import eigh, pinv, svd
from ..model.design import DesignMatrix, Experiment, stack
from ..model.library import CURVES, principal_curves
from ..options.first_level import NoiseOptions
from .flexible import basis_regressors
from .noise import NoiseModel
from .residualize import Residualizer

MOST_TRIED = 12  # components; each one tried costs time, and each one used a degree of freedom
_SHAPES = 3  # for each condition, so that an early or late response is not taken for noise
_VOLUMES_A_SHAPE = 4  # so the task's columns take at most a quarter of the dof; a round choice
_NOISE_MODEL_VOXELS = 500  # a round number; they need only give one whitening for all

# The pool of silent voxels. Its shares are round choices.
_FEWEST_IN_POOL = 200  # or half of the voxels
_VOXELS_PER_POOL_VOXEL = 5  # with other runs to choose by, the pool is a fifth of the voxels
_LONE_RUN_POOL_SHARES = (0.5, 0.9)  # the least and the most
_CLEAR_P = 0.01  # the usual mark of a clear response in one voxel

# The share and least number of voxels that judge a number of components; few voxels respond in a
# usual task.
_STRONGEST_SHARE = 0.03
_FEWEST_STRONGEST = 10
_CLEAR_Z = 3.0  # the usual mark of a clear response in one voxel
_LEAST_GAIN = 1.03  # a smaller gain in z is not worth the risk of bias
_ENOUGH_GAIN = 0.9  # of the largest gain; a round choice

# A nuisance direction has a length of 1 in the run. With less than this in a half of the run, it
# is not fitted there; a round choice.
_LEAST_NUISANCE_LENGTH = 0.1
_RANK_TOLERANCE = 1e-6  # of the largest eigenvalue of XᵀX; a little above float32's rounding


@dataclass(frozen=True)
class Sample:
    """Some of a run's voxels: less the nuisance (`plain`), and also whitened (`white`).

    Both are kept volumes × voxels. `task` (kept volumes × columns) is whitened alike, and has the
    same columns in every run. `space` does that whitening.
    """

    plain: Array
    white: Array
    task: Array
    space: Residualizer

    @classmethod
    def of(cls, data: Array, experiment: Experiment, task: Array, noise: NoiseOptions) -> "Sample":
        """The sample of `data` (volumes × voxels), for a run with these `task_columns`."""
        kept = experiment.kept
        nuisance = stack(experiment.nuisance, len(data))
        data = data - data[kept].mean(axis=0)

        matrix = np.hstack([task, nuisance])
        names = ("",) * matrix.shape[1]
        design = DesignMatrix(matrix, names, kept, task.shape[1], tr=experiment.tr)
        model = NoiseModel(sample_columns(data, _NOISE_MODEL_VOXELS), design, noise)
        space = Residualizer.of(model, nuisance)

        nuisance_basis, _ = decompose(nuisance[kept])
        plain = project_out(data[kept], nuisance_basis.astype(data.dtype))
        return cls(plain, space(data), space(task), space)

    def products(self) -> tuple[Array, Array]:
        """XᵀX and XᵀY, with each voxel at a sum of squares of 1."""
        gram = self.task.T @ self.task
        cross = self.task.T.astype(np.float32) @ self.white
        lengths = np.linalg.norm(self.white, axis=0) + TINY_FLOAT32
        return gram, cross / lengths

    def components(self, pool: Array, count: int) -> Array:
        """The leading principal components (volumes × count) of a `pool`, with an SD of 1.

        They come from the differences between its voxels. A weak response that many of them share
        would otherwise be in the components, and go from there into every voxel with the opposite
        sign. So what all share is taken out, both in their own units and in SDs.
        """
        lengths = np.linalg.norm(self.plain[:, pool], axis=0) + TINY_FLOAT32
        scales = 1 / lengths
        shared_patterns = np.column_stack([scales, np.ones(len(pool))])
        shared_basis, _ = decompose(shared_patterns)
        shared_basis = shared_basis.astype(scales.dtype)
        differences = project_out((self.plain[:, pool] * scales).T, shared_basis).T

        _, eigenvectors = eigh((differences @ differences.T).astype(float))
        leading = eigenvectors[:, ::-1][:, :count]
        leading = leading * np.sign(column_peaks(leading))  # an eigenvector's sign is arbitrary

        kept = self.space.kept
        columns = np.zeros((len(kept), count))
        columns[kept] = leading * np.sqrt(len(differences))
        return columns


def _room_for_shapes(experiment: Experiment) -> int:
    """How many shapes each condition of a run can afford."""
    dof = experiment.kept.sum() - len(experiment.nuisance)
    if not experiment.conditions:
        return dof
    return dof // (_VOLUMES_A_SHAPE * len(experiment.conditions))


def task_columns(experiments: Sequence[Experiment]) -> list[Array]:
    """For each run, regressors for a plausible response to each condition of any run."""
    condition_names: list[str] = []
    regressor_names: list[str] = []
    for experiment in experiments:
        condition_names.extend(condition.name for condition in experiment.conditions)
        regressor_names.extend(experiment.regressors)
    condition_names = list(dict.fromkeys(condition_names))
    regressor_names = list(dict.fromkeys(regressor_names))

    room = min(map(_room_for_shapes, experiments))
    n_shapes = np.clip(room, 1, _SHAPES)
    curves = principal_curves().combine(np.eye(CURVES, n_shapes))

    columns_by_run = []
    for experiment in experiments:
        volumes = len(experiment.kept)
        convolved = basis_regressors(experiment, condition_names, curves)
        columns = [convolved.reshape(volumes, -1)]
        for name in regressor_names:
            columns.append(experiment.regressors.get(name, np.zeros(volumes)))
        columns_by_run.append(np.column_stack(columns))
    return columns_by_run


def _pseudoinverse(grams: Array) -> Array:
    """(XᵀX)⁺ of each of a stack of matrices XᵀX, in float32."""
    return pinv(grams, _RANK_TOLERANCE, hermitian=True).astype(np.float32)


def _explained_squares(grams: Array, crosses: Array) -> Array:
    """The explained sums of squares yᵀX(XᵀX)⁺Xᵀy, as fits × voxels.

    `grams` are XᵀX (fits × columns × columns), and `crosses` XᵀY (fits × columns × voxels).
    """
    return np.sum(crosses * (_pseudoinverse(grams) @ crosses), axis=1)


def _lone_run_pool(sample: Sample, r_squared: Array) -> Array:
    """The indices of the voxels whose `r_squared` shows no clear response.

    The pool has at least half of the voxels, and at most nine tenths.
    """
    task_basis, _ = decompose(sample.task)
    rank = task_basis.shape[1]
    residual_dof = sample.space.volumes - rank
    # In noise, R² has the distribution Beta(rank/2, residual dof/2).
    clear_r_squared = betaincinv(rank / 2, residual_dof / 2, 1 - _CLEAR_P)
    silent_share = np.mean(r_squared < clear_r_squared)
    pool_share = np.clip(silent_share, *_LONE_RUN_POOL_SHARES)
    pool_size = int(pool_share * r_squared.size)
    return np.argsort(r_squared)[:pool_size]


def noise_pools(samples: Sequence[Sample]) -> list[Array]:
    """For each run, the indices of the fifth of the voxels that respond least in the other runs.

    A pool chosen on the run's own noise hides the part of it that resembles the task, and so
    understates errors. So a lone run leaves out only those that clearly respond, or a tenth.
    """
    products = map(Sample.products, samples)
    grams, crosses = map(np.array, zip(*products, strict=True))
    if len(samples) == 1:
        r_squared = _explained_squares(grams, crosses)[0]
        return [_lone_run_pool(samples[0], r_squared)]

    # From here on, each run's entry is the sum of the other runs'.
    grams = grams.sum(axis=0) - grams
    crosses = crosses.sum(axis=0) - crosses
    explained_by_run = _explained_squares(grams, crosses)
    n_voxels = explained_by_run.shape[1]
    usual_size = max(n_voxels / _VOXELS_PER_POOL_VOXEL, _FEWEST_IN_POOL)
    pool_size = int(min(usual_size, n_voxels / 2))
    return [np.argsort(explained)[:pool_size] for explained in explained_by_run]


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
        """The models of these `rows` of a run, for its `components` (volumes × count)."""
        directions, lengths, _ = svd(sample.space.nuisance[rows])
        nuisance = directions[:, lengths > _LEAST_NUISANCE_LENGTH]
        task = project_out(sample.task[rows], nuisance)
        data = project_out(sample.white[rows], nuisance.astype(np.float32))
        noise = project_out(sample.space(components)[rows], nuisance)
        noise_basis, _ = np.linalg.qr(noise)

        gram, cross, total_squares = _sweep_out(noise_basis, task, data)
        unexplained = total_squares - _explained_squares(gram, cross)
        task_basis, _ = decompose(task)
        dof_without_components = len(task) - nuisance.shape[1] - task_basis.shape[1]
        dof = np.maximum(dof_without_components - np.arange(len(gram)), 1)
        variance = np.maximum(unexplained, TINY_FLOAT32) / dof[:, None]
        return cls(gram, cross, variance)


def _sweep_out(components: Array, task: Array, data: Array) -> tuple[Array, Array, Array]:
    """XᵀX, XᵀY and each voxel's yᵀy, with 0, 1, … components removed: the first axis of each.

    The `components`, the `task` X and the `data` Y are all rows × columns. Each orthonormal
    component q is swept out in turn:

        XᵀX ← XᵀX − (Xᵀq)(Xᵀq)ᵀ,    XᵀY ← XᵀY − (Xᵀq)(Yᵀq)ᵀ    (Frisch–Waugh–Lovell)
    """
    grams = [task.T @ task]
    crosses = [task.T.astype(np.float32) @ data]
    squares = [np.sum(data**2, axis=0, dtype=float)]
    task_loadings = components.T @ task
    data_loadings = components.T.astype(np.float32) @ data
    for in_task, in_data in zip(task_loadings, data_loadings, strict=True):
        grams.append(grams[-1] - np.outer(in_task, in_task))
        explained_cross = np.outer(in_task.astype(np.float32), in_data)
        crosses.append(crosses[-1] - explained_cross)
        squares.append(squares[-1] - in_data**2)
    return np.array(grams), np.array(crosses), np.array(squares)


def _folds(samples: Sequence[Sample], components: Sequence[Array]) -> Iterator[_NestedModels]:
    """The models of each run, or of a lone run's two halves, one at a time."""
    if len(samples) > 1:
        stretches = [slice(None)]
    else:
        middle = len(samples[0].white) // 2
        stretches = [slice(middle), slice(middle, None)]
    for sample, run_components in zip(samples, components, strict=True):
        for rows in stretches:
            yield _NestedModels.of(sample, run_components, rows)


def _strongest_in_other_folds(fold: _NestedModels, totals: _NestedModels) -> tuple[Array, Array]:
    """The voxels that respond most in the other folds, and their coefficients there.

    These are models × voxels, and models × columns × voxels. `totals` are the sums of all folds.
    """
    cross = totals.cross - fold.cross
    coefficients = _pseudoinverse(totals.gram - fold.gram) @ cross
    variance = np.maximum(totals.variance - fold.variance, TINY_FLOAT32)
    strength = np.sum(coefficients * cross, axis=1) / variance
    count = max(int(_STRONGEST_SHARE * strength.shape[1]), _FEWEST_STRONGEST)
    strongest = np.argsort(-strength, axis=1)[:, :count]
    return strongest, np.take_along_axis(coefficients, strongest[:, None], axis=2)


def _held_out_z(fold: _NestedModels, voxels: Array, coefficients: Array) -> Array:
    """Each model's mean z in a held-out `fold`, over some `voxels` (models × voxels).

    With b the other folds' `coefficients` (models × columns × voxels), z = bᵀXᵀy/√(σ²·bᵀXᵀXb).
    """
    cross = np.take_along_axis(fold.cross, voxels[:, None], axis=2)
    noise_variance = np.take_along_axis(fold.variance, voxels, axis=1)
    effect = np.sum(coefficients * cross, axis=1)
    energy = np.sum(coefficients * (fold.gram @ coefficients), axis=1)
    variance = np.maximum(energy * noise_variance, TINY_FLOAT32)
    return np.mean(effect / np.sqrt(variance), axis=1)


def _gain_in_precision(fold: _NestedModels, voxels: Array) -> Array:
    """By what factor each model lowers the standard error, on average over some `voxels`."""
    traces = np.einsum("nii->n", fold.gram)
    precision = traces[:, None] / fold.variance
    gain = np.sqrt(precision / precision[0])
    return np.mean(gain[:, voxels], axis=1)


def replicated_z(samples: Sequence[Sample], components: Sequence[Array]) -> Array:
    """For each number of components, the mean z in held-out runs, or in a lone run's halves.

    `components` are volumes × count, for each run. The other folds choose the voxels, and each
    voxel's contrast. A mean z under 3 would leave the choice to chance. The shortfall is then added
    to each score, scaled by how much that number of components lowers the standard error.
    """
    # The folds are computed twice, so that they are never all in memory.
    gram, cross, variance = np.zeros((3, 1))
    for fold in _folds(samples, components):
        gram = gram + fold.gram
        cross = cross + fold.cross
        variance = variance + fold.variance
    totals = _NestedModels(gram, cross, variance)

    z_by_fold = []
    gain_by_fold = []
    for fold in _folds(samples, components):
        strongest, coefficients = _strongest_in_other_folds(fold, totals)
        z_by_fold.append(_held_out_z(fold, strongest, coefficients))
        gain_by_fold.append(_gain_in_precision(fold, strongest[0]))
    z = np.mean(z_by_fold, axis=0)
    gain = np.mean(gain_by_fold, axis=0)
    shortfall = max(_CLEAR_Z - z.mean(), 0)
    return z + shortfall * gain / gain.mean()


def best_count(z: Array) -> int:
    """The fewest components that give nearly all of the gain, or none if that is slight.

    >>> best_count(np.array([3.0, 3.5, 3.95, 4.0])), best_count(np.array([3.0, 3.02, 2.9]))
    (2, 0)
    """
    if z.max() < _LEAST_GAIN * z[0]:
        return 0
    largest_gain = z.max() - z[0]
    is_enough = z - z[0] >= _ENOUGH_GAIN * largest_gain
    return int(np.argmax(is_enough))
