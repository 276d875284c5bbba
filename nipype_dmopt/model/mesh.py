"""Triangle meshes: their edges, areas, and Gaussian kernels along them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array

REACH = 3.3  # SDs
_AT_ONCE = 250  # vertices


@dataclass(frozen=True)
class Mesh:
    """`points` is vertices × 3, in millimetres, and `faces` is triangles × 3."""

    points: Array
    faces: Array

    def normals(self) -> Array:
        """Each face's, as long as twice its area."""
        a, b, c = self.points[self.faces.T]
        return np.cross(b - a, c - a)

    def areas(self) -> Array:
        """Each vertex has a third of its faces."""
        thirds = np.linalg.norm(self.normals(), axis=1) / 6
        return np.bincount(self.faces.ravel(), thirds.repeat(3), len(self.points))

    def _sides(self) -> tuple[Array, Array]:
        """Each face's three edges, sorted, and the vertex opposite each."""
        turns = np.vstack([np.roll(self.faces, k, axis=1) for k in range(3)])
        ends = np.sort(turns[:, :2], axis=1)
        order = np.argsort(ends @ [len(self.points), 1], kind="stable")
        return ends[order], turns[order, 2]

    def edges(self) -> Array:
        """Edges × 2, with the lower vertex first."""
        ends = self._sides()[0]
        return ends[np.append(True, np.diff(ends, axis=0).any(axis=1))]

    def _paths(self, usable: Array) -> sparse.csr_array:
        """The lengths of edges, and of the straight ways across two faces that are laid flat.

        Along edges alone, distances would be up to 15 % too long.
        """
        (ends, opposite), edges = self._sides(), self.edges()
        shared = np.flatnonzero(~np.diff(ends, axis=0).any(axis=1))
        quads = np.column_stack([ends[shared], opposite[shared], opposite[shared + 1]])
        a, b, *tips = self.points[quads.T]
        length = np.linalg.norm(b - a, axis=1) + 1e-12
        x1, x2 = (np.sum((tip - a) * (b - a), axis=1) / length for tip in tips)
        y1, y2 = (np.linalg.norm(np.cross(tip - a, b - a), axis=1) / length for tip in tips)
        crossing = (x1 * y2 + x2 * y1) / (y1 + y2 + 1e-12)
        straight = (crossing > 0) & (crossing < length) & usable[quads].all(axis=1)
        edges = edges[usable[edges].all(axis=1)]
        pairs = np.vstack([edges, np.sort(quads[straight, 2:], axis=1)])
        lengths = np.append(
            np.linalg.norm(np.subtract(*self.points[edges.T]), axis=1),
            np.hypot(x1 - x2, y1 + y2)[straight],
        )
        once = np.unique(pairs @ [len(usable), 1], return_index=True)[1]
        one_way = sparse.csr_array(
            (lengths[once] + 1e-9, tuple(pairs[once].T.astype(np.int32))), (len(usable),) * 2
        )
        return one_way + one_way.T

    def kernel(
        self, vertices: Array, sd: float, mapper: Callable[..., Iterable[Any]] = map
    ) -> sparse.csr_array:
        """Gaussian weights among `vertices`, by area and by distance along paths through them.

        A `mapper` may share the patches of the mesh among processes.
        """
        from scipy.sparse.csgraph import dijkstra
        from scipy.spatial import KDTree

        paths = self._paths(np.isin(np.arange(len(self.points)), vertices))[vertices][:, vertices]
        points, areas = self.points[vertices], (self.areas()[vertices] + 1e-9).astype("f4")

        def rows_of(own: Array) -> tuple[Array, Array, Array]:
            """Their weights, the columns of those, and how many each row has."""
            near = np.flatnonzero(
                np.isfinite(dijkstra(paths, indices=own, limit=REACH * sd, min_only=True))
            )
            distances = dijkstra(
                paths[near][:, near], indices=np.searchsorted(near, own), limit=REACH * sd
            )
            reached = np.flatnonzero(inside := distances < np.inf)
            columns = near.astype(np.int32)[reached % len(near)]
            scaled = distances.take(reached).astype(np.float32) / np.float32(sd)
            return np.exp(-0.5 * scaled**2) * areas[columns], columns, inside.sum(axis=1)

        order = KDTree(points).indices  # in which neighbours stay together
        patches = np.array_split(order, len(order) // _AT_ONCE + 1)
        parts = mapper(rows_of, patches)
        weights, columns, counts = map(np.concatenate, zip(*parts, strict=True))
        # With int64 here, SciPy would widen all the columns too.
        starts = np.append(0, np.cumsum(counts)).astype("i4" if len(weights) < 2**31 else "i8")
        return sparse.csr_array((weights, columns, starts), (len(vertices),) * 2)[np.argsort(order)]


def kernel_in_space(points: Array, sd: float) -> sparse.csr_array:
    """Gaussian weights among points, by their straight distance."""
    from scipy.spatial import KDTree

    pairs = (tree := KDTree(points)).sparse_distance_matrix(
        tree, 1.1 * REACH * sd, output_type="ndarray"
    )
    weights = np.exp(-0.5 * (pairs["v"] / sd) ** 2).astype(np.float32)
    return sparse.csr_array((weights, (pairs["i"], pairs["j"])), (len(points),) * 2)
