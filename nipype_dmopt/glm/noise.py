"""A run's noise model: one weighting for all locations, and each location's own spectrum.

1. Noisy volumes get less weight (`volume_weights`).
2. The locations' pooled spectrum (`pooled_spectrum`) gives each frequency a weight (`weighting`).
3. Each location's spectrum is the pooled one, with a level, slope and curvature of its own
   (`mixture`). It enters the variances alone, so it can never move an effect.

"Step N" below means a step of "The GLM" in docs/methods.md, not an item of this list. A *frequency*
is a row of the run's cosine transform, so there is one for each volume. A *band* is a range of
them, and the *task's band* is all those in which a response can have power. A *tilt* is a candidate
slope and curvature. The bands that *judge* are those whose power enters the candidates' likelihood.
"""

from itertools import product

import numpy as np

from ..arrays import Array, Table2D, sample_columns, spread_evenly
from ..model.design import USUAL_TR, DesignMatrix
from ..options.first_level import NoiseOptions
from .arma import arma_spectra, model_grid
from .bands import Bands, cosine_transform, task_band
from .least_squares import LeastSquares
from .mixture import Mixture
from .pooled_spectrum import log_frequency, pooled_spectrum
from .volume_weights import volume_weights
from .weighting import Weighting, tempered_weights

# Enough to learn what all share, at a cost that does not grow with the brain.
_SAMPLED_LOCATIONS = 3000
# The candidate slopes and curvatures. Each is the SD over frequency that it adds to a log spectrum.
# Steps are finest near none, and both grids reach about four of the usual SDs.
_SLOPES = 0.25 * np.sinh(np.linspace(-2.4, 2.4, 19))
_CURVATURES = 0.2 * np.sinh(np.linspace(-1.8, 1.8, 9))
# Of slope and curvature. Among the locations of real scans, they are 0.1–0.35 and 0.08–0.22.
_USUAL_SDS = (0.3, 0.15)
_EMPTIED = 0.1  # of the mean power in the task's band; a band with this little counts half


def _tilts(bands: Bands, tr: float) -> tuple[Array, Array]:
    """The candidate factors on the pooled spectrum (candidates × bands), and their prior weights.

        g = exp(α·p₁ + γ·p₂)

    p₁ and p₂ are the orthonormal polynomials of degree 1 and 2 in log frequency (step 5).
    """
    log_hertz = log_frequency(bands.centres, bands.edges[-1], tr)
    end_of_task = log_hertz[bands.in_task][-1]
    log_hertz = np.minimum(log_hertz, end_of_task)
    monomials = np.vander(log_hertz, 3, increasing=True)  # bands × the degrees 0, 1 and 2

    # QR makes them orthonormal over the task's band, where each band counts by its width.
    widths = np.diff(bands.edges) * bands.in_task
    root_shares = np.sqrt(widths / widths.sum())
    _, triangle = np.linalg.qr(monomials * root_shares[:, None])
    polynomials = np.linalg.solve(triangle.T, monomials.T)[1:]  # without the constant

    grid = np.array(list(product(_SLOPES, _CURVATURES)))
    tilts = np.exp(grid @ polynomials)
    # The grid is uneven, so a candidate's weight is a normal density times the area of its cell.
    cell_areas = np.outer(np.gradient(_SLOPES), np.gradient(_CURVATURES)).ravel()
    squared_distances = np.sum((grid / _USUAL_SDS) ** 2, axis=1)
    return tilts, cell_areas * np.exp(-squared_distances / 2)


def sampled_locations(count: int) -> Array:
    """Those of `count` locations from which a `NoiseModel` is learned."""
    return spread_evenly(count, _SAMPLED_LOCATIONS)


class NoiseModel:
    """A run's noise, learned from a sample of the locations of `data` (volumes × locations).

    A location's spectrum is `weighting.spectrum` times its `levels`, which have one value a band.
    `log_covariance` (bands × bands) says how uncertain their logarithms are. `pooled` is the
    locations' mean spectrum under no model but smoothness.
    """

    def __init__(
        self,
        data: Table2D,
        design: DesignMatrix,
        options: NoiseOptions,
        threads: int = 1,
        *,
        weighting_alone: bool = False,
    ) -> None:
        """Run steps 1 to 5. `weighting_alone` spares step 5, so the model can give no variances."""
        design.check_data(data.shape)
        sample = sample_columns(data, _SAMPLED_LOCATIONS)
        kept = design.kept
        volumes = len(kept)
        self.tr = design.tr or USUAL_TR

        if options.volume_weights == "auto":
            weights, self._variance_factor = volume_weights(sample, design, threads)
        else:
            weights = np.ones(kept.sum())
            self._variance_factor = 1.0

        least_squares = LeastSquares(sample, design, weights)
        residuals = cosine_transform(least_squares.residuals(threads), kept)
        self.bands = Bands.of(least_squares.basis, kept, task_band(volumes, self.tr))
        self.pooled = pooled_spectrum(residuals, self.bands, self.tr)
        power = self.bands.power(residuals)

        if options.noise_model == "spectral":
            spectrum = self.pooled.power
            frequency_weights = tempered_weights(spectrum, self.tr)
            if not weighting_alone:
                self._learn_tilts(power)
        else:
            lag1, decay = model_grid(options.noise_model, volumes)
            spectrum = self._learn_curves(power, arma_spectra(lag1, decay, volumes))
            frequency_weights = 1 / spectrum
        self.weighting = Weighting(kept, weights, frequency_weights, spectrum)

    def _learn_tilts(self, power: Array) -> None:
        """Learn how common each tilt is (step 5), from a sample's `power` (bands × locations).

        Only the task's band judges the tilts, so breathing cannot pull a location's level off. Nor
        can a band that a filter has emptied, where only leakage and misfit are left. The covariance
        of the log levels is Ω = Ω₂ + G·Ω₁·Gᵀ: the mixture's own, and the pooled spectrum's without
        its level.
        """
        bands = self.bands
        is_judging = bands.observed & bands.in_task
        self._is_judging = is_judging
        self._is_above_task = bands.observed & ~bands.in_task
        dof = bands.dof[is_judging]

        band_means = bands.members @ self.pooled.power / np.diff(bands.edges)
        squared_means = band_means[is_judging] ** 2
        relevance = squared_means / (squared_means + _EMPTIED**2)

        tilts, hyperprior = _tilts(bands, self.tr)
        # Entry [a, b] is the power in band a of the residuals that comes from the noise in band b.
        leakage = (bands.leakage * self.pooled.power) @ bands.members.T
        expected = tilts @ leakage[is_judging].T / dof
        self._mixture = Mixture(tilts, expected, dof, relevance, power[is_judging], hyperprior)

        # Each location finds its own level, so an error in the pooled one does not matter.
        centring = np.eye(len(leakage))
        centring[:, is_judging] -= dof * relevance / (dof @ relevance)
        pooled_covariance = centring @ self.pooled.log_covariance @ centring.T
        self.log_covariance = self._mixture.log_covariance + pooled_covariance

    def _learn_curves(self, power: Array, curves: Array) -> Array:
        """Learn how common each of some spectra is, and return the typical one.

        The `curves` (candidates × frequencies) hold at all frequencies, so every band judges them.
        `power` is a sample's, as bands × locations. The typical curve is their geometric mean,
        weighted by how common they are.
        """
        bands = self.bands
        is_judging = bands.dof > 0
        self._is_judging = is_judging
        self._is_above_task = np.zeros(len(is_judging), bool)
        dof = bands.dof[is_judging]
        self._mixture = Mixture(
            gains=curves @ bands.members.T,
            expected=curves @ bands.leakage[is_judging].T / dof,
            dof=dof,
            relevance=1.0,
            sample=power[is_judging],
            hyperprior=np.ones(len(curves)),
        )
        spectrum = np.exp(self._mixture.prior @ np.log(curves))
        self._mixture.gains /= bands.members @ spectrum  # they are factors on the typical curve
        self.log_covariance = self._mixture.log_covariance
        return spectrum

    def levels(self, residuals: Array) -> Array:
        """Each location's factors on the spectrum, λ of step 5: locations × bands.

        They are in the data's unit squared. `residuals` (frequencies × locations) are the cosine
        transform of the weighted fit's.
        """
        power = self.bands.power(residuals)
        levels = self._mixture.levels(power[self._is_judging])
        # Above the task's band there are degrees of freedom enough to take the power as it is.
        is_above_task = self._is_above_task
        expected = self.bands.leakage[is_above_task] @ self.weighting.spectrum
        levels[:, is_above_task] = power[is_above_task].T / expected
        return levels * np.float32(self._variance_factor)  # κ of step 1

    def by_band(self, estimators: Array) -> Array:
        """What each band adds to the covariance of whitened `estimators` (frequencies × rows).

        The result is bands × rows × rows, at levels of 1: Σ w(f)·S(f)·e(f)·e(f)ᵀ over the band.
        """
        scaled = estimators * np.sqrt(self.weighting.noise)[:, None]
        rows_by_band = np.split(scaled, self.bands.edges[1:-1])
        return np.array([rows.T @ rows for rows in rows_by_band])

    def variances_by_band(self, estimators: Array) -> Array:
        """The diagonals of `by_band`: bands × rows."""
        noise_by_band = self.bands.members * self.weighting.noise
        return noise_by_band @ estimators**2

    def autocovariances(self, lags: int) -> Array:
        """What each band adds to the noise's covariance at the first few lags: bands × lags.

        c(lag) = Σₖ S(k)·cos(π·k·lag/n)/(n − 1),    k = 1, …, n − 1    (Wiener–Khinchin)
        """
        volumes = len(self.pooled.power)
        rows_times_lags = np.outer(np.arange(1, volumes), np.arange(lags))
        cosines = np.cos(np.pi / volumes * rows_times_lags)
        spectrum_by_band = self.bands.members * self.weighting.spectrum
        return spectrum_by_band[:, 1:] @ cosines / (volumes - 1)
