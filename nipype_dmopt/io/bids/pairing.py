"""Pair a preprocessed run with its events, confounds, mask and timing, by their entities.

A file *describes* a run if the run has every entity in that file's name. The *nearest* such file,
which has the highest `rank`, lies in the deepest folder and then has the most entities.
"""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError, listing
from ..files import read_text, stem_of
from ..images.clock import RAW_RUN, TIMING_KEYS
from ..inheritance import BidsFile, merged, raw_run_among, sidecars_among
from .layout import VOLUME_EXTENSIONS, with_desc

# The suffix or desc of a table of confounds, and its extension, the best first.
_CONFOUNDS = (("confounds", ".tsv"), ("confounds", ".txt"), ("movementParameters", ".1D"))
_MASK_DESCS = ("brain", "bold")  # fMRIPrep's, and else C-PAC's


def _nearest(
    bold: BidsFile, candidates: Sequence[BidsFile], kind: str, must_share: Sequence[str] = ()
) -> str | None:
    """The nearest file that describes a run, and agrees with it on the entities in `must_share`.

    `kind` is what a refusal calls such files.
    """
    fitting = []
    for file in candidates:
        if not file.describes(bold):
            continue
        if all(file.entities.get(key) == bold.entities.get(key) for key in must_share):
            fitting.append(file)
    if not fitting:
        return None
    best_rank = max(file.rank for file in fitting)
    best = [file.path for file in fitting if file.rank == best_rank]
    if len(best) > 1:
        raise InputError(
            f"{bold.path} matches several {kind} files equally: {listing(best)}. Keep one."
        )
    return os.fspath(best[0])


def _events_tables(files: Iterable[BidsFile]) -> list[BidsFile]:
    return [file for file in files if file.suffix == "events" and file.extension == ".tsv"]


def _events_among(bold: BidsFile, tables: Sequence[BidsFile]) -> str | None:
    """A run's events file, among the events `tables` of one dataset.

    Where echoes were combined, each echo's own file will do if all are the same.
    """
    nearest = _nearest(bold, tables, "events")
    echo_paths = []
    for table in tables:
        if table.describes(bold, any_part=True) and not table.describes(bold):
            echo_paths.append(table.path)
    if not echo_paths:
        return nearest
    echo_depth = len(echo_paths[0].parts)
    if nearest and len(Path(nearest).parts) >= echo_depth:
        return nearest
    contents = {read_text(path, may_be_empty=True) for path in echo_paths}
    if len(contents) > 1:
        raise InputError(
            f"{bold.path.name} combines echoes whose events files differ: "
            f"{listing(path.name for path in echo_paths)}. Keep one, with no echo in its name."
        )
    return os.fspath(echo_paths[0])


def confounds_among(bold: BidsFile, files: Sequence[BidsFile]) -> str | None:
    """A run's confounds: fMRIPrep's or HALFpipe's; or an early DeepPrep's; or C-PAC's motion."""
    for name, extension in _CONFOUNDS:
        tables = [
            file
            for file in files
            if file.extension == extension and name in (file.suffix, file.written.get("desc"))
        ]
        if nearest := _nearest(bold, tables, "confounds", must_share=["run"]):
            return nearest
    return None


def confounds_beside(path: str) -> str | None:
    """The confounds in the folder of a run that is given by its path.

    HCP and SPM keep a run's motion in its own folder.
    """
    bold = BidsFile.of(Path(path))
    if "sub" in bold.written:
        neighbours = sorted(bold.path.parent.glob(f"sub-{bold.written['sub']}_*"))
        files = [BidsFile.of(neighbour) for neighbour in neighbours]
        if table := confounds_among(bold, files):
            return table
    stem = stem_of(path)
    for name in ("Movement_Regressors.txt", f"rp_{stem}.txt", f"{stem}.par"):
        motion_file = bold.path.with_name(name)
        if motion_file.is_file():
            return str(motion_file)
    return None


def _mask_among(bold: BidsFile, files: Sequence[BidsFile]) -> str | None:
    """A run's brain mask, in its own space and resolution. Only a volume has one."""
    if bold.extension not in VOLUME_EXTENSIONS:
        return None
    masks = [file for file in files if file.suffix == "mask" and ".nii" in file.extension]
    for desc in _MASK_DESCS:
        if nearest := _nearest(bold, with_desc(masks, desc), "mask", must_share=["space", "res"]):
            return nearest
    return None


def _timing_metadata(
    bold: BidsFile, raw: Sequence[BidsFile], derived: Sequence[BidsFile]
) -> dict[str, Any]:
    """What a run's sidecars say of its timing, with the path of its raw image if there is one."""
    metadata = merged(sidecars_among(bold, raw) + sidecars_among(bold, derived))
    timing = {key: metadata[key] for key in TIMING_KEYS if key in metadata}
    if raw != derived:
        raw_run = raw_run_among(bold, raw)
        if raw_run:
            timing[RAW_RUN] = str(raw_run)
    return timing


@dataclass(frozen=True)
class BidsRunFiles:
    """A preprocessed run, with the files that belong to it and the metadata of its timing."""

    bold: BidsFile
    events: str | None
    confounds: str | None
    mask: str | None
    metadata: dict[str, Any]  # the sidecars' `TIMING_KEYS`, and perhaps `RAW_RUN`
    all_events: list[str]  # every raw events file that applies; only the nearest counts


def files_of_run(
    bold: BidsFile, raw: Sequence[BidsFile], derived: Sequence[BidsFile]
) -> BidsRunFiles:
    """Find a run's events, confounds, mask and metadata.

    `raw` and `derived` are the subject's files and those above it, in each dataset.
    """
    metadata = _timing_metadata(bold, raw, derived)
    raw_events = _events_tables(raw)
    events = _events_among(bold, raw_events) or _events_among(bold, _events_tables(derived))
    return BidsRunFiles(
        bold=bold,
        events=events,
        confounds=confounds_among(bold, derived),
        mask=_mask_among(bold, derived),
        metadata=metadata,
        all_events=[str(table.path) for table in raw_events if table.describes(bold)],
    )
