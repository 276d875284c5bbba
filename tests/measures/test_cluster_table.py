"""Tables of clusters, against flooding and a search for peaks by brute force."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.io.images.atlas import Atlas
from nipype_dmopt.io.images.spaces import Grid, MaskedSpace
from nipype_dmopt.measures.cluster_table import cluster_table, geometry

from .small_spaces import flooded, grayordinates, volume


def slow_peaks(known, strength, shown, members):
    """The highest, and up to three local maxima that are over 8 mm from all higher ones."""
    chosen = members[:1]
    for member in members[1:]:
        is_maximum = np.all(strength[known.touches[member] & shown] <= strength[member])
        distances = [math.dist(known.points[member], known.points[peak]) for peak in chosen]
        if is_maximum and min(distances) > 8:
            chosen.append(member)
    return chosen[:4]


def slow_rows(known, z, shown, corrected_p):
    """Each row's name, peak, size, area and corrected p."""
    clusters = flooded(known.joins & (np.outer(z, z) > 0), np.abs(z), shown)
    rows = []
    for number, members in enumerate(clusters, 1):
        peak, *sub_peaks = slow_peaks(known, z * np.sign(z[members[0]]), shown, members)
        area = round(known.areas[members].sum(), 1)
        least_p = float(f"{corrected_p[members].min():.3e}")
        rows.append((str(number), peak, len(members), area, least_p))
        for letter, sub_peak in zip("abc", sub_peaks, strict=False):
            rows.append((f"{number}{letter}", sub_peak, None, None, None))
    return rows


def table_along_a_line(z):
    """The table of these values, on voxels that are 2 mm apart."""
    z = np.array(z, np.float32)
    masked_space = MaskedSpace(Grid((len(z), 2, 2), np.diag([2, 3, 3, 1])), np.arange(len(z)))
    return cluster_table(masked_space, z, np.ones(len(z), bool), atlas=None)


@pytest.mark.parametrize("make_space", [volume, grayordinates])
def test_geometry_is_each_locations_place_and_area(make_space):
    known = make_space()
    points, areas = geometry(known.masked_space)
    assert_allclose(points, known.points, atol=1e-7)
    assert_allclose(areas, known.areas)


@pytest.mark.parametrize("mean", [0.6, -0.6])
@pytest.mark.parametrize("make_space", [volume, grayordinates])
def test_the_table_has_the_clusters_of_each_sign_with_their_sub_peaks(make_space, mean):
    known = make_space()
    masked_space = known.masked_space
    rng = np.random.default_rng(3)
    z = rng.normal(mean, 1, len(known.places)).astype(np.float32)
    shown = rng.random(len(z)) < 0.85
    corrected_p = rng.random(len(z))
    atlas = Atlas(rng.integers(0, 3, masked_space.space.size), {1: "front", 2: "back"})
    names, peaks, sizes, areas, least_p = zip(*slow_rows(known, z, shown, corrected_p), strict=True)
    peaks = list(peaks)
    assert any(name.endswith("b") for name in names)

    table = cluster_table(masked_space, z, shown, atlas, corrected_p)
    assert table.pop("cluster") == list(names)
    assert table.pop("at") == [known.places[peak] for peak in peaks]
    for axis, coordinates in zip("xyz", known.points[peaks].T, strict=True):
        assert table.pop(axis) == pytest.approx(coordinates.round(2))
    assert table.pop("peak_z") == pytest.approx([round(float(z[p]), 4) for p in peaks], abs=1e-12)
    assert table.pop("size") == list(sizes)
    assert table.pop("corrected_p") == pytest.approx(least_p)
    labels = atlas.labels[masked_space.locations[peaks]]
    assert table.pop("region") == [[None, "front", "back"][label] for label in labels]
    if masked_space.meshes:
        assert table.pop("area") == pytest.approx(areas, nan_ok=True)
    assert table == {}


def test_a_sub_peak_lies_over_eight_millimetres_from_higher_ones():
    table = table_along_a_line([9, 1, 1, 1, 8, 1, 7, 1, 1, 1, 6, 1])
    assert table["cluster"] == ["1", "1a"]
    assert table["x"] == [0, 12]


def test_a_cluster_has_at_most_three_sub_peaks():
    z = np.ones(26)
    z[::5] = [4, 9, 5, 7, 3, 8]
    table = table_along_a_line(z)
    assert table["cluster"] == ["1", "1a", "1b", "1c"]
    assert table["peak_z"] == [9, 8, 7, 5]


def test_zero_belongs_to_neither_sign():
    table = table_along_a_line([0.3, 0.4, 0, 0.2, -0.5, 0])
    assert table["peak_z"] == [-0.5, 0.4, 0.2]
    assert table["size"] == [1, 2, 1]


def test_with_nothing_shown_the_table_has_its_columns_and_no_rows():
    masked_space = volume().masked_space
    z = np.ones(len(masked_space.locations))
    table = cluster_table(masked_space, z, z < 0, atlas=None)
    assert table == dict.fromkeys(["cluster", "at", "x", "y", "z", "peak_z", "size"], [])


def test_a_hemisphere_without_a_mesh_has_one_peak_and_no_coordinates():
    known = grayordinates()
    z = np.random.default_rng(4).uniform(1, 5, len(known.places))
    is_right = np.char.startswith(known.places, "CortexRight")
    table = cluster_table(replace(known.masked_space, meshes=()), z, is_right, atlas=None)
    assert table["at"] == [known.places[np.argmax(z * is_right)]]
    assert table["size"] == [is_right.sum()]
    assert np.isnan([table["x"], table["y"], table["z"]]).all()
    assert "area" not in table
