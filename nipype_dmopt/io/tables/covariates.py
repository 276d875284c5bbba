"""A table of covariates, with a row for each subject."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ..files import FilePath
from ..inheritance import subject_in
from .slips import index_columns, is_missing_level, level_notes, spoilt_numbers, without_codes
from .table import Table, is_number, read_table

_KEYS = ("participant_id", "subject_id", "subject", "subjects", "participant", "sub", "id", "label")
_BETWEEN_WORDS = (r"[\W_]", r"[/_.]", "/")  # an id may hold a dash or an underscore
_FILL_IN = "Fill it in, or leave the subject out."


def _plain(label: str) -> str:
    """
    >>> _plain("sub-007") == _plain("7")
    True
    """
    label = label.removeprefix("sub-")
    number = label.removesuffix(".0")
    return str(int(number)) if number.isdecimal() else label


def _ids_in(paths: Sequence[str], ids: Collection[str]) -> list[str] | None:
    """The id that each path names, by its `sub-` label or in a word that not all paths have.

    Paths that count from 1 in their own order, as bold1 and bold2 do, name those numbers.
    """
    labels = [subject_in(path) for path in paths]
    if None not in labels and len(set(labels)) == len(labels):
        return list(filter(None, labels))
    numbers = [list(map(int, re.findall(r"[0-9]{1,18}", path))) for path in paths]
    positions = range(1, len(paths) + 1)
    if tuple(positions) in zip(*numbers, strict=False) and set(map(str, positions)) <= set(ids):
        return list(map(str, positions))
    shared = os.path.commonprefix(list(paths)).rfind("/") + 1
    words = [
        {_plain(word) for breaks in _BETWEEN_WORDS for word in re.split(breaks, path[shared:])}
        for path in paths
    ]
    candidates = set(map(_plain, ids)) - set.intersection(*words)
    matches = [candidates & in_path for in_path in words]
    if any(len(match) != 1 for match in matches):
        return None
    named = [match.pop() for match in matches]
    return named if len(set(named)) == len(named) else None


def _key_column(table: Table, subjects: Sequence[str], paths: Sequence[str]) -> str | None:
    """The column that names the subjects, by its heading or else by its cells."""
    for name in filter(None, map(table.find, _KEYS)):
        return name
    cells = {row[0].removeprefix("sub-") for row in table.rows}
    labels = (_ids_in(paths, cells) if paths else None) or subjects
    return table.names[0] if cells >= {label.removeprefix("sub-") for label in labels} else None


def _rows_of(table: Table, key: str, subjects: Sequence[str], paths: Sequence[str]) -> list[int]:
    rows = defaultdict(list)
    for row, cell in enumerate(table.text(key)):
        rows[_plain(cell)].append(row)
    labels = _ids_in(paths, rows) if paths else subjects
    if labels is None:
        raise InputError(
            f"The ids in the column {key!r} of {table.path}, such as {table.text(key)[0]!r}, do "
            f"not tell whose files such as {paths[0]} are. Give each file's id with --subjects."
        )
    for label in labels:
        if (count := len(rows[_plain(label)])) != 1:
            raise InputError(
                f"{table.path} has {count or 'no'} rows for subject {label!r} in its column "
                f"{key!r}. Give each subject one, and check --subjects."
            )
    return [rows[_plain(label)][0] for label in labels]


def _coded(table: Table, name: str, notes: list[str]) -> dict[str, Array]:
    """Numbers as they are; text as an indicator for each level but the first."""
    cells = table.text(name)
    for row, cell in enumerate(cells):
        if is_missing_level(cell):
            raise table.refusal(row, name, f"the value is {cell or 'n/a'}. {_FILL_IN}")
    if 2 * sum(map(is_number, cells)) > len(cells):
        values, codes = without_codes(table.complete(name), name)
        if codes:
            row = int(np.isnan(values).argmax())
            raise table.refusal(row, name, f"{cells[row]} is a code for no value. {_FILL_IN}")
        return {name: values}
    if spoilt := spoilt_numbers(cells):
        cause = f"{spoilt!r} is not a plain number. Remove any unit and spaces from the column."
        raise table.refusal(cells.index(spoilt), name, cause)
    notes += level_notes(name, cells)
    levels = list(dict.fromkeys(cells))
    return {
        f"{name}: {level}": np.array([cell == level for cell in cells], float)
        for level in levels[1:] or levels
    }


def read_covariates(
    path: FilePath, subjects: Sequence[str], columns: Sequence[str] = (), paths: Sequence[str] = ()
) -> tuple[dict[str, Array], list[str]]:
    """The values of `columns`, or of all, in the order of `subjects`; and any warnings.

    Where the subjects' labels are mere positions, their `paths` must name their rows.
    """
    table, notes = read_table(path, "participant_id"), []
    key = _key_column(table, subjects, paths)
    unused = {"", key, *index_columns(table)}
    names = list(columns) or [name for name in table.names if name not in unused]
    if not names:
        raise InputError(f"{path} has no covariate. Its columns are {listing(table.names)}.")
    if len(names) >= len(subjects):
        raise InputError(
            f"{path} has {len(names):,} covariates for {len(subjects)} subjects, which leaves "
            "nothing to test. Choose some with --covariate-columns."
        )
    if key is not None:
        rows = _rows_of(table, key, subjects, paths)
        lines = [table.lines[row] for row in rows]
        table = replace(table, rows=[table.rows[row] for row in rows], lines=lines)
    elif len(table.rows) == len(subjects):
        notes.append(
            f"{path} has no column 'participant_id', so its rows are taken in the runs' order."
        )
    else:
        raise InputError(
            f"{path} has {len(table.rows)} rows for {len(subjects)} subjects, and no "
            "column 'participant_id'. Add that column."
        )
    covariates: dict[str, Array] = {}
    for name in names:
        covariates |= _coded(table, name, notes)
    return covariates, notes
