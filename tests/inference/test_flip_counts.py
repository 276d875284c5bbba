"""The p values of the sign-flip test, against counting the flips one by one."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.errors import InputError
from nipype_dmopt.inference.corrections import Maximum, StepDown
from nipype_dmopt.inference.sign_flips import check_enough, flip_test, pooled_p, sign_flips


def test_all_flips_come_once_with_the_data_first_if_they_are_no_more_than_were_asked_for():
    signs = sign_flips(5, 16, seed=3)
    assert signs.dtype == np.float32
    assert signs[0].tolist() == [1] * 5
    assert sorted(map(tuple, np.vstack([signs, -signs]))) == sorted(product((-1, 1), repeat=5))


def test_one_flip_fewer_than_there_are_is_a_random_choice():
    signs = sign_flips(5, 15, seed=3)
    assert signs.dtype == np.float32
    assert signs.shape == (15, 5)


def test_the_refusal_of_too_few_flips_states_their_number_and_the_level():
    with pytest.raises(InputError, match=r"^49 permutations cannot reach p = 0\.02\."):
        check_enough(9, 0.02, 49, "")


@pytest.mark.parametrize("n_locations", [1, 2, 9])
@pytest.mark.parametrize("correction", [Maximum(), StepDown()], ids=["maximum", "step-down"])
def test_p_is_the_share_of_the_flips_that_reach_a_locations_score(correction, n_locations):
    """The subjects' values are whole numbers, so that many flips tie with the data."""
    values = np.random.default_rng(0).integers(-6, 5, (7, 9))[:, :n_locations]
    signs = sign_flips(7, 50, seed=1)
    flipped = np.abs(signs @ values)
    observed = flipped[0]
    p_alone = np.empty(n_locations)
    for location, score in enumerate(observed):
        is_rival = np.ones(n_locations, bool)
        if isinstance(correction, StepDown):
            is_rival = observed <= score
        p_alone[location] = np.mean(flipped[:, is_rival].max(axis=1) >= score)
    test = flip_test(lambda batch: batch @ values, signs, correction)
    assert test.permutations == 50
    assert_allclose(test.statistic, values.sum(axis=0))
    assert_allclose(test.score, observed)
    assert_allclose(test.corrected_p, [p_alone[observed >= score].max() for score in observed])
    assert_allclose(test.p, [np.mean(flipped >= score) for score in observed])


@pytest.mark.parametrize("threads", [1, 2])
def test_many_flips_of_a_wide_map_all_count_and_their_progress_rises_to_one(threads):
    values = np.random.default_rng(0).integers(-40, 50, (11, 2100)).astype(np.float32)
    signs = sign_flips(11, 290, seed=1)
    shares_done = []
    test = flip_test(lambda batch: batch @ values, signs, Maximum(), threads, shares_done.append)
    flipped = np.abs(signs @ values)
    assert_allclose(test.corrected_p, np.mean(flipped.max(axis=1)[:, None] >= flipped[0], axis=0))
    assert len(shares_done) > 1
    assert (np.diff(shares_done) > 0).all()
    assert shares_done[-1] == 1


def test_with_1000_flips_the_uncorrected_p_pools_2000_evenly_spread_locations():
    values = np.random.default_rng(0).integers(-40, 50, (11, 2300)).astype(np.float32)
    signs = sign_flips(11, 1000, seed=1)
    test = flip_test(lambda batch: batch @ values, signs, Maximum())
    pooled = np.abs(signs @ values[:, np.linspace(0, 2299, 2000).astype(int)])
    assert_allclose(test.p[:3], [np.mean(pooled >= score) for score in test.score[:3]])


@pytest.mark.parametrize(("score", "margin"), [(0.3, 1e-4), (9.0, 1e-4), (700.0, 7e-3)])
def test_a_flip_that_falls_short_by_rounding_alone_is_a_tie(score, margin):
    flipped = score - margin * np.array([[0.0, 0.9, 1.1], [1.9, 5.0, -3.0]])
    assert_allclose(pooled_p(np.array([score, 2 * score]), flipped), [3 / 6, 1 / 6])
