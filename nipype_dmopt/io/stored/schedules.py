"""The summary.json of `dmopt schedule`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from ...model.contrasts import Contrast
from ...options.schedule import ScheduleOptions


@dataclass(frozen=True, kw_only=True)
class ScheduledRun:
    """One run's schedule, and how good it is.

    Efficiencies are over that of the median random schedule under the same rules.

    `efficiency_by_delay` is that of a fit under the canonical HRF, where the response is late by
    each of the summary's `delays`. `transitions` counts what follows each condition, and `guessed`
    is how often the best guess from that is right. `errors` are the t contrasts' standard errors,
    as one trial's peak over the noise's SD.
    """

    events: str
    efficiency: float
    efficiency_by_delay: Sequence[float]
    errors: Mapping[str, float]
    transitions: Sequence[Sequence[int]]
    guessed: float
    pause_correlation: float
    longest_streak: int


@dataclass(frozen=True, kw_only=True)
class Schedules:
    """The schedules of all runs, beside random ones under the same rules.

    `pauses` are the least, the mean and the greatest.
    """

    KIND: ClassVar[str] = "schedule"

    settings: ScheduleOptions
    conditions: Sequence[str]
    contrasts: Sequence[Contrast]
    runs: Sequence[ScheduledRun]
    pauses: Sequence[float]
    delays: Sequence[float]
    random_efficiencies: Sequence[float]
    random_by_delay: Sequence[float]
    random_guessed: float
    warnings: Sequence[str]
