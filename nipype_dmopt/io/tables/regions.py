"""Tables of regions: series with a column a region, and our maps with a row a region."""

import os
from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ..files import FilePath, sampled_fingerprint, stamp
from .table import Table, is_missing, is_number, read_table

EXTENSIONS = (".tsv", ".csv", ".txt", ".1d")
_TOTALS = ("total", "totals", "sum", "mean", "average")
_NAMES = ("region", "roi", "parcel", "node")
_INDICES = ("", "unnamed: 0", "index", "time", "volume", "frame")


@dataclass(frozen=True)
class RegionTable:
    """`values` is volumes × regions."""

    path: str
    names: tuple[str, ...]
    values: Array
    notes: tuple[str, ...] = ()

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


def _is_text(cells: list[str]) -> bool:
    """A column with any number is a series, whose stray words must not pass in silence."""
    return not any(map(is_number, cells)) and not all(map(is_missing, cells))


def _names_regions(table: Table) -> bool:
    """Whether the first column has a region's name or number in each row, as our maps do."""
    cells = [row[0] for row in table.rows]
    is_label = (cell.isdecimal() or not is_number(cell) for cell in cells)
    return len(table.names) > 1 and len(set(cells)) == len(cells) and all(is_label)


@lru_cache(4)
def _read(path: str, _: object) -> RegionTable:
    table = _with_names(read_table(path))
    if not table.rows:
        raise InputError(f"{path} has a header and no rows.")
    if table.names[0] == "region" and _names_regions(table):
        return RegionTable(
            path, tuple(table.text("region")), table.matrix(range(1, len(table.names))).T
        )
    if table.find("onset") and table.find("duration"):
        raise InputError(f"{path} is a table of events, where series are needed.")
    columns = [i for i, name in enumerate(table.names) if i or name.lower() not in _INDICES]
    worded = [i for i in columns if _is_text([row[i] for row in table.rows])]
    columns = [i for i in columns if i not in worded]
    if len(columns) < 3 and any(table.names[i].lower() in _NAMES for i in worded):
        raise InputError(
            f"{path} names regions in its rows. Give a column for each region, and a row for each "
            "volume."
        )
    if any(table.rows[-1][i].lower() in _TOTALS for i in worded):
        raise InputError(f"{path} ends with a row of totals, which is no volume. Remove it.")
    notes = [f"{path}: left out the text column {table.names[i]!r}." for i in worded]
    names = tuple(table.names[i] for i in columns)
    if repeated := [name for name, count in Counter(names).items() if count > 1 or not name]:
        raise InputError(
            f"{path}: each region needs a name of its own, and {listing(repeated)} is not."
        )
    if not names:
        raise InputError(f"{path} has no column of numbers for a region.")
    return RegionTable(path, names, table.matrix(columns), tuple(notes))


def read_regions(path: FilePath) -> RegionTable:
    return _read(str(path), (os.path.abspath(path), sampled_fingerprint(path), str(stamp(path))))
