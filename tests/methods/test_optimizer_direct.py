"""The direct solver and its bound, against the objective's definition and SciPy's BFGS."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, linalg

from nipype_dmopt.errors import InputError
from nipype_dmopt.methods.optimizer.candidates import Candidates
from nipype_dmopt.methods.optimizer.constraints import Constraints
from nipype_dmopt.methods.optimizer.direct import check_size, solve_direct
from nipype_dmopt.methods.optimizer.problem import objective
from nipype_dmopt.methods.optimizer.span import Ridge, SpanProblem

from .optimizer_cases import (
    VOLUMES,
    awkward_arrays,
    awkward_candidates,
    defined_objective,
    least_by_scipy,
    leftover,
    projector,
)

ONE = awkward_candidates()
TWO = awkward_candidates(n_contrasts=2)
FIXED = ONE.designs[0, :, :2]
NONE_FIXED = FIXED[:, :0]
PINNED = np.array([[1.3], [-0.4]])
first_columns = Constraints.first_columns


def mixed(values):
    """Two mixtures of four columns are fixed, and the contrasts obey three rules."""
    rng = np.random.default_rng(3)
    return Constraints(rng.normal(size=(4, 2)), FIXED, rng.normal(size=(3, 4)), np.array(values))


def in_few_directions():
    """More candidates than volumes, whose signals span five directions."""
    arrays = awkward_arrays(count=14)
    arrays["designs"] = projector(np.hstack(arrays["designs"][1:3])[:, :5]) @ arrays["designs"]
    return Candidates.of(**arrays)


CASES = {
    "a pinned contrast": (ONE, first_columns(FIXED, 4, PINNED)),
    "a free contrast": (ONE, first_columns(FIXED, 3, 1)),
    "no fixed column": (ONE, first_columns(NONE_FIXED, 2, PINNED)),
    "nothing constrained": (TWO, first_columns(NONE_FIXED, 3, 2)),
    "no free column": (ONE, first_columns(FIXED, 2, 1)),
    "contrasts of both kinds": (TWO, first_columns(FIXED[:, :1], 3, np.diag([1.3, 0.6]))),
    "two contrasts and one free column": (TWO, first_columns(FIXED, 3, 2)),
    "mixtures": (ONE, mixed([[0.8], [-0.3], [0.5]])),
    "mixtures and two contrasts": (TWO, mixed([[0.8, 0.1], [-0.3, 1.2], [0.5, 0.4]])),
    "more candidates than volumes": (awkward_candidates(14), first_columns(FIXED, 3, PINNED)),
    "few directions": (in_few_directions(), first_columns(FIXED, 4, PINNED)),
    "more columns than candidates": (awkward_candidates(2), first_columns(FIXED, 6, PINNED)),
}
every_case = pytest.mark.parametrize(("candidates", "constraints"), CASES.values(), ids=CASES)


def slope(function, point, direction):
    """The derivative along a direction, by central differences."""
    return (function(point + 1e-6 * direction) - function(point - 1e-6 * direction)) / 2e-6


def test_the_objective_and_its_gradients_follow_the_definition():
    rng = np.random.default_rng(1)
    design, design_move = rng.normal(size=(2, VOLUMES, 4))
    contrasts, contrast_move = rng.normal(size=(2, 4, 2))
    value, by_design, by_contrast = objective(TWO.problem(), design, contrasts)
    design_slope = slope(lambda z: defined_objective(TWO, z, contrasts), design, design_move)
    contrast_slope = slope(lambda c: defined_objective(TWO, design, c), contrasts, contrast_move)
    assert value == pytest.approx(defined_objective(TWO, design, contrasts))
    assert np.sum(by_design * design_move) == pytest.approx(design_slope)
    assert np.sum(by_contrast * contrast_move) == pytest.approx(contrast_slope)


@every_case
def test_the_solution_is_legal_and_scipy_cannot_improve_it(candidates, constraints):
    problem = candidates.problem()
    solution = solve_direct(problem, constraints)
    design = solution.design
    contrasts = solution.contrasts
    assert_allclose(design @ constraints.mixing, constraints.fixed, atol=1e-9)
    assert_allclose(constraints.rules @ contrasts, constraints.values, atol=1e-9)
    assert solution.objective == pytest.approx(defined_objective(candidates, design, contrasts))
    assert solution.objective == pytest.approx(
        least_by_scipy(problem, constraints, design, contrasts), rel=1e-6
    )
    assert solution.converged is True


@every_case
def test_the_bound_is_the_least_objective_at_the_least_misfit(candidates, constraints):
    problem = candidates.problem()
    n_free = constraints.columns - constraints.fixed.shape[1]
    outside = leftover(problem.signals, constraints.fixed) * np.sqrt(problem.variance_weights)
    least_misfit = np.sum(linalg.svdvals(outside)[n_free:] ** 2)
    least_factor = problem.noise_weight + least_misfit / (VOLUMES - constraints.columns)
    easier = replace(problem, noise_weight=least_factor, variance_weights=0 * candidates.phi)
    solution = solve_direct(problem, constraints, polish=False)
    least = least_by_scipy(easier, constraints, solution.design, solution.contrasts)
    assert solution.lower_bound == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("seed", [33, 40])
def test_strong_signals_with_local_minima_get_the_lowest_that_random_starts_find(seed):
    arrays = awkward_arrays(count=4, seed=seed)
    problem = Candidates.of(**arrays | {"snr": 6 * arrays["snr"]}).problem()
    constraints = first_columns(FIXED, 3, PINNED)
    minima = []
    for start in np.random.default_rng(0).normal(size=(5, VOLUMES, 3)):
        legal_start = constraints.enforce(start, np.eye(3, 1))
        minima.append(least_by_scipy(problem, constraints, *legal_start))
    assert solve_direct(problem, constraints).objective == pytest.approx(min(minima))


def test_polishing_is_counted_and_can_be_left_out():
    candidates, constraints = CASES["a pinned contrast"]
    rough = solve_direct(candidates.problem(), constraints, polish=False)
    polished = solve_direct(candidates.problem(), constraints)
    assert rough.iterations == 0
    assert rough.converged is True
    assert 3 <= polished.iterations < 150
    assert polished.objective < rough.objective


@pytest.mark.parametrize("case", ["no free column", "more columns than candidates"])
def test_a_solution_that_meets_its_bound_takes_no_iterations(case):
    candidates, constraints = CASES[case]
    solution = solve_direct(candidates.problem(), constraints)
    assert solution.objective == pytest.approx(solution.lower_bound)
    assert solution.iterations == 0


def test_columns_that_no_candidate_needs_are_the_fastest_cosines_at_the_fixed_ones_size():
    fitted_exactly = Candidates.of(FIXED[None], [0.7, -0.4], [1, 0])
    design = solve_direct(fitted_exactly.problem(), first_columns(FIXED, 5, np.eye(1))).design
    fastest = fft.dct(np.eye(VOLUMES), axis=0)[-3:].T
    usual_size = np.linalg.norm(FIXED, axis=0).mean()
    assert_allclose(projector(design), projector(np.hstack([FIXED, fastest])), atol=1e-9)
    assert_allclose(linalg.svdvals(leftover(design[:, 2:], FIXED)), usual_size)


def test_a_cosine_that_is_fixed_already_is_not_added_again():
    fastest = fft.dct(np.eye(VOLUMES), axis=0)[-3:].T
    fixed = fastest[:, 2:]
    fitted_exactly = Candidates.of(fixed[None], [0.7], [1])
    design = solve_direct(fitted_exactly.problem(), first_columns(fixed, 3, np.eye(1))).design
    assert_allclose(projector(design), projector(fastest), atol=1e-9)


def test_with_a_free_contrast_the_added_columns_stay_orthogonal_to_the_fixed_ones():
    design = solve_direct(ONE.problem(), first_columns(FIXED, 4, 1)).design
    usual_size = np.linalg.norm(FIXED, axis=0).mean()
    assert_allclose(FIXED.T @ design[:, 2:], 0, atol=1e-9)
    assert_allclose(linalg.svdvals(design[:, 2:]), usual_size)


def test_with_no_fixed_column_all_columns_have_one_size():
    design = solve_direct(ONE.problem(), first_columns(NONE_FIXED, 3, PINNED)).design
    sizes = linalg.svdvals(design)
    assert_allclose(sizes, sizes[0])


def test_contrasts_whose_targets_repeat_each_other_are_refused():
    arrays = awkward_arrays() | {"contrast": [[[1, 0, 0], [2, 0, 0]]]}
    with pytest.raises(InputError, match="repeat each other"):
        solve_direct(Candidates.of(**arrays).problem(), first_columns(NONE_FIXED, 3, np.eye(2)))


@pytest.mark.parametrize(
    ("candidates", "n_fixed", "legal", "illegal", "words"),
    [
        (ONE, 2, 2, 1, "1 columns are too few.* need 2"),
        (TWO, 1, 2, 1, "1 columns are too few.* need 2"),
        (ONE, 2, 10, 11, "11 columns are too many for 11 volumes: no degrees of freedom"),
    ],
)
def test_the_columns_must_hold_the_constraints_and_leave_a_degree_of_freedom(
    candidates, n_fixed, legal, illegal, words
):
    check_size(candidates.problem(), first_columns(FIXED[:, :n_fixed], legal, 1))
    with pytest.raises(InputError, match=words):
        solve_direct(candidates.problem(), first_columns(FIXED[:, :n_fixed], illegal, 1))


# The problem in the coordinates of a span


@pytest.mark.parametrize(
    ("candidates", "rank"), [(ONE, 7), (awkward_candidates(14), 9), (in_few_directions(), 5)]
)
@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_a_span_has_just_the_directions_of_the_signals_in_any_unit(candidates, rank, unit):
    problem = replace(candidates.problem(), signals=unit * candidates.signals)
    span = SpanProblem(problem, FIXED)
    outside = span.outside / unit
    energy = outside * problem.bias_weights @ outside.T
    assert_allclose(span.basis.T @ span.basis, np.eye(rank), atol=1e-9)
    assert_allclose(span.basis @ outside, leftover(candidates.signals, FIXED), atol=1e-9)
    assert_allclose(energy, np.diag(span.energy) / unit**2, atol=1e-9)


def ridge_of(case):
    candidates, constraints = CASES[case]
    return Ridge(SpanProblem(candidates.problem(), constraints.fixed), constraints)


def test_a_ridge_fit_has_the_gradient_of_its_objective():
    ridge = ridge_of("mixtures and two contrasts")
    columns, move = np.random.default_rng(2).normal(size=(2, 7, 2))
    expected = slope(lambda moved: ridge.fit(moved).objective, columns, move)
    assert np.sum(ridge.fit(columns).gradient * move) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("n_given", [0, 1, 2])
def test_missing_free_columns_are_the_principal_components_of_the_misfit(n_given):
    ridge = ridge_of("a pinned contrast")
    given = np.random.default_rng(2).normal(size=(7, n_given))
    misfit = leftover(ridge.span.outside, given) * np.sqrt(2 * ONE.phi * ONE.weights)
    components = linalg.svd(misfit)[0][:, : 2 - n_given]
    columns = ridge.complete(given)
    assert_allclose(columns @ columns.T, projector(np.hstack([given, components])), atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_contrast_may_weigh_a_free_column_alone(seed):
    designs = np.random.default_rng(seed).normal(size=(4, 12, 1))
    problem = Candidates.of(designs, [1], [1]).problem()
    ramp = np.linspace(0, 1, 12)[:, None]
    contrast = np.array([[0.0], [1]])
    solution = solve_direct(problem, first_columns(ramp, 2, contrast))
    assert_allclose(solution.design[:, :1], ramp, atol=1e-9)
    assert_allclose(solution.contrasts, contrast, atol=1e-9)
    value, gradient, *_ = objective(problem, solution.design, contrast)
    assert value == pytest.approx(solution.objective)
    assert_allclose(gradient[:, 1], 0, atol=1e-4)  # the free column is at a minimum
