"""The false discovery rate, by Benjamini and Hochberg (1995, J R Stat Soc B 57:289)."""

from scipy.special import ndtr

from ..arrays import Array


def adjusted_p(p: Array) -> Array:
    """For each of some p values, the least false discovery rate at which it is a discovery."""
    from scipy.stats import false_discovery_control  # slow to import

    return false_discovery_control(p)


def discoveries(p: Array, rate: float) -> Array:
    """Which p values pass. Only the k of n that are under the `rate` can, so only they are sorted.

    Among themselves, the same rule holds at k/n times the rate.
    """
    passes = p <= rate
    if count := passes.sum():
        passes[passes] = adjusted_p(p[passes]) <= rate * count / len(p)
    return passes


def fdr_survivors(z: Array, two_sided: bool, rate: float = 0.05) -> Array:
    """Which of some z values are discoveries at this `rate`."""
    return discoveries(2 * ndtr(-abs(z)) if two_sided else ndtr(-z), rate)
