"""The general linear model, by weighted least squares with a sandwich variance.

`fit_glm` is step 6 of "The GLM" in docs/methods.md, and `NoiseModel` runs the steps before it. A
location's noise spectrum is the run's, times that location's *level* in each *band* of frequencies.
A *parcel* is a set of locations that are fitted together; `merge_fits` joins several.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import TINY_FLOAT32, Array, Table2D, column_blocks, in_threads
from ..model.design import DesignMatrix
from ..options.first_level import NoiseOptions
from .bands import cosine_transform
from .least_squares import LeastSquares
from .noise import NoiseModel

DEFAULT_NOISE = NoiseOptions()


@dataclass(frozen=True)
class NoiseLevels:
    """Each location's noise, as far as the variance of an estimate needs it.

    `levels` and `variance` are in the data's unit squared. `log_covariance` says how uncertain the
    logarithms of the levels are.
    """

    parcel: Array  # locations; the index of each one's parcel
    levels: Array  # locations × bands
    log_covariance: Array  # parcels × bands × bands
    variance: Array  # locations; the marginal variance of the noise
    dof: int

    @classmethod
    def by_location(cls, variance: Array, dof: int) -> "NoiseLevels":
        """The noise of estimates that come with a finished covariance for each location.

        Each location is then a parcel, and has one band with a level of 1.
        """
        count = len(variance)
        parcel = np.arange(count, dtype=np.int32)
        levels = np.ones((count, 1), np.float32)
        log_covariance = np.zeros((count, 1, 1), np.float32)
        return cls(parcel, levels, log_covariance, variance, dof)


@dataclass(frozen=True)
class Fit:
    """A fitted run. A location's coefficients have the covariance Σ levels[b] · covariance[b]."""

    columns: Array  # the indices of the design columns that have `coefficients`
    coefficients: Array  # columns × locations
    covariance: Array  # parcels × bands × columns × columns
    noise: NoiseLevels
    lag1: Array  # locations; the noise's correlation at lag 1
    decay: Array  # locations; its correlation at lag 2, divided by that at lag 1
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
        by_band = model.autocovariances(lags=3).T.astype(np.float32)
        variance, lag1_covariance, lag2_covariance = by_band @ levels.T
        lag1 = lag1_covariance / variance
        divisor = np.where(lag1_covariance == 0, np.inf, lag1_covariance)  # white noise gets 0
        decay = np.clip(lag2_covariance / divisor, 0, 1)
        parcel = np.zeros(len(levels), np.int32)
        noise = NoiseLevels(parcel, levels, model.log_covariance[None], variance, dof)
        return cls(columns, coefficients, covariance, noise, lag1, decay, r_squared, model)

    def mean_spectrum(self) -> Array:
        """The mean of the locations' spectra, each at a variance of 1: one value a frequency."""
        variance = self.noise.variance[:, None]
        mean_levels = np.mean(self.noise.levels / variance, axis=0)
        by_frequency = mean_levels @ self.model.bands.members
        return by_frequency * self.model.weighting.spectrum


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
    if columns is None:
        columns = np.arange(len(design.names))
    model = NoiseModel(data, design, options, threads)
    weighting = model.weighting
    least_squares = LeastSquares(data, design, weighting.volumes)
    to_coefficients = least_squares.back[columns]
    # `whiten` applies the volumes' weights, so they are first taken out of the basis.
    unweighted_basis = least_squares.basis / least_squares.scale[:, None]
    estimators = weighting.estimators(unweighted_basis, to_coefficients)
    # L·y is the least-squares estimate plus L times its residuals, which float32 can carry.
    on_residuals = (np.sqrt(weighting.frequencies) * estimators.T).astype(np.float32)

    n_locations = data.shape[1]
    n_bands = len(model.bands.dof)
    coefficients = np.empty((len(columns), n_locations), np.float32)
    levels = np.empty((n_locations, n_bands), np.float32)
    r_squared = np.empty(n_locations, np.float32)

    def fit_block(block: slice) -> None:
        coordinates, residuals, total_squares = least_squares(block)
        unexplained = np.einsum("tv,tv->v", residuals, residuals)
        r_squared[block] = 1 - unexplained / np.maximum(total_squares, TINY_FLOAT32)
        residuals = cosine_transform(residuals, design.kept)
        coefficients[:, block] = to_coefficients @ coordinates + on_residuals @ residuals
        levels[block] = model.levels(residuals)

    in_threads(fit_block, column_blocks(*data.shape), threads)
    kept_volumes, rank = least_squares.basis.shape
    dof = kept_volumes - rank
    covariance = model.by_band(estimators)[None]  # of the one parcel
    return Fit.of(columns, coefficients, covariance, levels, r_squared, model, dof)


def merge_fits(fits: Sequence[Fit], locations: Sequence[Array]) -> Fit:
    """One fit from those of parcels at these `locations`, whose designs have the same columns."""
    order = np.argsort(np.concatenate(locations))

    def merged(by_parcel: list[Array]) -> Array:
        return np.concatenate(by_parcel)[order]

    parcel_sizes = [len(parcel) for parcel in locations]
    parcel_numbers = np.repeat(np.arange(len(fits)), parcel_sizes)
    noise = NoiseLevels(
        parcel=parcel_numbers[order],
        levels=merged([fit.noise.levels for fit in fits]),
        log_covariance=np.vstack([fit.noise.log_covariance for fit in fits]),
        variance=merged([fit.noise.variance for fit in fits]),
        dof=min(fit.noise.dof for fit in fits),
    )
    largest = max(fits, key=lambda fit: len(fit.lag1))
    return replace(
        largest,
        coefficients=np.hstack([fit.coefficients for fit in fits])[:, order],
        covariance=np.vstack([fit.covariance for fit in fits]),
        noise=noise,
        lag1=merged([fit.lag1 for fit in fits]),
        decay=merged([fit.decay for fit in fits]),
        r_squared=merged([fit.r_squared for fit in fits]),
    )
