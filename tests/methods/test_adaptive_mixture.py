"""Likelihoods, priors and Bayes factors over the library, against their definitions."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nipype_dmopt.methods.adaptive.evidence import (
    as_z,
    data_weight,
    location_log_factors,
    log_bayes_factor,
)
from nipype_dmopt.methods.adaptive.mixture import (
    GroupPrior,
    at_every_delay,
    evidence_z,
    learn_prior,
    likelihood,
    posterior,
    posterior_means,
)

from .adaptive_subjects import DELAYS, WHOLE_SECONDS, bayes, expectation_maximisation


def test_scores_that_are_cubic_in_the_delay_are_interpolated_exactly():
    coefficients = np.random.default_rng(0).normal(size=(4, 3, 2))
    scores = np.tensordot(np.vander(WHOLE_SECONDS, 4), coefficients, axes=1)
    expected = np.tensordot(np.vander(DELAYS, 4), coefficients, axes=1)
    assert_allclose(at_every_delay(scores), expected, atol=2e-4)


@pytest.mark.parametrize(
    ("best", "dof", "gamma"),
    [(12, 8, 0.4), (3.9, 8, 0), (-8, 8, 0), (0, 0, 0), (0.75, 0.125, 2 / 7), (198, 2, 0.98)],
)
def test_the_likelihood_counts_the_share_of_the_best_score_that_is_beyond_chance(best, dof, gamma):
    below_best = np.array([[3.0, 0.5, 90.0], [7.0, 0.0, 21.0]])
    scores = (best - below_best[:, :, None]).astype(np.float32)
    expected = np.exp(np.maximum(-gamma * below_best.reshape(6, 1) / 2, -30))
    assert_allclose(likelihood(scores, np.array([dof])), expected, rtol=1e-5)


def test_the_evidence_is_the_z_of_chi_squared_after_twenty_looks():
    z = evidence_z(np.array([21.5, 9.3, 300.0], np.float32), np.array([3, 1, 7], np.float32))
    assert_allclose(z, stats.norm.isf(20 * stats.chi2.sf([24.5, 10.3, 307], [3, 1, 7])), rtol=1e-5)


def test_the_evidence_is_zero_in_noise_or_without_data_and_is_never_infinite():
    z = evidence_z(np.array([1.0, -5.0, 0.0, 1e5]), np.array([3, 3, 0, 3]))
    assert_allclose(z, [0, 0, 0, stats.norm.isf(1e-300)])


@pytest.mark.parametrize("prior_shape", [(5,), (5, 7)])
def test_posteriors_and_their_means_follow_bayes_rule(prior_shape):
    rng = np.random.default_rng(1)
    likelihoods = rng.random((5, 7), np.float32)
    prior = rng.random(prior_shape)
    values = rng.normal(size=(3, 5))
    expected = bayes(likelihoods, prior)
    assert_allclose(posterior(likelihoods, prior), expected, rtol=1e-5)
    assert_allclose(posterior_means(values, likelihoods, prior), values @ expected, atol=1e-6)
    assert posterior(likelihoods, prior).dtype == np.float32


def test_observations_that_are_certain_are_counted_beside_two_from_the_start():
    likelihoods = np.eye(3, dtype=np.float32)[:, [0, 0, 2, 0, 2]]
    prior = learn_prior(likelihoods, start=np.array([1.0, 3.0, 4.0]))
    assert_allclose(prior, np.array([3.25, 0.75, 3]) / 7, rtol=1e-6)
    assert prior.dtype == np.float32


def three_cases(common, others):
    """The others' response, their form at a common delay, and any common response."""
    by_delay = common.reshape(49, 2).sum(axis=1)
    by_form = others.reshape(49, 2, -1).sum(axis=0)
    same_form = [by_delay[delay] * by_form[form] for delay, form in product(range(49), range(2))]
    return np.array([others, same_form, np.outer(common, np.ones(others.shape[1]))])


def test_a_groups_prior_mixes_three_cases_in_shares_that_are_learned():
    rng = np.random.default_rng(2)
    likelihoods = rng.random((98, 7)) ** 20
    others = rng.dirichlet(np.full(98, 0.05), 7).T
    study_prior = rng.dirichlet(np.ones(98))
    common = expectation_maximisation(likelihoods, study_prior)
    cases = three_cases(common, others)
    by_case = np.sum(cases * likelihoods, axis=1)
    shares = expectation_maximisation(by_case, np.array([0.8, 0.15, 0.05]))

    group = GroupPrior.learn(likelihoods, others, study_prior)
    assert_allclose(group.common, common)
    assert_allclose(group.shares, shares, rtol=1e-6)
    assert_allclose(group.beside(others), np.tensordot(shares, cases, axes=1), rtol=1e-5)


@pytest.mark.parametrize(("z", "weight"), [(-2, 0), (1.5, 0), (1.8, 0.09), (2.5, 1), (7, 1)])
def test_data_count_by_a_squared_ramp_between_bayes_factors_of_3_and_23(z, weight):
    log_factor = z * abs(z) / 2
    assert as_z(log_factor) == pytest.approx(z)
    assert data_weight(log_factor) == pytest.approx(weight)


def test_a_locations_bayes_factor_is_a_ratio_of_two_chi_squared_densities():
    """Under Zellner's prior, a responding location's χ² is 1 + g times as large."""
    chi_squared = np.array([[0.7, 11.3], [4.1, 58.0], [2.2, 2.9]])
    scales = 1 + np.array([1, 5, 30, 300])[:, None, None]
    expected = stats.chi2.logpdf(chi_squared, 3, scale=scales) - stats.chi2.logpdf(chi_squared, 3)
    assert_allclose(location_log_factors(chi_squared, 3), expected, atol=1e-5)


@pytest.mark.parametrize(("strongest", "independent"), [(1.0, 0.6), (47.0, 0.97)])
def test_the_bayes_factor_gives_even_odds_to_many_locations_and_to_one(strongest, independent):
    log_factors = np.random.default_rng(3).normal(0.5, 1.5, (4, 5, 3))
    log_factors[2, 1] += strongest
    factors = np.exp(log_factors)
    prior = np.array([0.5, 0.15, 0.35])
    in_many = []
    for share, at_one_strength in product((0.003, 0.03, 0.2, 0.7), factors):
        by_shape = np.prod(1 - share + share * at_one_strength, axis=0)
        in_many.append(by_shape**independent @ prior)
    expected = np.log((np.mean(in_many) + np.mean(factors @ prior)) / 2)
    log_factor = log_bayes_factor(log_factors.astype(np.float32), np.log(prior), independent)
    assert log_factor == pytest.approx(expected, abs=1e-4)
