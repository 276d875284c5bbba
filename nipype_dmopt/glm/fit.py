"""The general linear model, by weighted least squares with a sandwich variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Table2D, column_blocks, decompose, in_threads
from ..model.design import DesignMatrix
from ..options.first_level import NoiseOptions
from .bands import cosine_transform
from .least_squares import LeastSquares
from .noise import NoiseModel

DEFAULT_NOISE = NoiseOptions()


@dataclass(frozen=True)
class NoiseLevels:
    """Each location's noise, as far as the variance of an estimate needs it.

    Locations of one `parcel` share a design and a noise model. `levels` and `log_covariance` are
    as in `NoiseModel`.
    """

    parcel: Array  # locations
    levels: Array  # locations × bands
    log_covariance: Array  # parcels × bands × bands
    variance: Array  # locations; the marginal variance of the noise
    dof: int

    @classmethod
    def by_location(cls, variance: Array, dof: int) -> "NoiseLevels":
        """For estimates whose covariance is given whole: a parcel a location, and one band."""
        count = len(variance)
        levels = np.ones((count, 1), np.float32)
        certain = np.zeros((count, 1, 1), np.float32)
        return cls(np.arange(count, dtype=np.int32), levels, certain, variance, dof)


@dataclass(frozen=True)
class Fit:
    """A fitted run. A location's coefficients have the covariance Σ levels[b] · covariance[b]."""

    columns: Array  # the design columns whose coefficients were kept
    coefficients: Array  # columns × locations
    covariance: Array  # parcels × bands × columns × columns
    noise: NoiseLevels
    lag1: Array  # locations; the noise's correlation at lag 1
    decay: Array  # locations; its correlation at lag 2 over that
    r_squared: Array  # locations
    model: NoiseModel  # of the largest parcel

    @classmethod
    def of(
        cls,
        columns: Array,
        coefficients: Array,
        covariance: Array,
        levels: Array,
        r_squared: Array,
        model: NoiseModel,
        dof: int,
    ) -> "Fit":
        """A fit of one parcel. The noise's variance and correlations follow from its `levels`."""
        variance, at_lag1, at_lag2 = model.autocovariances(3).T.astype(np.float32) @ levels.T
        decay = np.clip(at_lag2 / np.where(at_lag1 == 0, np.inf, at_lag1), 0, 1)
        parcel = np.zeros(len(levels), np.int32)
        noise = NoiseLevels(parcel, levels, model.log_covariance[None], variance, dof)
        lag1 = at_lag1 / variance
        return cls(columns, coefficients, covariance, noise, lag1, decay, r_squared, model)

    def mean_spectrum(self) -> Array:
        """The mean of the locations' spectra, each at a variance of 1: one value a frequency."""
        levels = np.mean(self.noise.levels / self.noise.variance[:, None], axis=0)
        return levels @ self.model.bands.members * self.model.weighting.spectrum


def fit_glm(
    data: Table2D,
    design: DesignMatrix,
    options: NoiseOptions = DEFAULT_NOISE,
    columns: Array | None = None,
    threads: int = 1,
) -> Fit:
    """Fit `data` (volumes × locations), keeping the coefficients of `columns` (all by default).

    With W the run's weights, the estimator is the same in every location (step 6):

        L = (XᵀWX)⁻¹XᵀW,    β = L·y,    Cov(β) = L·V·Lᵀ

    V is the covariance that the location's own spectrum implies. This sandwich form is valid
    whatever W is (Friston et al. 2000, NeuroImage 12:196). Coefficients are in the data's unit over
    the column's.
    """
    columns = np.arange(len(design.names)) if columns is None else columns
    model = NoiseModel(data, design, options, threads)
    count = data.shape[1]
    weighting = model.weighting
    solve = LeastSquares(data, design, weighting.volumes)
    white, back = decompose(weighting.whiten(solve.basis / solve.scale[:, None]))
    estimators = white @ (solve.back[columns] @ back).T
    # L·y is the least-squares estimate plus L times its residuals, which float32 can carry.
    on_residuals = (np.sqrt(weighting.frequencies) * estimators.T).astype(np.float32)
    coefficients = np.empty((len(columns), count), np.float32)
    levels = np.empty((count, len(model.bands.dof)), np.float32)
    r_squared = np.empty(count, np.float32)

    def fit_block(block: slice) -> None:
        coordinates, residuals, total = solve(block)
        unexplained = np.einsum("tv,tv->v", residuals, residuals)
        r_squared[block] = 1 - unexplained / np.maximum(total, 1e-30)
        residuals = cosine_transform(residuals, design.kept)
        coefficients[:, block] = solve.back[columns] @ coordinates + on_residuals @ residuals
        levels[block] = model.levels(residuals)

    in_threads(fit_block, column_blocks(*data.shape), threads)
    dof = solve.basis.shape[0] - solve.basis.shape[1]
    covariance = model.by_band(estimators)[None]
    return Fit.of(columns, coefficients, covariance, levels, r_squared, model, dof)


def merge_fits(fits: Sequence[Fit], locations: Sequence[Array]) -> Fit:
    """One fit from those of parcels at these `locations`, whose designs have the same columns."""
    order = np.argsort(np.concatenate(locations))
    noise = NoiseLevels(
        parcel=np.repeat(np.arange(len(fits)), [len(own) for own in locations])[order],
        levels=np.vstack([fit.noise.levels for fit in fits])[order],
        log_covariance=np.vstack([fit.noise.log_covariance for fit in fits]),
        variance=np.concatenate([fit.noise.variance for fit in fits])[order],
        dof=min(fit.noise.dof for fit in fits),
    )
    return replace(
        max(fits, key=lambda fit: len(fit.lag1)),
        coefficients=np.hstack([fit.coefficients for fit in fits])[:, order],
        covariance=np.vstack([fit.covariance for fit in fits]),
        noise=noise,
        lag1=np.concatenate([fit.lag1 for fit in fits])[order],
        decay=np.concatenate([fit.decay for fit in fits])[order],
        r_squared=np.concatenate([fit.r_squared for fit in fits])[order],
    )
