"""The penalised low-rank model, against equation 5 of Zhang et al. (2018) on the data."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from nipype_dmopt.methods.lowrank.amplitudes import NEVER, SOLVERS
from nipype_dmopt.methods.lowrank.model import LowRankModel, State
from nipype_dmopt.model.splines import SplineBasis
from nipype_dmopt.options.lowrank import LowRankOptions

from .lowrank_study import BASIS, EDGES, GRAPH, VOXELS, simulated, spline_design

OPTIONS = LowRankOptions(rank=2, roughness=0.7, spatial=0.23)
MU = np.linspace(0.2, 1.9, VOXELS)
DESIGN = spline_design(np.random.default_rng(0))
DATA = simulated(np.random.default_rng(1), DESIGN)
BY_CONDITION = np.hsplit(DESIGN, 3)
for_shared_and_separate_shapes = pytest.mark.parametrize("separate", [False, True])


def model_of(data=DATA, **changes):
    options = replace(OPTIONS, **changes)
    return LowRankModel(DESIGN.T @ DESIGN, DESIGN.T @ data, BASIS, GRAPH, options)


def with_the_pair_averaged(matrices):
    pair = (matrices[0] + matrices[1]) / 2
    return np.array([pair, pair, matrices[2]])


def metrics_and_penalties():
    """Each condition's XᵀX plus its roughness, and that roughness, whose trace is λ·tr(XᵀX)."""
    grams = with_the_pair_averaged([columns.T @ columns for columns in BY_CONDITION])
    unit_roughness = BASIS.roughness / np.trace(BASIS.roughness)
    penalties = np.array([OPTIONS.roughness * np.trace(gram) * unit_roughness for gram in grams])
    return grams + penalties, penalties


def data_unit():
    """The root mean square of XᵀY, once the splines are orthonormal in their metric."""
    metrics, _ = metrics_and_penalties()
    cross = DESIGN.T @ DATA
    return np.sqrt(np.mean(cross * linalg.solve(linalg.block_diag(*metrics), cross)))


def leading_components():
    """Each condition's two leading shapes of the smooth free responses, and their mean energy."""
    metrics, penalties = metrics_and_penalties()
    steadying = linalg.block_diag(*(penalties + 0.1 * metrics))
    responses = linalg.solve(DESIGN.T @ DESIGN + steadying, DESIGN.T @ DATA / data_unit())
    scatters = with_the_pair_averaged([part @ part.T for part in np.vsplit(responses, 3)])
    shapes = []
    energies = []
    for scatter, metric in zip(scatters, metrics, strict=True):
        values, vectors = linalg.eigh(metric @ scatter @ metric, metric)
        shapes.append(vectors[:, [-1, -2]])
        energies.append(values[-2:].mean())
    return np.array(shapes), energies


def any_state(model):
    rng = np.random.default_rng(2)
    shapes, _ = np.linalg.qr(rng.normal(size=model.start.shapes.shape))
    return State(shapes, rng.normal(size=(VOXELS, 6)))


@for_shared_and_separate_shapes
def test_the_search_starts_from_the_leading_smooth_shapes_and_no_amplitudes(separate):
    model = model_of(separate_shapes=separate)
    shapes, amplitudes = model.factors(model.start)
    metrics, _ = metrics_and_penalties()
    expected, _ = leading_components()
    assert_allclose(np.abs(shapes.mT @ metrics @ expected), [np.eye(2)] * 3, atol=1e-8)
    assert len(model.start.shapes) == 2 + separate
    assert amplitudes.shape == (VOXELS, 3, 2)
    assert not amplitudes.any()


@for_shared_and_separate_shapes
def test_the_objective_is_equation_5_in_the_normalised_data(separate):
    model = model_of(separate_shapes=separate)
    state = any_state(model)
    shapes, amplitudes = model.factors(state)
    amplitudes = amplitudes / data_unit()
    data = DATA / data_unit()
    _, penalties = metrics_and_penalties()
    _, energies = leading_components()

    fitted = sum(BY_CONDITION[k] @ shapes[k] @ amplitudes[:, k].T for k in range(3))
    misfit = np.sum((data - fitted) ** 2) - np.sum(data**2)
    roughness = energies @ np.trace(shapes.mT @ penalties @ shapes, axis1=1, axis2=2)
    spatial = sum(np.sum((amplitudes[a] - amplitudes[b]) ** 2) for a, b in EDGES)
    differences = linalg.norm(amplitudes[:, 0] - amplitudes[:, 1], axis=1)
    expected = misfit + roughness + OPTIONS.spatial * spatial + MU @ differences
    assert model.objective(state, MU) == pytest.approx(expected, rel=1e-9)
    assert np.allclose(shapes[0], shapes[1]) != separate


def test_without_penalties_the_amplitudes_are_those_of_least_squares_in_the_datas_unit():
    model = model_of(spatial=0.0)
    shapes, amplitudes = model.factors(model.fit_amplitudes(any_state(model), 0.0, 1e-9))
    expected, *_ = linalg.lstsq(DESIGN @ linalg.block_diag(*shapes), DATA)
    assert_allclose(amplitudes.reshape(VOXELS, 6), expected.T, atol=1e-6)


@pytest.mark.parametrize("solver", ["fista", "alpg"])
def test_the_step_of_the_amplitudes_uses_the_chosen_solver_and_tolerance(solver):
    model = model_of(lowrank_solver=solver)
    state = any_state(model)
    expected = SOLVERS[solver](model.lasso(state.shapes), MU, state.amplitudes, 0.03)
    assert_allclose(model.fit_amplitudes(state, MU, 0.03).amplitudes, expected, atol=1e-10)


def test_a_solver_that_stops_early_cannot_raise_the_objective():
    """With so much smoothing, the first step of the paper's solver overshoots."""
    model = model_of(lowrank_solver="alpg", spatial=9.0)
    state = any_state(model)
    assert model.fit_amplitudes(state, MU, tolerance=1e3) is state


@for_shared_and_separate_shapes
def test_steps_of_the_shapes_end_where_no_turn_of_them_lowers_the_objective(separate):
    model = model_of(separate_shapes=separate)
    before = model.fit_amplitudes(model.start, MU)
    after = before
    for _ in range(6):
        after = model.fit_shapes(after)

    def slope_along(turn, state):
        forward = replace(state, shapes=linalg.expm(1e-5 * turn) @ state.shapes)
        backward = replace(state, shapes=linalg.expm(-1e-5 * turn) @ state.shapes)
        return (model.objective(forward, MU) - model.objective(backward, MU)) / 2e-5

    matrices = np.random.default_rng(3).normal(size=(4, 2 + separate, BASIS.size, BASIS.size))
    turns = matrices - matrices.mT
    slopes_before = [slope_along(turn, before) for turn in turns]
    slopes_after = [slope_along(turn, after) for turn in turns]
    assert linalg.norm(slopes_after) < 1e-4 * linalg.norm(slopes_before)
    assert model.objective(after, MU) < model.objective(before, MU)
    assert_allclose(after.shapes.mT @ after.shapes, [np.eye(2)] * (2 + separate), atol=1e-12)


def test_the_search_alternates_until_the_objective_falls_by_under_a_ten_thousandth():
    model = model_of()
    start = any_state(model)
    state = model.fit(MU, start)
    first = model.fit_amplitudes(start, MU)
    second = model.fit_amplitudes(model.fit_shapes(first), MU)
    assert_allclose(state.trace[:2], [model.objective(first, MU), model.objective(second, MU)])
    assert state.trace[-1] == pytest.approx(model.objective(state, MU))
    falls = np.diff(state.trace) / state.trace[1:]
    assert 0 <= falls[-1] <= 1e-4 < falls[:-1].min()


def test_no_difference_gives_equal_amplitudes_and_the_least_penalty_that_keeps_them_so():
    model = model_of()
    state, highest_mu = model.no_difference(model.start)
    _, amplitudes = model.factors(state)
    assert_allclose(amplitudes[:, 0], amplitudes[:, 1], atol=1e-12)
    assert not model.differs(model.fit_amplitudes(state, 1.002 * highest_mu)).any()
    assert model.differs(model.fit_amplitudes(state, 0.998 * highest_mu)).sum() == 1


def test_a_voxel_differs_if_any_of_its_shapes_amplitudes_do():
    model = model_of()
    amplitudes = np.zeros((VOXELS, 6))
    amplitudes[[1, 4, 7, 9], [0, 1, 2, 5]] = -0.3
    differs = model.differs(replace(model.start, amplitudes=amplitudes))
    assert np.flatnonzero(differs).tolist() == [1, 4]


def test_data_of_zeros_are_fitted_by_zeros_in_one_round():
    model = model_of(data=0 * DATA)
    state = model.fit(NEVER)
    assert state.trace == (0, 0)
    assert not model.factors(state)[1].any()


def test_there_are_no_more_shapes_than_splines():
    basis = SplineBasis.over(0.0, 18.0, 9.0)
    design = spline_design(np.random.default_rng(4), n_conditions=2, basis=basis)
    options = LowRankOptions(rank=5)
    model = LowRankModel(design.T @ design, design.T @ DATA, basis, GRAPH, options)
    assert model.factors(model.start)[1].shape == (VOXELS, 2, 3)
