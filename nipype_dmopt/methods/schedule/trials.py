"""The trials of a run, from `NAME:COUNT:SECONDS`, and the events that a schedule makes of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError, listing
from ...limits import check_limit
from ...model.events import Condition

_NUMBER = r"([0-9]*\.?[0-9]+|[0-9]+\.)"
_PHASE = re.compile(rf"(?:([^=]+)=)?{_NUMBER}(?:-{_NUMBER})?")
_LENGTHS = 5  # that a phase of varying length takes, evenly spread
_MOST_TRIALS = 20_000


@dataclass(frozen=True)
class _Phase:
    """A wait has no `name`."""

    name: str | None
    shortest: float
    longest: float


def _refusal(text: str, cause: str) -> InputError:
    return InputError(
        f"--conditions has {text!r}, {cause}. Write NAME:COUNT:SECONDS, as in 'faces:40:1' or "
        "'wm:20:cue=1,delay=4-8,probe=2'.",
        ExitCode.USAGE,
    )


def _parse(text: str) -> tuple[str, int, list[_Phase]]:
    """
    >>> name, count, phases = _parse("wm:20:cue=1,2-4,probe=2")
    >>> [phase.name for phase in phases], phases[1].longest
    (['wm_cue', None, 'wm_probe'], 4.0)
    """
    parts = [part.strip() for part in text.rsplit(":", 2)]
    if len(parts) != 3 or not parts[0]:
        raise _refusal(text, "which has not three parts")
    name, count, seconds = parts
    if not count.isdecimal() or not 0 < int(count) <= _MOST_TRIALS:
        raise _refusal(text, f"whose count is not a whole number from 1 to {_MOST_TRIALS:,}")
    phases, entries = [], seconds.replace(" ", "").split(",")
    for entry in entries:
        if not (match := _PHASE.fullmatch(entry)):
            raise _refusal(text, f"in which {entry!r} is no duration")
        event = f"{name}_{match[1]}" if match[1] else name if len(entries) == 1 else None
        phases.append(_Phase(event, *sorted([float(match[2]), float(match[3] or match[2])])))
    if not any(phase.name for phase in phases):
        raise _refusal(text, "in which no phase has a name")
    return name, int(count), phases


@dataclass(frozen=True)
class TrialSet:
    """A run's trials, in no order. Each has a condition, a length, and one event or more.

    `kinds` names the events' types, which are the columns of a design. `columns`, `offsets` and
    `durations` are trials × events; a column of −1 pads a trial that has fewer.
    """

    names: Sequence[str]
    kinds: Sequence[str]
    conditions: Array
    lengths: Array
    columns: Array
    offsets: Array
    durations: Array

    @classmethod
    def of(cls, texts: Sequence[str]) -> "TrialSet":
        check_limit("conditions", len(texts), "--conditions")
        parsed = list(map(_parse, texts))
        names = [name for name, _, _ in parsed]
        kinds = [phase.name for _, _, phases in parsed for phase in phases if phase.name]
        if repeated := {n for labels in (names, kinds) for n in labels if labels.count(n) > 1}:
            raise InputError(f"--conditions has {listing(sorted(repeated))} twice.", ExitCode.USAGE)

        counts = [count for _, count, _ in parsed]
        conditions = np.repeat(range(len(parsed)), counts)
        most = max(sum(phase.name is not None for phase in phases) for _, _, phases in parsed)
        columns = np.full((len(conditions), most), -1)
        offsets, durations = np.zeros((2, *columns.shape))
        lengths, rng = np.zeros(len(conditions)), np.random.default_rng(0)
        for index, (_, count, phases) in enumerate(parsed):
            members, slot = conditions == index, 0
            for phase in phases:
                levels = np.linspace(phase.shortest, phase.longest, _LENGTHS).round(3)
                seconds = rng.permutation(np.resize(levels[[2, 0, 4, 1, 3]], count))
                if phase.name:
                    columns[members, slot] = kinds.index(phase.name)
                    offsets[members, slot], durations[members, slot] = lengths[members], seconds
                    slot += 1
                lengths[members] += seconds
        return cls(names, kinds, conditions, lengths, columns, offsets, durations)

    @property
    def counts(self) -> Array:
        return np.bincount(self.conditions)


@dataclass(frozen=True)
class Schedule:
    """`order` indexes the trials. `pauses` lie between them, and the first starts at `start`."""

    trials: TrialSet
    order: Array
    pauses: Array
    start: float

    @property
    def onsets(self) -> Array:
        steps = self.trials.lengths[self.order[:-1]] + self.pauses
        return self.start + np.append(0, np.cumsum(steps))

    @property
    def sequence(self) -> Array:
        """Each trial's condition."""
        return self.trials.conditions[self.order]

    def events(self) -> tuple[Array, Array, Array, Array]:
        """Each event's trial, column, onset and duration, in the order of time."""
        trial, slot = np.nonzero(self.trials.columns[self.order] >= 0)
        at = self.order[trial], slot
        onsets = self.onsets[trial] + self.trials.offsets[at]
        return trial, self.trials.columns[at], onsets, self.trials.durations[at]

    def as_conditions(self) -> list[Condition]:
        _, columns, onsets, durations = self.events()
        return [
            Condition.of(name, onsets[columns == index], durations[columns == index])
            for index, name in enumerate(self.trials.kinds)
        ]
