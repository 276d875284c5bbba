"""Contrast estimates: from a fit, across runs, and into statistics.

*Rows* are those of a contrast's weights, of which a t contrast has one. A *band* is a range of
frequencies, and a *parcel* is a set of locations that share a design and a noise model. "Step N" is
that step of "The GLM" in docs/methods.md.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..arrays import TINY_FLOAT64, Array, consecutive_slices
from ..errors import InputError
from .fit import Fit, NoiseLevels
from .tails import f_to_z, t_to_z

_MEIER_TOLERATED = 1.05  # up to this `_meier_factor` we give the same variance as FSL and nilearn
_COVARIANCE_CELLS = 4_000_000  # 32 MB at a time
_LOCATIONS_AT_ONCE = 3000  # which then stay in the cache
_WELCH_TERM = (3.09**2 + 1) / 4  # in `small_sample_factor`, for a one-sided p of .001


@dataclass(frozen=True)
class Estimate:
    """A contrast's `effect` (voxels × rows) and `covariance` (voxels × rows × rows)."""

    effect: Array
    covariance: Array
    dof: float


def small_sample_factor(variances: Array, log_covariance: Array, dof: float) -> Array:
    """By how much to raise each variance because the noise spectrum is only an estimate.

    `variances` (bands × estimates) is what each band adds, and `log_covariance` (bands × bands) is
    that of the spectrum's logarithm. With the bands' shares a, the log of their sum has the
    variance v = aᵀ·log_covariance·a, of which a t on `dof` allows for 2/dof. A t's critical value
    has t² ≈ z²·(1 + v·(z² + 1)/4) (Welch 1947), and the factor makes up the rest at z = 3.09:

        φ = 1 + (3.09² + 1)/4 · max(v − 2/dof, 0)    (step 6)
    """
    shares = variances / np.maximum(variances.sum(axis=0), TINY_FLOAT64)
    uncertainty = np.sum(shares * (log_covariance @ shares), axis=0)
    excess = np.maximum(uncertainty - 2 / dof, 0)
    return 1 + _WELCH_TERM * excess


def _sum_over_bands(levels: Array, by_band: Array) -> Array:
    """Σ levels[:, b]·by_band[b] in float64, to which only a few levels at a time are converted.

    `levels` is locations × bands, and `by_band` is bands × rows × rows.
    """
    n_locations = len(levels)
    flattened = by_band.reshape(len(by_band), -1)
    total = np.empty((n_locations, flattened.shape[1]))
    for block in consecutive_slices(n_locations, _LOCATIONS_AT_ONCE):
        np.matmul(levels[block], flattened, out=total[block])
    return total.reshape(n_locations, *by_band.shape[1:])


@dataclass(frozen=True)
class RunEstimate:
    """One run's `effect` (locations × rows), with its covariance stored in parts.

    `by_band` is what each band adds to the covariance at a noise level of 1, and `noise` has each
    location's levels. `at` puts them together.
    """

    effect: Array
    by_band: Array  # parcels × bands × rows × rows
    noise: NoiseLevels

    def combined(self, weights: Array) -> "RunEstimate":
        """The estimate of mixtures of the rows, with these `weights` (new rows × present rows)."""
        effect = self.effect @ weights.T.astype(self.effect.dtype)
        by_band = weights @ self.by_band @ weights.T
        return RunEstimate(effect, by_band, self.noise)

    def at(self, locations: Array | slice = slice(None)) -> Estimate:
        """The estimate at some `locations`, with the covariance φ·Σ levels[b]·by_band[b] (step 6).

        φ is the mean of the rows' `small_sample_factor`.
        """
        noise = self.noise
        levels = noise.levels[locations]
        parcels = noise.parcel[locations]
        n_locations, n_bands = levels.shape
        if n_bands == 1:  # each location has a covariance of its own, with φ applied already
            covariance = levels[:, :, None] * self.by_band[parcels, 0].astype(float)
            return Estimate(self.effect[locations], covariance, noise.dof)

        covariance = np.empty((n_locations, *self.by_band.shape[2:]))
        in_parcel: Array | slice = slice(None)  # with one parcel, nothing need be copied
        for parcel, by_band in enumerate(self.by_band):
            if len(self.by_band) > 1:
                in_parcel = parcels == parcel
            variances = np.einsum("bii->bi", by_band)
            factors = small_sample_factor(variances, noise.log_covariance[parcel], noise.dof)
            covariance[in_parcel] = _sum_over_bands(levels[in_parcel], factors.mean() * by_band)
        return Estimate(self.effect[locations], covariance, noise.dof)


def estimate(fit: Fit, weights: Array) -> RunEstimate:
    """Apply `weights` (rows × design columns) to a fit."""
    coefficients = RunEstimate(fit.coefficients.T, fit.covariance, fit.noise)
    return coefficients.combined(weights[:, fit.columns])


def _invert(matrices: Array) -> Array:
    """The inverse of each of a stack of matrices."""
    if matrices.shape[1] == 1:  # a division is far faster
        return 1 / matrices
    return np.linalg.inv(matrices)


def _meier_factor(precisions: list[float], dofs: list[float]) -> float:
    """1 + 4·Σ wᵢ(1 − wᵢ)/(dofᵢ − 4), for the runs' shares wᵢ of the summed `precisions`."""
    shares = np.array(precisions) / np.sum(precisions)
    divisors = np.maximum(np.array(dofs) - 4, 1)
    return 1 + 4 * np.sum(shares * (1 - shares) / divisors)


def fixed_effects(runs: Iterable[Estimate]) -> Estimate:
    """The precision-weighted mean of runs, holding one at a time. Degrees of freedom add.

        V = (Σ Vᵢ⁻¹)⁻¹,    effect = V·Σ Vᵢ⁻¹·effectᵢ

    The weights are estimates, so V is too small, by 1 + 4·Σ wᵢ(1 − wᵢ)/(dofᵢ − 4) for the runs'
    shares wᵢ of the weight (Meier 1953, doi:10.2307/3001633). That is slight for runs of usual
    length, where we keep the formula that other tools share. Beyond 1.05, V is multiplied by it and
    divided by 1.05.
    """
    total_precision = np.zeros(1)
    weighted_effects = np.zeros(1)
    median_precisions = []
    dofs = []
    for run in runs:
        precision = _invert(run.covariance)
        total_precision = total_precision + precision
        weighted_effects = weighted_effects + np.einsum("vij,vj->vi", precision, run.effect)
        median_precisions.append(np.median(precision[:, 0, 0]))
        dofs.append(run.dof)
    covariance = _invert(total_precision)
    effect = np.einsum("vij,vj->vi", covariance, weighted_effects)
    inflation = max(_meier_factor(median_precisions, dofs) / _MEIER_TOLERATED, 1)
    return Estimate(effect, covariance * inflation, float(sum(dofs)))


def weighted_sum(runs: Iterable[tuple[float, Estimate]]) -> Estimate:
    """A sum of runs with the weights aᵢ, as in SPM:

        effect = Σ aᵢ·effectᵢ,    V = Σ aᵢ²·Vᵢ,    dof = (Σ vᵢ)²/Σ(vᵢ²/dofᵢ)

    vᵢ is the median over the locations of aᵢ²·Vᵢ (Satterthwaite 1946, Biometrics Bulletin 2:110).
    """
    effect = np.zeros(1)
    covariance = np.zeros(1)
    total_variance = 0.0
    denominator = 0.0
    for weight, run in runs:
        effect = effect + weight * run.effect
        covariance = covariance + weight**2 * run.covariance
        median_variance = float(np.median(run.covariance[:, 0, 0]))
        added_variance = weight**2 * median_variance
        total_variance += added_variance
        denominator += added_variance**2 / run.dof
    dof = round(total_variance**2 / denominator, 1)
    return Estimate(effect, covariance, dof)


def _f_maps(contrast: Estimate) -> dict[str, Array]:
    effect = contrast.effect
    rows = effect.shape[1]
    wald = np.einsum("vi,vij,vj->v", effect, _invert(contrast.covariance), effect)
    f = wald / rows
    z = f_to_z(np.maximum(f, 0), rows, contrast.dof)
    return {"F": f, "z": z, "p": ndtr(-z)}


def _t_maps(contrast: Estimate) -> dict[str, Array]:
    effect = contrast.effect[:, 0]
    variance = contrast.covariance[:, 0, 0]
    t = effect / np.sqrt(variance)
    z = t_to_z(t, contrast.dof)
    return {"effect": effect, "variance": variance, "t": t, "z": z, "p": ndtr(-z)}


def statistics(contrast: Estimate, kind: str = "t") -> dict[str, Array]:
    """The maps of a t or F contrast, each with one value a location.

        t = effect/√variance,    F = effectᵀ·covariance⁻¹·effect/rows

    p is the upper tail, so it is one-sided for t, and z is the normal deviate with that tail.
    The keys are "effect", "variance", "t", "z" and "p". An F contrast has "F", "z" and "p".
    """
    if kind == "F":
        return _f_maps(contrast)
    rows = contrast.effect.shape[1]
    if rows != 1:
        raise InputError(
            f"A t contrast has one row of weights, and this has {rows}. Test "
            "several together as an F contrast."
        )
    return _t_maps(contrast)


def statistics_in_pieces(
    piece: Callable[[slice], Estimate], voxels: int, rows: int, kind: str
) -> tuple[dict[str, Array], float]:
    """`statistics` and the dof, never holding all covariances of a large F contrast at once.

    `piece` gives the estimate, which has so many `rows`, at a slice of the `voxels`.
    """
    width = voxels
    if rows > 1:
        width = max(_COVARIANCE_CELLS // rows**2, 1)
    maps_by_piece = []
    dof = np.inf
    for start in range(0, voxels, width):
        contrast = piece(slice(start, start + width))
        maps_by_piece.append(statistics(contrast, kind))
        dof = min(dof, contrast.dof)
    whole_maps = {}
    for name in maps_by_piece[0]:
        whole_maps[name] = np.concatenate([maps[name] for maps in maps_by_piece])
    return whole_maps, dof
