"""The one permutation test across subjects. It flips the signs of whole subjects.

A *flip* gives each subject a sign. A correction, from `corrections.py`, turns each location's
statistic into a *score*, such as its cluster's mass. It also gives each flip's *rival* to that
score, usually the flip's highest score anywhere. See "Group tests" in docs/methods.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..arrays import Array, consecutive_slices, in_threads, spread_evenly
from ..errors import InputError
from ..progress import Progress
from .corrections import Maximum

Statistic = Callable[[Array], Array]  # from flips × subjects to flips × locations

_TIE = 1e-4  # scores this close, absolutely or relatively, differ by float32's rounding alone
_RELATIVE_TIES_FROM = 10  # above this score, the margin for a tie grows in proportion
# The least flips in a batch, and its usual flips × locations: enough for a matrix product to pay.
_FEWEST_FLIPS_AT_ONCE = 32
_CELLS_AT_ONCE = 65_536
_BATCHES_A_REPORT = 4  # for each thread, between two reports of progress
_POOLED_STATISTICS = 2_000_000  # so an uncorrected p can reach 5e-7, which a brain's FDR needs


@dataclass(frozen=True)
class FlipTest:
    """The result of a test. Each array has one value a location.

    `statistic` and `score` are the observed ones. `p` is uncorrected, and `corrected_p` is
    family-wise. `permutations` counts the flips, with the unflipped data among them.
    """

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
    """The signs (flips × subjects) of all flips that there are, or of a random `most` of them.

    The first changes nothing. A flip and its negative give one two-sided statistic, so n subjects
    have 2ⁿ⁻¹ flips. Random ones are drawn with replacement.
    """
    if 2 ** (subjects - 1) <= most:
        later_signs = product((1, -1), repeat=subjects - 1)
        return np.array([(1, *signs) for signs in later_signs], np.float32)
    rng = np.random.default_rng(seed)
    signs = rng.choice([1, -1], (most, subjects))
    signs[0] = 1
    return signs.astype(np.float32)


def _just_below(scores: Array) -> Array:
    """The `scores` less a margin, so that a tie reaches them whatever the rounding."""
    margin = _TIE * np.maximum(np.abs(scores) / _RELATIVE_TIES_FROM, 1)
    return scores - margin


def _count_reaching(rivals: Array, rising_scores: Array) -> Array:
    """How many flips' `rivals` (flips × locations, or × 1) reach each of the scores."""
    if rivals.shape[1] > 1:
        return np.count_nonzero(rivals >= rising_scores, axis=0)
    rising_rivals = np.sort(rivals[:, 0])
    return len(rivals) - np.searchsorted(rising_rivals, rising_scores)


def pooled_p(observed: Array, flipped: Array) -> Array:
    """Uncorrected p values, from the `flipped` statistics of many locations taken together.

    One location's own 1,000 flips could give nothing below .001, which is too coarse for a false
    discovery rate over a brain (Storey and Tibshirani 2003, PNAS 100:9440).
    """
    null = np.sort(flipped, axis=None)
    n_reaching = len(null) - np.searchsorted(null, _just_below(observed))
    return np.maximum(n_reaching, 1) / len(null)


def flip_test(
    statistic: Statistic,
    signs: Array,
    correction: Maximum,
    threads: int = 1,
    progress: Progress | None = None,
) -> FlipTest:
    """Test a `statistic` at each location, by flipping the subjects' `signs` (flips × subjects).

    A location's corrected p is the share of flips whose rival reaches its observed score. The first
    row of `signs` is the unflipped data, which always does.
    """
    n_flips = len(signs)
    observed = statistic(signs[:1])
    scores = correction.scores(observed)[0]
    n_locations = len(scores)
    order = np.argsort(scores, kind="stable")
    rising_scores = _just_below(scores[order])
    pooled_locations = spread_evenly(n_locations, max(_POOLED_STATISTICS // n_flips, 1))

    def run_batch(batch_signs: Array) -> tuple[Array, Array]:
        maps = statistic(batch_signs)
        counts = _count_reaching(correction.rivals(maps, order), rising_scores)
        return counts, np.abs(maps[:, pooled_locations])

    batch_size = max(_FEWEST_FLIPS_AT_ONCE, _CELLS_AT_ONCE // n_locations)
    flipped_signs = signs[1:]
    batches = [flipped_signs[rows] for rows in consecutive_slices(n_flips - 1, batch_size)]
    n_reaching = np.ones(n_locations)
    pooled = [np.abs(observed[:, pooled_locations])]
    for stage in consecutive_slices(len(batches), _BATCHES_A_REPORT * threads):
        for counts, statistics in in_threads(run_batch, batches[stage], threads):
            n_reaching += counts
            pooled.append(statistics)
        if progress:
            progress(stage.stop / len(batches))

    # No location may have a lower p than a stronger one.
    n_reaching = np.maximum.accumulate(n_reaching[::-1])[::-1]
    corrected_p = np.empty(n_locations)
    corrected_p[order] = n_reaching / n_flips
    uncorrected_p = pooled_p(np.abs(observed[0]), np.vstack(pooled))
    return FlipTest(observed[0], scores, uncorrected_p, corrected_p, n_flips)
