"""The two solvers of the group lasso, against its conditions of optimality and their papers."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from nipype_dmopt.methods.lowrank.amplitudes import NEVER, Lasso, alpg, fista

from .lowrank_study import EDGES, GRAPH, VOXELS

TAU = 0.37
MU = np.linspace(0.4, 3.1, VOXELS)


def problem(rank=2, tau=TAU):
    """A lasso of three conditions with correlated columns, and a point to start from."""
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(14, 3 * rank)) + 0.6 * rng.normal(size=(14, 1))
    cross_term, start = rng.normal(size=(2, VOXELS, 3 * rank))
    return Lasso(columns.T @ columns / 9, cross_term, tau * GRAPH.laplacian, rank), start


def gradient(lasso, amplitudes):
    return 2 * (amplitudes @ lasso.hessian + lasso.laplacian @ amplitudes - lasso.cross_term)


def proximal(point, penalties, rank):
    """The minimum of ½‖V − point‖² + Σ penalty·‖V₁ − V₂‖, where V₁ − V₂ is √2 times V's first."""
    result = point.copy()
    for difference, penalty in zip(result[:, :rank], penalties, strict=True):
        difference *= max(1 - np.sqrt(2) * penalty / linalg.norm(difference), 0)
    return result


def is_within(tolerance, point, reference):
    return linalg.norm(point - reference) <= tolerance * linalg.norm(reference)


def test_the_value_is_the_misfit_and_the_penalties_on_neighbours_and_on_the_difference():
    lasso, amplitudes = problem()
    expected = sum(TAU * np.sum((amplitudes[a] - amplitudes[b]) ** 2) for a, b in EDGES)
    for voxel, cross, mu in zip(amplitudes, lasso.cross_term, MU, strict=True):
        first = (voxel[2:4] + voxel[:2]) / np.sqrt(2)
        second = (voxel[2:4] - voxel[:2]) / np.sqrt(2)
        expected += voxel @ lasso.hessian @ voxel - 2 * voxel @ cross
        expected += mu * linalg.norm(first - second)
    assert lasso.value(amplitudes, MU) == pytest.approx(expected)


@pytest.mark.parametrize("solve", [fista, alpg])
@pytest.mark.parametrize(("rank", "tau"), [(2, TAU), (3, 0.0)])
def test_a_solution_is_a_fixed_point_of_the_proximal_gradient_step(solve, rank, tau):
    lasso, start = problem(rank, tau)
    mu = np.append(1.6 * MU[2:], [0, NEVER])
    solution = solve(lasso, mu, start, 1e-6)
    assert_allclose(proximal(solution - gradient(lasso, solution), mu, rank), solution, atol=2e-4)
    assert 1 < np.sum(~solution[:, :rank].any(axis=1)) < VOXELS - 1


@pytest.mark.parametrize("solve", [fista, alpg])
def test_data_of_zeros_give_amplitudes_of_zero(solve):
    lasso, start = problem()
    zeros = np.zeros_like(start)
    assert not solve(replace(lasso, cross_term=zeros), 0.0, zeros, 1e-6).any()


def test_without_neighbours_one_step_of_fista_solves_for_one_shape_however_collinear():
    lasso, start = problem(rank=1, tau=0.0)
    lasso = replace(lasso, hessian=lasso.hessian + 40)
    solution = fista(lasso, MU, start, tolerance=1e6)
    assert_allclose(proximal(solution - gradient(lasso, solution), MU, 1), solution, atol=1e-4)


def test_fistas_first_step_never_raises_the_value_even_from_near_the_optimum():
    lasso, start = problem(rank=3, tau=0.0)
    near = fista(lasso, MU, start, 1e-6) + 0.01 * start
    assert lasso.value(fista(lasso, MU, near, tolerance=1e6), MU) < lasso.value(near, MU)


@pytest.mark.parametrize("tolerance", [3e-2, 1e-4])
def test_for_orthogonal_columns_fista_takes_the_steps_of_beck_and_teboulle(tolerance):
    """Their eq. 4.1–4.3. The momentum restarts where a step goes against the last change."""
    lasso, start = problem()
    lasso = replace(lasso, hessian=0.21 * np.eye(6))
    most_neighbours = GRAPH.adjacency.sum(axis=1).max()
    lipschitz = 2 * (0.21 + 2 * TAU * most_neighbours)
    points = [start]
    ahead = start
    t = 1
    while True:
        points.append(proximal(ahead - gradient(lasso, ahead) / lipschitz, MU / lipschitz, 2))
        if is_within(tolerance, ahead, points[-1]):
            break
        if np.sum((ahead - points[-1]) * (points[-1] - points[-2])) > 0:
            t = 1
        next_t = 0.5 + np.sqrt(0.25 + t**2)
        ahead = points[-1] + (t - 1) / next_t * (points[-1] - points[-2])
        t = next_t
    assert_allclose(fista(lasso, MU, start, tolerance), points[-1], atol=1e-7)


@pytest.mark.parametrize(("tolerance", "how"), [(0.05, {}), (0.02, {"rho": 2.3})], ids=str)
def test_alpg_takes_the_steps_of_the_paper(tolerance, how):
    """Zhang et al. (2018), eq. 6–9. Without neighbours, conjugate gradients solve eq. 8 exactly."""
    lasso, start = problem(tau=0.0)
    rho = how.get("rho", 1)
    best = start
    z1 = start
    while True:
        g1 = gradient(lasso, z1)
        z2 = proximal(best - g1 / rho, MU / rho, 2)
        if is_within(tolerance, z1, z2) and is_within(tolerance, z2, best):
            break
        g2 = -g1 - rho * (z2 - best)
        best = min(best, z2, key=lambda point: lasso.value(point, MU))
        curvature = 2 * lasso.hessian + rho * np.eye(6)
        z1 = best - (gradient(lasso, best) + g2) @ linalg.inv(curvature)
        best = min(best, z1, key=lambda point: lasso.value(point, MU))
    assert_allclose(alpg(lasso, MU, start, tolerance, **how), z2, atol=1e-9)
