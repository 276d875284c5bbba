"""Find preprocessed runs in a BIDS dataset.

An *entity* is a key and value in a file's name, such as `task-faces`. A `BidsFile` has them as they
are `written`, and as `entities` in the spelling that is compared. *Filters* map an entity's key, or
pybids' long name for it, to the values that are allowed.
"""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...errors import ExitCode, InputError, listing
from ..documents import read_json
from ..inheritance import BidsFile, entity_value

DEFAULT_SPACE = "MNI152NLin2009cAsym"
NATIVE = "native"
VOLUME_EXTENSIONS = (".nii.gz", ".nii")
_BOLD_EXTENSIONS = (*VOLUME_EXTENSIONS, ".dtseries.nii", ".func.gii")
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
    """The folders most likely to hold preprocessed runs. Our own `out` is never one."""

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
    # A folder with reference images alone has no runs, and `alternatives_hint` can then say why.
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


def with_desc(files: Iterable[BidsFile], *descs: str | None) -> list[BidsFile]:
    """The files whose `desc` entity is one of these. None stands for no such entity."""
    return [file for file in files if file.written.get("desc") in descs]


def preprocessed_runs(
    files: Sequence[BidsFile], filters: Sequence[Mapping[str, Any]]
) -> list[BidsFile]:
    """The runs among `files` that pass every set of `filters`.

    They are the preprocessed images; without any, the tables of regions; and without those, the
    denoised images.
    """
    passing = []
    for file in files:
        is_magnitude = file.written.get("part") in (None, "mag")
        if is_magnitude and all(passes(file, filter_set) for filter_set in filters):
            passing.append(file)
    images = list(filter(_is_bold_image, passing))
    preprocessed = images
    if not any("desc" in filter_set for filter_set in filters):
        preprocessed = with_desc(images, "preproc", None)
    if preprocessed:
        return preprocessed
    if tables := _region_tables(passing):
        return tables
    for desc in _DENOISED:
        if denoised := with_desc(images, desc):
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


def alternatives_hint(files: Sequence[BidsFile]) -> str:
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
    """The runs in `space`, such as `MNI152NLin6Asym:res-2`; by default the only or usual one.

    `files` only serve the hint in a refusal.
    """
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
            f"No run is in the space {space!r}. They are in {listing(spaces)}."
            + alternatives_hint(files),
            ExitCode.NOTHING_MATCHED,
        )
    return matching_runs


def prefix_of(written: Mapping[str, str], without: Collection[str] = ()) -> str:
    """The start of an output's name: the source's entities, in their own order."""
    left_out = (*without, "desc", "stat")
    return "".join(f"{key}-{value}_" for key, value in written.items() if key not in left_out)
