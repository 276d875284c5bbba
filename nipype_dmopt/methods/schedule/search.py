"""Simulated annealing over the order of the trials and of the pauses.

A move rearranges a few neighbouring trials and the pauses between them, so nothing else shifts.
Moves are made in many stretches of the run at once, and so a sweep costs about as much a trial,
however long the run is. Each is judged by the exact change that it makes to G and N, away from the
run's ends, times the variance's slopes. The best schedule is chosen by its exact variance.

What makes a schedule easy to predict has a price, which rises until the limits are kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...arrays import Array
from .rules import Rules, guessed_share, pause_correlation, standardised, transitions
from .trials import Schedule
from .variance import LAG_STEP, ContrastVariance, Slopes, boxes

_MOST_SWEEPS, _SWEEPS_A_TRIAL = 3000, 50  # a short run has few orders to try
_STRETCH = 6  # trials; they span about one response
_MOVES_AT_ONCE = 12  # for each stretch, among which staying is one
_HOTTEST, _COLDEST = 0.8, 0.05  # times one trial's share of the log variance
_PRICE_STEP = 0.1  # times that share, for a limit that is passed by 1


@dataclass(frozen=True)
class Limits:
    """On `guessed_share` and on the size of `pause_correlation`."""

    guessed: float
    correlation: float

    @classmethod
    def of(cls, random: list[Schedule], predictability: float) -> "Limits":
        """That share of the way from what is usual in `random` schedules to certainty.

        For pauses, the way is that of the squared correlation, which is the share that is guessed.
        """
        guessed = float(np.median(list(map(guessed_share, random))))
        explained = float(np.median(np.square(list(map(pause_correlation, random)))))
        guessed, explained = (
            usual + predictability * (1 - usual) for usual in (guessed, explained)
        )
        return cls(guessed, explained**0.5)

    def excess(self, schedule: Schedule) -> Array:
        correlation = abs(pause_correlation(schedule))
        return np.array([guessed_share(schedule) - self.guessed, correlation - self.correlation])


def _moves(width: int) -> tuple[Array, Array]:
    """Each swap of two trials, of two pauses, or of both: their orders, as moves × places."""

    def swaps(count: int) -> Array:
        first, second = np.triu_indices(count, 1)
        orders = np.tile(np.arange(count), (len(first) + 1, 1))
        rows = np.arange(1, len(orders))
        orders[rows, first], orders[rows, second] = second, first
        return orders

    trials, pauses = swaps(width), swaps(width - 1)
    alone = [(t, 0) for t in range(1, len(trials))] + [(0, p) for p in range(1, len(pauses))]
    both = [(t, p) for t in range(1, len(trials)) for p in range(1, len(pauses))]
    of_trials, of_pauses = np.transpose([(0, 0), *alone * (len(both) // len(alone) + 1), *both])
    return trials[of_trials], pauses[of_pauses]


class _Annealing:
    def __init__(self, rules: Rules, variance: ContrastVariance, rng: np.random.Generator) -> None:
        self._rules, self._rng, trials = rules, rng, rules.trials
        self._count = len(trials.lengths)
        self._width = min(_STRETCH, self._count)
        self._is_limited = rules.max_repeats < trials.counts.max()
        self._context = rules.max_repeats if self._is_limited else 1
        self._trial_moves, self._pause_moves = _moves(self._width)
        self._overlaps, self._duration_indices = variance.overlaps(trials)
        self._widths, heights = boxes(trials.durations)
        self._is_event = trials.columns >= 0
        self._heights = heights * self._is_event

    def _starts(self) -> Array:
        """Of stretches that lie too far apart to form a streak together."""
        gap, last = max(self._width, self._context + 1), self._count - self._width
        first = np.clip(self._rng.integers(1 - self._width, gap + 1), 0, last)
        starts = np.arange(first, last + 1, self._width + gap)
        return starts if self._rng.random() < 0.5 else last - starts

    def _variance_changes(self, order: Array, onsets: Array, slopes: Slopes) -> Array:
        """Stretches × moves, from arrays of stretches × moves × trials. The first move is none."""

        def of_events(values: Array) -> Array:
            return values[order].reshape(*order.shape[:2], -1)

        trials = self._rules.trials
        columns, widths = of_events(trials.columns), of_events(self._widths)
        starts = np.repeat(onsets, trials.columns.shape[1], axis=2) + of_events(trials.offsets)
        linear = np.sum(
            slopes.of_events(columns, starts, widths) * of_events(self._heights), axis=2
        )

        events = columns, of_events(self._duration_indices), starts + widths / 2
        is_event = of_events(self._is_event)

        def shared(moves: slice) -> Array:
            """Between each move's events and those of the `moves`."""
            kinds, lengths, centres = ((v[..., None], v[:, moves, None]) for v in events)
            lags = (np.abs(centres[0] - centres[1]) / LAG_STEP + 0.5).astype(int)
            lags = np.minimum(lags, self._overlaps.shape[3] - 1)
            pairs = slopes.by_gram[:, *kinds] * self._overlaps[:, *lengths, lags]
            return np.sum(pairs * (is_event[..., None] & is_event[:, moves, None]), axis=(0, 3, 4))

        with_itself, with_the_present = shared(slice(None)), shared(slice(0, 1))
        return linear - linear[:, :1] + with_itself - 2 * with_the_present + with_itself[:, :1]

    def _in_context(
        self, values: Array, starts: Array, inner: Array, reach: int, fill: int
    ) -> Array:
        """The `inner` values of each move, between the `reach` values to either side."""
        padded = np.pad(values, reach, constant_values=fill)
        around = padded[starts[:, None] + np.arange(inner.shape[2] + 2 * reach)]
        whole = np.repeat(around[:, None], inner.shape[1], axis=1)
        whole[:, :, reach:-reach] = inner
        return whole

    def sweep(self, now: Schedule, slopes: Slopes, prices: Array, heat: float) -> Schedule:
        """Each stretch takes one of a few moves, by the Boltzmann distribution."""
        starts, trials = self._starts(), self._rules.trials
        moves = self._rng.integers(len(self._trial_moves), size=(len(starts), _MOVES_AT_ONCE))
        moves[:, 0] = 0
        order = now.order[starts[:, None, None] + self._trial_moves[moves]]
        of_pauses = starts[:, None, None] + self._pause_moves[moves]
        steps = np.cumsum(trials.lengths[order[:, :, :-1]] + now.pauses[of_pauses], axis=2)
        onsets = now.onsets[starts, None, None] + np.pad(steps, ((0, 0), (0, 0), (1, 0)))
        costs = self._variance_changes(order, onsets, slopes)

        sequence = self._in_context(
            now.sequence, starts, trials.conditions[order], self._context, -1
        )
        guesses = np.append(transitions(now).argmax(axis=1), -2)  # none follows the padding
        costs += prices[0] * np.sum(guesses[sequence[..., :-1]] == sequence[..., 1:], axis=2)
        scores = standardised(now.pauses)
        around = self._in_context(scores, starts, scores[of_pauses], 1, 0)
        products = np.sum(around[..., :-1] * around[..., 1:], axis=2)
        costs += prices[1] * np.sign(pause_correlation(now)) * products
        if self._is_limited:
            streaks = sliding_window_view(sequence, self._context + 1, axis=2)
            costs[(streaks == streaks[..., :1]).all(axis=3).any(axis=2)] = np.inf

        chosen = np.argmin(costs - heat * self._rng.gumbel(size=costs.shape), axis=1)
        places, stretches = starts[:, None] + np.arange(self._width), np.arange(len(starts))
        new_order, new_pauses = now.order.copy(), now.pauses.copy()
        new_order[places] = order[stretches, chosen]
        new_pauses[places[:, :-1]] = now.pauses[of_pauses[stretches, chosen]]
        return replace(now, order=new_order, pauses=new_pauses)


def anneal(
    rules: Rules,
    variance: ContrastVariance,
    limits: Limits,
    rng: np.random.Generator,
    progress: Callable[[float], object] = lambda _: None,
    sweeps: int | None = None,
) -> Schedule:
    """The schedule of least variance within the `limits`; or else the nearest to them."""
    best = now = rules.random(rng)
    if len(now.order) < 2:
        return now
    annealing, share = _Annealing(rules, variance, rng), 1 / len(now.order)
    sweeps = sweeps or min(_MOST_SWEEPS, _SWEEPS_A_TRIAL * len(now.order))
    prices, best_rank = np.zeros(2), (np.inf, np.inf)
    for done, heat in enumerate(np.geomspace(_HOTTEST, _COLDEST, sweeps), 1):
        slopes, excess = variance.slopes(now), limits.excess(now)
        rank = (float(np.maximum(excess - 1e-9, 0).sum()), slopes.variance)
        if rank < best_rank:
            best, best_rank = now, rank
        prices = np.maximum(prices + _PRICE_STEP * share * excess, 0)
        now = annealing.sweep(now, slopes, prices, heat * share)
        progress(done / sweeps)
    return best
