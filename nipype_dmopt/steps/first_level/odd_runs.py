"""Find a run whose events do not fit its data as the other runs' do."""

from collections.abc import Mapping

import numpy as np

from ...arrays import Array
from ...methods.adaptive.delay import DelayFit
from ...model.library import SCORED_DELAYS

_APART = 3.0  # seconds
_CLEAR = 25.0  # a run's χ² beyond its degrees of freedom: a z of about 5
_ABSENT = 0.1  # of the others' mean


def _strength(found: DelayFit) -> Array:
    return found.energies.max(axis=0) - found.dof


def _lag(own: DelayFit, others: DelayFit, enough: int) -> tuple[float, float] | None:
    """How far the run is from the canonical timing, and from the others', if it clearly departs."""
    clear = (_strength(own) > _CLEAR) & (_strength(others) > _CLEAR)
    if clear.sum() < enough:
        return None
    here, there = (SCORED_DELAYS[each.energies[:, clear].argmax(axis=0)] for each in (own, others))
    low, median, high = np.percentile(here - there, [25, 50, 75])
    is_apart = abs(median) >= _APART and min(low * np.sign(median), high * np.sign(median)) > 2
    return (abs(float(np.median(here))), float(median)) if is_apart else None


def _is_silent(own: DelayFit, others: DelayFit, count: int, enough: int) -> bool:
    """Whether it lacks the response that `count` other runs show, at their delay."""
    usual = _strength(others) / count
    clear = np.flatnonzero(usual > 2 * _CLEAR)
    shown = own.energies[others.energies[:, clear].argmax(axis=0), clear] - own.dof
    return len(clear) >= enough and bool(np.median(shown / usual[clear]) < _ABSENT)


def odd_runs(runs: Mapping[str, DelayFit], total: DelayFit, enough: int) -> list[str]:
    """`runs` are by name, and add up to `total`. A verdict needs `enough` voxels."""
    if len(runs) < 2:
        return []
    rest = {name: total.minus(own) for name, own in runs.items()}
    lags = {name: lag for name in runs if (lag := _lag(runs[name], rest[name], enough))}
    if lags and len(runs) == 2:  # each departs from the other
        name = max(lags, key=lags.__getitem__)
        lags = {name: lags[name]}
    notes = [
        f"{name}: the response comes about {abs(lag):.0f} s {'later' if lag > 0 else 'earlier'} "
        "than in the rest of the data, which weakens the combined effects. Check this run's onsets."
        for name, (_, lag) in lags.items()
    ]
    return notes + [
        f"{name} lacks the response that the rest of the data show, which weakens the combined "
        "effects. Check that its events are its own, and that the task was done."
        for name, own in runs.items()
        if not lags and _is_silent(own, rest[name], len(runs) - 1, enough)
    ]
