"""Warn where response times, or the way that they are modelled, can decide a contrast.

See "Response times" in docs/methods.md. A contrast's two *sides* are its conditions of positive and
of negative weight. `trials` has an array for each condition, of trials × (response time, duration),
in seconds.
"""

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
# A difference in mean response time brings a warning if it is both clear and large enough to
# matter. Two standard errors are the convention, and the other limits are round choices.
_CLEAR_DIFFERENCE = 2.0  # standard errors
_NOTABLE_DIFFERENCE = 0.03  # seconds
_FEWEST_ANSWERS = 3  # in a condition, for its mean and variance to count
_IN_THE_DURATIONS = 0.9  # their correlation with the response times
_ONE_SIDED = 0.5  # the difference between two sides' shares of trials that have a response time


def _trials_by_condition(paths: Iterable[str], options: TimingOptions) -> dict[str, Array]:
    """Each condition's response times and durations (trials × 2, in seconds), over all runs."""
    trials = defaultdict(list)
    for entry in paths:
        with suppress(InputError):  # other kinds of timing file, and flaws in a column not in use
            _, path = split_named(entry)
            table = read_table(path, "onset")
            labels = table.text(options.condition_column or "trial_type")
            times = table.numbers(options.response_time or COLUMN)
            times = without_codes(times, COLUMN)[0]
            durations = table.numbers("duration")
            for label, time, duration in zip(labels, times, durations, strict=True):
                trials[label].append([time, duration])
    return {label: np.array(rows) for label, rows in trials.items()}


def _is_answered(rows: Array) -> Array:
    """Whether each of a condition's trials has a response time."""
    return rows[:, 0] > 0


def _answered_trials(trials: Mapping[str, Array]) -> dict[str, Array]:
    """The trials that have a response time, of the conditions that have enough for a mean."""
    answered = {}
    for label, rows in trials.items():
        answered_rows = rows[_is_answered(rows)]
        if len(answered_rows) >= _FEWEST_ANSWERS:
            answered[label] = answered_rows
    return answered


def _share_answered(names: Sequence[str], trials: Mapping[str, Array]) -> float:
    """The mean, over these conditions, of the share of their trials that have a response time."""
    shares = [np.mean(_is_answered(trials[name])) for name in names]
    return float(np.mean(shares))


def _side_without_times(weights: Mapping[str, float], trials: Mapping[str, Array]) -> list[str]:
    """The conditions on one side of a contrast, if they lack the times that the other side has."""
    positive = [name for name in trials if weights.get(name, 0) > 0]
    negative = [name for name in trials if weights.get(name, 0) < 0]
    if not positive or not negative:
        return []
    excess = _share_answered(positive, trials) - _share_answered(negative, trials)
    if excess > _ONE_SIDED:
        return negative
    if excess < -_ONE_SIDED:
        return positive
    return []


def _durations_follow_times(rows: Array) -> bool:
    """Whether the trials' durations vary with their response times, and so model them."""
    times, durations = rows.T
    if not np.ptp(times) or not np.ptp(durations):
        return False
    correlation = np.corrcoef(times, durations)[0, 1]
    return bool(correlation > _IN_THE_DURATIONS)


def _sides_differ(weights: Mapping[str, float], trials: Mapping[str, Array]) -> bool:
    """Whether the mean response time of a contrast's two sides differs, and not their durations.

    Each side's weights are scaled to a sum of ±1. With those weights w, and a condition's n times
    having the mean m and the variance s², the difference is Σ w·m seconds. Its standard error is
    √(Σ w²·s²/n), as in Welch's test.
    """
    weights = {name: weight for name, weight in weights.items() if name in trials}
    positive_sum = sum(weight for weight in weights.values() if weight > 0)
    negative_sum = sum(weight for weight in weights.values() if weight < 0)
    if not positive_sum or not negative_sum:
        return False
    if _durations_follow_times(np.vstack([trials[name] for name in weights])):
        return False
    scaled_weights = []
    for weight in weights.values():
        side_sum = negative_sum if weight < 0 else positive_sum
        scaled_weights.append(weight / abs(side_sum))
    shares = np.array(scaled_weights)

    times_by_condition = [trials[name][:, 0] for name in weights]
    means = np.array([times.mean() for times in times_by_condition])
    variances = np.array([times.var(ddof=1) / len(times) for times in times_by_condition])
    difference = abs(shares @ means)
    standard_error = np.sqrt(shares**2 @ variances)
    return bool(difference > max(_CLEAR_DIFFERENCE * standard_error, _NOTABLE_DIFFERENCE))


def _one_sided_notes(
    contrasts: Sequence[Mapping[str, float]], trials: Mapping[str, Array]
) -> list[str]:
    """A warning where the regressor of --response-time would stand in for a contrast's side."""
    lacking: set[str] = set()
    for weights in contrasts:
        lacking.update(_side_without_times(weights, trials))
    if not lacking:
        return []
    return [
        f"Most trials of {listing(sorted(lacking))} have no response time, and those that they are "
        "contrasted with have one. The regressor of --response-time then takes up the "
        "difference, and can erase the contrast. For that contrast, leave out --response-time."
    ]


def response_time_notes(
    paths: Iterable[str],
    contrasts: Sequence[Mapping[str, float]],
    options: TimingOptions,
    remedy: str = f"Pass --response-time {COLUMN}.",
) -> list[str]:
    """A warning if the response times in these events files can decide one of the `contrasts`.

    `contrasts` are weights by condition. The words are the same for every subject, so that a
    study hears them once.
    """
    with_weights = [row for row in contrasts if row]  # FEAT writes zeros for one that a run lacks
    two_sided = [row for row in with_weights if min(row.values()) < 0 < max(row.values())]
    if not two_sided:
        return []
    trials = _trials_by_condition(paths, options)
    if options.response_time:
        return _one_sided_notes(two_sided, trials)
    if any(entry.endswith(COLUMN) for entry in options.modulators):
        return []
    answered = _answered_trials(trials)
    if not any(_sides_differ(weights, answered) for weights in two_sided):
        return []
    return [
        f"The events' {COLUMN} differs between contrasted conditions, and is not modelled. "
        f"Where activity lasts as long as the response takes, that passes for an effect. {remedy}"
    ]
