"""BIDS names, and the sidecars that a file inherits."""

import glob
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .documents import read_json
from .files import FilePath, sidecar_of

_NUMBERED = ("run", "echo", "res", "cohort")  # entities whose values may be padded with zeros
# The suffixes of fMRIPrep before release 1.2, each with today's suffix and desc.
_OLD_SUFFIXES = {"preproc": ("bold", "preproc"), "brainmask": ("mask", "brain")}
ACQUISITION = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")
_PARTS = ("echo", "part")  # of one acquisition, which preprocessing combines
_RAW_ENTITIES = {*ACQUISITION, *_PARTS}


def entity_value(key: str, value: object) -> str:
    """An entity's value in the one spelling that is compared: `run-01` and `run-1` are one run."""
    text = str(value).removeprefix(f"{key}-")
    if key in _NUMBERED and text.isdecimal():
        return str(int(text))
    return text


def subject_in(path: str) -> str | None:
    """The last `sub-` label in a path.

    >>> subject_in("sub-01/func/bold.nii"), subject_in("hubsub-1.nii")
    ('01', None)
    """
    labels = re.findall(r"(?<![^\W_])sub-([^\W_]+)", path)
    return labels[-1] if labels else None


@dataclass(frozen=True)
class BidsFile:
    """A file, with the entities of its name as they are `written`."""

    path: Path
    written: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def of(cls, path: Path) -> "BidsFile":
        """Parse a file's name. The names of early fMRIPrep releases are read as today's.

        >>> BidsFile.of(Path("sub-1_bold_space-T1w_preproc.nii")).written
        {'sub': '1', 'space': 'T1w', 'desc': 'preproc'}
        """
        name = re.sub(r"\.([LR])\.func\.gii$", r"_hemi-\1.func.gii", path.name)
        stem, dot, extension = name.partition(".")
        parts = stem.split("_")
        written = {}
        for part in parts:
            key, dash, value = part.partition("-")
            if dash:
                written[key] = value
        suffix = parts[-1]
        if suffix in _OLD_SUFFIXES:
            suffix, default_desc = _OLD_SUFFIXES[suffix]
            written["desc"] = written.pop("variant", default_desc)
        elif "-" in suffix and extension == "func.gii":  # it ends in an entity, with no suffix
            suffix = "bold"
        return cls(path, written, suffix, dot + extension)

    @property
    def entities(self) -> dict[str, str]:
        """The entities by which files are matched: all but `desc`, with their numbers unpadded."""
        return {
            key: entity_value(key, value) for key, value in self.written.items() if key != "desc"
        }

    @property
    def acquisition(self) -> dict[str, str]:
        """The entities that tell one scan from another, whatever was made of it."""
        return {key: value for key, value in self.entities.items() if key in ACQUISITION}

    @property
    def rank(self) -> tuple[int, int]:
        """Of files that describe one run, the lowest folder wins, and then the most entities."""
        return len(self.path.parts), len(self.written)

    def describes(self, bold: "BidsFile", *, any_part: bool = False) -> bool:
        """Whether every entity of this file is also the run's.

        With `any_part`, this file may be of one echo or part where the run names none.
        """
        run_entities = bold.entities
        for key, value in self.entities.items():
            if run_entities.get(key) == value:
                continue
            was_combined = key in _PARTS and key not in run_entities
            if not (any_part and was_combined):
                return False
        return True


def _is_sidecar_of(file: BidsFile, bold: BidsFile) -> bool:
    if file.extension != ".json" or file.suffix not in (bold.suffix, "bold"):
        return False
    if file.written.get("desc") not in (None, bold.written.get("desc")):
        return False
    return file.describes(bold, any_part=True)


def _denoised_sidecars(bold: BidsFile, files: Iterable[BidsFile]) -> list[BidsFile]:
    """The sidecars of XCP-D's denoised images of the same scan."""
    sidecars = []
    for file in files:
        if file.suffix != "bold" or file.extension != ".json":
            continue
        if file.written.get("desc") == "denoised" and file.acquisition == bold.acquisition:
            sidecars.append(file)
    return sorted(sidecars, key=lambda file: file.path)


def sidecars_among(bold: BidsFile, files: Iterable[BidsFile]) -> list[Path]:
    """One dataset's sidecars of a run, the one that wins last."""
    files = list(files)
    sidecars = [file for file in files if _is_sidecar_of(file, bold)]
    # Those of a single echo come first, so that any for the whole run override them.
    sidecars.sort(key=lambda file: (file.describes(bold), file.rank, file.path))
    # XCP-D describes only the image that was then averaged or smoothed.
    is_averaged = "seg" in bold.written or "atlas" in bold.written
    is_smoothed = bold.written.get("desc") == "denoisedSmoothed"
    if is_averaged or is_smoothed:
        inherited = [file for file in sidecars if file.acquisition != bold.acquisition]
        of_this_scan = [file for file in sidecars if file not in inherited]
        sidecars = inherited + _denoised_sidecars(bold, files) + of_this_scan
    return [file.path for file in sidecars]


def tables_beside(path: FilePath) -> list[BidsFile]:
    """The tables in a file's folder that belong to the same scan."""
    file = BidsFile.of(Path(path))
    if "sub" not in file.written:
        return []
    subject = glob.escape(file.written["sub"])
    tables = []
    for table_path in sorted(file.path.parent.glob(f"sub-{subject}_*.tsv")):
        table = BidsFile.of(table_path)
        if table.acquisition == file.acquisition and table.path != file.path:
            tables.append(table)
    return tables


def _is_raw_bold(file: BidsFile) -> bool:
    """Whether a file is a BOLD image whose name has no entity that only a derivative has."""
    is_bold_image = file.suffix == "bold" and ".nii" in file.extension
    return is_bold_image and file.written.keys() <= _RAW_ENTITIES


def raw_run_among(bold: BidsFile, files: Iterable[BidsFile]) -> Path | None:
    """The raw image that a derivative was made from."""
    for file in files:
        if _is_raw_bold(file) and file.path != bold.path and file.acquisition == bold.acquisition:
            return file.path
    return None


def _last_index(parts: tuple[str, ...], name: str) -> int:
    return max(index for index, part in enumerate(parts) if part == name)


def raw_run_of(path: FilePath) -> Path | None:
    """The raw image of a run that lies in the `derivatives` of a raw dataset."""
    bold = BidsFile.of(Path(path))
    folders = Path(os.path.abspath(path)).parent.parts
    subject_folder = f"sub-{bold.written.get('sub')}"
    if "derivatives" not in folders or subject_folder not in folders:
        return None
    to_raw_root = folders[: _last_index(folders, "derivatives")]
    from_subject = folders[_last_index(folders, subject_folder) :]
    raw_folder = Path(*to_raw_root, *from_subject)
    raw_paths = sorted(raw_folder.glob("*_bold.nii*"))
    return raw_run_among(bold, map(BidsFile.of, raw_paths))


def _dataset_root(folder: Path) -> Path:
    """The folder above the subject's, which is two levels up at most; else `folder` itself."""
    for candidate in (folder, *folder.parents[:2]):
        if candidate.name.startswith("sub-"):
            return candidate.parent
    return folder


def _datasets_around(root: Path) -> list[Path]:
    """The raw dataset in whose `derivatives` this dataset lies, if any, and then this one."""
    for candidate in (root, *root.parents[:2]):
        if candidate.name == "derivatives":
            return [candidate.parent, root]
    return [root]


def inherited_sidecars(path: FilePath) -> list[Path]:
    """A run's sidecars in a raw dataset around its own, in its own, and beside it."""
    bold = BidsFile.of(Path(path))
    absolute_path = os.path.abspath(path)
    sidecars = []
    if "sub" in bold.written:
        folder = Path(absolute_path).parent
        root = _dataset_root(folder)
        within_dataset = folder.relative_to(root)
        for dataset in _datasets_around(root):
            json_paths: list[Path] = []
            for level in (within_dataset, *within_dataset.parents):
                json_paths += (dataset / level).glob("*.json")
            sidecars += sidecars_among(bold, map(BidsFile.of, json_paths))
    beside = sidecar_of(absolute_path)
    sidecars = [sidecar for sidecar in sidecars if sidecar != beside]
    if os.path.lexists(beside):
        sidecars.append(beside)
    return sidecars


def merged(sidecars: Iterable[Path]) -> dict[str, Any]:
    """The metadata of all these sidecars, in which a later one's keys win."""
    metadata: dict[str, Any] = {}
    for path in sidecars:
        metadata |= read_json(path)
    return metadata
