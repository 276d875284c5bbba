"""Carry a pilot's noise over to a run of another length or TR.

A *pilot* is a real run whose noise stands for that of a run being planned. A spectrum has one value
for each cosine of a run's discrete cosine transform, so as many as the run has volumes. A `tr` is
in seconds.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...glm.bands import hertz
from ...glm.estimates import small_sample_factor
from ...glm.weighting import Weighting
from .fitted import PlannedFit

_FINE = 16  # samples for each frequency, so that folding leaves no gaps
_HIGHEST_RHO = 0.99  # the limit of --autocorrelation too; at 1 the noise would not be stationary
_FLOOR_PERCENTILE = 10  # of a spectrum, taken for its white floor; a round choice


def ar1_spectrum(rho: float | Array, volumes: int) -> Array:
    """The spectrum of AR(1) noise at a run's cosines, with a variance of 1.

    For n volumes, S[k] = (1 − ρ²)/(1 − 2ρ·cos(πk/n) + ρ²). For several `rho`, it has a row each.
    """
    rho = np.asarray(rho)[..., None]
    cosines = np.cos(np.pi * np.arange(volumes) / volumes)
    innovation_variance = 1 - rho**2
    return innovation_variance / (1 - 2 * rho * cosines + rho**2)


def at_another_tr(rho: Array | float, ratio: float) -> Array:
    """The AR(1) coefficient of the same noise, sampled `ratio` times as far apart.

    >>> at_another_tr(np.array([0.8]), 4).round(2)
    array([0.41])
    """
    size = np.minimum(np.abs(rho) ** ratio, _HIGHEST_RHO)
    return np.sign(rho) * size


@dataclass(frozen=True)
class PilotLocations:
    """The noise `variance` at each location of a pilot, and its correlation `lag1` at `tr`.

    Both have one value a location. The variance is in percent signal change, squared.
    """

    variance: Array
    lag1: Array
    tr: float

    def variances(self, fit: PlannedFit, tr: float) -> Array:
        """The variance of a fit planned at this `tr` in each location, whose noise is AR(1)."""
        rho = at_another_tr(self.lag1, tr / self.tr)
        spectra = ar1_spectrum(rho, len(fit.estimators))
        return self.variance * fit.variances_under(spectra)


@dataclass(frozen=True)
class Uncertainty:
    """How uncertain a pilot's spectrum is, in a few bands of frequency.

    `starts` has each band's lowest frequency, in hertz. `log_covariance` (bands × bands) is that of
    the log spectrum, and `dof` are the residual degrees of freedom of the pilot's fit.
    """

    starts: Array
    log_covariance: Array
    dof: int

    def factors(self, variances: Array, tr: float) -> Array:
        """The factor φ by which a fit will raise each contrast's variance for this uncertainty.

        `variances` (frequencies × contrasts) is what each frequency adds to the variance. φ is that
        of step 6 of "The GLM" in docs/methods.md.
        """
        frequencies = hertz(len(variances), tr)
        band_of_frequency = np.searchsorted(self.starts, frequencies, side="right") - 1
        bands = np.arange(len(self.starts))
        in_band = band_of_frequency == bands[:, None]
        return small_sample_factor(in_band @ variances, self.log_covariance, self.dof)


@dataclass(frozen=True)
class Spectrum:
    """A pilot's noise `power` at each of its frequencies. Its mean is the variance, in percent².

    `tempered` says whether the fit will use the default noise model's weights, or whiten fully.
    `uncertainty` is that of the spectrum's estimate, and `locations` has each voxel's own noise.
    """

    power: Array
    tr: float
    tempered: bool = True
    uncertainty: Uncertainty | None = None
    locations: PilotLocations | None = None

    def weighting(self, kept: Array, tr: float) -> Weighting:
        """The weighting that the fit would give another run with this noise."""
        spectrum = self.for_run(len(kept), tr)
        if self.tempered:
            return Weighting.planned(spectrum, kept, tr)
        return Weighting.planned(spectrum, kept)

    def for_run(self, volumes: int, tr: float) -> Array:
        """The spectrum of this noise in another run, with a variance of 1.

        The floor is thermal and stays white. What rises above it keeps its place in hertz, and
        is aliased where the run is too slow for it.

        >>> Spectrum(np.array([1.0, 1, 1, 1, 1, 1, 9, 9]), 1.0).for_run(4, 2.0).round(1)
        array([1.7, 1.7, 0.3, 0.3])
        """
        floor = np.percentile(self.power, _FLOOR_PERCENTILE)
        pilot_volumes = len(self.power)
        n_samples = _FINE * int(max(pilot_volumes, volumes * tr / self.tr))

        # Frequencies are shares of a Nyquist frequency: first the pilot's, and then the run's.
        in_pilot = (np.arange(n_samples) + 0.5) / n_samples
        pilot_bins = (in_pilot * pilot_volumes).astype(int)
        above_floor = np.maximum(self.power[pilot_bins] - floor, 0)
        in_run = in_pilot * tr / self.tr
        aliased = 1 - np.abs(in_run % 2 - 1)
        run_bins = np.minimum((aliased * volumes).astype(int), volumes - 1)

        summed = np.bincount(run_bins, weights=above_floor, minlength=volumes)
        power = floor + summed * volumes / n_samples
        return power / power.mean()
