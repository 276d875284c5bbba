"""Which voxels are selected, in a row of 20 whose differences are known."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.glm.normal_equations import NormalEquations
from nipype_dmopt.inference.neighbours import Neighbourhood
from nipype_dmopt.methods.lowrank.selection import boundary_correlation, select
from nipype_dmopt.model.splines import SplineBasis
from nipype_dmopt.options.lowrank import LowRankOptions

from .lowrank_study import EDGES, GRAPH, VOXELS, equations_of, spline_design

BASIS = SplineBasis.over(0.0, 18.0, 6.0)
ROW = Neighbourhood.of((20,), np.arange(20))
SUBJECTS = 7
# Without smoothing, a voxel differs where the sparsity is below its share of the largest one.
OPTIONS = LowRankOptions(rank=1, roughness=2e-5, spatial=0.0, sparsity=0.43, selection="fixed")
SPARSITIES = np.geomspace(0.95, 0.03, 16)
RESPONSE = np.array([0.4, 1.0, 0.3, -0.2])
DESIGN = spline_design(np.random.default_rng(0), n_conditions=2, basis=BASIS)


def entering_in_turn(voxels):
    """Differences by which one more of the `voxels` is selected at each step of the path."""
    differences = np.zeros(20)
    differences[voxels] = SPARSITIES[: len(voxels)] / 0.95
    return differences


def total_of(differences, weakest_border=0):
    """Noiseless equations. Neighbours correlate least where the `weakest_border` is crossed."""
    first = np.outer(RESPONSE, 2 + differences)
    second = np.outer(RESPONSE, np.full(20, 2))
    gram = SUBJECTS * DESIGN.T @ DESIGN
    correlations = np.linspace(0.5, 0.7, 20)
    correlations[weakest_border] = -0.3
    cross = gram @ np.vstack([first, second])
    return NormalEquations(gram, cross, np.ones(20), neighbours=correlations[None])


def fitted_differences(selection):
    """The fitted difference of each voxel, as a multiple of the true response."""
    shapes, amplitudes = selection.model.factors(selection.state)
    responses = shapes[0] @ (amplitudes[:, 0] - amplitudes[:, 1]).T
    return RESPONSE @ responses / (RESPONSE @ RESPONSE)


def test_a_fixed_sparsity_is_a_share_of_the_largest_difference():
    differences = entering_in_turn([7, 8, 15, 6, 2, 9])
    selection = select(total_of(differences), SUBJECTS, BASIS, ROW, OPTIONS)
    assert_array_equal(selection.selected, differences > 0.43)
    assert_allclose(fitted_differences(selection), np.maximum(differences - 0.43, 0), atol=5e-3)
    assert selection.penalties == {"roughness": 2e-5, "spatial": 0.0, "sparsity": 0.43}


@pytest.mark.parametrize(("sparsity", "n_selected"), [(1.0, 0), (0.99, 1)])
def test_a_sparsity_of_one_is_the_least_that_selects_nothing(sparsity, n_selected):
    options = replace(OPTIONS, sparsity=sparsity)
    selection = select(total_of(entering_in_turn([7, 8])), SUBJECTS, BASIS, ROW, options)
    assert selection.selected.sum() == n_selected


def test_the_path_says_when_each_voxel_enters_and_how_the_selection_is_clustered():
    voxels = [7, 8, 15, 6, 2, 9]
    differences = entering_in_turn(voxels)
    selection = select(total_of(differences), SUBJECTS, BASIS, ROW, OPTIONS)
    assert_allclose(selection.entry, 0.95 * differences)
    counts = [1, 2, 3, 4, 5] + [6] * 11
    in_largest = [1, 2, 2, 3, 3] + [4] * 11
    rows = zip(selection.path, SPARSITIES, counts, in_largest, strict=True)
    for row, sparsity, count, largest in rows:
        expected = {
            "roughness": 2e-5,
            "spatial": 0.0,
            "sparsity": sparsity,
            "voxels": count,
            "share_selected": count / 20,
            "largest_cluster_share": largest / count,
        }
        assert row == pytest.approx(expected)


def test_a_tests_voxels_keep_their_whole_difference_and_the_others_have_none():
    differences = entering_in_turn([7, 8, 15, 6])
    significant = np.isin(np.arange(20), [6, 7, 11])
    options = replace(OPTIONS, selection="permutation")
    selection = select(total_of(differences), SUBJECTS, BASIS, ROW, options, significant)
    assert_array_equal(selection.selected, significant)
    assert_allclose(fitted_differences(selection), differences * significant, atol=2e-3)
    assert selection.penalties["sparsity"] is None


def test_the_model_is_of_the_subjects_mean_so_its_shapes_have_one_subjects_unit():
    selection = select(total_of(entering_in_turn([7])), SUBJECTS, BASIS, ROW, OPTIONS)
    shapes, _ = selection.model.factors(selection.state)
    energies = [np.sum((columns @ shapes[0]) ** 2) for columns in np.hsplit(DESIGN, 2)]
    assert np.mean(energies) == pytest.approx(1, abs=1e-3)


def test_the_boundary_correlation_is_the_mean_over_neighbours_across_the_border():
    rng = np.random.default_rng(1)
    data = (rng.normal(size=(97, VOXELS)) + rng.normal(size=(97, 1))) * np.arange(1, VOXELS + 1)
    data -= data.mean(axis=0)
    total = equations_of(DESIGN, data)
    selected = np.isin(np.arange(VOXELS), [0, 1, 5, 10])
    correlations = np.corrcoef(data.T)
    across = [correlations[a, b] for a, b in EDGES if selected[a] != selected[b]]
    assert boundary_correlation(selected, total, GRAPH) == pytest.approx(np.mean(across))
    assert boundary_correlation(np.ones(VOXELS, bool), total, GRAPH) == np.inf


@pytest.mark.parametrize(
    ("voxels", "weakest_border", "n_selected"),
    [
        pytest.param(range(12), 0, 1, id="just a twentieth"),
        pytest.param(range(12), 9, 10, id="just half"),
        pytest.param(range(12), 10, 1, id="over half is too many"),
        pytest.param([0, 1, 2, 3, 12], 12, 1, id="four fifths in one cluster are too few"),
        pytest.param([0, 1, 2, 3, 4, 12], 12, 6, id="five sixths in one cluster"),
    ],
)
def test_the_papers_rule_takes_the_least_border_that_its_criteria_allow(
    voxels, weakest_border, n_selected
):
    voxels = list(voxels)
    differences = entering_in_turn(voxels)
    total = total_of(differences, weakest_border)
    selection = select(total, SUBJECTS, BASIS, ROW, replace(OPTIONS, selection="paper"))
    sparsity = SPARSITIES[n_selected - 1]
    assert np.flatnonzero(selection.selected).tolist() == voxels[:n_selected]
    # Of equal selections, the first that was tried is taken.
    assert selection.penalties == pytest.approx(
        {"roughness": 2e-6, "spatial": 0, "sparsity": sparsity}
    )
    assert_allclose(fitted_differences(selection), np.maximum(differences - sparsity, 0), atol=2e-3)
    assert_allclose(selection.entry, 0.95 * differences)
    borders = [row["boundary_correlation"] for row in selection.path]
    assert borders[0] == pytest.approx(total.neighbours[0, 0])


def test_the_papers_rule_tries_a_grid_within_the_options_limits():
    options = replace(OPTIONS, selection="paper", roughness=3e3, spatial=170.0)
    total = total_of(np.zeros(20))
    selection = select(replace(total, cross=0 * total.cross), SUBJECTS, BASIS, ROW, options)
    tried = [(row["roughness"], row["spatial"], row["sparsity"]) for row in selection.path]
    assert_allclose(tried, list(product([300, 3e3, 1e4], [17, 170, 1e3], SPARSITIES)))
    assert selection.penalties == {"roughness": 3e3, "spatial": 170.0, "sparsity": 1.0}


def test_the_papers_rule_selects_nothing_where_all_voxels_differ_alike():
    options = replace(OPTIONS, selection="paper")
    selection = select(total_of(np.ones(20)), SUBJECTS, BASIS, ROW, options)
    assert selection.selected.dtype == bool
    assert selection.selected.tolist() == [False] * 20
    assert_allclose(fitted_differences(selection), 0, atol=1e-12)
