"""A study's shape from its subjects', against docs/methods.md, SciPy and cases worked by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nipype_dmopt.methods.adaptive.study import (
    SubjectShapes,
    fold_numbers,
    groups_differ,
    subject_warps,
)
from nipype_dmopt.model import library
from nipype_dmopt.model.splines import SplineBasis

from .adaptive_subjects import DELAYS, FORMS, bayes, curve_regressors, expectation_maximisation

PRIOR = library.prior(1.1)
BASIS = SplineBasis.over(-1.5, 27.0, 1.9)
# Three subjects who are sure of their responses, as indices of a delay and a form.
SURE_DELAYS = [22, 31, 37]
SURE_FORMS = [13, 25, 44]
SURE_MEMBERS = np.ravel_multi_index((SURE_DELAYS, SURE_FORMS), PRIOR.shape)


def sure_subjects(weights):
    posteriors = np.arange(PRIOR.size)[:, None] == SURE_MEMBERS
    return SubjectShapes(posteriors.astype(float), np.array(weights))


def test_folds_are_dealt_out_in_turn_to_one_group_after_the_other():
    assert fold_numbers(["b", "a", "b"]).tolist() == [1, 0, 2]
    folds = fold_numbers(["b", "a", "a"] * 13)
    assert folds[1::3].tolist() == [0, 2, 4, 6, 8] * 2 + [0, 2, 4]
    assert folds[::3].tolist() == [6, 7, 8, 9, 0, 1, 2, 3, 4, 5, 6, 7, 8]


@pytest.mark.parametrize(("log_factors", "weight"), [([1.7, -0.9, 1.2], 0.25), ([6, 0.3, -2], 1)])
def test_a_subject_counts_by_the_studys_evidence_and_their_chance_of_responding(
    log_factors, weight
):
    chi_squared = np.random.default_rng(0).normal(0, 4, (3, *PRIOR.shape)) + 1900
    factors = np.exp(log_factors)
    p_responds = factors / (1 + factors)
    likelihoods = np.exp((chi_squared.reshape(3, -1).T - 1900) / 2) ** (weight * p_responds)
    expected = bayes(likelihoods, expectation_maximisation(likelihoods, PRIOR.ravel()))
    shapes = SubjectShapes.learn(chi_squared, np.array(log_factors), PRIOR)
    assert_allclose(shapes.posteriors, expected)
    assert_allclose(shapes.weights, p_responds / p_responds.sum())


def test_a_study_with_a_bayes_factor_of_three_learns_nothing():
    assert SubjectShapes.learn(np.zeros((2, *PRIOR.shape)), np.log([6, 0.5]), PRIOR) is None


def test_the_studys_members_have_their_subjects_weights_and_each_subject_a_delay():
    shapes = sure_subjects([0.5, 0.2, 0.3])
    assert_allclose(shapes.mean[SURE_DELAYS, SURE_FORMS], [0.5, 0.2, 0.3])
    assert_allclose(shapes.delays, [-1.5, 0.75, 2.25])


@pytest.mark.parametrize(
    ("weights", "dof"), [([0.5, 0.2, 0.3], 1 / 0.38 - 1), ([0.9, 0.04, 0.06], 1)]
)
def test_the_studys_shape_has_the_variance_of_a_weighted_mean(weights, dof):
    members = BASIS.principal @ library.members_in_units(3.7)[:, SURE_MEMBERS]
    estimate = sure_subjects(weights).shape(BASIS, 3.7)
    beyond_the_library = (0.015 * BASIS.curves(members @ weights).max()) ** 2 * np.eye(BASIS.size)
    covariance = np.cov(members, aweights=weights, ddof=0) / dof + beyond_the_library
    assert_allclose(estimate.coefficients, members @ weights, atol=1e-12)
    assert_allclose(estimate.covariance_root @ estimate.covariance_root.T, covariance, atol=1e-12)
    assert estimate.converged


def test_the_least_usual_tenth_is_judged_by_each_subjects_own_regressors():
    weights = [0.5, 0.2, 0.3]
    designs = curve_regressors(np.random.default_rng(1), [0.5, 3.0, 11.0]).transpose(1, 0, 2)
    responses = library.members_in_units(3.7)[:, SURE_MEMBERS]
    cosines = []
    for design, response in zip(designs, responses.T, strict=True):
        regressor = design @ response
        usual = design @ responses @ weights
        cosines.append(regressor @ usual / np.linalg.norm(regressor) / np.linalg.norm(usual))
    lowest = sure_subjects(weights).lowest_correlation(designs.mT @ designs, 3.7)
    assert lowest == pytest.approx(np.quantile(cosines, 0.1))


def test_a_subjects_warps_are_the_posterior_means_of_their_delay_and_log_width():
    prior = np.zeros((len(DELAYS), FORMS))
    prior[SURE_DELAYS[:2], SURE_FORMS[:2]] = [0.75, 0.25]
    chi_squared = np.zeros((2, *prior.shape))
    chi_squared[1, 31, 25] = 2 * np.log(12)
    warps_of_members = np.array([[-1.5, -0.3], [0.75, 0]])
    expected = np.array([[0.75, 0.25], [0.2, 0.8]]) @ warps_of_members
    assert_allclose(subject_warps(chi_squared, prior), expected)


@pytest.mark.parametrize("groups", ["abbab", "cabcbacdbdccd"])
@pytest.mark.parametrize("shifted", [0, 1])
def test_groups_are_compared_by_welchs_analysis_of_variance_doubled_for_two_tests(groups, shifted):
    labels = np.array(list(groups))
    warps = np.random.default_rng(2).normal(size=(len(labels), 2))
    warps[labels == "b"] *= 1.8
    warps[labels == "a", shifted] += 6
    samples = [warps[labels == name] for name in set(groups)]
    p = stats.f_oneway(*samples, equal_var=False).pvalue
    assert groups_differ(warps, list(groups)) == pytest.approx(2 * p[shifted])


def test_a_groups_variance_is_at_least_that_of_rounding_to_the_librarys_steps():
    warps = np.array([[0.5, 0]] * 3 + [[0.75, 0]] * 4)
    sd = 0.25 / np.sqrt(12)
    welch = stats.ttest_ind_from_stats(0.5, sd, 3, 0.75, sd, 4, equal_var=False)
    assert groups_differ(warps, list("aaabbbb")) == pytest.approx(2 * welch.pvalue)


@pytest.mark.parametrize(("groups", "p"), [("aaaa", None), ("aaab", None), ("abba", 1)])
def test_a_test_needs_two_groups_of_two_and_its_p_is_at_most_one(groups, p):
    assert groups_differ(np.arange(8.0).reshape(4, 2), list(groups)) == p
