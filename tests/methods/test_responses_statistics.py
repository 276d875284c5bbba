"""The statistics of whole responses and their p values, a location and a flip at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, ndimage, stats

from nipype_dmopt.inference.design import GroupDesign
from nipype_dmopt.inference.neighbours import Neighbourhood
from nipype_dmopt.inference.sign_flips import sign_flips
from nipype_dmopt.inference.welch import Welch, group_sds
from nipype_dmopt.methods.responses.inference import (
    as_normal,
    mean_statistic,
    questions,
    shape_statistic,
    size_and_delay_statistics,
    whole_response_test,
)
from nipype_dmopt.methods.responses.sphering import sphering
from nipype_dmopt.model.library import principal_curves
from nipype_dmopt.options.lowrank import LowRankOptions

LABELS = "abcaabcabacbaacba"
SUBJECTS = len(LABELS)
LOCATIONS = 7
UNFLIPPED = np.ones((1, SUBJECTS), np.float32)
AGES = np.random.default_rng(0).normal(40, 9, SUBJECTS)
ONE_GROUP = GroupDesign.of("a" * SUBJECTS)
TWO_GROUPS = GroupDesign.of(LABELS.replace("c", "a"))
THREE_GROUPS = GroupDesign.of(LABELS, {"age": AGES})


def responses(dimensions):
    """Subjects × dimensions × locations, unequal along each, with correlated dimensions."""
    rng = np.random.default_rng(1)
    members = THREE_GROUPS.members
    noise = rng.normal(size=(SUBJECTS, dimensions, LOCATIONS))
    noise *= ([1, 2.5, 0.6] @ members)[:, None, None]
    means = np.tensordot(members.T, rng.normal(1.5, 1, (3, dimensions, LOCATIONS)), 1)
    mixing = np.triu(rng.uniform(0.5, 1, (dimensions, dimensions)))
    return (mixing @ (means + noise) * np.geomspace(0.03, 9, LOCATIONS)).astype(np.float32)


def residuals_of(values, design):
    residual_maker = np.eye(SUBJECTS) - design.matrix @ linalg.pinv(design.matrix)
    return np.tensordot(residual_maker, values, 1)


def typical_covariance(values):
    """Tyler's fixed point, for the locations' second moments."""
    moments = [at_location.T @ at_location for at_location in values.transpose(2, 0, 1)]
    typical = np.eye(values.shape[1])
    for _ in range(40):
        precision = np.linalg.inv(typical)
        typical = sum(moment / np.trace(precision @ moment) for moment in moments)
        typical /= np.trace(typical)
    return typical


def t_squared(values, design, rows, typical):
    """T² for `rows` of the groups' means, with each S shrunk to (ν·S + 5·S₀)/(ν + 5)."""
    estimators = rows @ design.means
    residuals = residuals_of(values, design)
    covariance = 0
    for members, dof in zip(design.members, design.dof, strict=True):
        sample = residuals[members].T @ residuals[members] / dof
        scaled = typical * np.trace(linalg.solve(typical, sample)) / len(typical)
        shrunk = (dof * sample + 5 * scaled) / (dof + 5)
        covariance += np.kron(estimators[:, members] @ estimators[:, members].T, shrunk)
    effect = (estimators @ values).ravel()
    return effect @ linalg.solve(covariance, effect)


def typical_variances(values, design):
    """Each subject's, which is their group's in the typical location."""
    return group_sds(values, design.equal_means) ** 2 @ design.members


def test_sphering_makes_tylers_covariance_a_sphere():
    values = responses(3)
    matrix = sphering(values).astype(float)
    sphered = matrix @ typical_covariance(values.astype(float)) @ matrix.T
    assert_allclose(sphered / sphered[0, 0], np.eye(3), atol=1e-4)


def test_sphering_drops_a_direction_without_variance_but_keeps_a_faint_one():
    values = responses(3).astype(float) * np.array([1, 3e-6, 0])[:, None]
    assert sphering(values).shape == (2, 3)


def test_zeros_are_left_as_they_are_and_do_not_count():
    values = responses(3)
    assert_allclose(sphering(0 * values), np.eye(3))
    plain = sphering(values)
    padded = sphering(np.dstack([values, 0 * values]))
    ratio = (padded.T @ padded) / (plain.T @ plain)
    assert_allclose(ratio, ratio[0, 0], 1e-3)


def test_one_groups_statistic_is_hotellings_with_a_shrunk_covariance():
    values = responses(3)
    typical = typical_covariance(values.astype(float))
    expected = [t_squared(values[..., v], ONE_GROUP, np.eye(1), typical) for v in range(LOCATIONS)]
    assert_allclose(mean_statistic(values, ONE_GROUP)(UNFLIPPED)[0] ** 2, expected, 1e-3)


@pytest.mark.parametrize("design", [TWO_GROUPS, THREE_GROUPS])
def test_groups_are_shrunk_towards_the_covariance_under_the_null(design):
    values = responses(3)
    null_matrix = np.column_stack([np.ones(SUBJECTS), design.covariates])
    weighted = null_matrix.T / typical_variances(values, design)
    hat = null_matrix @ linalg.solve(weighted @ null_matrix, weighted)
    typical = typical_covariance(values - np.tensordot(hat, values, 1))
    rows = np.diff(np.eye(len(design.members)), axis=0)
    expected = [t_squared(values[..., v], design, rows, typical) for v in range(LOCATIONS)]
    assert_allclose(mean_statistic(values, design)(UNFLIPPED)[0] ** 2, expected, 1e-3)


def test_size_and_delay_are_welchs_t_of_the_amounts_of_the_common_response_and_its_slope():
    values = responses(6)
    precision = linalg.inv(typical_covariance(residuals_of(values, TWO_GROUPS)))
    common = np.average(values, axis=0, weights=1 / typical_variances(values, TWO_GROUPS))
    times = np.arange(-9.9, 43.9, 0.05)
    curves = principal_curves()
    derivatives = curves(times + 0.01) - curves(times - 0.01)
    to_slope = linalg.lstsq(curves(times)[:, :3], derivatives[:, :3])[0]
    slope = linalg.block_diag(to_slope, to_slope) @ common

    tests = size_and_delay_statistics(values.reshape(SUBJECTS, 2, 3, LOCATIONS), TWO_GROUPS)
    first, second = TWO_GROUPS.members
    for test, direction, tolerance in zip(tests, (common, slope), (1e-3, 2e-2), strict=True):
        amounts = np.sum(values * (precision @ direction), axis=1)
        welch = stats.ttest_ind(amounts[second], amounts[first], equal_var=False)
        assert_allclose(test(UNFLIPPED)[0], welch.statistic, atol=tolerance)


@pytest.mark.parametrize("design", [TWO_GROUPS, THREE_GROUPS])
def test_the_shape_statistic_is_of_what_the_leading_singular_vectors_leave(design):
    values = responses(4)
    typical = typical_covariance(residuals_of(values, design))
    sphered = linalg.inv(linalg.cholesky(typical, lower=True)) @ values
    errors = np.sqrt(design.means**2 @ typical_variances(sphered, design))
    expected = []
    for at_location in sphered.transpose(2, 0, 1):
        factors, _, shapes = linalg.svd(design.means @ at_location / errors[:, None])
        rows = linalg.null_space(factors[:, :1].T).T / errors
        departures = at_location @ linalg.null_space(shapes[:1])
        expected.append(t_squared(departures, design, rows, np.eye(3)))
    assert_allclose(shape_statistic(values, design)(UNFLIPPED)[0] ** 2, expected, 2e-3)


def wilson_hilferty(chi_squared, rank):
    return ((chi_squared / rank) ** (1 / 3) - 1 + 2 / (9 * rank)) * np.sqrt(4.5 * rank)


@pytest.mark.parametrize(("dimensions", "dof", "factor"), [(1, 5, 4.5), (3, 8, 6.5), (15, 8, 1)])
def test_the_scale_of_z_is_bartletts_and_then_wilson_and_hilfertys(dimensions, dof, factor):
    """Bartlett's factor is ν − q/2, but at least 1. One dimension has no prior."""
    test = Welch(responses(dimensions)[:6], GroupDesign.of("a" * 6).zero_mean, prior_dof=3)
    signs = sign_flips(6, 3, seed=0)
    chi_squared = factor * np.log(1 + test(signs) ** 2 / dof)
    assert_allclose(as_normal(test, signs), wilson_hilferty(chi_squared, dimensions), atol=1e-4)


@pytest.fixture
def flipped():
    """Two statistics along a row of voxels, some flips, and the higher z under each flip."""
    values = np.random.default_rng(3).normal(size=(SUBJECTS, 3, 19)).astype(np.float32)
    values[:, 0, 2:6] += 0.9
    values[:, 2, 11:13] += 1.1
    statistics = [mean_statistic(values[:, :1], ONE_GROUP), mean_statistic(values, ONE_GROUP)]
    signs = sign_flips(SUBJECTS, 53, seed=2)
    return statistics, signs, np.maximum(*(as_normal(test, signs) for test in statistics))


def test_the_default_p_is_the_step_down_maximum_of_the_higher_statistic(flipped):
    statistics, signs, z = flipped
    observed = z[0]
    alone = np.array([np.mean(z[:, observed <= value].max(axis=1) >= value) for value in observed])
    corrected_p = [alone[observed >= value].max() for value in observed]
    pooled_p = [np.mean(z >= value) for value in observed]
    shares_done = []
    test = whole_response_test(statistics, signs, progress=shares_done.append)
    assert observed.min() < 0
    assert_allclose(test.statistic, observed, atol=1e-5)
    assert_allclose(test.corrected_p, corrected_p)
    assert_allclose(test.p, np.minimum(pooled_p, corrected_p), atol=1.1 / z.size)
    assert shares_done[-1] == 1


def test_a_clusters_p_is_that_of_its_mass_above_the_z_of_the_forming_p(flipped):
    statistics, signs, z = flipped
    threshold = wilson_hilferty(stats.chi2.isf(0.04, 1), 1)
    masses = np.zeros(z.shape)
    for flip, values in enumerate(z):
        labels, count = ndimage.label(values > threshold)
        for label in range(1, count + 1):
            masses[flip, labels == label] = np.sum(values[labels == label] - threshold)
    options = LowRankOptions(correction="cluster", cluster_threshold=0.04)
    neighbours = Neighbourhood.of((19,), np.arange(19))
    shares_done = []
    test = whole_response_test(statistics, signs, options, neighbours, 1, shares_done.append)
    assert_allclose(test.statistic, np.maximum(z[0], 0), atol=1e-5)
    assert_allclose(test.score, masses[0], atol=1e-5)
    assert_allclose(test.corrected_p, [np.mean(masses.max(axis=1) >= mass) for mass in masses[0]])
    assert shares_done[-1] == 1


@pytest.mark.parametrize("design", [ONE_GROUP, TWO_GROUPS])
def test_each_question_has_the_statistics_that_the_manual_names(design):
    values = responses(6)
    effects = responses(2)
    coefficients = values.reshape(SUBJECTS, 2, 3, LOCATIONS)
    canonical = mean_statistic(effects, design)
    whole = mean_statistic(values, design)
    expected = {"response": [canonical, whole], "canonical": [canonical]}
    if design is TWO_GROUPS:
        expected["response"] = [*size_and_delay_statistics(coefficients, design), whole]
        expected["shape"] = [shape_statistic(values, design)]

    asked = questions(effects[:, :, None], coefficients, design)
    assert list(asked) == list(expected)
    for name, statistics in asked.items():
        for ours, theirs in zip(statistics, expected[name], strict=True):
            assert_allclose(ours(UNFLIPPED), theirs(UNFLIPPED), 1e-4)
