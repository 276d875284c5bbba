"""The variance of the shape's score, which shows how far the voxels' noise repeats itself."""

import numpy as np

from ...arrays import Array
from ...decompositions import pinv
from .folds import Fold
from .sufficient_statistics import SufficientStatistics

_BLOCK = 10  # volumes that count as one independent piece


def block_scores(fold: Fold, sums: SufficientStatistics, shape: Array, weights: Array) -> Array:
    """Each block of volumes' part in the score (blocks × splines).

    It is Σᵥ weightᵥ Σₖ βₖᵥ·Xₖᵀrᵥ over the block's rows, with Xₖ made orthogonal to the fitted
    regressors.
    """
    beta = sums.amplitudes(shape)
    columns = np.kron(np.eye(len(beta)), shape[:, None])
    inverse = pinv(columns.T @ sums.gram @ columns, 1e-10, hermitian=True)
    fitted, weighted = fold.regressors @ shape, beta * weights
    absorbed = fitted @ (inverse @ columns.T @ sums.gram)
    free = fold.regressors - absorbed.reshape(fold.regressors.shape)
    residuals = fold.data @ weighted.T.astype(np.float32) - fitted @ beta @ weighted.T
    scores = np.einsum("tki,tk->ti", free, residuals)
    return np.add.reduceat(scores, np.arange(0, len(scores), _BLOCK))


def score_variance(sample: Fold, sums: SufficientStatistics, shape: Array, weights: Array) -> float:
    """The trace of the score's covariance in all the data, judged from a `sample` of them.

    The blocks' squared scores are summed, as for a cluster-robust variance (Liang and Zeger 1986,
    Biometrika 73:13), and scaled up by the degrees of freedom.
    """
    scores = block_scores(sample, sums, shape, weights)
    return float(np.sum(scores**2)) * sums.volumes / max(sample.dof, 1)
