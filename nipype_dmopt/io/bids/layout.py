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
from ..files import read_text, stem_of
from ..images.clock import RAW_RUN, TIMING_KEYS
from ..inheritance import BidsFile, entity_value, merged, raw_run_among, sidecars_among

DEFAULT_SPACE = "MNI152NLin2009cAsym"
NATIVE = "native"
_BOLD_EXTENSIONS = (".nii.gz", ".nii", ".dtseries.nii", ".func.gii")
_DENOISED = ("denoised", "optcomDenoised", "optcom")  # of tedana and XCP-D, the best first
_INNER_FOLDERS = ("fmriprep", "BOLD", "pipeline_*", "output/pipeline_*")
_CONFOUNDS = (("confounds", ".tsv"), ("confounds", ".txt"), ("movementParameters", ".1D"))
_MESHES = ("midthickness", "pial", "white", "smoothwm")
_QUERIES: dict[str, list[str | None]] = {"NONE": [None], "OPTIONAL": [None, "*"]}  # of pybids
LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "direction": "dir",
    "ceagent": "ce",
    "reconstruction": "rec",
    "resolution": "res",
    "density": "den",
}


def passes(entry: BidsFile, filters: Mapping[str, Any]) -> bool:
    """A filter's values may be one, a list, "*" for any, or None for none."""
    known = entry.entities | {
        "suffix": entry.suffix,
        "datatype": "func",
        "extension": entry.extension,
    }
    known |= {"seg": known["atlas"]} if "atlas" in known else {}
    known |= {"desc": entry.written["desc"]} if "desc" in entry.written else {}
    for name, wanted in filters.items():
        key = LONG_NAMES.get(name, name)
        choices = wanted if isinstance(wanted, list | tuple) else [wanted]
        allowed = {None if v is None else entity_value(key, v).lstrip(".") for v in choices}
        found = known[key].lstrip(".") if key in known else None
        if found not in allowed and not ("*" in allowed and found):
            return False
    return True


def read_filter_file(path: Path) -> dict[str, Any]:
    """The filters for BOLD runs in a file for fMRIPrep, which may have none."""
    content = read_json(path)
    given = content.get("bold", {})
    if not isinstance(given, dict) or not all(isinstance(v, dict) for v in content.values()):
        raise InputError(f'{path} needs entities under the key "bold".')

    def values(wanted: Any) -> list[Any]:
        if isinstance(wanted, list):
            return [value for each in wanted for value in values(each)]
        query = re.search(r"Query\.(NONE|ANY|REQUIRED|OPTIONAL)", str(wanted))
        return _QUERIES.get(query[1], ["*"]) if query else [wanted]

    # In a tuple, one value that matches is enough.
    return {k: tuple(values(v)) for k, v in given.items() if k not in ("scope", "regex_search")}


def index(root: Path, subjects: Collection[str]) -> dict[str | None, list[BidsFile]]:
    """The files of each of `subjects` (or of all), and under None those above the subjects."""
    files = defaultdict(list)
    for folder, inner, names in os.walk(root, followlinks=True):
        if Path(folder) == root:
            inner[:] = [
                n for n in inner if n.startswith("sub-") and (not subjects or n[4:] in subjects)
            ]
        else:
            depth = len(Path(folder).relative_to(root).parts)
            inner[:] = [n for n in inner if depth < 3 and (n == "func" or n.startswith("ses-"))]
        inner.sort()
        for entry in (BidsFile.of(Path(folder, name)) for name in sorted(names) if name[0] != "."):
            if Path(folder) != root or "sub" not in entry.written:
                files[entry.written.get("sub")].append(entry)
    return files


def inside_derivatives(folder: Path) -> Path:
    """DeepPrep, C-PAC and fMRIPrep before release 21 write into a folder within their output."""
    if any(folder.glob("sub-*/")):
        return folder
    inner = [path for name in _INNER_FOLDERS for path in sorted(folder.glob(f"{name}/"))]
    return inner[0] if len(inner) == 1 or (folder / "fmriprep").is_dir() else folder


def find_derivatives(bids_dir: Path, out: Path) -> Path:
    """The dataset itself if it is a derivative, else the one folder with preprocessed runs."""

    def has(pattern: str, folder: Path) -> bool:
        found = (folder.glob(f"sub-*/{level}func/{pattern}") for level in ("", "ses-*/"))
        return folder != out and any(map(any, found))

    def has_runs(folder: Path) -> bool:
        return any(
            has(each, folder)
            for each in (
                "*_desc-preproc*_bold.*",
                "*_space-*_bold.*",
                "*_preproc.nii*",
                "*_setting-*_bold.nii*",
                "*_seg-*_timeseries.*",
                "*_atlas-*_timeseries.*",
                "*_bold.tsv",
                "*.ptseries.nii",
            )
        )

    every = [inside_derivatives(folder) for folder in sorted(bids_dir.glob("derivatives/*"))]
    folders = list(filter(has_runs, every))
    folders = [f for f in folders if f.name == "fmriprep"] or folders
    folders = folders or [f for f in (bids_dir / "derivatives", bids_dir) if has_runs(f)]
    folders = folders or [f for f in every if any(has(f"*-{d}_bold.*", f) for d in _DENOISED)]
    folders = folders or [f for f in (*every, bids_dir) if has("*_boldref.*", f)]
    if len(folders) != 1:
        found = f"several candidates: {listing(folders)}" if folders else "no preprocessed runs"
        raise InputError(
            f"{bids_dir} has {found}. Name fMRIPrep's output with --derivatives.",
            ExitCode.INVALID_DATASET,
        )
    return folders[0]


def _is_region_table(entry: BidsFile) -> bool:
    """XCP-D's tables of ALFF, ReHo and coverage have the suffix `bold` too."""
    named = entry.written.keys() & {"seg", "atlas"}
    is_series = entry.suffix == "timeseries" and bool(named) or entry.suffix == "bold"
    is_mean = entry.written.get("stat", "mean") == "mean"
    return is_series and is_mean and entry.extension in (".tsv", ".ptseries.nii")


def preprocessed_runs(
    files: Sequence[BidsFile], filters: Sequence[Mapping[str, Any]]
) -> list[BidsFile]:
    """The preprocessed images that pass; or else the tables of regions; or else denoised images."""
    any_desc = any("desc" in each for each in filters)
    passing = [
        entry
        for entry in files
        if entry.written.get("part") in (None, "mag")
        and all(passes(entry, each) for each in filters)
    ]
    images = [
        entry
        for entry in passing
        if entry.suffix == "bold"
        and entry.extension in _BOLD_EXTENSIONS
        and "stat" not in entry.written
    ]
    usual = [each for each in images if any_desc or each.written.get("desc") in ("preproc", None)]
    tables = sorted(filter(_is_region_table, passing), key=lambda entry: entry.extension)
    denoised = ([e for e in images if e.written.get("desc") == desc] for desc in _DENOISED)
    tables = list({str(entry.written): entry for entry in tables}.values())
    return next(filter(None, (usual, tables, *denoised)), [])


def meshes_of(run: BidsFile, derivatives: Path) -> list[list[Path]]:
    """Sets of fMRIPrep's meshes in a run's space that may match it, the best first."""
    folder, space = derivatives / f"sub-{run.written['sub']}", run.written.get("space")
    sets = defaultdict(list)
    for entry in map(
        BidsFile.of,
        sorted(path for level in ("", "ses-*/") for path in folder.glob(f"{level}anat/*.surf.gii")),
    ):
        same = entry.written.get("space", "fsnative") == space
        if (
            same
            and entry.suffix in _MESHES
            and run.written.get("hemi") in (None, entry.written.get("hemi"))
        ):
            sets[
                _MESHES.index(entry.suffix),
                prefix_of(entry.written, ["hemi"]),
                entry.written.get("desc", ""),
            ].append(entry.path)
    return [sets[key] for key in sorted(sets)]


def what_else(files: Sequence[BidsFile]) -> str:
    """What a derivative has in place of the runs that were looked for."""
    runs = preprocessed_runs(files, [{"desc": "*"}])
    others = {(run.written["desc"], run.written.get("space", NATIVE)) for run in runs}
    if found := [f"desc-{desc} in {space}" for desc, space in sorted(others) if desc != "preproc"]:
        return f" There is also {listing(found)}; choose one with --desc."
    if not preprocessed_runs(files, []) and any(entry.suffix == "boldref" for entry in files):
        return (
            " There are reference images and no preprocessed BOLD, as after fMRIPrep's "
            "--level minimal or resampling. Run it again with --level full."
        )
    return ""


def in_space(
    runs: Sequence[BidsFile], space: str | None, files: Sequence[BidsFile] = ()
) -> list[BidsFile]:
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
    chosen = [run for run in runs if passes(run, wanted)]
    if not chosen:
        raise InputError(
            f"No run is in the space {space!r}. They are in {listing(present)}.{what_else(files)}",
            ExitCode.NOTHING_MATCHED,
        )
    return chosen


def _nearest(
    bold: BidsFile, candidates: Sequence[BidsFile], what: str, same: Sequence[str] = ()
) -> str | None:
    """The nearest file that describes a run, and agrees with it on the entities in `same`."""
    fitting = [
        c
        for c in candidates
        if c.describes(bold) and all(c.entities.get(k) == bold.entities.get(k) for k in same)
    ]
    most = max((entry.rank for entry in fitting), default=None)
    best = [entry.path for entry in fitting if entry.rank == most]
    if len(best) > 1:
        raise InputError(
            f"{bold.path} matches several {what} files equally: {listing(best)}. Keep one."
        )
    return os.fspath(best[0]) if best else None


def _events(bold: BidsFile, candidates: Sequence[BidsFile]) -> str | None:
    """Where echoes were combined, each echo's own file will do if all are the same."""
    nearest = _nearest(bold, candidates, "events")
    parts = [e for e in candidates if e.describes(bold, any_part=True) and not e.describes(bold)]
    if not parts or nearest and len(Path(nearest).parts) >= len(parts[0].path.parts):
        return nearest
    if len({read_text(each.path, may_be_empty=True) for each in parts}) > 1:
        raise InputError(
            f"{bold.path.name} combines echoes whose events files differ: "
            f"{listing(each.path.name for each in parts)}. Keep one, with no echo in its name."
        )
    return os.fspath(parts[0].path)


def confounds_among(bold: BidsFile, files: Sequence[BidsFile]) -> str | None:
    """fMRIPrep's or HALFpipe's table; else that of an early DeepPrep; else C-PAC's motion."""
    for name, extension in _CONFOUNDS:
        tables = [
            entry
            for entry in files
            if entry.extension == extension and name in (entry.suffix, entry.written.get("desc"))
        ]
        if nearest := _nearest(bold, tables, "confounds", ("run",)):
            return nearest
    return None


def confounds_beside(path: str) -> str | None:
    """For a run that is given by its path. HCP and SPM keep its motion in its own folder."""
    bold = BidsFile.of(Path(path))
    if "sub" in bold.written:
        files = sorted(bold.path.parent.glob(f"sub-{bold.written['sub']}_*"))
        if table := confounds_among(bold, list(map(BidsFile.of, files))):
            return table
    for name in ("Movement_Regressors.txt", f"rp_{stem_of(path)}.txt", f"{stem_of(path)}.par"):
        if (beside := bold.path.with_name(name)).is_file():
            return str(beside)
    return None


@dataclass(frozen=True)
class BidsRunFiles:
    bold: BidsFile
    events: str | None
    confounds: str | None
    mask: str | None
    metadata: dict[str, Any]
    all_events: list[str]  # every events file that applies; only the nearest counts


def pair(bold: BidsFile, raw: Sequence[BidsFile], derived: Sequence[BidsFile]) -> BidsRunFiles:
    """`raw` and `derived` are the subject's files and those above it, in each dataset."""
    events = [
        [e for e in files if (e.suffix, e.extension) == ("events", ".tsv")]
        for files in (raw, derived)
    ]
    masks = (  # fMRIPrep's, and else C-PAC's
        [e for e in derived if (e.suffix, e.written.get("desc")) == ("mask", desc)]
        for desc in ("brain", "bold")
    )
    images = ([entry for entry in kind if ".nii" in entry.extension] for kind in masks)
    nearest = (_nearest(bold, kind, "mask", ("space", "res")) for kind in images)
    metadata = merged(path for files in (raw, derived) for path in sidecars_among(bold, files))
    source = raw_run_among(bold, raw) if raw != derived else None
    is_volume = bold.extension in _BOLD_EXTENSIONS[:2]
    return BidsRunFiles(
        bold,
        _events(bold, events[0]) or _events(bold, events[1]),
        confounds_among(bold, derived),
        next(filter(None, nearest), None) if is_volume else None,
        {key: metadata[key] for key in TIMING_KEYS if key in metadata}
        | ({RAW_RUN: str(source)} if source else {}),
        [str(e.path) for e in events[0] if e.describes(bold)],
    )


def prefix_of(written: Mapping[str, str], without: Collection[str] = ()) -> str:
    """The start of an output's name: the source's entities, in their own order."""
    return "".join(
        f"{key}-{value}_" for key, value in written.items() if key not in (*without, "desc", "stat")
    )
