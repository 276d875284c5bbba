"""Algorithms 1 to 3 of Pendse et al. (2010): the descent, and the choice of a number of columns."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from nipype_dmopt.errors import ExitCode, InputError
from nipype_dmopt.methods.optimizer.constraints import Constraints
from nipype_dmopt.methods.optimizer.direct import solve_direct
from nipype_dmopt.methods.optimizer.gradient import automatic_start, solve_gradient
from nipype_dmopt.methods.optimizer.problem import objective
from nipype_dmopt.methods.optimizer.search import enough_columns, optimize
from nipype_dmopt.options.optimizer import SolverOptions

from .optimizer_cases import VOLUMES, awkward_candidates, projector

CANDIDATES = awkward_candidates()
PROBLEM = CANDIDATES.problem()
FIXED = CANDIDATES.designs[0, :, :2]
START = np.random.default_rng(4).normal(size=(VOLUMES, 4))
MIXED = Constraints(
    mixing=np.array([[1.0], [-0.7], [0.4]]),
    fixed=FIXED[:, :1],
    rules=np.array([[1.0, -1.3, 0.2]]),
    values=np.array([[0.8]]),
)


def constrain(columns):
    return Constraints.first_columns(FIXED, columns, np.array([[1.3], [-0.4]]))


def papers_descent(step, growth):
    """Each iterate of Algorithm 1 under `MIXED`: Z, c, G, the fall, and the step that gave it."""
    keeps_fixed = np.eye(3) - projector(MIXED.mixing)
    keeps_rules = np.eye(3) - projector(MIXED.rules.T)
    point = MIXED.enforce(START[:, :3], np.eye(3, 1))
    while True:
        design, contrast = point
        value, by_design, by_contrast = objective(PROBLEM, design, contrast)
        trial_design = design - step * by_design @ keeps_fixed
        trial_contrast = contrast - step * keeps_rules @ by_contrast
        trial_value, _, _ = objective(PROBLEM, trial_design, trial_contrast)
        if trial_value < value:
            point = (trial_design, trial_contrast)
            yield *point, trial_value, value - trial_value, step
            step *= growth
        else:
            step /= growth


@pytest.mark.parametrize(
    ("options", "step", "growth"), [({}, 1e-4, 2), ({"step": 7e-4, "growth": 3.3}, 7e-4, 3.3)]
)
def test_the_descent_takes_the_papers_steps_until_its_iterations_run_out(options, step, growth):
    *_, (design, contrast, value, _, _) = islice(papers_descent(step, growth), 17)
    solution = solve_gradient(PROBLEM, MIXED, START[:, :3], max_iterations=17, **options)
    assert_allclose(solution.design, design, atol=1e-9)
    assert_allclose(solution.contrasts, contrast, atol=1e-9)
    assert solution.objective == pytest.approx(value)
    assert solution.lower_bound == 0
    assert solution.iterations == 17
    assert solution.converged is False


def test_the_descent_ends_at_the_first_small_fall_whose_step_had_to_shrink():
    steps = [0.0]
    values = []
    for _, _, value, fall, step in papers_descent(1e-4, 2):
        steps.append(step)
        values.append(value)
        if fall <= 1e-4 and step <= steps[-2]:
            break
    solution = solve_gradient(PROBLEM, MIXED, START[:, :3], step=1e-4, tolerance=1e-4)
    assert solution.objective == pytest.approx(values[-1])
    assert solution.iterations == len(values)
    assert solution.lower_bound == 0
    assert solution.converged is True


def test_the_descent_ends_once_its_next_step_is_within_the_tolerance():
    solution = solve_gradient(PROBLEM, MIXED, START[:, :3], step=2**-12, tolerance=2**-11)
    assert solution.iterations == 1


def test_a_design_that_cannot_move_is_returned_as_it_is():
    solution = solve_gradient(PROBLEM, constrain(2), FIXED)
    assert_allclose(solution.design, FIXED)
    assert_allclose(solution.contrasts, [[1.3], [-0.4]])
    assert solution.objective == pytest.approx(objective(PROBLEM, FIXED, solution.contrasts)[0])
    assert solution.lower_bound == 0
    assert solution.iterations == 1


def test_free_contrasts_start_as_the_first_columns():
    problem = awkward_candidates(n_contrasts=2).problem()
    constraints = Constraints.first_columns(FIXED, 4, 2)
    solution = solve_gradient(problem, constraints, START, max_iterations=0)
    assert_allclose(solution.contrasts, np.eye(4, 2))


def test_a_start_that_repeats_a_fixed_column_is_refused():
    with pytest.raises(InputError, match="^The start's columns are collinear"):
        solve_gradient(PROBLEM, constrain(3), FIXED[:, [0, 1, 0]])


def test_the_automatic_start_minimises_equation_42_and_adds_its_principal_residuals():
    candidates = awkward_candidates(n_contrasts=2)
    targets = candidates.targets[:, :1]
    regressors = (candidates.designs @ candidates.contrasts[:, 0, :, None])[:, :, 0]
    (centre,), *_ = linalg.lstsq(targets, targets * regressors)
    components = linalg.svd(targets * (regressors - centre))[2][:3]
    start = automatic_start(candidates, constrain(4))
    assert_allclose(start[:, 0], centre)
    assert_allclose(np.abs(components @ start[:, 1:]), np.eye(3), atol=1e-9)


def test_the_automatic_start_has_all_its_columns_with_fewer_candidates():
    others = automatic_start(awkward_candidates(count=2), constrain(5))[:, 1:]
    assert_allclose(others.T @ others, np.eye(4), atol=1e-9)


# The number of columns


@pytest.mark.parametrize(
    ("objectives", "cutoff", "expected"),
    [
        ({2: 13.0, 3: 7.0, 4: 5.5, 5: 5.0}, 0.74, 3),
        ({2: 13.0, 3: 7.0, 4: 5.5, 5: 5.0}, 0.75, 3),
        ({2: 13.0, 3: 7.0, 4: 5.5, 5: 5.0}, 0.76, 4),
        ({2: 13.0, 3: 7.0, 4: 5.5, 5: 5.0}, 1.0, 5),
        ({2: 1e6, 3: 1e6 - 1e-5}, 0.95, 2),
        ({2: 0.0, 3: 0.0}, 0.95, 2),
    ],
)
def test_enough_columns_are_the_fewest_with_the_cutoffs_share_of_the_fall(
    objectives, cutoff, expected
):
    assert enough_columns(objectives, cutoff) == expected


@pytest.mark.parametrize("cutoff", [0.55, 0.99])
def test_every_number_of_columns_is_solved_and_algorithm_2_chooses(cutoff):
    options = SolverOptions(max_columns=5, cutoff=cutoff)
    solution, objectives = optimize(CANDIDATES, constrain, 2, options)
    expected = {count: solve_direct(PROBLEM, constrain(count)).objective for count in (2, 3, 4, 5)}
    chosen = enough_columns(expected, cutoff)
    assert objectives == pytest.approx(expected)
    assert_allclose(solution.design, solve_direct(PROBLEM, constrain(chosen)).design, atol=1e-6)
    assert solution.objective == pytest.approx(expected[chosen])


@pytest.mark.parametrize(
    ("volumes", "options", "tried"),
    [
        (19, {}, range(1, 14)),
        (7, {}, range(1, 7)),
        (7, {"max_columns": 1}, [1]),
        (7, {"columns": "1"}, [1]),
        (7, {"columns": "000000006"}, [6]),
    ],
)
def test_auto_tries_twelve_more_columns_as_far_as_the_volumes_allow(volumes, options, tried):
    candidates = awkward_candidates(count=1, volumes=volumes)

    def with_one_fixed(columns):
        return Constraints.first_columns(candidates.designs[0, :, :1], columns, np.eye(1))

    _, objectives = optimize(candidates, with_one_fixed, 1, SolverOptions(**options))
    assert list(objectives) == list(tried)


@pytest.mark.parametrize(
    ("options", "words", "code"),
    [
        ({"max_columns": 2}, "2 columns are too few.* need 3", ExitCode.BAD_DATA),
        ({"columns": "2"}, "2 columns are too few.* need 3", ExitCode.BAD_DATA),
        ({"columns": "11"}, "too many for 11 volumes. Use fewer", ExitCode.BAD_DATA),
        ({"columns": "3.5"}, "whole number.*'3.5'", ExitCode.USAGE),
        ({"columns": "1234567890"}, "whole number", ExitCode.USAGE),
    ],
)
def test_a_number_of_columns_that_cannot_work_is_refused(options, words, code):
    with pytest.raises(InputError, match=words) as refusal:
        optimize(CANDIDATES, constrain, 3, SolverOptions(**options))
    assert refusal.value.code == code


@pytest.mark.parametrize(
    ("options", "given", "start"),
    [
        ({}, None, automatic_start(CANDIDATES, constrain(3))),
        ({}, START, START[:, :3]),
        ({"start": "random", "restarts": 2}, START[:, :3], START[:, :3]),
    ],
    ids=["automatic", "given", "given in place of random"],
)
def test_the_gradient_solver_begins_where_it_is_told_and_gets_the_direct_bound(
    options, given, start
):
    options = SolverOptions(columns="3", solver="gradient", **options)
    solution, _ = optimize(CANDIDATES, constrain, 2, options, given)
    direct = solve_direct(PROBLEM, constrain(3))
    descended = solve_gradient(PROBLEM, constrain(3), start)
    assert_allclose(solution.design, descended.design, atol=1e-3)
    assert solution.objective == pytest.approx(direct.objective, rel=1e-5)
    assert solution.lower_bound == pytest.approx(direct.lower_bound)


def test_the_best_of_the_seeds_random_starts_is_kept():
    starts = np.random.default_rng(5).uniform(size=(3, VOLUMES, 3))
    rivals = [solve_gradient(PROBLEM, constrain(3), start) for start in starts]
    best = min(rivals, key=lambda rival: rival.objective)
    options = SolverOptions(columns="3", solver="gradient", start="random", restarts=3, seed=5)
    solution, _ = optimize(CANDIDATES, constrain, 2, options)
    assert_allclose(solution.design, best.design, atol=1e-3)


@pytest.mark.parametrize("start", [START[:, :2], START[:-1]], ids=["narrow", "short"])
def test_a_start_that_is_too_small_is_refused(start):
    options = SolverOptions(columns="3", solver="gradient")
    with pytest.raises(InputError, match=r"where \(11, 3\) is needed"):
        optimize(CANDIDATES, constrain, 2, options, start)
