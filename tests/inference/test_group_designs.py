"""The design across subjects and its terms, against dense algebra and cases done by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.errors import InputError
from nipype_dmopt.inference.design import GroupDesign, Hypothesis, residuals, variance_groups
from nipype_dmopt.inference.terms import mean_and_changes, terms_of

LABELS = ["old", "young", "old", "mid", "young", "old", "mid", "old", "young", "mid", "old"]
NUMBERS = np.array([0, 1, 0, 2, 1, 0, 2, 0, 1, 2, 0])
CELLS = np.eye(3)[NUMBERS]
COVARIATES = np.random.default_rng(0).normal([31, -2, 5], [7, 0.3, 2], (11, 3))
CENTRED = COVARIATES - COVARIATES.mean(axis=0)
AGE, DOSE, SCORE = COVARIATES.T


def projector(columns):
    return columns @ np.linalg.pinv(columns)


def test_groups_keep_their_order_and_covariates_are_centred():
    design = GroupDesign.of(LABELS, {"age": AGE, "dose": DOSE})
    assert_allclose(design.matrix, np.column_stack([CELLS, CENTRED[:, :2]]), atol=1e-12)


@pytest.mark.parametrize("unit", [1.0, 1e17])
def test_means_leverages_and_dof_are_those_of_least_squares_in_any_unit(unit):
    design = GroupDesign.of(LABELS, {"age": unit * AGE, "dose": DOSE})
    matrix = np.column_stack([CELLS, CENTRED[:, :2]])
    means = np.linalg.pinv(matrix)[:3]
    leverage = projector(matrix).diagonal()
    assert_allclose(design.means, means, atol=1e-12)
    assert_allclose(design.leverage, leverage)
    assert_allclose(design.dof, np.bincount(NUMBERS, 1 - leverage))
    for group in range(3):
        unit_variance = np.diag(CELLS[:, group])
        assert_allclose(design.unscaled[group], means @ unit_variance @ means.T, atol=1e-12)


def test_a_contrast_of_the_means_may_differ_by_location_and_ignores_the_slopes():
    rows = np.random.default_rng(1).normal(size=(2, 3, 5))
    hypothesis = GroupDesign.of(LABELS, {"age": AGE}).about_means(rows)
    assert_allclose(hypothesis.rows, np.pad(rows, [(0, 0), (0, 1), (0, 0)]))


def test_under_equal_means_one_mean_and_the_slopes_are_left():
    hypothesis = GroupDesign.of(LABELS, {"age": AGE}).equal_means
    expected = projector(np.column_stack([np.ones(11), AGE]))
    assert_allclose(projector(hypothesis.null_matrix), expected, atol=1e-12)


def test_a_one_sample_test_has_one_group_and_nothing_left_under_the_null():
    hypothesis = Hypothesis.of_the_mean(7)
    assert hypothesis.members.tolist() == [[True] * 7]
    assert_allclose(hypothesis.rows @ np.linalg.pinv(hypothesis.matrix), np.full((1, 7), 1 / 7))
    assert hypothesis.null_matrix.shape == (7, 0)


@pytest.mark.parametrize(
    ("labels", "covariates", "cause"),
    [
        ("aaaabcc", {}, "Group 'b' has one subject"),
        ("aabb", {}, "too few subjects: 4 cannot carry 2 group means and 0 covariates"),
        ("aaaa", {"age": AGE[:4]}, "4 cannot carry 1 group means and 1 covariates"),
        ("aaabbbb", {"u": AGE[:7], "v": DOSE[:7], "w": SCORE[:7]}, "2 group means and 3 cov"),
        (LABELS, {"age": AGE, "site": np.full(11, 2.0)}, "'site' is the same in all subjects. L"),
        (LABELS, {"age": AGE, "ward": 2.5 * NUMBERS}, "'ward' is the grouping again. Leave"),
        (LABELS, {"age": AGE, "days": 365 * AGE + NUMBERS}, "'days' follows from the .* it. Leave"),
        ("aaaaabb", {"sixth": np.eye(7)[5]}, "nothing of the spread of group 'b'"),
    ],
)
def test_a_design_that_cannot_be_tested_is_refused_with_its_cause(labels, covariates, cause):
    with pytest.raises(InputError, match=cause):
        GroupDesign.of(labels, covariates)


@pytest.mark.parametrize(("labels", "dof"), [("aa", [1]), ("aabbb", [1, 2])])
def test_the_smallest_designs_are_accepted(labels, dof):
    assert_allclose(GroupDesign.of(labels).dof, dof)


@pytest.mark.parametrize("tested", [2, 3])
def test_columns_of_up_to_three_values_cross_into_variance_groups(tested):
    dose = np.repeat([0.1, 0.2, 0.4], [6, 7, 5])
    sex = np.arange(18) % 2
    site = np.arange(18) // 2 % 4
    matrix = np.column_stack([site, np.ones(18), sex, dose])
    groups = variance_groups(matrix, np.eye(4)[[tested]])
    is_same_cell = (dose[:, None] == dose) & (sex[:, None] == sex)
    assert np.array_equal(groups[:, None] == groups, is_same_cell)
    assert set(groups) == set(range(6))


@pytest.mark.parametrize(("pairs_spread", "n_groups"), [(0.9, 2), (1.1, 1)])
def test_a_pair_is_no_group_if_a_covariate_leaves_it_under_half_a_dof(pairs_spread, n_groups):
    """The pair's dof are 1 less its share of the covariate's squares within the two groups."""
    covariate = [pairs_spread, -pairs_spread, 1, -1, 0, 0, 0]
    matrix = np.column_stack([np.ones(7), np.arange(7) < 2, covariate])
    groups = variance_groups(matrix, np.eye(3)[1:2])
    assert len(np.bincount(groups)) == n_groups


@pytest.mark.parametrize("n_columns", [0, 2])
def test_residuals_across_subjects_keep_the_values_shape_and_precision(n_columns):
    values = np.random.default_rng(2).normal(size=(11, 2, 3)).astype(np.float32)
    columns = COVARIATES[:, :n_columns]
    remainder = residuals(values, columns)
    assert remainder.dtype == np.float32
    assert_allclose(remainder, values - np.tensordot(projector(columns), values, 1), atol=1e-5)


def test_three_levels_become_their_mean_and_the_changes_from_the_first():
    assert_allclose(mean_and_changes(3) @ [2.0, 7.0, 3.6], [4.2, 5.0, 1.6])


def test_every_term_tests_the_effect_that_the_manual_gives_it():
    covariates = ["site: north: east", "age", "site: south"]
    design = GroupDesign.of(LABELS, dict(zip(covariates, COVARIATES.T, strict=True)))
    terms = terms_of(design, ["old", "young", "mid"], ["pre", "post", "late"], covariates)
    average = [[1 / 3, 1 / 3, 1 / 3, 0, 0, 0]]
    differences = [[-1, 1, 0, 0, 0, 0], [-1, 0, 1, 0, 0, 0]]
    of_the_mean = [0]
    of_the_changes = [1, 2]
    crossed = [
        "(post − pre) in young − old",
        "(late − pre) in young − old",
        "(post − pre) in mid − old",
        "(late − pre) in mid − old",
    ]
    sites = [f"{name}, against the first level" for name in covariates[::2]]
    expected = {
        "mean": (average, of_the_mean, ["the mean"]),
        "groups": (differences, of_the_mean, ["young − old", "mid − old"]),
        "within": (average, of_the_changes, ["post − pre", "late − pre"]),
        "interaction": (differences, of_the_changes, crossed),
        "site": (np.eye(6)[[3, 5]], of_the_mean, sites),
        "age": (np.eye(6)[[4]], of_the_mean, ["the slope of age"]),
    }
    assert [term.name for term in terms] == list(expected)
    for term in terms:
        rows, dimensions, effects = expected[term.name]
        assert_allclose(term.hypothesis.rows, rows)
        assert_allclose(term.hypothesis.matrix, np.hstack([CELLS, CENTRED]), atol=1e-12)
        assert term.hypothesis.groups.tolist() == NUMBERS.tolist()
        assert [0, 1, 2][term.dimensions] == dimensions
        assert term.effects == effects


@pytest.mark.parametrize(
    ("labels", "levels", "names"),
    [
        ("aaaaa", ["pre"], ["mean"]),
        ("aabbb", ["pre"], ["mean", "groups"]),
        ("aaaaa", ["pre", "post"], ["mean", "within"]),
    ],
)
def test_a_term_needs_two_groups_or_levels_to_compare(labels, levels, names):
    terms = terms_of(GroupDesign.of(labels), sorted(set(labels)), levels, [])
    assert [term.name for term in terms] == names
