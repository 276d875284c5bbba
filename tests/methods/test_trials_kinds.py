"""Kinds of event from their timing alone, in cases that are worked out by hand."""

import numpy as np
import pytest

from nipype_dmopt.methods.trials.kinds import trial_kinds
from nipype_dmopt.model.events import Condition


def evenly_spaced(durations):
    return Condition.of("", 23.5 * np.arange(len(durations)), durations)


def in_bursts(sizes, durations=0.5):
    """Events 1.25 s apart, in bursts of these `sizes` with 8.5 s between them."""
    gaps = []
    for size in sizes:
        gaps += [8.5] + [1.25] * (size - 1)
    return Condition.of("", np.cumsum(gaps), durations)


def places_in(sizes, cycle):
    return [place % cycle for size in sizes for place in range(size)]


def kinds_of(*runs):
    return [kinds.tolist() for kinds in trial_kinds(runs)]


@pytest.mark.parametrize(
    ("durations", "expected"),
    [
        pytest.param([2, 3, 2, 3, 2, 3], [0] * 6, id="a ratio of just 1.5"),
        pytest.param([2, 3.1, 2, 3.1, 3.1, 2], [0, 1, 0, 1, 1, 0], id="a ratio of over 1.5"),
        pytest.param([0, 0.2, 0, 0.2, 0.2, 0], [0, 1, 0, 1, 1, 0], id="impulses"),
        pytest.param([2, 2, 2, 2.8, 4, 4, 4], [0] * 7, id="a duration between"),
        pytest.param([1, 1, 5, 5, 5, 5, 5], [0] * 7, id="two brief trials"),
        pytest.param([1, 1, 1, 1, 1, 5, 5], [0] * 7, id="two long trials"),
        pytest.param([9, 1, 3, 3, 1.4, 9, 1, 4, 12], [2, 0, 1, 1, 0, 2, 0, 1, 2], id="three"),
        pytest.param([1, 1, 1, 3, 3, 9, 9, 9], [0, 0, 0, 1, 1, 1, 1, 1], id="two in the middle"),
        pytest.param([0.1, 1, 1, 9, 9, 9], [0, 0, 0, 1, 1, 1], id="a lone brief trial"),
        pytest.param([0.1, 0.1, 1, 1.6, 1.6, 1.6], [0, 0, 0, 1, 1, 1], id="a wide class"),
    ],
)
def test_classes_of_duration_are_over_a_ratio_of_one_and_a_half_apart(durations, expected):
    assert kinds_of(evenly_spaced(durations)) == [expected]


def test_a_class_of_duration_needs_three_trials_a_run_on_average():
    first = evenly_spaced([1, 1, 1, 1, 1, 6])
    assert kinds_of(first, evenly_spaced([6] * 5 + [1])) == [[0] * 5 + [1], [1] * 5 + [0]]
    assert kinds_of(first, evenly_spaced([6] * 4 + [1])) == [[0] * 6, [0] * 5]


@pytest.mark.parametrize(("cycle", "needed"), [(2, 10), (3, 7), (4, 5)])
def test_phases_need_so_many_whole_bursts_that_chance_gives_under_one_in_1000(cycle, needed):
    """Chance makes n bursts whole with the probability cycle⁻ⁿ."""
    assert kinds_of(in_bursts([cycle] * needed)) == [list(range(cycle)) * needed]
    assert kinds_of(in_bursts([cycle] * (needed - 1))) == [[0] * cycle * (needed - 1)]


def test_seven_tenths_of_the_bursts_must_be_whole():
    sizes = [3, 5, 1] * 2 + [4] * 14
    assert kinds_of(in_bursts(sizes)) == [places_in(sizes, 4)]
    assert not any(kinds_of(in_bursts([*sizes, 3]))[0])


def test_two_trials_without_a_pause_between_them_count_as_whole():
    sizes = [3, 6, 3, 3, 6, 3, 3]
    assert kinds_of(in_bursts(sizes)) == [places_in(sizes, 3)]


def test_bursts_of_six_are_not_taken_for_two_or_three_trials():
    assert not any(kinds_of(in_bursts([6] * 14))[0])


def test_the_clearest_of_two_possible_cycles_wins():
    """All 23 pairs are whole (p = 2⁻²³). As fours, one of 12 bursts is not (p = 2⁻¹⁹)."""
    gaps = [9.5, 1.25, 3.5, 1.25] * 11 + [9.5, 1.25]
    assert kinds_of(Condition.of("", np.cumsum(gaps), 0.5)) == [[0, 1] * 23]


def test_the_runs_bursts_count_together_and_phases_combine_with_durations():
    first = in_bursts([2] * 6, durations=[1, 1, 1, 4, 4, 4] * 2)
    second = in_bursts([2] * 4, durations=[4, 1] * 4)
    assert kinds_of(first, second) == [[0, 2, 0, 3, 1, 3] * 2, [1, 2] * 4]


def test_runs_of_one_event_have_one_kind():
    assert kinds_of(evenly_spaced([1]), evenly_spaced([7])) == [[0], [0]]
