"""Whether some data hold a response at all. Shapes learned from noise would tie the folds to each
other, and inflate z.
"""

import numpy as np
from scipy import fft
from scipy.special import logsumexp

from ...glm.redundancy import effective_locations
from .folds import Fold
from .responders import Responders

LEAST_EVIDENCE, _FULL_EVIDENCE = 1.5, 2.5  # as z: Bayes factors of 3 and 23
_SHARES = np.array([0.003, 0.03, 0.2, 0.7], np.float32)  # of the locations, that may respond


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


def log_bayes_factor(responders: Responders, sample: Fold) -> float:
    """For a response in many locations or in a few, at even odds, against none anywhere.

    The first is the two-groups likelihood Π(1 − π + π·BF), over shapes, strengths and shares π.
    Neighbours repeat each other's noise, so it is raised to the share of the locations that are
    independent in a `sample` of the data. The second is the locations' mean Bayes factor, which
    holds under any dependence.
    """
    slow, nuisance = (
        fft.dct(each, axis=0, norm="ortho")[: len(each) // 3]
        for each in (sample.data, sample.nuisance)
    )
    independent = effective_locations(slow, nuisance, (1, 2, 3)) / slow.shape[1]
    factors = responders.log_factors
    moderate = np.exp(np.minimum(factors, 30))  # beyond that the rest is added as it is
    mixed = [np.log1p(share * (moderate - 1)).sum(axis=1, dtype=float) for share in _SHARES]
    mixed += np.maximum(factors - 30, 0).sum(axis=1, dtype=float)
    in_many = logsumexp(independent * mixed + responders.log_prior) - np.log(
        len(_SHARES) * len(factors)
    )
    in_a_few = logsumexp(factors + responders.log_prior.astype(np.float32)) - np.log(
        factors[..., 0].size
    )
    return float(np.logaddexp(in_many, in_a_few) - np.log(2))
