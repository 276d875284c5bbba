"""The options of a search for schedules."""

from dataclasses import dataclass
from typing import ClassVar

from .base import Options, option
from .effective import USUAL_NOISE
from .first_level import TR_RANGE


@dataclass(frozen=True)
class ScheduleOptions(Options):
    """the rules of a schedule"""

    IS_OF_RUNS: ClassVar[bool] = False

    conditions: tuple[str, ...] = option(
        (),
        "each condition's trials in a run. SECONDS may list phases, as in "
        "'wm:20:cue=1,delay=4-8,probe=2'; one with no name is a wait",
        str,
        count="+",
        metavar="NAME:COUNT:SECONDS",
        common=True,
    )
    tr: float | None = option(
        None, "repetition time", within=TR_RANGE, metavar="SECONDS", common=True
    )
    volumes: int | None = option(
        None, "a run's length", int, within=(10, 100_000), metavar="N", common=True
    )
    pause: tuple[float, float] | None = option(
        None,
        "the least and greatest seconds from one trial's end to the next one's onset; by default "
        "1, and as much as the run has room for",
        count=2,
        metavar=("MIN", "MAX"),
        common=True,
    )
    max_repeats: int | None = option(
        None,
        "the most trials of one condition in a row; by default only --predictability limits them",
        int,
        within=(1, 1e6),
        metavar="N",
        common=True,
    )
    runs: int = option(1, "runs, which all differ", int, within=(1, 1000), metavar="N", common=True)
    predictability: float = option(
        0.15,
        "how well the next trial and pause may be guessed, from 0, as in a random schedule, to 1, "
        "which allows blocks",
        within=(0, 1),
        metavar="SHARE",
    )
    autocorrelation: float = option(
        USUAL_NOISE["autocorrelation"],
        "the noise's AR(1) coefficient",
        within=(-0.9, 0.99),
        metavar="RHO",
    )
    high_pass: float = option(128.0, "cut-off of the fit's drift, or 0 for none", metavar="SECONDS")
    hrf_spread: float = option(
        1.5, "SD of the responses' time to peak", within=(0, 10), metavar="SECONDS"
    )
    seed: int = option(0, "seed of the search", int, metavar="N")
