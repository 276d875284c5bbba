"""Whether some data hold a response at all. One shape learned from noise would tie the folds to
each other, and inflate z.
"""

import numpy as np
from scipy.special import logsumexp

from ...arrays import Array

LEAST_EVIDENCE, _FULL_EVIDENCE = 1.5, 2.5  # as z: Bayes factors of 3 and 23
_SHARES = np.array([0.003, 0.03, 0.2, 0.7], np.float32)  # of the locations, that may respond
_G_VALUES = np.array([1, 5, 30, 300], np.float32)  # g: the signal's χ² over the noise's


def as_z(log_factor: float) -> float:
    """The z whose likelihood ratio, exp(z²/2), is this Bayes factor; below 0 where that is below 1.

    >>> as_z(4.5), as_z(-0.5)
    (3.0, -1.0)
    """
    return float(np.sign(log_factor) * np.sqrt(2 * abs(log_factor)))


def data_weight(log_factor: float) -> float:
    """For how much data count beside the prior, from nothing to in full.

    >>> data_weight(1.0), data_weight(2.0), data_weight(9.0)
    (0.0, 0.25, 1.0)
    """
    return float(np.interp(as_z(log_factor), [LEAST_EVIDENCE, _FULL_EVIDENCE], [0, 1]) ** 2)


def location_log_factors(chi_squared: Array, conditions: int) -> Array:
    """Values of g × locations × shapes, under Zellner's g-prior on the amplitudes of k conditions:

    ln BF = ½·g/(1 + g)·χ² − ½·k·ln(1 + g)    (Liang et al. 2008, JASA 103:410)
    """
    g = _G_VALUES[:, None, None]
    return (g / (1 + g) * chi_squared - conditions * np.log1p(g)) / 2


def log_bayes_factor(factors: Array, log_prior: Array, independent: float) -> float:
    """For a response in many locations or in a few, at even odds, against none anywhere.

    `factors` are the `location_log_factors` of shapes with this `log_prior`. The first is the
    two-groups likelihood Π(1 − π + π·BF), over shapes, strengths and shares π. Neighbours repeat
    each other's noise, so it is raised to the share of the locations that are `independent`. The
    second is the locations' mean Bayes factor, which holds under any dependence.
    """
    moderate = np.exp(np.minimum(factors, 30))  # beyond that the rest is added as it is
    by_share = [np.log1p(share * (moderate - 1)).sum(axis=1, dtype=float) for share in _SHARES]
    mixed = np.array(by_share) + np.maximum(factors - 30, 0).sum(axis=1, dtype=float)
    in_many = logsumexp(independent * mixed + log_prior) - np.log(len(_SHARES) * len(factors))
    in_a_few = logsumexp(factors + log_prior.astype(np.float32)) - np.log(factors[..., 0].size)
    return float(np.logaddexp(in_many, in_a_few) - np.log(2))
