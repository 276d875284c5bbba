"""Single trials: a run's list of them, and the summary of their estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from .provenance import Provenance
from .summaries import MapsSummary

TABLE = "trials.tsv"
EFFECTS = "effects.npy"  # beside a run's summary in the work folder


@dataclass(frozen=True)
class TrialList:
    """A run's trials, in order of onset.

    `others` are the events table's other columns, as text. `kinds` number the trials that are alike
    in timing.
    """

    KIND: ClassVar[str] = "trial-list"

    conditions: Sequence[str]
    others: Mapping[str, Sequence[str]]
    kinds: Sequence[int]


@dataclass(frozen=True, kw_only=True)
class TrialSummary(MapsSummary, Provenance):
    """The summary of the trials' estimates, of one run or of all.

    `repeated` counts the conditions that the reliability map rests on.
    """

    KIND: ClassVar[str] = "trials"

    trials: int
    not_estimated: int
    repeated: int | None = None
