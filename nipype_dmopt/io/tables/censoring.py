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


@dataclass(frozen=True)
class RowSpan:
    """A run's place in a table of `total` rows: for all runs, or from before a cut."""

    before: int
    total: int


def parse_commented(text: str, path: FilePath) -> tuple[Table, str]:
    """A table without its lines that start with #, and the text of the last of those."""
    comments = ["", *_COMMENT.findall(text)]
    return parse_table(_COMMENT.sub("", text), str(path)), comments[-1].strip().lstrip("# ")


def rows_of_run(table: AnyTable, volumes: int, span: RowSpan | None) -> AnyTable:
    if len(table.rows) == volumes:
        return table
    if span and len(table.rows) == span.total:
        rows = slice(span.before, span.before + volumes)
        return replace(table, rows=table.rows[rows], lines=table.lines[rows])
    header = " below a first line that is not all numbers" if table.has_header else ""
    header = header if len(table.rows) + 1 == volumes else ""
    raise InputError(
        f"{table.path} has {len(table.rows)} rows{header}, but its run has {volumes} volumes. "
        "Check that the two belong together, and that no volumes were cut from one alone."
    )


def _flags(table: Table) -> Array | None:
    """The table as volumes × columns, if it has only 0 and 1, and too many to be their numbers."""
    if not table.rows:
        return None
    values = np.column_stack([table.complete(name) for name in table.names])
    if values.size < 3 or not np.isin(values, (0, 1)).all():
        return None
    return values.T if len(values) == 1 else values


def _zero_censors(flags: Array, path: str) -> bool:
    """AFNI marks the volumes to keep. FSL and others mark those to censor."""
    name = Path(path).name.lower()
    is_afnis = name.endswith(".1d") and "censor" in name
    return flags.shape[1] == 1 and (is_afnis or flags.mean() > 0.5)


def censored_in(table: Table) -> Array | None:
    """For each volume whether it is censored, if the table has a 0 or a 1 for every volume."""
    if (flags := _flags(table)) is None:
        return None
    is_marked = flags.sum(axis=1) > 0
    return ~is_marked if _zero_censors(flags, table.path) else is_marked


def is_censor_file(table: Table) -> bool:
    """Whether a table that was given as confounds is AFNI's list of the volumes to keep."""
    name = Path(table.path).name.lower()
    if table.has_header or len(table.names) > 1 or not re.search(r"censor|\.1d$", name):
        return False
    flags = _flags(table)
    return flags is not None and ("censor" in name or _zero_censors(flags, name))


def open_censoring(path: FilePath) -> Table | None:
    """None for a file that lists nothing."""
    text = read_text(path, may_be_empty=True)
    return parse_commented(text, path)[0] if _COMMENT.sub("", text).strip() else None


def read_outliers(path: FilePath, volumes: int, span: RowSpan | None = None) -> Array:
    """From a 0 or 1 for each volume; or the volumes' numbers from 0, as ArtifactDetect has them."""
    if (table := open_censoring(path)) is None:
        return np.zeros(volumes, bool)
    if (censored := censored_in(table)) is not None:
        rows = [[str(int(flag))] for flag in censored]
        flags = replace(table, names=["censored"], rows=rows, lines=list(range(len(rows))))
        return rows_of_run(flags, volumes, span).complete("censored") == 1
    indices = np.concatenate([table.complete(name) for name in table.names])
    if not np.isin(indices, np.arange(volumes)).all():
        raise InputError(
            f"{path} must list whole volume numbers from 0 to {volumes - 1}, or have a 0 or a 1 "
            "for each volume."
        )
    return np.isin(np.arange(volumes), indices)


def with_neighbours(spikes: Array, before: int, after: int) -> Array:
    """
    >>> with_neighbours(np.arange(6) == 2, 1, 2).astype(int)
    array([0, 1, 1, 1, 1, 0])
    """
    widened = spikes.copy()
    for volume in np.flatnonzero(spikes):
        widened[max(volume - before, 0) : volume + after + 1] = True
    return widened
