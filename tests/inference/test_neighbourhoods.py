"""Neighbours, clusters and the corrections' scores, against distances and SciPy's labels."""

import sys
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.spatial.distance import cdist

from nipype_dmopt.errors import InputError
from nipype_dmopt.inference.corrections import correction_named, require_tfce
from nipype_dmopt.inference.neighbours import Neighbourhood
from tests.helpers import need

SHAPE = (5, 4, 3)
MASK = np.random.default_rng(0).random(SHAPE) > 0.2
LOCATIONS = np.flatnonzero(MASK.ravel("F"))
COORDINATES = np.argwhere(MASK.T)
SHARE_A_FACE = cdist(COORDINATES, COORDINATES, "cityblock") == 1
MAPS = np.random.default_rng(1).normal(0, 1.4, (4, len(LOCATIONS))).astype(np.float32)


def labelled(is_selected):
    """SciPy's cluster of each location in the mask, or 0."""
    volume = np.zeros(SHAPE, bool)
    volume.T[MASK.T] = is_selected
    labels, _ = ndimage.label(volume)
    return labels.T[MASK.T]


def test_voxels_are_neighbours_where_they_share_a_face():
    neighbours = Neighbourhood.of(SHAPE, LOCATIONS)
    assert neighbours.is_a_volume
    assert np.array_equal(neighbours.adjacency.toarray(), SHARE_A_FACE)


def test_the_location_after_a_voxel_is_the_next_along_each_axis():
    square = Neighbourhood.of((2, 2), np.array([0, 1, 3]))
    assert square.after.tolist() == [[1, -1, -1], [-1, 2, -1]]


def test_clusters_of_one_size_keep_the_order_of_their_locations():
    sizes = np.resize([1, 2], 40)
    selected = np.concatenate([[True] * size + [False] for size in sizes])
    labels = Neighbourhood.of((100,), np.arange(100)).clusters(selected)
    expected = np.column_stack([np.arange(21, 41), np.arange(1, 21)]).ravel()
    assert labels[selected].tolist() == np.repeat(expected, sizes).tolist()


def test_the_laplacian_sums_the_squared_differences_between_neighbours():
    values = MAPS[0].astype(float)
    expected = np.sum((values[:, None] - values)[SHARE_A_FACE] ** 2) / 2
    assert values @ Neighbourhood.of(SHAPE, LOCATIONS).laplacian @ values == pytest.approx(expected)


def test_the_average_is_over_a_voxel_and_its_neighbours():
    is_near = SHARE_A_FACE | np.eye(len(LOCATIONS), dtype=bool)
    averaged = Neighbourhood.of(SHAPE, LOCATIONS).average() @ MAPS[0]
    assert averaged.dtype == np.float32
    assert_allclose(averaged, [MAPS[0][near].mean() for near in is_near], atol=1e-6)


@pytest.mark.parametrize("n_pairs", [0, 17])
def test_a_meshs_neighbours_are_its_edges_within_the_mask(n_pairs):
    pairs = np.random.default_rng(2).permutation(np.transpose(np.triu_indices(8, 1)))[:n_pairs]
    is_edge = np.zeros((8, 8), bool)
    is_edge[tuple(pairs.T)] = True
    in_mask = np.array([0, 1, 3, 4, 6, 7])
    neighbours = Neighbourhood.of_pairs(pairs, 8, in_mask)
    assert neighbours.is_a_volume is False
    assert np.array_equal(
        neighbours.adjacency.toarray(), (is_edge | is_edge.T)[in_mask][:, in_mask]
    )


def test_the_first_location_may_be_the_second_of_a_pair():
    neighbours = Neighbourhood.of_pairs(np.array([[2, 0]]), 3, np.arange(3))
    assert neighbours.clusters(np.ones(3, bool)).tolist() == [1, 2, 1]
    assert neighbours.adjacency.toarray().tolist() == [[0, 0, 1], [0, 0, 0], [1, 0, 0]]


def test_clusters_are_numbered_by_falling_size():
    row = Neighbourhood.of((11, 1, 1), np.arange(11))
    expected = np.array([2, 2, 0, 3, 0, 0, 1, 1, 1, 0, 0])
    labels = row.clusters(expected > 0)
    assert labels.tolist() == expected.tolist()
    assert labels.dtype.kind == "i"
    assert row.clusters(np.zeros(11, bool)).tolist() == [0] * 11


def test_a_clusters_mass_is_its_summed_excess_and_the_two_signs_stay_apart():
    correction = correction_named("cluster", Neighbourhood.of(SHAPE, LOCATIONS), 0.75)
    maps = MAPS.copy()
    maps[0, ::5] = 0.75  # which does not pass
    maps[2] = 0.1
    expected = np.zeros(maps.shape)
    for flip, values in enumerate(maps):
        for sign in (1, -1):
            labels = labelled(sign * values > 0.75)
            for label in range(1, labels.max() + 1):
                expected[flip, labels == label] = np.sum(sign * values[labels == label] - 0.75)
    assert_allclose(correction.scores(maps), expected, atol=1e-5)
    rivals = correction.rivals(maps, np.arange(len(LOCATIONS)))
    assert_allclose(rivals, expected.max(axis=1, keepdims=True), atol=1e-5)
    assert rivals.dtype == correction.scores(maps).dtype == np.float32


@pytest.mark.parametrize(
    ("name", "neighbours"), [("max", Neighbourhood.of(SHAPE, LOCATIONS)), ("cluster", None)]
)
def test_the_maximum_is_two_sided_and_stands_in_where_there_are_no_neighbours(name, neighbours):
    correction = correction_named(name, neighbours, 0.75)
    assert_allclose(correction.scores(MAPS), np.abs(MAPS))
    rivals = correction.rivals(MAPS, np.arange(len(LOCATIONS)))
    assert_allclose(rivals, np.abs(MAPS).max(axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("neighbours", "extent_power"),
    [
        (Neighbourhood.of((4, 1, 1), np.arange(4)), 0.5),
        (Neighbourhood.of_pairs(np.array([[0, 1], [1, 2], [2, 3]]), 4, np.arange(4)), 1.0),
    ],
)
def test_tfce_counts_extent_by_its_root_in_a_volume_and_in_full_on_a_mesh(neighbours, extent_power):
    """∫h²dh is h³/3. Up to 1.2 three locations are one cluster, and above it the peak is alone."""
    need(find_spec("tfce"), "the package tfce")
    maps = np.array([[1.2, 2.7, 1.2, -1.9]], np.float32)
    base = 3**extent_power * 1.2**3 / 3
    expected = [base, base + (2.7**3 - 1.2**3) / 3, base, 1.9**3 / 3]
    assert_allclose(correction_named("tfce", neighbours, 0.75).scores(maps), [expected], rtol=1e-5)


def test_tfce_is_refused_without_its_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "tfce", None)
    with pytest.raises(InputError, match="package tfce.*--correction cluster") as refusal:
        require_tfce()
    assert refusal.value.code == 2
