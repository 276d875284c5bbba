"""Tell unlike events apart by their timing alone, so that no label informs an estimate.

A stimulus and its button press, or brief and long trials, drive different regions. One regressor
for them all would leak each kind's response into the other's estimates.

A *label* is a condition's name. An event's *kind* combines its class of duration with its *phase*,
which is its place in a trial of several events. A *burst* is a series of events between two long
gaps, and the *cycle* is the number of events in a trial.

A run is given as one `Condition` that holds all of its events, sorted by onset.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.special import bdtrc

from ...arrays import Array
from ...model.events import Condition

# All of these are round choices.
_APART = 1.5  # the ratio between two durations, with none between them, that makes two kinds
_FEWEST = 3  # trials of a kind, in a run on average
_CYCLES = (2, 3, 4)  # events in a trial of several phases
_PAUSE_PERCENTILES = range(20, 85, 2)  # of the gaps between events, tried as the pause of a trial
_LEAST_WHOLE = 0.7  # the share of the bursts that must be whole trials
_CHANCE = 1e-3  # the p of that share under no order must be less


def _duration_limits(durations: Array, fewest: int) -> Array:
    """The limits between classes of duration, each of which has the `fewest` trials or more."""
    ordered = np.sort(durations)
    is_jump = ordered[1:] > _APART * ordered[:-1]
    limits = []
    class_start = 0
    for jump in np.flatnonzero(is_jump) + 1:
        n_below = jump - class_start
        n_above = len(ordered) - jump
        if min(n_below, n_above) >= fewest:
            limits.append((ordered[jump - 1] + ordered[jump]) / 2)
            class_start = int(jump)
    return np.array(limits)


def _burst_sizes(gaps: Array, pause: float) -> Array:
    """How many events lie between the gaps that are longer than `pause`."""
    last_events = np.flatnonzero(gaps > pause)
    return np.diff([-1, *last_events, len(gaps)])


def _clearest_cycle(gaps_by_run: Sequence[Array]) -> tuple[float, int]:
    """The pause that most clearly cuts the runs into equal bursts, and the events in a burst.

    Gaps are the seconds between onsets. A burst is *whole* if its size is a multiple of the cycle,
    which by chance has the probability 1/cycle. The least binomial p wins. Where none is clear, the
    pause is infinite and the cycle is 1.
    """
    all_gaps = np.concatenate(gaps_by_run)
    if not len(all_gaps):
        return np.inf, 1
    best = (_CHANCE, np.inf, 1)  # p, pause and cycle; ties go to the shorter pause
    for pause, cycle in product(np.percentile(all_gaps, _PAUSE_PERCENTILES), _CYCLES):
        sizes = np.concatenate([_burst_sizes(gaps, pause) for gaps in gaps_by_run])
        n_whole = int(np.sum(sizes % cycle == 0))
        if np.median(sizes) == cycle and n_whole >= _LEAST_WHOLE * len(sizes):
            p = float(bdtrc(n_whole - 1, len(sizes), 1 / cycle))
            best = min(best, (p, pause, cycle))
    _, pause, cycle = best
    return pause, cycle


def _phases(onsets_by_run: Sequence[Array]) -> list[Array]:
    """Each event's place in its trial, where pauses clearly cut the runs into equal bursts."""
    gaps_by_run = [np.diff(onsets) for onsets in onsets_by_run]
    pause, cycle = _clearest_cycle(gaps_by_run)
    phases = []
    for gaps in gaps_by_run:
        places = [np.arange(size) for size in _burst_sizes(gaps, pause)]
        phases.append(np.concatenate(places) % cycle)
    return phases


def trial_kinds(runs: Sequence[Condition]) -> list[Array]:
    """A number for each event of each run, in order of onset, that means the same in all runs.

    >>> trial_kinds([Condition.of("", range(0, 70, 10), [1, 6, 6, 1, 1.2, 1, 5])])[0]
    array([0, 1, 1, 0, 0, 0, 1])
    """
    durations = np.concatenate([run.durations for run in runs])
    limits = _duration_limits(durations, _FEWEST * len(runs))
    n_classes = len(limits) + 1
    phases_by_run = _phases([run.onsets for run in runs])
    kinds = []
    for run, phases in zip(runs, phases_by_run, strict=True):
        duration_classes = np.searchsorted(limits, run.durations)
        kinds.append(phases * n_classes + duration_classes)
    return kinds
