"""Each subject's mean effect in regions or spheres, as a tidy table."""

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

_TABLES = (".tsv", ".csv", ".txt")


def _in_spheres(path: FilePath, masked_space: MaskedSpace) -> dict[str, Array]:
    if (
        isinstance(masked_space.space, NamedRegions)
        or np.isnan(points := geometry(masked_space)[0]).all()
    ):
        raise InputError(
            f"The spheres of {path} need places in mm. The data are regions, or vertices without "
            "--surface."
        )
    return {
        sphere.name: np.flatnonzero(np.linalg.norm(points - sphere.centre, axis=1) <= sphere.radius)
        for sphere in read_spheres(path)
    }


def members_of_regions(
    path: FilePath | None, masked_space: MaskedSpace, data: FilePath
) -> tuple[dict[str, Array], list[str]]:
    """Each region's indices among the tested locations, and any warning. `data` lies in that space.

    Without a `path`, data that are regions stand for themselves.
    """
    if path is None:
        names = masked_space.space.names if isinstance(masked_space.space, NamedRegions) else ()
        locations = masked_space.locations if names else ()
        return {names[at]: np.array([index]) for index, at in enumerate(locations)}, []
    if Path(path).suffix.lower() in _TABLES:
        members = _in_spheres(path, masked_space)
    else:
        atlas = read_atlas(path, masked_space.space, data)
        labels = atlas.labels[masked_space.locations]
        members = {name: np.flatnonzero(labels == number) for number, name in atlas.names.items()}
    empty = [name for name, indices in members.items() if not len(indices)]
    if len(empty) == len(members):
        raise InputError(f"No region of {path} holds a tested location. Check its space and units.")
    note = f"The table of regions leaves out {listing(empty, 5)}, where nothing was tested."
    return {name: at for name, at in members.items() if len(at)}, [note] * bool(empty)


def region_means(effects: Array, members: Mapping[str, Array]) -> tuple[Array, Array]:
    """Subjects × levels × regions, over the locations that each subject has; and their numbers."""
    means, counts = np.zeros((2, *effects.shape[:2], len(members)))
    for index, locations in enumerate(members.values()):
        values = effects[:, :, locations]
        counts[:, :, index] = np.isfinite(values).sum(axis=2)
        means[:, :, index] = np.nansum(values, axis=2, dtype=float)
    return means / np.where(counts > 0, counts, np.nan), counts


def tidy_rows(
    cohort: Cohort, contrast: str, names: list[str], means: Array, counts: Array
) -> list[dict[str, Any]]:
    """A row for each subject, session and region, from what `region_means` gives."""
    return [
        {
            "subject": cohort.subjects[subject],
            "group": cohort.groups[subject] if cohort.groups else None,
            "session": cohort.within[level] if cohort.within else None,
            "region": names[region],
            "contrast": contrast,
            "effect": float(f"{means[subject, level, region]:.7g}"),
            "locations": int(counts[subject, level, region]),
        }
        for subject, level, region in np.ndindex(means.shape)
    ]
