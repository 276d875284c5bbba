"""Which subject each run of a study belongs to, and in which group each subject is."""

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
    """The subject of each of a study's inputs, which are runs or folders of fits.

    `labels` has one for each input. With `are_positions`, they are just "01", "02" and so on, since
    each input was taken for a subject. `notes` are warnings.
    """

    labels: Sequence[str]
    are_positions: bool = False
    notes: Sequence[str] = ()
    inputs: str = "BOLD runs"  # what the labels are of

    def require_one_each(self, values: Sequence[str], noun: str) -> None:
        """Refuse `values` that are not one for each input. The message calls them `noun`."""
        if len(values) != len(self.labels):
            raise InputError(
                f"There are {len(self.labels)} {self.inputs} but {len(values)} {noun}. Give one "
                "for each.",
                ExitCode.USAGE,
            )

    @classmethod
    def of(cls, sources: Sequence[GivenRun], user_labels: Sequence[str]) -> "People":
        """The subjects of runs, by the rule of `of_paths`."""
        paths = [source.bold[0] if source.bold else "" for source in sources]
        return cls.of_paths(paths, user_labels)

    @classmethod
    def of_paths(
        cls, paths: Sequence[str], user_labels: Sequence[str], inputs: str = "BOLD runs"
    ) -> "People":
        """The subjects of these paths, which are the `user_labels` if there are any.

        Otherwise each path is one subject, unless their sub- labels name several subjects and one
        of those is repeated.
        """
        positions = [f"{number:02}" for number in range(1, len(paths) + 1)]
        numbered = cls(positions, are_positions=True, inputs=inputs)
        if user_labels:
            numbered.require_one_each(user_labels, "subjects")
            check_labels(list(dict.fromkeys(user_labels)), "subjects")
            return cls(user_labels, inputs=inputs)

        path_labels = [subject_in(path) for path in paths]
        counts = Counter(label for label in path_labels if label)
        if all(count == 1 for count in counts.values()):
            return numbered
        labels = [label or f"file{number}" for number, label in enumerate(path_labels, 1)]
        subjects = list(dict.fromkeys(labels))
        finding = (
            f"By the sub- labels in their paths, the {len(labels)} {inputs.removeprefix('BOLD ')} "
            f"are those of {counted(len(subjects), 'subject')}"
        )
        if len(subjects) == 1:
            note = f"{finding}. Each is taken for a subject, so results hold for that person alone."
            return replace(numbered, notes=[note])
        check_labels(subjects, "subjects")
        note = f"{finding}, and each counts once. --subjects overrides that."
        return cls(labels, notes=[note], inputs=inputs)

    def by_subject(self, items: Sequence[T]) -> dict[str, list[T]]:
        """Sort `items`, of which each run has one, by subject."""
        subjects: dict[str, list[T]] = {}
        for label, item in zip(self.labels, items, strict=True):
            subjects.setdefault(label, []).append(item)
        return subjects

    def groups(self, run_groups: Sequence[str]) -> dict[str, str]:
        """Each subject's group, from each run's."""
        if not run_groups:
            return {}
        self.require_one_each(run_groups, "groups")
        groups = {}
        for label, (group, *others) in self.by_subject(run_groups).items():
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
