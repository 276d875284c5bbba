"""Tell unlike events apart by their timing alone, so that no label informs an estimate.

A stimulus and its button press, or brief and long trials, drive different regions. One regressor
for them all would leak each kind's response into the other's estimates.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.special import bdtrc

from ...arrays import Array
from ...model.events import Condition

_APART = 1.5  # the ratio between two durations, with none between them, that makes two kinds
_FEWEST = 3  # trials of a kind, in a run on average
_CYCLES = (2, 3, 4)  # events in a trial of several phases
_REGULAR, _CHANCE = 0.7, 1e-3  # the share of the trials that are whole, and its p under no order


def _by_duration(durations: Array, fewest: int) -> Array:
    """The limits between classes of duration."""
    ordered, limits, last = np.sort(durations), [], 0
    for at in np.flatnonzero(ordered[1:] > _APART * ordered[:-1]) + 1:
        if min(at - last, len(ordered) - at) >= fewest:
            limits.append((ordered[at - 1] + ordered[at]) / 2)
            last = int(at)
    return np.array(limits)


def _burst_sizes(gaps: Array, pause: float) -> Array:
    """How many events lie between the gaps that are longer than `pause`."""
    return np.diff([-1, *np.flatnonzero(gaps > pause), len(gaps)])


def _by_phase(onsets: Sequence[Array]) -> list[Array]:
    """Each event's place in its trial, where pauses clearly cut the runs into equal bursts."""
    gaps = [np.diff(each) for each in onsets]
    every, best = np.concatenate(gaps), (_CHANCE, np.inf, 1)
    for pause, cycle in product(
        np.percentile(every, range(20, 85, 2)) if len(every) else (), _CYCLES
    ):
        sizes = np.concatenate([_burst_sizes(each, pause) for each in gaps])
        whole = int(np.sum(sizes % cycle == 0))
        if np.median(sizes) == cycle and whole >= _REGULAR * len(sizes):
            best = min(best, (float(bdtrc(whole - 1, len(sizes), 1 / cycle)), pause, cycle))
    _, pause, cycle = best
    places = ([np.arange(size) for size in _burst_sizes(each, pause)] for each in gaps)
    return [np.concatenate(each) % cycle for each in places]


def trial_kinds(runs: Sequence[Condition]) -> list[Array]:
    """A number for each event of each run, in order of onset, that means the same in all runs.

    >>> trial_kinds([Condition.of("", range(0, 70, 10), [1, 6, 6, 1, 1.2, 1, 5])])[0]
    array([0, 1, 1, 0, 0, 0, 1])
    """
    limits = _by_duration(np.concatenate([run.durations for run in runs]), _FEWEST * len(runs))
    phases = _by_phase([run.onsets for run in runs])
    return [
        phase * (len(limits) + 1) + np.searchsorted(limits, run.durations)
        for run, phase in zip(runs, phases, strict=True)
    ]
