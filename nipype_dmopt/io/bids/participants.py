"""The variables of participants.tsv."""

from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError, listing
from ..tables.table import read_table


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
