"""Find a run whose events do not fit its data as the other runs' do.

A `DelayFit` has the `energies` (delays × voxels): the χ² of the canonical HRF when it is made later
by each of `SCORED_DELAYS`, in seconds. Such fits add over runs. See "The delay map" in
docs/methods.md.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...methods.adaptive.delay import DelayFit
from ...model.library import SCORED_DELAYS

# These limits decide only whether a warning is given. They are round choices.
_MEDIAN_APART = 3.0  # seconds between a run and the others, in the median voxel
_QUARTILES_APART = 2  # seconds to the same side, at both quartiles
_CLEAR_STRENGTH = 25.0  # a run's χ² beyond its degrees of freedom: a z of about 5
_UNMISSABLE_STRENGTH = 2 * _CLEAR_STRENGTH  # in the others, for its absence from a run to count
_ABSENT = 0.1  # of the others' mean


class _Lag(NamedTuple):
    """A run's median delay in seconds. Lags sort by their distance from the canonical timing."""

    from_canonical: float  # without its sign
    from_others: float  # positive where the run is later


def _strength(delay_fit: DelayFit) -> Array:
    """Each voxel's χ² at its best delay, less what chance gives at any one."""
    return delay_fit.energies.max(axis=0) - delay_fit.dof


def _best_delays(delay_fit: DelayFit, voxels: Array) -> Array:
    """The delay in seconds that fits each of these voxels best."""
    return SCORED_DELAYS[delay_fit.energies[:, voxels].argmax(axis=0)]


def _lag(run: DelayFit, others: DelayFit, fewest: int) -> _Lag | None:
    """How far the run is from the canonical timing, and from the others', if it clearly departs."""
    is_clear = (_strength(run) > _CLEAR_STRENGTH) & (_strength(others) > _CLEAR_STRENGTH)
    if is_clear.sum() < fewest:
        return None
    delays = _best_delays(run, is_clear)
    differences = delays - _best_delays(others, is_clear)
    low, median, high = np.percentile(differences, [25, 50, 75])
    side = np.sign(median)
    nearer_quartile = min(low * side, high * side)
    if abs(median) >= _MEDIAN_APART and nearer_quartile > _QUARTILES_APART:
        return _Lag(abs(float(np.median(delays))), float(median))
    return None


def _is_silent(run: DelayFit, others: DelayFit, n_others: int, fewest: int) -> bool:
    """Whether a run lacks the response that the other runs show, at their delay."""
    usual_strength = _strength(others) / n_others
    voxels = np.flatnonzero(usual_strength > _UNMISSABLE_STRENGTH)
    if len(voxels) < fewest:
        return False
    best_rows = others.energies[:, voxels].argmax(axis=0)
    strength = run.energies[best_rows, voxels] - run.dof
    return bool(np.median(strength / usual_strength[voxels]) < _ABSENT)


def _lag_note(name: str, lag: _Lag) -> str:
    side = "later" if lag.from_others > 0 else "earlier"
    return (
        f"{name}: the response comes about {abs(lag.from_others):.0f} s {side} than in the rest of "
        "the data, which weakens the combined effects. Check this run's onsets."
    )


def odd_run_notes(runs: Mapping[str, DelayFit], total: DelayFit, fewest: int) -> list[str]:
    """Warn of runs that respond at another time than the rest; if none does, of silent runs.

    `runs` are by name, and add up to `total`. A verdict needs at least `fewest` voxels.
    """
    if len(runs) < 2:
        return []
    others = {name: total.minus(run) for name, run in runs.items()}
    lags = {}
    for name, run in runs.items():
        lag = _lag(run, others[name], fewest)
        if lag:
            lags[name] = lag
    if lags and len(runs) == 2:
        # Each departs from the other, so the one further from the canonical timing is named.
        furthest = max(lags, key=lambda name: lags[name])
        return [_lag_note(furthest, lags[furthest])]
    if lags:
        return [_lag_note(name, lag) for name, lag in lags.items()]

    notes = []
    for name, run in runs.items():
        if _is_silent(run, others[name], len(runs) - 1, fewest):
            notes.append(
                f"{name} lacks the response that the rest of the data show, which weakens the "
                "combined effects. Check that its events are its own, and that the task was done."
            )
    return notes
