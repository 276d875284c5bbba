"""Do held-out data show the response that a shape was learned from?

Real noise is correlated across voxels and never perfectly whitened, so neither test counts voxels.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ...arrays import Array, decompose, project_out
from ...decompositions import svd
from ...glm.tails import t_to_z

LEAST_EVIDENCE, _FULL_EVIDENCE = 1.5, 3.0  # z
SHARES = np.linspace(0, 1, 21)
_SLIGHT = (0.85, 0.95)  # correlations of the regressors: a large departure, and a slight one
_PATTERNS = 3
_FEWEST_DOF = 8
_FEWEST_PROBES = 6


def trust(z: float) -> float:
    """The share for which data count, from none to all. Shapes learned from noise would tie the
    folds to each other, and inflate z.

    >>> trust(1.0), trust(2.25), trust(9.0)
    (0.0, 0.25, 1.0)
    """
    return float(np.clip((z - LEAST_EVIDENCE) / (_FULL_EVIDENCE - LEAST_EVIDENCE), 0, 1) ** 2)


def replication(
    data: Array, dof: int, regressors: Array, amplitudes: Array
) -> list[tuple[float, float]]:
    """(weight, z) for each of the strongest spatial patterns that the training data predict.

    `data` and `regressors` are held out, and `amplitudes` (conditions × voxels) are trained. A
    pattern turns the held-out data into one time series, with its own noise.
    """
    _, strengths, patterns = svd(np.linalg.qr(regressors)[1] @ amplitudes)
    found = []
    for strength, pattern in zip(strengths[:_PATTERNS], patterns, strict=False):
        if strength <= 1e-6 * strengths[0] or dof < _FEWEST_DOF:
            continue
        predicted, series = regressors @ (amplitudes @ pattern) / strength, data @ pattern
        noise = series - predicted * (predicted @ series)
        rho = np.clip(noise[1:] @ noise[:-1] / max(noise @ noise, 1e-300), 0, 0.9)
        overlap = np.correlate(predicted, predicted, "full")[len(series) - 1 :]
        spread = max(2 * overlap @ rho ** np.arange(len(series)) - 1, 1)
        t = predicted @ series / np.sqrt(max(spread * (noise @ noise) / (dof - 1), 1e-300))
        found.append((float(strength), float(t_to_z(np.array([t]), dof - 1)[0])))
    return found


def path_moments(data: Array, start: Array, end: Array, amplitudes: Array) -> Array:
    """How held-out data fit each of `SHARES` of the way between two sets of regressors.

    Returns the products of prediction and data, and of the prediction with itself.
    """
    path = start + SHARES[:, None, None] * (end - start)
    shown, sizes = data @ amplitudes.T, amplitudes @ amplitudes.T
    return np.array([np.sum(path * shown, (1, 2)), np.sum(path * (path @ sizes), (1, 2))])


def share_earned(moments: Array, likeness: float) -> float:
    """A slight departure from the centre is kept only as far as it helps in held-out data.

    A large one is the prior's to judge: a noisy subject would otherwise lose much of its effect.
    """
    helpful = SHARES[np.argmax(moments[0] / np.sqrt(np.maximum(moments[1], 1e-100)))]
    return float(max(helpful, np.interp(likeness, _SLIGHT, [1, 0])))


def pooled(parts: Sequence[tuple[float, float]]) -> float:
    """One z. Each pair of folds appears twice, once each way, which can double the variance."""
    weights, z = np.reshape(parts, (-1, 2)).T
    return float(weights @ z / np.sqrt(2 * weights @ weights)) if weights.any() else 0.0


def energy(data: Array, nuisance: Array, regressors: Array) -> tuple[float, float]:
    """The variance explained with free amplitudes beyond noise, and the scale that noise gives it.

    This serves conditions that occur only once. Slow cosines show what noise explains, so that
    includes what the whitening missed.
    """
    sizes = np.sum(regressors**2, axis=0)
    present = sizes > 0.05 * sizes.max()
    waves = fft.idct(np.eye(len(data), min(2 * len(data) // 3, 200)), axis=0, norm="ortho")
    probes = project_out(waves, decompose(np.column_stack([nuisance, regressors]))[0])
    norms = np.linalg.norm(probes, axis=0)
    if not present.any() or np.sum(norms > 0.5) < _FEWEST_PROBES:
        return 0.0, 0.0
    basis = decompose(regressors[:, present])[0].astype(data.dtype)
    probes = (probes / np.maximum(norms, 1e-9))[:, norms > 0.5].astype(data.dtype)
    chance = np.sum((probes.T @ data) ** 2, axis=1, dtype=float)
    low, middle, high = np.percentile(chance, [10, 50, 90])
    spread = (high - low) / 2.56  # an SD that leaked signal hardly moves
    explained = np.sum((basis.T @ data) ** 2, dtype=float)
    return float(explained - middle * basis.shape[1]), float(spread * basis.shape[1])
