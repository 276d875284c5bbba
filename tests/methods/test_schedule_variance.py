"""The variance that the search for schedules minimises, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.methods.schedule.trials import Schedule, TrialSet
from nipype_dmopt.methods.schedule.variance import LAG_STEP, ContrastVariance, boxes
from nipype_dmopt.model.events import Condition

from .schedule_cases import FAMILY, HIGH_PASS, ROWS, gram_and_noise, weighting_of

TRIALS = TrialSet.of(["a:4:0", "b:3:go=2.3,1.1,stop=0.4"])
PAUSES = np.array([7.31, 2.17, 11.9, 4.53, 15.22, 6.08])
SCHEDULE = Schedule(TRIALS, np.array([4, 0, 1, 5, 2, 6, 3]), PAUSES, start=1.37)


def sandwich(gram, noise):
    estimators = np.linalg.solve(gram, ROWS.T)
    return np.trace(estimators.T @ noise @ estimators)


def variance_of(tr, volumes, family=FAMILY, high_pass=HIGH_PASS):
    return ContrastVariance(ROWS, family, weighting_of(tr, volumes), tr, high_pass)


def test_an_event_of_no_duration_is_brief_and_has_an_area_of_one():
    widths, heights = boxes(np.array([0, 0.3, 2.5]))
    assert_allclose(widths, [0.05, 0.3, 2.5])
    assert_allclose(heights, [20, 1, 1])


@pytest.mark.parametrize(
    ("tr", "volumes", "step"),
    [(0.72, 97, 0.18), (2.3, 29, 0.23), (0.9, 61, 0.225)],
    ids=["fast", "slow", "ending while a response rises"],
)
def test_the_variance_is_the_sandwich_of_the_familys_mean_products(tr, volumes, step):
    variance = variance_of(tr, volumes)
    expected = sandwich(*gram_and_noise(SCHEDULE.as_conditions(), tr, volumes))
    assert variance.step == pytest.approx(step)
    assert variance(SCHEDULE) == pytest.approx(expected, rel=0.006)
    assert variance.slopes(SCHEDULE).variance == pytest.approx(variance(SCHEDULE))


@pytest.mark.parametrize(("energy", "is_kept"), [(0.009, False), (0.011, True)])
def test_a_curve_with_under_a_hundredth_of_the_familys_energy_is_left_out(energy, is_kept):
    _, triangle = np.linalg.qr(FAMILY(np.arange(-4, 37, 0.1)))
    orthonormal = FAMILY.combine(7 * np.linalg.inv(triangle))
    first = np.sqrt(1 - energy)
    with_second = orthonormal.combine([[first, 0], [0, np.sqrt(energy)], [0, 0]])
    without = orthonormal.combine([[first, 0], [0, 0], [0, 0]])
    ratio = variance_of(1.3, 55, with_second)(SCHEDULE) / variance_of(1.3, 55, without)(SCHEDULE)
    assert (abs(ratio - 1) > 1e-3) == is_kept


def test_a_schedule_that_cannot_tell_two_events_apart_has_a_finite_variance():
    trials = TrialSet.of(["a:4:0", "b:3:go=0,stop=0"])
    assert np.isfinite(variance_of(1.3, 55)(replace(SCHEDULE, trials=trials)))


def test_the_slopes_by_g_and_n_are_those_of_the_log_variance():
    products = gram_and_noise(SCHEDULE.as_conditions(), 0.72, 97)
    expected = np.zeros(products.shape)
    for cell in np.ndindex(products.shape):
        nudge = np.zeros(products.shape)
        nudge[cell] = 1e-7
        expected[cell] = np.log(sandwich(*products + nudge) / sandwich(*products - nudge)) / 2e-7
    symmetric = (expected + expected.mT) / 2
    by_gram = variance_of(0.72, 97).slopes(SCHEDULE).by_gram
    assert_allclose(by_gram, symmetric, atol=0.01 * np.abs(symmetric).max())


@pytest.mark.parametrize(("column", "onset"), [(0, 0.07), (1, 23.41), (2, 61.9)])
def test_a_very_brief_extra_event_changes_the_log_variance_as_the_slopes_say(column, onset):
    variance = variance_of(0.72, 97)
    trials = replace(
        TRIALS,
        columns=np.column_stack([TRIALS.columns, np.where(np.arange(7) == 4, column, -1)]),
        offsets=np.column_stack([TRIALS.offsets, np.full(7, onset - SCHEDULE.start)]),
        durations=np.column_stack([TRIALS.durations, np.full(7, 1e-6)]),
    )
    change = np.log(variance(replace(SCHEDULE, trials=trials)) / variance(SCHEDULE))
    slopes = variance.slopes(SCHEDULE)
    predicted = slopes.of_events(np.array([column]), np.array([onset]), np.array([1e-6]))
    assert_allclose(predicted, change, rtol=1e-3)


def test_the_table_of_overlaps_has_what_two_events_add_to_g_and_n():
    table, indices = variance_of(0.72, 701, high_pass=2000.0).overlaps(TRIALS)
    duration_of = dict(zip(indices.ravel(), TRIALS.durations.ravel(), strict=True))
    assert duration_of == {0: 0, 1: 0.4, 2: 2.3}
    for first, second, lag in [(0, 0, 0), (1, 2, 3.35), (2, 2, 11.6), (2, 0, 6.2)]:
        durations = [duration_of[first], duration_of[second]]
        onsets = np.array([240, 240 + lag]) - np.divide(durations, 2)
        events = [Condition.of("", *event) for event in zip(onsets, durations, strict=True)]
        expected = gram_and_noise(events, 0.72, 701, high_pass=2000.0)
        sizes = np.sqrt(expected[:, 0, 0] * expected[:, 1, 1])
        entries = table[:, first, second, round(lag / LAG_STEP)]
        assert_allclose(entries / sizes, expected[:, 0, 1] / sizes, atol=0.006)
    assert table.shape == (2, 3, 3, round(90 / LAG_STEP))
    assert not table[..., -1].any()
    assert table[..., -2].all()
