"""Conditions, their modulators, and their convolution with a response.

A `Response` holds one HRF or several *curves*, such as a basis, and each curve gives a regressor.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csc_array

from ..arrays import Array, consecutive_slices, decompose, project_out
from ..decompositions import pinv
from .hrf import Response, canonical

_PAIRS_AT_ONCE = 20_000  # limits memory alone
_TIME_ROUNDING = 1e-6  # seconds; so that rounding cannot lose a volume just where a response starts
_MODULATOR_ROUNDING = 1e-10  # of a modulator's largest value; if no more is left, nothing is


@dataclass(frozen=True)
class ButterworthFilter:
    """A Butterworth filter that was run over the data both ways. An edge of 0 Hz is none."""

    low: float  # Hz; the pass band's lower edge
    high: float  # Hz; its upper edge
    order: int

    def __call__(self, columns: Array, tr: float) -> Array:
        """Filter `columns` (volumes × any), which are sampled every `tr` seconds."""
        from scipy import signal

        nyquist = 0.5 / tr
        has_high_pass = 0 < self.low < nyquist
        has_low_pass = 0 < self.high < nyquist
        edges: float | list[float]
        if has_high_pass and has_low_pass:
            kind = "bandpass"
            edges = [self.low, self.high]
        elif has_high_pass:
            kind = "highpass"
            edges = self.low
        elif has_low_pass:
            kind = "lowpass"
            edges = self.high
        else:
            return columns
        sections = signal.butter(self.order, edges, kind, fs=1 / tr, output="sos")
        longest_padding = len(columns) - 1
        return signal.sosfiltfilt(
            sections, columns, axis=0, padtype="constant", padlen=longest_padding
        )


@dataclass(frozen=True)
class Condition:
    """The events of one regressor, in seconds on the clock of the run's `frame_times`."""

    name: str
    onsets: Array
    durations: Array
    amplitudes: Array
    parent: str | None = None  # the condition that it modulates
    rows: Array | None = None  # each event's row in its events table
    orthogonal_within: str | None = None  # a family that SPM orthogonalises in turn
    band: ButterworthFilter | None = None  # the data's filter, which its regressors then get too
    breaks: tuple[float, ...] | None = None  # times where joined runs meet; no response crosses

    @classmethod
    def of(
        cls, name: str, onsets: object, durations: object = 0.0, amplitudes: object = 1.0
    ) -> "Condition":
        """Build a condition from lists; one duration or amplitude may stand for all."""
        times = np.asarray(onsets, float).ravel()

        def for_each_event(values: object) -> Array:
            return np.broadcast_to(np.asarray(values, float).ravel(), times.shape)

        return cls(name, times, for_each_event(durations), for_each_event(amplitudes))

    def in_seconds(self, tr: float) -> "Condition":
        """The condition with its times in seconds, where they were in scans."""
        return replace(self, onsets=self.onsets * tr, durations=self.durations * tr)

    @property
    def median_duration(self) -> float:
        """The median of the events' durations, in seconds."""
        return float(np.median(self.durations))


def typical_duration(conditions: Iterable[Condition]) -> float:
    """The median of the conditions' median durations, whatever their numbers of trials.

    A name may recur, as in several runs.

    >>> typical_duration([Condition.of("cue", range(50), 1), Condition.of("block", [60], 15)])
    8.0
    """
    durations_by_name: dict[str, list[float]] = {}
    for condition in conditions:
        durations_by_name.setdefault(condition.name, []).extend(condition.durations)
    medians = [np.median(durations) for durations in durations_by_name.values()]
    return float(np.median(medians))


def _unexplained(values: Array, earlier: list[Array]) -> Array:
    """What the `earlier` columns leave of a modulator's `values`; 0 where a value is missing."""
    has_value = ~np.isnan(values)
    remainder = np.zeros(len(values))
    if has_value.any():
        basis, _ = decompose(np.column_stack(earlier)[has_value])
        remainder[has_value] = project_out(values[has_value], basis)
    largest_value = np.abs(values[has_value]).max(initial=0)
    if np.abs(remainder).max() <= _MODULATOR_ROUNDING * largest_value:
        return np.zeros_like(remainder)
    return remainder


def modulate(
    parent: Condition, modulators: Mapping[str, Array], *, orthogonalize: bool = False
) -> list[Condition]:
    """One condition for each modulator, centred over the parent's events that have a value.

    With `orthogonalize`, each also loses what the modulators before it explain.
    A modulator with nothing left has amplitudes of exactly zero.
    """
    earlier = [np.ones(len(parent.onsets))]
    conditions = []
    for name, values in modulators.items():
        modulation = _unexplained(values, earlier)
        if orthogonalize:
            earlier.append(modulation)
        amplitudes = parent.amplitudes * modulation
        conditions.append(replace(parent, name=name, parent=parent.name, amplitudes=amplitudes))
    return conditions


def _keep_within_runs(volumes: Array, condition: Condition, frame_times: Array) -> Array:
    """Volume numbers, one an event of a `condition` with `breaks`, clipped to the event's run."""
    breaks = condition.breaks or ()
    run_edges = np.searchsorted(frame_times, [-np.inf, *breaks, np.inf])
    runs = np.searchsorted(breaks, condition.onsets, side="right")
    return volumes.clip(run_edges[runs], run_edges[runs + 1])


def _summed_responses(
    conditions: Sequence[Condition], response: Response, frame_times: Array
) -> Array:
    """The regressors (volumes × conditions × curves), before any filter.

    Only the pairs of an event and a volume that it reaches are computed. They are numbered by
    event, and then by volume.
    """
    n_conditions = len(conditions)
    onsets = np.concatenate([condition.onsets for condition in conditions])
    durations = np.concatenate([condition.durations for condition in conditions])
    amplitudes = np.concatenate([condition.amplitudes for condition in conditions])
    event_counts = [len(condition.onsets) for condition in conditions]
    condition_of_event = np.repeat(range(n_conditions), event_counts)

    # Each event's response reaches the volumes from its start up to its stop.
    starts = np.searchsorted(frame_times, onsets + response.start - _TIME_ROUNDING)
    stops = np.searchsorted(frame_times, onsets + durations + response.stop)
    for index, condition in enumerate(conditions):
        if condition.breaks:
            in_condition = condition_of_event == index
            starts[in_condition] = _keep_within_runs(starts[in_condition], condition, frame_times)
            stops[in_condition] = _keep_within_runs(stops[in_condition], condition, frame_times)
    pair_counts = stops - starts
    pair_stops = np.cumsum(pair_counts)  # the number after each event's last pair

    regressors = np.zeros((len(frame_times), n_conditions, response.count))
    cells = regressors.reshape(-1, response.count)  # a view, with a row a volume and condition
    for block in consecutive_slices(int(pair_counts.sum()), _PAIRS_AT_ONCE):
        pairs = np.arange(block.start, block.stop)
        events = np.searchsorted(pair_stops, pairs, side="right")
        volumes = stops[events] - (pair_stops[events] - pairs)
        # Each pair has a column, whose one entry adds its response to its cell.
        cell_of_pair = volumes * n_conditions + condition_of_event[events]
        column_starts = np.arange(len(pairs) + 1)
        shape = (len(cells), len(pairs))
        summing = csc_array((amplitudes[events], cell_of_pair, column_starts), shape)
        lags = frame_times[volumes] - onsets[events]
        cells += summing @ response.trial(lags, durations[events])
    return regressors


def convolve_all(conditions: Sequence[Condition], response: Response, frame_times: Array) -> Array:
    """The regressors (volumes × conditions × curves) at `frame_times`, in seconds.

        x(t) = Σ amplitude·∫ h(t − onset − u) du,    u from 0 to the duration

    The sum is over a condition's events, so overlapping ones add.
    """
    regressors = _summed_responses(conditions, response, frame_times)
    for index, condition in enumerate(conditions):
        if condition.band and len(frame_times) > 1:
            tr = frame_times[1] - frame_times[0]
            regressors[:, index] = condition.band(regressors[:, index], tr)
    return regressors


def convolve(condition: Condition, response: Response, frame_times: Array) -> Array:
    """One condition's regressors (volumes × curves)."""
    return convolve_all([condition], response, frame_times)[:, 0]


def orthogonalized(conditions: Sequence[Condition], frame_times: Array) -> list[Condition]:
    """Each family's canonical regressors made orthogonal in turn, by changing the amplitudes.

    So any other response is convolved with the same modulators.
    """
    finished: list[Condition] = []
    for condition in conditions:
        family = condition.orthogonal_within
        earlier = [other for other in finished if family and other.orthogonal_within == family]
        if earlier:
            finished.append(_orthogonal_to(earlier, condition, frame_times))
        else:
            finished.append(condition)
    return finished


def _orthogonal_to(earlier: list[Condition], condition: Condition, frame_times: Array) -> Condition:
    """The `condition`, less what `earlier` ones with the same events explain of its regressor."""

    def regressor_of(member: Condition) -> Array:
        return convolve(member, canonical(), frame_times)[:, 0]

    earlier_regressors = np.transpose([regressor_of(member) for member in earlier])
    coefficients = pinv(earlier_regressors) @ regressor_of(condition)
    explained = coefficients @ [member.amplitudes for member in earlier]
    return replace(condition, amplitudes=condition.amplitudes - explained)
