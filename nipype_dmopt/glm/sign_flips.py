"""The sign flips of a permutation test across subjects, and the p values that follow."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from ..arrays import Array
from ..errors import InputError

Symmetric = dict[tuple[int, int], Array]  # the upper triangle of a matrix a flip and location
_TIE = 1e-4  # statistics this close differ by float32's rounding alone


def check_enough(subjects: int, alpha: float, permutations: int, remedy: str) -> None:
    """Refuse a two-sided test that could never reach `alpha`: its least p is 2/2ⁿ."""
    needed = int(np.ceil(1 - np.log2(alpha)))
    if subjects < needed:
        raise InputError(
            "There are too few subjects for the permutation test: a corrected p of "
            f"{alpha:g} needs {needed}, not {subjects}. {remedy}"
        )
    if permutations * alpha < 1:
        raise InputError(f"{permutations} permutations cannot reach p = {alpha:g}. Use more.")


def sign_flips(subjects: int, most: int, seed: int) -> Array:
    """Flips × subjects. The first changes nothing; the rest are all there are, or a random sample.

    A flip and its negative give one two-sided statistic, so they count once.
    """
    if 2 ** (subjects - 1) <= most:
        return np.array([(1, *rest) for rest in product((1, -1), repeat=subjects - 1)], np.float32)
    signs = np.random.default_rng(seed).choice([1, -1], (most, subjects))
    signs[0] = 1
    return signs.astype(np.float32)


def quadratic_form(means: list[Array], matrix: Symmetric, least_pivot: float) -> Array:
    """mᵀS⁻¹m by Gaussian elimination, for every flip and location at once. Both are used up."""
    total = np.zeros_like(means[0])
    for a in range(len(means)):
        pivot = np.maximum(matrix[a, a], least_pivot)
        total += np.square(means[a]) / pivot
        for b in range(a + 1, len(means)):
            factor = matrix[a, b] / pivot
            means[b] -= factor * means[a]
            for c in range(b, len(means)):
                matrix[b, c] -= factor * matrix[a, c]
    return total


class StepDown:
    """Family-wise p values by the step-down maximum statistic (Westfall and Young 1993, alg. 4.1).

    A location's p is the share of flips in which its observed statistic is reached, there or at
    any weaker location. So the locations must be added in the order of their observed statistics,
    the weakest first.
    """

    def __init__(self) -> None:
        self._highest: Array | float = -np.inf
        self._shares: list[Array] = []

    def add(self, statistics: Array) -> None:
        """`statistics` is flips × locations, and its first row is the observed one."""
        running = np.maximum(np.maximum.accumulate(statistics, axis=1), self._highest)
        self._highest = running[:, -1:]
        self._shares.append(np.mean(running >= statistics[0] - _TIE, axis=0))

    def p_values(self) -> Array:
        """In the order of adding. None is below that of a stronger location."""
        return np.maximum.accumulate(np.concatenate(self._shares)[::-1])[::-1]


def pooled_p(observed: Array, flipped: Iterable[Array]) -> Array:
    """Uncorrected p values, from the `flipped` statistics of many locations taken together.

    One location's own 1,000 flips could give nothing below .001, which is too coarse for a false
    discovery rate over a brain (Storey and Tibshirani 2003, PNAS 100:9440).
    """
    null = np.sort(np.concatenate([each.ravel() for each in flipped]))
    return np.maximum(len(null) - np.searchsorted(null, observed - _TIE), 1) / len(null)
