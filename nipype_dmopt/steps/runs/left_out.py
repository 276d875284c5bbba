"""Which of a BIDS dataset's runs the user, or a model, asked to leave out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import LEFT_OUT, ExitCode, InputError, listing
from ...io.bids.layout import passes
from ...io.bids.participants import StudyVariables, is_missing
from ...io.inheritance import BidsFile


def _text(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).lower()


def _entities(pattern: str) -> dict[str, str]:
    entry = BidsFile.of(Path(pattern if "." in pattern else f"{pattern}_bold"))
    if "sub" not in entry.written or len(entry.written) < 2:
        message = f"--exclude-run needs entities such as sub-01_run-2; it is {pattern!r}."
        raise InputError(message, ExitCode.USAGE)
    return {key: value for key, value in entry.written.items() if key != "desc"}


@dataclass(frozen=True)
class Exclusions:
    """`runs` are patterns of entities. `scans` has the values to keep, by column of scans.tsv."""

    runs: Sequence[str] = ()
    scans: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, runs: Sequence[str], scans: Sequence[str]) -> "Exclusions":
        """From the flags."""
        kept: dict[str, list[str]] = {}
        for column, equals, value in (each.partition("=") for each in scans):
            if not equals:
                message = f"--keep-scans needs COLUMN=VALUE, such as usable=yes; it is {column!r}."
                raise InputError(message, ExitCode.USAGE)
            kept.setdefault(column, []).append(value)
        return cls(runs, kept)

    def check(
        self, every: Sequence[BidsFile], study: StudyVariables, subjects: Sequence[str]
    ) -> None:
        """Refuse what matches nothing, since a slip would leave the run in. A job that has only
        some `subjects` does not judge the others' patterns.
        """
        for pattern in self.runs:
            wanted = _entities(pattern)
            is_here = not subjects or wanted["sub"] in subjects
            if is_here and not any(passes(run, wanted) for run in every):
                message = f"--exclude-run {pattern} matches no preprocessed run."
                raise InputError(message, ExitCode.NOTHING_MATCHED)
        columns = {name for run in every if self.scans for name in study.of_scan(run.written)}
        if unknown := sorted(set(self.scans) - columns):
            raise InputError(
                f"No scans.tsv has the column {listing(unknown)}. They have {listing(columns)}.",
                ExitCode.NOTHING_MATCHED,
            )

    def note(self, run: BidsFile, study: StudyVariables) -> str | None:
        """That this run is left out, and why; or None."""
        causes = [
            f"as --exclude-run {each} asks" for each in self.runs if passes(run, _entities(each))
        ]
        for column, wanted in self.scans.items():
            row = study.of_scan(run.written)
            value = row.get(
                column, {name.lower(): v for name, v in row.items()}.get(column.lower())
            )
            if _text(value) not in map(_text, wanted):
                causes.append(
                    f"since its {column!r} in scans.tsv is {'n/a' if is_missing(value) else value}"
                )
        return f"{LEFT_OUT} {run.path.name}, {causes[0]}." if causes else None
