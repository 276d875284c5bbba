"""Carry a pilot's noise over to a run of another length or TR."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...glm.bands import hertz
from ...glm.estimates import small_sample_factor
from ...glm.weighting import Weighting
from .fitted import PlannedFit

_FINE = 16  # samples for each frequency, so that folding leaves no gaps


def ar1_spectrum(rho: float | Array, volumes: int) -> Array:
    """At a run's cosines, with a variance of 1. For several `rho`, it has a row each."""
    rho = np.asarray(rho)[..., None]
    return (1 - rho**2) / (1 - 2 * rho * np.cos(np.pi * np.arange(volumes) / volumes) + rho**2)


def at_another_tr(rho: Array | float, ratio: float) -> Array:
    """The AR(1) coefficient of the same noise, sampled `ratio` times as far apart.

    >>> at_another_tr(np.array([0.8]), 4).round(2)
    array([0.41])
    """
    return np.sign(rho) * np.minimum(np.abs(rho) ** ratio, 0.99)


@dataclass(frozen=True)
class PilotLocations:
    """The noise `variance` at each location of a pilot, and its correlation `lag1` at `tr`."""

    variance: Array
    lag1: Array
    tr: float

    def variances(self, fit: PlannedFit, tr: float) -> Array:
        """Of a planned fit in each location, as if its noise were AR(1)."""
        spectra = ar1_spectrum(at_another_tr(self.lag1, tr / self.tr), len(fit.estimators))
        return self.variance * fit.variances_under(spectra)


@dataclass(frozen=True)
class Uncertainty:
    """Of a pilot's log spectrum, in bands that start at `starts` hertz, as `NoiseModel` has it."""

    starts: Array
    log_covariance: Array
    dof: int

    def factors(self, variances: Array, tr: float) -> Array:
        """By which a fit will raise variances, given as frequencies × contrasts."""
        band = np.searchsorted(self.starts, hertz(len(variances), tr), "right") - 1
        by_band = (band == np.arange(len(self.starts))[:, None]) @ variances
        return small_sample_factor(by_band, self.log_covariance, self.dof)


@dataclass(frozen=True)
class Spectrum:
    """Noise `power` at the frequencies of a run's cosines, whose mean is the variance.

    `tempered` says whether the fit will use the default noise model's weights, or whiten fully.
    `uncertainty` is what the pilot's fit did not know of the spectrum.
    """

    power: Array
    tr: float
    tempered: bool = True
    uncertainty: Uncertainty | None = None
    locations: PilotLocations | None = None

    def weighting(self, kept: Array, tr: float) -> Weighting:
        """As the fit would weight another run with this noise."""
        return Weighting.planned(self.for_run(len(kept), tr), kept, tr if self.tempered else None)

    def for_run(self, volumes: int, tr: float) -> Array:
        """The same for another run, with a variance of 1.

        The floor is thermal and stays white. What rises above it keeps its place in hertz, and
        is aliased where the run is too slow for it.

        >>> Spectrum(np.array([1.0, 1, 1, 1, 1, 1, 9, 9]), 1.0).for_run(4, 2.0).round(1)
        array([1.7, 1.7, 0.3, 0.3])
        """
        floor, count = np.percentile(self.power, 10), len(self.power)
        steps = _FINE * int(max(count, volumes * tr / self.tr))
        place = (np.arange(steps) + 0.5) / steps  # as a share of the pilot's Nyquist frequency
        excess = np.maximum(self.power[(place * count).astype(int)] - floor, 0)
        folded = 1 - np.abs(place * tr / self.tr % 2 - 1)
        bins = np.minimum((folded * volumes).astype(int), volumes - 1)
        power = floor + np.bincount(bins, excess, volumes) * volumes / steps
        return power / power.mean()
