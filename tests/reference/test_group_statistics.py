"""Tests across subjects, against SciPy and slow versions of the papers' algorithms."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.groups import far_tail, least_squares
from nipype_dmopt.errors import InputError
from nipype_dmopt.glm.estimates import Estimate
from nipype_dmopt.inference.corrections import StepDown
from nipype_dmopt.inference.design import variance_groups
from nipype_dmopt.inference.sign_flips import check_enough, flip_test, pooled_p, sign_flips
from nipype_dmopt.inference.welch import quadratic_form
from nipype_dmopt.io.bids.higher_design import HigherContrast, StatsModelDesign
from nipype_dmopt.steps.group.design_checks import design_warnings, require_standard_space
from nipype_dmopt.steps.group.statistics import by_precision

RNG = np.random.default_rng(0)
GROUPS = np.repeat([0, 1, 2], [7, 5, 4])
CELLS, AGE = np.eye(3)[GROUPS], RNG.normal(30, 5, 16)
EFFECTS = RNG.normal(size=(16, 6)) * (1 + GROUPS[:, None]) + GROUPS[:, None]
DIFFERENCES = np.array([[1.0, -1, 0], [0, 1, -1], [1, 0, -1]])  # the third adds nothing


def assert_maps(test, kind, value, p, dof, rank):
    assert (test.kind, test.rank, test.dof) == (kind, rank, pytest.approx(dof))
    maps = [test.maps[name] for name in (kind, "p", "z")]
    assert_allclose(maps, [value, p, stats.norm.isf(p)], 1e-6)


def test_least_squares_is_students_t_and_fishers_f():
    first, second, third = (EFFECTS[group == GROUPS] for group in range(3))
    student = stats.ttest_ind(first, second, alternative="greater")
    test = least_squares(EFFECTS[:12], CELLS[:12], DIFFERENCES[:1], "t")
    assert_maps(test, "t", student.statistic, student.pvalue, 10, 1)
    assert_allclose(test.maps["effect"], first.mean(axis=0) - second.mean(axis=0))
    assert_allclose(test.maps["variance"], (test.maps["effect"] / student.statistic) ** 2)
    test = least_squares(EFFECTS, CELLS, DIFFERENCES, "F")
    assert_maps(test, "F", *stats.f_oneway(first, second, third), 13, 2)


def test_two_unequal_groups_get_welchs_t():
    welch = stats.ttest_ind(EFFECTS[:7], EFFECTS[7:12], equal_var=False, alternative="greater")
    test = least_squares(EFFECTS[:12], CELLS[:12], DIFFERENCES[:1], "t", GROUPS[:12])
    dof = np.minimum(welch.df, stats.hmean(welch.df))
    p = stats.t.sf(welch.statistic, dof)
    assert_maps(test, "t", welch.statistic, p, round(np.median(dof), 1), 1)
    assert_allclose(test.maps["dof"], dof)
    alone = least_squares(EFFECTS[:12, :1], CELLS[:12], DIFFERENCES[:1], "t", GROUPS[:12])
    assert_allclose(alone.maps["p"], welch.pvalue[0])
    assert_allclose(test.maps["effect"], EFFECTS[:7].mean(axis=0) - EFFECTS[7:12].mean(axis=0))
    assert_allclose(test.maps["variance"], (test.maps["effect"] / welch.statistic) ** 2)


def test_three_unequal_groups_get_welchs_analysis_of_variance():
    """Welch (1951), equations 29 and 30."""
    parts = [EFFECTS[group == GROUPS] for group in range(3)]
    sizes, means = np.array([[len(x)] for x in parts]), np.array([x.mean(axis=0) for x in parts])
    weights = sizes / [x.var(axis=0, ddof=1) for x in parts]
    between = np.sum(weights * (means - np.average(means, 0, weights)) ** 2, axis=0) / 2
    term = np.sum((1 - weights / weights.sum(axis=0)) ** 2 / (sizes - 1), axis=0) / 8
    term = np.maximum(term, term.mean())
    f, dof = between / (1 + 2 * term), 1 / (3 * term)
    test = least_squares(EFFECTS, CELLS, DIFFERENCES, "F", GROUPS)
    # The manual's floor in the far tail. For cell means, tr(Mₖ²) is (1 − wₖ/Σw)².
    welch_p = stats.f.sf(f, 2, dof)
    weakest_dof = np.min((sizes[:, 0] - 1) / np.mean((1 - weights / weights.sum(0)) ** 2, axis=1))
    floor = stats.f.sf(2 * between - 1, 1, weakest_dof)
    p = np.maximum(welch_p, np.minimum(floor, stats.norm.sf(1.96)))
    assert_maps(test, "F", f, p, round(np.median(dof), 1), 2)


@pytest.mark.parametrize("spreads", [(1, 1), (1, 2.5), (1, 1, 1, 2)])
def test_null_studies_of_unequal_groups_seldom_have_a_discovery(spreads):
    """Under Welch's own degrees of freedom, half of them do."""
    rates = far_tail((*[18] * (len(spreads) - 1), 6), spreads, studies=30)
    assert rates["% of studies with an FDR finding"] <= 7
    assert 4.2 < rates["% with p < .05"] < 6


def test_which_columns_make_groups():
    sex, lone = np.arange(16) % 2, 1.0 * (np.arange(16) == 3)

    def cells(columns, tested):
        membership = variance_groups(np.column_stack(columns), np.eye(len(columns))[[tested]])
        return sorted(np.bincount(membership))

    assert cells([np.ones(16), AGE], 1) == [16]
    assert cells([np.ones(16), GROUPS, AGE], 2) == [4, 5, 7]
    assert cells([np.ones(16), np.arange(16) % 4], 1) == [16]
    assert cells([np.ones(16), lone, GROUPS + 1e-12 * AGE], 1) == [4, 5, 7]
    assert cells([np.ones(16), sex, GROUPS == 2], 2) == [2, 2, 6, 6]
    crossed = [np.ones(16), np.arange(16) < 8, np.arange(16) < 7]  # together they isolate one
    assert [cells(crossed, 1), cells(crossed, 2)] == [[8, 8], [7, 9]]


@pytest.mark.parametrize(
    ("matrix", "weights"),
    [
        (np.full((16, 1), 2.0), np.array([[3.0]])),
        (AGE[:, None], np.array([[2.0]])),
        (np.column_stack([np.ones(16), AGE]), np.array([[0.0, 2]])),
        (CELLS, DIFFERENCES[:2]),
    ],
    ids=["mean", "slope alone", "slope", "F"],
)
def test_a_meta_regression_is_weighted_least_squares_with_known_variances(matrix, weights):
    variances, rows = np.random.default_rng(1).uniform(0.2, 5, EFFECTS.shape), len(weights)
    inputs = [
        Estimate(e[:, None], v[:, None, None], 200) for e, v in zip(EFFECTS, variances, strict=True)
    ]
    test = by_precision(inputs, matrix, weights, "F" if rows > 1 else "t")
    assert (test.dof, test.rank) == (3200, rows)
    for location, sds in enumerate(np.sqrt(variances.T)):
        estimator = weights @ np.linalg.pinv(matrix / sds[:, None])
        effect, covariance = estimator @ (EFFECTS[:, location] / sds), estimator @ estimator.T
        expected = {"F": effect @ np.linalg.solve(covariance, effect) / rows}
        if rows == 1:
            expected = {"effect": effect.item(), "variance": covariance.item()}
        assert {name: test.maps[name][location] for name in expected} == pytest.approx(expected)


def absolute_t(values, axis=0):
    return np.abs(values.mean(axis) / stats.sem(values, axis))


def test_sign_flips_give_scipys_exact_p():
    values, signs = EFFECTS[6:14, :1], sign_flips(8, 128, 0)
    test = flip_test(lambda batch: absolute_t(batch[:, :, None] * values, 1), signs, StepDown())
    exact = stats.permutation_test(
        (values,), absolute_t, permutation_type="samples", alternative="greater"
    )
    assert_allclose([test.corrected_p, test.p], [exact.pvalue] * 2)


def test_random_flips_are_seeded_and_start_with_the_data():
    signs = sign_flips(9, 255, 3)
    assert signs.shape == (255, 9) and (signs[0] == 1).all() and set(signs[1:, 0]) == {1, -1}
    assert (signs == sign_flips(9, 255, 3)).all() and (signs != sign_flips(9, 255, 4)).any()
    assert np.unique(signs).tolist() == [-1, 1] and abs(signs.mean()) < 0.08


def test_step_down_p_values_follow_westfall_and_young():
    values = np.random.default_rng(3).normal(np.linspace(0, 1.5, 9), 1, (8, 9))
    values = values[:, np.argsort(absolute_t(values))]
    signs = np.array(list(product((1, -1), repeat=8)))
    flipped = absolute_t(signs[:, :, None] * values, axis=1)
    alone = [np.mean(flipped[:, : j + 1].max(axis=1) >= flipped[0, j] - 1e-9) for j in range(9)]
    test = flip_test(
        lambda batch: absolute_t(batch[:, :, None] * values[:, ::-1], 1), signs, StepDown()
    )
    assert_allclose(test.corrected_p[::-1], [max(alone[j:]) for j in range(9)])
    pooled = [np.mean(flipped >= observed - 1e-4) for observed in flipped[0]]
    p_values = pooled_p(np.append(flipped[0], 99), flipped)
    assert_allclose(p_values, [*pooled, 1 / flipped.size])


def test_the_quadratic_form_is_that_of_the_inverse():
    rng = np.random.default_rng(0)
    roots, means = rng.normal(size=(5, 4, 7)), rng.normal(size=(4, 5))
    matrices = roots @ roots.mT
    upper = {(a, b): matrices[:, a, b].copy() for a in range(4) for b in range(a, 4)}
    expected = np.einsum("av,vab,bv->v", means, np.linalg.inv(matrices), means)
    assert_allclose(quadratic_form(list(means), upper, 1e-9), expected)


@pytest.mark.parametrize(("alpha", "fewest"), [(0.05, 6), (0.01, 8)])
def test_a_test_that_cannot_reach_its_level_is_refused(alpha, fewest):
    assert 2 / 2**fewest <= alpha < 2 / 2 ** (fewest - 1)
    check_enough(fewest, alpha, round(1 / alpha), "")
    with pytest.raises(InputError, match=f"too few subjects.*needs {fewest}, not .*Get more"):
        check_enough(fewest - 1, alpha, 1000, "Get more.")
    with pytest.raises(InputError, match="permutations cannot reach"):
        check_enough(fewest, alpha, round(1 / alpha) - 1, "")


@pytest.mark.parametrize(
    ("columns", "tested", "uncentred"),
    [
        ({"age": AGE}, "intercept", "'age'"),
        ({"age": AGE}, "age", None),
        ({"age": stats.zscore(AGE) * 5 + 0.45}, "intercept", None),
        ({"age": stats.zscore(AGE) * 5 + 0.55}, "intercept", "'age'"),
        ({"sex": np.arange(16) % 2}, "intercept", "'sex'"),
        ({"patient": GROUPS > 0, "age": AGE}, "patient", None),
        ({"patient": GROUPS > 0, "dose": (GROUPS > 0) * GROUPS}, "patient", "'dose'"),
        ({"patient": GROUPS > 0, "severe": GROUPS > 1}, "patient", None),
    ],
)
def test_a_covariate_is_named_where_centring_it_changes_the_question(columns, tested, uncentred):
    names, matrix = ["intercept", *columns], np.column_stack([np.ones(16), *columns.values()])
    contrast = HigherContrast("c", "t", np.array([[1.0 * (name == tested) for name in names]]))
    said = "".join(design_warnings(StatsModelDesign(matrix, names, [contrast], {}), matrix, "Here"))
    assert said.startswith(f"Here: contrast 'c' is the effect where {uncentred} is 0") or not said
    assert bool(said) == bool(uncentred)


def test_subjects_own_spaces_are_refused():
    require_standard_space({"space": "MNI152NLin2009cAsym"})
    with pytest.raises(InputError, match=r"own space \(T1w\).*--space.*--atlas"):
        require_standard_space({"space": "T1w"})


def test_the_mean_of_short_runs_gets_meiers_factor():
    inputs = [Estimate(e[:, None], np.ones((6, 1, 1)), 8) for e in EFFECTS[:2]]
    test = by_precision(inputs, np.ones((2, 1)), np.eye(1), "t")
    assert_allclose(test.maps["variance"], 0.5 * (1 + 4 * 2 * 0.25 / (8 - 4)) / 1.05)
