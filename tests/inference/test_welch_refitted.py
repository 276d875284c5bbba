"""Welch's test across subjects, against refitting each location with dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from nipype_dmopt.inference.design import Hypothesis
from nipype_dmopt.inference.sums import Block, SharedTerms
from nipype_dmopt.inference.welch import Welch, group_sds

SUBJECTS = 23
GROUPS = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [10, 8, 5]))
AGE = np.random.default_rng(1).normal(41, 9, SUBJECTS)
MATRIX = np.column_stack([np.eye(3)[GROUPS], AGE])
DIFFERENCES = np.array([[-1.0, 1, 0, 0], [-1, 0, 1, 0]])
ONE_ROW = Hypothesis(MATRIX, DIFFERENCES[1:], GROUPS)
TWO_ROWS = Hypothesis(MATRIX, DIFFERENCES, GROUPS)
TWO_GROUPS = Hypothesis(MATRIX, DIFFERENCES[1:], GROUPS // 2)
SIGNS = np.random.default_rng(2).choice([-1.0, 1.0], (3, SUBJECTS))


def effects_of(dimensions, *, with_gaps=False):
    """Subjects × dimensions × 7 locations. The small group is noisy, and differs more and more."""
    rng = np.random.default_rng(3)
    noise = rng.normal(size=(SUBJECTS, dimensions, 7))
    noise += 0.6 * noise[:, :1]
    spreads = np.array([0.7, 1.3, 2.9])[GROUPS, None, None]
    shifts = (GROUPS == 2)[:, None, None] * np.array([0.1, -0.9, 2.3, -3.7, 5.9, 9.1, -21.0])
    values = spreads * noise + shifts + 0.05 * AGE[:, None, None]
    if with_gaps:
        values[np.flatnonzero(GROUPS == 0)[:3], :, 1] = np.nan
        values[np.flatnonzero(GROUPS == 1)[:2], :, 4] = np.nan
    return values


def refit(values, hypothesis, prior_dof=0.0):
    """Of one location's subjects × dimensions: e, and each group's Vₖ and νₖ."""
    is_present = np.isfinite(values[:, 0])
    matrix = hypothesis.matrix[is_present]
    values = values[is_present]
    groups = hypothesis.groups[is_present]
    dimensions = values.shape[1]
    estimator = hypothesis.rows @ np.linalg.pinv(matrix)
    residual_maker = np.eye(len(matrix)) - matrix @ np.linalg.pinv(matrix)
    terms = []
    dofs = []
    for group in np.unique(groups):
        is_member = groups == group
        residuals = residual_maker[is_member] @ values
        dof = residual_maker.diagonal()[is_member].sum()
        covariance = residuals.T @ residuals / dof
        sphere = np.eye(dimensions) * covariance.trace() / dimensions
        covariance = (dof * covariance + prior_dof * sphere) / (dof + prior_dof)
        terms.append(np.kron(estimator[:, is_member] @ estimator[:, is_member].T, covariance))
        dofs.append(dof)
    return (estimator @ values).ravel(), np.array(terms), np.array(dofs)


def wald_statistic(effect, terms):
    """T, which has the sign of a lone effect."""
    size = np.sqrt(effect @ np.linalg.solve(terms.sum(axis=0), effect))
    if len(effect) == 1:
        return np.sign(effect[0]) * size
    return size


def typical_sds(values, hypothesis):
    """The root of each group's mean share of the groups' residual variances."""
    shares = []
    for location in np.moveaxis(values, 2, 0):
        filled = np.where(np.isnan(location), np.nanmean(location, axis=0), location)
        residual_maker = np.eye(SUBJECTS) - hypothesis.matrix @ np.linalg.pinv(hypothesis.matrix)
        squares = np.sum((residual_maker @ filled) ** 2, axis=1)
        dofs = np.bincount(hypothesis.groups, residual_maker.diagonal())
        variances = np.bincount(hypothesis.groups, squares) / dofs
        shares.append(variances / variances.sum())
    return np.sqrt(np.mean(shares, axis=0))


def null_residuals(values, columns, sds):
    """What weighted least squares on the subjects who are present leaves of one location."""
    is_present = np.isfinite(values[:, 0])
    scale = 1 / sds[is_present, None]
    coefficients = np.linalg.lstsq(scale * columns[is_present], scale * values[is_present])[0]
    return values - columns @ coefficients


def as_rare_with_all_subjects(statistic, rank, dof, complete_dof):
    """Both have the same χ² = (ν − q/2)·ln(1 + T²/ν), by Bartlett's approximation."""
    chi_squared = max(dof - rank / 2, 0.5) * np.log(1 + statistic**2 / dof)
    ratio = np.exp(chi_squared / max(complete_dof - rank / 2, 0.5))
    return np.sign(statistic) * np.sqrt(complete_dof * (ratio - 1))


def johansens_test(values, hypothesis):
    """Each location's T², F and dof by the manual, and the dof of the worst direction."""
    dimensions = values.shape[1]
    walds = []
    a_values = []
    squares_over_dof = []
    for location in np.moveaxis(values, 2, 0):
        effect, terms, dofs = refit(location, hypothesis)
        shares = np.linalg.solve(terms.sum(axis=0), terms)
        squares = np.trace(shares @ shares, axis1=1, axis2=2)
        walds.append(wald_statistic(effect, terms) ** 2)
        a_values.append(np.sum((squares + np.trace(shares, axis1=1, axis2=2) ** 2) / dofs) / 2)
        squares_over_dof.append(squares / dofs)
    rank = len(effect)
    a = np.maximum(a_values, np.mean(a_values))
    f = np.array(walds) / (rank + 2 * a - 6 * a / (rank + 2))
    # As in Hotelling's test, each further dimension costs the covariance a degree of freedom.
    weakest_dof = dimensions / np.mean(squares_over_dof, axis=0).max() - (dimensions - 1)
    return np.array(walds), f, rank * (rank + 2) / (3 * a), max(weakest_dof, 1)


@pytest.mark.parametrize("with_gaps", [False, True])
def test_a_groups_typical_sd_is_the_root_of_its_mean_share_of_the_variance(with_gaps):
    values = effects_of(2, with_gaps=with_gaps)
    assert_allclose(group_sds(values, TWO_ROWS), typical_sds(values, TWO_ROWS), rtol=1e-4)


def test_a_group_without_spread_and_a_location_of_zeros_leave_the_sds_above_zero():
    values = effects_of(1)
    values[GROUPS == 1] = 0
    values[:, :, 3] = 0
    sds = group_sds(values, Hypothesis(MATRIX[:, :3], DIFFERENCES[:, :3], GROUPS))
    assert 1e-4 < sds[1] < 1e-2


@pytest.mark.parametrize(
    ("hypothesis", "dimensions", "prior_dof"),
    [
        (ONE_ROW, 1, 0.0),
        (TWO_ROWS, 1, 4.3),
        (ONE_ROW, 3, 4.3),
        (TWO_ROWS, 2, 0.0),
        (ONE_ROW, 2, 0.7),
    ],
)
def test_a_flip_refits_the_signed_residuals_of_the_weighted_null_model(
    hypothesis, dimensions, prior_dof
):
    values = effects_of(dimensions, with_gaps=True)
    null_columns = MATRIX @ linalg.null_space(hypothesis.rows)
    sds = typical_sds(values, hypothesis)[GROUPS]
    expected = np.empty((len(SIGNS), 7))
    for flip, location in np.ndindex(expected.shape):
        residuals = null_residuals(values[:, :, location], null_columns, sds)
        effect, terms, dofs = refit(SIGNS[flip, :, None] * residuals, hypothesis, prior_dof)
        statistic = wald_statistic(effect, terms)
        expected[flip, location] = as_rare_with_all_subjects(
            statistic, len(effect), dofs.sum(), complete_dof=SUBJECTS - 4
        )
    test = Welch(values, hypothesis, prior_dof=prior_dof)
    assert_allclose(test(SIGNS), expected, rtol=1e-4, atol=1e-5)
    assert_allclose(test(SIGNS.astype(np.float32)), expected, rtol=2e-3, atol=1e-4)
    assert test(SIGNS).dtype == np.float32


def test_a_block_is_fitted_in_the_precision_of_the_signs():
    terms = SharedTerms.of(TWO_ROWS)
    block = Block(terms, DIFFERENCES, np.arange(7), effects_of(2), np.ones((SUBJECTS, 1)))
    estimates, covariances = block.fit(SIGNS.astype(np.float32))
    assert block.is_complete
    assert estimates.dtype == covariances[2][0, 1].dtype == np.float32


@pytest.mark.parametrize("subjects", [5, 9])
def test_bartletts_factor_stays_positive_where_hardly_a_subject_is_to_spare(subjects):
    groups = np.arange(subjects) % 3
    hypothesis = Hypothesis.pooled(np.eye(3)[groups], np.eye(3))
    values = np.random.default_rng(4).normal(0.3, 1, (subjects, 1, 1))
    values[4:] = np.nan
    statistic = wald_statistic(*refit(values[:, :, 0], hypothesis)[:2])
    expected = as_rare_with_all_subjects(statistic, rank=3, dof=1, complete_dof=subjects - 3)
    assert_allclose(Welch(values, hypothesis)(np.ones((1, subjects))), expected, rtol=1e-5)


def test_each_location_may_have_a_contrast_of_its_own():
    values = effects_of(2, with_gaps=True)
    rows = np.zeros((1, 4, 7))
    rows[:, :3] = np.random.default_rng(5).normal(size=(3, 7))
    test = Welch(values, replace(ONE_ROW, rows=rows), null_matrix=AGE[:, None])
    sds = typical_sds(values, ONE_ROW)[GROUPS]
    for location in range(7):
        hypothesis = replace(ONE_ROW, rows=rows[:, :, location])
        effect, _, _ = refit(values[:, :, location], hypothesis)
        assert_allclose(test.maps().effects[location], effect)
    residuals = null_residuals(values[:, :, 6], AGE[:, None], sds)
    effect, terms, _ = refit(SIGNS[0, :, None] * residuals, hypothesis)
    assert test(SIGNS)[0, 6] == pytest.approx(wald_statistic(effect, terms), rel=1e-4)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_the_maps_of_one_row_are_welchs_t_in_any_unit(unit):
    values = unit * effects_of(1, with_gaps=True)
    fits = [refit(location, ONE_ROW) for location in np.moveaxis(values, 2, 0)]
    effect = np.array([effect[0] for effect, _, _ in fits])
    variance = np.array([terms.sum() for _, terms, _ in fits])
    _, _, dof, _ = johansens_test(values, ONE_ROW)
    t = effect / np.sqrt(variance)
    p = stats.t.sf(t, dof)
    expected = {"effect": effect, "variance": variance, "t": t, "z": stats.norm.isf(p), "p": p}
    fitted = Welch(values, ONE_ROW).maps()
    assert list(fitted.maps) == list(expected)
    assert_allclose(list(fitted.maps.values()), list(expected.values()), rtol=1e-5)
    assert_allclose(fitted.dof, dof)
    assert fitted.typical_dof == round(np.median(dof), 1)
    assert fitted.rank == 1


def test_one_row_as_an_f_test_is_two_sided():
    values = effects_of(1)
    wald, _, dof, _ = johansens_test(values, ONE_ROW)
    maps = Welch(values, ONE_ROW).maps("F").maps
    assert list(maps) == ["F", "z", "p"]
    assert_allclose(maps["F"], wald)
    assert_allclose(maps["p"], 2 * stats.t.sf(np.sqrt(wald), dof), rtol=1e-5)


@pytest.mark.parametrize(
    ("hypothesis", "dimensions"), [(TWO_ROWS, 1), (TWO_ROWS, 2), (ONE_ROW, 3), (TWO_GROUPS, 8)]
)
def test_several_rows_get_johansens_f_and_the_far_tail_of_the_worst_direction(
    hypothesis, dimensions
):
    values = effects_of(dimensions, with_gaps=True)
    rank = len(hypothesis.rows) * dimensions
    wald, f, dof, weakest_dof = johansens_test(values, hypothesis)
    johansens_p = stats.f.sf(f, rank, dof)
    worst_p = stats.f.sf(wald - (rank - 1), 1, weakest_dof)
    p = np.maximum(johansens_p, np.minimum(worst_p, stats.norm.sf(1.96)))
    assert (p > johansens_p).any()
    fitted = Welch(values, hypothesis).maps()
    assert fitted.rank == rank
    assert fitted.typical_dof == round(np.median(dof), 1)
    assert_allclose(fitted.dof, dof)
    assert_allclose(fitted.maps["F"], f)
    assert_allclose(fitted.maps["p"], p, rtol=1e-5)
    assert_allclose(fitted.maps["z"], stats.norm.isf(p), rtol=1e-5)


def test_one_variance_with_several_rows_and_dimensions_gets_johansens_f_alone():
    values = effects_of(2)
    pooled = Hypothesis.pooled(MATRIX, DIFFERENCES)
    _, f, dof, _ = johansens_test(values, pooled)
    assert_allclose(Welch(values, pooled).maps().maps["p"], stats.f.sf(f, 4, dof), rtol=1e-5)


def test_one_variance_gets_fishers_f_on_each_locations_own_subjects():
    values = effects_of(1, with_gaps=True)
    fitted = Welch(values, Hypothesis.pooled(MATRIX[:, :3], DIFFERENCES[:, :3])).maps()
    peer = stats.f_oneway(*(values[group == GROUPS, 0] for group in range(3)), nan_policy="omit")
    assert_allclose(fitted.maps["F"], peer.statistic)
    assert_allclose(fitted.maps["p"], peer.pvalue, rtol=1e-5)
    assert_allclose(fitted.dof, np.isfinite(values[:, 0]).sum(axis=0) - 3)


@pytest.mark.parametrize(
    ("hypothesis", "dimensions"),
    [
        (ONE_ROW, 1),
        (TWO_ROWS, 2),
        (Hypothesis.pooled(MATRIX, DIFFERENCES), 1),
        (Hypothesis.pooled(MATRIX, DIFFERENCES[:1]), 3),
    ],
)
def test_the_critical_value_at_a_locations_own_p_is_its_statistic(hypothesis, dimensions):
    values = effects_of(dimensions)[:, :, 1:2]
    test = Welch(values, hypothesis)
    fitted = test.maps("F")
    p = stats.f.sf(fitted.maps["F"][0], fitted.rank, fitted.dof[0])
    statistic = wald_statistic(*refit(values[:, :, 0], hypothesis)[:2])
    assert test.critical(p, fitted.dof[0]) == pytest.approx(abs(statistic))


@pytest.mark.parametrize(
    ("sizes", "dimensions", "is_testable"),
    [
        ((2, 2), 1, True),
        ((2, 2), 2, True),
        ((2, 2), 3, False),
        ((3, 2), 3, True),
        ((5, 1), 1, False),
        ((5, 0), 1, False),
    ],
)
def test_a_location_needs_a_variance_in_each_group_and_a_dof_for_each_dimension(
    sizes, dimensions, is_testable
):
    groups = np.repeat([0, 1], [5, 4])
    terms = SharedTerms.of(Hypothesis(np.eye(2)[groups], np.array([[1.0, -1]]), groups))
    present = np.ones((9, 2))
    present[:, 1] = np.r_[np.arange(5) < sizes[0], np.arange(4) < sizes[1]]
    assert terms.can_test(present, dimensions).tolist() == [True, is_testable]


def test_a_location_that_cannot_be_tested_is_no_finding_and_sways_no_other():
    values = effects_of(1, with_gaps=True)
    values[GROUPS == 2, :, 0] = np.nan
    test = Welch(values, ONE_ROW)
    fitted = test.maps()
    without = Welch(values[:, :, 1:], ONE_ROW).maps()
    assert np.flatnonzero(~test.is_tested).tolist() == [0]
    assert not test(SIGNS)[:, 0].any()
    untested = {name: values[0] for name, values in fitted.maps.items()}
    assert untested == {"effect": 0, "variance": 0, "t": 0, "z": 0, "p": 1}
    assert_allclose(fitted.maps["z"][1:], without.maps["z"])
    assert fitted.typical_dof == without.typical_dof


@pytest.mark.parametrize("hypothesis", [ONE_ROW, TWO_ROWS])
@pytest.mark.parametrize("value", [0.0, 7.3e5])
def test_the_rounding_errors_of_equal_values_are_no_finding(hypothesis, value):
    values = effects_of(1)
    values[:, :, 2] = value
    test = Welch(values, hypothesis)
    assert np.abs(test(SIGNS)[:, 2]).max() < 0.5
    assert np.isfinite(test.maps("F").maps["F"]).all()
