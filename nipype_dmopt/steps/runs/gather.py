"""Sort a user's lists of files and objects into runs."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...errors import ExitCode, InputError
from ...io.images.bold import open_bold
from ...io.spm.session_info import bunch_to_session

PER_RUN = (
    "events_files",
    "confounds_files",
    "design_files",
    "design_contrasts",
    "mask_files",
    "realignment_parameters",
    "outlier_files",
    "subject_info",
    "session_info",
    "metadata",
)
_MAY_BE_SHARED = ("mask_files", "design_contrasts")


@dataclass(frozen=True)
class Source:
    """What was given for one run."""

    bold: tuple[str, ...] = ()
    events: tuple[str, ...] = ()
    session: Mapping[str, Any] | None = None
    confounds: str | None = None
    design: str | None = None
    design_contrasts: str | None = None
    mask: str | None = None
    realignment: str | None = None
    outliers: str | None = None
    metadata: Mapping[str, Any] | None = None
    volumes: int | None = None

    def files(self) -> dict[str, Any]:
        """The files, for a sidecar."""
        return {k: v for k, v in vars(self).items() if v and isinstance(v, str | tuple)}


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


def _paths(value: Any) -> tuple[str, ...]:
    return tuple(os.fspath(each) for each in as_list(value))


def _bold_runs(given: list[Any], sessions: list[Any]) -> list[tuple[str, ...]]:
    runs = [_paths(each) for each in given or [s["scans"] for s in sessions if "scans" in s]]
    if len(runs) > 1 and len(runs[0]) == 1 and open_bold(runs[0]).volumes == 1:
        return [sum(runs, ())]  # 3D files are the volumes of one run
    first_files = [os.path.realpath(run[0]) for run in runs]
    for index, path in enumerate(first_files):
        if path in first_files[:index]:
            raise InputError(
                f"{runs[index][0]} is given twice, which would count its evidence twice. "
                "Give each run once."
            )
    return runs


def gather(inputs: Mapping[str, Any]) -> list[Source]:
    """One source a run, from `bold_files`, `n_volumes` and the lists named in `PER_RUN`."""
    lists = {name: as_list(inputs.get(name)) for name in PER_RUN}
    bolds = _bold_runs(as_list(inputs.get("bold_files")), lists["session_info"])
    count = len(bolds) or max(len(lists["subject_info"]), len(lists["session_info"]), 1)
    if count == 1 and lists["events_files"]:
        lists["events_files"] = [[p for each in lists["events_files"] for p in _paths(each)]]
    for name, values in lists.items():
        if name in _MAY_BE_SHARED and len(values) == 1:
            lists[name] = values * count
        elif values and len(values) != count:
            raise InputError(
                f"There are {count} BOLD run(s) but {len(values)} {name.replace('_', ' ')}. "
                "Give one for each run, in the same order.",
                ExitCode.USAGE,
            )
    if (
        sum(
            bool(lists[n]) for n in ("events_files", "design_files", "subject_info", "session_info")
        )
        > 1
    ):
        raise InputError(
            "Describe the experiment in one way: events, a design, subject_info or session_info.",
            ExitCode.USAGE,
        )
    sources = []
    for index in range(count):
        own: dict[str, Any] = {
            name: values[index] if values else None for name, values in lists.items()
        }
        bunch = own["subject_info"]
        files = (
            "confounds_files",
            "design_files",
            "design_contrasts",
            "mask_files",
            "realignment_parameters",
            "outlier_files",
        )
        confounds, design, weights, mask, motion, outliers = (
            own[name] and os.fspath(own[name]) for name in files
        )
        sources.append(
            Source(
                bolds[index] if bolds else (),
                _paths(own["events_files"]),
                own["session_info"] if bunch is None else bunch_to_session(bunch, "subject_info"),
                confounds,
                design,
                weights,
                mask,
                motion,
                outliers,
                own["metadata"],
                inputs.get("n_volumes"),
            )
        )
    return sources
