"""A contrast's clusters with their peaks and sub-peaks, as a .tsv and as rows of a page.

A *location* is a voxel or vertex. Arrays such as `z` have a value for each location in the mask,
and `shown` marks those that pass the threshold. *Members* are the indices of the locations that lie
in clusters. A *page* is an HTML report. A `label` of type str stands for a contrast in file names.
"""

from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from ..arrays import Array
from ..glm.false_discovery import fdr_survivors
from ..io.images.atlas import Atlas, read_atlas
from ..io.images.spaces import Grid, MaskedSpace, NamedRegions
from ..io.images.surfaces import edges_of, meshes_for, parts_of
from ..io.stored.results import Folder, Writer
from ..io.stored.summaries import ContrastResult, GroupContrast
from ..io.tables.table import read_table, write_table
from .clusters import cluster_labels, position
from .neighbours import is_a_row

SUBJECT_FDR = 0.05  # the usual rate; it affects tables and pictures, and no map
_CLUSTERS_LISTED = 8  # on a page, to keep it short; the .tsv has all
# Up to three sub-peaks, over 8 mm apart, as in nilearn's tables.
_SUB_PEAK_LETTERS = "abc"
_PEAK_SEPARATION_MM = 8.0

_PAGE_HEADINGS = {
    "peak_z": "Peak z",
    "size": "Size",
    "corrected_p": "Corrected p",
    "area": "Area (mm²)",
    "region": "Region",
}
_FLOAT_COLUMNS = ("peak_z", "area", "corrected_p")


@dataclass(frozen=True)
class _Cluster:
    """A cluster of `size` locations, with its `area` in mm² if it lies on a mesh.

    Its `peaks` are indices among the shown locations, the highest first.
    """

    peaks: list[int]
    size: int
    area: float
    corrected_p: float


@dataclass(frozen=True)
class _PeakRow:
    """A row of the table. That of a sub-peak leaves out what belongs to the whole cluster."""

    name: str
    peak: int
    size: int | None = None
    area: float | None = None
    corrected_p: float | None = None


def family_wise_stem(label: str) -> str:
    """The name, without extension, of a contrast's map of family-wise p."""
    return f"contrast-{label}_stat-p_desc-fwe_statmap"


def _family_wise_p(contrast: ContrastResult | GroupContrast, results: Folder[Any]) -> Array | None:
    """A contrast's family-wise p at each location, if it was corrected by permutations."""
    if isinstance(contrast, GroupContrast) and contrast.correction:
        return results.read(family_wise_stem(contrast.label))
    return None


def passing(entry: ContrastResult | GroupContrast, z: Array, results: Folder[Any]) -> Array:
    """Whether each location of a contrast's `z` passes its correction for multiple tests."""
    is_two_sided = entry.kind == "t"
    if isinstance(entry, ContrastResult):
        return fdr_survivors(z, SUBJECT_FDR, two_sided=is_two_sided)
    # The thresholds are float32 like the maps, so that a value just at one still passes.
    if entry.correction:
        family_wise_p = results.read(family_wise_stem(entry.label))
        return family_wise_p <= np.float32(entry.correction.fwe_alpha)
    threshold = np.float32(entry.fdr_threshold or np.inf)
    if is_two_sided:
        return np.abs(z) >= threshold
    return z >= threshold


def _voxel_centres(grid: Grid, locations: Array) -> Array:
    """The places of some voxels in mm, as locations × 3."""
    indices = np.column_stack(tuple(grid.voxel_indices(locations)))
    return apply_affine(grid.affine, indices)


def geometry(masked_space: MaskedSpace) -> tuple[Array, Array]:
    """Each location's place in mm (locations × 3), and its area in mm²; NaN where not known."""
    space = masked_space.space
    locations = masked_space.locations
    if isinstance(space, Grid):
        return _voxel_centres(space, locations), np.full(len(locations), np.nan)

    points = np.full((space.size, 3), np.nan)
    areas = np.full(space.size, np.nan)
    hemispheres, nuclei = parts_of(space)
    if masked_space.meshes:
        meshes = meshes_for(hemispheres, masked_space.meshes)
        for hemisphere, mesh in zip(hemispheres, meshes, strict=True):
            points[hemisphere.locations] = mesh.points[hemisphere.vertices]
            areas[hemisphere.locations] = mesh.areas()[hemisphere.vertices]
    for nucleus in nuclei:
        points[nucleus.locations] = _voxel_centres(nucleus.grid, nucleus.voxels)
    return points[locations], areas[locations]


def _is_a_maximum(masked_space: MaskedSpace, strength: Array, members: Array) -> Array:
    """Whether none of its neighbours is stronger, for each of the `members`.

    On a grid, all 26 voxels around one count as its neighbours here.
    """
    space = masked_space.space
    whole_map = masked_space.spread(strength)
    locations = masked_space.locations[members]
    member_strength = whole_map[locations]
    if not isinstance(space, Grid):
        lower_ends, upper_ends = edges_of(space, masked_space.meshes).T
        highest_nearby = whole_map.copy()
        np.maximum.at(highest_nearby, lower_ends, whole_map[upper_ends])
        np.maximum.at(highest_nearby, upper_ends, whole_map[lower_ends])
        return member_strength >= highest_nearby[locations]

    padded = np.pad(space.unflatten(whole_map), 1)
    x, y, z = space.voxel_indices(locations) + 1  # in the padded volume
    is_maximum = np.ones(len(members), bool)
    for dx, dy, dz in product((-1, 0, 1), repeat=3):
        is_maximum &= member_strength >= padded[x + dx, y + dy, z + dz]
    return is_maximum


def _separate_peaks(maxima: Array, points: Array) -> list[int]:
    """The first of a cluster's local `maxima`, and the next few that lie apart from all before."""
    most_peaks = 1 + len(_SUB_PEAK_LETTERS)
    peaks: list[int] = []
    while len(maxima) and len(peaks) < most_peaks:
        peak = int(maxima[0])
        peaks.append(peak)
        distances = np.linalg.norm(points[maxima] - points[peak], axis=1)
        maxima = maxima[distances > _PEAK_SEPARATION_MM]
    return peaks


def _positive_clusters(
    masked_space: MaskedSpace, z: Array, corrected_p: Array, points: Array, areas: Array
) -> list[_Cluster]:
    """The clusters of the locations whose `z` is positive. Every array has a row a location."""
    is_positive = z > 0
    members = np.flatnonzero(is_positive)
    if not len(members):
        return []
    members = members[np.argsort(-z[members], kind="stable")]  # the highest first
    raw_labels = cluster_labels(masked_space, is_positive)[members]
    # These labels count from 0, and each one's first member is its cluster's highest.
    _, first_members, labels = np.unique(raw_labels, return_index=True, return_inverse=True)
    sizes = np.bincount(labels)
    cluster_areas = np.bincount(labels, weights=areas[members])
    least_p = np.ones(len(sizes))
    np.minimum.at(least_p, labels, corrected_p[members])

    is_maximum = _is_a_maximum(masked_space, z * is_positive, members)
    # A cluster's highest may touch a higher one of another cluster at an edge or a corner.
    is_maximum[first_members] = True
    maxima = members[is_maximum]
    labels_of_maxima = labels[is_maximum]
    order = np.argsort(labels_of_maxima, kind="stable")
    ends = np.cumsum(np.bincount(labels_of_maxima))
    maxima_by_cluster = np.split(maxima[order], ends[:-1])

    clusters = []
    for label, cluster_maxima in enumerate(maxima_by_cluster):
        peaks = _separate_peaks(cluster_maxima, points)
        clusters.append(_Cluster(peaks, int(sizes[label]), cluster_areas[label], least_p[label]))
    return clusters


def _peak_rows(clusters: list[_Cluster]) -> list[_PeakRow]:
    """A row for each cluster, with its figures rounded, and after it one for each sub-peak."""
    rows = []
    for number, cluster in enumerate(clusters, start=1):
        peak, *sub_peaks = cluster.peaks
        area = round(float(cluster.area), 1)
        corrected_p = float(f"{cluster.corrected_p:.4g}")
        rows.append(_PeakRow(str(number), peak, cluster.size, area, corrected_p))
        for letter, sub_peak in zip(_SUB_PEAK_LETTERS, sub_peaks, strict=False):
            rows.append(_PeakRow(f"{number}{letter}", sub_peak))
    return rows


def cluster_table(
    masked_space: MaskedSpace,
    z: Array,
    shown: Array,
    atlas: Atlas | None,
    corrected_p: Array | None = None,
) -> dict[str, list[Any]]:
    """The columns of a table of the clusters of each sign, among the locations that are `shown`.

    The highest peak comes first, and sub-peaks are 1a, 1b and so on. A cluster's `corrected_p` is
    the least of its locations'. "at" is a peak's position as text, "x", "y" and "z" are in mm, and
    "size" counts locations.
    """
    shown_p = np.ones(shown.sum())
    if corrected_p is not None:
        shown_p = corrected_p[shown]
    shown_z = z[shown]
    masked_space = replace(masked_space, locations=masked_space.locations[shown])
    points, areas = geometry(masked_space)
    clusters = []
    for sign in (1, -1):
        clusters += _positive_clusters(masked_space, sign * shown_z, shown_p, points, areas)
    clusters.sort(key=lambda cluster: -abs(shown_z[cluster.peaks[0]]))

    rows = _peak_rows(clusters)
    peaks = np.array([row.peak for row in rows], int)
    peak_locations = masked_space.locations[peaks]
    table: dict[str, list[Any]] = {}
    table["cluster"] = [row.name for row in rows]
    table["at"] = [position(masked_space, location) for location in peak_locations]
    for axis, coordinates in zip("xyz", points[peaks].T, strict=True):
        table[axis] = coordinates.round(2).tolist()
    table["peak_z"] = shown_z[peaks].astype(float).round(4).tolist()
    table["size"] = [row.size for row in rows]
    if corrected_p is not None:
        table["corrected_p"] = [row.corrected_p for row in rows]
    if masked_space.meshes:
        table["area"] = [row.area for row in rows]
    if atlas:
        peak_labels = atlas.labels[peak_locations].tolist()
        table["region"] = [atlas.names.get(label) for label in peak_labels]
    return table


def _table_path(results: Folder[Any], label: str) -> Path:
    return results.path.with_name(f"{results.prefix}contrast-{label}_clusters.tsv")


def write_cluster_tables(
    writer: Writer, results: Folder[Any], atlas_file: str | None, threads: int = 1
) -> None:
    """Write a table of clusters for each contrast of the `results`.

    Regions form no clusters, and have a table of their own.
    """
    masked_space = results.masked_space
    if isinstance(masked_space.space, NamedRegions) or is_a_row(masked_space):
        return
    atlas = None
    if atlas_file:
        atlas = read_atlas(atlas_file, masked_space.space, results.file("mask"))

    def write(contrast: ContrastResult | GroupContrast, contrast_writer: Writer) -> None:
        z = results.values("z", contrast.label)
        is_passing = passing(contrast, z, results)
        corrected_p = _family_wise_p(contrast, results)
        table = cluster_table(masked_space, z, is_passing, atlas, corrected_p)
        path = write_table(_table_path(results, contrast.label), table)
        contrast_writer.add(
            path,
            contrast=contrast.name,
            description="the clusters that pass the correction, with their peaks in mm",
            peak_atlas=atlas_file,
        )

    writer.in_threads(write, results.summary.contrasts, threads)


def cluster_rows(results: Folder[Any], label: str, z: Array, shown: Array) -> list[dict[str, Any]]:
    """The first few clusters of a contrast's written table, as rows of a page.

    Regions have no such table, so they give the strongest few that are `shown`.
    """
    masked_space = results.masked_space
    path = _table_path(results, label)
    if path.exists():
        return listed_clusters(path, masked_space)
    order = np.argsort(-np.abs(z[shown]))
    strongest_first = np.flatnonzero(shown)[order]
    rows = []
    for index in strongest_first[:_CLUSTERS_LISTED]:
        region = position(masked_space, masked_space.locations[index])
        rows.append({"Region": region, "Peak z": float(z[index])})
    return rows


def listed_clusters(path: Path, masked_space: MaskedSpace) -> list[dict[str, Any]]:
    """The first few clusters of a written table, as rows of a page."""
    table = read_table(path, "cluster")
    peak_heading = "Peak"
    if isinstance(masked_space.space, Grid):
        peak_heading = "Peak (x, y, z in mm)"
    page_rows = []
    for row in table.rows:
        cells = dict(zip(table.names, row, strict=True))
        number = int(cells["cluster"].rstrip(_SUB_PEAK_LETTERS))
        if number > _CLUSTERS_LISTED:
            continue
        page_row: dict[str, Any] = {"Cluster": cells["cluster"], peak_heading: cells["at"]}
        for column, heading in _PAGE_HEADINGS.items():
            if column in cells:
                page_row[heading] = _parse_cell(column, cells[column])
        page_rows.append(page_row)
    return page_rows


def _parse_cell(column: str, text: str) -> str | float | None:
    if text == "n/a":
        return None
    if column in _FLOAT_COLUMNS:
        return float(text)
    return text
