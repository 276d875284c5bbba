"""A learned shape does no worse than the assumed one, or says where it does."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import unlike
from nipype_dmopt.methods.adaptive.study import groups_differ
from nipype_dmopt.methods.trials.kinds import trial_kinds
from nipype_dmopt.model.events import Condition
from nipype_dmopt.simulate.designs import event_design
from nipype_dmopt.steps.simulate import write_events
from tests.helpers import Study, succeed


@pytest.mark.parametrize("delay", [1.5, 2.0])
@pytest.mark.slow
def test_two_equal_camps_each_keep_what_the_canonical_hrf_gives(delay):
    usual, learned, said = unlike.camps(4, 4, delay)
    assert (np.array(learned) >= usual).all()
    assert "responses differ" in said


@pytest.mark.parametrize("delay", [0.0, 1.0])
@pytest.mark.slow
def test_unequal_camps_are_named_with_the_flags_for_groups(delay):
    said = unlike.camps(6, 3, delay)[2]
    assert ("responses differ" in said and "--shape-groups" in said) == bool(delay)


@pytest.mark.slow
def test_a_region_that_does_not_share_its_groups_delay_is_named():
    said = unlike.one_region_late()[2]
    assert "will show a false one" in said and "much worse" in said and "--parcels" in said


@pytest.mark.parametrize("size", [-6.0, 20.0])
def test_an_instant_change_is_not_learned(size):
    (gain, _), said = unlike.speech("adaptive", size)
    assert gain == pytest.approx(1, abs=0.1)
    assert "--learn-mask" in said and "onsets" not in said


def test_the_advice_to_learn_names_durations_and_the_cost():
    said = unlike.lasting_activity("optimized")[1]
    assert "durations" in said and "would cost the" in said
    assert "much worse" in unlike.lasting_activity("adaptive")[1]


@pytest.mark.parametrize("design", unlike.TRIALS)
def test_unlike_trials_do_not_leak_into_each_other(design):
    assert unlike.unlike_trials(unlike.TRIALS[design]) == pytest.approx((4, 0), abs=0.3)


def test_ordinary_designs_have_one_kind_of_trial():
    designs = [event_design(np.random.default_rng(s), 100 + 5 * s, "a")[0] for s in range(100)]
    in_blocks = np.add.outer(np.arange(0, 600, 40), np.arange(0, 24, 2))
    designs += [Condition.of("", in_blocks, 1), Condition.of("", [5], 0)]
    assert not any(trial_kinds([condition])[0].any() for condition in designs)


def test_three_phases_are_told_apart_in_every_run():
    rng = np.random.default_rng(0)
    runs = [np.cumsum(rng.uniform([7, 1, 2], [12, 3, 5], (8, 3))) for _ in range(2)]
    for kinds in trial_kinds([Condition.of("", onsets, 1) for onsets in runs]):
        assert kinds.tolist() == [0, 1, 2] * 8


def test_a_fixed_order_that_timing_cannot_show_is_named():
    study, onsets = Study(), np.arange(5, 190, 5)
    command = ["trials", "--bold", *study.bold, "--events", *study.events, "--out", "out"]
    command += ["--no-report", "--nprocs", 1, "--method", "canonical"]
    assert "follows" not in succeed(*command).err
    write_events(study.events[0], [Condition.of(n, onsets[i::2], 1) for i, n in enumerate("ab")])
    assert "--other-trials by-condition" in succeed(*command).err
    assert "follows" not in succeed(*command, "--other-trials", "by-condition").err


def test_the_test_of_two_groups_is_welchs():
    places = np.random.default_rng(0).normal(size=(14, 2)) * np.repeat([[1], [3]], [9, 5], axis=0)
    places[9:] += 3
    expected = stats.ttest_ind(places[:9], places[9:], equal_var=False).pvalue.min()
    assert groups_differ(places, ["x"] * 9 + ["y"] * 5) == pytest.approx(2 * expected)
