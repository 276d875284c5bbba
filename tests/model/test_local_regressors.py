"""Each location's regressors, against a convolution with that location's own response."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.model.events import Condition
from nipype_dmopt.model.local import LocalRegressors, dynamics_of

from .slow_curves import cubic_response, cubic_trial

FRAME_TIMES = 0.3 + 0.8 * np.arange(13)
CONDITIONS = [
    Condition.of("block", [0.7], 8.3),
    Condition.of("cue", [1.9], 0.6),
    Condition.of("probe", [3.2], 1.4),
]
KINDS = np.array([1, 0, 0])
# Stretches × kinds × locations × curves.
MIXTURES = np.random.default_rng(0).normal(size=(2, 2, 5, 2))
LOCATIONS = np.array([4, 0, 3, 1])


def slow_regressors(second_start):
    """Locations × conditions × volumes, for a second stretch that starts at this volume."""
    regressors = np.zeros((5, 3, 13))
    for index, condition in enumerate(CONDITIONS):
        curves = cubic_trial(FRAME_TIMES - condition.onsets, condition.durations[0])
        for location, volume in np.ndindex(5, 13):
            mixture = MIXTURES[int(volume >= second_start), KINDS[index], location]
            regressors[location, index, volume] = curves[volume] @ mixture
    return regressors[LOCATIONS]


@pytest.fixture
def regressors():
    return LocalRegressors.of(CONDITIONS, FRAME_TIMES, cubic_response(), MIXTURES, KINDS, (0, 6))


def test_trials_are_sustained_from_eight_seconds():
    assert [dynamics_of(7.99), dynamics_of(8.0)] == ["brief", "sustained"]


def test_a_location_has_a_response_for_each_kind_and_stretch(regressors):
    assert regressors.conditions == 3
    assert_allclose(regressors.at(LOCATIONS), slow_regressors(6), atol=1e-10)


def test_by_default_a_run_is_one_stretch():
    regressors = LocalRegressors.of(CONDITIONS, FRAME_TIMES, cubic_response(), MIXTURES[:1], KINDS)
    assert_allclose(regressors.at(LOCATIONS), slow_regressors(13), atol=1e-10)


def test_a_linear_map_acts_on_every_regressor_and_sets_its_precision(regressors):
    matrix = np.random.default_rng(1).normal(size=(7, 13))
    mapped = regressors.transformed(lambda columns: (matrix @ columns).astype(np.float32))
    assert_allclose(mapped.at(LOCATIONS), slow_regressors(6) @ matrix.T, atol=1e-4)
    assert mapped.at(LOCATIONS).dtype == np.float32


def test_groups_of_conditions_are_summed_in_the_order_of_their_numbers(regressors):
    block, cue, probe = slow_regressors(6).swapaxes(0, 1)
    summed = regressors.summed(np.array([7, 4, 4]))
    assert_allclose(summed.at(LOCATIONS), np.stack([cue + probe, block], axis=1), atol=1e-10)
