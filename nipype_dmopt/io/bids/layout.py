"""Find preprocessed runs in a BIDS dataset, and pair them with their files by entities."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import ExitCode, InputError, listing
from ..documents import read_json

DEFAULT_SPACE = "MNI152NLin2009cAsym"
NATIVE = "native"
_BOLD_EXTENSIONS = (".nii.gz", ".nii", ".dtseries.nii", ".func.gii")
_INDICES = ("run", "echo", "res", "cohort")
_LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "direction": "dir",
    "ceagent": "ce",
    "reconstruction": "rec",
    "resolution": "res",
    "density": "den",
}


def _value(key: str, value: object) -> str:
    """`run-01` and `run-1` are one run."""
    text = str(value).removeprefix(f"{key}-")
    return str(int(text)) if key in _INDICES and text.isdecimal() else text


@dataclass(frozen=True)
class Entry:
    """A file, with the entities of its name as they are `written`."""

    path: Path
    written: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def of(cls, path: Path) -> "Entry":
        stem, dot, extension = path.name.partition(".")
        *pairs, suffix = stem.split("_")
        written = {key: value for key, dash, value in (p.partition("-") for p in pairs) if dash}
        return cls(path, written, suffix, dot + extension)

    @property
    def entities(self) -> dict[str, str]:
        return {key: _value(key, value) for key, value in self.written.items() if key != "desc"}

    def describes(self, bold: "Entry") -> bool:
        """BIDS inheritance: every entity of this file is also the run's."""
        return self.entities.items() <= bold.entities.items()

    def passes(self, filters: Mapping[str, Any]) -> bool:
        """A filter's values may be one, a list, "*" for any, or None for none."""
        known = self.entities | {
            "suffix": self.suffix,
            "datatype": "func",
            "extension": self.extension,
        }
        known |= {"desc": self.written["desc"]} if "desc" in self.written else {}
        for name, wanted in filters.items():
            key = _LONG_NAMES.get(name, name)
            choices = wanted if isinstance(wanted, list | tuple) else [wanted]
            allowed = {None if v is None else _value(key, v).lstrip(".") for v in choices}
            found = known[key].lstrip(".") if key in known else None
            if found not in allowed and not ("*" in allowed and found):
                return False
        return True


def index(root: Path, subjects: Collection[str]) -> dict[str | None, list[Entry]]:
    """The files of each of `subjects` (or of all), and under None those above the subjects."""
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    wanted = "|".join(map(re.escape, subjects)) or "[^/]+"
    ignore = [
        re.compile(rf"^/(?!sub-({wanted})(/|$))([^/]+/|sub-)"),
        re.compile(r"/\.|/(anat|fmap|dwi|perf|figures|log|beh|eeg|meg|ieeg)(/|$)"),
    ]
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=ignore)
    files = defaultdict(list)
    for name in sorted(BIDSLayout(root, validate=False, indexer=indexer).get_files()):
        entry = Entry.of(Path(name))
        files[entry.written.get("sub")].append(entry)
    return files


def find_derivatives(bids_dir: Path, out: Path) -> Path:
    """The dataset itself if it is a derivative, else the one folder with preprocessed runs."""

    def has_runs(folder: Path) -> bool:
        patterns = (
            f"sub-*/{level}func/*_{kind}*_bold.*"
            for level in ("", "ses-*/")
            for kind in ("desc-preproc", "space-")
        )
        return folder != out and any(next(folder.glob(pattern), None) for pattern in patterns)

    folders = [folder for folder in sorted(bids_dir.glob("derivatives/*")) if has_runs(folder)]
    folders = [f for f in folders if f.name == "fmriprep"] or folders
    folders = folders or [f for f in (bids_dir / "derivatives", bids_dir) if has_runs(f)]
    if len(folders) != 1:
        found = f"several candidates: {listing(folders)}" if folders else "no preprocessed runs"
        raise InputError(
            f"{bids_dir} has {found}. Name fMRIPrep's output with --derivatives.",
            ExitCode.INVALID_DATASET,
        )
    return folders[0]


def preprocessed_runs(files: Sequence[Entry], filters: Sequence[Mapping[str, Any]]) -> list[Entry]:
    descriptions = ("preproc", None)
    any_desc = any("desc" in each for each in filters)
    return [
        entry
        for entry in files
        if entry.suffix == "bold" and entry.extension in _BOLD_EXTENSIONS
        if any_desc or entry.written.get("desc") in descriptions
        if entry.written.get("part") in (None, "mag") and all(map(entry.passes, filters))
    ]


def in_space(runs: Sequence[Entry], space: str | None) -> list[Entry]:
    """The runs in `space`, such as `MNI152NLin6Asym:res-2`; by default the only or usual one."""
    present = sorted({run.written.get("space", NATIVE) for run in runs})
    if space is None and len(present) > 1 and DEFAULT_SPACE not in present:
        raise InputError(
            f"The runs come in the spaces {listing(present)}. Choose one with --space."
        )
    name, *more = (space or (DEFAULT_SPACE if DEFAULT_SPACE in present else present[0])).split(":")
    wanted = {"space": None if name in (NATIVE, "") else name} | dict(
        each.partition("-")[::2] for each in more
    )
    chosen = [run for run in runs if run.passes(wanted)]
    if not chosen:
        raise InputError(
            f"No run is in the space {space!r}. They are in {listing(present)}.",
            ExitCode.NOTHING_MATCHED,
        )
    return chosen


def _nearest(
    bold: Entry, candidates: Sequence[Entry], what: str, same: Sequence[str] = ()
) -> str | None:
    """The most specific file that describes a run, and agrees with it on the entities in `same`."""
    fitting = [
        c
        for c in candidates
        if c.describes(bold) and all(c.entities.get(k) == bold.entities.get(k) for k in same)
    ]
    most = max((len(entry.entities) for entry in fitting), default=0)
    best = [entry.path for entry in fitting if len(entry.entities) == most]
    if len(best) > 1:
        raise InputError(
            f"{bold.path} matches several {what} files equally: {listing(best)}. Keep one."
        )
    return os.fspath(best[0]) if best else None


@dataclass(frozen=True)
class Paired:
    bold: Entry
    events: str | None
    confounds: str | None
    mask: str | None
    metadata: dict[str, Any]


def pair(bold: Entry, raw: Sequence[Entry], derived: Sequence[Entry]) -> Paired:
    """`raw` and `derived` are the subject's files and those above it, in each dataset."""
    events = [
        [e for e in files if (e.suffix, e.extension) == ("events", ".tsv")]
        for files in (raw, derived)
    ]
    tables = [
        e
        for e in derived
        if e.extension == ".tsv" and "confounds" in (e.suffix, e.written.get("desc"))
    ]
    masks = [
        e
        for e in derived
        if e.suffix == "mask" and e.written.get("desc") == "brain" and ".nii" in e.extension
    ]
    metadata: dict[str, Any] = {}
    for files in (raw, derived):
        sidecars = [
            e for e in files if (e.suffix, e.extension) == ("bold", ".json") and e.describes(bold)
        ]
        for sidecar in sorted(sidecars, key=lambda entry: len(entry.written)):
            if sidecar.written.get("desc") in (None, bold.written.get("desc")):
                metadata |= read_json(sidecar.path)
    is_volume = bold.extension in _BOLD_EXTENSIONS[:2]
    return Paired(
        bold,
        _nearest(bold, events[0], "events") or _nearest(bold, events[1], "events"),
        _nearest(bold, tables, "confounds", ("run",)),
        _nearest(bold, masks, "mask", ("space", "res")) if is_volume else None,
        {
            key: metadata[key]
            for key in ("RepetitionTime", "StartTime", "VolumeTiming")
            if key in metadata
        },
    )


def prefix_of(written: Mapping[str, str], without: Collection[str] = ()) -> str:
    """The start of an output's name: the source's entities, in their own order."""
    return "".join(
        f"{key}-{value}_" for key, value in written.items() if key not in (*without, "desc")
    )
