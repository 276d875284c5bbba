"""When each volume was sampled."""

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
_UNEVEN = 0.05  # of a step
_CONTINUOUS = 0.97  # of the TR; slice times are often rounded


@dataclass(frozen=True)
class Clock:
    """The TR and the time of the first volume, each with its source."""

    tr: float
    tr_source: str
    start: float
    start_source: str
    notes: list[str]
    band: ButterworthFilter | None = None
    cut: int = 0  # volumes of the raw run before the first stored one


def _plausible(tr: float) -> bool:
    return TR_RANGE[0] <= tr <= TR_RANGE[1]


def _seconds(metadata: Mapping[str, Any], key: str, path: str) -> float | None:
    value = metadata.get(key)
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e9:
        raise InputError(f"The sidecar of {path} has {key} = {value!r}. Give a number of seconds.")
    return float(value)


def _times(metadata: Mapping[str, Any], key: str, path: str) -> Array | None:
    values = metadata.get(key)
    if values is None or values == []:
        return None
    if not isinstance(values, list) or None in values:
        raise InputError(f"The sidecar of {path} has a {key} that is not a list of seconds.")
    return np.array([_seconds({key: each}, key, path) for each in values])


def _spacing(metadata: Mapping[str, Any], path: str, notes: list[str]) -> float | None:
    """The step of VolumeTiming, which must be even."""
    times = _times(metadata, "VolumeTiming", path)
    if times is None or len(times) < 2:
        return None
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    if np.abs(times - even).max() > _UNEVEN * step:
        steps = np.diff(times)
        raise InputError(
            f"{path} has a VolumeTiming with steps of {steps.min():g} to {steps.max():g} s. "
            "Only evenly spaced volumes can be fitted."
        )
    if times[0]:
        notes.append(
            f"{path}: VolumeTiming starts at {times[0]:g} s, and onsets count from the first "
            f"volume. If they are on the same clock, pass --onset-shift {-times[0]:g}."
        )
    return round(float(step), 9)


def _tr(sources: Mapping[str, float | None], path: str, notes: list[str]) -> tuple[str, float]:
    """The first source that has one."""
    known = {source: tr for source, tr in sources.items() if tr is not None}
    if not known:
        raise InputError(f"{path} has no repetition time (TR). Pass --tr SECONDS.")
    (source, tr), *others = known.items()
    if not _plausible(tr):
        hint = " It may be in milliseconds." if _plausible(tr / 1000) else ""
        raise InputError(
            f"{path}: the TR of {tr:g} s in {source} is implausible.{hint} Pass --tr SECONDS."
        )
    notes += [
        f"{path}: using the TR of {tr:g} s from {source}, though {other} says {value:g} s."
        for other, value in others
        if abs(value - tr) > 1e-3 * tr
    ]
    return source, tr


def _acquisition(
    metadata: Mapping[str, Any], tr: float, path: str, notes: list[str]
) -> tuple[str, float] | None:
    """The seconds that one volume takes, and the key that says so, where that is under the TR."""
    found = {}
    if (delay := _seconds(metadata, "DelayTime", path)) is not None:
        found["DelayTime"] = tr - delay
    for key in ("FrameAcquisitionDuration", "AcquisitionDuration"):
        if (length := _seconds(metadata, key, path)) and length <= tr:  # else it is the whole run's
            found[key] = length
    slices = _times(metadata, "SliceTiming", path)
    if slices is not None and len(starts := np.unique(slices)) > 1:
        found["SliceTiming"] = float(starts[-1] + np.median(np.diff(starts)))
    for key, length in found.items():
        if 0 < length < 1.2 * tr:
            return (key, length) if length < _CONTINUOUS * tr else None
        notes.append(f"{path}: the sidecar's {key} does not fit a TR of {tr:g} s, and is ignored.")
    return None


def _start(
    bold: Bold | None, metadata: Mapping[str, Any], tr: float, path: str, notes: list[str]
) -> tuple[str, float]:
    if (start := _seconds(metadata, "StartTime", path)) is not None:
        return "the sidecar's StartTime", start
    if (start := _seconds(metadata, "ScanStart", path)) and round(start % tr, 6) % tr:
        return "the sidecar's ScanStart", start % tr
    if sparse := _acquisition(metadata, tr, path, notes):
        return f"the middle of the acquisition, by the sidecar's {sparse[0]}", sparse[1] / 2
    if bold and 0 < bold.time.offset < tr:
        return "the header's time offset", bold.time.offset
    return "the middle of the TR", tr / 2


def _band(metadata: Mapping[str, Any], path: str, notes: list[str]) -> ButterworthFilter | None:
    """The temporal filter that XCP-D states."""
    filters = metadata.get("SoftwareFilters")
    low = high = order = 0.0
    for kind, stated in filters.items() if isinstance(filters, dict) else ():
        if not isinstance(stated, dict):
            continue
        edges = {f"{kind.removesuffix(' filter')} cutoff (Hz)": stated.get("cutoff (Hz)")} | stated
        high_pass = _seconds(edges, "High-pass cutoff (Hz)", path)
        low_pass = _seconds(edges, "Low-pass cutoff (Hz)", path)
        if high_pass or low_pass:
            low, high = high_pass or low, low_pass or high
            order = _seconds(stated, "Filter order", path) or order
    if not (low or high) or 0 < high <= low:
        return None
    passed = f"from {low:g} to {high:g} Hz" if high else f"above {low:g} Hz"
    notes.append(
        f"{path}: its sidecar says that it was filtered, to pass {passed}. The events' "
        "regressors get the same filter. Unfiltered data would have more power."
    )
    return ButterworthFilter(low, high, int(np.clip(order or 2, 1, 10)))


def _cut_from_start(
    bold: Bold, metadata: Mapping[str, Any], tr: float, start: float, options: TimingOptions
) -> int:
    """How many of the raw run's volumes came before the first stored one."""
    if options.cut_volumes == "end":
        return 0
    # HALFpipe's key. DummyScans alone may be a scanner's, which are in no file and on no clock.
    if stated := int((_seconds(metadata, "ScanStart", bold.paths[0]) or 0) / tr + 1e-6):
        is_allowed_for = start >= stated * tr or options.onset_shift <= -(stated - 0.5) * tr
        return 0 if is_allowed_for else stated
    whole = 0
    with suppress(InputError):  # raw images need not be present
        whole = open_bold(raw).volumes if (raw := metadata.get(RAW_RUN)) else 0
    if (cut := whole - bold.volumes) <= 0:
        return 0
    if options.cut_volumes == "start":
        return cut if start < cut * tr else 0
    if options.onset_shift or start >= cut * tr:  # the user or the sidecar has allowed for it
        return 0
    raise InputError(
        f"{bold.paths[0]} has {bold.volumes} volumes, and its raw run has {whole}, so its clock is "
        "unknown. If the first were cut, pass --cut-volumes start. If the last were, or onsets "
        "count from the first stored volume, pass --cut-volumes end. Volumes cut from within need "
        "XCP-D's _outliers.tsv beside it."
    )


def read_clock(
    bold: Bold | None, options: TimingOptions, metadata: Mapping[str, Any] | None = None
) -> Clock:
    """`metadata` stands for the run's sidecars."""
    path, notes = bold.paths[0] if bold else "the run", list[str]()
    if metadata is None:
        metadata = merged(inherited_sidecars(path)) | {RAW_RUN: raw_run_of(path)} if bold else {}
    sources = {
        "--tr": options.tr,
        "the sidecar": _seconds(metadata, "RepetitionTime", path),
        "the sidecar's VolumeTiming": _spacing(metadata, path, notes),
        "the header": bold.time.step if bold and bold.time.step else None,
    }
    source, tr = _tr(sources, path, notes)
    if bold and source == "the header" and tr == 1 and not bold.time.has_unit:
        notes.append(
            f"{path}: the header's TR is exactly 1 with no unit, which is often a placeholder. "
            "If the TR is not 1 s, these results are wrong: pass --tr SECONDS."
        )
    if options.slice_time_ref is None:
        reason, start = _start(bold, metadata, tr, path, notes)
    else:
        reason, start = "--slice-time-ref", options.slice_time_ref * tr
    if cut := _cut_from_start(bold, metadata, tr, start, options) if bold else 0:
        reason, start = f"{reason}, after {counted(cut, 'volume')} that were cut", start + cut * tr
    return Clock(tr, source, start, reason, notes, _band(metadata, path, notes), cut)
