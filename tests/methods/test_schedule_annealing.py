"""The search for schedules: which moves it makes, at what odds, and which schedule it keeps."""

from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import groupby, pairwise, permutations, repeat

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.methods.schedule.rules import Rules, pause_correlation, transitions
from nipype_dmopt.methods.schedule.search import Limits, anneal
from nipype_dmopt.methods.schedule.trials import TrialSet
from nipype_dmopt.methods.schedule.variance import LAG_STEP, ContrastVariance
from nipype_dmopt.model.events import Condition

from .schedule_cases import FAMILY, ROWS, gram_and_noise, weighting_of

TR = 0.9
VOLUMES = 260
HIGH_PASS = 1000.0
NO_LIMITS = Limits(1, 1)
ALWAYS = 1e9
NEVER = -1e9


class WatchedVariance(ContrastVariance):
    """Lists the schedule from which each sweep starts."""

    def slopes(self, schedule):
        self.visited.append(schedule)
        return super().slopes(schedule)

    def overlaps(self, trials):
        table, _ = overlaps_by_duration()
        return table, np.searchsorted([0, 0.45, 2.35], trials.durations)


class LoadedDice(np.random.Generator):
    """A generator whose Gumbel draws are given, so that a test can set a move's luck.

    In each sweep, staying draws 0, and the first other move draws the next of the `lucks`. That
    holds in the chosen `stretches`. No other move has a chance.
    """

    def __init__(self, seed, lucks, stretches=slice(None)):
        super().__init__(np.random.PCG64(seed))
        self.lucks = iter(lucks)
        self.stretches = stretches

    def gumbel(self, size):
        draws = np.full(size, NEVER)
        draws[:, 0] = 0
        draws[self.stretches, 1] = next(self.lucks)
        return draws


def rules_of(n_single, n_double, max_repeats=None):
    """Trials of one event and of two, far from the run's ends, with pauses that all differ."""
    trials = TrialSet.of([f"a:{n_single}:0", f"b:{n_double}:go=2.35,1.1,stop=0.45"])
    # With these times, all events' centres lie whole steps of the table of overlaps apart.
    pauses = LAG_STEP * np.linspace(14, 126, n_single + n_double - 1).round()
    return Rules(trials, pauses, max_repeats or max(n_single, n_double), start=31.0, idle=40.0)


def plain_variance(kind=ContrastVariance):
    return kind(ROWS, FAMILY, weighting_of(TR, VOLUMES), TR, HIGH_PASS)


@cache
def overlaps_by_duration():
    """The table is the dearest part of a short search, and all of these trials share it."""
    return plain_variance().overlaps(rules_of(1, 1).trials)


@pytest.fixture
def variance():
    return plain_variance(WatchedVariance)


def visited_by(variance, rules, rng, sweeps, limits=NO_LIMITS):
    variance.visited = []
    anneal(rules, variance, limits, rng, sweeps=sweeps)
    return variance.visited


def changed_places(before, after):
    """The places of the trials and of the pauses that differ."""
    return np.flatnonzero(before.order != after.order), np.flatnonzero(
        before.pauses != after.pauses
    )


def products(schedule):
    """G and N. The search takes an event of no duration for one of 0.05 s and an area of 1."""
    impulses, *others = schedule.as_conditions()
    brief = Condition.of("a", impulses.onsets, 0.05, 20)
    return gram_and_noise([brief, *others], TR, VOLUMES, HIGH_PASS)


def cost_of_move(variance, before, after, prices):
    """The change in G and N times the log variance's slopes, and the prices of predictability."""
    of_variance = np.sum(variance.slopes(before).by_gram * (products(after) - products(before)))

    guesses = transitions(before).argmax(axis=1)
    more_guessed = (transitions(after) - transitions(before))[[0, 1], guesses].sum()
    old_correlation = pause_correlation(before)
    more_correlated = np.sign(old_correlation) * (pause_correlation(after) - old_correlation)
    return of_variance + prices @ [more_guessed, more_correlated * len(before.pauses)]


# Many moves change no guess or no correlation, so the seeds are of moves that do.
@pytest.mark.parametrize(
    ("counts", "limits", "n_waits", "seed"),
    [
        *[((4, 3), NO_LIMITS, 0, seed) for seed in (2, 3, 4, 5, 6)],
        *[((4, 3), Limits(0.05, 1), 3, seed) for seed in (8, 12, 21, 22, 23)],
        *[((8, 6), Limits(0, 0), 5, seed) for seed in (3, 9, 10, 16, 18, 21)],
    ],
)
def test_a_move_is_taken_just_if_its_luck_exceeds_its_cost_over_the_temperature(
    variance, counts, limits, n_waits, seed
):
    rules = rules_of(*counts)
    sweeps = n_waits + 2

    def before_and_after(luck):
        dice = LoadedDice(seed, [*[NEVER] * n_waits, luck, NEVER], stretches=0)
        return visited_by(variance, rules, dice, sweeps, limits)[-2:]

    before, moved = before_and_after(ALWAYS)
    # In units of one trial's share, the temperature falls from 0.8 to 0.05, and a price rises in
    # each sweep by a tenth of the excess over its limit.
    share = 1 / sum(counts)
    temperature = share * 0.8 * (0.05 / 0.8) ** (n_waits / (sweeps - 1))
    prices = share * 0.1 * (n_waits + 1) * np.maximum(limits.excess(before), 0)
    cost = cost_of_move(variance, before, moved, prices)
    margin = 0.05 * share + 0.01 * abs(cost)  # the table of overlaps is that of an endless run
    _, when_lucky = before_and_after((cost + margin) / temperature)
    _, when_unlucky = before_and_after((cost - margin) / temperature)
    assert_allclose(when_lucky.events(), moved.events())
    assert_allclose(when_unlucky.events(), before.events())


def test_a_move_swaps_any_two_of_six_trials_or_of_their_pauses_or_as_often_both(variance):
    visited = visited_by(variance, rules_of(4, 2), LoadedDice(0, repeat(ALWAYS)), sweeps=200)
    moves = [changed_places(before, after) for before, after in pairwise(visited)]
    kinds = Counter((len(trials), len(pauses)) for trials, pauses in moves)
    assert set(kinds) - {(0, 0)} == {(2, 0), (0, 2), (2, 2)}
    assert 0.37 < kinds[2, 2] / len(moves) < 0.57
    assert len({tuple(trials) for trials, _ in moves} - {()}) == 15
    assert len({tuple(pauses) for _, pauses in moves} - {()}) == 10


def test_a_sweep_moves_one_stretch_in_twelve_trials_and_reaches_both_ends(variance):
    visited = visited_by(variance, rules_of(17, 12), LoadedDice(0, repeat(ALWAYS)), sweeps=120)
    times_moved = np.zeros(29)
    for before, after in pairwise(visited):
        trials, _ = changed_places(before, after)
        times_moved[trials] += 1
        swaps = trials.reshape(-1, 2)
        assert (swaps[:, 1] - swaps[:, 0] < 6).all()
        assert (swaps[1:, 0] - swaps[:-1, 1] > 6).all()
    # Some 80 % of the moves swap two trials, and 29 trials hold two stretches or three.
    assert 2 * 0.8 * 1.9 < times_moved.sum() / 119 < 2 * 0.8 * 2.6
    assert times_moved.min() >= 4


@pytest.mark.parametrize(("counts", "max_repeats"), [((17, 11), 2), ((5, 2), 4), ((25, 3), 8)])
def test_no_luck_takes_a_schedule_past_the_most_in_a_row(variance, counts, max_repeats):
    rules = rules_of(*counts, max_repeats)
    visited = visited_by(variance, rules, LoadedDice(1, repeat(ALWAYS)), sweeps=50)
    longest = [max(len(list(run)) for _, run in groupby(step.sequence)) for step in visited]
    assert max(longest[1:]) == max_repeats
    assert len({tuple(step.sequence) for step in visited}) > 5


@pytest.mark.parametrize("limits", [Limits(0.65, 0.2), Limits(0.1, 0)], ids=["kept", "too tight"])
def test_the_schedule_nearest_to_the_limits_and_then_of_least_variance_is_kept(variance, limits):
    variance.visited = []
    best = anneal(rules_of(5, 4), variance, limits, LoadedDice(2, repeat(ALWAYS)), sweeps=40)

    def score(schedule):
        return np.maximum(limits.excess(schedule), 0).sum(), variance(schedule)

    assert score(best) == pytest.approx(min(map(score, variance.visited)))


@pytest.mark.parametrize("counts", [(1, 1), (2, 1)])
def test_fifty_sweeps_a_trial_find_the_best_of_all_schedules_of_a_short_run(variance, counts):
    rules = rules_of(*counts)
    variance.visited = []
    shares_done = []
    best = anneal(rules, variance, NO_LIMITS, np.random.default_rng(0), shares_done.append)
    rivals = []
    for order in permutations(best.order):
        for pauses in permutations(best.pauses):
            rivals.append(replace(best, order=np.array(order), pauses=np.array(pauses)))
    sweeps = 50 * sum(counts)
    assert variance(best) == pytest.approx(min(map(variance, rivals)))
    assert_allclose(shares_done, np.arange(1, sweeps + 1) / sweeps)
