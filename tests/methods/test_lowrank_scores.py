"""A subject's statistics and scores, and their sign-flip test, against slow versions."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

from nipype_dmopt.errors import InputError
from nipype_dmopt.glm.flexible import noise_design
from nipype_dmopt.glm.noise import NoiseModel
from nipype_dmopt.glm.residualize import Residualizer
from nipype_dmopt.inference.corrections import ClusterMass
from nipype_dmopt.inference.sign_flips import sign_flips
from nipype_dmopt.methods.lowrank.permutation import (
    score_weights,
    shapes_with_room,
    sign_flip_test,
    usual_delay,
)
from nipype_dmopt.methods.lowrank.statistics import run_statistics
from nipype_dmopt.model.design import Experiment
from nipype_dmopt.model.events import Condition, convolve
from nipype_dmopt.model.splines import SplineBasis
from nipype_dmopt.options.first_level import NoiseOptions
from nipype_dmopt.options.lowrank import LowRankOptions

from .lowrank_study import BASIS, EDGES, GRAPH, VOXELS, equations_of, spline_design


def left_by(nuisance, columns):
    coefficients, *_ = linalg.lstsq(nuisance, columns)
    return columns - nuisance @ coefficients


def censored_run():
    """A run that lacks the second of three conditions, their regressors, and its data."""
    rng = np.random.default_rng(0)
    face = Condition.of("face", rng.uniform(0, 140, 11), 1.3)
    tool = Condition.of("tool", rng.uniform(0, 140, 8), 2.1)
    run = Experiment.plain([tool, face], 1.9, 83)
    run = replace(run, kept=~np.isin(np.arange(83), (0, 40, 41)))
    regressors = np.zeros((83, 3, BASIS.size))
    regressors[:, 0] = convolve(face, BASIS.response, run.frame_times)
    regressors[:, 2] = convolve(tool, BASIS.response, run.frame_times)
    noise = signal.lfilter([1], [1, -0.5], rng.normal(size=(83, VOXELS)), axis=0)
    noise[5::12] *= 4
    data = noise + np.linspace(2e3, 9e3, VOXELS)
    data[~run.kept] = 0
    return run, regressors, data


def test_unwhitened_statistics_are_products_of_what_the_drift_leaves():
    run, regressors, data = censored_run()
    drift = run.other_columns[run.kept]
    design = left_by(drift, regressors.reshape(83, -1)[run.kept])
    expected = equations_of(design, left_by(drift, data[run.kept]))
    equations = run_statistics(run, ["face", "house", "tool"], BASIS, data, GRAPH, whiten=False)
    has_neighbour = GRAPH.after >= 0
    assert_allclose(equations.gram, expected.gram, atol=1e-9)
    assert_allclose(equations.cross, expected.cross, atol=5e-5)
    assert_allclose(equations.squares, expected.squares, rtol=1e-5)
    assert_allclose(
        equations.neighbours[has_neighbour], expected.neighbours[has_neighbour], atol=3e-4
    )
    assert equations.cross.dtype == np.float32
    assert equations.dof == 80 - drift.shape[1]


@pytest.mark.parametrize("volume_weights", [None, "none"])
def test_by_default_the_statistics_are_whitened_by_one_arma_model(volume_weights):
    run, regressors, data = censored_run()
    options = NoiseOptions("arma11", volume_weights)
    model = NoiseModel(data, noise_design(run, regressors, BASIS), options)
    residualize = Residualizer.of(model, run.other_columns)
    expected = equations_of(residualize(regressors.reshape(83, -1)), residualize(data))
    equations = run_statistics(run, ["face", "house", "tool"], BASIS, data, None, volume_weights)
    assert_allclose(equations.gram, expected.gram, atol=1e-6)
    assert_allclose(equations.cross, expected.cross, atol=1e-4)
    assert equations.neighbours.shape == (0, VOXELS)


@pytest.mark.parametrize(("dof", "n_shapes"), [(5, 2), (29, 4), (30, 5), (900, BASIS.size)])
def test_three_conditions_shapes_may_take_half_of_the_degrees_of_freedom(dof, n_shapes):
    assert shapes_with_room(np.eye(3 * BASIS.size), dof, BASIS) == n_shapes


def test_the_usual_delay_is_that_of_all_voxels_together():
    basis = SplineBasis.over(-6.0, 30.0, 1.5)
    design = spline_design(np.random.default_rng(1), n_conditions=2, basis=basis)
    responses = 30 * basis.canonical(np.linspace(1.3, 2.1, VOXELS))
    equations = equations_of(design, design @ np.vstack([responses, -0.6 * responses]))
    assert usual_delay(equations, basis) == pytest.approx(1.7, abs=0.04)


def shapes_around(delay, count):
    """The canonical response, and the main ways in which those within 4 s depart from it."""
    shifts = np.linspace(-4, 4, 33)
    usual = BASIS.canonical(np.array([delay]))
    nearby = BASIS.canonical(delay + shifts) * np.exp(-(shifts**2) / 4)
    departures, _, _ = linalg.svd(left_by(usual, nearby))
    return np.hstack([usual, departures[:, : count - 1]])


@pytest.mark.parametrize(
    ("n_conditions", "n_free", "delay", "is_centred"),
    [(2, 3, None, False), (4, 3, 1.4, True), (3, 7, -0.8, True), (3, 8, 1.4, False)],
)
def test_a_score_is_the_datas_product_with_what_the_free_shapes_leave_of_the_difference(
    n_conditions, n_free, delay, is_centred
):
    design = spline_design(np.random.default_rng(2), n_conditions)
    first, second, *others = np.hsplit(design, n_conditions)
    free = BASIS.plausible(n_free)
    if is_centred:
        free = shapes_around(delay, n_free)
    nuisance = np.hstack([columns @ free for columns in (first + second, *others)])
    expected = left_by(nuisance, (first - second) @ BASIS.plausible(6))
    weights = score_weights(design.T @ design, 2 * n_conditions * n_free, BASIS, delay)
    assert_allclose(design @ weights.T, expected, atol=1e-8)


def subjects_scores(n_subjects):
    """Subjects × four scores × voxels. Voxels have unequal units, and a few have a mean."""
    rng = np.random.default_rng(3)
    scores = rng.normal(size=(n_subjects, 4, VOXELS)) * np.array([1.5, 1, 0.8, 0.5])[:, None]
    scores[:, :, [0, 1, 4]] += np.array([1.1, -1.9, 0.7, 0.4])[:, None]
    return scores * np.geomspace(1e-3, 50, VOXELS)


def hotelling(scores, rank):
    """T² in the leading shapes of Σ ‖m‖⁴·mmᵀ, with the covariance averaged over neighbours."""
    scores = scores / linalg.norm(scores, axis=(0, 1))
    means = scores.mean(axis=0)
    shapes, _, _ = linalg.svd(means * np.sum(means**2, axis=0))
    in_shapes = shapes[:, :rank].T @ scores
    means = in_shapes.mean(axis=0)
    centred = in_shapes - means
    covariances = np.einsum("nav,nbv->vab", centred, centred) / (len(scores) - 1)
    statistics = []
    for voxel, mean in enumerate(means.T):
        around = {other for edge in EDGES if voxel in edge for other in edge}
        covariance = covariances[list(around)].mean(axis=0)
        statistics.append(len(scores) * mean @ np.linalg.solve(covariance, mean))
    return np.array(statistics)


@pytest.mark.parametrize("rank", [1, 3, 6])
def test_each_flip_learns_its_shapes_and_gives_its_largest_hotelling_statistic(rank):
    scores = subjects_scores(6)
    flips = np.array([(1, *signs) for signs in product((1, -1), repeat=5)])
    maps = np.array([hotelling(signs[:, None, None] * scores, rank) for signs in flips])
    test = sign_flip_test(list(scores), GRAPH, LowRankOptions(rank=rank))
    assert_allclose(test.statistic, maps[0], rtol=1e-3)
    assert_allclose(test.corrected_p, np.mean(maps.max(axis=1)[:, None] >= maps[0], axis=0))


def test_clusters_add_up_hotellings_t_beyond_its_threshold_in_the_seeded_flips():
    scores = subjects_scores(9)
    options = LowRankOptions(
        rank=3, correction="cluster", cluster_threshold=0.04, permutations=23, seed=5
    )
    flips = sign_flips(9, 23, seed=5)
    maps = np.sqrt([hotelling(signs[:, None, None] * scores, 3) for signs in flips])
    masses = ClusterMass(GRAPH, stats.chi.isf(0.04, 3)).scores(maps)
    test = sign_flip_test(scores, GRAPH, options)
    assert masses[0].any()
    assert_allclose(test.score, masses[0], atol=1e-3)
    assert_allclose(test.p, np.mean(maps.reshape(-1, 1) >= maps[0], axis=0), atol=1.5 / maps.size)


def test_a_voxel_without_data_has_a_statistic_of_zero():
    scores = subjects_scores(6)
    scores[:, :, 3] = 0
    test = sign_flip_test(scores, GRAPH, LowRankOptions())
    assert (test.statistic[3], test.corrected_p[3]) == (0, 1)


@pytest.mark.parametrize(
    ("n_subjects", "permutations", "words"),
    [(7, 500, "needs 8, not 7. For a descriptive fit.*--selection fixed"), (8, 70, "70 perm")],
)
def test_a_test_that_could_never_reach_alpha_is_refused(n_subjects, permutations, words):
    options = LowRankOptions(fwe_alpha=0.01, permutations=permutations)
    with pytest.raises(InputError, match=words):
        sign_flip_test(subjects_scores(n_subjects), GRAPH, options)
