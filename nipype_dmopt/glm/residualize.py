"""A run's space after one whitening for all voxels and projecting out columns of no interest.

The main fit whitens in the cosine transform, where time is lost. This whitens with an ARMA(1,1)
filter instead, whose correlation at lag k ≥ 1 is lag1 · decay^(k−1). A *kept* volume is one that is
not censored. The *task's band* is the frequencies in which a response can have power.
"""

import numpy as np

from ..arrays import Array, column_peaks, decompose, project_out
from .arma import arma_spectra, nearest_arma
from .bands import cosine_transform
from .fit import Fit
from .noise import NoiseModel
from .whiten import Whitener

# Of the mean level in the task's band. It is added to the spectrum, to fill a filter's stop band.
_QUIETEST = 0.05
_WEIGHT_ABOVE_TASK = 1e-3  # a round choice: the frequencies above the task's band barely count


class Residualizer:
    """Whitens columns (volumes × any), and projects out the nuisance (kept volumes × any).

    Its rows stay in the order of time, for work that cuts a run into stretches. `nuisance` is an
    orthonormal basis of what is projected out, and `volumes` the degrees of freedom that are left.
    """

    def __init__(
        self, whiten: Whitener, kept: Array, nuisance: Array, weights: Array | None = None
    ) -> None:
        """`nuisance` is volumes × columns, and any `weights` are those of the kept volumes."""
        self.whiten = whiten
        self.kept = kept
        if weights is None:
            weights = np.ones(kept.sum())
        self._scale = np.sqrt(weights)[:, None]
        self.nuisance, _ = decompose(whiten(self._scale * nuisance[kept]))
        kept_volumes, rank = self.nuisance.shape
        self.volumes = kept_volumes - rank

    @classmethod
    def of(cls, model: NoiseModel, nuisance: Array) -> "Residualizer":
        """A run's residualizer, under the ARMA(1,1) that follows its spectrum in the task's band.

        It does not follow it down into a filter's stop band, which would then get all the weight.
        """
        bands = model.bands
        weighting = model.weighting
        band_weights = np.where(bands.in_task, 1, _WEIGHT_ABOVE_TASK)
        left_by_the_fit = bands.leakage.sum(axis=0)  # of each frequency's noise
        weights = left_by_the_fit * (band_weights @ bands.members)
        mean_level = np.average(weighting.spectrum, weights=weights)
        spectrum = weighting.spectrum + _QUIETEST * mean_level
        if np.ptp(spectrum):
            lag1, decay = nearest_arma(spectrum, weights)
        else:
            lag1 = decay = 0.0
        whiten = Whitener.of(lag1, decay, weighting.kept)
        return cls(whiten, weighting.kept, nuisance, weighting.volumes)

    def __call__(self, columns: Array) -> Array:
        """The `columns` in this space, with their own dtype."""
        scaled = columns[self.kept] * self._scale.astype(columns.dtype)
        return project_out(self.whiten(scaled), self.nuisance.astype(columns.dtype))

    def noise_along(self, directions: Array, fit: Fit) -> Array:
        """Each location's mean noise variance along orthonormal `directions` (kept volumes × any).

        One whitening leaves some locations with more slow noise than others. The variance is
        Σₖ P(k)·S(k)·λ(k)/A(k) over the frequencies k. P is the directions' mean power, S·λ the
        location's spectrum in the `fit`, and A the whitener's spectrum.
        """
        lag1 = self.whiten.gain[:1]  # the first volume has no past, so its gain is the model's lag1
        decay = np.array([self.whiten.decay])
        whitener_spectrum = arma_spectra(lag1, decay, len(self.kept))[0]
        transformed = cosine_transform(directions, self.kept)
        power = np.mean(transformed**2, axis=1)
        by_frequency = power * fit.model.weighting.spectrum / whitener_spectrum
        by_band = fit.model.bands.members @ by_frequency
        return fit.noise.levels @ by_band.astype(np.float32)

    def restore(self, white: Array) -> Array:
        """Undo the whitening of `white` (kept volumes × columns), to give columns for a design.

        They have a row for every volume, with 0 in the censored ones, and a peak of 1.
        """
        columns = np.zeros((len(self.kept), white.shape[1]))
        columns[self.kept] = self.whiten.undo(white) / self._scale
        return columns / column_peaks(columns)
