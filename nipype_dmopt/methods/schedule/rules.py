"""What a schedule must obey, and random schedules that do."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ...arrays import Array
from ...errors import ExitCode, InputError
from .trials import Schedule, TrialSet

_USUAL_LEAST_PAUSE = 1.0  # seconds
_BEFORE, _AFTER = 4.0, 10.0  # seconds of rest, for a baseline and for the last response
_MOST_AT_THE_ENDS = 0.25  # of the time that the least pauses leave over
_USUAL_RANGE = 5.0  # times the mean's excess over the least pause; an exponential seldom passes it
_FULLEST = 0.75  # of the range, for the mean pause; nearer the greatest, little jitter is left
_IDLE_SECONDS = 30.0  # a rest at the end that is worth a warning


def _unmet(message: str) -> InputError:
    return InputError(message, ExitCode.USAGE)


def _check_repeats(trials: TrialSet, most: int) -> None:
    counts = trials.counts
    largest, others = int(counts.max()), int(counts.sum() - counts.max())
    if largest > most * (others + 1):
        raise _unmet(
            f"--max-repeats {most} cannot be met: the {others} other trials part the {largest} of "
            f"{trials.names[int(counts.argmax())]!r} into at most {others + 1} stretches. Allow "
            f"{-(-largest // (others + 1))}, or change the counts."
        )


def _check_time(trials: TrialSet, seconds: float, least: float, tr: float) -> None:
    busy, gaps = float(trials.lengths.sum()), len(trials.lengths) - 1
    needed = busy + gaps * least
    if needed <= seconds + 1e-9:
        return
    more = f"--volumes {int(np.ceil((needed + _BEFORE + _AFTER) / tr))} or more"
    if busy > seconds:
        raise _unmet(
            f"The trials of --conditions last {busy:g} s, and the run only {seconds:g} s. Use "
            f"fewer or shorter trials, or {more}."
        )
    raise _unmet(
        f"The least --pause of {least:g} s cannot be met: with it the trials take {needed:g} s, "
        f"and the run lasts {seconds:g} s. Allow {np.floor(100 * (seconds - busy) / gaps) / 100:g} "
        f"s, or use fewer trials, or {more}."
    )


def exponential_pauses(count: int, least: float, mean: float, greatest: float) -> Array:
    """Evenly spread quantiles of a truncated exponential, to the millisecond.

    Of all distributions with this range and mean, it has the greatest entropy.

    >>> pauses = exponential_pauses(100, 1, 3, 9)
    >>> round(float(pauses.mean()), 2), bool(pauses.min() >= 1 and pauses.max() <= 9)
    (3.0, True)
    """
    if mean - least < 1e-3 * max(greatest - least, 1) or not count:
        return np.full(count, least)
    shares = (np.arange(count) + 0.5) / count

    def quantiles(rate: float) -> Array:
        rate = rate or 1e-9
        return least + (greatest - least) * -np.log1p(shares * np.expm1(-rate)) / rate

    rate = brentq(lambda rate: quantiles(rate).mean() - mean, -50, 2000)
    return np.maximum(np.floor(1000 * quantiles(rate)) / 1000, least)


@dataclass(frozen=True)
class Rules:
    """Every schedule has these `pauses`, in some order. `idle` seconds follow the last trial."""

    trials: TrialSet
    pauses: Array
    max_repeats: int
    start: float
    idle: float

    @classmethod
    def of(
        cls,
        trials: TrialSet,
        tr: float,
        volumes: int,
        pause: tuple[float, float] | None = None,
        max_repeats: int | None = None,
    ) -> "Rules":
        """Refuses what cannot be met, and names the rule that binds."""
        (least, greatest), seconds = pause or (_USUAL_LEAST_PAUSE, np.inf), tr * volumes
        if least > greatest:
            raise _unmet(f"--pause must be MIN MAX; it is {least:g} {greatest:g}.")
        max_repeats = min(max_repeats or len(trials.lengths), int(trials.counts.max()))
        _check_repeats(trials, max_repeats)
        _check_time(trials, seconds, least, tr)

        gaps = len(trials.lengths) - 1
        spare = max(seconds - trials.lengths.sum() - gaps * least, 0)
        at_the_ends = min(_BEFORE + _AFTER, _MOST_AT_THE_ENDS * spare)
        excess = (spare - at_the_ends) / max(gaps, 1)
        greatest = greatest if pause else least + _USUAL_RANGE * excess
        mean = least + min(excess, _FULLEST * (greatest - least))
        pauses = exponential_pauses(gaps, least, mean, greatest)
        start = float(np.floor(10 * at_the_ends * _BEFORE / (_BEFORE + _AFTER)) / 10)
        idle = seconds - start - trials.lengths.sum() - pauses.sum()
        return cls(trials, pauses, max_repeats, start, float(idle))

    def notes(self, tr: float) -> list[str]:
        if self.idle > _IDLE_SECONDS and len(self.pauses):
            return [
                f"The greatest --pause leaves {self.idle:.0f} s after the last trial. Allow longer "
                f"pauses, add trials, or scan {int((self.idle - _AFTER) / tr)} volumes fewer."
            ]
        if self.idle < _AFTER / 2:
            return [
                f"The run ends {self.idle:.1f} s after the last trial, before its response peaks. "
                "Add a few volumes."
            ]
        return []

    def _random_sequence(self, rng: np.random.Generator) -> Array:
        """Each condition is drawn as often as it has trials left, unless that leads nowhere."""
        left, most = self.trials.counts, self.max_repeats
        sequence, streak = np.full(left.sum(), -1), 0
        for place, chance in enumerate(rng.random(len(sequence))):
            weights, last = left.copy(), sequence[place - 1]
            if streak == most:
                weights[last] = 0
            largest = left.argmax()
            if left[largest] > most * (len(sequence) - place - left[largest]):
                weights = np.eye(len(left))[largest]  # no other trial can be spared
            chosen = np.searchsorted(np.cumsum(weights), chance * weights.sum(), "right")
            sequence[place], streak = chosen, streak + 1 if chosen == last else 1
            left[chosen] -= 1
        return sequence

    def random(self, rng: np.random.Generator) -> Schedule:
        sequence = self._random_sequence(rng)
        order = np.empty(len(sequence), int)
        for condition in range(len(self.trials.names)):
            members = np.flatnonzero(self.trials.conditions == condition)
            order[sequence == condition] = rng.permutation(members)
        return Schedule(self.trials, order, rng.permutation(self.pauses), self.start)


def transitions(schedule: Schedule) -> Array:
    """How often each condition (row) is followed by each (column)."""
    sequence, count = schedule.sequence, len(schedule.trials.names)
    return np.bincount(sequence[:-1] * count + sequence[1:], minlength=count**2).reshape(count, -1)


def guessed_share(schedule: Schedule) -> float:
    """How often the best guess of the next condition, from the present one, is right."""
    return float(transitions(schedule).max(axis=1).sum() / max(len(schedule.pauses), 1))


def standardised(pauses: Array) -> Array:
    return (pauses - pauses.mean()) / max(pauses.std(), 1e-9) if len(pauses) else pauses


def pause_correlation(schedule: Schedule) -> float:
    """That of each pause with the next."""
    scores = standardised(schedule.pauses)
    return float(scores[:-1] @ scores[1:] / max(len(scores), 1))
