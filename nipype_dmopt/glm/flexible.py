"""Regressors for a response of any shape, and the voxels that show one."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from ..arrays import Array, inverse_root
from ..model.design import DesignMatrix, Experiment
from ..model.events import convolve
from ..model.hrf import Response
from ..model.splines import SplineBasis

_SCREENING_SHAPES = 5  # enough to see a response some seconds early or late
_FEWEST_VOXELS = 20  # so that no one voxel decides a shape


def basis_regressors(experiment: Experiment, names: Sequence[str], curves: Response) -> Array:
    """Volumes × `names` × curves; zero for a condition that this run lacks."""
    regressors = np.zeros((len(experiment.kept), len(names), curves.count))
    for condition in experiment.conditions:
        columns = convolve(condition, curves, experiment.frame_times)
        regressors[:, names.index(condition.name)] = columns
    return regressors


def shapes_for_noise(experiment: Experiment) -> int:
    """How many shapes each condition may have, so that half of the volumes are left over."""
    free = experiment.kept.sum() - experiment.other_columns.shape[1]
    return int(min(free // (2 * max(len(experiment.conditions), 1)), 4))


def design_around(experiment: Experiment, regressors: Array) -> DesignMatrix:
    """The design of these `regressors` (volumes × conditions × shapes) and the other columns."""
    task = regressors.reshape(len(regressors), -1)
    matrix = np.column_stack([task, experiment.other_columns])
    return DesignMatrix(
        matrix, ("",) * matrix.shape[1], experiment.kept, task.shape[1], tr=experiment.tr
    )


def noise_design(experiment: Experiment, regressors: Array, basis: SplineBasis) -> DesignMatrix:
    """A design that absorbs most plausible responses, so that its residuals are noise."""
    return design_around(experiment, regressors @ basis.plausible(shapes_for_noise(experiment)))


def responsive(gram: Array, cross: Array, basis: SplineBasis) -> Array:
    """The voxels to learn a shape from: those that stand out from noise, or all if none do.

    `gram` is XᵀX and `cross` is XᵀY (columns × voxels), for data of unit noise variance. Each
    voxel's score is its χ² on d plausible columns. The strongest k are kept, for the k at which
    their sum exceeds that of the null's order statistics by the most SDs, √(2·d·k), if that is over
    10.
    """
    shapes = np.kron(np.eye(len(gram) // basis.size), basis.plausible(_SCREENING_SHAPES))
    test = shapes @ inverse_root(shapes.T @ gram @ shapes, 1e-6)
    score = np.sum((test.T.astype(cross.dtype) @ cross) ** 2, axis=0, dtype=float)
    count, dof = len(score), test.shape[1]
    if count <= 2 * _FEWEST_VOXELS or not dof:
        return np.arange(count)
    order = np.argsort(-score)
    null = chdtri(dof, (np.arange(count) + 0.5) / count)
    level = max(np.median(score) / null[count // 2], 1e-12)
    excess = np.cumsum(score[order] / level - null) / np.sqrt(2 * dof * np.arange(1, count + 1))
    keep = _FEWEST_VOXELS + int(excess[_FEWEST_VOXELS : count // 2].argmax())
    return np.sort(order[:keep]) if excess[keep] > 10 else np.arange(count)
