"""One subject's response to a contrast, against least squares on dense designs."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from nipype_dmopt.glm.noise import NoiseModel
from nipype_dmopt.glm.normal_equations import NormalEquations
from nipype_dmopt.methods.responses.subject import (
    as_if_designed_alike,
    can_estimate,
    contrast_response,
    mixing,
    run_equations,
)
from nipype_dmopt.model.design import DesignMatrix, Experiment
from nipype_dmopt.model.events import Condition, convolve
from nipype_dmopt.model.library import CURVES, principal_curves, typical_amounts
from nipype_dmopt.options.first_level import NoiseOptions
from nipype_dmopt.simulate.noise import ar1_noise
from tests.reference import from_the_manual as manual

VOLUMES = 83
DOF = 57
LIMITS = [3, 6, 12, 24, 48]
ONE_ROW = np.array([[2.0, -1, 0]])
TWO_ROWS = np.array([[1.0, -1, 0], [0.5, 0.5, -2]])


@pytest.fixture
def regressors():
    """Volumes × conditions × curves. They are correlated, and the conditions differ in size."""
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(VOLUMES, 1, 1)) + rng.normal(size=(VOLUMES, 1, CURVES))
    return (rng.normal(size=(VOLUMES, 3, CURVES)) + shared) * np.array([0.3, 1, 2.2])[:, None]


def data_for(regressors):
    """Noise, and a response of all conditions that is further from canonical at each location."""
    noise = np.random.default_rng(1).normal(size=(VOLUMES, 7))
    return noise + np.outer(regressors[:, :, 1].sum(axis=1), [0, 0.02, 0.06, 0.15, 0.3, 0.6, 9])


VARIANCES = np.array([9.0, 0.8, 1.1, 0.9, 1.3, 0.7, 1.2])


def equations_of(regressors, data, variances=VARIANCES):
    matrix = regressors.reshape(VOLUMES, -1)
    return NormalEquations(matrix.T @ matrix, matrix.T @ data, variances * DOF, DOF)


def columns_of(regressors, directions, curves):
    """The columns of some `curves`, for each of the `directions` (conditions × any) in turn."""
    return np.hstack([direction @ regressors[:, :, curves] for direction in directions.T])


def cancelling_f(regressors, data, rows):
    """The F of curves 2 to 4 of what should cancel, from two nested models."""
    cancelling = linalg.null_space(rows)
    contrast = columns_of(regressors, linalg.pinv(rows), slice(4))
    small = linalg.orth(np.hstack([contrast, columns_of(regressors, cancelling, slice(1))]), 1e-6)
    large = linalg.orth(np.hstack([contrast, columns_of(regressors, cancelling, slice(4))]), 1e-6)
    explained = np.sum((large.T @ data) ** 2, axis=0) - np.sum((small.T @ data) ** 2, axis=0)
    return explained / (large.shape[1] - small.shape[1]) / VARIANCES


def ridge_response(regressors, data, rows, count, fitted, limit):
    """Least squares with a row of pseudo-data for the prior of each condition's each curve."""
    sds = 100 * typical_amounts()
    sds[1:] = sds[1:].clip(max=limit)
    prior_rows = np.diag(np.outer(linalg.norm(regressors[:, :, 0], axis=0), 1 / sds).ravel())
    prior_rows = prior_rows.reshape(-1, 3, CURVES)
    augmented = np.vstack([regressors, prior_rows])
    without_leading = np.vstack([regressors, prior_rows * (np.arange(CURVES) >= count)])
    matrix = columns_of(without_leading, linalg.pinv(rows), slice(fitted))
    if len(rows) < 3:
        matrix = np.hstack([matrix, columns_of(augmented, linalg.null_space(rows), slice(None))])
    coefficients = linalg.lstsq(matrix, np.pad(data, [(0, 3 * CURVES), (0, 0)]), 1e-10)[0]
    return coefficients[: len(rows) * fitted].reshape(len(rows), fitted, -1)


def interpolated_response(regressors, data, rows, count, fitted):
    """The manual's estimate: between those for two limits, by each location's own limit."""
    f = cancelling_f(regressors, data, rows)
    limits = np.sqrt(3**2 + 4**2 * (f - 1).clip(min=0))
    assert limits.min() == 3 and limits.max() > 48
    response = 0
    for limit, is_this in zip(LIMITS, np.eye(5), strict=True):
        shares = np.interp(np.log(limits), np.log(LIMITS), is_this)
        response += shares * ridge_response(regressors, data, rows, count, fitted, limit)
    return response


@pytest.mark.parametrize("rows", [ONE_ROW, TWO_ROWS])
@pytest.mark.parametrize(("count", "fitted"), [(1, None), (3, None), (5, CURVES)])
def test_what_should_cancel_has_a_prior_as_wide_as_its_departure(regressors, rows, count, fitted):
    data = data_for(regressors)
    response = contrast_response(equations_of(regressors, data), rows, count, fitted)
    expected = interpolated_response(regressors, data, rows, count, fitted or count)
    assert_allclose(response, expected, atol=2e-5)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_unit_of_a_condition_outside_the_contrast_does_not_matter(regressors, unit):
    data = data_for(regressors)
    rows = np.array([[0, 1.0, 0]])
    expected = contrast_response(equations_of(regressors, data), rows, 3)
    regressors[:, 2] *= unit
    assert_allclose(contrast_response(equations_of(regressors, data), rows, 3), expected, atol=2e-5)


@pytest.mark.parametrize("factor", [0.0, 1.7])
def test_a_condition_that_is_absent_or_repeats_another_adds_nothing_to_the_f(regressors, factor):
    regressors[:, 2] = factor * regressors[:, 0]
    data = data_for(regressors)
    rows = np.array([[0, 1.0, 0]])
    response = contrast_response(equations_of(regressors, data), rows, 3)
    assert_allclose(response, interpolated_response(regressors, data, rows, 3, 3), atol=2e-5)


def test_the_prior_is_widest_where_no_departure_can_be_measured(regressors):
    data = data_for(regressors)
    equations = equations_of(regressors, data)
    without_noise = contrast_response(replace(equations, squares=None), ONE_ROW, 3)
    assert_allclose(without_noise, ridge_response(regressors, data, ONE_ROW, 3, 3, 48), atol=2e-5)
    nothing_cancels = contrast_response(equations, np.eye(3), 3, CURVES)
    expected = ridge_response(regressors, data, np.eye(3), 3, CURVES, 48)
    assert_allclose(nothing_cancels, expected, atol=2e-5)


def test_the_mixing_is_what_each_curve_alone_leaves_in_the_leading_ones(regressors):
    mixings = mixing(equations_of(regressors, data_for(regressors)), TWO_ROWS, 3)
    assert mixings.shape == (2, 3, CURVES)
    for row, direction in enumerate(linalg.pinv(TWO_ROWS).T):
        pure_curves = direction @ regressors
        expected = ridge_response(regressors, pure_curves, TWO_ROWS, 3, 3, limit=3)[row]
        assert_allclose(mixings[row], expected, atol=1e-8)


def test_under_the_mean_design_a_response_is_the_mean_of_those_under_each():
    rng = np.random.default_rng(0)
    in_all_curves = rng.normal(size=(2, CURVES, 7))
    mixings = rng.normal(size=(5, 2, 3, CURVES))
    expected = np.einsum("nrsc,rcv->rsv", mixings, in_all_curves) / 5
    assert_allclose(as_if_designed_alike(in_all_curves, mixings), expected, atol=1e-5)


def test_a_contrast_is_estimable_by_the_canonical_columns_alone(regressors):
    regressors[:, 1, 0] = regressors[:, 0, 0]
    equations = equations_of(regressors, data_for(regressors))
    assert can_estimate(equations, np.array([[1.0, 1, 0], [0, 0, 1]]))
    assert not can_estimate(equations, np.array([[1.0, -1, 0], [0, 0, 1]]))


@pytest.mark.parametrize(
    ("noise_model", "weights"), [("spectral", {}), ("ar1", {"by_precision": True})]
)
def test_a_runs_equations_are_weighted_as_its_fit_would_be(noise_model, weights):
    rng = np.random.default_rng(0)
    conditions = [Condition.of(name, np.sort(rng.uniform(0, 125, 9)), 1.3) for name in "ab"]
    kept = ~np.isin(np.arange(VOLUMES), [3, 40])
    experiment = replace(Experiment.plain(conditions, 1.7, VOLUMES), kept=kept)
    a, b = (convolve(given, principal_curves(), experiment.frame_times) for given in conditions)
    data = ar1_noise(rng, (VOLUMES, 23), 0.4) * np.geomspace(0.5, 6, 23) + 9 * a[:, 1:2]
    data[17] *= 6
    options = NoiseOptions(noise_model=noise_model)

    matrix = np.column_stack([b[:, :4], a[:, :4], experiment.other_columns])
    design = DesignMatrix(matrix, ("",) * matrix.shape[1], kept, n_interest=8, tr=1.7)
    weighting = NoiseModel(data, design, options).weighting
    residuals, _ = manual.weighted_fit(data[kept], matrix[kept], weighting.volumes)
    squares = np.sum(residuals**2, axis=0)
    dof = kept.sum() - matrix.shape[1]
    variance = np.median(squares) / dof if weights else 1
    whitened = weighting.whiten_beside(np.hstack([b, a]), experiment.other_columns)

    equations = run_equations(experiment, ["b", "a"], data, options, **weights)
    assert weighting.volumes.min() < 0.2
    assert equations.dof == dof
    assert_allclose(equations.squares * variance, squares, 1e-4)
    assert_allclose(equations.gram * variance, whitened.T @ whitened, atol=1e-4)
    assert_allclose(
        equations.cross * variance, whitened.T @ weighting.whiten(data[kept]), atol=1e-3
    )
