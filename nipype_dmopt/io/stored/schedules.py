"""The summary.json of `dmopt schedule`.

A *schedule* is the order of a run's trials and of the pauses between them. Its *efficiency* is 1
over the contrasts' summed variance; see "Schedules" in docs/methods.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from ...model.contrasts import Contrast
from ...options.schedule import ScheduleOptions


@dataclass(frozen=True, kw_only=True)
class ScheduledRun:
    """One run's schedule, and how good it is.

    Efficiencies are divided by that of the median random schedule under the same rules.

    `efficiency_by_delay` is that of a fit under the canonical HRF, where the response is late by
    each of the summary's `delays`. `transitions` counts what follows each condition, and `guessed`
    is how often the best guess from that is right. `errors` are the t contrasts' standard errors,
    as one trial's peak over the noise's SD.
    """

    events: str  # its events file
    efficiency: float
    efficiency_by_delay: Sequence[float]
    errors: Mapping[str, float]
    transitions: Sequence[Sequence[int]]  # conditions × the conditions that follow
    guessed: float
    pause_correlation: float  # of each pause with the next
    longest_streak: int  # of trials of one condition


@dataclass(frozen=True, kw_only=True)
class Schedules:
    """The schedules of all runs, beside random ones under the same rules."""

    KIND: ClassVar[str] = "schedule"

    settings: ScheduleOptions
    conditions: Sequence[str]
    contrasts: Sequence[Contrast]
    runs: Sequence[ScheduledRun]
    pauses: Sequence[float]  # the least, the mean and the greatest, in seconds
    delays: Sequence[float]  # seconds
    random_efficiencies: Sequence[float]  # sorted, and divided by their median
    random_by_delay: Sequence[float]  # as `efficiency_by_delay`, for the random schedules
    random_guessed: float  # the median of their `guessed`
    warnings: Sequence[str]
