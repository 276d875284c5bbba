"""A table of spheres: x, y and z in mm, and perhaps a name and a radius."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ..files import FilePath
from .table import is_missing, read_table

_USUAL_RADIUS = 6.0  # mm


@dataclass(frozen=True)
class Sphere:
    name: str
    centre: Array
    radius: float


def read_spheres(path: FilePath) -> list[Sphere]:
    """A sphere with no name is called by its centre."""
    table = read_table(path, "x")
    if lacking := [axis for axis in "xyz" if not table.find(axis)]:
        raise InputError(
            f"{path} has no column {listing(lacking)}. Spheres need x, y and z in mm, and may have "
            f"a name and a radius. Its columns are {listing(table.names)}."
        )
    if not table.rows:
        raise InputError(f"{path} has a header and no spheres.")
    centres = np.column_stack([table.complete(axis) for axis in "xyz"])
    radii = np.full(len(centres), _USUAL_RADIUS)
    if column := table.find("radius"):
        radii = table.complete(column)
        for row in np.flatnonzero(radii <= 0):
            raise table.refusal(int(row), column, "a radius must be above 0.")
    heading = table.find("name") or table.find("region") or table.find("label")
    given = table.text(heading) if heading else [""] * len(centres)
    names = [
        ", ".join(f"{x:g}" for x in centre) if is_missing(name) else name
        for name, centre in zip(given, centres, strict=True)
    ]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"{path} has {listing(sorted(repeated))} twice. Give each its own name.")
    return list(map(Sphere, names, centres, radii.tolist()))
