"""A schedule's trials, pauses and rules, against cases by hand and SciPy's distributions."""

import re
from collections import Counter
from itertools import groupby

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from nipype_dmopt.errors import ExitCode, InputError
from nipype_dmopt.methods.schedule.rules import (
    Rules,
    exponential_pauses,
    guessed_share,
    pause_correlation,
    transitions,
)
from nipype_dmopt.methods.schedule.search import Limits
from nipype_dmopt.methods.schedule.trials import Schedule, TrialSet


def test_phases_become_events_at_their_offsets():
    trials = TrialSet.of([" wm : 2 : .5, cue=1., 2.25, delay=3, probe=0", "x:y:1:1.5"])
    assert trials.names == ["wm", "x:y"]
    assert trials.kinds == ["wm_cue", "wm_delay", "wm_probe", "x:y"]
    assert trials.lengths.tolist() == [6.75, 6.75, 1.5]

    schedule = Schedule(trials, np.array([1, 2, 0]), np.array([2.0, 0.5]), start=3.0)
    places, columns, onsets, durations = schedule.events()
    assert places.tolist() == [0, 0, 0, 1, 2, 2, 2]
    assert columns.tolist() == [0, 1, 2, 3, 0, 1, 2]
    assert_allclose(onsets, [3.5, 6.75, 9.75, 11.75, 14.25, 17.5, 20.5])
    assert_allclose(durations, [1, 3, 0, 1.5, 1, 3, 0])
    conditions = schedule.as_conditions()
    assert [condition.name for condition in conditions] == trials.kinds
    assert_allclose(conditions[1].onsets, [6.75, 17.5])
    assert_allclose(conditions[1].durations, [3, 3])


@pytest.mark.parametrize("seconds", ["1-2.2344", "2.2344-1"])
def test_a_range_takes_five_lengths_to_the_millisecond_and_is_balanced(seconds):
    lengths = TrialSet.of([f"a:8:{seconds}"]).lengths
    assert_allclose(np.sort(lengths), [1, 1, 1.309, 1.617, 1.617, 1.926, 2.234, 2.234])


def test_two_ranges_are_dealt_independently_and_always_alike():
    durations = TrialSet.of(["a:20:cue=1-2,probe=1-2"]).durations
    assert not np.allclose(durations[:, 0], durations[:, 1])
    assert_allclose(TrialSet.of(["a:20:cue=1-2,probe=1-2"]).durations, durations)


def test_a_condition_may_have_twenty_thousand_trials():
    assert TrialSet.of(["a:20000:1", "b:1:1"]).counts.tolist() == [20_000, 1]


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        (["a:30"], "'a:30', which has not three parts. Write NAME:COUNT:SECONDS"),
        ([" :3:1"], "' :3:1', which has not three parts"),
        (["a:0:1"], "'a:0:1', whose count .* 20,000"),
        (["a:20001:1"], "whose count"),
        (["a:2.5:1"], "whose count"),
        (["a:3:cue=1,soon"], "'a:3:cue=1,soon', in which 'soon' is no duration"),
        (["a:3:1,2"], r"'a:3:1,2', in which no phase has a name\. .*'wm:20:cue=1,delay=4-8"),
        (["a:3:x=1", "b:1:1", "a:3:y=1"], "has 'a' twice"),
        (["a_x:3:1", "a:3:x=1"], "has 'a_x' twice"),
    ],
)
def test_an_entry_that_cannot_be_read_is_quoted_with_the_cause(entries, words):
    with pytest.raises(InputError, match=words) as refusal:
        TrialSet.of(entries)
    assert refusal.value.code == ExitCode.USAGE


def test_over_a_thousand_conditions_are_refused():
    with pytest.raises(InputError, match="^--conditions: 1,001 conditions"):
        TrialSet.of([f"c{number}:1:1" for number in range(1001)])


# Pauses


@pytest.mark.parametrize(("least", "mean", "greatest"), [(1.2, 2.9, 8.7), (0.3, 0.31, 0.8)])
def test_pauses_are_a_truncated_exponentials_quantiles_rounded_down(least, mean, greatest):
    def quantiles(scale):
        probabilities = np.arange(1, 26, 2) / 26
        return stats.truncexpon.ppf(probabilities, (greatest - least) / scale, least, scale)

    scale = optimize.brentq(lambda scale: quantiles(scale).mean() - mean, 1e-3, 100)
    pauses = exponential_pauses(13, least, mean, greatest)
    assert_allclose(pauses, np.floor(1000 * quantiles(scale)) / 1000)


@pytest.mark.parametrize(
    ("mean", "greatest", "has_jitter"),
    [(2.009, 12, False), (2.011, 12, True), (2.0009, 2.1, False), (2.0011, 2.1, True)],
)
def test_a_mean_within_a_thousandth_of_the_least_pause_leaves_no_jitter(mean, greatest, has_jitter):
    pauses = exponential_pauses(9, 2.0, mean, greatest)
    assert (pauses.max() > 2.0005) == has_jitter


def test_rounding_takes_no_pause_below_the_least():
    assert exponential_pauses(50, 1.0004, 1.003, 1.5).min() == pytest.approx(1.0004)


TRIALS = TrialSet.of(["a:7:2.5", "b:4:1.25"])  # 22.5 s, and 10 pauses


@pytest.mark.parametrize(
    ("volumes", "pause", "start", "least", "mean", "greatest"),
    [
        (80, None, 4.0, 1, 8.35, 1 + 5 * 7.35),  # of 120 s, the ends get 14
        (80, (2.3, 21), 4.0, 2.3, 8.35, 21),
        (80, (2, 6), 4.0, 2, 5, 6),  # the mean stops at three quarters of the range
        (37, (1.3, 7), 1.4, 1.3, 2.8, 7),  # the ends get 5 s of the spare 20, as 4 to 10
        (80, (3, 3), 4.0, 3, 3, 3),
        (29, (2.1, 7), 0.0, 2.1, 2.1, 7),  # the trials just fit
    ],
)
def test_spare_time_goes_to_the_ends_and_then_the_pauses(
    volumes, pause, start, least, mean, greatest
):
    rules = Rules.of(TRIALS, 1.5, volumes, pause)
    assert rules.start == pytest.approx(start)
    assert_allclose(rules.pauses, exponential_pauses(10, least, mean, greatest), atol=1.1e-3)
    assert rules.idle == pytest.approx(1.5 * volumes - start - 22.5 - rules.pauses.sum())


def test_the_one_pause_between_two_trials_takes_all_but_the_ends():
    rules = Rules.of(TrialSet.of(["a:2:3"]), 1.5, 60)
    assert_allclose(rules.pauses, [90 - 6 - 14], atol=1.1e-3)


@pytest.mark.parametrize(
    ("volumes", "pause", "words"),
    [
        (14, None, "last 22.5 s, and the run only 21 s.* --volumes 31 or more"),
        (15, None, "--pause of 1 s cannot be met.* Allow 0 s"),
        (29, (2.2, 5), "take 44.5 s, and the run lasts 43.5 s. Allow 2.1 s.* --volumes 39 or"),
        (28, (2.3, 5), "Allow 1.95 s.* --volumes 40 or"),
        (80, (5, 4.5), "MIN MAX; it is 5 4.5"),
    ],
)
def test_time_that_does_not_suffice_is_refused_with_values_that_would_do(volumes, pause, words):
    with pytest.raises(InputError, match=words) as refusal:
        Rules.of(TRIALS, 1.5, volumes, pause)
    assert refusal.value.code == ExitCode.USAGE


def test_too_few_other_trials_to_part_a_condition_are_refused():
    trials = TrialSet.of(["a:1:1", "b:9:1", "c:2:1"])
    with pytest.raises(InputError, match="3 other .* 9 of 'b' into at most 4 .* Allow 3,"):
        Rules.of(trials, 1.5, 80, max_repeats=2)


@pytest.mark.parametrize(
    ("idle", "pauses", "words"),
    [
        (30.0, [2.0], None),
        (30.9, [2.0], "leaves 31 s after .* scan 13 volumes fewer"),
        (44.0, [], None),
        (5.0, [2.0], None),
        (4.9, [2.0], "ends 4.9 s after .* Add a few volumes"),
    ],
)
def test_a_run_that_ends_late_or_early_is_warned_of(idle, pauses, words):
    notes = Rules(TRIALS, np.array(pauses), 3, 4.0, idle).notes(tr=1.5)
    assert len(notes) == bool(words)
    assert all(re.search(words, note) for note in notes)


# Random schedules


def random_schedules(entries, count, max_repeats=None):
    rules = Rules.of(TrialSet.of(entries), 1.5, 80, max_repeats=max_repeats)
    rng = np.random.default_rng(0)
    return [rules.random(rng) for _ in range(count)]


def test_without_a_limit_every_order_of_trials_and_of_pauses_is_as_likely():
    schedules = random_schedules(["a:2:1", "b:1:1", "c:1:1"], 720)
    orders = Counter(tuple(schedule.order) for schedule in schedules)
    pauses = Counter(tuple(schedule.pauses) for schedule in schedules)
    assert len(orders) == 24
    assert len(pauses) == 6
    assert stats.chisquare(list(orders.values())).pvalue > 0.001
    assert stats.chisquare(list(pauses.values())).pvalue > 0.001


@pytest.mark.parametrize(
    ("entries", "max_repeats", "allowed"),
    [
        (["a:2:1", "b:6:1"], 2, "bbabbabb"),
        (["a:1:1", "b:2:1", "c:1:1"], 1, "abcb babc bacb bcab bcba cbab"),
        (["a:4:1", "b:1:1"], 3, "abaaa aabaa aaaba"),
        (["a:3:1", "b:2:1"], 2, "aabab aabba abaab ababa abbaa baaba babaa"),
    ],
)
def test_random_orders_are_just_those_within_the_most_in_a_row(entries, max_repeats, allowed):
    schedules = random_schedules(entries, 90, max_repeats)
    orders = {"".join("abc"[index] for index in schedule.sequence) for schedule in schedules}
    assert orders == set(allowed.split())


def test_the_limit_on_repeats_holds_to_the_end_of_a_long_run():
    for schedule in random_schedules(["a:11:0", "b:9:0", "c:2:0"], 20, max_repeats=2):
        assert max(len(list(streak)) for _, streak in groupby(schedule.sequence)) <= 2


# How easy a schedule is to predict


def schedule_of(order, pauses):
    trials = TrialSet.of(["a:3:1", "b:2:1", "c:1:1"])
    return Schedule(trials, np.array(order), np.array(pauses, float), 4.0)


BLOCKED = schedule_of([0, 1, 2, 3, 4, 5], [1, 2, 3, 4, 5])  # aaabbc; the correlation is 4/10
ALTERNATING = schedule_of([0, 3, 1, 4, 2, 5], [1, 5, 2, 4, 3])  # ababac; −7/10
MIXED = schedule_of([5, 0, 1, 3, 4, 2], [2, 1, 3, 5, 4])  # caabba; 4/10


def test_the_best_guess_follows_from_the_transitions():
    assert transitions(BLOCKED).tolist() == [[2, 1, 0], [0, 1, 1], [0, 0, 0]]
    assert guessed_share(BLOCKED) == pytest.approx(3 / 5)
    assert pause_correlation(BLOCKED) == pytest.approx(0.4)
    assert pause_correlation(ALTERNATING) == pytest.approx(-0.7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("order", "pauses", "guessed"), [([0], [], 0), ([0, 3], [2.5], 1)])
def test_one_trial_or_two_have_no_correlation_of_pauses(order, pauses, guessed):
    schedule = schedule_of(order, pauses)
    assert guessed_share(schedule) == guessed
    assert pause_correlation(schedule) == 0


def test_limits_lie_a_share_of_the_way_from_the_median_schedule_to_certainty():
    limits = Limits.of([BLOCKED, ALTERNATING, MIXED], predictability=0.3)
    assert limits.guessed == pytest.approx(0.6 + 0.3 * 0.4)
    assert limits.correlation**2 == pytest.approx(0.16 + 0.3 * 0.84)
    assert_allclose(Limits(0.9, 0.25).excess(ALTERNATING), [0.8 - 0.9, 0.7 - 0.25])
