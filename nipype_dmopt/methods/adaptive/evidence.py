"""Does a shape learned elsewhere fit held-out data better than the canonical one?

Real noise is correlated across voxels and never perfectly whitened, so neither test counts voxels.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ...arrays import Array, decompose, project_out
from ...glm.tails import t_to_z

_PATTERNS = 3
_FEWEST_DOF = 8
_FEWEST_PROBES = 6


def replication(
    data: Array, dof: int, learned: tuple[Array, Array], usual: tuple[Array, Array]
) -> list[tuple[float, float]]:
    """(weight, z) for each of the strongest spatial patterns that the training data predict.

    Each model is held-out regressors (volumes × conditions) and trained amplitudes (conditions ×
    voxels). A pattern turns the held-out data into one time series, with its own noise.
    """
    _, strengths, patterns = np.linalg.svd(
        np.linalg.qr(learned[0])[1] @ learned[1], full_matrices=False
    )
    found = []
    for strength, pattern in zip(strengths[:_PATTERNS], patterns, strict=False):
        predictions = np.column_stack([x @ (beta @ pattern) for x, beta in (learned, usual)])
        sizes, series = np.linalg.norm(predictions, axis=0), data @ pattern
        if strength < 1e-6 * strengths[0] or not sizes.all() or dof < _FEWEST_DOF:
            continue
        direction = predictions @ ([1, -1] / sizes)
        noise = project_out(series, decompose(predictions)[0])
        rho = np.clip(noise[1:] @ noise[:-1] / max(noise @ noise, 1e-300), 0, 0.9)
        overlap = np.correlate(direction, direction, "full")[len(series) - 1 :]
        spread = max(2 * overlap @ rho ** np.arange(len(series)) - overlap[0], overlap[0])
        t = direction @ series / np.sqrt(max(spread * (noise @ noise) / (dof - 2), 1e-300))
        found.append((strength * np.sqrt(overlap[0]), float(t_to_z(np.array([t]), dof - 2)[0])))
    return found


def pooled_replication(parts: Sequence[tuple[float, float]]) -> float:
    """One z. Each pair of folds appears twice, once each way, which can double the variance."""
    weights, z = np.reshape(parts, (-1, 2)).T
    return float(weights @ z / np.sqrt(2 * weights @ weights)) if weights.any() else 0.0


def energy(data: Array, nuisance: Array, learned: Array, usual: Array) -> tuple[float, float]:
    """The gain in explained variance with free amplitudes, and the scale that noise gives it.

    This serves conditions that occur only once. The scale is the spread of the variance that
    slow cosines explain, so it includes what the whitening missed.
    """
    both = decompose(np.column_stack([nuisance, learned, usual]))[0]
    sizes = np.sum(learned**2, axis=0)
    present = sizes > 0.05 * sizes.max()
    waves = fft.idct(np.eye(len(data), 2 * len(data) // 3), axis=0, norm="ortho")
    probes = project_out(waves, both)
    norms = np.linalg.norm(probes, axis=0)
    if not present.any() or np.sum(norms > 0.5) < _FEWEST_PROBES:
        return 0.0, 0.0
    bases = [decompose(model[:, present])[0] for model in (learned, usual)]
    gains = [np.sum((basis.T.astype(data.dtype) @ data) ** 2, dtype=float) for basis in bases]
    probes = (probes / np.maximum(norms, 1e-9))[:, norms > 0.5].astype(data.dtype)
    explained = np.sum((probes.T @ data) ** 2, axis=1, dtype=float)
    spread = (
        np.ptp(np.percentile(explained, [10, 90])) / 2.56
    )  # an SD that leaked signal hardly moves
    return float(gains[0] - gains[1]), float(spread * present.sum())
