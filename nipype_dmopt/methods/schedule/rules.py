"""What a schedule must obey, random schedules that do, and how easy a schedule is to predict.

A *schedule* is an order of a run's trials and of the pauses between them. A *pause* runs from the
end of one trial to the start of the next. See "Schedules" in docs/methods.md.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from ...arrays import Array
from ...errors import ExitCode, InputError
from .trials import Schedule, TrialSet

_USUAL_LEAST_PAUSE = 1.0  # seconds; a round choice
_REST_BEFORE = 4.0  # seconds, for a baseline
_REST_AFTER = 10.0  # seconds, for the last response, which peaks after half of that
_MOST_AT_THE_ENDS = 0.25  # of the time that the least pauses leave over
_USUAL_RANGE = 5.0  # times the mean's excess over the least pause; an exponential seldom passes it
_FULLEST = 0.75  # of the range, for the mean pause; nearer the greatest, little jitter is left
_IDLE_SECONDS = 30.0  # a rest at the end that is worth a warning

_NO_JITTER = 1e-3  # of the range or of a second; a mean this near the least pause leaves none
# The exponential's rate is sought between these. They span `_FULLEST` to `_NO_JITTER`.
_LOWEST_RATE = -50
_HIGHEST_RATE = 2000
_NEARLY_UNIFORM = 1e-9  # a rate in place of 0, at which the formula is 0/0
_ROUNDING = 1e-9  # seconds


def _unmet(message: str) -> InputError:
    """The error for a rule that cannot be met."""
    return InputError(message, ExitCode.USAGE)


def _check_repeats(trials: TrialSet, max_repeats: int) -> None:
    """Refuse counts whose commonest condition must come more than `max_repeats` times in a row."""
    counts = trials.counts
    n_commonest = int(counts.max())
    n_others = int(counts.sum()) - n_commonest
    n_stretches = n_others + 1
    if n_commonest > max_repeats * n_stretches:
        name = trials.names[int(counts.argmax())]
        needed = math.ceil(n_commonest / n_stretches)
        raise _unmet(
            f"--max-repeats {max_repeats} cannot be met: the {n_others} other trials part the "
            f"{n_commonest} of {name!r} into at most {n_stretches} stretches. Allow "
            f"{needed}, or change the counts."
        )


def _check_time(trials: TrialSet, run_seconds: float, least_pause: float, tr: float) -> None:
    """Refuse a run that is too short for the trials and the least pauses between them."""
    trial_seconds = float(trials.lengths.sum())
    n_pauses = len(trials.lengths) - 1
    needed_seconds = trial_seconds + n_pauses * least_pause
    if needed_seconds <= run_seconds + _ROUNDING:
        return
    needed_volumes = int(np.ceil((needed_seconds + _REST_BEFORE + _REST_AFTER) / tr))
    longer_run = f"--volumes {needed_volumes} or more"
    if trial_seconds > run_seconds:
        raise _unmet(
            f"The trials of --conditions last {trial_seconds:g} s, and the run only "
            f"{run_seconds:g} s. Use fewer or shorter trials, or {longer_run}."
        )
    hundredths = np.floor(100 * (run_seconds - trial_seconds) / n_pauses)  # that a pause can last
    raise _unmet(
        f"The least --pause of {least_pause:g} s cannot be met: with it the trials take "
        f"{needed_seconds:g} s, and the run lasts {run_seconds:g} s. Allow {hundredths / 100:g} "
        f"s, or use fewer trials, or {longer_run}."
    )


def exponential_pauses(count: int, least: float, mean: float, greatest: float) -> Array:
    """Pauses in seconds: evenly spread quantiles of a truncated exponential, to the millisecond.

    Of all distributions with this range and mean, it has the greatest entropy. For the rate λ that
    gives the mean, the quantile p lies −ln(1 + p·(exp(−λ) − 1))/λ of the way along the range.

    >>> pauses = exponential_pauses(100, 1, 3, 9)
    >>> round(float(pauses.mean()), 2), bool(pauses.min() >= 1 and pauses.max() <= 9)
    (3.0, True)
    """
    pause_range = greatest - least
    if mean - least < _NO_JITTER * max(pause_range, 1) or not count:
        return np.full(count, least)
    probabilities = (np.arange(count) + 0.5) / count

    def quantiles(rate: float) -> Array:
        rate = rate or _NEARLY_UNIFORM
        at_unit_rate = -np.log1p(probabilities * np.expm1(-rate))
        return least + pause_range * at_unit_rate / rate

    rate = brentq(lambda rate: quantiles(rate).mean() - mean, _LOWEST_RATE, _HIGHEST_RATE)
    milliseconds = np.floor(1000 * quantiles(rate))  # downwards, so that the trials still fit
    return np.maximum(milliseconds / 1000, least)


@dataclass(frozen=True)
class Rules:
    """What all schedules of some `trials` have in common. Times are in seconds.

    Every schedule has these `pauses`, in some order, and at most `max_repeats` trials of one
    condition in a row. The first trial is at `start`, and `idle` seconds follow the last.
    """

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
        """Share a run's spare time among the pauses and its two ends.

        `pause`, if given, is the least and the greatest pause in seconds. Refuses what cannot be
        met, and names the rule that binds.
        """
        least, greatest = pause or (_USUAL_LEAST_PAUSE, np.inf)
        if least > greatest:
            raise _unmet(f"--pause must be MIN MAX; it is {least:g} {greatest:g}.")
        n_trials = len(trials.lengths)
        max_repeats = min(max_repeats or n_trials, int(trials.counts.max()))
        run_seconds = tr * volumes
        _check_repeats(trials, max_repeats)
        _check_time(trials, run_seconds, least, tr)

        n_pauses = n_trials - 1
        trial_seconds = trials.lengths.sum()
        spare = max(run_seconds - trial_seconds - n_pauses * least, 0)
        usual_rest = _REST_BEFORE + _REST_AFTER
        rest = min(usual_rest, _MOST_AT_THE_ENDS * spare)
        spare_per_pause = (spare - rest) / max(n_pauses, 1)
        if not pause:
            greatest = least + _USUAL_RANGE * spare_per_pause
        mean = least + min(spare_per_pause, _FULLEST * (greatest - least))
        pauses = exponential_pauses(n_pauses, least, mean, greatest)

        tenths_before = np.floor(10 * rest * _REST_BEFORE / usual_rest)
        start = float(tenths_before / 10)
        idle = run_seconds - start - trial_seconds - pauses.sum()
        return cls(trials, pauses, max_repeats, start, float(idle))

    def notes(self, tr: float) -> list[str]:
        """A warning if the run goes on too long after the last trial, or ends too soon."""
        if self.idle > _IDLE_SECONDS and len(self.pauses):
            spare_volumes = int((self.idle - _REST_AFTER) / tr)
            return [
                f"The greatest --pause leaves {self.idle:.0f} s after the last trial. Allow longer "
                f"pauses, add trials, or scan {spare_volumes} volumes fewer."
            ]
        if self.idle < _REST_AFTER / 2:
            return [
                f"The run ends {self.idle:.1f} s after the last trial, before its response peaks. "
                "Add a few volumes."
            ]
        return []

    def _random_sequence(self, rng: np.random.Generator) -> Array:
        """A random condition for each trial, with no more than `max_repeats` in a row.

        A condition's chance is in proportion to the trials that it has left. But the commonest is
        taken where the limit could not otherwise be kept to the end.
        """
        remaining = self.trials.counts
        n_trials = remaining.sum()
        sequence = np.empty(n_trials, int)
        previous = -1
        streak = 0
        for place, draw in enumerate(rng.random(n_trials)):
            weights = remaining.copy()
            if streak == self.max_repeats:
                weights[previous] = 0
            commonest = remaining.argmax()
            n_others = n_trials - place - remaining[commonest]
            if remaining[commonest] > self.max_repeats * n_others:
                weights = np.eye(len(remaining))[commonest]  # no other trial can be spared
            condition = np.searchsorted(np.cumsum(weights), draw * weights.sum(), side="right")

            if condition != previous:
                streak = 0
            streak += 1
            sequence[place] = condition
            remaining[condition] -= 1
            previous = int(condition)
        return sequence

    def random(self, rng: np.random.Generator) -> Schedule:
        """A random schedule that obeys the rules."""
        sequence = self._random_sequence(rng)
        order = np.empty(len(sequence), int)
        for condition in range(len(self.trials.names)):
            members = np.flatnonzero(self.trials.conditions == condition)
            order[sequence == condition] = rng.permutation(members)
        return Schedule(self.trials, order, rng.permutation(self.pauses), self.start)


def transitions(schedule: Schedule) -> Array:
    """How often each condition (row) is followed by each (column)."""
    sequence = schedule.sequence
    n_conditions = len(schedule.trials.names)
    cells = sequence[:-1] * n_conditions + sequence[1:]
    counts = np.bincount(cells, minlength=n_conditions**2)
    return counts.reshape(n_conditions, n_conditions)


def guessed_share(schedule: Schedule) -> float:
    """How often the best guess of the next condition, from the present one, is right."""
    n_right = transitions(schedule).max(axis=1).sum()
    n_guesses = max(len(schedule.pauses), 1)
    return float(n_right / n_guesses)


def standardised(pauses: Array) -> Array:
    """The `pauses` with a mean of 0 and an SD of 1, or zeros where they are all equal."""
    if not len(pauses):
        return pauses
    return (pauses - pauses.mean()) / max(pauses.std(), _ROUNDING)


def pause_correlation(schedule: Schedule) -> float:
    """The correlation of each pause with the next."""
    scores = standardised(schedule.pauses)
    products = scores[:-1] @ scores[1:]
    return float(products / max(len(scores), 1))
