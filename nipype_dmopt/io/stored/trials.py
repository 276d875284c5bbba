"""Single trials: a run's list of them, and the summary of their estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from .provenance import Provenance
from .summaries import MapsSummary

TABLE = "trials.tsv"
EFFECTS = "effects.npy"  # trials × locations, beside a run's summary in the work folder


@dataclass(frozen=True)
class TrialList:
    """A run's trials, in order of onset.

    Each sequence has one entry a trial. `others` are the events table's columns but for onset and
    duration, as text. Trials that are alike in duration and timing share a number in `kinds`.
    """

    KIND: ClassVar[str] = "trial-list"

    conditions: Sequence[str]
    others: Mapping[str, Sequence[str]]
    kinds: Sequence[int]


@dataclass(frozen=True, kw_only=True)
class TrialSummary(MapsSummary, Provenance):
    """The summary of the trials' estimates, of one run or of all.

    `repeated` counts the conditions with two estimated trials or more, on which the map of
    reliability rests. It is 0 where there is no such map, and None for one run's summary.
    """

    KIND: ClassVar[str] = "trials"

    trials: int
    not_estimated: int
    repeated: int | None = None
