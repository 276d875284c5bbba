"""What passes a threshold: its clusters, structures or regions."""

import numpy as np

from ..arrays import Array
from ..io.images.spaces import Grid, MaskedSpace, NamedRegions
from ..io.images.surfaces import parts_of
from .neighbours import is_a_row, neighbours_of


def position(masked_space: MaskedSpace, location: int) -> str:
    if isinstance(masked_space.space, NamedRegions):
        return masked_space.space.names[location]
    if is_a_row(masked_space):
        return f"voxel {location}"
    if isinstance(masked_space.space, Grid):
        return _millimetres(masked_space.space, location)
    sheets, nuclei = parts_of(masked_space.space)
    places = [
        f"{s.structure} vertex {v}" for s in sheets for v in s.vertices[s.locations == location]
    ]
    places += [
        f"{n.structure} {_millimetres(n.grid, v)}"
        for n in nuclei
        for v in n.voxels[n.locations == location]
    ]
    return places[0].strip()


def _millimetres(grid: Grid, location: int) -> str:
    voxel = np.unravel_index(location, grid.shape, order="F")
    return ", ".join(str(round(x)) for x in (grid.affine @ [*voxel, 1])[:3])


def cluster_labels(masked_space: MaskedSpace, side: Array) -> Array:
    """Each location's cluster among those of one `side`.

    A region is its own cluster. So is all of a hemisphere that has no mesh.
    """
    if is_a_row(masked_space) or isinstance(masked_space.space, NamedRegions):
        return np.arange(len(side))
    labels = neighbours_of(masked_space).clusters(side)
    for number, sheet in enumerate(
        () if masked_space.meshes else parts_of(masked_space.space)[0], 1
    ):
        labels[np.isin(masked_space.locations, sheet.locations)] = -number
    return labels


def peaks(masked_space: MaskedSpace, strength: Array, shown: Array) -> list[tuple[int, int]]:
    """Each cluster of what is `shown`, the strongest first: the index of its peak, and its size."""
    labels = cluster_labels(masked_space, shown)
    members = np.flatnonzero(shown)[np.argsort(-strength[shown], kind="stable")]
    _, firsts, sizes = np.unique(labels[members], return_index=True, return_counts=True)
    return [(int(members[firsts[k]]), int(sizes[k])) for k in np.argsort(firsts)]
