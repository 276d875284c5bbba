"""Whether some data hold a response at all.

One shape learned from noise would tie the held-out folds to each other, and inflate z. So data
count only as far as their Bayes factor shows a response; see "One shape" in docs/methods.md.

A *shape* is a candidate HRF. A *strength* is a value of g, the scale of Zellner's prior on the
amplitudes.
"""

import numpy as np
from scipy.special import logsumexp

from ...arrays import Array

# As z. Data count for nothing below the first, and in full from the second.
LEAST_EVIDENCE = 1.5  # a Bayes factor of 3
_FULL_EVIDENCE = 2.5  # a Bayes factor of 23
# Round values that span what is plausible, and are equally likely beforehand.
_SHARES = np.array([0.003, 0.03, 0.2, 0.7], np.float32)  # of the locations, that may respond
_G_VALUES = np.array([1, 5, 30, 300], np.float32)  # g: the signal's χ² over the noise's
_LARGEST_EXPONENT = 30  # float32 holds its exponential, beside which a 1 is lost in rounding


def as_z(log_factor: float) -> float:
    """The z whose likelihood ratio, exp(z²/2), is this Bayes factor; below 0 where that is below 1.

    >>> as_z(4.5), as_z(-0.5)
    (3.0, -1.0)
    """
    size = np.sqrt(2 * abs(log_factor))
    return float(np.sign(log_factor) * size)


def data_weight(log_factor: float) -> float:
    """How much data with this log Bayes factor count beside the prior, from nothing to in full.

    >>> data_weight(1.0), data_weight(2.0), data_weight(9.0)
    (0.0, 0.25, 1.0)
    """
    ramp = np.interp(as_z(log_factor), [LEAST_EVIDENCE, _FULL_EVIDENCE], [0, 1])
    return float(ramp**2)


def location_log_factors(chi_squared: Array, conditions: int) -> Array:
    """Each location's log Bayes factors for a response, as values of g × locations × shapes.

    `chi_squared` is locations × shapes. Under Zellner's g-prior on the amplitudes of k conditions:

        ln BF = ½·g/(1 + g)·χ² − ½·k·ln(1 + g)    (Liang et al. 2008, JASA 103:410)
    """
    g = _G_VALUES[:, None, None]
    shrinkage = g / (1 + g)
    complexity = conditions * np.log1p(g)
    return (shrinkage * chi_squared - complexity) / 2


def _two_groups_log_likelihoods(log_factors: Array) -> Array:
    """Σ ln(1 − π + π·BF) over the locations, as shares π × values of g × shapes."""
    factors = np.exp(np.minimum(log_factors, _LARGEST_EXPONENT))
    by_share = []
    for share in _SHARES:
        by_share.append(np.log1p(share * (factors - 1)).sum(axis=1, dtype=float))
    # Beyond the largest exponent, the rest is added as it is.
    rest = np.maximum(log_factors - _LARGEST_EXPONENT, 0).sum(axis=1, dtype=float)
    return np.array(by_share) + rest


def log_bayes_factor(factors: Array, log_prior: Array, independent: float) -> float:
    """The log Bayes factor for a response in many locations or in a few, against none anywhere.

    `factors` are the `location_log_factors`, and `log_prior` has one value a shape. `independent`
    is the effective number of independent locations, as a share of all.

    The two cases have even odds. The first is the two-groups likelihood Π(1 − π + π·BF), averaged
    over shapes, strengths and the shares π of locations that respond. Neighbours repeat each
    other's noise, so it is raised to the power `independent`. The second is the locations' mean
    Bayes factor, which holds under any dependence.
    """
    n_strengths, n_locations, _ = factors.shape
    two_groups = independent * _two_groups_log_likelihoods(factors)
    in_many = logsumexp(two_groups + log_prior) - np.log(len(_SHARES) * n_strengths)
    log_sum = logsumexp(factors + log_prior.astype(np.float32))
    in_a_few = log_sum - np.log(n_strengths * n_locations)
    return float(np.logaddexp(in_many, in_a_few) - np.log(2))
