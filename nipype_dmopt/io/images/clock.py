"""When each volume was sampled.

`metadata` is the content of a run's sidecars. A function that takes `notes` adds its warnings to
them.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, counted
from ...model.events import ButterworthFilter
from ...options.first_level import TR_RANGE, TimingOptions
from ..inheritance import inherited_sidecars, merged, raw_run_of
from .bold import Bold, open_bold

TIMING_KEYS = (
    *("RepetitionTime", "VolumeTiming", "StartTime", "SliceTiming"),
    *("DelayTime", "AcquisitionDuration", "FrameAcquisitionDuration", "SoftwareFilters"),
    "ScanStart",
)
RAW_RUN = "RawRun"  # a key of our own beside those, for the path of the raw image

# Sidecars and headers hold rounded times. These tolerances allow for that, and are round choices.
_MOST_UNEVENNESS = 0.05  # of a step of VolumeTiming
_TR_TOLERANCE = 1e-3  # of the TR, within which two sources agree
_CONTINUOUS_SHARE = 0.97  # of the TR; an acquisition that takes this long has no silent gap
_LONGEST_ACQUISITION = 1.2  # TRs

_MOST_SECONDS = 1e9  # decades, so no scan's time
_DEFAULT_FILTER_ORDER = 2  # XCP-D's default
_HIGHEST_FILTER_ORDER = 10  # a round choice, above those in use


@dataclass(frozen=True)
class Clock:
    """The TR and the time of the first volume, in seconds, each with its source.

    `start` is on the clock of the events' onsets, and includes the time of any `cut` volumes.
    `band` is any temporal filter that the run has been through.
    """

    tr: float
    tr_source: str
    start: float
    start_source: str
    notes: list[str]
    band: ButterworthFilter | None = None
    cut: int = 0  # volumes of the raw run before the first stored one


def _is_plausible(tr: float) -> bool:
    shortest, longest = TR_RANGE
    return shortest <= tr <= longest


def _checked_number(value: object, key: str, path: str) -> float:
    if isinstance(value, int | float) and not isinstance(value, bool):
        magnitude = abs(value)
        if magnitude < _MOST_SECONDS:  # false for NaN too
            return float(value)
    raise InputError(f"The sidecar of {path} has {key} = {value!r}. Give a number of seconds.")


def _stated_number(metadata: Mapping[str, Any], key: str, path: str) -> float | None:
    """The number under a sidecar's `key`, or None if there is none."""
    value = metadata.get(key)
    if value is None:
        return None
    return _checked_number(value, key, path)


def _stated_times(metadata: Mapping[str, Any], key: str, path: str) -> Array | None:
    """The list of seconds under a sidecar's `key`, or None if there are none."""
    values = metadata.get(key)
    if values is None or values == []:
        return None
    if not isinstance(values, list) or None in values:
        raise InputError(f"The sidecar of {path} has a {key} that is not a list of seconds.")
    return np.array([_checked_number(value, key, path) for value in values])


def _volume_timing_step(metadata: Mapping[str, Any], path: str, notes: list[str]) -> float | None:
    """The step of VolumeTiming, which must be even."""
    times = _stated_times(metadata, "VolumeTiming", path)
    if times is None or len(times) < 2:
        return None
    first = times[0]
    even_times, step = np.linspace(first, times[-1], len(times), retstep=True)
    unevenness = np.abs(times - even_times).max()
    if unevenness > _MOST_UNEVENNESS * step:
        steps = np.diff(times)
        raise InputError(
            f"{path} has a VolumeTiming with steps of {steps.min():g} to {steps.max():g} s. "
            "Only evenly spaced volumes can be fitted."
        )
    if first:
        notes.append(
            f"{path}: VolumeTiming starts at {first:g} s, and onsets count from the first "
            f"volume. If they are on the same clock, pass --onset-shift {-first:g}."
        )
    return round(float(step), 9)  # drops the division's rounding error


def _choose_tr(
    tr_by_source: Mapping[str, float | None], path: str, notes: list[str]
) -> tuple[str, float]:
    """The first source that has a TR, and that TR. Each later one that disagrees gets a note."""
    stated = [(source, tr) for source, tr in tr_by_source.items() if tr is not None]
    if not stated:
        raise InputError(f"{path} has no repetition time (TR). Pass --tr SECONDS.")
    source, tr = stated[0]
    if not _is_plausible(tr):
        hint = ""
        if _is_plausible(tr / 1000):
            hint = " It may be in milliseconds."
        raise InputError(
            f"{path}: the TR of {tr:g} s in {source} is implausible.{hint} Pass --tr SECONDS."
        )
    for other_source, other_tr in stated[1:]:
        if abs(other_tr - tr) > _TR_TOLERANCE * tr:
            notes.append(
                f"{path}: using the TR of {tr:g} s from {source}, though {other_source} says "
                f"{other_tr:g} s."
            )
    return source, tr


def _acquisition_durations(metadata: Mapping[str, Any], tr: float, path: str) -> dict[str, float]:
    """The seconds that one volume takes, by each key that tells, in order of preference."""
    durations = {}
    delay = _stated_number(metadata, "DelayTime", path)
    if delay is not None:
        durations["DelayTime"] = tr - delay
    for key in ("FrameAcquisitionDuration", "AcquisitionDuration"):
        duration = _stated_number(metadata, key, path)
        if duration and duration <= tr:  # else it is the whole run's
            durations[key] = duration
    slice_times = _stated_times(metadata, "SliceTiming", path)
    if slice_times is not None:
        slice_starts = np.unique(slice_times)
        if len(slice_starts) > 1:
            slice_duration = np.median(np.diff(slice_starts))
            durations["SliceTiming"] = float(slice_starts[-1] + slice_duration)
    return durations


def _sparse_acquisition(
    metadata: Mapping[str, Any], tr: float, path: str, notes: list[str]
) -> tuple[str, float] | None:
    """The key that says that a volume takes less than the TR, and its seconds; or else None."""
    for key, duration in _acquisition_durations(metadata, tr, path).items():
        if 0 < duration < _LONGEST_ACQUISITION * tr:
            if duration < _CONTINUOUS_SHARE * tr:
                return key, duration
            return None
        notes.append(f"{path}: the sidecar's {key} does not fit a TR of {tr:g} s, and is ignored.")
    return None


def _start_time(
    bold: Bold | None, metadata: Mapping[str, Any], tr: float, path: str, notes: list[str]
) -> tuple[str, float]:
    """The best source for the time of the first volume, and that time."""
    start_time = _stated_number(metadata, "StartTime", path)
    if start_time is not None:
        return "the sidecar's StartTime", start_time

    scan_start = _stated_number(metadata, "ScanStart", path)
    if scan_start:
        # Its whole TRs are volumes that were cut. Rounding can leave nearly 0, or nearly a TR.
        remainder = scan_start % tr
        if round(remainder, 6) % tr != 0:
            return "the sidecar's ScanStart", remainder

    acquisition = _sparse_acquisition(metadata, tr, path, notes)
    if acquisition:
        key, duration = acquisition
        return f"the middle of the acquisition, by the sidecar's {key}", duration / 2
    if bold and 0 < bold.time.offset < tr:
        return "the header's time offset", bold.time.offset
    return "the middle of the TR", tr / 2


def _stated_filter(
    metadata: Mapping[str, Any], path: str, notes: list[str]
) -> ButterworthFilter | None:
    """The temporal filter that XCP-D states in a sidecar, if any."""
    filters = metadata.get("SoftwareFilters")
    if not isinstance(filters, dict):
        return None
    # The edges of the pass band in Hz, and the order. 0 stands for one that is not stated.
    low = high = order = 0.0
    for name, parameters in filters.items():
        if not isinstance(parameters, dict):
            continue
        # A "High-pass filter" or a "Low-pass filter" may call its one edge just the cutoff.
        kind = name.removesuffix(" filter")
        cutoffs = {f"{kind} cutoff (Hz)": parameters.get("cutoff (Hz)")} | parameters
        high_pass = _stated_number(cutoffs, "High-pass cutoff (Hz)", path)
        low_pass = _stated_number(cutoffs, "Low-pass cutoff (Hz)", path)
        if high_pass or low_pass:
            low = high_pass or low
            high = low_pass or high
            order = _stated_number(parameters, "Filter order", path) or order
    if not (low or high) or 0 < high <= low:
        return None

    pass_band = f"above {low:g} Hz"
    if high:
        pass_band = f"from {low:g} to {high:g} Hz"
    notes.append(
        f"{path}: its sidecar says that it was filtered, to pass {pass_band}. The events' "
        "regressors get the same filter. Unfiltered data would have more power."
    )
    order = np.clip(order or _DEFAULT_FILTER_ORDER, 1, _HIGHEST_FILTER_ORDER)
    return ButterworthFilter(low, high, int(order))


def _raw_volumes(metadata: Mapping[str, Any]) -> int:
    """How many volumes the raw run has, or 0 if that is unknown."""
    raw_path = metadata.get(RAW_RUN)
    if raw_path:
        with suppress(InputError):  # raw images need not be present
            return open_bold(raw_path).volumes
    return 0


def _whole_volumes(seconds: float, tr: float) -> int:
    """How many volumes fit into this time."""
    return int(seconds / tr + 1e-6)  # the quotient may fall just short of a whole number


def _cut_from_start(
    bold: Bold, metadata: Mapping[str, Any], tr: float, start: float, options: TimingOptions
) -> int:
    """How many of the raw run's volumes came before the first stored one.

    It is 0 where the `start` time or the user's onset shift has allowed for them already.
    """
    if options.cut_volumes == "end":
        return 0
    path = bold.paths[0]

    # HALFpipe's key. DummyScans alone may be a scanner's, which are in no file and on no clock.
    scan_start = _stated_number(metadata, "ScanStart", path) or 0
    n_stated = _whole_volumes(scan_start, tr)
    if n_stated:
        is_in_start = _whole_volumes(start, tr) >= n_stated
        is_in_shift = options.onset_shift <= -(n_stated - 0.5) * tr  # to within half a TR
        if is_in_start or is_in_shift:
            return 0
        return n_stated

    n_raw = _raw_volumes(metadata)
    n_missing = n_raw - bold.volumes
    if n_missing <= 0 or _whole_volumes(start, tr) >= n_missing:
        return 0
    if options.cut_volumes == "start":
        return n_missing
    if options.onset_shift:
        return 0
    raise InputError(
        f"{path} has {bold.volumes} volumes, and its raw run has {n_raw}, so its clock is "
        "unknown. If the first were cut, pass --cut-volumes start. If the last were, or onsets "
        "count from the first stored volume, pass --cut-volumes end. Volumes cut from within need "
        "XCP-D's _outliers.tsv beside it."
    )


def _read_tr(
    bold: Bold | None,
    metadata: Mapping[str, Any],
    options: TimingOptions,
    path: str,
    notes: list[str],
) -> tuple[str, float]:
    """The best source for the TR, and that TR."""
    tr_by_source = {
        "--tr": options.tr,
        "the sidecar": _stated_number(metadata, "RepetitionTime", path),
        "the sidecar's VolumeTiming": _volume_timing_step(metadata, path, notes),
    }
    if bold and bold.time.step:
        tr_by_source["the header"] = bold.time.step
    source, tr = _choose_tr(tr_by_source, path, notes)
    if bold and source == "the header" and tr == 1 and not bold.time.has_unit:
        notes.append(
            f"{path}: the header's TR is exactly 1 with no unit, which is often a placeholder. "
            "If the TR is not 1 s, these results are wrong: pass --tr SECONDS."
        )
    return source, tr


def read_clock(
    bold: Bold | None, options: TimingOptions, metadata: Mapping[str, Any] | None = None
) -> Clock:
    """A run's clock, from the options, its sidecars and its header, in that order of preference.

    `metadata` stands for the run's sidecars, which are otherwise read here.
    """
    path = "the run"
    if bold:
        path = bold.paths[0]
    if metadata is None:
        metadata = {}
        if bold:
            metadata = merged(inherited_sidecars(path)) | {RAW_RUN: raw_run_of(path)}

    notes: list[str] = []
    tr_source, tr = _read_tr(bold, metadata, options, path, notes)
    if options.slice_time_ref is None:
        start_source, start = _start_time(bold, metadata, tr, path, notes)
    else:
        start_source = "--slice-time-ref"
        start = options.slice_time_ref * tr

    n_cut = 0
    if bold:
        n_cut = _cut_from_start(bold, metadata, tr, start, options)
    if n_cut:
        start_source += f", after {counted(n_cut, 'volume')} that were cut"
        start += n_cut * tr
    band = _stated_filter(metadata, path, notes)
    return Clock(tr, tr_source, start, start_source, notes, band, n_cut)
