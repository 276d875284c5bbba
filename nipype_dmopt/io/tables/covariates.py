"""A table of covariates, with a row for each subject."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ..files import FilePath
from .table import Table, is_missing, is_number, read_table

_KEYS = ("participant_id", "subject_id", "subject", "subjects", "participant", "sub", "id", "label")


def _plain(label: str) -> str:
    """
    >>> _plain("sub-007") == _plain("7")
    True
    """
    label = label.removeprefix("sub-")
    return str(int(label)) if label.isdecimal() else label


def _key_column(table: Table, subjects: Sequence[str]) -> str | None:
    """The column that names the subjects, by its heading or else by its cells."""
    for name in filter(None, map(table.find, _KEYS)):
        return name
    cells = {row[0].removeprefix("sub-") for row in table.rows}
    return table.names[0] if cells >= {each.removeprefix("sub-") for each in subjects} else None


def _rows_of(table: Table, key: str | None, subjects: Sequence[str]) -> list[int]:
    if key is None:
        if len(table.rows) != len(subjects):
            raise InputError(
                f"{table.path} has {len(table.rows)} rows for {len(subjects)} subjects, and no "
                "column 'participant_id'. Add that column."
            )
        return list(range(len(subjects)))
    rows = []
    for subject in subjects:
        own = [i for i, cell in enumerate(table.text(key)) if _plain(cell) == _plain(subject)]
        if len(own) != 1:
            raise InputError(
                f"{table.path} has {len(own) or 'no'} rows for subject {subject!r} in its column "
                f"{key!r}. Give each subject one, and check --subjects."
            )
        rows += own
    return rows


def _coded(table: Table, name: str) -> dict[str, Array]:
    """Numbers as they are; text as an indicator for each level but the first."""
    cells = table.text(name)
    for row in (row for row, cell in enumerate(cells) if is_missing(cell) and cell != "none"):
        raise table.refusal(row, name, "the value is n/a. Fill it in, or leave the subject out.")
    if 2 * sum(map(is_number, cells)) > len(cells):
        return {name: table.complete(name)}
    levels = list(dict.fromkeys(cells))
    return {f"{name}: {v}": np.array([c == v for c in cells], float) for v in levels[1:] or levels}


def read_covariates(
    path: FilePath, subjects: Sequence[str], columns: Sequence[str] = ()
) -> tuple[dict[str, Array], list[str]]:
    """The values of `columns`, or of all, in the order of `subjects`; and any warnings."""
    table = read_table(path, "participant_id")
    key = _key_column(table, subjects)
    rows = _rows_of(table, key, subjects)
    own = replace(table, rows=[table.rows[i] for i in rows], lines=[table.lines[i] for i in rows])
    names = list(columns) or [name for name in table.names if name and name != key]
    if not names:
        raise InputError(f"{path} has no covariate. Its columns are {listing(table.names)}.")
    by_order = f"{path} has no column 'participant_id', so its rows are taken in the runs' order."
    return {k: v for name in names for k, v in _coded(own, name).items()}, [by_order] * (not key)
