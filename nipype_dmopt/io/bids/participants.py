"""The variables of participants.tsv, phenotype/, sessions files and scans files.

A *code* is a value that stands for a missing one, such as -9999. *Entities* are the pairs in a BIDS
file's name, such as `{"sub": "01", "ses": "pre"}`.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

from ...errors import InputError, listing
from ..inheritance import BidsFile, entity_value
from ..tables.slips import code_notes, is_missing_level, without_codes
from ..tables.table import Table, read_table

Row = dict[str, Any]
# By subject and then by session. None stands for a key that the table lacks.
_RowsByKeys = dict[str | None, dict[str | None, Row]]
_CodeNotes = dict[str, list[str]]  # by variable, the warnings of coded missing values
_ID_PREFIXES = {"participant_id": "sub-", "session_id": "ses-"}
_WHOLE_NUMBER = re.compile(r"[-+]?[0-9]{1,18}")  # 18 digits always fit in an int64


def is_missing(value: Any) -> bool:
    """Whether a variable's value is None or NaN."""
    return value is None or value != value


def participant_values(bids_dir: Path, column: str, subjects: Sequence[str]) -> list[str]:
    """Each subject's entry in a column of participants.tsv, or else of another table, as text."""
    variables = StudyVariables(bids_dir)
    rows = {subject: variables.of({"sub": subject}) for subject in subjects}
    values = {}
    for subject, row in rows.items():
        if not is_missing(row.get(column)):
            values[subject] = str(row[column])
    table = read_table(bids_dir / "participants.tsv", "participant_id")
    # If no table has the column, `text` raises the error that says so.
    if table.find(column) or not values:
        labels = [cell.removeprefix("sub-") for cell in table.text("participant_id")]
        values = dict(zip(labels, table.text(column), strict=True))
    lacking = [subject for subject in rows if is_missing_level(values.get(subject, ""))]
    if lacking:
        raise InputError(
            f"{table.path} gives no {column!r} for subject {listing(lacking)}; it has "
            f"{values.get(lacking[0]) or 'nothing'}. Fill it in."
        )
    return [values[subject] for subject in subjects]


def typed_column(table: Table, name: str, *, keep_na: bool = False) -> Any:
    """A column as pandas types it, and so pybids: whole numbers, decimals, truth values or text.

    With `keep_na`, n/a in a column of text is text, as in bids-matlab.
    """
    import pandas as pd

    texts = table.text(name)
    if all(map(_WHOLE_NUMBER.fullmatch, texts)):
        return pd.Series([int(text) for text in texts], dtype=int)
    cells = [None if text in ("", "n/a") else text for text in texts]
    words = {cell.lower() for cell in cells if cell}
    if words and words <= {"true", "false"}:
        truth_values = {"true": True, "false": False}
        return pd.Series([truth_values.get(text.lower()) for text in texts])
    try:
        return pd.Series(table.numbers(name))
    except InputError:
        if keep_na:
            return pd.Series(texts, dtype=object)
        return pd.Series(cells, dtype=object)


def _values_without_codes(table: Table, name: str, notes: _CodeNotes) -> list[Any]:
    """A column's values, with none where it has a code for that. The warnings go to `notes`."""
    column = typed_column(table, name)
    values = list(column)
    if column.dtype.kind in "if":
        numbers, codes = without_codes(column.to_numpy(float), name)
        if codes:  # otherwise whole numbers stay whole
            values = numbers.tolist()
    else:
        levels = {value for value in values if isinstance(value, str)}
        codes = sorted(filter(is_missing_level, levels))
        values = [None if value in codes else value for value in values]
    if codes:
        notes[name] = code_notes(table.path, name, codes)
    return values


def _typed_rows(table: Table, notes: _CodeNotes) -> list[Row]:
    """A table's rows, with each value in its column's type.

    A column that is repeated with other values is left out, so only its use fails.
    """
    cells_by_column = zip(*table.rows, strict=True)
    distinct_columns = dict.fromkeys(zip(table.names, cells_by_column, strict=False))
    n_versions = Counter(name for name, _ in distinct_columns)
    rows: list[Row] = [{} for _ in table.rows]
    for name, cells in distinct_columns:
        if not name or n_versions[name] > 1:
            continue
        one_column = replace(table, names=[name], rows=[[cell] for cell in cells])
        values = _values_without_codes(one_column, name, notes)
        for row, value in zip(rows, values, strict=True):
            row[name] = value
    return rows


def _id_labels(table: Table, name: str, key: str) -> Sequence[str | None]:
    """The labels in a column of ids. Unless it is the table's `key`, the column may be absent."""
    if name != key and not table.find(name):
        return [None] * len(table.rows)
    return [cell.removeprefix(_ID_PREFIXES[name]) for cell in table.text(name)]


def _read_rows(notes: _CodeNotes, path: Path, key: str) -> _RowsByKeys:
    """A table's rows by subject and then by session, or nothing if there is no such file."""
    if not path.is_file():
        return {}
    table = read_table(path, key)
    subjects = _id_labels(table, "participant_id", key)
    sessions = _id_labels(table, "session_id", key)
    rows = _typed_rows(table, notes)
    rows_by_subject: _RowsByKeys = {}
    for subject, session, row in zip(subjects, sessions, rows, strict=True):
        rows_by_session = rows_by_subject.setdefault(subject, {})
        if session in rows_by_session:
            raise InputError(f"{path} has two rows for one {key}. Keep one.")
        rows_by_session[session] = row
    return rows_by_subject


def _read_scans(notes: _CodeNotes, path: Path) -> list[tuple[BidsFile, Row]]:
    """The BOLD runs in a scans.tsv, each with its row; or none if there is no such file."""
    if not path.is_file():
        return []
    table = read_table(path, "filename")
    filenames = table.text("filename")
    scans = []
    for filename, row in zip(filenames, _typed_rows(table, notes), strict=True):
        scan = BidsFile.of(Path(filename.replace("\\", "/")))
        if scan.suffix == "bold":
            scans.append((scan, row))
    return scans


def _agreed_values(rows: Sequence[Row]) -> Row:
    """What all rows that have a value say alike."""
    if not rows:
        return {}
    agreed = {}
    for name, first_value in rows[0].items():
        values = [row[name] for row in rows if not is_missing(row[name])]
        if not values:
            agreed[name] = first_value
        elif len(set(values)) == 1:
            agreed[name] = values[0]
    return agreed


def _column_names(rows_by_subject: _RowsByKeys) -> set[str]:
    names: set[str] = set()
    for rows_by_session in rows_by_subject.values():
        names.update(*rows_by_session.values())
    return names


def _agrees_with(scan: BidsFile, entities: Mapping[str, str]) -> bool:
    """Whether a scan has the same value for every entity that both it and `entities` have."""
    for key, value in scan.entities.items():
        if entity_value(key, entities.get(key, value)) != value:
            return False
    return True


class StudyVariables:
    """What a dataset says of each subject, session and run. The more specific table wins."""

    def __init__(self, bids_dir: Path) -> None:
        self._root = bids_dir
        self.codes: dict[str, list[str]] = {}  # by variable, the warnings of coded missing values
        self._read_rows = cache(partial(_read_rows, self.codes))
        self._read_scans = cache(partial(_read_scans, self.codes))
        self.unread: list[str] = []  # why tables of phenotype/ were passed over

    @property
    def doubts(self) -> list[str]:
        """Why a variable may be missing."""
        notes = [f"A table was not read: {cause}" for cause in self.unread]
        with suppress(InputError):
            table = read_table(self._root / "participants.tsv", "participant_id")
            counts = Counter(table.names)
            repeated = [name for name, count in counts.items() if name and count > 1]
            if repeated:
                notes.append(f"{table.path} repeats the column {listing(repeated)}. Keep one.")
        return notes

    def _row(self, path: Path, key: str, subject: str | None, session: str | None) -> Row:
        """One table's row for a subject's session; with no session, what all of them agree on."""
        rows_by_subject = self._read_rows(path, key)
        rows_by_session = rows_by_subject.get(subject) or rows_by_subject.get(None, {})
        serves_all_sessions = key == "participant_id" and len(rows_by_session) == 1
        if session is None or serves_all_sessions:
            return _agreed_values(list(rows_by_session.values()))
        return rows_by_session.get(session, {})

    @cached_property
    def _phenotype_paths(self) -> list[Path]:
        """The tables that can be read. Others must not stop a model that does not use them."""
        readable = []
        for path in sorted(self._root.glob("phenotype/*.tsv")):
            try:
                self._read_rows(path, "participant_id")
                readable.append(path)
            except InputError as error:
                self.unread.append(str(error))
        return readable

    def _phenotype(self, subject: str | None, session: str | None) -> Row:
        """Each column as `table.column`, and by its own name too where only one table has it."""
        n_tables: Counter[str] = Counter()
        for path in self._phenotype_paths:
            n_tables.update(_column_names(self._read_rows(path, "participant_id")))
        by_full_name = {}
        by_short_name = {}
        for path in self._phenotype_paths:
            row = self._row(path, "participant_id", subject, session)
            for name, value in row.items():
                if name in _ID_PREFIXES:
                    continue
                by_full_name[f"{path.stem}.{name}"] = value
                if n_tables[name] == 1:
                    by_short_name[name] = value
        return by_full_name | by_short_name

    def of_scan(self, entities: Mapping[str, str]) -> Row:
        """What the rows of scans.tsv agree on, for the raw runs that have these entities."""
        subject = f"sub-{entities.get('sub')}"
        session = f"ses-{entities.get('ses')}"
        subject_table = self._root / subject / f"{subject}_scans.tsv"
        session_table = self._root / subject / session / f"{subject}_{session}_scans.tsv"
        variables: Row = {}
        for path in (subject_table, session_table):
            rows = [row for scan, row in self._read_scans(path) if _agrees_with(scan, entities)]
            variables |= _agreed_values(rows)
        return variables

    def of(self, entities: Mapping[str, str]) -> Row:
        """The variables of a subject, session or run, which is named by its entities."""
        subject = entities.get("sub")
        session = entities.get("ses")
        variables = self._phenotype(subject, session)
        variables |= self._row(self._root / "participants.tsv", "participant_id", subject, session)
        for path in ("sessions.tsv", f"sub-{subject}/sub-{subject}_sessions.tsv"):
            variables |= self._row(self._root / path, "session_id", subject, session)
        with suppress(InputError):  # as for phenotype/
            variables |= self.of_scan(entities)
        return variables
