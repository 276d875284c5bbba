"""A table of spheres: x, y and z in mm, and perhaps a name and a radius."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ..files import FilePath
from .table import Table, is_missing, read_table

_USUAL_RADIUS = 6.0  # mm; a common choice for a sphere around a peak


@dataclass(frozen=True)
class Sphere:
    """A named ball, with its centre and radius in mm."""

    name: str
    centre: Array
    radius: float


def _radii(table: Table) -> Array:
    """Each sphere's radius in mm, which is the usual one if the table gives none."""
    heading = table.find("radius")
    if not heading:
        return np.full(len(table.rows), _USUAL_RADIUS)
    radii = table.complete(heading)
    is_invalid = radii <= 0
    if is_invalid.any():
        raise table.refusal(int(is_invalid.argmax()), heading, "a radius must be above 0.")
    return radii


def _names(table: Table, centres: Array) -> list[str]:
    """Each sphere's name, or its centre where it has none."""
    heading = table.find("name") or table.find("region") or table.find("label")
    cells = [""] * len(centres)
    if heading:
        cells = table.text(heading)
    names = []
    for name, centre in zip(cells, centres, strict=True):
        if is_missing(name):
            name = ", ".join(f"{coordinate:g}" for coordinate in centre)
        names.append(name)
    return names


def read_spheres(path: FilePath) -> list[Sphere]:
    """The spheres in a table. One with no name is called by its centre."""
    table = read_table(path, "x")
    if lacking := [axis for axis in "xyz" if not table.find(axis)]:
        raise InputError(
            f"{path} has no column {listing(lacking)}. Spheres need x, y and z in mm, and may have "
            f"a name and a radius. Its columns are {listing(table.names)}."
        )
    if not table.rows:
        raise InputError(f"{path} has a header and no spheres.")
    centres = np.column_stack([table.complete(axis) for axis in "xyz"])
    radii = _radii(table)
    names = _names(table, centres)
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"{path} has {listing(sorted(repeated))} twice. Give each its own name.")
    return list(map(Sphere, names, centres, radii.tolist()))
