"""What our own fit will make of a design: its covariance, and the power of its tests."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import brentq

from ...arrays import Array, decompose
from ...glm.weighting import Weighting
from ...options.effective import ThresholdOptions
from .thresholds import power_of, significant_t

USUAL_POWER = 0.8
_MOST_SUBJECTS = 100_000


@dataclass(frozen=True)
class PlannedFit:
    """The `estimators` (frequencies × rows) of some contrast rows, on data as they are whitened."""

    estimators: Array
    weighting: Weighting
    dof: int

    @classmethod
    def of(cls, matrix: Array, rows: Array, weighting: Weighting) -> "PlannedFit":
        basis, back = decompose(weighting.whiten(matrix[weighting.kept]))
        return cls(basis @ (rows @ back).T, weighting, int(weighting.kept.sum()) - basis.shape[1])

    @property
    def covariance(self) -> Array:
        """The sandwich, in units of the noise's variance."""
        return self.estimators.T @ (self.weighting.noise[:, None] * self.estimators)

    def variances_under(self, spectra: Array) -> Array:
        """Of the rows together, where the noise has each of these `spectra` (any × frequencies)."""
        return spectra @ (self.weighting.frequencies * np.sum(self.estimators**2, axis=1))


def chance_to_pass(expected: float, options: ThresholdOptions, dof: float, rank: int = 1) -> float:
    """The power of a t test whose non-centrality is `expected`; or of an F test, with its square.

    F is held to the p that the threshold means for t.
    """
    threshold = significant_t(options, dof)
    if rank == 1:
        return power_of(expected, threshold, dof)
    return power_of_f(expected, special.stdtr(dof, -threshold), dof, rank)


def power_of_f(expected: float, p: float, dof: float, rank: int) -> float:
    critical = dof / rank * (1 / special.betaincinv(dof / 2, rank / 2, p) - 1)
    missed = special.ncfdtr(rank, dof, expected**2, critical)
    return float(expected**2 > rank * critical) if np.isnan(missed) else float(1 - missed)


def needed_for_f(options: ThresholdOptions, dof: float, rank: int) -> float:
    """The root of the non-centrality at which F has the power that is asked for, or one half."""
    power, highest = options.power or 0.5, 5 * significant_t(options, dof) + 10 * rank
    if chance_to_pass(0, options, dof, rank) >= power:
        return 0.0
    return brentq(lambda root: chance_to_pass(root, options, dof, rank) - power, 0, highest)


def group_power(effect: float, sd: float, subjects: int, options: ThresholdOptions) -> float:
    """Of a one-sample t test of subjects whose estimates have this `sd`, from all causes.

    Mumford and Nichols (2008, NeuroImage 39:261).
    """
    return chance_to_pass(abs(effect) / sd * subjects**0.5, options, subjects - 1)


def subjects_needed(effect: float, sd: float, options: ThresholdOptions) -> int | None:
    """The fewest that give the power which is asked for, or the usual one.

    >>> subjects_needed(0.5, 1.0, ThresholdOptions(alpha=0.025))
    34
    """
    too_few, enough = 4 if options.resels else 1, _MOST_SUBJECTS  # a random field needs 4 dof
    power = options.power or USUAL_POWER
    if group_power(effect, sd, enough, options) < power:
        return None
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if group_power(effect, sd, middle, options) >= power:
            enough = middle
        else:
            too_few = middle
    return enough
