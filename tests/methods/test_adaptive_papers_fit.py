"""The alternating fit of Bai et al. (2010, section 2), against regressions on the stacked data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from nipype_dmopt.glm.flexible import responsive
from nipype_dmopt.glm.normal_equations import NormalEquations
from nipype_dmopt.methods.adaptive.alternate import (
    Moments,
    ShapeEstimate,
    as_in_the_paper,
    learn_shape,
    penalty_matrix,
)
from nipype_dmopt.model.events import Condition, convolve_all
from nipype_dmopt.model.splines import SplineBasis
from nipype_dmopt.options.adaptive import AdaptiveOptions

BASIS = SplineBasis.over(-6.0, 29.0, 3.9, trial=2.6)
PENALTIES = np.logspace(-7, 2, 19)
VOLUMES = 67
DOF = 61
REDUNDANCY = 1.7


def simulated(sizes, seed=0):
    """Two conditions' splines (volumes × 2 × splines), and voxels whose delays differ."""
    rng = np.random.default_rng(seed)
    conditions = [Condition.of("", rng.uniform(0, 130, count)) for count in (7, 10)]
    splines = convolve_all(conditions, BASIS.response, 2.1 * np.arange(VOLUMES))
    shapes = BASIS.canonical(np.resize([3.4, -1.1], len(sizes)))
    amplitudes = rng.normal(1, 0.4, (2, len(sizes))) * sizes
    data = np.einsum("tki,iv,kv->tv", splines, shapes, amplitudes)
    return splines, data + rng.normal(size=data.shape)


SPLINES, DATA = simulated(np.array([3.0, 2.5, 2.0, 2.2, 0.5]))


def equations_of(splines, data):
    design = splines.reshape(VOLUMES, -1)
    return NormalEquations(design.T @ design, design.T @ data, np.sum(data**2, axis=0), DOF)


def learned(redundancy=REDUNDANCY, splines=SPLINES, data=DATA, **options):
    moments = Moments.of(equations_of(splines, data), BASIS.size, redundancy)
    return learn_shape(moments, BASIS, AdaptiveOptions(**options))


def normalised(shape, splines=SPLINES):
    return shape / np.sqrt(np.sum((splines @ shape) ** 2) / 2)


def stacked_design(shape, splines=SPLINES, data=DATA):
    """Eq. 2.2: every voxel's splines, weighted by its amplitudes under this shape."""
    amplitudes, *_ = np.linalg.lstsq(splines @ shape, data)
    return np.einsum("tki,kv->tvi", splines, amplitudes).reshape(data.size, -1)


def one_round(shape, penalties=PENALTIES, redundancy=REDUNDANCY, splines=SPLINES, data=DATA):
    """The least GCV, its penalty, and the normalised shape of that penalised regression."""
    design = stacked_design(shape, splines, data)
    count = DOF * data.shape[1]
    fits = []
    for penalty in penalties:
        gram = design.T @ design + penalty * np.sum(design**2) * penalty_matrix(BASIS)
        estimator = np.linalg.solve(gram, design.T)
        updated = estimator @ data.ravel()
        share_used = min(redundancy * np.trace(estimator @ design) / count, 0.99)
        gcv = np.sum((data.ravel() - design @ updated) ** 2) / count / (1 - share_used) ** 2
        fits.append((gcv, penalty, normalised(updated, splines)))
    return min(fits, key=lambda fit: fit[0])


def first_guess(start):
    if start == "canonical":
        return BASIS.canonical(np.zeros(1))[:, 0]
    if start == "flat":
        return BASIS.nearest((BASIS.times >= 0) & (BASIS.times <= 2.6 + 16))
    design = SPLINES.reshape(VOLUMES, -1)
    smoothing = np.mean(np.sum(design**2, axis=0)) * penalty_matrix(BASIS)
    gram = design.T @ design + linalg.block_diag(smoothing, smoothing)
    responses = np.hstack(np.vsplit(linalg.solve(gram, design.T @ DATA), 2))
    return linalg.svd(responses)[0][:, 0]


def test_the_penalty_is_on_curvature_and_on_size_outside_the_core():
    """The core runs from 2 s before the trial until 16 s after its end."""
    times = np.linspace(-6, 29, 3501)
    curvatures = BASIS.response.curve(times, nu=2)
    outside = np.abs(times - times.clip(-2, 2.6 + 16))
    sizes = BASIS.response.curve(times) * outside[:, None] / 15
    products = curvatures[:, :, None] * curvatures[:, None] + sizes[:, :, None] * sizes[:, None]
    integral = np.trapezoid(products, times, axis=0)
    assert_allclose(penalty_matrix(BASIS), integral / np.trace(integral), atol=2e-5)


@pytest.mark.parametrize(
    ("start", "redundancy"), [("canonical", 1.7), ("flat", 9.0), ("fir", 1.7), ("canonical", 70.0)]
)
def test_a_round_is_the_penalised_regression_of_least_gcv(start, redundancy):
    guess = normalised(first_guess(start))
    gcv, penalty, shape = one_round(guess, redundancy=redundancy)
    estimate = learned(redundancy, shape_start=start, max_iterations=1)
    sign = 1
    if start == "fir":  # a principal component has either sign
        sign = np.sign(estimate.coefficients @ shape)
    assert_allclose(estimate.coefficients, sign * shape, atol=1e-8)
    assert (estimate.gcv, estimate.penalty) == pytest.approx((gcv, penalty))
    assert estimate.trace == pytest.approx([linalg.norm(shape - guess) / linalg.norm(shape)])
    assert not estimate.converged


def test_smoothing_outside_the_loop_takes_the_penalty_whose_whole_fit_has_the_least_gcv():
    fits = []
    for penalty in PENALTIES:
        _, _, shape = one_round(first_guess("canonical"), [penalty])
        fits.append(one_round(shape, [penalty]))
    gcv, penalty, shape = min(fits, key=lambda fit: fit[0])
    estimate = learned(shape_smoothing="outside", max_iterations=2)
    assert_allclose(estimate.coefficients, shape, atol=1e-8)
    assert (estimate.gcv, estimate.penalty) == pytest.approx((gcv, penalty))


@pytest.mark.parametrize(
    ("rounds", "why"),
    [(5, "turning"), (10, "shrinking"), (15, "barely shrinking"), (20, "growing"), (35, "growing")],
)
def test_every_fifth_round_adds_the_steps_to_come_if_they_shrink_in_one_direction(rounds, why):
    """They are a geometric series (Aitken), of at most 20 steps. Weak data converge slowly."""
    splines, data = simulated(np.full(5, 0.9), seed=405)
    weak = {"redundancy": 0.3, "splines": splines, "data": data}
    third, fourth, fifth = (learned(max_iterations=rounds - n, **weak) for n in (2, 1, 0))
    _, _, updated = one_round(fourth.coefficients, **weak)
    step = updated - fourth.coefficients
    ratio = linalg.norm(step) / linalg.norm(fourth.coefficients - third.coefficients)
    to_come = {"turning": 0, "growing": 0, "shrinking": ratio / (1 - ratio), "barely shrinking": 20}
    expected = normalised(updated + to_come[why] * step, splines)
    assert_allclose(fifth.coefficients, expected, atol=1e-6)


def test_the_shape_does_not_depend_on_the_datas_unit():
    in_a_large_unit = learned(data=1e-5 * DATA, max_iterations=2)
    assert_allclose(in_a_large_unit.coefficients, learned(max_iterations=2).coefficients, atol=1e-8)


def test_the_fit_stops_at_the_first_round_that_changes_the_shape_by_under_a_ten_thousandth():
    estimate = learned()
    assert estimate.trace[-1] < 1e-4 < min(estimate.trace[:-1])
    assert estimate.converged
    assert_allclose(one_round(estimate.coefficients)[2], estimate.coefficients, atol=1e-4)
    assert not ShapeEstimate(estimate.coefficients, trace=(0.0, 0.0, 1e-4)).converged


def test_a_condition_that_repeats_another_changes_nothing_of_the_next_shapes_equations():
    repeated = np.concatenate([SPLINES, SPLINES[:, :1] * (1 + 2e-6 * SPLINES[:, 1:])], axis=1)
    shape = first_guess("canonical")
    matrix, right_side = Moments.of(equations_of(repeated, DATA), BASIS.size, 1.0).given(shape)
    design = stacked_design(shape)
    assert_allclose(matrix, design.T @ design, atol=1e-2)
    assert_allclose(right_side, design.T @ DATA.ravel(), atol=1e-2)


@pytest.mark.parametrize(("independent", "redundancy"), [(25.0, 2.4), (90.0, 1), (0.5, None)])
def test_the_responding_voxels_give_the_shape_and_its_covariance_at_a_fixed_scale(
    independent, redundancy
):
    splines, data = simulated(np.where(np.arange(60) % 5 < 2, 4.0, 0))
    equations = equations_of(splines, data)
    voxels = responsive(equations.gram, equations.cross, BASIS)
    assert len(voxels) < 30
    redundancy = redundancy or len(voxels)
    options = AdaptiveOptions(max_iterations=3)
    expected = learn_shape(Moments.of(equations.at(voxels), BASIS.size, redundancy), BASIS, options)
    design = stacked_design(expected.coefficients, splines, data[:, voxels])
    direction = expected.coefficients / linalg.norm(expected.coefficients)
    along = np.outer(direction, direction)
    across = np.eye(BASIS.size) - along
    penalty = np.sum(design**2) * (expected.penalty * penalty_matrix(BASIS) + along)
    covariance = redundancy * across @ linalg.inv(design.T @ design + penalty) @ across

    estimate = as_in_the_paper(equations, independent, BASIS, options)
    root = estimate.covariance_root
    assert_allclose(estimate.coefficients, expected.coefficients, atol=1e-10)
    assert_allclose(root @ root.T, covariance, atol=1e-7 * covariance.max())


def test_data_of_zeros_give_a_shape_of_zeros():
    estimate = as_in_the_paper(equations_of(SPLINES, 0 * DATA), 5.0, BASIS, AdaptiveOptions())
    assert not estimate.coefficients.any()
