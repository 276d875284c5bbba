"""Conditions, their modulators, and their convolution with a response."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csc_array

from ..arrays import Array, decompose, project_out
from ..decompositions import pinv
from .hrf import Response, canonical

_PAIRS_AT_ONCE = 20_000  # limits memory alone


@dataclass(frozen=True)
class ButterworthFilter:
    """A Butterworth filter that was run over the data both ways. An edge of 0 Hz is none."""

    low: float
    high: float
    order: int

    def __call__(self, columns: Array, tr: float) -> Array:
        """Filter `columns` (volumes × any), which are sampled every `tr` seconds."""
        from scipy import signal

        edges = {"highpass": self.low, "lowpass": self.high}
        edges = {kind: hertz for kind, hertz in edges.items() if 0 < hertz < 0.5 / tr}
        if not edges:
            return columns
        kind = "bandpass" if len(edges) == 2 else min(edges)
        sections = signal.butter(
            self.order, np.squeeze([*edges.values()]), kind, fs=1 / tr, output="sos"
        )
        return signal.sosfiltfilt(sections, columns, 0, "constant", len(columns) - 1)


@dataclass(frozen=True)
class Condition:
    """The events of one regressor, in seconds from the first stored volume."""

    name: str
    onsets: Array
    durations: Array
    amplitudes: Array
    parent: str | None = None  # the condition that it modulates
    rows: Array | None = None  # of an events table
    orthogonal_within: str | None = None  # a family that SPM orthogonalises in turn
    band: ButterworthFilter | None = None  # the data's filter, which its regressors then get too
    breaks: tuple[float, ...] | None = None  # where joined runs meet, which no response crosses

    @classmethod
    def of(
        cls, name: str, onsets: object, durations: object = 0.0, amplitudes: object = 1.0
    ) -> "Condition":
        """Build from lists; one duration or amplitude may stand for all."""
        times = np.asarray(onsets, float).ravel()
        lengths, heights = (
            np.broadcast_to(np.asarray(values, float).ravel(), times.shape)
            for values in (durations, amplitudes)
        )
        return cls(name, times, lengths, heights)

    def in_seconds(self, tr: float) -> "Condition":
        """The condition, where its times were in scans."""
        return replace(self, onsets=self.onsets * tr, durations=self.durations * tr)

    @property
    def median_duration(self) -> float:
        return float(np.median(self.durations))


def typical_duration(conditions: Iterable[Condition]) -> float:
    """The median of the conditions' median durations, whatever their numbers of trials.

    A name may recur, as in several runs.

    >>> typical_duration([Condition.of("cue", range(50), 1), Condition.of("block", [60], 15)])
    8.0
    """
    durations: dict[str, list[float]] = {}
    for condition in conditions:
        durations.setdefault(condition.name, []).extend(condition.durations)
    return float(np.median([np.median(each) for each in durations.values()]))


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
        known, left = ~np.isnan(values), np.zeros(len(values))
        if known.any():
            left[known] = project_out(values[known], decompose(np.column_stack(earlier)[known])[0])
        if np.abs(left).max() <= 1e-10 * np.abs(values[known]).max(initial=0):
            left = np.zeros_like(left)
        if orthogonalize:
            earlier.append(left)
        conditions.append(
            replace(parent, name=name, parent=parent.name, amplitudes=parent.amplitudes * left)
        )
    return conditions


def convolve_all(conditions: Sequence[Condition], response: Response, frame_times: Array) -> Array:
    """The regressors (volumes × conditions × curves) at `frame_times`, in seconds.

        x(t) = Σ amplitude·∫ h(t − onset − u) du,    u from 0 to the duration

    The sum is over a condition's events, so overlapping ones add.
    """
    onsets = np.concatenate([each.onsets for each in conditions])
    durations = np.concatenate([each.durations for each in conditions])
    amplitudes = np.concatenate([each.amplitudes for each in conditions])
    owners = np.repeat(range(len(conditions)), [len(each.onsets) for each in conditions])
    first = np.searchsorted(frame_times, onsets + response.start - 1e-6)
    last = np.searchsorted(frame_times, onsets + durations + response.stop)
    for index, condition in enumerate(conditions):
        if condition.breaks:
            edges = np.searchsorted(frame_times, [-np.inf, *condition.breaks, np.inf])
            run = np.searchsorted(condition.breaks, condition.onsets, side="right")
            for frames in (first, last):
                frames[owners == index] = frames[owners == index].clip(edges[run], edges[run + 1])
    ends = np.cumsum(last - first)
    regressors = np.zeros((len(frame_times), len(conditions), response.count))
    cells = regressors.reshape(-1, response.count)
    total = int(ends[-1]) if len(ends) else 0
    for at in range(0, total, _PAIRS_AT_ONCE):
        pair = np.arange(at, min(at + _PAIRS_AT_ONCE, total))  # pairs of an event and a volume
        event = np.searchsorted(ends, pair, side="right")
        frame = last[event] - (ends[event] - pair)
        add = csc_array(
            (amplitudes[event], frame * len(conditions) + owners[event], np.arange(len(pair) + 1)),
            (len(cells), len(pair)),
        )
        cells += add @ response.trial(frame_times[frame] - onsets[event], durations[event])
    for index, each in enumerate(conditions):
        if each.band and len(frame_times) > 1:
            regressors[:, index] = each.band(regressors[:, index], frame_times[1] - frame_times[0])
    return regressors


def convolve(condition: Condition, response: Response, frame_times: Array) -> Array:
    """One condition's regressors (volumes × curves)."""
    return convolve_all([condition], response, frame_times)[:, 0]


def orthogonalized(conditions: Sequence[Condition], frame_times: Array) -> list[Condition]:
    """Each family's canonical regressors made orthogonal in turn, by changing the amplitudes.

    So any other response is convolved with the same modulators.
    """
    found: list[Condition] = []
    for each in conditions:
        family = [c for c in found if c.orthogonal_within == (each.orthogonal_within or 0)]
        if family:
            *earlier, own = (convolve(c, canonical(), frame_times)[:, 0] for c in (*family, each))
            shares = pinv(np.transpose(earlier)) @ own
            each = replace(
                each, amplitudes=each.amplitudes - shares @ [c.amplitudes for c in family]
            )
        found.append(each)
    return found
