"""Clusters of the locations that pass a threshold, their peaks, and where those lie.

A `location` indexes the whole space. Arrays have one value for each location of the mask, and a
peak's index is into those. An image that `is_a_row` has one axis, and its voxels are regions.
"""

import numpy as np

from ..arrays import Array
from ..io.images.spaces import Grid, MaskedSpace, NamedRegions
from ..io.images.surfaces import parts_of
from .neighbours import is_a_row, neighbours_of


def position(masked_space: MaskedSpace, location: int) -> str:
    """Where a location lies, in words: its region, its vertex, or its coordinates in mm."""
    space = masked_space.space
    if isinstance(space, NamedRegions):
        return space.names[location]
    if is_a_row(masked_space):
        return f"voxel {location}"
    if isinstance(space, Grid):
        return _coordinates(space, location)

    hemispheres, nuclei = parts_of(space)
    places = []
    for hemisphere in hemispheres:
        for vertex in hemisphere.vertices[hemisphere.locations == location]:
            places.append(f"{hemisphere.structure} vertex {vertex}")
    for nucleus in nuclei:
        for voxel in nucleus.voxels[nucleus.locations == location]:
            places.append(f"{nucleus.structure} {_coordinates(nucleus.grid, voxel)}")
    return places[0].strip()  # a hemisphere may have no name


def _coordinates(grid: Grid, location: int) -> str:
    """A voxel's "x, y, z" in whole millimetres."""
    indices = np.unravel_index(location, grid.shape, order="F")
    # `apply_affine` sums in another order, and so rounds some half millimetres the other way.
    point = (grid.affine @ [*indices, 1])[:3]
    return ", ".join(str(round(coordinate)) for coordinate in point)


def cluster_labels(masked_space: MaskedSpace, is_member: Array) -> Array:
    """A label for each location, which the members of one cluster share.

    A region is its own cluster. So is all of a hemisphere that has no mesh.
    """
    if is_a_row(masked_space) or isinstance(masked_space.space, NamedRegions):
        return np.arange(len(is_member))
    labels = neighbours_of(masked_space).clusters(is_member)
    if not masked_space.meshes:
        hemispheres, _ = parts_of(masked_space.space)
        for number, hemisphere in enumerate(hemispheres, start=1):
            is_in_hemisphere = np.isin(masked_space.locations, hemisphere.locations)
            labels[is_in_hemisphere] = -number  # negative, to be unlike any other cluster's
    return labels


def peaks(masked_space: MaskedSpace, strength: Array, shown: Array) -> list[tuple[int, int]]:
    """Each cluster of what is `shown`, the strongest first: the index of its peak, and its size."""
    labels = cluster_labels(masked_space, shown)
    strongest_first = np.argsort(-strength[shown], kind="stable")
    members = np.flatnonzero(shown)[strongest_first]
    # In that order, a cluster's first member is its peak.
    _, peak_ranks, sizes = np.unique(labels[members], return_index=True, return_counts=True)
    clusters = []
    for cluster in np.argsort(peak_ranks):
        peak = members[peak_ranks[cluster]]
        clusters.append((int(peak), int(sizes[cluster])))
    return clusters
