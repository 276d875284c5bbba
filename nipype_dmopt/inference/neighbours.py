"""Which locations are neighbours, and the clusters that they form.

A *location* is a voxel or a vertex in a mask, and is numbered by its place among the mask's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Array


@dataclass(frozen=True)
class Neighbourhood:
    """The neighbours of each location in a mask, with each pair listed once.

    `after` is axes × locations. `after[axis, j]` is the location that follows j along an axis, or
    -1 if the mask has none there.
    """

    after: Array
    is_a_volume: bool = True

    @classmethod
    def of(cls, shape: tuple[int, ...], locations: Array) -> "Neighbourhood":
        """The neighbourhood of voxels that share a face, in a grid of this `shape`.

        `locations` index the grid with its first axis running fastest.
        """
        # The grid gets one more layer, so that a step beyond its edge finds no voxel.
        index_in_mask = np.full(np.add(shape, 1), -1)
        coordinates = np.array(np.unravel_index(locations, shape, order="F"))
        index_in_mask[tuple(coordinates)] = np.arange(len(locations))
        after = []
        for step in np.eye(len(shape), dtype=int):
            next_coordinates = coordinates + step[:, None]
            after.append(index_in_mask[tuple(next_coordinates)])
        return cls(np.array(after))

    @classmethod
    def of_pairs(cls, pairs: Array, size: int, locations: Array) -> "Neighbourhood":
        """The neighbourhood on a mesh of `size` vertices, whose edges are `pairs` (pairs × 2).

        `locations` are the vertices in the mask. A mesh has no axes, so the k-th pair that starts
        at a vertex stands for its axis k.
        """
        order = np.lexsort(pairs.T[::-1])
        first, second = pairs[order].T
        earliest_pair = np.searchsorted(first, first)  # of those with the same first location
        axes = np.arange(len(first)) - earliest_pair

        index_in_mask = np.full(size, -1)
        index_in_mask[locations] = np.arange(len(locations))
        n_axes = axes.max(initial=0) + 1
        after = np.full((n_axes, size), -1)
        after[axes, first] = index_in_mask[second]
        return cls(after[:, locations], is_a_volume=False)

    @property
    def _n_locations(self) -> int:
        return self.after.shape[1]

    @cached_property
    def edges(self) -> tuple[Array, Array]:
        """The first and the second location of each pair of neighbours."""
        has_neighbour = self.after >= 0
        _, first = np.nonzero(has_neighbour)
        return first, self.after[has_neighbour]

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """The symmetric matrix (locations × locations) that is 1 for neighbours."""
        ones = np.ones(len(self.edges[0]))
        shape = (self._n_locations, self._n_locations)
        one_way = sparse.coo_array((ones, self.edges), shape)
        return (one_way + one_way.T).tocsr()

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        """The matrix L for which xᵀLx is the sum of squared differences between neighbours."""
        degrees = sparse.diags_array(self.adjacency.sum(axis=1))
        return (degrees - self.adjacency).tocsr()

    def average(self) -> sparse.csr_array:
        """The matrix that averages each voxel with its neighbours."""
        summing = self.adjacency + sparse.eye_array(self._n_locations)
        dividing = sparse.diags_array(1 / summing.sum(axis=1))
        return (dividing @ summing).tocsr().astype(np.float32)

    def components(self, members: Array, sides: Array | None = None) -> Array:
        """The cluster of each of the `members`, numbered from 0.

        `members` are the sorted indices of the locations to be clustered. They may index several
        maps, laid end to end. If `sides` gives each a value, such as its sign, only equal ones
        join.
        """
        n_members = len(members)
        locations = members % self._n_locations
        map_starts = members - locations
        following = self.after[:, locations]
        # `first` and `second` index `members`: a member, and where its neighbour would be.
        axes, first = np.nonzero(following >= 0)
        neighbours = map_starts[first] + following[axes, first]
        second = np.minimum(np.searchsorted(members, neighbours), n_members - 1)
        is_joined = members[second] == neighbours
        if sides is not None:
            is_joined &= sides[first] == sides[second]

        pairs = (first[is_joined], second[is_joined])
        ones = np.ones(is_joined.sum(), np.int8)
        links = sparse.coo_array((ones, pairs), (n_members, n_members))
        _, cluster_numbers = connected_components(links, directed=False)
        return cluster_numbers

    def clusters(self, selected: Array) -> Array:
        """Each location's cluster, numbered from 1 by falling size; 0 where it is not selected."""
        labels = np.zeros(len(selected), int)
        if selected.any():
            components = self.components(np.flatnonzero(selected))
            largest_first = np.argsort(-np.bincount(components), kind="stable")
            ranks = np.argsort(largest_first)
            labels[selected] = 1 + ranks[components]
        return labels
