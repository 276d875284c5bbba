"""Which locations are neighbours, and the clusters that they form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Array


@dataclass(frozen=True)
class Neighbourhood:
    """`after[axis, j]` is the voxel that follows voxel j along an axis, or -1."""

    after: Array
    is_a_volume: bool = True

    @classmethod
    def of(cls, shape: tuple[int, ...], locations: Array) -> "Neighbourhood":
        """`locations` index the grid with its first axis running fastest."""
        number = np.full(np.add(shape, 1), -1)
        where = np.array(np.unravel_index(locations, shape, order="F"))
        number[tuple(where)] = np.arange(len(locations))
        return cls(
            np.array(
                [number[tuple(where + step[:, None])] for step in np.eye(len(shape), dtype=int)]
            )
        )

    @classmethod
    def of_pairs(cls, pairs: Array, size: int, locations: Array) -> "Neighbourhood":
        """From neighbours among `size` locations. A location's k-th pair stands for an axis."""
        first, second = pairs[np.lexsort(pairs.T[::-1])].T
        slot = np.arange(len(first)) - np.searchsorted(first, first)
        number, after = np.full(size, -1), np.full((slot.max(initial=0) + 1, size), -1)
        number[locations] = np.arange(len(locations))
        after[slot, first] = number[second]
        return cls(after[:, locations], is_a_volume=False)

    @cached_property
    def edges(self) -> tuple[Array, Array]:
        return np.nonzero(self.after >= 0)[1], self.after[self.after >= 0]

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        size = self.after.shape[1]
        one_way = sparse.coo_array((np.ones(len(self.edges[0])), self.edges), (size, size))
        return (one_way + one_way.T).tocsr()

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        return (sparse.diags_array(self.adjacency.sum(axis=1)) - self.adjacency).tocsr()

    def average(self) -> sparse.csr_array:
        """The matrix that averages each voxel with its neighbours."""
        around = self.adjacency + sparse.eye_array(self.after.shape[1])
        return (sparse.diags_array(1 / around.sum(axis=1)) @ around).tocsr().astype(np.float32)

    def components(self, members: Array, sides: Array | None = None) -> Array:
        """A number from 0 for the cluster of each of the sorted `members`.

        They may index several maps, laid end to end. Members whose `sides` differ do not join.
        """
        locations = members % self.after.shape[1]
        following = self.after[:, locations]
        slot, first = np.nonzero(following >= 0)
        neighbours = (members - locations)[first] + following[slot, first]
        second = np.minimum(np.searchsorted(members, neighbours), len(members) - 1)
        joined = members[second] == neighbours
        if sides is not None:
            joined &= sides[first] == sides[second]
        pairs = first[joined], second[joined]
        links = sparse.coo_array((np.ones(joined.sum(), np.int8), pairs), (len(members),) * 2)
        return connected_components(links, directed=False)[1]

    def clusters(self, selected: Array) -> Array:
        """Each location's cluster, numbered from 1 by falling size; 0 where it is not selected."""
        labels = np.zeros(len(selected), int)
        if selected.any():
            components = self.components(np.flatnonzero(selected))
            by_size = np.argsort(-np.bincount(components), kind="stable")
            labels[selected] = 1 + np.argsort(by_size)[components]
        return labels
