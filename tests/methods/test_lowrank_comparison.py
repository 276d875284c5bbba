"""A whole comparison from its parts, and the differences of known curves in height and latency."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from nipype_dmopt.errors import InputError
from nipype_dmopt.methods.lowrank.compare import LowRankResult, compare, differences
from nipype_dmopt.methods.lowrank.permutation import score_weights, sign_flip_test, usual_delay
from nipype_dmopt.methods.lowrank.selection import Selection, select
from nipype_dmopt.model.hrf import Response
from nipype_dmopt.model.splines import SplineBasis
from nipype_dmopt.options.lowrank import LowRankOptions

from .lowrank_study import BASIS, GRAPH, equations_of, simulated, spline_design

# The least p that six subjects can give is 1/32, which must pass.
OPTIONS = LowRankOptions(rank=1, spatial=0.02, fwe_alpha=1 / 32)
TIMES = np.linspace(-4, 36, 401)


def study(least_dof, last_gram=1.0):
    """Six late subjects with one design. The third has the fewest degrees of freedom."""
    rng = np.random.default_rng(0)
    design = spline_design(rng)
    subjects = []
    for dof in (90, 70, least_dof, 80, 60, 75):
        subjects.append(equations_of(design, simulated(rng, design, delay=1.2), dof))
    subjects[-1] = replace(subjects[-1], gram=last_gram * subjects[-1].gram)
    return subjects


@pytest.mark.parametrize(("least_dof", "is_centred"), [(48, False), (47, True)])
def test_the_test_of_the_scores_selects_and_the_model_of_the_total_describes(least_dof, is_centred):
    subjects = study(least_dof)
    total = reduce(add, subjects)
    delay = None
    if is_centred:
        delay = usual_delay(total, BASIS)
    scores = []
    for subject in subjects:
        scores.append(score_weights(subject.gram, subject.dof, BASIS, delay) @ subject.cross)
    test = sign_flip_test(scores, GRAPH, OPTIONS)
    significant = np.isclose(test.corrected_p, 1 / 32)
    selection = select(total, 6, BASIS, GRAPH, OPTIONS, significant)
    shapes, amplitudes = selection.model.factors(selection.state)

    result = compare(subjects, BASIS, GRAPH, OPTIONS)
    assert significant.any()
    assert_allclose(result.test.statistic, test.statistic, rtol=2e-4, atol=1e-4)
    assert_array_equal(result.selection.selected, significant)
    assert_array_equal(result.clusters, GRAPH.clusters(significant))
    assert_allclose(np.abs(result.shapes), np.abs(shapes), atol=1e-8)
    assert_allclose(result.coefficients(2), shapes[2] @ amplitudes[:, 2].T, atol=1e-7)


@pytest.mark.parametrize(
    ("least_dof", "last_gram", "is_crowded"),
    [(29, 1.14, True), (29, 1.16, False), (30, 1.0, False)],
)
def test_a_study_is_crowded_if_one_design_has_room_for_four_shapes(
    least_dof, last_gram, is_crowded
):
    result = compare(study(least_dof, last_gram), BASIS, GRAPH, OPTIONS)
    assert result.is_crowded is is_crowded


def test_a_fixed_sparsity_makes_no_test_and_so_has_no_warning_of_a_crowded_design():
    options = replace(OPTIONS, selection="fixed", sparsity=0.35)
    result = compare(study(least_dof=29), BASIS, GRAPH, options)
    assert np.flatnonzero(result.selection.selected).tolist() == [0, 1, 4, 10]
    assert result.test is None
    assert result.is_crowded is False


def test_a_comparison_of_no_subjects_is_refused():
    with pytest.raises(InputError, match="no subjects"):
        compare([], BASIS, GRAPH, OPTIONS)


def bump(centre, sd=1.9, height=1.0):
    return height * np.exp(-(((TIMES - centre) / sd) ** 2) / 2)


def differences_of(pairs, duration=0.0, selected=None):
    """Each voxel has one of the `pairs` of curves at `TIMES` as its two responses."""
    curves = np.transpose([curve for pair in pairs for curve in pair])
    n_curves = curves.shape[1]
    basis = SplineBasis(Response.from_samples(TIMES, curves), np.eye(n_curves))
    shapes = np.array([np.eye(n_curves)] * 2)
    amplitudes = np.eye(n_curves).reshape(len(pairs), 2, n_curves)
    if selected is None:
        selected = np.ones(len(pairs), bool)
    selection = Selection(None, None, np.array(selected), None, [], {})
    return differences(LowRankResult(selection, None, shapes, amplitudes, None), basis, duration)


@pytest.mark.parametrize(
    ("first", "second", "height", "latency"),
    [
        pytest.param(bump(7.3, height=0.6), bump(5.1, 2.3, 0.45), 0.15, 2.2, id="higher and later"),
        pytest.param(-bump(5.1), -3 * bump(6.4) / 2, 0.5, -1.3, id="deactivations"),
        pytest.param(bump(7.3), -bump(5.1), 2, np.nan, id="opposite signs"),
        pytest.param(bump(7.3), 0 * TIMES, 1, np.nan, id="no response"),
        pytest.param(3 * bump(7.3), 1.23 * bump(5.1), 1.77, 2.2, id="41 % as high"),
        pytest.param(3 * bump(7.3), 1.17 * bump(5.1), 1.83, np.nan, id="39 % as high"),
        pytest.param(bump(9.3, 4), bump(8.1, 2.5), 0, 1.2, id="62 % as wide"),
        pytest.param(bump(9.3, 4), bump(8.1, 2.3), 0, np.nan, id="58 % as wide"),
        pytest.param(bump(7.3) + 0.48 * bump(22), bump(5.1), 0, 2.2, id="a low second peak"),
        pytest.param(bump(7.3) + 0.52 * bump(22), bump(5.1), 0, np.nan, id="a second peak"),
        pytest.param(bump(7.3), bump(5.1) + bump(-4, 1.1, 0.52), 0, np.nan, id="a high start"),
    ],
)
def test_only_responses_that_are_alike_have_a_difference_in_latency(first, second, height, latency):
    beside = (bump(4.2), bump(4.9))
    heights, latencies = differences_of([(first, second), beside, beside])
    assert_allclose(heights, [height, 0, 0], atol=1e-6)
    assert_allclose(latencies, [latency, -0.7, -0.7], atol=1e-6)


def test_latency_is_the_centre_of_the_part_of_a_trials_response_above_half_its_peak():
    duration = 3.7
    skewed = stats.gamma(3.2, scale=1.6)
    symmetric = stats.norm(7.7, 2.4)
    fine_times = np.linspace(0, 30, 6001)
    peaks = []
    centres = []
    for curve in (skewed, symmetric):
        response = curve.cdf(fine_times) - curve.cdf(fine_times - duration)
        above_half = np.clip(response - response.max() / 2, 0, None)
        peaks.append(response.max())
        centres.append(np.average(fine_times, weights=above_half))
    pair = (skewed.pdf(TIMES), symmetric.pdf(TIMES))
    heights, latencies = differences_of([pair, pair], duration, selected=[False, True])
    assert_allclose(heights, [0, peaks[0] - peaks[1]], atol=1e-4)
    assert_allclose(latencies, [0, centres[0] - centres[1]], atol=1e-3)
