"""A run's space after one whitening for all voxels and projecting out columns of no interest."""

import numpy as np

from ..arrays import Array, decompose, project_out
from .arma import arma_spectra, nearest_arma
from .bands import cosine_transform
from .fit import Fit
from .noise import NoiseModel
from .whiten import Whitener

_QUIETEST = 0.05  # of the mean level in the task's band


class Residualizer:
    """Maps columns (volumes × any) into that space (kept volumes × any).

    Its rows stay in the order of time, for work that cuts a run into stretches.
    """

    def __init__(
        self, whiten: Whitener, kept: Array, nuisance: Array, weights: Array | None = None
    ) -> None:
        """Any `weights` are those of the kept volumes."""
        self.whiten, self.kept = whiten, kept
        self._scale = np.sqrt(np.ones(kept.sum()) if weights is None else weights)[:, None]
        self.nuisance = decompose(whiten(self._scale * nuisance[kept]))[0]
        self.volumes = self.nuisance.shape[0] - self.nuisance.shape[1]

    @classmethod
    def of(cls, model: NoiseModel, nuisance: Array) -> "Residualizer":
        """Under the ARMA(1,1) that follows a run's spectrum in the task's band.

        It does not follow it down into a filter's stop band, which would then get all the weight.
        """
        bands, weighting = model.bands, model.weighting
        weights = bands.leakage.sum(axis=0) * (np.where(bands.in_task, 1, 1e-3) @ bands.members)
        spectrum = weighting.spectrum + _QUIETEST * np.average(weighting.spectrum, weights=weights)
        lag1, decay = nearest_arma(spectrum, weights) if np.ptp(spectrum) else (0.0, 0.0)
        whiten = Whitener.of(lag1, decay, weighting.kept)
        return cls(whiten, weighting.kept, nuisance, weighting.volumes)

    def __call__(self, columns: Array) -> Array:
        scaled = columns[self.kept] * self._scale.astype(columns.dtype)
        return project_out(self.whiten(scaled), self.nuisance.astype(columns.dtype))

    def noise_along(self, directions: Array, fit: Fit) -> Array:
        """Each location's mean noise variance along orthonormal `directions` (kept volumes × any).

        One whitening leaves locations with more or less slow noise, which their spectra know. It is
        Σₖ P(k)·S(k)·λ(k)/A(k), for the directions' mean power P and the whitener's spectrum A.
        """
        model, whiten = fit.model, self.whiten
        whitened = arma_spectra(whiten.gain[:1], np.array([whiten.decay]), len(self.kept))[0]
        power = np.mean(cosine_transform(directions, self.kept) ** 2, axis=1)
        by_band = model.bands.members @ (power * model.weighting.spectrum / whitened)
        return fit.noise.levels @ by_band.astype(np.float32)

    def restore(self, white: Array) -> Array:
        """Design columns with a peak of 1 that span `white` in this space."""
        columns = np.zeros((len(self.kept), white.shape[1]))
        columns[self.kept] = self.whiten.undo(white) / self._scale
        return columns / columns[np.abs(columns).argmax(axis=0), np.arange(white.shape[1])]
