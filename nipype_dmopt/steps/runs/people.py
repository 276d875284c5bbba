"""Whose the runs of a study are, and in which group each subject is."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from ...errors import ExitCode, InputError, counted
from ...io.inheritance import subject_in
from ...io.tables.slips import is_missing_level
from ...model.contrasts import check_labels
from .gather import GivenRun

T = TypeVar("T")


@dataclass(frozen=True)
class People:
    """`labels` has one for each run. With `are_positions`, they only number the runs."""

    labels: Sequence[str]
    are_positions: bool = False
    notes: Sequence[str] = ()
    inputs: str = "BOLD runs"  # what the labels are of

    def require_one_each(self, values: Sequence[str], what: str) -> None:
        if len(values) != len(self.labels):
            raise InputError(
                f"There are {len(self.labels)} {self.inputs} but {len(values)} {what}. Give one "
                "for each.",
                ExitCode.USAGE,
            )

    @classmethod
    def of(cls, sources: Sequence[GivenRun], given: Sequence[str]) -> "People":
        return cls.of_paths([source.bold[0] if source.bold else "" for source in sources], given)

    @classmethod
    def of_paths(
        cls, paths: Sequence[str], given: Sequence[str], inputs: str = "BOLD runs"
    ) -> "People":
        """As `given`; else one subject a path, unless the paths name people who have several."""
        positions = [f"{number:02}" for number in range(1, len(paths) + 1)]
        numbered = cls(positions, are_positions=True, inputs=inputs)
        if given:
            numbered.require_one_each(given, "subjects")
            check_labels(list(dict.fromkeys(given)), "subjects")
            return cls(given, inputs=inputs)
        in_paths = list(map(subject_in, paths))
        if max(Counter(filter(None, in_paths)).values(), default=0) < 2:
            return numbered
        labels = [label or f"file{number}" for number, label in enumerate(in_paths, 1)]
        said = (
            f"By the sub- labels in their paths, the {len(labels)} {inputs.removeprefix('BOLD ')} "
            f"are those of {counted(len(set(labels)), 'subject')}"
        )
        if len(set(labels)) == 1:
            note = f"{said}. Each is taken for a subject, so results hold for that person alone."
            return replace(numbered, notes=[note])
        check_labels(list(dict.fromkeys(labels)), "subjects")
        note = f"{said}, and each counts once. --subjects overrides that."
        return cls(labels, notes=[note], inputs=inputs)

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
        self.require_one_each(of_runs, "groups")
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
