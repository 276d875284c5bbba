"""What passes a threshold: its clusters, structures or regions."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from ...arrays import Array
from ...io.images.spaces import Grid, Region, Regions
from ...io.images.surfaces import edges_of, meshes_for, parts_of

_CLUSTERS = 8


def fdr_survivors(z: Array, two_sided: bool, rate: float = 0.05) -> Array:
    """Where z passes Benjamini and Hochberg's threshold."""
    p = 2 * ndtr(-np.abs(z)) if two_sided else ndtr(-z)
    ordered = np.sort(p)
    passing = ordered[ordered <= rate * np.arange(1, len(p) + 1) / len(p)]
    return p <= passing.max(initial=-1.0)


def position(region: Region, location: int) -> str:
    if isinstance(region.space, Regions):
        return region.space.names[location]
    if is_a_row(region):
        return f"voxel {location}"
    if isinstance(region.space, Grid):
        return _millimetres(region.space, location)
    sheets, nuclei = parts_of(region.space)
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


def _labels(region: Region, side: Array) -> Array:
    """Each location's cluster among those of one `side`."""
    from scipy import ndimage
    from scipy.sparse.csgraph import connected_components

    whole, size = region.spread(side) > 0, region.space.size
    if isinstance(region.space, Grid):
        return ndimage.label(region.space.unflatten(whole))[0].ravel("F")[region.locations]
    pairs = edges_of(region.space, region.meshes)
    pairs = pairs[whole[pairs].all(axis=1)]
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (size, size))
    return connected_components(links, directed=False)[1][region.locations]


def is_a_row(region: Region) -> bool:
    """Whether an image has one axis. Its voxels are then regions, and have no neighbours."""
    return isinstance(region.space, Grid) and sorted(region.space.shape)[1] == 1


def peaks(region: Region, strength: Array, shown: Array) -> list[tuple[int, int]]:
    """Each cluster of what is `shown`, the strongest first: the index of its peak, and its size.

    A region is its own cluster. So is all that is shown of a surface that has no mesh.
    """
    labels = np.arange(len(shown)) if is_a_row(region) else _labels(region, shown)
    for number, sheet in enumerate(() if region.meshes else parts_of(region.space)[0], 1):
        labels[np.isin(region.locations, sheet.locations)] = -number
    members = np.flatnonzero(shown)[np.argsort(-strength[shown], kind="stable")]
    _, firsts, sizes = np.unique(labels[members], return_index=True, return_counts=True)
    return [(int(members[firsts[k]]), int(sizes[k])) for k in np.argsort(firsts)]


def _areas(region: Region) -> Array:
    areas, sheets = np.zeros(region.space.size), parts_of(region.space)[0]
    for sheet, mesh in zip(sheets, meshes_for(sheets, region.meshes), strict=True):
        areas[sheet.locations] = mesh.areas()[sheet.vertices]
    return areas[region.locations]


def _by_structure(region: Region, z: Array, shown: Array) -> list[dict[str, Any]]:
    rows = []
    for part in (each for kind in parts_of(region.space) for each in kind):
        if (own := np.isin(region.locations, part.locations)).any():
            peak = float(z[own][np.abs(z[own]).argmax()])
            name = part.structure or "Surface"
            rows.append(
                {
                    "Structure": name,
                    "Locations": int(own.sum()),
                    "Passing": int(shown[own].sum()),
                    "Peak z": peak,
                }
            )
    return rows


def cluster_rows(region: Region, z: Array, shown: Array) -> list[dict[str, Any]]:
    """The clusters of each sign with the highest peaks; with no mesh, a row a structure."""
    is_volume = isinstance(region.space, Grid)
    if not (is_volume or region.meshes or isinstance(region.space, Regions)):
        return _by_structure(region, z, shown)
    found: list[tuple[int, int, float]] = []
    areas = _areas(region) if region.meshes else np.zeros(len(z))
    for side in (shown & (z > 0), shown & (z < 0)):
        members = np.flatnonzero(side)
        members = members[np.argsort(-np.abs(z[members]))]
        _, firsts, which, sizes = np.unique(_labels(region, side)[members], True, True, True)
        found += zip(members[firsts], sizes, np.bincount(which, areas[members]), strict=True)
    found.sort(key=lambda cluster: -abs(z[cluster[0]]))
    rows = []
    for peak, size, area in found[:_CLUSTERS]:
        place = "Peak (x, y, z in mm)" if is_volume else "Peak" if region.meshes else "Region"
        rows.append({place: position(region, region.locations[peak]), "Peak z": float(z[peak])})
        rows[-1] |= {"Voxels": int(size)} if is_volume else {}
        rows[-1] |= (
            {"Locations": int(size), "Area (mm²)": float(area) or None} if region.meshes else {}
        )
    return rows
