"""Warn where response times, or the way that they are modelled, can decide a contrast."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np

from ...arrays import Array
from ...errors import InputError, listing
from ...io.tables.events import split_named
from ...io.tables.slips import without_codes
from ...io.tables.table import read_table
from ...options.first_level import TimingOptions

COLUMN = "response_time"  # as BIDS names it
_CLEAR, _NOTABLE = 2.0, 0.03  # a difference in standard errors, and in seconds
_IN_THE_DURATIONS = 0.9  # their correlation with the response times
_ONE_SIDED = 0.5  # the difference between two sides' shares of trials that have a response time


def _by_condition(paths: Iterable[str], options: TimingOptions) -> dict[str, Array]:
    """Each condition's response times and durations (trials × 2), over all runs."""
    trials = defaultdict(list)
    for path in paths:
        with suppress(InputError):  # other kinds of timing file, and flaws in a column not in use
            table = read_table(split_named(path)[1], "onset")
            labels = table.text(options.condition_column or "trial_type")
            times = without_codes(table.numbers(options.response_time or COLUMN), COLUMN)[0]
            for label, *row in zip(labels, times, table.numbers("duration"), strict=True):
                trials[label].append(row)
    return {label: np.array(rows) for label, rows in trials.items()}


def _answered(trials: Mapping[str, Array]) -> dict[str, Array]:
    """The trials that have a response time, of the conditions that have enough for a mean."""
    answered = {label: rows[rows[:, 0] > 0] for label, rows in trials.items()}
    return {label: rows for label, rows in answered.items() if len(rows) > 2}


def _side_without_times(weights: Mapping[str, float], trials: Mapping[str, Array]) -> list[str]:
    """The conditions on one side of a contrast, if they lack the times that the other side has."""
    sides = [[name for name in trials if sign * weights.get(name, 0) > 0] for sign in (1, -1)]
    if not all(sides):
        return []
    shares = [np.mean([np.mean(trials[name][:, 0] > 0) for name in side]) for side in sides]
    return sides[int(np.argmin(shares))] if np.ptp(shares) > _ONE_SIDED else []


def _differ(weights: Mapping[str, float], trials: Mapping[str, Array]) -> bool:
    """Whether the mean response time of a contrast's two sides differs, and not their durations."""
    own = {name: weight for name, weight in weights.items() if name in trials}
    sides = [sum(w for w in own.values() if sign * w > 0) for sign in (1, -1)]
    if not all(sides):
        return False
    times, durations = np.vstack([trials[name] for name in own]).T
    if (
        np.ptp(times)
        and np.ptp(durations)
        and np.corrcoef(times, durations)[0, 1] > _IN_THE_DURATIONS
    ):
        return False
    shares = np.array([weight / abs(sides[weight < 0]) for weight in own.values()])
    means = np.array([trials[name][:, 0].mean() for name in own])
    errors = np.array([trials[name][:, 0].var(ddof=1) / len(trials[name]) for name in own])
    return bool(abs(shares @ means) > max(_CLEAR * np.sqrt(shares**2 @ errors), _NOTABLE))


def response_time_notes(
    paths: Iterable[str],
    contrasts: Sequence[Mapping[str, float]],
    options: TimingOptions,
    remedy: str = f"Pass --response-time {COLUMN}.",
) -> list[str]:
    """`contrasts` are weights by condition. The words are the same for every subject, so that a
    study hears them once.
    """
    opposed = [row for row in contrasts if min(row.values()) < 0 < max(row.values())]
    trials = _by_condition(paths, options) if opposed else {}
    if options.response_time:
        lacking = sorted({name for row in opposed for name in _side_without_times(row, trials)})
        if not lacking:
            return []
        return [
            f"Most trials of {listing(lacking)} have no response time, and those that they are "
            "contrasted with have one. The regressor of --response-time then takes up the "
            "difference, and can erase the contrast. For that contrast, leave out --response-time."
        ]
    if any(entry.endswith(COLUMN) for entry in options.modulators):
        return []
    if not any(_differ(row, _answered(trials)) for row in opposed):
        return []
    return [
        f"The events' {COLUMN} differs between contrasted conditions, and is not modelled. "
        f"Where activity lasts as long as the response takes, that passes for an effect. {remedy}"
    ]
