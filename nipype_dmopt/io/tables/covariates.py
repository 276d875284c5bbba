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

_ID_HEADINGS = (
    "participant_id",
    "subject_id",
    "subject",
    "subjects",
    "participant",
    "sub",
    "id",
    "label",
)
_BETWEEN_WORDS = (r"[\W_]", r"[/_.]", "/")  # an id may hold a dash or an underscore
_FILL_IN = "Fill it in, or leave the subject out."


def _plain_id(label: str) -> str:
    """A subject's id without `sub-`, and if it is a number, without leading zeros or `.0`.

    >>> _plain_id("sub-007") == _plain_id("7")
    True
    """
    label = label.removeprefix("sub-")
    number = label.removesuffix(".0")
    if number.isdecimal():
        return str(int(number))
    return label


def _count_from_one(paths: Sequence[str]) -> bool:
    """Whether one of the numbers in the paths runs 1, 2, 3 and so on, as in bold1 and bold2."""
    numbers_by_path = []
    for path in paths:
        numbers_by_path.append([int(digits) for digits in re.findall(r"[0-9]{1,18}", path)])
    positions = tuple(range(1, len(paths) + 1))
    return positions in zip(*numbers_by_path, strict=False)


def _words_in(path: str) -> set[str]:
    """The parts of a path that could be a subject's id."""
    words: set[str] = set()
    for separators in _BETWEEN_WORDS:
        words.update(map(_plain_id, re.split(separators, path)))
    return words


def _ids_in_paths(paths: Sequence[str], ids: Collection[str]) -> list[str] | None:
    """The id that each path names, by its `sub-` label or in a word that not all paths have.

    Paths that count from 1 in their own order, as bold1 and bold2 do, name those numbers.
    """
    labels = [subject_in(path) for path in paths]
    if None not in labels and len(set(labels)) == len(labels):
        return list(filter(None, labels))
    positions = [str(number) for number in range(1, len(paths) + 1)]
    if _count_from_one(paths) and set(positions) <= set(ids):
        return positions
    common_start = os.path.commonprefix(list(paths))
    folder_length = common_start.rfind("/") + 1
    words_by_path = [_words_in(path[folder_length:]) for path in paths]
    candidates = set(map(_plain_id, ids)) - set.intersection(*words_by_path)
    matches_by_path = [candidates & words for words in words_by_path]
    if any(len(matches) != 1 for matches in matches_by_path):
        return None
    path_ids = [matches.pop() for matches in matches_by_path]
    if len(set(path_ids)) < len(path_ids):
        return None
    return path_ids


def _id_column(table: Table, subjects: Sequence[str], paths: Sequence[str]) -> str | None:
    """The column that names the subjects, by its heading or else by its cells."""
    for name in _ID_HEADINGS:
        if heading := table.find(name):
            return heading
    first_cells = {row[0].removeprefix("sub-") for row in table.rows}
    labels = subjects
    if paths:
        labels = _ids_in_paths(paths, first_cells) or subjects
    if all(label.removeprefix("sub-") in first_cells for label in labels):
        return table.names[0]
    return None


def _rows_of_subjects(
    table: Table, id_column: str, subjects: Sequence[str], paths: Sequence[str]
) -> Table:
    """The table with the one row of each subject, in their order."""
    ids = table.text(id_column)
    rows_by_id = defaultdict(list)
    for row, cell in enumerate(ids):
        rows_by_id[_plain_id(cell)].append(row)
    labels: Sequence[str] | None = subjects
    if paths:
        labels = _ids_in_paths(paths, rows_by_id)
    if labels is None:
        raise InputError(
            f"The ids in the column {id_column!r} of {table.path}, such as {ids[0]!r}, do "
            f"not tell whose files such as {paths[0]} are. Give each file's id with --subjects."
        )
    rows = []
    for label in labels:
        matches = rows_by_id[_plain_id(label)]
        if len(matches) != 1:
            raise InputError(
                f"{table.path} has {len(matches) or 'no'} rows for subject {label!r} in its column "
                f"{id_column!r}. Give each subject one, and check --subjects."
            )
        rows.append(matches[0])
    return replace(
        table, rows=[table.rows[row] for row in rows], lines=[table.lines[row] for row in rows]
    )


def _as_regressors(table: Table, name: str, notes: list[str]) -> dict[str, Array]:
    """A column's regressors: numbers as they are, or an indicator for each level but the first."""
    cells = table.text(name)
    for row, cell in enumerate(cells):
        if is_missing_level(cell):
            raise table.refusal(row, name, f"the value is {cell or 'n/a'}. {_FILL_IN}")
    are_most_numbers = 2 * sum(map(is_number, cells)) > len(cells)
    if are_most_numbers:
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
    if len(levels) > 1:
        levels = levels[1:]  # the first is the reference
    indicators = {}
    for level in levels:
        indicators[f"{name}: {level}"] = np.array([cell == level for cell in cells], float)
    return indicators


def read_covariates(
    path: FilePath, subjects: Sequence[str], columns: Sequence[str] = (), paths: Sequence[str] = ()
) -> tuple[dict[str, Array], list[str]]:
    """The values of `columns`, or of all, in the order of `subjects`; and any warnings.

    Where the subjects' labels are mere positions, their `paths` must name their rows.
    """
    table = read_table(path, "participant_id")
    id_column = _id_column(table, subjects, paths)
    unused = {"", id_column, *index_columns(table)}
    names = list(columns) or [name for name in table.names if name not in unused]
    if not names:
        raise InputError(f"{path} has no covariate. Its columns are {listing(table.names)}.")
    if len(names) >= len(subjects):
        raise InputError(
            f"{path} has {len(names):,} covariates for {len(subjects)} subjects, which leaves "
            "nothing to test. Choose some with --covariate-columns."
        )
    notes = []
    if id_column is not None:
        table = _rows_of_subjects(table, id_column, subjects, paths)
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
        covariates |= _as_regressors(table, name, notes)
    return covariates, notes
