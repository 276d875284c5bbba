"""Invented experiments."""

from collections.abc import Sequence

import numpy as np

from ..model.events import Condition


def event_design(
    rng: np.random.Generator,
    seconds: float,
    names: Sequence[str] = ("a", "b"),
    gaps: tuple[float, float] = (2.0, 8.0),
    duration: float = 1.0,
) -> list[Condition]:
    """A rapid design: trials in random order, with onsets a uniform number of seconds apart."""
    onsets = np.cumsum(rng.uniform(*gaps, int(seconds / gaps[0]))).round(2)
    onsets = onsets[onsets < seconds - 10]
    kinds = rng.permutation(len(onsets)) % len(names)
    return [Condition.of(name, onsets[kinds == i], duration) for i, name in enumerate(names)]


def block_design(
    rng: np.random.Generator, seconds: float, names: Sequence[str] = ("a",)
) -> list[Condition]:
    """Alternating blocks of 10 to 30 s with as much rest between them, at a random phase."""
    length = round(rng.uniform(10, 30), 1)
    onsets = np.arange(rng.uniform(0, 2 * length), seconds - 10, 2 * length).round(2)
    return [Condition.of(name, onsets[i :: len(names)], length) for i, name in enumerate(names)]
