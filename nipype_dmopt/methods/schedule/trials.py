"""The trials of a run, from `NAME:COUNT:SECONDS`, and the events that a schedule makes of them.

A *condition* is one entry of --conditions. Its trials have one *phase* or more. A named phase is an
*event*, and any other is a wait. Each *kind* of event, such as `wm_cue`, gets a column of the
design. So a condition here may make several of a design's `Condition`s.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError, listing
from ...limits import check_limit
from ...model.events import Condition

_NUMBER = r"[0-9]*\.?[0-9]+|[0-9]+\."
# As in `2`, `4-8` or `delay=4-8`.
_PHASE = re.compile(rf"(?:(?P<label>[^=]+)=)?(?P<first>{_NUMBER})(?:-(?P<second>{_NUMBER}))?")
# A phase of varying length takes five lengths, evenly spread. They are dealt from the middle and
# then in opposite pairs, so that any count of trials has about the middle as its mean.
_ORDER_OF_LENGTHS = [2, 0, 4, 1, 3]
_MOST_TRIALS = 20_000  # of a condition; far more than any run holds
_NO_EVENT = -1  # the column that pads a trial with fewer events


@dataclass(frozen=True)
class _Phase:
    """A part of a trial, and the range of its length in seconds. A wait has no `name`."""

    name: str | None
    shortest: float
    longest: float

    def lengths(self, n_trials: int, rng: np.random.Generator) -> Array:
        """Its length in each of `n_trials`, to the millisecond and in random order."""
        levels = np.linspace(self.shortest, self.longest, len(_ORDER_OF_LENGTHS)).round(3)
        return rng.permutation(np.resize(levels[_ORDER_OF_LENGTHS], n_trials))


@dataclass(frozen=True)
class _TrialType:
    """One entry of --conditions."""

    name: str
    count: int
    phases: list[_Phase]

    @property
    def event_names(self) -> list[str]:
        return [phase.name for phase in self.phases if phase.name]


def _refusal(text: str, cause: str) -> InputError:
    """The error for an entry of --conditions that cannot be read."""
    return InputError(
        f"--conditions has {text!r}, {cause}. Write NAME:COUNT:SECONDS, as in 'faces:40:1' or "
        "'wm:20:cue=1,delay=4-8,probe=2'.",
        ExitCode.USAGE,
    )


def _parse(text: str) -> _TrialType:
    """Read one entry of --conditions.

    >>> phases = _parse("wm:20:cue=1,2-4,probe=2").phases
    >>> [phase.name for phase in phases], phases[1].longest
    (['wm_cue', None, 'wm_probe'], 4.0)
    """
    parts = [part.strip() for part in text.rsplit(":", 2)]
    if len(parts) != 3 or not parts[0]:
        raise _refusal(text, "which has not three parts")
    name, count, seconds = parts
    if not count.isdecimal() or not 0 < int(count) <= _MOST_TRIALS:
        raise _refusal(text, f"whose count is not a whole number from 1 to {_MOST_TRIALS:,}")

    entries = seconds.replace(" ", "").split(",")
    phases = []
    for entry in entries:
        match = _PHASE.fullmatch(entry)
        if not match:
            raise _refusal(text, f"in which {entry!r} is no duration")
        event_name = None
        if match["label"]:
            event_name = f"{name}_{match['label']}"
        elif len(entries) == 1:
            event_name = name
        first = float(match["first"])
        second = float(match["second"] or match["first"])
        phases.append(_Phase(event_name, min(first, second), max(first, second)))
    if not any(phase.name for phase in phases):
        raise _refusal(text, "in which no phase has a name")
    return _TrialType(name, int(count), phases)


def _repeated(names: list[str]) -> set[str]:
    return {name for name in names if names.count(name) > 1}


@dataclass(frozen=True)
class TrialSet:
    """A run's trials, in no order. Each has a condition, a length, and one event or more.

    `names` are the conditions', and `kinds` the events'. `conditions` and `lengths` have one value
    a trial: its index in `names`, and how long it lasts with all its phases.

    `columns`, `offsets` and `durations` are trials × events. A column is an index in `kinds`, and
    −1 pads a trial that has fewer events. Times are in seconds, and an offset is from the trial's
    onset.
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
        """The trials that the entries of --conditions describe."""
        check_limit("conditions", len(texts), "--conditions")
        trial_types = [_parse(text) for text in texts]
        names = [trial_type.name for trial_type in trial_types]
        kinds = []
        for trial_type in trial_types:
            kinds += trial_type.event_names
        repeated = _repeated(names) | _repeated(kinds)
        if repeated:
            raise InputError(f"--conditions has {listing(sorted(repeated))} twice.", ExitCode.USAGE)

        counts = [trial_type.count for trial_type in trial_types]
        conditions = np.repeat(range(len(trial_types)), counts)
        most_events = max(len(trial_type.event_names) for trial_type in trial_types)
        columns = np.full((len(conditions), most_events), _NO_EVENT)
        offsets = np.zeros(columns.shape)
        durations = np.zeros(columns.shape)
        lengths = np.zeros(len(conditions))
        rng = np.random.default_rng(0)  # the set is the same for every seed of the search
        for condition, trial_type in enumerate(trial_types):
            is_member = conditions == condition
            event = 0
            for phase in trial_type.phases:
                seconds = phase.lengths(trial_type.count, rng)
                if phase.name:
                    columns[is_member, event] = kinds.index(phase.name)
                    offsets[is_member, event] = lengths[is_member]
                    durations[is_member, event] = seconds
                    event += 1
                lengths[is_member] += seconds
        return cls(names, kinds, conditions, lengths, columns, offsets, durations)

    @property
    def counts(self) -> Array:
        """The number of each condition's trials, as a new array."""
        return np.bincount(self.conditions)


@dataclass(frozen=True)
class Schedule:
    """Some `trials` in an `order`, which indexes them, with `pauses` between them.

    The first trial is at `start`. Times are in seconds.
    """

    trials: TrialSet
    order: Array
    pauses: Array
    start: float

    @property
    def onsets(self) -> Array:
        """Each trial's onset."""
        intervals = self.trials.lengths[self.order[:-1]] + self.pauses
        return self.start + np.append(0, np.cumsum(intervals))

    @property
    def sequence(self) -> Array:
        """Each trial's condition."""
        return self.trials.conditions[self.order]

    def events(self) -> tuple[Array, Array, Array, Array]:
        """Each event's trial, column, onset and duration, in the order of time.

        The trial is given by its place in the schedule, and not by its index in the `TrialSet`.
        """
        places, events = np.nonzero(self.trials.columns[self.order] != _NO_EVENT)
        cells = (self.order[places], events)
        onsets = self.onsets[places] + self.trials.offsets[cells]
        return places, self.trials.columns[cells], onsets, self.trials.durations[cells]

    def as_conditions(self) -> list[Condition]:
        """The events of each kind, as a condition of a design."""
        _, columns, onsets, durations = self.events()
        conditions = []
        for column, name in enumerate(self.trials.kinds):
            is_of_kind = columns == column
            conditions.append(Condition.of(name, onsets[is_of_kind], durations[is_of_kind]))
        return conditions
