"""A run's noise model: one weighting for all locations, and each location's own spectrum.

1. Noisy volumes get less weight (`volume_weights`).
2. The locations' pooled spectrum (`pooled_spectrum`) gives each frequency a weight (`weighting`).
3. Each location's spectrum is the pooled one, with a level, slope and curvature of its own
   (`mixture`). It enters the variances alone, so it can never move an effect.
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
# Each is the SD over frequency that it adds to a log spectrum. Steps are finest near none.
_SLOPES = 0.25 * np.sinh(np.linspace(-2.4, 2.4, 19))
_CURVATURES = 0.2 * np.sinh(np.linspace(-1.8, 1.8, 9))  # the same for the curvature
_USUAL_SDS = (0.3, 0.15)  # of the two; among the locations of real scans, 0.1–0.35 and 0.08–0.22
_EMPTIED = 0.1  # of the mean power in the task's band; a band with this little counts half


def _tilts(bands: Bands, tr: float) -> tuple[Array, Array]:
    """The candidate factors on the pooled spectrum (candidates × bands), and their prior weights.

        g = exp(α·p₁ + γ·p₂)

    p₁ and p₂ are the orthonormal polynomials of degree 1 and 2 in log frequency (step 5).
    """
    widths = np.diff(bands.edges) * bands.in_task
    axis = log_frequency(bands.centres, bands.edges[-1], tr)
    powers = np.vander(np.minimum(axis, axis[bands.in_task][-1]), 3, increasing=True)
    mixing = np.linalg.qr(powers * np.sqrt(widths / widths.sum())[:, None])[1]
    polynomials = np.linalg.solve(mixing.T, powers.T)[1:]  # orthonormal over the task's band
    grid = np.array(list(product(_SLOPES, _CURVATURES)))
    cells = np.outer(np.gradient(_SLOPES), np.gradient(_CURVATURES)).ravel()
    return np.exp(grid @ polynomials), cells * np.exp(-np.sum((grid / _USUAL_SDS) ** 2, axis=1) / 2)


def sampled_locations(count: int) -> Array:
    """Those of `count` locations from which a `NoiseModel` is learned."""
    return spread_evenly(count, _SAMPLED_LOCATIONS)


class NoiseModel:
    """Learned from a sample of the locations of `data` (volumes × locations).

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
        """With `weighting_alone`, step 5 is spared, so the model can give no variances."""
        design.check_data(data.shape)
        sample, kept = sample_columns(data, _SAMPLED_LOCATIONS), design.kept
        name, count, tr = options.noise_model, len(kept), design.tr or USUAL_TR
        volumes, self._kappa = np.ones(kept.sum()), 1.0
        if options.volume_weights == "auto":
            volumes, self._kappa = volume_weights(sample, design, threads)
        solve = LeastSquares(sample, design, volumes)
        residuals = cosine_transform(solve.residuals(threads), kept)
        self.tr, self.bands = tr, Bands.of(solve.basis, kept, task_band(count, tr))
        self.pooled, power = pooled_spectrum(residuals, self.bands, tr), self.bands.power(residuals)
        if name == "spectral":
            spectrum = self.pooled.power
            if not weighting_alone:
                self._learn_tilts(power)
            self.weighting = Weighting(kept, volumes, tempered_weights(spectrum, tr), spectrum)
        else:
            spectrum = self._learn_curves(power, arma_spectra(*model_grid(name, count), count))
            self.weighting = Weighting(kept, volumes, 1 / spectrum, spectrum)

    def _learn_tilts(self, power: Array) -> None:
        """Step 5, from a sample's `power` (bands × locations).

        Only the task's band judges the tilts, so breathing cannot pull a location's level off. Nor
        can a band that a filter has emptied, where only leakage and misfit are left. The covariance
        of the log levels is Ω = Ω₂ + G·Ω₁·Gᵀ: the mixture's own, and the pooled spectrum's without
        its level.
        """
        bands, (tilts, hyperprior) = self.bands, _tilts(self.bands, self.tr)
        self._judging, self._above = bands.observed & bands.in_task, bands.observed & ~bands.in_task
        spectrum = (bands.members @ self.pooled.power / np.diff(bands.edges))[self._judging]
        relevance = spectrum**2 / (spectrum**2 + _EMPTIED**2)
        leakage, dof = bands.leakage * self.pooled.power @ bands.members.T, bands.dof[self._judging]
        expected = tilts @ leakage[self._judging].T / dof
        self._mixture = Mixture(tilts, expected, dof, relevance, power[self._judging], hyperprior)
        # Each location finds its own level, so an error in the pooled one does not matter.
        centring = np.eye(len(leakage))
        centring[:, self._judging] -= dof * relevance / (dof @ relevance)
        self.log_covariance = (
            self._mixture.log_covariance + centring @ self.pooled.log_covariance @ centring.T
        )

    def _learn_curves(self, power: Array, curves: Array) -> Array:
        """For spectra (candidates × frequencies) that hold throughout; returns the typical one."""
        bands, members = self.bands, self.bands.members
        self._judging, self._above = bands.dof > 0, np.zeros(len(members), bool)
        expected, dof = curves @ bands.leakage[self._judging].T, bands.dof[self._judging]
        hyperprior = np.ones(len(curves))
        self._mixture = Mixture(
            curves @ members.T, expected / dof, dof, 1.0, power[self._judging], hyperprior
        )
        spectrum = np.exp(self._mixture.prior @ np.log(curves))
        self._mixture.gains /= members @ spectrum
        self.log_covariance = self._mixture.log_covariance
        return spectrum

    def levels(self, residuals: Array) -> Array:
        """λ of step 5 (locations × bands), in the data's unit squared.

        `residuals` (frequencies × locations) are the cosine transform of the weighted fit's.
        """
        power = self.bands.power(residuals)
        levels = self._mixture.levels(power[self._judging])
        # Above the task's band there are degrees of freedom enough to take the power as it is.
        expected = self.bands.leakage[self._above] @ self.weighting.spectrum
        levels[:, self._above] = power[self._above].T / expected
        return levels * np.float32(self._kappa)

    def by_band(self, estimators: Array) -> Array:
        """What each band adds to the covariance of whitened `estimators` (frequencies × rows).

        The result is bands × rows × rows, at levels of 1: Σ w(f)·S(f)·e(f)·e(f)ᵀ over the band.
        """
        scaled = estimators * np.sqrt(self.weighting.noise)[:, None]
        return np.array([part.T @ part for part in np.split(scaled, self.bands.edges[1:-1])])

    def variances_by_band(self, estimators: Array) -> Array:
        """The diagonals of `by_band`: bands × rows."""
        return self.bands.members * self.weighting.noise @ estimators**2

    def autocovariances(self, lags: int) -> Array:
        """What each band adds to the noise's covariance at the first few lags: bands × lags.

        c(lag) = Σₖ S(k)·cos(π·k·lag/n)/(n − 1),    k = 1, …, n − 1    (Wiener–Khinchin)
        """
        count = len(self.pooled.power)
        cosines = np.cos(np.pi / count * np.outer(np.arange(1, count), np.arange(lags)))
        return (self.bands.members * self.weighting.spectrum)[:, 1:] @ cosines / (count - 1)
