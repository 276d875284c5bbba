"""A contrast's clusters with their peaks and sub-peaks, as a .tsv and as rows of a page."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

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
_CLUSTERS_LISTED = 8
_MOST_SUB_PEAKS, _APART_MM = 3, 8.0  # as in nilearn's tables
_HEADINGS = {
    "peak_z": "Peak z",
    "size": "Size",
    "corrected_p": "Corrected p",
    "area": "Area (mm²)",
    "region": "Region",
}


def family_wise_stem(label: str) -> str:
    return f"contrast-{label}_stat-p_desc-fwe_statmap"


def _family_wise_p(entry: ContrastResult | GroupContrast, results: Folder[Any]) -> Array | None:
    is_permuted = isinstance(entry, GroupContrast) and entry.correction
    return results.read(family_wise_stem(entry.label)) if is_permuted else None


def passing(entry: ContrastResult | GroupContrast, z: Array, results: Folder[Any]) -> Array:
    if isinstance(entry, ContrastResult):
        return fdr_survivors(z, SUBJECT_FDR, two_sided=entry.kind == "t")
    if entry.correction:
        return results.read(family_wise_stem(entry.label)) <= np.float32(entry.correction.fwe_alpha)
    return (np.abs(z) if entry.kind == "t" else z) >= np.float32(entry.fdr_threshold or np.inf)


def geometry(masked_space: MaskedSpace) -> tuple[Array, Array]:
    """Each location's place in mm, and its area; NaN where they are not known."""
    if isinstance(masked_space.space, Grid):
        voxels = np.unravel_index(masked_space.locations, masked_space.space.shape, order="F")
        points = np.column_stack(voxels) @ masked_space.space.affine[:3, :3].T
        return points + masked_space.space.affine[:3, 3], np.full(len(points), np.nan)
    points, areas = (
        np.full((masked_space.space.size, 3), np.nan),
        np.full(masked_space.space.size, np.nan),
    )
    sheets, nuclei = parts_of(masked_space.space)
    for sheet, mesh in (
        zip(sheets, meshes_for(sheets, masked_space.meshes), strict=True)
        if masked_space.meshes
        else ()
    ):
        points[sheet.locations] = mesh.points[sheet.vertices]
        areas[sheet.locations] = mesh.areas()[sheet.vertices]
    for each in nuclei:
        points[each.locations] = geometry(MaskedSpace(each.grid, each.voxels))[0]
    return points[masked_space.locations], areas[masked_space.locations]


def _is_a_maximum(masked_space: MaskedSpace, strength: Array, members: Array) -> Array:
    """Whether none of its neighbours is stronger, for each of the `members`."""
    whole, places = masked_space.spread(strength), masked_space.locations[members]
    if not isinstance(masked_space.space, Grid):
        pairs, highest = edges_of(masked_space.space, masked_space.meshes), whole.copy()
        for one, other in (pairs.T, pairs.T[::-1]):
            np.maximum.at(highest, one, whole[other])
        return whole[places] >= highest[places]
    padded = np.pad(masked_space.space.unflatten(whole), 1)
    voxels = np.array(np.unravel_index(places, masked_space.space.shape, order="F"))
    around = (
        padded[tuple(voxels + np.array(step)[:, None])] for step in product(range(3), repeat=3)
    )
    return np.all([whole[places] >= each for each in around], axis=0)


def _peaks(candidates: Array, points: Array) -> list[int]:
    """The first of a cluster's local maxima, and the next few that lie apart from all before."""
    chosen: list[int] = []
    while len(candidates) and len(chosen) <= _MOST_SUB_PEAKS:
        chosen.append(int(candidates[0]))
        distances = np.linalg.norm(points[candidates] - points[candidates[0]], axis=1)
        candidates = candidates[distances > _APART_MM]
    return chosen


def cluster_table(
    masked_space: MaskedSpace,
    z: Array,
    shown: Array,
    atlas: Atlas | None,
    corrected_p: Array | None = None,
) -> dict[str, list[Any]]:
    """Clusters of each sign, the highest peak first. Sub-peaks are 1a, 1b and so on.

    A cluster's `corrected_p` is the least of its locations'.
    """
    p = np.ones(shown.sum()) if corrected_p is None else corrected_p[shown]
    masked_space, z = replace(masked_space, locations=masked_space.locations[shown]), z[shown]
    (points, areas), clusters = geometry(masked_space), list[tuple[list[int], int, float, float]]()
    for sign in (1, -1):
        if not len(members := np.flatnonzero(side := sign * z > 0)):
            continue
        members = members[np.argsort(-sign * z[members], kind="stable")]
        labels = np.unique(cluster_labels(masked_space, side)[members], return_inverse=True)[1]
        sizes, covered = np.bincount(labels), np.bincount(labels, areas[members])
        is_top = _is_a_maximum(masked_space, sign * z * side, members)
        is_top[np.unique(labels, return_index=True)[1]] = True
        order = np.argsort(labels[is_top], kind="stable")
        tops = np.split(members[is_top][order], np.cumsum(np.bincount(labels[is_top]))[:-1])
        least_p = np.ones(len(sizes))
        np.minimum.at(least_p, labels, p[members])
        clusters += zip((_peaks(own, points) for own in tops), sizes, covered, least_p, strict=True)
    clusters.sort(key=lambda cluster: -abs(z[cluster[0][0]]))
    rows: list[tuple[Any, ...]] = [
        (
            f"{number}{' abc'[rank].strip()}",
            peak,
            *((None,) * 3 if rank else (int(size), area, least)),
        )
        for number, (peaks, size, area, least) in enumerate(clusters, 1)
        for rank, peak in enumerate(peaks)
    ]
    at = np.array([row[1] for row in rows], int)
    table: dict[str, list[Any]] = {"cluster": [row[0] for row in rows]}
    table["at"] = [position(masked_space, location) for location in masked_space.locations[at]]
    table |= dict(zip("xyz", points[at].round(2).T.tolist(), strict=True))
    table |= {"peak_z": z[at].astype(float).round(4).tolist(), "size": [row[2] for row in rows]}
    if corrected_p is not None:
        table["corrected_p"] = [row[4] and float(f"{row[4]:.4g}") for row in rows]
    if masked_space.meshes:
        table["area"] = [row[3] and round(float(row[3]), 1) for row in rows]
    if atlas:
        table["region"] = list(
            map(atlas.names.get, atlas.labels[masked_space.locations[at]].tolist())
        )
    return table


def _table_path(results: Folder[Any], label: str) -> Path:
    return results.path.with_name(f"{results.prefix}contrast-{label}_clusters.tsv")


def write_cluster_tables(
    writer: Writer, results: Folder[Any], atlas_file: str | None, threads: int = 1
) -> None:
    """Regions form no clusters, and have a table of their own."""
    masked_space = results.masked_space
    if isinstance(masked_space.space, NamedRegions) or is_a_row(masked_space):
        return
    atlas = read_atlas(atlas_file, masked_space.space, results.file("mask")) if atlas_file else None

    def write(entry: ContrastResult | GroupContrast, own: Writer) -> None:
        z = results.values("z", entry.label)
        table = cluster_table(
            masked_space, z, passing(entry, z, results), atlas, _family_wise_p(entry, results)
        )
        about = "the clusters that pass the correction, with their peaks in mm"
        path = write_table(_table_path(results, entry.label), table)
        own.add(path, contrast=entry.name, description=about, peak_atlas=atlas_file)

    writer.in_threads(write, results.summary.contrasts, threads)


def cluster_rows(results: Folder[Any], label: str, z: Array, shown: Array) -> list[dict[str, Any]]:
    """The first few clusters of the written table; or the first few regions."""
    masked_space = results.masked_space
    if not (path := _table_path(results, label)).exists():
        best = np.flatnonzero(shown)[np.argsort(-np.abs(z[shown]))][:_CLUSTERS_LISTED]
        return [
            {"Region": position(masked_space, masked_space.locations[k]), "Peak z": float(z[k])}
            for k in best
        ]
    return listed_clusters(path, masked_space)


def listed_clusters(path: Path, masked_space: MaskedSpace) -> list[dict[str, Any]]:
    """The first few clusters of a written table, as rows of a page."""
    table, place = (
        read_table(path, "cluster"),
        " (x, y, z in mm)" * isinstance(masked_space.space, Grid),
    )
    rows = [dict(zip(table.names, row, strict=True)) for row in table.rows]
    return [
        {"Cluster": row["cluster"], f"Peak{place}": row["at"]}
        | {text: _cell(name, row[name]) for name, text in _HEADINGS.items() if name in row}
        for row in rows
        if int(row["cluster"].rstrip("abc")) <= _CLUSTERS_LISTED
    ]


def _cell(column: str, text: str) -> str | float | None:
    return (
        None
        if text == "n/a"
        else float(text)
        if column in ("peak_z", "area", "corrected_p")
        else text
    )
