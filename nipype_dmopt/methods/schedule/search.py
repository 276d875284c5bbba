"""Simulated annealing over the order of the trials and of the pauses.

A *move* rearranges a *stretch* of a few neighbouring trials and the pauses between them, so nothing
else shifts. A *sweep* makes moves in many stretches of the run at once, and so costs about as much
a trial, however long the run is. Each move is judged by the exact change that it makes to G and N
(see `variance.py`), away from the run's ends, times the variance's slopes. The best schedule is
chosen by its exact variance.

What makes a schedule easy to predict has a price, which rises until the limits are kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...arrays import Array
from .rules import Rules, guessed_share, pause_correlation, standardised, transitions
from .trials import Schedule
from .variance import LAG_STEP, ContrastVariance, Slopes, boxes

_MOST_SWEEPS = 3000  # a round choice
_SWEEPS_A_TRIAL = 50  # a short run has few orders to try
_STRETCH = 6  # trials; they span about one response
_MOVES_AT_ONCE = 12  # for each stretch, among which staying is one
# Round choices, in units of one trial's share of the log variance.
_HOTTEST = 0.8
_COLDEST = 0.05
_PRICE_STEP = 0.1  # for a limit that is passed by 1
_ROUNDING = 1e-9  # by which a limit may be passed

_OUTSIDE = -1  # the condition of a trial beyond the run's ends
_NO_GUESS = -2  # the guess of what follows such a trial, which is never right


def _towards_certainty(usual: float, predictability: float) -> float:
    """The value that lies a share, the `predictability`, of the way from `usual` to 1."""
    return usual + predictability * (1 - usual)


@dataclass(frozen=True)
class Limits:
    """The most that is allowed of `guessed_share`, and of the size of `pause_correlation`.

    The first is how often the next condition can be guessed from the present one. The second is the
    correlation of one pause with the next.
    """

    guessed: float
    correlation: float

    @classmethod
    def of(cls, random: list[Schedule], predictability: float) -> "Limits":
        """The limits that lie a share of the way from what is usual to certainty.

        That share is the `predictability`, and what is usual is the median of `random` schedules.
        For pauses, the way is that of the squared correlation, which is the share that is guessed.
        """
        shares = [guessed_share(schedule) for schedule in random]
        correlations = [pause_correlation(schedule) for schedule in random]
        usual_share = float(np.median(shares))
        usual_square = float(np.median(np.square(correlations)))
        return cls(
            guessed=_towards_certainty(usual_share, predictability),
            correlation=_towards_certainty(usual_square, predictability) ** 0.5,
        )

    def excess(self, schedule: Schedule) -> Array:
        """By how much a schedule passes each of the two limits; negative where it keeps one."""
        guessed = guessed_share(schedule)
        correlation = abs(pause_correlation(schedule))
        return np.array([guessed - self.guessed, correlation - self.correlation])


def _swaps(count: int) -> Array:
    """The orders (orders × places) of `count` things: unchanged, and then with each two swapped."""
    first, second = np.triu_indices(count, 1)
    orders = np.tile(np.arange(count), (len(first) + 1, 1))
    rows = np.arange(1, len(orders))
    orders[rows, first] = second
    orders[rows, second] = first
    return orders


def _moves(width: int) -> tuple[Array, Array]:
    """The orders of the trials and of the pauses (moves × places), in a stretch of `width` trials.

    The first move changes nothing. The others swap two trials, two pauses, or both.
    """
    trial_orders = _swaps(width)
    pause_orders = _swaps(width - 1)
    trial_swaps = range(1, len(trial_orders))
    pause_swaps = range(1, len(pause_orders))
    single = [*product(trial_swaps, [0]), *product([0], pause_swaps)]
    double = list(product(trial_swaps, pause_swaps))
    # Single swaps are repeated, so that they are drawn about as often as double ones.
    repeats = len(double) // len(single) + 1
    trial_rows, pause_rows = np.transpose([(0, 0), *single * repeats, *double])
    return trial_orders[trial_rows], pause_orders[pause_rows]


def _in_context(values: Array, starts: Array, moved: Array, reach: int, fill: int) -> Array:
    """The `moved` values (stretches × moves × places), with `reach` more on either side.

    Those come from the run's `values`, in which the stretches have these `starts`. Beyond the run's
    ends they are `fill`.
    """
    _, n_moves, n_places = moved.shape
    padded = np.pad(values, reach, constant_values=fill)
    windows = padded[starts[:, None] + np.arange(n_places + 2 * reach)]
    in_context = np.repeat(windows[:, None], n_moves, axis=1)
    in_context[:, :, reach:-reach] = moved
    return in_context


def _in_pairs(by_event: Array, partners: slice) -> tuple[Array, Array]:
    """Two views of stretches × moves × events, which broadcast to all pairs of events.

    A pair has one event of a move, and one of that move's partner among the moves.
    """
    return by_event[..., None], by_event[:, partners, None]


def _moved_onsets(schedule: Schedule, starts: Array, order: Array, pause_places: Array) -> Array:
    """The trials' onsets after each move (stretches × moves × trials). A stretch's first stays."""
    lengths = schedule.trials.lengths[order[:, :, :-1]]
    intervals = lengths + schedule.pauses[pause_places]
    since_start = np.zeros(order.shape)
    since_start[:, :, 1:] = np.cumsum(intervals, axis=2)
    return schedule.onsets[starts, None, None] + since_start


def _right_guesses(schedule: Schedule, sequences: Array) -> Array:
    """How often the schedule's best guess of the next condition is right, in each of `sequences`.

    They are stretches × moves × trials, and the result is stretches × moves.
    """
    best_guesses = transitions(schedule).argmax(axis=1)
    guess_after = np.append(best_guesses, _NO_GUESS)  # `_OUTSIDE` indexes the last entry
    is_right = guess_after[sequences[..., :-1]] == sequences[..., 1:]
    return np.sum(is_right, axis=2)


def _pause_products(schedule: Schedule, starts: Array, pause_places: Array) -> Array:
    """Each move's sum of products of neighbouring standardised pauses: stretches × moves."""
    scores = standardised(schedule.pauses)
    moved = _in_context(scores, starts, scores[pause_places], reach=1, fill=0)
    return np.sum(moved[..., :-1] * moved[..., 1:], axis=2)


def _has_streak(sequences: Array, length: int) -> Array:
    """Whether each of `sequences` (stretches × moves × trials) has `length` alike in a row."""
    windows = sliding_window_view(sequences, length, axis=2)
    is_streak = (windows == windows[..., :1]).all(axis=3)
    return is_streak.any(axis=2)


class _Annealing:
    """Makes sweeps over schedules that obey some `rules`."""

    def __init__(self, rules: Rules, variance: ContrastVariance, rng: np.random.Generator) -> None:
        trials = rules.trials
        self._trials = trials
        self._rng = rng
        self._n_trials = len(trials.lengths)
        self._width = min(_STRETCH, self._n_trials)
        self._has_repeat_limit = rules.max_repeats < trials.counts.max()
        # The trials to either side of a stretch that bear on its transitions and streaks.
        self._reach = rules.max_repeats if self._has_repeat_limit else 1
        self._trial_moves, self._pause_moves = _moves(self._width)
        self._overlaps, self._duration_indices = variance.overlaps(trials)
        self._event_widths, heights = boxes(trials.durations)
        self._is_event = trials.columns >= 0
        self._event_heights = heights * self._is_event

    def _random_starts(self) -> Array:
        """The first trials of stretches that lie too far apart to form a streak together."""
        gap = max(self._width, self._reach + 1)
        last = self._n_trials - self._width
        first = np.clip(self._rng.integers(1 - self._width, gap + 1), 0, last)
        starts = np.arange(first, last + 1, self._width + gap)
        if self._rng.random() < 0.5:  # count from either end, so that both get as many moves
            return starts
        return last - starts

    def _variance_changes(self, order: Array, onsets: Array, slopes: Slopes) -> Array:
        """What each move changes in the log variance: stretches × moves.

        The trials' `order` and `onsets` are stretches × moves × trials. The first move is none.

        G and N are quadratic in the stimuli. So a move from the events e₀ to e changes them by a
        term that is linear in e − e₀, and by ⟨e, e⟩ − 2⟨e, e₀⟩ + ⟨e₀, e₀⟩.
        """
        n_stretches, n_moves, _ = order.shape

        def by_event(table: Array) -> Array:
            """Stretches × moves × events, from a table of trials × events."""
            return table[order].reshape(n_stretches, n_moves, -1)

        columns = by_event(self._trials.columns)
        widths = by_event(self._event_widths)
        durations = by_event(self._duration_indices)
        is_event = by_event(self._is_event)
        events_a_trial = self._trials.columns.shape[1]
        starts = np.repeat(onsets, events_a_trial, axis=2) + by_event(self._trials.offsets)
        centres = starts + widths / 2
        at_unit_height = slopes.of_events(columns, starts, widths)
        linear = np.sum(at_unit_height * by_event(self._event_heights), axis=2)

        def inner_products(partners: slice) -> Array:
            """The products of each move's events with those of its partner among the moves."""
            first_centres, second_centres = _in_pairs(centres, partners)
            seconds_apart = np.abs(first_centres - second_centres)
            lags = (seconds_apart / LAG_STEP + 0.5).astype(int)
            lags = np.minimum(lags, self._overlaps.shape[3] - 1)
            weights = slopes.by_gram[:, *_in_pairs(columns, partners)]
            overlaps = self._overlaps[:, *_in_pairs(durations, partners), lags]
            are_events = np.logical_and(*_in_pairs(is_event, partners))
            return np.sum(weights * overlaps * are_events, axis=(0, 3, 4))

        with_itself = inner_products(slice(None))
        with_present = inner_products(slice(0, 1))
        present_with_itself = with_itself[:, :1]
        linear_change = linear - linear[:, :1]
        return linear_change + with_itself - 2 * with_present + present_with_itself

    def sweep(
        self, schedule: Schedule, slopes: Slopes, prices: Array, temperature: float
    ) -> Schedule:
        """The schedule after each stretch takes one of a few moves, by the Boltzmann distribution.

        The two `prices` are those of a right guess, and of the pauses' correlation.
        """
        starts = self._random_starts()
        moves = self._rng.integers(len(self._trial_moves), size=(len(starts), _MOVES_AT_ONCE))
        moves[:, 0] = 0
        # Each of these is stretches × moves × places.
        order = schedule.order[starts[:, None, None] + self._trial_moves[moves]]
        pause_places = starts[:, None, None] + self._pause_moves[moves]
        onsets = _moved_onsets(schedule, starts, order, pause_places)
        conditions = self._trials.conditions[order]
        sequences = _in_context(schedule.sequence, starts, conditions, self._reach, _OUTSIDE)

        guess_price, correlation_price = prices
        correlation_sign = np.sign(pause_correlation(schedule))
        pause_products = _pause_products(schedule, starts, pause_places)
        costs = self._variance_changes(order, onsets, slopes)
        costs += guess_price * _right_guesses(schedule, sequences)
        costs += correlation_price * correlation_sign * pause_products
        if self._has_repeat_limit:
            costs[_has_streak(sequences, self._reach + 1)] = np.inf

        # The least cost under Gumbel noise is a draw in proportion to exp(−cost/temperature).
        noise = temperature * self._rng.gumbel(size=costs.shape)
        taken = np.argmin(costs - noise, axis=1)
        stretches = np.arange(len(starts))
        places = starts[:, None] + np.arange(self._width)
        new_order = schedule.order.copy()
        new_order[places] = order[stretches, taken]
        new_pauses = schedule.pauses.copy()
        new_pauses[places[:, :-1]] = schedule.pauses[pause_places[stretches, taken]]
        return replace(schedule, order=new_order, pauses=new_pauses)


def anneal(
    rules: Rules,
    variance: ContrastVariance,
    limits: Limits,
    rng: np.random.Generator,
    progress: Callable[[float], object] = lambda _: None,
    sweeps: int | None = None,
) -> Schedule:
    """The schedule of least variance within the `limits`; or else the nearest to them."""
    schedule = rules.random(rng)
    n_trials = len(schedule.order)
    if n_trials < 2:
        return schedule
    annealing = _Annealing(rules, variance, rng)
    trial_share = 1 / n_trials
    sweeps = sweeps or min(_MOST_SWEEPS, _SWEEPS_A_TRIAL * n_trials)
    temperatures = np.geomspace(_HOTTEST, _COLDEST, sweeps) * trial_share
    prices = np.zeros(2)
    best = schedule
    best_score = (np.inf, np.inf)
    for n_done, temperature in enumerate(temperatures, start=1):
        slopes = variance.slopes(schedule)
        excess = limits.excess(schedule)
        violation = float(np.maximum(excess - _ROUNDING, 0).sum())
        score = (violation, slopes.variance)  # keeping the limits comes first
        if score < best_score:
            best = schedule
            best_score = score
        # The price of a limit rises while it is passed, and falls while it is kept.
        prices = np.maximum(prices + _PRICE_STEP * trial_share * excess, 0)
        schedule = annealing.sweep(schedule, slopes, prices, temperature)
        progress(n_done / sweeps)
    return best
