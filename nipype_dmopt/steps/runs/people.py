"""Whose the runs of a study are, and in which group each subject is."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from ...errors import ExitCode, InputError, counted
from ...io.inheritance import subject_in
from ...io.tables.slips import is_missing_level
from ...model.contrasts import check_labels
from .gather import Source

T = TypeVar("T")


def _require_one_a_run(values: Sequence[str], runs: int, what: str) -> None:
    if len(values) != runs:
        message = f"There are {runs} BOLD runs but {len(values)} {what}. Give one a run."
        raise InputError(message, ExitCode.USAGE)


@dataclass(frozen=True)
class People:
    """`labels` has one for each run. With `are_positions`, they only number the runs."""

    labels: Sequence[str]
    are_positions: bool = False
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, sources: Sequence[Source], given: Sequence[str]) -> "People":
        """As `given`; else one subject a run, unless the paths name people who have several."""
        if given:
            _require_one_a_run(given, len(sources), "subjects")
            check_labels(list(dict.fromkeys(given)), "subjects")
            return cls(given)
        in_paths = [subject_in(source.bold[0]) if source.bold else None for source in sources]
        positions = [f"{number:02}" for number in range(1, len(sources) + 1)]
        if max(Counter(filter(None, in_paths)).values(), default=0) < 2:
            return cls(positions, are_positions=True)
        labels = [label or f"file{number}" for number, label in enumerate(in_paths, 1)]
        said = (
            f"By the sub- labels in their paths, the {len(labels)} runs are those of "
            f"{counted(len(set(labels)), 'subject')}"
        )
        if len(set(labels)) == 1:
            note = f"{said}. Each is taken for a subject, so results hold for that person alone."
            return cls(positions, are_positions=True, notes=[note])
        check_labels(list(dict.fromkeys(labels)), "subjects")
        return cls(labels, notes=[f"{said}, and each counts once. --subjects overrides that."])

    def by_subject(self, items: Sequence[T]) -> dict[str, list[T]]:
        """Of `items` that have one for each run."""
        subjects: dict[str, list[T]] = {}
        for label, item in zip(self.labels, items, strict=True):
            subjects.setdefault(label, []).append(item)
        return subjects

    def groups(self, of_runs: Sequence[str]) -> dict[str, str]:
        """Each subject's group, from each run's."""
        if not of_runs:
            return {}
        _require_one_a_run(of_runs, len(self.labels), "groups")
        groups = {}
        for label, (group, *others) in self.by_subject(of_runs).items():
            if any(other != group for other in others):
                message = f"Subject {label} is in more than one group. Give all its runs one."
                raise InputError(message)
            if is_missing_level(group):
                raise InputError(
                    f"The group of subject {label} is {group!r}, which is a code for no value. "
                    "Give their group, or leave them out. If it is a real group, rename it."
                )
            groups[label] = group
        return groups
