"""The variables of participants.tsv, phenotype/, sessions files and scans files."""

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
_KEYS = {"participant_id": "sub-", "session_id": "ses-"}


def is_missing(value: Any) -> bool:
    return value is None or value != value


def participant_values(bids_dir: Path, column: str, subjects: Sequence[str]) -> list[str]:
    """Each subject's entry in a column of participants.tsv, or else of another table, as text."""
    variables = StudyVariables(bids_dir)
    known = {each: variables.of({"sub": each}) for each in subjects}
    values = {
        each: str(row[column]) for each, row in known.items() if not is_missing(row.get(column))
    }
    table = read_table(bids_dir / "participants.tsv", "participant_id")
    if table.find(column) or not values:
        labels = (each.removeprefix("sub-") for each in table.text("participant_id"))
        values = dict(zip(labels, table.text(column), strict=True))
    if lacking := [label for label in known if is_missing_level(values.get(label, ""))]:
        raise InputError(
            f"{table.path} gives no {column!r} for subject {listing(lacking)}; it has "
            f"{values.get(lacking[0]) or 'nothing'}. Fill it in."
        )
    return [values[each] for each in subjects]


def typed_column(table: Table, name: str, *, keep_na: bool = False) -> Any:
    """As pandas types a column, and so pybids: whole numbers, decimals, truth values or text.

    With `keep_na`, n/a in a column of text is text, as in bids-matlab.
    """
    import pandas as pd

    cells = [None if cell in ("", "n/a") else cell for cell in table.text(name)]
    if all(re.fullmatch(r"[-+]?[0-9]{1,18}", cell or "") for cell in cells):
        return pd.Series([int(cell or 0) for cell in cells], dtype=int)
    if any(cells) and all(cell.lower() in ("true", "false") for cell in filter(None, cells)):
        return pd.Series([cell and cell.lower() == "true" for cell in cells])
    try:
        return pd.Series(table.numbers(name))
    except InputError:
        return pd.Series(table.text(name) if keep_na else cells, dtype=object)


def _without_codes(table: Table, name: str, codes: dict[str, list[str]]) -> list[Any]:
    """A column's values, with none where it has a code for that. The warnings go to `codes`."""
    column = typed_column(table, name)
    if column.dtype.kind in "if":
        numbers, used = without_codes(column.to_numpy(float), name)
        values = numbers.tolist() if used else list(column)
    else:
        levels = (cell for cell in column if isinstance(cell, str))
        used = sorted(set(filter(is_missing_level, levels)))
        values = [None if cell in used else cell for cell in column]
    if used:
        codes[name] = code_notes(table.path, name, used)
    return values


def _typed_rows(table: Table, codes: dict[str, list[str]]) -> list[Row]:
    """A column that is repeated with other values is left out, so only its use fails."""
    distinct = dict.fromkeys(zip(table.names, zip(*table.rows, strict=True), strict=False))
    counts = Counter(name for name, _ in distinct)
    alone = (
        replace(table, names=[name], rows=[[cell] for cell in cells])
        for name, cells in distinct
        if name and counts[name] == 1
    )
    columns = {part.names[0]: _without_codes(part, part.names[0], codes) for part in alone}
    return [{name: values[i] for name, values in columns.items()} for i in range(len(table.rows))]


def _rows(
    codes: dict[str, list[str]], path: Path, key: str
) -> dict[str | None, dict[str | None, Row]]:
    """By subject and then by session. None stands for a key that the table lacks."""
    if not path.is_file():
        return {}
    table, found = read_table(path, key), dict[str | None, dict[str | None, Row]]()
    subjects, sessions = (
        [each.removeprefix(prefix) for each in table.text(name)]
        if name == key or table.find(name)
        else [None] * len(table.rows)
        for name, prefix in _KEYS.items()
    )
    for subject, session, row in zip(subjects, sessions, _typed_rows(table, codes), strict=True):
        if session in found.setdefault(subject, {}):
            raise InputError(f"{path} has two rows for one {key}. Keep one.")
        found[subject][session] = row
    return found


def _scans(codes: dict[str, list[str]], path: Path) -> list[tuple[BidsFile, Row]]:
    if not path.is_file():
        return []
    table = read_table(path, "filename")
    entries = (BidsFile.of(Path(name.replace("\\", "/"))) for name in table.text("filename"))
    return [
        pair
        for pair in zip(entries, _typed_rows(table, codes), strict=True)
        if pair[0].suffix == "bold"
    ]


def _agreed(rows: Sequence[Row]) -> Row:
    """What all rows that have a value say alike."""
    known = {
        n: [row[n] for row in rows if not is_missing(row[n])] for n in (rows[0] if rows else ())
    }
    return {n: each[0] if each else rows[0][n] for n, each in known.items() if len(set(each)) < 2}


class StudyVariables:
    """What a dataset says of each subject, session and run. The more specific table wins."""

    def __init__(self, bids_dir: Path) -> None:
        self._root = bids_dir
        self.codes: dict[str, list[str]] = {}  # by variable, the warnings of coded missing values
        self._tables = cache(partial(_rows, self.codes))
        self._scans = cache(partial(_scans, self.codes))
        self.unread: list[str] = []  # why tables of phenotype/ were passed over

    @property
    def doubts(self) -> list[str]:
        """Why a variable may be missing."""
        notes = [f"A table was not read: {cause}" for cause in self.unread]
        with suppress(InputError):
            table = read_table(self._root / "participants.tsv", "participant_id")
            if repeated := [name for name, n in Counter(table.names).items() if name and n > 1]:
                notes.append(f"{table.path} repeats the column {listing(repeated)}. Keep one.")
        return notes

    def _row(self, path: Path, key: str, subject: str | None, session: str | None) -> Row:
        """Where no one session is meant, what the subject's sessions agree on."""
        table = self._tables(path, key)
        rows = table.get(subject) or table.get(None, {})
        if len(rows) == 1 and key == "participant_id" or session is None:
            return _agreed(list(rows.values()))
        return rows.get(session, {})

    @cached_property
    def _phenotypes(self) -> list[Path]:
        """The tables that can be read. Others must not stop a model that does not use them."""
        readable = []
        for path in sorted(self._root.glob("phenotype/*.tsv")):
            try:
                self._tables(path, "participant_id")
                readable.append(path)
            except InputError as error:
                self.unread.append(str(error))
        return readable

    def _phenotype(self, subject: str | None, session: str | None) -> Row:
        """Each column as `table.column`, and by its own name too where only one table has it."""
        rows = {p.stem: self._row(p, "participant_id", subject, session) for p in self._phenotypes}
        tables = (self._tables(path, "participant_id").values() for path in self._phenotypes)
        counts = Counter(n for t in tables for n in {n for s in t for r in s.values() for n in r})
        values = [
            (stem, n, v) for stem, row in rows.items() for n, v in row.items() if n not in _KEYS
        ]
        named = {f"{stem}.{name}": value for stem, name, value in values}
        return named | {name: value for _, name, value in values if counts[name] == 1}

    def of_scan(self, entities: Mapping[str, str]) -> Row:
        """What the rows of scans.tsv agree on, for the raw runs that have these entities."""
        subject, session = f"sub-{entities.get('sub')}", f"ses-{entities.get('ses')}"
        folder = self._root / subject
        paths = folder / f"{subject}_scans.tsv", folder / session / f"{subject}_{session}_scans.tsv"
        found: Row = {}
        for path in paths:
            found |= _agreed(
                [
                    row
                    for entry, row in self._scans(path)
                    if all(
                        entity_value(key, entities.get(key, value)) == value
                        for key, value in entry.entities.items()
                    )
                ]
            )
        return found

    def of(self, entities: Mapping[str, str]) -> Row:
        """For a subject, session or run, by the entities of its name."""
        subject, session = entities.get("sub"), entities.get("ses")
        found = self._phenotype(subject, session)
        found |= self._row(self._root / "participants.tsv", "participant_id", subject, session)
        for path in ("sessions.tsv", f"sub-{subject}/sub-{subject}_sessions.tsv"):
            found |= self._row(self._root / path, "session_id", subject, session)
        with suppress(InputError):  # as for phenotype/
            found |= self.of_scan(entities)
        return found
