"""Which of a BIDS dataset's runs the user, or a model, asked to leave out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import LEFT_OUT, ExitCode, InputError, listing
from ...io.bids.layout import passes
from ...io.bids.participants import StudyVariables, is_missing
from ...io.inheritance import BidsFile


def _comparable(value: Any) -> str:
    """A cell's value as lower-case text, in which 1.0 and 1 are the same."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value).lower()


def _entities_of_pattern(pattern: str) -> dict[str, str]:
    """The entities that a value of --exclude-run names. It may be a whole file name."""
    name = pattern
    if "." not in pattern:
        name = f"{pattern}_bold"
    entities = BidsFile.of(Path(name)).written
    if "sub" not in entities or len(entities) < 2:
        message = f"--exclude-run needs entities such as sub-01_run-2; it is {pattern!r}."
        raise InputError(message, ExitCode.USAGE)
    return {key: value for key, value in entities.items() if key != "desc"}


def _cell(row: Mapping[str, Any], column: str) -> Any:
    """A row's value in the column of this name, or else in one that differs only in case."""
    if column in row:
        return row[column]
    by_lower_case = {name.lower(): value for name, value in row.items()}
    return by_lower_case.get(column.lower())


def scan_columns(runs: Sequence[BidsFile], study: StudyVariables) -> set[str]:
    """The columns of scans.tsv that any of the `runs` has."""
    columns: set[str] = set()
    for run in runs:
        columns.update(study.of_scan(run.written))
    return columns


@dataclass(frozen=True)
class Exclusions:
    """The rules by which runs are left out.

    `runs` are the values of --exclude-run, such as "sub-01_run-2". `scans` has the values to keep,
    by column of scans.tsv.
    """

    runs: Sequence[str] = ()
    scans: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, runs: Sequence[str], scans: Sequence[str]) -> "Exclusions":
        """The exclusions that the values of --exclude-run and --keep-scans ask for."""
        values_to_keep: dict[str, list[str]] = {}
        for entry in scans:
            column, equals, value = entry.partition("=")
            if not equals:
                message = f"--keep-scans needs COLUMN=VALUE, such as usable=yes; it is {column!r}."
                raise InputError(message, ExitCode.USAGE)
            values_to_keep.setdefault(column, []).append(value)
        return cls(runs, values_to_keep)

    def check(
        self, all_runs: Sequence[BidsFile], study: StudyVariables, subjects: Sequence[str]
    ) -> None:
        """Refuse a rule that matches nothing, since a slip would leave the run in.

        A job that has only some `subjects` does not judge the others' patterns.
        """
        for pattern in self.runs:
            entities = _entities_of_pattern(pattern)
            if subjects and entities["sub"] not in subjects:
                continue
            if not any(passes(run, entities) for run in all_runs):
                message = f"--exclude-run {pattern} matches no preprocessed run."
                raise InputError(message, ExitCode.NOTHING_MATCHED)
        if not self.scans:
            return
        columns = scan_columns(all_runs, study)
        in_lower_case = {column.lower() for column in columns}
        unknown = sorted(column for column in self.scans if column.lower() not in in_lower_case)
        if unknown:
            raise InputError(
                f"No scans.tsv has the column {listing(unknown)}. "
                f"They have {listing(sorted(columns))}.",
                ExitCode.NOTHING_MATCHED,
            )

    def note(self, run: BidsFile, study: StudyVariables) -> str | None:
        """The warning that this run is left out, with the first cause; None if it stays."""
        causes = []
        for pattern in self.runs:
            if passes(run, _entities_of_pattern(pattern)):
                causes.append(f"as --exclude-run {pattern} asks")
        for column, values_to_keep in self.scans.items():
            value = _cell(study.of_scan(run.written), column)
            if _comparable(value) not in map(_comparable, values_to_keep):
                shown = "n/a" if is_missing(value) else value
                causes.append(f"since its {column!r} in scans.tsv is {shown}")
        if not causes:
            return None
        return f"{LEFT_OUT} {run.path.name}, {causes[0]}."
