"""The weights of a run's volumes and frequencies, which all of its locations share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from ..arrays import Array, decompose, project_out
from .bands import TASK_HZ, censored_directions, cosine_transform, hertz

_DRIFT_HZ = 1 / 128  # SPM's usual high-pass; slower changes are taken for drift
_MODEL_ERROR = 1.5  # as a multiple of the noise's mean level in the task's band
_FILTERED = 0.05  # of that level: where this little is left, the response was removed too


def tempered_weights(spectrum: Array, tr: float, model_error: float = _MODEL_ERROR) -> Array:
    """The weight of each frequency, for noise with this `spectrum` S at a run's cosines:

        w = 1/(S + λS̄) · S²/(S² + ε²S̄²),    S̄ the mean of S in the task's band.

    Full whitening, 1/S, is best only for exactly the right response. It trusts the quietest
    frequencies most, and there an assumed response is most wrong. So λS̄ counts the response's
    `model_error` as noise. The second factor leaves out what a filter has removed from the data.
    Below 1/128 Hz the weights are level: one run cannot tell noise from a slow response there.
    """
    frequencies = hertz(len(spectrum), tr)
    in_task = (frequencies > _DRIFT_HZ) & (frequencies < TASK_HZ)
    relative = spectrum / np.mean(spectrum[in_task] if in_task.any() else spectrum)
    weights = relative**2 / (relative**2 + _FILTERED**2) / (relative + model_error)
    return np.interp(np.maximum(frequencies, _DRIFT_HZ), frequencies, weights)


@dataclass(frozen=True)
class Weighting:
    """Weighted least squares, as ordinary least squares on what `whiten` returns.

    `spectrum` is that of the noise once the volumes are scaled. The weights of the `frequencies`
    need not be its inverse, so a variance comes from `noise`, as a sandwich estimate.
    """

    kept: Array
    volumes: Array  # for each kept volume
    frequencies: Array
    spectrum: Array

    @classmethod
    def planned(cls, spectrum: Array, kept: Array, tr: float | None = None) -> "Weighting":
        """For a known spectrum: the default fit's weights at this `tr`, or else full whitening."""
        weights = 1 / spectrum if tr is None else tempered_weights(spectrum, tr)
        return cls(kept, np.ones(kept.sum()), weights, spectrum)

    def without(self, volumes: Array) -> "Weighting":
        """The same, with the `volumes` that are True censored as well."""
        remaining = ~volumes[self.kept]
        return replace(self, kept=self.kept & ~volumes, volumes=self.volumes[remaining])

    @cached_property
    def _censored(self) -> Array:
        return decompose(np.sqrt(self.frequencies)[:, None] * censored_directions(self.kept))[0]

    @property
    def of_every_volume(self) -> Array:
        """The volumes' weights, with 0 for the censored ones."""
        weights = np.zeros(len(self.kept))
        weights[self.kept] = self.volumes
        return weights

    @property
    def noise(self) -> Array:
        """The variance of the noise in each row that `whiten` returns."""
        return self.frequencies * self.spectrum

    @property
    def lag1(self) -> float:
        """The noise's correlation at lag 1: Σ S(k)·cos(πk/n)/Σ S(k), without the constant."""
        cosines = np.cos(np.pi * np.arange(len(self.kept)) / len(self.kept))
        return float(cosines[1:] @ self.spectrum[1:] / self.spectrum[1:].sum())

    def whiten(self, values: Array) -> Array:
        """From kept volumes × columns to frequencies × columns: diag(√ω)·C·diag(√w)·values.

        C is the cosine transform. What a spike at each censored volume can fit is projected out, so
        their zeros do not matter.
        """
        transformed = cosine_transform(values * np.sqrt(self.volumes)[:, None], self.kept)
        return project_out(np.sqrt(self.frequencies)[:, None] * transformed, self._censored)

    def whiten_beside(self, columns: Array, nuisance: Array) -> Array:
        """`whiten`, less all that the `nuisance` explains. Both have a row for every volume."""
        explained = decompose(self.whiten(nuisance[self.kept]))[0]
        return project_out(self.whiten(columns[self.kept]), explained)

    def filters(self, white: Array) -> Array:
        """Rows (columns × all volumes) that give of raw data what `white` gives of whitened data.

        The columns of `white` must be mixtures of what `whiten` returns.
        """
        filters = fft.idct(np.sqrt(self.frequencies)[:, None] * white, axis=0, norm="ortho").T
        return filters * np.sqrt(self.of_every_volume)
