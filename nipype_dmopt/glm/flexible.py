"""Regressors for a response of any shape, and the voxels that show one.

Both serve the methods that learn a response. A *shape* is one curve of time since the onset, and a
condition has a regressor for each of its shapes. The *plausible* shapes span the leading principal
curves of model/library.py, as coefficients on a `SplineBasis`.
"""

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
_CLEAR_EXCESS = 10  # SDs; a round choice, far beyond what independent noise gives
_RANK_TOLERANCE = 1e-6  # of the largest eigenvalue of XᵀX; a little above float32's rounding
_LEAST_NOISE_LEVEL = 1e-12  # so that data of zeros can be divided by it
_MOST_SHAPES_FOR_NOISE = 4  # the library's leading curves, which follow delay and width


def basis_regressors(experiment: Experiment, names: Sequence[str], curves: Response) -> Array:
    """The regressors (volumes × `names` × curves); zero for a condition that this run lacks."""
    volumes = len(experiment.kept)
    regressors = np.zeros((volumes, len(names), curves.count))
    for condition in experiment.conditions:
        columns = convolve(condition, curves, experiment.frame_times)
        regressors[:, names.index(condition.name)] = columns
    return regressors


def shapes_for_noise(experiment: Experiment) -> int:
    """How many shapes each condition may have, so that half of the volumes are left over."""
    dof = experiment.kept.sum() - experiment.other_columns.shape[1]
    n_conditions = max(len(experiment.conditions), 1)
    affordable = dof // (2 * n_conditions)
    return int(min(affordable, _MOST_SHAPES_FOR_NOISE))


def design_around(experiment: Experiment, regressors: Array) -> DesignMatrix:
    """The design of these `regressors` (volumes × conditions × shapes) and the other columns."""
    task = regressors.reshape(len(regressors), -1)
    matrix = np.column_stack([task, experiment.other_columns])
    names = ("",) * matrix.shape[1]
    return DesignMatrix(matrix, names, experiment.kept, task.shape[1], tr=experiment.tr)


def noise_design(experiment: Experiment, regressors: Array, basis: SplineBasis) -> DesignMatrix:
    """A design that absorbs most plausible responses, so that its residuals are noise.

    `regressors` are volumes × conditions × the splines of the `basis`.
    """
    shapes = basis.plausible(shapes_for_noise(experiment))
    return design_around(experiment, regressors @ shapes)


def responsive(gram: Array, cross: Array, basis: SplineBasis) -> Array:
    """The indices of the voxels to learn from: those that stand out from noise, or all if none do.

    `gram` is XᵀX and `cross` is XᵀY (columns × voxels), for data of unit noise variance. Each
    voxel's score is its χ² on d plausible columns. The strongest k are kept, for the k at which
    their sum exceeds that of the null's order statistics by the most SDs, √(2·d·k), if that is over
    10.
    """
    n_conditions = len(gram) // basis.size
    shapes = np.kron(np.eye(n_conditions), basis.plausible(_SCREENING_SHAPES))
    orthonormal = shapes @ inverse_root(shapes.T @ gram @ shapes, _RANK_TOLERANCE)
    projection = orthonormal.T.astype(cross.dtype)
    scores = np.sum((projection @ cross) ** 2, axis=0, dtype=float)
    n_voxels = len(scores)
    dof = orthonormal.shape[1]
    if n_voxels <= 2 * _FEWEST_VOXELS or not dof:
        return np.arange(n_voxels)

    strongest_first = np.argsort(-scores)
    excess = _excess_over_noise(scores[strongest_first], dof)
    candidates = excess[_FEWEST_VOXELS : n_voxels // 2]
    n_kept = _FEWEST_VOXELS + int(candidates.argmax())
    if excess[n_kept] > _CLEAR_EXCESS:
        return np.sort(strongest_first[:n_kept])
    return np.arange(n_voxels)


def _excess_over_noise(falling_scores: Array, dof: int) -> Array:
    """For k = 1, 2, …, by how many SDs the k highest χ² on `dof` exceed those of noise."""
    count = len(falling_scores)
    upper_tails = (np.arange(count) + 0.5) / count
    null_scores = chdtri(dof, upper_tails)
    # The median voxel is taken to be silent, and so gives the scale of the noise.
    noise_level = np.median(falling_scores) / null_scores[count // 2]
    noise_level = max(noise_level, _LEAST_NOISE_LEVEL)
    summed_excess = np.cumsum(falling_scores / noise_level - null_scores)
    n_summed = np.arange(1, count + 1)
    sds = np.sqrt(2 * dof * n_summed)
    return summed_excess / sds
