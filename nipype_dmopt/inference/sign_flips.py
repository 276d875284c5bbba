"""The one permutation test across subjects. It flips the signs of whole subjects."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..arrays import Array, in_threads, spread_evenly
from ..errors import InputError
from .corrections import Maximum

Statistic = Callable[[Array], Array]  # from flips × subjects to flips × locations
Progress = Callable[[float], object]  # is told the share that is done

_TIE = 1e-4  # scores this close, absolutely or relatively, differ by float32's rounding alone
_FEWEST_FLIPS_AT_ONCE, _CELLS_AT_ONCE = 32, 65_536  # enough for a matrix product to pay
_POOLED_STATISTICS = 2_000_000  # so an uncorrected p can reach 5e-7, which a brain's FDR needs


@dataclass(frozen=True)
class FlipTest:
    """Each location's observed `statistic`, its correction's `score`, and its two p values."""

    statistic: Array
    score: Array
    p: Array
    corrected_p: Array
    permutations: int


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


def _just_below(scores: Array) -> Array:
    return scores - _TIE * np.maximum(np.abs(scores) / 10, 1)


def _reaching(rivals: Array, rising: Array) -> Array:
    """How many flips' `rivals` reach each of the `rising` scores."""
    if rivals.shape[1] > 1:
        return np.count_nonzero(rivals >= rising, axis=0)
    return len(rivals) - np.searchsorted(np.sort(rivals[:, 0]), rising)


def pooled_p(observed: Array, flipped: Array) -> Array:
    """Uncorrected p values, from the `flipped` statistics of many locations taken together.

    One location's own 1,000 flips could give nothing below .001, which is too coarse for a false
    discovery rate over a brain (Storey and Tibshirani 2003, PNAS 100:9440).
    """
    null = np.sort(flipped, axis=None)
    return np.maximum(len(null) - np.searchsorted(null, _just_below(observed)), 1) / len(null)


def flip_test(
    statistic: Statistic,
    signs: Array,
    correction: Maximum,
    threads: int = 1,
    progress: Progress | None = None,
) -> FlipTest:
    """A location's corrected p is the share of flips whose rival reaches its observed score.

    The first row of `signs` is the unflipped data, which always does.
    """
    observed = statistic(signs[:1])
    scores = correction.scores(observed)[0]
    order = np.argsort(scores, kind="stable")
    rising = _just_below(scores[order])
    sample = spread_evenly(len(scores), max(_POOLED_STATISTICS // len(signs), 1))

    def flipped(batch: Array) -> tuple[Array, Array]:
        maps = statistic(batch)
        return _reaching(correction.rivals(maps, order), rising), np.abs(maps[:, sample])

    size = max(_FEWEST_FLIPS_AT_ONCE, _CELLS_AT_ONCE // len(scores))
    batches = [signs[start : start + size] for start in range(1, len(signs), size)]
    reached, pooled = np.ones(len(scores)), [np.abs(observed[:, sample])]
    step = 4 * threads  # between two reports of progress
    for start in range(0, len(batches), step):
        for counts, statistics in in_threads(flipped, batches[start : start + step], threads):
            reached += counts
            pooled.append(statistics)
        if progress:
            progress(min((start + step) / len(batches), 1.0))

    corrected = np.empty(len(scores))
    corrected[order] = np.maximum.accumulate(reached[::-1])[::-1] / len(signs)
    uncorrected = pooled_p(np.abs(observed[0]), np.vstack(pooled))
    return FlipTest(observed[0], scores, uncorrected, corrected, len(signs))
