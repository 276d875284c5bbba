"""Estimates and planned errors over runs, against the formulas of docs/methods.md."""

from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from nipype_dmopt.glm.estimates import RunEstimate
from nipype_dmopt.glm.fit import NoiseLevels
from nipype_dmopt.io.stored.estimates import terms_label
from nipype_dmopt.io.stored.summaries import ContrastResult, PlannedContrast, Quality
from nipype_dmopt.model.contrasts import Contrast
from nipype_dmopt.model.design import DesignMatrix
from nipype_dmopt.steps.first_level.across_runs import RunEstimates, combination
from nipype_dmopt.steps.first_level.quality import mean_quality
from nipype_dmopt.steps.first_level.required import planned_errors, pool_errors, required_effects

from .tiny_runs import assert_says

SHARED = np.array([3, 8])
LOCATIONS = [np.array([1, 3, 8]), np.array([3, 5, 8, 9]), np.array([0, 2, 3, 8]), SHARED]
RNG = np.random.default_rng(0)
EFFECTS = RNG.normal(size=(4, 10, 3))  # runs × all locations × the conditions a, b and c
ROOTS = RNG.normal(size=(4, 10, 3, 5))
COVARIANCES = ROOTS @ ROOTS.swapaxes(2, 3)
A = Contrast("just a", ({"a": 1.0},))


def fitted_run(index, conditions):
    """A run that has estimated a, if it has that, and each of the terms of a contrast `d`."""
    locations = LOCATIONS[index]
    noise = NoiseLevels.by_location(np.ones(len(locations)), 200)
    of_all = RunEstimate(EFFECTS[index, locations], COVARIANCES[index, locations, None], noise)
    presence = np.diag([1.0 * (name in conditions) for name in "abc"])
    estimates = {
        A.label: of_all.combined(presence[:1]),
        terms_label("d"): of_all.combined(presence),
    }
    design = DesignMatrix(np.ones((1, len(conditions))), tuple(conditions), np.ones(1, bool), 0)
    contrasts = [A.name] * ("a" in conditions)
    return RunEstimates(contrasts, lambda: locations, lambda: design, estimates.__getitem__)


def runs_with(*conditions_by_run):
    return {index: fitted_run(index, names) for index, names in enumerate(conditions_by_run)}


@pytest.mark.parametrize(
    ("run_weights", "option", "indices", "weights"),
    [
        (None, "equal", [0, 2, 3], [1 / 3] * 3),
        ((0.7, 0, 0, -1.9), "equal", [0, 3], [0.7, -1.9]),
        ((0, 0, 2.5, 0), "precision", [2], [2.5]),
    ],
)
def test_runs_that_have_a_contrast_are_summed_with_equal_weights_or_its_own(
    run_weights, option, indices, weights
):
    contrast = Contrast(A.name, A.rows, run_weights=run_weights)
    combined = combination(contrast, runs_with("a", "b", "ab", "ac"), option)
    assert combined.runs == indices
    assert combined.weights == pytest.approx(weights)
    assert not combined.is_between_runs
    estimate = combined.estimate_at(SHARED)
    variances = COVARIANCES[indices][:, SHARED, 0, 0]
    assert_allclose(estimate.effect[:, 0], weights @ EFFECTS[indices][:, SHARED, 0])
    assert_allclose(estimate.covariance[:, 0, 0], np.square(weights) @ variances)


def test_precision_weights_are_each_locations_own():
    combined = combination(A, runs_with("a", "a"), "precision")
    precisions = 1 / COVARIANCES[:2, SHARED, 0, 0]
    estimate = combined.estimate_at(SHARED)
    assert combined.weights is None
    assert_allclose(estimate.effect[:, 0], np.average(EFFECTS[:2, SHARED, 0], 0, precisions))
    assert_allclose(estimate.covariance[:, 0, 0], 1 / precisions.sum(axis=0))


def test_equal_weights_start_at_two_runs():
    assert combination(A, runs_with("b", "a"), "equal").weights is None
    assert combination(A, runs_with("a", "a"), "equal").weights == [0.5, 0.5]


def test_between_runs_each_condition_counts_by_its_mean_over_the_runs_that_have_it():
    rows = ({"a": 1.0, "b": -2.0}, {"a": -3.0, "b": 6.0}, {"b": 0.5, "c": 1.5})
    combined = combination(Contrast("d", rows, "F"), runs_with("ab", "x", "bc", "b"), "precision")
    assert combined.runs == [0, 2, 3]
    assert combined.weights is None
    assert combined.is_between_runs
    # The second row repeats the first. Of b, each of three runs has a third.
    weights_by_run = {
        0: np.array([[1, -2 / 3, 0], [0, 0.5 / 3, 0]]),
        2: np.array([[0, -2 / 3, 0], [0, 0.5 / 3, 1.5]]),
        3: np.array([[0, -2 / 3, 0], [0, 0.5 / 3, 0]]),
    }
    effect = 0
    covariance = 0
    for index, weights in weights_by_run.items():
        effect += EFFECTS[index, SHARED] @ weights.T
        covariance += weights @ COVARIANCES[index, SHARED] @ weights.T
    estimate = combined.estimate_at(SHARED)
    assert_allclose(estimate.effect, effect)
    assert_allclose(estimate.covariance, covariance)


def test_there_is_no_combination_without_a_condition_or_between_weighted_runs():
    rows = ({"a": 1.0, "b": -1.0},)
    assert combination(Contrast("d", rows), runs_with("a", "c"), "equal") is None
    assert combination(Contrast("d", rows, "t", (1, 1)), runs_with("a", "b"), "equal") is None


@pytest.mark.parametrize("added", [[], ["extra"]])
def test_planned_errors_are_those_of_generalised_least_squares_on_the_kept_volumes(added):
    matrix = np.random.default_rng(1).normal(size=(19, 5)) * [1, 2, 9, 4, 1]
    kept = ~np.isin(np.arange(19), [0, 7])
    matrix[7] = 50
    design = DesignMatrix(matrix, ("a", "b", "extra", "c", "d"), kept, 2)
    weights = np.array([[0.3, 0.4, 0, -0.2, 0], [1, -2.5, 0, 0, -0.6]])
    precision = np.linalg.inv(linalg.toeplitz(0.41 ** np.arange(19))[np.ix_(kept, kept)])
    x = matrix[kept]
    q = np.linalg.inv(x.T @ precision @ x)
    is_ordinary = ~np.isin(design.names, added)
    ordinary_q = np.linalg.inv(x[:, is_ordinary].T @ precision @ x[:, is_ordinary])
    # The tallest column that each contrast names, over the weights of its heavier side.
    reaches = np.ptp(x[:, 3]) / 0.7, np.ptp(x[:, 1]) / 3.1
    plans = planned_errors(design, added, weights, 0.41)
    for plan, c, reach in zip(plans, weights, reaches, strict=True):
        ordinary_variance = c[is_ordinary] @ ordinary_q @ c[is_ordinary]
        assert plan.error == pytest.approx(np.sqrt(c @ q @ c))
        assert plan.ordinary_error == pytest.approx(np.sqrt(ordinary_variance))
        assert plan.height == pytest.approx(np.ptp(x @ q @ c / (c @ q @ c)))
        assert plan.reach == pytest.approx(reach)


@pytest.mark.parametrize(
    ("weights", "error", "ordinary_error"),
    [(None, 12 / 5, 60 / 13), ([2.0, -0.5], np.hypot(6, 2), np.hypot(10, 6))],
)
def test_planned_errors_pool_as_the_estimates_do(weights, error, ordinary_error):
    runs = [PlannedContrast(3, 5, 0.2, 1.1), PlannedContrast(4, 12, 0.7, 1.5)]
    assert astuple(pool_errors(runs, weights)) == pytest.approx((error, ordinary_error, 0.45, 1.3))


def entry_of(planned, critical_t=4.0, median_required=0.9):
    return ContrastResult(
        name="go",
        rows=A.rows,
        kind="t",
        run_weights=None,
        label="go",
        rank=1,
        dof=90,
        peak_z=1.0,
        critical_t=critical_t,
        median_required=median_required,
        planned=planned,
    )


def test_a_required_effect_is_the_critical_t_times_the_noise_the_error_and_the_height():
    planned = PlannedContrast(error=0.3, ordinary_error=0.24, height=0.7, reach=1.1)
    incomplete = [entry_of(None), entry_of(planned, None), entry_of(planned, median_required=None)]
    (row,), notes = required_effects([*incomplete, entry_of(planned)], 0.6, in_percent=True)
    assert vars(row) == {
        "contrast": "go",
        "required_effect": pytest.approx(4 * 0.6 * 0.3 * 0.7),
        "required_in_map_units": pytest.approx(4 * 0.6 * 0.3),
        "median_of_map": 0.9,
        "cost_of_robustness": pytest.approx(1.25),
        "height": 0.7,
        "critical_t": 4,
    }
    assert notes == []


@pytest.mark.parametrize(
    ("height", "reach", "measured", "in_percent", "peak"),
    [
        (10, 20, 0.1, True, None),  # just 5 % and 10 %
        (10.5, 2, 0.1, True, "5.25"),
        (2, 20.6, 0.1, True, "10.3"),
        (2, 3, 2.7, True, "8.1"),
        (9, 3, 2.7, False, None),
    ],
)
def test_a_swing_of_over_five_percent_or_a_response_of_over_ten_is_implausible(
    height, reach, measured, in_percent, peak
):
    """The planned effect is 0.5 in the map's units."""
    entry = entry_of(PlannedContrast(0.25, 0.25, height, reach), median_required=measured)
    _, notes = required_effects([entry], 0.5, in_percent=in_percent)
    assert len(notes) == bool(peak)
    for note in notes:
        assert_says(note, "'go'", "implausibly large", f"peaks at {peak} % BOLD", "An empty map")


def test_the_mean_quality_has_the_motion_of_the_runs_that_know_theirs():
    runs = [Quality(0.4, 0.1, 0.3), Quality(0.5, 0.2), Quality(1.2, 0.6, 0.0)]
    assert astuple(mean_quality(runs)) == pytest.approx((0.7, 0.3, 0.15))
    assert mean_quality(runs[1:2]) == runs[1]
