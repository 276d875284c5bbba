"""Files that say which volumes to censor, and tables whose rows go beyond one run."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..files import FilePath, read_text
from .table import Table, parse_table

AnyTable = TypeVar("AnyTable", bound=Table)
_COMMENT = re.compile(r"^[ \t]*#.*$", re.MULTILINE)
_FEWEST_FLAGS = 3  # two zeros and ones could be the numbers of the first two volumes
_MOST_CENSORED = 0.5  # where a larger share of volumes is marked, the marks must mean "keep"


@dataclass(frozen=True)
class RowSpan:
    """A run's place in a table of `total` rows: for all runs, or from before a cut."""

    before: int
    total: int


def parse_commented(text: str, path: FilePath) -> tuple[Table, str]:
    """A table without its lines that start with #, and the text of the last of those."""
    comments = _COMMENT.findall(text)
    table = parse_table(_COMMENT.sub("", text), str(path))
    if not comments:
        return table, ""
    return table, comments[-1].strip().lstrip("# ")


def rows_of_run(table: AnyTable, volumes: int, span: RowSpan | None) -> AnyTable:
    """The table with one row for each of a run's volumes, cut to `span` if it has more."""
    n_rows = len(table.rows)
    if n_rows == volumes:
        return table
    if span and n_rows == span.total:
        rows = slice(span.before, span.before + volumes)
        return replace(table, rows=table.rows[rows], lines=table.lines[rows])
    header_hint = ""
    if table.has_header and n_rows + 1 == volumes:
        header_hint = " below a first line that is not all numbers"
    raise InputError(
        f"{table.path} has {n_rows} rows{header_hint}, but its run has {volumes} volumes. "
        "Check that the two belong together, and that no volumes were cut from one alone."
    )


def _as_flags(table: Table) -> Array | None:
    """The table as volumes × columns, if it has only 0 and 1, and too many to be their numbers."""
    if not table.rows:
        return None
    values = np.column_stack([table.complete(name) for name in table.names])
    if values.size < _FEWEST_FLAGS or not np.isin(values, (0, 1)).all():
        return None
    if len(values) == 1:  # all volumes on one line
        return values.T
    return values


def _zero_means_censored(flags: Array, path: str) -> bool:
    """Whether ones mark the volumes to keep, as in AFNI. FSL and others mark those to censor."""
    if flags.shape[1] != 1:
        return False
    name = Path(path).name.lower()
    has_afni_name = name.endswith(".1d") and "censor" in name
    return has_afni_name or flags.mean() > _MOST_CENSORED


def censored_in(table: Table) -> Array | None:
    """For each volume whether it is censored, if the table has a 0 or a 1 for every volume."""
    flags = _as_flags(table)
    if flags is None:
        return None
    is_marked = flags.sum(axis=1) > 0
    if _zero_means_censored(flags, table.path):
        return ~is_marked
    return is_marked


def is_censor_file(table: Table) -> bool:
    """Whether a table that was given as confounds is AFNI's list of the volumes to keep."""
    if table.has_header or len(table.names) > 1:
        return False
    name = Path(table.path).name.lower()
    if not re.search(r"censor|\.1d$", name):
        return False
    flags = _as_flags(table)
    if flags is None:
        return False
    return "censor" in name or _zero_means_censored(flags, name)


def open_censoring(path: FilePath) -> Table | None:
    """The table in a file of volumes to censor, or None if the file lists nothing."""
    text = read_text(path, may_be_empty=True)
    if not _COMMENT.sub("", text).strip():
        return None
    table, _ = parse_commented(text, path)
    return table


def read_outliers(path: FilePath, volumes: int, span: RowSpan | None = None) -> Array:
    """For each volume whether a file marks it as an outlier.

    The file has a 0 or 1 for each volume; or the volumes' numbers from 0, as ArtifactDetect's has.
    """
    table = open_censoring(path)
    if table is None:
        return np.zeros(volumes, bool)
    is_censored = censored_in(table)
    if is_censored is not None:
        # As a table again, so that its length is checked and cut like that of any other.
        rows = [[str(int(flag))] for flag in is_censored]
        lines = list(range(len(rows)))
        flag_table = replace(table, names=["censored"], rows=rows, lines=lines)
        flag_table = rows_of_run(flag_table, volumes, span)
        return flag_table.complete("censored") == 1
    indices = np.concatenate([table.complete(name) for name in table.names])
    all_indices = np.arange(volumes)
    if not np.isin(indices, all_indices).all():
        raise InputError(
            f"{path} must list whole volume numbers from 0 to {volumes - 1}, or have a 0 or a 1 "
            "for each volume."
        )
    return np.isin(all_indices, indices)


def with_neighbours(spikes: Array, before: int, after: int) -> Array:
    """The mask of `spikes`, widened by so many volumes `before` and `after` each.

    >>> with_neighbours(np.arange(6) == 2, 1, 2).astype(int)
    array([0, 1, 1, 1, 1, 0])
    """
    widened = spikes.copy()
    for volume in np.flatnonzero(spikes):
        start = max(volume - before, 0)
        stop = volume + after + 1
        widened[start:stop] = True
    return widened
