"""Invented experiments."""

from collections.abc import Sequence

import numpy as np

from ..model.events import Condition

_FINAL_REST = 10  # seconds without an onset, so that the last response peaks within the run
_BLOCK_LENGTHS = (10, 30)  # seconds; the usual range


def event_design(
    rng: np.random.Generator,
    seconds: float,
    names: Sequence[str] = ("a", "b"),
    gaps: tuple[float, float] = (2.0, 8.0),
    duration: float = 1.0,
) -> list[Condition]:
    """A rapid design: trials in random order, with onsets a uniform number of seconds apart."""
    most_trials = int(seconds / gaps[0])
    intervals = rng.uniform(*gaps, most_trials)
    onsets = np.cumsum(intervals).round(2)
    onsets = onsets[onsets < seconds - _FINAL_REST]
    condition_of_trial = rng.permutation(len(onsets)) % len(names)
    conditions = []
    for index, name in enumerate(names):
        conditions.append(Condition.of(name, onsets[condition_of_trial == index], duration))
    return conditions


def block_design(
    rng: np.random.Generator, seconds: float, names: Sequence[str] = ("a",)
) -> list[Condition]:
    """Alternating blocks of 10 to 30 s with as much rest between them, at a random phase."""
    length = round(rng.uniform(*_BLOCK_LENGTHS), 1)
    period = 2 * length
    first_onset = rng.uniform(0, period)
    onsets = np.arange(first_onset, seconds - _FINAL_REST, period).round(2)
    conditions = []
    for index, name in enumerate(names):
        conditions.append(Condition.of(name, onsets[index :: len(names)], length))
    return conditions
