"""Tables of regions: series with a column a region, and our maps with a row a region."""

import os
from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ..files import FilePath, fingerprint, stamp
from .table import Table, read_table

EXTENSIONS = (".tsv", ".csv", ".txt", ".1d")
_INDICES = ("", "unnamed: 0", "index", "time", "volume", "frame")


@dataclass(frozen=True)
class RegionTable:
    """`values` is volumes × regions."""

    path: str
    names: tuple[str, ...]
    values: Array

    def get_filename(self) -> str:
        return self.path


def _with_names(table: Table) -> Table:
    """A first row of rising whole numbers, above decimals, holds the regions' labels."""
    if table.has_header:
        return table
    first, *others = table.rows
    labels = [cell.removesuffix(".0") for cell in first]
    numbers = [int(cell) for cell in labels[not labels[0] :] if cell.isdecimal()]
    rises = len(numbers) == len(labels) - (not labels[0]) and (np.diff(numbers) > 0).all()
    decimals = [
        cell for row in others[:5] for cell in row if not cell.removesuffix(".0").isdecimal()
    ]
    if rises and (not labels[0] or len(decimals) > 2 * len(first)):
        return replace(table, names=labels, rows=others, lines=table.lines[1:])
    return replace(table, names=[str(number) for number in range(1, len(first) + 1)])


@lru_cache(4)
def _read(path: str, _: object) -> RegionTable:
    table = _with_names(read_table(path))
    if not table.rows:
        raise InputError(f"{path} has a header and no rows.")
    if table.names[0] == "region":
        return RegionTable(
            path, tuple(table.text("region")), table.matrix(range(1, len(table.names))).T
        )
    if table.find("onset") and table.find("duration"):
        raise InputError(f"{path} is a table of events, where series are needed.")
    columns = [i for i, name in enumerate(table.names) if i or name.lower() not in _INDICES]
    names = tuple(table.names[i] for i in columns)
    if repeated := [name for name, count in Counter(names).items() if count > 1 or not name]:
        raise InputError(
            f"{path}: each region needs a name of its own, and {listing(repeated)} is not."
        )
    if not names:
        raise InputError(f"{path} has no column for a region.")
    return RegionTable(path, names, table.matrix(columns))


def read_regions(path: FilePath) -> RegionTable:
    return _read(str(path), (os.path.abspath(path), fingerprint(path), str(stamp(path))))
