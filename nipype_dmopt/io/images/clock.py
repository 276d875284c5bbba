"""When each volume was sampled."""

from collections.abc import Mapping
from typing import Any

from ...errors import InputError
from ...options.first_level import TR_RANGE, TimingOptions
from ..documents import read_json
from ..files import sidecar_of
from .bold import Bold


def _plausible(tr: float) -> bool:
    return TR_RANGE[0] <= tr <= TR_RANGE[1]


def _seconds(metadata: Mapping[str, Any], key: str, path: str) -> float | None:
    value = metadata.get(key)
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e9:
        raise InputError(f"The sidecar of {path} has {key} = {value!r}. Give a number of seconds.")
    return float(value)


def read_clock(
    bold: Bold | None, options: TimingOptions, metadata: Mapping[str, Any] | None = None
) -> tuple[float, float, list[str]]:
    """The TR, the time of the first volume, and notes on sources that disagree.

    `metadata` stands for the sidecar where it was inherited, as in BIDS.
    """
    path = bold.paths[0] if bold else "the run"
    if metadata is None:
        sidecar = sidecar_of(path)
        metadata = read_json(sidecar) if bold and (sidecar.exists() or sidecar.is_symlink()) else {}
    if "VolumeTiming" in metadata:
        raise InputError(f"{path} has VolumeTiming. Only runs with a constant TR can be fitted.")
    sources = {
        "--tr": options.tr,
        "the sidecar": _seconds(metadata, "RepetitionTime", path),
        "the header": bold.header_tr if bold and bold.header_tr else None,
    }
    known = {source: tr for source, tr in sources.items() if tr is not None}
    if not known:
        raise InputError(f"{path} has no repetition time (TR). Pass --tr SECONDS.")
    (source, tr), *others = known.items()
    if not _plausible(tr):
        hint = " It may be in milliseconds." if _plausible(tr / 1000) else ""
        raise InputError(
            f"{path}: the TR of {tr:g} s in {source} is implausible.{hint} Pass --tr SECONDS."
        )
    notes = [
        f"{path}: using the TR of {tr:g} s from {source}, though {other} says {value:g} s."
        for other, value in others
        if abs(value - tr) > 1e-3 * tr
    ]
    if bold and source == "the header" and tr == 1 and not bold.tr_has_unit:
        notes.append(
            f"{path}: the header's TR is exactly 1 with no unit, which is often a placeholder. "
            "If the TR is not 1 s, these results are wrong: pass --tr SECONDS."
        )
    start = _seconds(metadata, "StartTime", path)
    if options.slice_time_ref is not None:
        start = options.slice_time_ref * tr
    return tr, tr / 2 if start is None else start, notes
