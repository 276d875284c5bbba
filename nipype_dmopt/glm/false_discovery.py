"""The false discovery rate, by Benjamini and Hochberg (1995, J R Stat Soc B 57:289)."""

import numpy as np
from scipy.special import ndtr

from ..arrays import Array


def adjusted_p(p: Array) -> Array:
    """For each of some p values, the least false discovery rate at which it is a discovery."""
    from scipy.stats import false_discovery_control  # slow to import

    return false_discovery_control(p)


def discoveries(p: Array, rate: float) -> Array:
    """Which of n p values pass: those up to the last p₍ₖ₎ that is at most k/n times the `rate`.

    It equals `adjusted_p(p) <= rate`. It is written out because every fit needs it, and importing
    scipy.stats would take a fifth of a small fit's time.
    """
    rising = np.sort(p[p <= rate])
    ranks = np.arange(1, len(rising) + 1)
    passing = rising[rising * len(p) <= rate * ranks]
    threshold = passing.max(initial=-np.inf)
    return p <= threshold


def fdr_survivors(z: Array, rate: float = 0.05, *, two_sided: bool) -> Array:
    """Which of some z values are discoveries at this `rate`."""
    if two_sided:
        return discoveries(2 * ndtr(-abs(z)), rate)
    return discoveries(ndtr(-z), rate)
