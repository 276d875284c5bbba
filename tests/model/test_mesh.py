"""Areas and kernels on meshes, against plane geometry and dense matrices."""

import math
from collections import defaultdict
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from nipype_dmopt.model.mesh import Mesh, kernel_in_space


def crumpled_sheet(rows, columns):
    """A grid of triangles, with its vertices moved about and numbered at random."""
    rng = np.random.default_rng(0)
    numbers = rng.permutation(rows * columns).reshape(rows, columns)
    points = rng.normal(0, 0.45, (rows * columns, 3))
    faces = []
    for row, column in np.ndindex(rows, columns):
        points[numbers[row, column]] += [1.3 * row, 0.9 * column, 0]
        if row and column:
            a, b, c, d = numbers[row - 1 : row + 1, column - 1 : column + 1].ravel()
            faces += [(a, b, d), (a, d, c)]
    return Mesh(points, np.array(faces))


def herons_areas(mesh):
    areas = np.zeros(len(mesh.points))
    for face in mesh.faces:
        a, b, c = (math.dist(*ends) for ends in combinations(mesh.points[face].tolist(), 2))
        s = (a + b + c) / 2
        areas[face] += math.sqrt(s * (s - a) * (s - b) * (s - c)) / 3
    return areas


def tips_by_edge(mesh):
    tips = defaultdict(list)
    for a, b, c in np.sort(mesh.faces).tolist():
        tips[a, b].append(c)
        tips[a, c].append(b)
        tips[b, c].append(a)
    return tips


def distances_along(mesh, vertices):
    """The shortest ways over edges, and straight across two faces that unfold to a convex quad."""
    straight = cdist(mesh.points, mesh.points)

    def angle(corner, first, second):
        a = straight[corner, first]
        b = straight[corner, second]
        return math.acos((a**2 + b**2 - straight[first, second] ** 2) / (2 * a * b))

    steps = np.zeros_like(straight)
    usable = set(vertices.tolist())
    for (start, stop), tips in tips_by_edge(mesh).items():
        steps[start, stop] = straight[start, stop]
        if len(tips) < 2 or not usable >= {start, stop}:
            continue
        at_start = sum(angle(start, stop, tip) for tip in tips)
        at_stop = sum(angle(stop, start, tip) for tip in tips)
        if max(at_start, at_stop) < math.pi:
            a, b = straight[start, tips]
            steps[tips[0], tips[1]] = math.sqrt(a**2 + b**2 - 2 * a * b * math.cos(at_start))
    return shortest_path(steps[np.ix_(vertices, vertices)], directed=False)


def gaussian(distances, sd, reach):
    return np.exp(-((distances / sd) ** 2) / 2) * (distances <= reach * sd)


def test_a_normal_follows_the_right_hand_rule_and_is_twice_the_area_long():
    mesh = Mesh(np.array([[1.0, 2, 7], [4, 2, 7], [2, 7, 7]]), np.array([[0, 1, 2], [0, 2, 1]]))
    assert_allclose(mesh.normals(), [[0, 0, 15], [0, 0, -15]])


def test_a_vertex_has_a_third_of_its_faces_area_and_none_without_faces():
    sheet = crumpled_sheet(3, 4)
    mesh = Mesh(np.vstack([sheet.points, [9, 9, 9]]), sheet.faces)
    assert_allclose(mesh.areas(), herons_areas(mesh))


def test_each_edge_is_listed_once_with_its_lower_vertex_first():
    mesh = crumpled_sheet(3, 4)
    assert sorted(map(tuple, mesh.edges().tolist())) == sorted(tips_by_edge(mesh))


@pytest.mark.parametrize(("rows", "columns"), [(4, 5), (15, 19)], ids=["one patch", "two patches"])
def test_the_kernel_weighs_by_area_and_by_distance_through_the_given_vertices(rows, columns):
    mesh = crumpled_sheet(rows, columns)
    vertices = np.flatnonzero(np.arange(rows * columns) % 11 != 3)
    expected = herons_areas(mesh)[vertices] * gaussian(distances_along(mesh, vertices), 1.7, 3.3)
    kernel = mesh.kernel(vertices, 1.7)
    assert_allclose(kernel.toarray(), expected, rtol=1e-5)
    assert kernel.nnz == np.count_nonzero(expected)
    assert (kernel.dtype, kernel.indices.dtype) == (np.float32, np.int32)


def test_on_a_tetrahedron_every_way_is_an_edge():
    points = np.array([[0.1, 0, 0], [2.3, 0.2, 0], [0.9, 1.9, 0.1], [1.2, 0.7, 1.8]])
    mesh = Mesh(points, np.array(list(combinations(range(4), 3))))
    expected = herons_areas(mesh) * gaussian(cdist(points, points), 1.7, 3.3)
    assert_allclose(mesh.kernel(np.arange(4), 1.7).toarray(), expected, rtol=1e-5)


@pytest.mark.filterwarnings("error")
def test_collapsed_faces_still_join_their_vertices():
    mesh = Mesh(np.full((4, 3), 2.7), np.array([[0, 1, 2], [1, 2, 3]]))
    weights = mesh.kernel(np.arange(4), 1.7).toarray()
    assert weights.min() > 0
    assert_allclose(weights / weights.sum(axis=1), 0.25, rtol=1e-5)


def test_in_space_the_kernel_goes_by_straight_distance_and_reaches_a_tenth_further():
    points = np.random.default_rng(1).uniform(0, 7, (23, 3))
    kernel = kernel_in_space(points, 1.3)
    assert_allclose(kernel.toarray(), gaussian(cdist(points, points), 1.3, 3.63), rtol=1e-5)
    assert kernel.dtype == np.float32
