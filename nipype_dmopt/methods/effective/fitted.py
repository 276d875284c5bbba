"""What our own fit will make of a design: its covariance, and the power of its tests."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import brentq

from ...arrays import Array, decompose
from ...glm.weighting import Weighting
from ...options.effective import ThresholdOptions
from .thresholds import ample_noncentrality, power_of, significant_t

USUAL_POWER = 0.8  # the convention in planning a study
_EVEN_CHANCE = 0.5  # the power where none is asked for
_MOST_SUBJECTS = 100_000  # the end of the search, beyond nearly any study
_RANDOM_FIELD_DOF = 4  # the fewest at which a random field has a threshold


@dataclass(frozen=True)
class PlannedFit:
    """The `estimators` (frequencies × rows) of some contrast rows, on data as they are whitened.

    An estimator is the vector whose product with the whitened data is a row's estimate. Whitening
    includes a cosine transform, which is why it has an entry for each frequency.
    """

    estimators: Array
    weighting: Weighting
    dof: int

    @classmethod
    def of(cls, matrix: Array, rows: Array, weighting: Weighting) -> "PlannedFit":
        """The fit of a design `matrix` (volumes × columns), for contrast `rows` (rows × columns).

        With X̃ the whitened design, the estimator of a row c is X̃(X̃ᵀX̃)⁺c.
        """
        basis, back = decompose(weighting.whiten(matrix[weighting.kept]))
        estimators = basis @ (rows @ back).T
        dof = int(weighting.kept.sum()) - basis.shape[1]
        return cls(estimators, weighting, dof)

    @property
    def covariance(self) -> Array:
        """The rows' sandwich covariance Uᵀ·diag(noise)·U, in units of the noise's variance."""
        return self.estimators.T @ (self.weighting.noise[:, None] * self.estimators)

    def variances_under(self, spectra: Array) -> Array:
        """The rows' summed variance under each of these noise `spectra` (any × frequencies)."""
        squared_weights = np.sum(self.estimators**2, axis=1)
        return spectra @ (self.weighting.frequencies * squared_weights)


def chance_to_pass(expected: float, options: ThresholdOptions, dof: float, rank: int = 1) -> float:
    """The power of a t test whose non-centrality is `expected`; or of an F test, with its square.

    F has `rank` rows, and is held to the p that the threshold means for t.
    """
    threshold = significant_t(options, dof)
    if rank == 1:
        return power_of(expected, threshold, dof)
    p = special.stdtr(dof, -threshold)
    return _power_of_f(expected**2, p, dof, rank)


def _power_of_f(noncentrality: float, p: float, dof: float, rank: int) -> float:
    """The chance that a non-central F on `rank` and `dof` degrees of freedom reaches this `p`."""
    # Under the null hypothesis, dof/(dof + rank·F) has a beta distribution.
    beta_quantile = special.betaincinv(dof / 2, rank / 2, p)
    critical_f = dof / rank * (1 / beta_quantile - 1)
    p_missed = special.ncfdtr(rank, dof, noncentrality, critical_f)
    if np.isnan(p_missed):  # as in `power_of`
        return float(noncentrality > rank * critical_f)
    return float(1 - p_missed)


def needed_for_f(options: ThresholdOptions, dof: float, rank: int) -> float:
    """The root of the non-centrality at which F has the power that is asked for, or one half."""
    power = options.power or _EVEN_CHANCE
    highest = ample_noncentrality(significant_t(options, dof), rank)

    def excess_power(expected: float) -> float:
        return chance_to_pass(expected, options, dof, rank) - power

    if excess_power(0) >= 0:
        return 0.0
    return brentq(excess_power, 0, highest)


def group_power(effect: float, sd: float, subjects: int, options: ThresholdOptions) -> float:
    """The power of a one-sample t test of subjects whose estimates have this `sd`, from all causes.

    `effect` and `sd` have one unit. For n subjects the non-centrality is |effect|·√n/sd, on n − 1
    degrees of freedom (Mumford and Nichols 2008, NeuroImage 39:261).
    """
    noncentrality = abs(effect) / sd * subjects**0.5
    return chance_to_pass(noncentrality, options, subjects - 1)


def subjects_needed(effect: float, sd: float, options: ThresholdOptions) -> int | None:
    """The fewest subjects that give the power which is asked for, or the usual one.

    None if no study could have enough.

    >>> subjects_needed(0.5, 1.0, ThresholdOptions(alpha=0.025))
    34
    """
    power = options.power or USUAL_POWER
    too_few = _RANDOM_FIELD_DOF if options.resels else 1  # n subjects have n − 1 dof
    enough = _MOST_SUBJECTS
    if group_power(effect, sd, enough, options) < power:
        return None
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if group_power(effect, sd, middle, options) >= power:
            enough = middle
        else:
            too_few = middle
    return enough
