"""The weights of a run's volumes and frequencies, which all of its locations share.

These are the weights of steps 1 and 4 of "The GLM" in docs/methods.md, which step 6 applies. A
*frequency* is a row of the run's cosine transform, so there is one for each volume. The *task's
band* here runs from 1/128 Hz to `TASK_HZ`. A *kept* volume is one that is not censored.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from ..arrays import Array, decompose, project_out
from .arma import frequency_cosines
from .bands import TASK_HZ, censored_directions, cosine_transform, hertz

_DRIFT_HZ = 1 / 128  # SPM's usual high-pass; slower changes are taken for drift
# These two were chosen with "The league" of docs/validation.md in view.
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
    reference = spectrum
    if in_task.any():
        reference = spectrum[in_task]
    relative = spectrum / np.mean(reference)
    unfiltered_share = relative**2 / (relative**2 + _FILTERED**2)
    weights = unfiltered_share / (relative + model_error)
    return np.interp(np.maximum(frequencies, _DRIFT_HZ), frequencies, weights)


@dataclass(frozen=True)
class Weighting:
    """Weighted least squares, as ordinary least squares on what `whiten` returns.

    `spectrum` is that of the noise once the volumes are scaled. The weights of the `frequencies`
    need not be its inverse, so a variance comes from `noise`, as a sandwich estimate.
    """

    kept: Array  # False for the censored volumes
    volumes: Array  # the weight w of each kept volume
    frequencies: Array  # the weight ω of each frequency
    spectrum: Array  # one value a frequency

    @classmethod
    def planned(cls, spectrum: Array, kept: Array, tr: float | None = None) -> "Weighting":
        """The weighting for a known spectrum: the default fit's at this `tr`, or full whitening."""
        equal_weights = np.ones(kept.sum())
        if tr is None:
            return cls(kept, equal_weights, 1 / spectrum, spectrum)
        return cls(kept, equal_weights, tempered_weights(spectrum, tr), spectrum)

    def without(self, volumes: Array) -> "Weighting":
        """This weighting, with the `volumes` that are True censored as well."""
        is_still_kept = ~volumes[self.kept]
        return replace(self, kept=self.kept & ~volumes, volumes=self.volumes[is_still_kept])

    def _scale_frequencies(self, transformed: Array) -> Array:
        """diag(√ω)·`transformed`, for frequencies × columns."""
        return np.sqrt(self.frequencies)[:, None] * transformed

    @cached_property
    def _censored_basis(self) -> Array:
        """An orthonormal basis of the whitened spikes at the censored volumes."""
        spikes = censored_directions(self.kept)
        basis, _ = decompose(self._scale_frequencies(spikes))
        return basis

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
        cosines = frequency_cosines(len(self.kept))[1:]
        spectrum = self.spectrum[1:]
        return float(cosines @ spectrum / spectrum.sum())

    def whiten(self, values: Array) -> Array:
        """Whiten kept volumes × columns into frequencies × columns: diag(√ω)·C·diag(√w)·values.

        C is the cosine transform. What a spike at each censored volume can fit is projected out, so
        their zeros do not matter.
        """
        scale = np.sqrt(self.volumes)[:, None]
        transformed = cosine_transform(values * scale, self.kept)
        return project_out(self._scale_frequencies(transformed), self._censored_basis)

    def whiten_beside(self, columns: Array, nuisance: Array) -> Array:
        """The whitened `columns`, less all that the `nuisance` explains.

        Both have a row for every volume.
        """
        nuisance_basis, _ = decompose(self.whiten(nuisance[self.kept]))
        return project_out(self.whiten(columns[self.kept]), nuisance_basis)

    def estimators(self, design: Array, contrasts: Array) -> Array:
        """The contrasts' estimators u, whose effect is uᵀ·(whitened data): frequencies × rows.

        `design` is kept volumes × columns, and `contrasts` rows × columns. With X̃ the whitened
        design, a row c has u = X̃(X̃ᵀX̃)⁻¹c (step 6).
        """
        basis, back = decompose(self.whiten(design))
        return basis @ (contrasts @ back).T

    def filters(self, white: Array) -> Array:
        """The filters F (columns × all volumes) for which F·data = whiteᵀ·(whitened data).

        The columns of `white` (frequencies × columns) must be mixtures of what `whiten` returns.
        """
        filters = fft.idct(self._scale_frequencies(white), axis=0, norm="ortho").T
        return filters * np.sqrt(self.of_every_volume)
