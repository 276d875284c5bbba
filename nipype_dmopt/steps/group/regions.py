"""Each subject's mean effect in regions or spheres, as a tidy table.

A region's *members* are its indices among the tested locations. A *level* is one of a repeated
measure, such as a session.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ...io.files import FilePath
from ...io.images.atlas import read_atlas
from ...io.images.spaces import MaskedSpace, NamedRegions
from ...io.stored.responses import Cohort
from ...io.tables.spheres import read_spheres
from ...measures.cluster_table import geometry

_TABLE_SUFFIXES = (".tsv", ".csv", ".txt")
_MOST_NAMED = 5  # regions in one warning, to keep it short


def _members_of_spheres(path: FilePath, masked_space: MaskedSpace) -> dict[str, Array]:
    """Return each sphere's indices among the tested locations."""
    points = None
    if not isinstance(masked_space.space, NamedRegions):
        points, _ = geometry(masked_space)
    if points is None or np.isnan(points).all():
        raise InputError(
            f"The spheres of {path} need places in mm. The data are regions, or vertices without "
            "--surface."
        )
    members = {}
    for sphere in read_spheres(path):
        distances = np.linalg.norm(points - sphere.centre, axis=1)
        members[sphere.name] = np.flatnonzero(distances <= sphere.radius)
    return members


def _members_of_atlas(
    path: FilePath, masked_space: MaskedSpace, data: FilePath
) -> dict[str, Array]:
    """Return the indices, among the tested locations, of each region of a label image."""
    atlas = read_atlas(path, masked_space.space, data)
    labels = atlas.labels[masked_space.locations]
    return {name: np.flatnonzero(labels == number) for number, name in atlas.names.items()}


def _regions_of_the_data(masked_space: MaskedSpace) -> dict[str, Array]:
    """Make each tested location a region by itself, if the data are regions."""
    space = masked_space.space
    members = {}
    if isinstance(space, NamedRegions) and space.names:
        for index, location in enumerate(masked_space.locations):
            members[space.names[location]] = np.array([index])
    return members


def members_of_regions(
    path: FilePath | None, masked_space: MaskedSpace, data: FilePath
) -> tuple[dict[str, Array], list[str]]:
    """Return each region's indices among the tested locations, and any warning.

    `path` is a label image or a table of spheres. Without it there are no regions, unless the data
    are regions themselves. `data` is a file in the space of `masked_space`.
    """
    if path is None:
        return _regions_of_the_data(masked_space), []
    if Path(path).suffix.lower() in _TABLE_SUFFIXES:
        members = _members_of_spheres(path, masked_space)
    else:
        members = _members_of_atlas(path, masked_space, data)

    tested = {name: indices for name, indices in members.items() if len(indices)}
    if not tested:
        raise InputError(f"No region of {path} holds a tested location. Check its space and units.")
    notes = []
    empty = [name for name in members if name not in tested]
    if empty:
        notes.append(
            f"The table of regions leaves out {listing(empty, _MOST_NAMED)}, where nothing was "
            "tested."
        )
    return tested, notes


def region_means(effects: Array, members: Mapping[str, Array]) -> tuple[Array, Array]:
    """Return each region's mean over the locations that each subject has, and their numbers.

    `effects` is subjects × levels × locations, and both results are subjects × levels × regions.
    """
    shape = (*effects.shape[:2], len(members))
    sums = np.zeros(shape)
    counts = np.zeros(shape)
    for region, indices in enumerate(members.values()):
        values = effects[:, :, indices]
        counts[:, :, region] = np.isfinite(values).sum(axis=2)
        sums[:, :, region] = np.nansum(values, axis=2, dtype=float)
    means = sums / np.where(counts > 0, counts, np.nan)
    return means, counts


def tidy_rows(
    cohort: Cohort, contrast: str, names: list[str], means: Array, counts: Array
) -> list[dict[str, Any]]:
    """Return a row for each subject, session and region, from what `region_means` gives."""
    rows = []
    for subject, level, region in np.ndindex(means.shape):
        mean = means[subject, level, region]
        row = {
            "subject": cohort.subjects[subject],
            "group": cohort.groups[subject] if cohort.groups else None,
            "session": cohort.within[level] if cohort.within else None,
            "region": names[region],
            "contrast": contrast,
            "effect": float(f"{mean:.7g}"),  # the digits that the maps' float32 has
            "locations": int(counts[subject, level, region]),
        }
        rows.append(row)
    return rows
