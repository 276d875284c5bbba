"""Which locations touch, where they lie, and their clusters' peaks, in every kind of space."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from nipype_dmopt import InputError
from nipype_dmopt.io.images.spaces import Grid, MaskedSpace, Surface
from nipype_dmopt.measures.clusters import peaks, position
from nipype_dmopt.measures.neighbours import check_correction, is_a_row, neighbours_for

from .small_spaces import flooded, grayordinates, regions, row_of_voxels, volume

BARE_SURFACE = MaskedSpace(Surface(9), np.arange(9))


@pytest.mark.parametrize("make_space", [volume, grayordinates])
def test_a_position_is_a_vertex_or_whole_millimetres(make_space):
    known = make_space()
    masked_space = known.masked_space
    assert [position(masked_space, location) for location in masked_space.locations] == known.places


def test_regions_and_unnamed_hemispheres_have_positions_too():
    assert position(regions(), 3) == "d"
    assert position(row_of_voxels(), 3) == "voxel 3"
    assert position(BARE_SURFACE, 3) == "vertex 3"


def test_only_an_image_with_one_long_axis_is_a_row():
    shapes = {(9, 1, 1): True, (1, 1, 9): True, (9, 1, 2): False, (2, 2, 2): False}
    for shape, expected in shapes.items():
        assert is_a_row(MaskedSpace(Grid(shape, np.eye(4)), np.arange(3))) == expected
    assert not is_a_row(regions())


@pytest.mark.parametrize("make_space", [volume, grayordinates])
def test_neighbours_share_a_face_or_an_edge_of_a_mesh(make_space):
    known = make_space()
    neighbours = neighbours_for("cluster", known.masked_space)
    np.testing.assert_array_equal(neighbours.adjacency.toarray(), known.joins)


@pytest.mark.parametrize("correction", ["cluster", "tfce"])
@pytest.mark.parametrize(
    ("masked_space", "remedy"),
    [
        (regions(), "Use --correction max"),
        (row_of_voxels(), "Use --correction max"),
        (BARE_SURFACE, "with --surface"),
    ],
)
def test_without_neighbours_only_corrections_by_clusters_are_refused(
    masked_space, remedy, correction
):
    assert neighbours_for("max", masked_space) is None
    with pytest.raises(InputError, match=f"--correction {correction} .*{remedy}") as refusal:
        neighbours_for(correction, masked_space)
    assert refusal.value.code == 2


def test_only_tfce_needs_its_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "tfce", None)
    masked_space = volume().masked_space
    check_correction("cluster", masked_space)
    with pytest.raises(InputError, match="needs the package tfce"):
        check_correction("tfce", masked_space)


@pytest.mark.parametrize("make_space", [volume, grayordinates])
def test_peaks_are_each_clusters_strongest_with_its_size(make_space):
    known = make_space()
    rng = np.random.default_rng(1)
    strength = rng.normal(size=len(known.places))
    shown = rng.random(len(strength)) < 0.35
    expected = [(members[0], len(members)) for members in flooded(known.joins, strength, shown)]
    assert peaks(known.masked_space, strength, shown) == expected


def test_a_hemisphere_without_a_mesh_is_one_cluster():
    known = grayordinates()
    structures = np.array([place.split()[0] for place in known.places])
    is_cortex = structures != "ThalamusLeft"
    joins = known.joins | (is_cortex & (structures[:, None] == structures))
    rng = np.random.default_rng(2)
    strength = rng.normal(size=len(structures))
    shown = rng.random(len(strength)) < 0.35
    expected = [(members[0], len(members)) for members in flooded(joins, strength, shown)]
    assert peaks(replace(known.masked_space, meshes=()), strength, shown) == expected


@pytest.mark.parametrize("make_space", [regions, row_of_voxels])
def test_a_region_is_its_own_cluster(make_space):
    strength = np.array([0, 0, 2.1, 3.3, 2.7, 0, 0, 0, 0, 9.0, 0])
    shown = (strength > 0) & (strength < 9)
    assert peaks(make_space(), strength, shown) == [(3, 1), (4, 1), (2, 1)]
