"""Find preprocessed runs in a BIDS dataset, and pair them with their files by entities."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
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
_VOLUME_EXTENSIONS = (".nii.gz", ".nii")
_BOLD_EXTENSIONS = (*_VOLUME_EXTENSIONS, ".dtseries.nii", ".func.gii")
_DENOISED = ("denoised", "optcomDenoised", "optcom")  # of tedana and XCP-D, the best first
_INNER_FOLDERS = ("fmriprep", "BOLD", "pipeline_*", "output/pipeline_*")
_SESSION_LEVELS = ("", "ses-*/")  # what may lie between a subject's folder and func/ or anat/
_DEEPEST_FOLDER = 3  # sub-*/ses-*/func
# The names by which a folder is known to hold preprocessed runs.
_RUN_PATTERNS = (
    "*_desc-preproc*_bold.*",
    "*_space-*_bold.*",
    "*_preproc.nii*",
    "*_setting-*_bold.nii*",
    "*_seg-*_timeseries.*",
    "*_atlas-*_timeseries.*",
    "*_bold.tsv",
    "*.ptseries.nii",
)
# The suffix or desc of a table of confounds, and its extension, the best first.
_CONFOUNDS = (("confounds", ".tsv"), ("confounds", ".txt"), ("movementParameters", ".1D"))
_MASK_DESCS = ("brain", "bold")  # fMRIPrep's, and else C-PAC's
_MESHES = ("midthickness", "pial", "white", "smoothwm")  # the best first
# pybids' special values in a filter file, as lists of our own.
_QUERIES: dict[str, list[str | None]] = {
    "NONE": [None],
    "OPTIONAL": [None, "*"],
    "ANY": ["*"],
    "REQUIRED": ["*"],
}
# pybids' names for entities, and their keys in a file's name.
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


def _filterable_values(file: BidsFile) -> dict[str, str]:
    """All that a filter can ask of a file."""
    values = file.entities | {
        "suffix": file.suffix,
        "datatype": "func",
        "extension": file.extension,
    }
    if "atlas" in values:  # XCP-D has used both names
        values["seg"] = values["atlas"]
    if "desc" in file.written:
        values["desc"] = file.written["desc"]
    return values


def _allowed_values(key: str, choices: Any) -> set[str | None]:
    """A filter's values for one entity, spelled as they are compared."""
    if not isinstance(choices, list | tuple):
        choices = [choices]
    allowed: set[str | None] = set()
    for choice in choices:
        if choice is None:
            allowed.add(None)
        else:
            allowed.add(entity_value(key, choice).lstrip("."))  # an extension's dot is optional
    return allowed


def passes(file: BidsFile, filters: Mapping[str, Any]) -> bool:
    """Whether a file has what the filters ask for.

    A filter's values may be one, a list, "*" for any, or None for none.
    """
    values = _filterable_values(file)
    for name, choices in filters.items():
        key = LONG_NAMES.get(name, name)
        allowed = _allowed_values(key, choices)
        value = values.get(key)
        if value is not None:
            value = value.lstrip(".")
        matches_wildcard = bool(value) and "*" in allowed
        if value not in allowed and not matches_wildcard:
            return False
    return True


def _choices_in(entry: Any) -> list[Any]:
    """The values that an entry of a filter file allows, with pybids' queries translated."""
    if isinstance(entry, list):
        return [choice for part in entry for choice in _choices_in(part)]
    if query := re.search(r"Query\.(NONE|ANY|REQUIRED|OPTIONAL)", str(entry)):
        return _QUERIES[query[1]]
    return [entry]


def read_filter_file(path: Path) -> dict[str, Any]:
    """The filters for BOLD runs in a file for fMRIPrep, which may have none."""
    content = read_json(path)
    if not all(isinstance(section, dict) for section in content.values()):
        raise InputError(f'{path} needs entities under the key "bold".')
    filters = {}
    for name, entry in content.get("bold", {}).items():
        if name not in ("scope", "regex_search"):  # pybids' settings, not entities
            filters[name] = tuple(_choices_in(entry))  # in a tuple, one match is enough
    return filters


def _folders_to_enter(names: Iterable[str], depth: int, subjects: Collection[str]) -> list[str]:
    """Of the folders within one at this `depth` below the root, those on the way to func/."""
    if depth == 0:
        names = [name for name in names if name.startswith("sub-")]
        if subjects:
            names = [name for name in names if name.removeprefix("sub-") in subjects]
        return sorted(names)
    if depth < _DEEPEST_FOLDER:
        return sorted(name for name in names if name == "func" or name.startswith("ses-"))
    return []


def index(root: Path, subjects: Collection[str]) -> dict[str | None, list[BidsFile]]:
    """The files of each of `subjects` (or of all), and under None those above the subjects."""
    files = defaultdict(list)
    for folder, subfolders, names in os.walk(root, followlinks=True):
        depth = len(Path(folder).relative_to(root).parts)
        subfolders[:] = _folders_to_enter(subfolders, depth, subjects)
        for name in sorted(names):
            if name.startswith("."):
                continue
            file = BidsFile.of(Path(folder, name))
            subject = file.written.get("sub")
            # A subject's file in the root, such as fMRIPrep's report, belongs to no run.
            if depth > 0 or subject is None:
                files[subject].append(file)
    return files


def inside_derivatives(folder: Path) -> Path:
    """The folder that holds the subjects, in a program's output `folder`.

    DeepPrep, C-PAC and fMRIPrep before release 21 write into a folder within their output.
    """
    if any(folder.glob("sub-*/")):
        return folder
    inner_folders = []
    for pattern in _INNER_FOLDERS:
        inner_folders += sorted(folder.glob(f"{pattern}/"))
    if len(inner_folders) == 1 or (folder / "fmriprep").is_dir():
        return inner_folders[0]
    return folder


def _has_functional_file(folder: Path, patterns: Iterable[str]) -> bool:
    """Whether any subject's func/ has a file that matches one of the patterns."""
    for pattern in patterns:
        for level in _SESSION_LEVELS:
            if any(folder.glob(f"sub-*/{level}func/{pattern}")):
                return True
    return False


def _derivative_candidates(bids_dir: Path, out: Path) -> list[Path]:
    """The folders that have the best sign of preprocessed runs. Our own `out` is never one."""

    def having(patterns: Sequence[str], folders: Iterable[Path]) -> list[Path]:
        others = (folder for folder in folders if folder != out)
        return [folder for folder in others if _has_functional_file(folder, patterns)]

    pipelines = [inside_derivatives(folder) for folder in sorted(bids_dir.glob("derivatives/*"))]
    if with_runs := having(_RUN_PATTERNS, pipelines):
        of_fmriprep = [folder for folder in with_runs if folder.name == "fmriprep"]
        return of_fmriprep or with_runs
    if with_runs := having(_RUN_PATTERNS, [bids_dir / "derivatives", bids_dir]):
        return with_runs
    denoised_patterns = [f"*-{desc}_bold.*" for desc in _DENOISED]
    if with_runs := having(denoised_patterns, pipelines):
        return with_runs
    # A folder with reference images alone has no runs, and `what_else` can then say why.
    return having(["*_boldref.*"], [*pipelines, bids_dir])


def find_derivatives(bids_dir: Path, out: Path) -> Path:
    """The dataset itself if it is a derivative, else the one folder with preprocessed runs."""
    folders = _derivative_candidates(bids_dir, out)
    if len(folders) == 1:
        return folders[0]
    problem = "no preprocessed runs"
    if folders:
        problem = f"several candidates: {listing(folders)}"
    raise InputError(
        f"{bids_dir} has {problem}. Name fMRIPrep's output with --derivatives.",
        ExitCode.INVALID_DATASET,
    )


def _is_region_table(file: BidsFile) -> bool:
    """Whether a file holds the mean series of an atlas's regions.

    XCP-D's tables of ALFF, ReHo and coverage have the suffix `bold` too.
    """
    names_atlas = "seg" in file.written or "atlas" in file.written
    is_series = file.suffix == "bold" or (file.suffix == "timeseries" and names_atlas)
    is_mean = file.written.get("stat", "mean") == "mean"
    return is_series and is_mean and file.extension in (".tsv", ".ptseries.nii")


def _is_bold_image(file: BidsFile) -> bool:
    is_image = file.suffix == "bold" and file.extension in _BOLD_EXTENSIONS
    return is_image and "stat" not in file.written


def _region_tables(files: Iterable[BidsFile]) -> list[BidsFile]:
    """The tables of regions. Of one that comes in both formats, the .tsv is taken."""
    tables = sorted(filter(_is_region_table, files), key=lambda table: table.extension)
    by_entities = {str(table.written): table for table in tables}
    return list(by_entities.values())


def _with_desc(files: Iterable[BidsFile], *descs: str | None) -> list[BidsFile]:
    return [file for file in files if file.written.get("desc") in descs]


def preprocessed_runs(
    files: Sequence[BidsFile], filters: Sequence[Mapping[str, Any]]
) -> list[BidsFile]:
    """The preprocessed images that pass; or else the tables of regions; or else denoised images."""
    passing = []
    for file in files:
        is_magnitude = file.written.get("part") in (None, "mag")
        if is_magnitude and all(passes(file, filter_set) for filter_set in filters):
            passing.append(file)
    images = list(filter(_is_bold_image, passing))
    preprocessed = images
    if not any("desc" in filter_set for filter_set in filters):
        preprocessed = _with_desc(images, "preproc", None)
    if preprocessed:
        return preprocessed
    if tables := _region_tables(passing):
        return tables
    for desc in _DENOISED:
        if denoised := _with_desc(images, desc):
            return denoised
    return []


def meshes_of(run: BidsFile, derivatives: Path) -> list[list[Path]]:
    """Sets of fMRIPrep's meshes in a run's space that may match it, the best first."""
    folder = derivatives / f"sub-{run.written['sub']}"
    paths: list[Path] = []
    for level in _SESSION_LEVELS:
        paths += folder.glob(f"{level}anat/*.surf.gii")
    mesh_sets = defaultdict(list)
    for path in sorted(paths):
        mesh = BidsFile.of(path)
        is_in_space = mesh.written.get("space", "fsnative") == run.written.get("space")
        fits_hemisphere = run.written.get("hemi") in (None, mesh.written.get("hemi"))
        if is_in_space and fits_hemisphere and mesh.suffix in _MESHES:
            preference = _MESHES.index(mesh.suffix)
            prefix = prefix_of(mesh.written, without=["hemi"])
            desc = mesh.written.get("desc", "")
            mesh_sets[preference, prefix, desc].append(path)
    return [mesh_sets[key] for key in sorted(mesh_sets)]


def what_else(files: Sequence[BidsFile]) -> str:
    """A sentence on what a derivative has in place of the runs that were looked for, or ""."""
    runs = preprocessed_runs(files, [{"desc": "*"}])
    kinds = {(run.written["desc"], run.written.get("space", NATIVE)) for run in runs}
    others = [f"desc-{desc} in {space}" for desc, space in sorted(kinds) if desc != "preproc"]
    if others:
        return f" There is also {listing(others)}; choose one with --desc."
    has_references = any(file.suffix == "boldref" for file in files)
    if has_references and not preprocessed_runs(files, []):
        return (
            " There are reference images and no preprocessed BOLD, as after fMRIPrep's "
            "--level minimal or resampling. Run it again with --level full."
        )
    return ""


def _space_filters(space: str) -> dict[str, str | None]:
    """The filters that a space's name stands for.

    >>> _space_filters("MNI152NLin6Asym:res-2")
    {'space': 'MNI152NLin6Asym', 'res': '2'}
    """
    name, *modifiers = space.split(":")
    filters: dict[str, str | None] = {"space": name}
    if name in (NATIVE, ""):
        filters["space"] = None
    for modifier in modifiers:
        key, _, value = modifier.partition("-")
        filters[key] = value
    return filters


def in_space(
    runs: Sequence[BidsFile], space: str | None, files: Sequence[BidsFile] = ()
) -> list[BidsFile]:
    """The runs in `space`, such as `MNI152NLin6Asym:res-2`; by default the only or usual one."""
    spaces = sorted({run.written.get("space", NATIVE) for run in runs})
    if space is None and len(spaces) > 1 and DEFAULT_SPACE not in spaces:
        raise InputError(f"The runs come in the spaces {listing(spaces)}. Choose one with --space.")
    if space:
        filters = _space_filters(space)
    elif DEFAULT_SPACE in spaces:
        filters = _space_filters(DEFAULT_SPACE)
    else:
        filters = _space_filters(spaces[0])
    matching_runs = [run for run in runs if passes(run, filters)]
    if not matching_runs:
        raise InputError(
            f"No run is in the space {space!r}. They are in {listing(spaces)}.{what_else(files)}",
            ExitCode.NOTHING_MATCHED,
        )
    return matching_runs


def _nearest(
    bold: BidsFile, candidates: Sequence[BidsFile], kind: str, must_share: Sequence[str] = ()
) -> str | None:
    """The nearest file that describes a run, and agrees with it on the entities in `must_share`."""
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
    if bold.extension not in _VOLUME_EXTENSIONS:
        return None
    masks = [file for file in files if file.suffix == "mask" and ".nii" in file.extension]
    for desc in _MASK_DESCS:
        if nearest := _nearest(bold, _with_desc(masks, desc), "mask", must_share=["space", "res"]):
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
    metadata: dict[str, Any]
    all_events: list[str]  # every events file that applies; only the nearest counts


def pair(bold: BidsFile, raw: Sequence[BidsFile], derived: Sequence[BidsFile]) -> BidsRunFiles:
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


def prefix_of(written: Mapping[str, str], without: Collection[str] = ()) -> str:
    """The start of an output's name: the source's entities, in their own order."""
    left_out = (*without, "desc", "stat")
    return "".join(f"{key}-{value}_" for key, value in written.items() if key not in left_out)
