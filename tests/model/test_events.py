"""Conditions, modulators and regressors, against loops over the events."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from nipype_dmopt.model.events import (
    ButterworthFilter,
    Condition,
    convolve,
    convolve_all,
    modulate,
    orthogonalized,
    typical_duration,
)
from nipype_dmopt.model.hrf import fir_basis

from .slow_curves import cubic_response, cubic_trial, left_by, spm_regressor

TR = 0.8  # so the Nyquist frequency is 0.625 Hz
FRAME_TIMES = 0.3 + TR * np.arange(37)
GO = Condition.of(
    "go",
    onsets=[-3.1, 2.2, 9.9, 11.6, 20.4, 27.3],
    durations=[1.7, 0.0, 4.3, 0.6, 0.0, 9.0],
    amplitudes=[1.3, -0.7, 2.1, 0.4, 1.9, 0.8],
)
STOP = Condition.of("stop", [14.7, 0.9], 2.9, [0.6, 1.4])


def cubic_regressors(condition, frame_times):
    """Each event's responses end at the breaks on either side of its onset."""
    breaks = condition.breaks or ()
    regressors = np.zeros((len(frame_times), 2))
    events = zip(condition.onsets, condition.durations, condition.amplitudes, strict=True)
    for onset, duration, amplitude in events:
        response = amplitude * cubic_trial(frame_times - onset, duration)
        for time in breaks:
            response[(frame_times >= time) != (onset >= time)] = 0
        regressors += response
    return regressors


def both_ways(columns, order, edges, kind):
    numerator, denominator = signal.butter(order, edges, kind, fs=1 / TR)
    return signal.filtfilt(numerator, denominator, columns, 0, "constant", len(columns) - 1)


@pytest.mark.parametrize(
    ("low", "high", "edges", "kind"),
    [
        (0.013, 0.57, [0.013, 0.57], "bandpass"),
        (0.013, 0.0, 0.013, "highpass"),
        (0.013, 0.625, 0.013, "highpass"),
        (0.0, 0.11, 0.11, "lowpass"),
    ],
)
def test_a_filter_has_the_edges_between_zero_and_the_nyquist_frequency(low, high, edges, kind):
    columns = np.random.default_rng(0).normal(size=(13, 2))
    filtered = ButterworthFilter(low, high, 3)(columns, TR)
    assert_allclose(filtered, both_ways(columns, 3, edges, kind), atol=1e-8)


def test_a_filter_without_such_an_edge_changes_nothing():
    assert_allclose(ButterworthFilter(0.625, 0.9, 3)(FRAME_TIMES, TR), FRAME_TIMES)


def test_a_condition_is_built_from_lists_and_by_default_of_unit_impulses():
    condition = Condition.of("cue", [[3], [11]])
    assert condition.name == "cue"
    assert condition.onsets.tolist() == [3, 11]
    assert condition.durations.tolist() == [0, 0]
    assert condition.amplitudes.tolist() == [1, 1]
    assert condition.onsets.dtype == condition.durations.dtype == float


def test_scans_become_seconds():
    condition = STOP.in_seconds(2.5)
    assert_allclose(condition.onsets, [36.75, 2.25])
    assert_allclose(condition.durations, [7.25, 7.25])
    assert_allclose(condition.amplitudes, [0.6, 1.4])


def test_the_typical_duration_pools_a_names_runs_before_it_takes_medians():
    assert GO.median_duration == pytest.approx(1.15)
    second_run = Condition.of("go", [1, 2, 3], [2.3, 2.6, 3.7])
    conditions = [GO, STOP, second_run, Condition.of("cue", [5], 0.2)]
    assert typical_duration(conditions) == pytest.approx(2.3)


@pytest.mark.parametrize("options", [{}, {"orthogonalize": True}])
def test_modulators_are_centred_over_the_events_that_have_a_value(options):
    force = np.array([3.1, 0.4, np.nan, 2.2, 5.9, 1.3])
    speed = np.array([0.7, np.nan, 1.9, 0.2, 1.1, 2.6])
    centred_force = np.nan_to_num(force - np.nanmean(force))
    earlier = [np.ones(5)]
    if options:
        earlier.append(np.delete(centred_force, 1))
    centred_speed = np.insert(left_by(earlier, np.delete(speed, 1)), 1, 0)

    by_force, by_speed = modulate(GO, {"force": force, "speed": speed}, **options)
    assert_allclose(by_force.amplitudes, GO.amplitudes * centred_force, atol=1e-12)
    assert_allclose(by_speed.amplitudes, GO.amplitudes * centred_speed, atol=1e-12)
    assert (by_speed.name, by_speed.parent) == ("speed", "go")
    assert_allclose(by_speed.durations, GO.durations)


def test_whether_a_modulator_has_anything_left_does_not_depend_on_its_unit():
    modulators = {
        "constant": np.full(6, 1e9 / 7),
        "missing": np.full(6, np.nan),
        "tiny": 1e-13 * np.arange(6),
    }
    constant, missing, tiny = modulate(GO, modulators)
    assert not constant.amplitudes.any()
    assert not missing.amplitudes.any()
    assert constant.amplitudes.dtype == float
    assert_allclose(tiny.amplitudes, GO.amplitudes * 1e-13 * (np.arange(6) - 2.5))


def test_a_regressor_is_the_sum_of_its_events_responses():
    regressors = convolve_all([GO, STOP], cubic_response(), FRAME_TIMES)
    assert_allclose(regressors[:, 0], cubic_regressors(GO, FRAME_TIMES), atol=1e-10)
    assert_allclose(regressors[:, 1], cubic_regressors(STOP, FRAME_TIMES), atol=1e-10)


def test_thousands_of_events_all_count():
    crowd = Condition.of("crowd", np.full(900, 1.1), 23.0)
    expected = 900 * cubic_trial(FRAME_TIMES - 1.1, 23.0)
    assert_allclose(convolve(crowd, cubic_response(), FRAME_TIMES), expected, atol=1e-7)


def test_no_response_crosses_a_break_and_an_onset_on_one_starts_the_later_run():
    joined = replace(GO, breaks=(11.6, 21.1))
    regressors = convolve_all([STOP, joined], cubic_response(), FRAME_TIMES)
    assert_allclose(regressors[:, 0], cubic_regressors(STOP, FRAME_TIMES), atol=1e-10)
    assert_allclose(regressors[:, 1], cubic_regressors(joined, FRAME_TIMES), atol=1e-10)


def test_rounding_does_not_lose_the_volume_at_an_onset():
    cue = Condition.of("cue", [3 * 0.1])
    regressors = convolve(cue, fir_basis(0.1, 0.2), np.array([0.2, 0.3, 0.4, 0.5]))
    assert_allclose(regressors, np.eye(4, 2, k=-1))


@pytest.mark.parametrize("volumes", [1, 2, 37])
def test_only_a_condition_with_a_band_is_filtered_and_a_lone_volume_never(volumes):
    frame_times = FRAME_TIMES[:volumes]
    expected = cubic_regressors(GO, frame_times)
    if volumes > 1:
        expected = both_ways(expected, 2, 0.11, "lowpass")
    conditions = [STOP, replace(GO, band=ButterworthFilter(0, 0.11, 2))]
    regressors = convolve_all(conditions, cubic_response(), frame_times)
    assert_allclose(regressors[:, 0], cubic_regressors(STOP, frame_times), atol=1e-10)
    assert_allclose(regressors[:, 1], expected, atol=1e-10)


def test_regressors_are_made_orthogonal_in_turn_within_their_family_alone():
    rng = np.random.default_rng(1)
    conditions = []
    for family in ("go", None, "go", "other", None, "go"):
        conditions.append(replace(GO, amplitudes=rng.normal(size=6), orthogonal_within=family))
    plain = [spm_regressor(condition, FRAME_TIMES) for condition in conditions]
    expected = list(plain)
    expected[2] = left_by([plain[0]], plain[2])
    expected[5] = left_by([plain[0], plain[2]], plain[5])

    finished = orthogonalized(conditions, FRAME_TIMES)
    regressors = [spm_regressor(condition, FRAME_TIMES) for condition in finished]
    assert_allclose(regressors, expected, atol=1e-6)
