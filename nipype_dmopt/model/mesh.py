"""Triangle meshes: their edges, areas, and Gaussian kernels along them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array

REACH = 3.3  # SDs; a kernel is cut off here, where it has under 0.5 % of its peak and its mass left
# In space more of a kernel's mass lies far out than on a surface, so it reaches a little further.
_REACH_IN_SPACE = 1.1 * REACH
_VERTICES_AT_ONCE = 250  # in a patch, whose distances to all that it reaches are held together
# Both are far below any real length or area, in millimetres.
_LEAST_DIVISOR = 1e-12  # for a face that has collapsed
_LEAST_ENTRY = 1e-9  # so that every path has a length, and every vertex a weight


@dataclass(frozen=True)
class Mesh:
    """`points` is vertices × 3, in millimetres, and `faces` is triangles × 3."""

    points: Array
    faces: Array

    def normals(self) -> Array:
        """Each face's normal (faces × 3), which is as long as twice its area."""
        first, second, third = self.points[self.faces.T]
        return np.cross(second - first, third - first)

    def areas(self) -> Array:
        """Each vertex's area in mm², which is a third of that of its faces."""
        twice_face_areas = np.linalg.norm(self.normals(), axis=1)
        corner_areas = (twice_face_areas / 6).repeat(3)
        return np.bincount(self.faces.ravel(), weights=corner_areas, minlength=len(self.points))

    def _sides(self) -> tuple[Array, Array]:
        """Each face's three edges (sides × 2), sorted, and the vertex opposite each.

        An edge that two faces share comes twice in a row.
        """
        rotations = [np.roll(self.faces, shift, axis=1) for shift in range(3)]
        corners = np.vstack(rotations)
        ends = np.sort(corners[:, :2], axis=1)
        order = np.argsort(_pair_numbers(ends, len(self.points)), kind="stable")
        return ends[order], corners[order, 2]

    def edges(self) -> Array:
        """The mesh's edges (edges × 2), with the lower vertex first."""
        ends, _ = self._sides()
        differs_from_previous = np.diff(ends, axis=0).any(axis=1)
        return ends[np.append(True, differs_from_previous)]

    def _shortcuts(self, is_usable: Array) -> tuple[Array, Array]:
        """The straight ways across two faces that share an edge: pairs of vertices, and lengths.

        The faces are laid flat, with that edge along the x axis and a tip on either side. The line
        between the tips counts only if it crosses the edge, and so stays within the faces.
        """
        ends, opposite = self._sides()
        differs_from_next = np.diff(ends, axis=0).any(axis=1)
        shared = np.flatnonzero(~differs_from_next)
        first_tips = opposite[shared]
        second_tips = opposite[shared + 1]
        quads = np.column_stack([ends[shared], first_tips, second_tips])
        start, stop, first_tip, second_tip = self.points[quads.T]
        edge = stop - start
        edge_length = np.linalg.norm(edge, axis=1) + _LEAST_DIVISOR

        def laid_flat(tip: Array) -> tuple[Array, Array]:
            offset = tip - start
            along = np.sum(offset * edge, axis=1)
            across = np.linalg.norm(np.cross(offset, edge), axis=1)
            return along / edge_length, across / edge_length

        x1, y1 = laid_flat(first_tip)
        x2, y2 = laid_flat(second_tip)
        crossing = (x1 * y2 + x2 * y1) / (y1 + y2 + _LEAST_DIVISOR)
        crosses_the_edge = (crossing > 0) & (crossing < edge_length)
        is_shortcut = crosses_the_edge & is_usable[quads].all(axis=1)
        tips = np.sort(quads[is_shortcut, 2:], axis=1)
        lengths = np.hypot(x1 - x2, y1 + y2)
        return tips, lengths[is_shortcut]

    def _paths(self, is_usable: Array) -> sparse.csr_array:
        """The lengths (vertices × vertices, in mm) of edges and shortcuts among usable vertices.

        Along edges alone, distances would be up to 15 % too long.
        """
        edges = self.edges()
        edges = edges[is_usable[edges].all(axis=1)]
        starts, stops = self.points[edges.T]
        edge_lengths = np.linalg.norm(starts - stops, axis=1)
        shortcuts, shortcut_lengths = self._shortcuts(is_usable)
        pairs = np.vstack([edges, shortcuts])
        lengths = np.append(edge_lengths, shortcut_lengths)

        # A sparse matrix would add up the lengths of a pair that comes twice.
        n_vertices = len(is_usable)
        _, distinct = np.unique(_pair_numbers(pairs, n_vertices), return_index=True)
        rows, columns = pairs[distinct].T.astype(np.int32)
        lengths = lengths[distinct] + _LEAST_ENTRY
        one_way = sparse.csr_array((lengths, (rows, columns)), (n_vertices, n_vertices))
        return one_way + one_way.T

    def kernel(
        self, vertices: Array, sd: float, mapper: Callable[..., Iterable[Any]] = map
    ) -> sparse.csr_array:
        """Gaussian weights among `vertices`, by area and by distance along paths through them.

            weight[i, j] = area[j]·exp(−(distance[i, j]/sd)²/2)

        `sd` is in millimetres. A `mapper` may share the patches of the mesh among processes.
        """
        from scipy.sparse.csgraph import dijkstra
        from scipy.spatial import KDTree

        is_usable = np.isin(np.arange(len(self.points)), vertices)
        paths = self._paths(is_usable)[vertices][:, vertices]
        areas = (self.areas()[vertices] + _LEAST_ENTRY).astype(np.float32)
        reach = REACH * sd

        def rows_of(patch: Array) -> tuple[Array, Array, Array]:
            """A patch's weights, the columns of those, and how many each row has."""
            from_patch = dijkstra(paths, indices=patch, limit=reach, min_only=True)
            nearby = np.flatnonzero(np.isfinite(from_patch))
            sources = np.searchsorted(nearby, patch)
            distances = dijkstra(paths[nearby][:, nearby], indices=sources, limit=reach)
            is_reached = distances < np.inf
            reached = np.flatnonzero(is_reached)
            columns = nearby.astype(np.int32)[reached % len(nearby)]
            in_sds = distances.take(reached).astype(np.float32) / np.float32(sd)
            weights = np.exp(-0.5 * in_sds**2) * areas[columns]
            return weights, columns, is_reached.sum(axis=1)

        order = KDTree(self.points[vertices]).indices  # in which neighbours stay together
        patches = np.array_split(order, len(order) // _VERTICES_AT_ONCE + 1)
        rows_by_patch = mapper(rows_of, patches)
        weights, columns, counts = map(np.concatenate, zip(*rows_by_patch, strict=True))
        row_starts = np.append(0, np.cumsum(counts))
        if len(weights) < 2**31:  # with int64 here, SciPy would widen all the columns too
            row_starts = row_starts.astype(np.int32)
        shape = (len(vertices), len(vertices))
        in_patch_order = sparse.csr_array((weights, columns, row_starts), shape)
        return in_patch_order[np.argsort(order)]


def _pair_numbers(pairs: Array, n_vertices: int) -> Array:
    """One number for each of some `pairs` of vertices (pairs × 2), which sorts as the pairs do."""
    return pairs @ [n_vertices, 1]


def kernel_in_space(points: Array, sd: float) -> sparse.csr_array:
    """Gaussian weights among `points` (points × 3), by their straight distance. `sd` is in mm."""
    from scipy.spatial import KDTree

    tree = KDTree(points)
    pairs = tree.sparse_distance_matrix(tree, _REACH_IN_SPACE * sd, output_type="ndarray")
    distances = pairs["v"]
    weights = np.exp(-0.5 * (distances / sd) ** 2).astype(np.float32)
    shape = (len(points), len(points))
    return sparse.csr_array((weights, (pairs["i"], pairs["j"])), shape)
