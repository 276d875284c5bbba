"""Contrast estimates: from a fit, across runs, and into statistics."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from .blend import Blend
from .fit import Fit
from .tails import f_to_z, t_to_z

_TOLERATED = 1.05
_COVARIANCE_CELLS = 4_000_000


@dataclass(frozen=True)
class Estimate:
    """A contrast's `effect` (voxels × rows) and `covariance` (voxels × rows × rows)."""

    effect: Array
    covariance: Array
    dof: float


@dataclass(frozen=True)
class RunEstimate:
    """One run's estimate, whose covariance is a voxel's `variance` times its model's `unscaled`."""

    effect: Array
    unscaled: Array
    model: Blend
    variance: Array
    dof: float

    def at(self, voxels: Array | slice = slice(None)) -> Estimate:
        covariance = self.model[voxels].pick(self.unscaled) * self.variance[voxels, None, None]
        return Estimate(self.effect[voxels], covariance, self.dof)


def estimate(fit: Fit, weights: Array) -> RunEstimate:
    """Apply `weights` (rows × design columns) to a fit."""
    weights = weights[:, fit.columns]
    effect = fit.coefficients.T @ weights.T.astype(np.float32)
    return RunEstimate(
        effect, weights @ fit.covariance @ weights.T, fit.model, fit.variance, fit.dof
    )


def _invert(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[1] == 1 else np.linalg.inv(matrices)


def fixed_effects(runs: Iterable[Estimate]) -> Estimate:
    """The precision-weighted mean of runs, holding one at a time. Degrees of freedom add.

    The weights are estimates, so the usual variance is too small, by Meier's factor
    1 + 4·Σ wᵢ(1 − wᵢ)/(dofᵢ − 4). That is slight for runs of usual length, where we keep the
    formula that other tools share. Whatever exceeds 5 % is added.
    """
    precision, weighted, shares, dofs = np.zeros(1), np.zeros(1), [], []
    for run in runs:
        inverse = _invert(run.covariance)
        precision = precision + inverse
        weighted = weighted + np.einsum("vij,vj->vi", inverse, run.effect)
        shares.append(np.median(inverse[:, 0, 0]))
        dofs.append(run.dof)
    covariance, weights = _invert(precision), np.array(shares) / np.sum(shares)
    meier = 1 + 4 * np.sum(weights * (1 - weights) / np.maximum(np.array(dofs) - 4, 1))
    effect = np.einsum("vij,vj->vi", covariance, weighted)
    return Estimate(effect, covariance * max(meier / _TOLERATED, 1), float(sum(dofs)))


def weighted_sum(runs: Iterable[tuple[float, Estimate]]) -> Estimate:
    """A weighted sum of runs, as in SPM, with Satterthwaite's dof at the median variance."""
    effect, covariance, total, spread = np.zeros(1), np.zeros(1), 0.0, 0.0
    for weight, run in runs:
        effect = effect + weight * run.effect
        covariance = covariance + weight**2 * run.covariance
        share = weight**2 * float(np.median(run.covariance[:, 0, 0]))
        total, spread = total + share, spread + share**2 / run.dof
    return Estimate(effect, covariance, round(total**2 / spread, 1))


def statistics(contrast: Estimate, kind: str = "t") -> dict[str, Array]:
    """The maps of a t or F contrast. p is the upper tail, so it is one-sided for t."""
    if kind == "F":
        rows = contrast.effect.shape[1]
        effect = contrast.effect
        f = np.einsum("vi,vij,vj->v", effect, _invert(contrast.covariance), effect) / rows
        z = f_to_z(np.maximum(f, 0), rows, contrast.dof)
        return {"F": f, "z": z, "p": ndtr(-z)}
    effect, variance = contrast.effect[:, 0], contrast.covariance[:, 0, 0]
    t = effect / np.sqrt(variance)
    z = t_to_z(t, contrast.dof)
    return {"effect": effect, "variance": variance, "t": t, "z": z, "p": ndtr(-z)}


def statistics_in_pieces(
    piece: Callable[[slice], Estimate], voxels: int, rows: int, kind: str
) -> tuple[dict[str, Array], float]:
    """`statistics` and the dof, never holding all covariances of a large F contrast at once."""
    step = voxels if rows == 1 else max(_COVARIANCE_CELLS // rows**2, 1)
    parts, dof = [], np.inf
    for at in range(0, voxels, step):
        part = piece(slice(at, at + step))
        parts.append(statistics(part, kind))
        dof = min(dof, part.dof)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, dof
