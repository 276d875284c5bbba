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
_TOTAL_LABELS = ("total", "totals", "sum", "mean", "average")
_REGION_HEADINGS = ("region", "roi", "parcel", "node")
_INDEX_HEADINGS = ("", "unnamed: 0", "index", "time", "volume", "frame")
# The rows below a possible header that are searched for decimals, and how many rows' worth of them
# must be exceeded for the whole numbers above to stand out. Both are round choices.
_SAMPLE_ROWS = 5
_ROWS_OF_DECIMALS = 2
_FEWEST_SERIES = 3  # fewer beside a column of regions' names look like a table in long form


@dataclass(frozen=True)
class RegionTable:
    """The named regions of a table, with their `values` as volumes × regions."""

    path: str
    names: tuple[str, ...]
    values: Array
    notes: tuple[str, ...] = ()

    def get_filename(self) -> str:
        """The table's path, under the name that nibabel's images have for theirs."""
        return self.path


def _are_rising_whole_numbers(cells: list[str]) -> bool:
    if not all(cell.isdecimal() for cell in cells):
        return False
    numbers = [int(cell) for cell in cells]
    return bool((np.diff(numbers) > 0).all())


def _count_decimals(rows: list[list[str]]) -> int:
    """How many cells are not whole numbers from 0 up."""
    cells = (cell.removesuffix(".0") for row in rows for cell in row)
    return sum(not cell.isdecimal() for cell in cells)


def _with_region_names(table: Table) -> Table:
    """The table with a name for each column: its heading, its label, or else its number.

    A first row of rising whole numbers, above decimals, holds the regions' labels.
    """
    if table.has_header:
        return table
    first_row, *other_rows = table.rows
    labels = [cell.removesuffix(".0") for cell in first_row]
    if labels[0]:
        n_decimals = _count_decimals(other_rows[:_SAMPLE_ROWS])
        is_above_decimals = n_decimals > _ROWS_OF_DECIMALS * len(labels)
        has_labels = is_above_decimals and _are_rising_whole_numbers(labels)
    else:  # pandas gives its index no heading
        has_labels = _are_rising_whole_numbers(labels[1:])
    if has_labels:
        return replace(table, names=labels, rows=other_rows, lines=table.lines[1:])
    numbers = range(1, len(first_row) + 1)
    return replace(table, names=[str(number) for number in numbers])


def _is_text_column(table: Table, position: int) -> bool:
    """Whether a column has words and no number.

    A column with any number is a series, whose stray words must not pass in silence.
    """
    cells = [row[position] for row in table.rows]
    if any(map(is_number, cells)):
        return False
    return not all(map(is_missing, cells))


def _is_our_map(table: Table) -> bool:
    """Whether the first column is `region`, with a region's name or number in each row."""
    if table.names[0] != "region" or len(table.names) < 2:
        return False
    cells = [row[0] for row in table.rows]
    if len(set(cells)) < len(cells):
        return False
    return all(cell.isdecimal() or not is_number(cell) for cell in cells)


def _series_of_regions(table: Table, path: str) -> RegionTable:
    """The columns of numbers in a table that has a row a volume, without its index."""
    if table.find("onset") and table.find("duration"):
        raise InputError(f"{path} is a table of events, where series are needed.")
    positions = range(len(table.names))
    if table.names[0].lower() in _INDEX_HEADINGS:
        positions = positions[1:]
    text_positions = [position for position in positions if _is_text_column(table, position)]
    series_positions = [position for position in positions if position not in text_positions]
    text_names = [table.names[position] for position in text_positions]
    has_region_column = any(name.lower() in _REGION_HEADINGS for name in text_names)
    if has_region_column and len(series_positions) < _FEWEST_SERIES:
        raise InputError(
            f"{path} names regions in its rows. Give a column for each region, and a row for each "
            "volume."
        )
    last_row = table.rows[-1]
    if any(last_row[position].lower() in _TOTAL_LABELS for position in text_positions):
        raise InputError(f"{path} ends with a row of totals, which is no volume. Remove it.")
    names = tuple(table.names[position] for position in series_positions)
    unusable = [name for name, count in Counter(names).items() if count > 1 or not name]
    if unusable:
        raise InputError(
            f"{path}: each region needs a name of its own, and {listing(unusable)} is not."
        )
    if not names:
        raise InputError(f"{path} has no column of numbers for a region.")
    notes = tuple(f"{path}: left out the text column {name!r}." for name in text_names)
    return RegionTable(path, names, table.matrix(series_positions), notes)


@lru_cache(4)
def _read_cached(path: str, _version: object) -> RegionTable:
    """Read a table of regions. `_version` is only for the cache, and changes with the file."""
    table = _with_region_names(read_table(path))
    if not table.rows:
        raise InputError(f"{path} has a header and no rows.")
    if not _is_our_map(table):
        return _series_of_regions(table, path)
    names = tuple(table.text("region"))
    values = table.matrix(range(1, len(table.names)))
    return RegionTable(path, names, values.T)


def read_regions(path: FilePath) -> RegionTable:
    """The regions' series or maps in a table. A file that was just read is not parsed again."""
    version = (os.path.abspath(path), sampled_fingerprint(path), str(stamp(path)))
    return _read_cached(str(path), version)
