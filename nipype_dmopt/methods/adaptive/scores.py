"""How much a stretch of data pulls on the shape, which shows how far its noise repeats itself."""

import numpy as np

from ...arrays import Array
from ...decompositions import pinv
from .folds import Fold
from .pool import Pool

_BLOCK = 10  # volumes that count as one independent piece


def block_scores(fold: Fold, pool: Pool, shape: Array, weights: Array) -> Array:
    """Each block of volumes' pull (blocks × splines), allowing for the amplitudes being fitted."""
    beta = pool.amplitudes(shape)
    columns = np.kron(np.eye(len(beta)), shape[:, None])
    inverse = pinv(columns.T @ pool.gram @ columns, 1e-10, hermitian=True)
    fitted, weighted = fold.regressors @ shape, beta * weights
    absorbed = fitted @ (inverse @ columns.T @ pool.gram)
    free = fold.regressors - absorbed.reshape(fold.regressors.shape)
    residuals = fold.data @ weighted.T.astype(np.float32) - fitted @ beta @ weighted.T
    pulls = np.einsum("tki,tk->ti", free, residuals)
    return np.add.reduceat(pulls, np.arange(0, len(pulls), _BLOCK))


def score_variance(sample: Fold, pool: Pool, shape: Array, weights: Array) -> float:
    """The total variance of the whole pool's pull, judged from a `sample` of it."""
    scores = block_scores(sample, pool, shape, weights)
    return float(np.sum(scores**2)) * pool.volumes / max(sample.dof, 1)
