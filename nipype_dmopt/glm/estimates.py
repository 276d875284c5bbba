"""Contrast estimates: from a fit, across runs, and into statistics."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..errors import InputError
from .fit import Fit, NoiseLevels
from .tails import f_to_z, t_to_z

_MEIER_TOLERATED = 1.05  # up to here we give the same variance as FSL and nilearn
_COVARIANCE_CELLS = 4_000_000  # 32 MB at a time
_IN_CACHE = 3000  # locations
_WELCH_TERM = (3.09**2 + 1) / 4  # in `small_sample_factor`, for a one-sided p of .001


@dataclass(frozen=True)
class Estimate:
    """A contrast's `effect` (voxels × rows) and `covariance` (voxels × rows × rows)."""

    effect: Array
    covariance: Array
    dof: float


def small_sample_factor(variances: Array, log_covariance: Array, dof: float) -> Array:
    """By how much to raise each variance because the noise spectrum is only an estimate.

    `variances` (bands × estimates) is what each band adds. With shares a, the log of their sum has
    the variance v = aᵀ·log_covariance·a, of which a t on `dof` allows for 2/dof. A t's critical
    value has t² ≈ z²·(1 + v·(z² + 1)/4) (Welch 1947), and the factor makes up the rest at z = 3.09.
    """
    shares = variances / np.maximum(variances.sum(axis=0), 1e-300)
    uncertainty = np.sum(shares * (log_covariance @ shares), axis=0)
    return 1 + _WELCH_TERM * np.maximum(uncertainty - 2 / dof, 0)


def _summed(levels: Array, parts: Array) -> Array:
    """Σ levels[:, b]·parts[b] in float64, to which only a few levels at a time are converted."""
    total, flat = np.empty((len(levels), parts[0].size)), parts.reshape(len(parts), -1)
    for at in range(0, len(levels), _IN_CACHE):
        np.matmul(levels[at : at + _IN_CACHE], flat, out=total[at : at + _IN_CACHE])
    return total.reshape(len(levels), *parts.shape[1:])


@dataclass(frozen=True)
class RunEstimate:
    """One run's `effect` (locations × rows). Its covariance is kept in parts, as in `Fit`."""

    effect: Array
    by_band: Array  # parcels × bands × rows × rows
    noise: NoiseLevels

    def combined(self, weights: Array) -> "RunEstimate":
        """The estimate of these mixtures of the rows."""
        effect = self.effect @ weights.T.astype(self.effect.dtype)
        return RunEstimate(effect, weights @ self.by_band @ weights.T, self.noise)

    def at(self, locations: Array | slice = slice(None)) -> Estimate:
        """The estimate at some `locations`, with the covariance φ·Σ levels[b]·by_band[b] (step 6).

        φ is the mean of the rows' `small_sample_factor`.
        """
        levels, parcels = self.noise.levels[locations], self.noise.parcel[locations]
        if levels.shape[1] == 1:  # as in `NoiseLevels.by_location`, with φ applied already
            covariance = levels[:, :, None] * self.by_band[parcels, 0].astype(float)
            return Estimate(self.effect[locations], covariance, self.noise.dof)
        covariance = np.empty((len(levels), *self.by_band.shape[2:]))
        for parcel, parts in enumerate(self.by_band):
            own = parcels == parcel if len(self.by_band) > 1 else slice(None)
            variances, uncertainty = np.einsum("bii->bi", parts), self.noise.log_covariance[parcel]
            factor = small_sample_factor(variances, uncertainty, self.noise.dof).mean()
            covariance[own] = _summed(levels[own], factor * parts)
        return Estimate(self.effect[locations], covariance, self.noise.dof)


def estimate(fit: Fit, weights: Array) -> RunEstimate:
    """Apply `weights` (rows × design columns) to a fit."""
    every = RunEstimate(fit.coefficients.T, fit.covariance, fit.noise)
    return every.combined(weights[:, fit.columns])


def _invert(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[1] == 1 else np.linalg.inv(matrices)


def fixed_effects(runs: Iterable[Estimate]) -> Estimate:
    """The precision-weighted mean of runs, holding one at a time. Degrees of freedom add.

        V = (Σ Vᵢ⁻¹)⁻¹,    effect = V·Σ Vᵢ⁻¹·effectᵢ

    The weights are estimates, so V is too small, by 1 + 4·Σ wᵢ(1 − wᵢ)/(dofᵢ − 4) for the runs'
    shares wᵢ of the weight (Meier 1953, doi:10.2307/3001633). That is slight for runs of usual
    length, where we keep the formula that other tools share. Beyond 1.05, V is multiplied by it and
    divided by 1.05.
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
    return Estimate(effect, covariance * max(meier / _MEIER_TOLERATED, 1), float(sum(dofs)))


def weighted_sum(runs: Iterable[tuple[float, Estimate]]) -> Estimate:
    """A sum of runs with the weights aᵢ, as in SPM:

        effect = Σ aᵢ·effectᵢ,    V = Σ aᵢ²·Vᵢ,    dof = (Σ vᵢ)²/Σ(vᵢ²/dofᵢ)

    vᵢ is the median over the locations of aᵢ²·Vᵢ (Satterthwaite 1946, Biometrics Bulletin 2:110).
    """
    effect, covariance, total, denominator = np.zeros(1), np.zeros(1), 0.0, 0.0
    for weight, run in runs:
        effect = effect + weight * run.effect
        covariance = covariance + weight**2 * run.covariance
        share = weight**2 * float(np.median(run.covariance[:, 0, 0]))
        total, denominator = total + share, denominator + share**2 / run.dof
    return Estimate(effect, covariance, round(total**2 / denominator, 1))


def statistics(contrast: Estimate, kind: str = "t") -> dict[str, Array]:
    """The maps of a t or F contrast, each with one value a location.

        t = effect/√variance,    F = effectᵀ·covariance⁻¹·effect/rows

    p is the upper tail, so it is one-sided for t, and z is the normal deviate with that tail.
    """
    if kind != "F" and contrast.effect.shape[1] != 1:
        raise InputError(
            f"A t contrast has one row of weights, and this has {contrast.effect.shape[1]}. Test "
            "several together as an F contrast."
        )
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
