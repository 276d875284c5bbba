"""The variables of participants.tsv and of sessions files."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from ...errors import InputError, listing
from ..tables.table import Table, read_table


def participant_values(bids_dir: Path, column: str, subjects: Sequence[str]) -> list[str]:
    """Each subject's entry in a column, as text."""
    table = read_table(bids_dir / "participants.tsv", "participant_id")
    labels = (each.removeprefix("sub-") for each in table.text("participant_id"))
    values = dict(zip(labels, table.text(column), strict=True))
    if lacking := [each for each in dict.fromkeys(subjects) if values.get(each, "") in ("", "n/a")]:
        raise InputError(
            f"{table.path} gives no {column!r} for subject {listing(lacking)}. Fill it in."
        )
    return [values[each] for each in subjects]


def typed_column(table: Table, name: str) -> Any:
    """As pandas types a column, and so pybids: whole numbers, decimals, truth values or text."""
    import pandas as pd

    cells = [None if cell in ("", "n/a") else cell for cell in table.text(name)]
    if all(re.fullmatch(r"[-+]?[0-9]{1,18}", cell or "") for cell in cells):
        return pd.Series([int(cell or 0) for cell in cells], dtype=int)
    if any(cells) and all(cell.lower() in ("true", "false") for cell in filter(None, cells)):
        return pd.Series([cell and cell.lower() == "true" for cell in cells])
    try:
        return pd.Series(table.numbers(name))
    except InputError:
        return pd.Series(cells, dtype=object)


def _rows(path: Path, key: str, prefix: str) -> dict[str, dict[str, Any]]:
    if not path.is_file():
        return {}
    table = read_table(path, key)
    labels = [each.removeprefix(prefix) for each in table.text(key)]
    if len(set(labels)) < len(labels):
        raise InputError(f"{path} has two rows for one {key}. Keep one.")
    columns = {name: list(typed_column(table, name)) for name in table.names if name}
    return {
        label: {name: values[i] for name, values in columns.items()}
        for i, label in enumerate(labels)
    }


class StudyVariables:
    """What a dataset says of each subject and session."""

    def __init__(self, bids_dir: Path) -> None:
        self._root, self._tables = bids_dir, cache(_rows)

    def of(self, subject: str | None, session: str | None) -> dict[str, Any]:
        own = self._root / f"sub-{subject}/sub-{subject}_sessions.tsv"
        found = self._tables(self._root / "participants.tsv", "participant_id", "sub-").get(
            subject or "", {}
        )
        for path in (self._root / "sessions.tsv", own) if session else ():
            found = found | self._tables(path, "session_id", "ses-").get(str(session), {})
        return found
