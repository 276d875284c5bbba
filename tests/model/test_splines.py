"""The spline basis, against SciPy's B-splines and least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from scipy.interpolate import BSpline

from nipype_dmopt.model.library import principal_curves
from nipype_dmopt.model.splines import SplineBasis, describe_curve

from .slow_curves import spm_trial


def scipys_splines(start, stop, pieces):
    """The cubic B-splines on even knots that are zero at both ends."""
    knots = [start] * 3 + list(np.linspace(start, stop, pieces + 1)) + [stop] * 3
    return BSpline(knots, np.eye(pieces + 3)[:, 1:-1], 3)


@pytest.mark.parametrize(("spacing", "pieces"), [(1.7, 7), (30.0, 2)])
def test_the_basis_and_its_roughness_are_those_of_cubic_b_splines(spacing, pieces):
    basis = SplineBasis.over(-2.3, 9.1, spacing)
    splines = scipys_splines(-2.3, 9.1, pieces)
    assert (basis.size, basis.duration, basis.response.whole_trial) == (pieces + 1, 0, False)
    assert_allclose(basis.times, np.linspace(-2.3, 9.1, 115))
    assert_allclose(basis.curves(np.eye(pieces + 1)), splines(basis.times), atol=1e-12)

    times = np.linspace(-2.3, 9.1, 2 * pieces + 1)  # Simpson's rule is exact in each piece
    curvature = splines(times, nu=2)
    roughness = simpson(curvature[:, :, None] * curvature[:, None, :], x=times, axis=0)
    assert_allclose(basis.roughness, roughness, atol=1e-10)


@pytest.mark.parametrize(("trial", "duration"), [(None, 0.0), (3.7, 3.7)])
def test_known_responses_are_fitted_by_least_squares(trial, duration):
    basis = SplineBasis.over(-4.0, 26.0, 2.5, trial)
    assert basis.response.whole_trial == (trial is not None)
    fit = np.linalg.pinv(scipys_splines(-4.0, 26.0, 12)(basis.times))
    shifts = np.array([-1.3, 2.2])
    shifted = spm_trial(basis.times[:, None] - shifts, duration)
    assert_allclose(basis.canonical(shifts), fit @ shifted, atol=1e-6)
    principal = principal_curves().trial(basis.times, duration)
    assert_allclose(basis.principal, fit @ principal, atol=1e-10)


@pytest.mark.parametrize("count", [3, 23])
def test_plausible_shapes_are_orthonormal_and_span_the_leading_principal_curves(count):
    basis = SplineBasis.over(-4.0, 26.0, 1.2)
    shapes = basis.plausible(count)
    assert_allclose(shapes.T @ shapes, np.eye(count), atol=1e-12)
    leading = basis.principal[:, :count]
    assert_allclose(shapes @ shapes.T @ leading, leading, atol=1e-10)


@pytest.mark.parametrize(
    ("size", "shift", "duration"), [(0.03, -3.25, 0.0), (-2.7, 5.5, 4.3), (1.9, 1.75, 400.0)]
)
def test_a_shape_is_given_a_responses_sign_and_its_shift(size, shift, duration):
    basis = SplineBasis.over(-1.0, 16.0, 1.5)  # which cuts off early and late responses
    response = basis.canonical(np.array([shift]))[:, 0]
    oriented, nearest_shift = basis.orient(size * response, duration)
    assert_allclose(oriented, abs(size) * response)
    assert nearest_shift == shift


@pytest.mark.parametrize(
    ("values", "peak_index", "steps_wide", "undershoot"),
    [
        ([-5, 1, 3.4, 3.5, 7, 6, 3.5, 3, -2, 0], 4, 4, 0.286),
        ([0, 1, 7, 2, 1, 5, 1, 0.5, 0.2, 0.1], 2, 1, 0),
        ([4, 5, 6, 7, 6, 5, 5, 5, 4, 4], 3, 8, 0),
    ],
    ids=["an early dip is no undershoot", "a second bump adds no width", "never under half"],
)
def test_a_curves_peak_width_and_undershoot(values, peak_index, steps_wide, undershoot):
    times = -0.731 + 0.617 * np.arange(10)
    expected = (round(times[peak_index], 2), round(0.617 * steps_wide, 2), undershoot)
    assert describe_curve(times, np.array(values)) == pytest.approx(expected)
