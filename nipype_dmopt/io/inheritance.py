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

_INDICES = ("run", "echo", "res", "cohort")
_BEFORE_1_2 = {"preproc": ("bold", "preproc"), "brainmask": ("mask", "brain")}  # of fMRIPrep
ACQUISITION = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")
_PARTS = ("echo", "part")  # of one acquisition, which preprocessing combines


def entity_value(key: str, value: object) -> str:
    """`run-01` and `run-1` are one run."""
    text = str(value).removeprefix(f"{key}-")
    return str(int(text)) if key in _INDICES and text.isdecimal() else text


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
        """The names of early fMRIPrep releases are read as today's.

        >>> Entry.of(Path("sub-1_bold_space-T1w_preproc.nii")).written
        {'sub': '1', 'space': 'T1w', 'desc': 'preproc'}
        """
        name = re.sub(r"\.([LR])\.func\.gii$", r"_hemi-\1.func.gii", path.name)
        stem, dot, extension = name.partition(".")
        *_, suffix = parts = stem.split("_")
        written = {key: value for key, dash, value in (p.partition("-") for p in parts) if dash}
        if suffix in _BEFORE_1_2:
            suffix, usual = _BEFORE_1_2[suffix]
            written["desc"] = written.pop("variant", usual)
        elif "-" in suffix and extension == "func.gii":
            suffix = "bold"
        return cls(path, written, suffix, dot + extension)

    @property
    def entities(self) -> dict[str, str]:
        return {k: entity_value(k, value) for k, value in self.written.items() if k != "desc"}

    @property
    def acquisition(self) -> dict[str, str]:
        """The entities that tell one scan from another, whatever was made of it."""
        return {key: value for key, value in self.entities.items() if key in ACQUISITION}

    @property
    def rank(self) -> tuple[int, int]:
        """Of files that describe one run, the lowest folder wins, and then the most entities."""
        return len(self.path.parts), len(self.written)

    def describes(self, bold: "BidsFile", *, any_part: bool = False) -> bool:
        """Every entity of this file is also the run's, or with `any_part` all but its echo."""
        theirs = bold.entities
        return all(
            theirs.get(key) == value or (any_part and key in _PARTS and key not in theirs)
            for key, value in self.entities.items()
        )


def sidecars_among(bold: BidsFile, files: Iterable[BidsFile]) -> list[Path]:
    """One dataset's sidecars of a run, the one that wins last."""
    files = list(files)
    fitting = [
        each
        for each in files
        if each.suffix in (bold.suffix, "bold")
        and each.extension == ".json"
        and each.describes(bold, any_part=True)
        if each.written.get("desc") in (None, bold.written.get("desc"))
    ]
    fitting.sort(key=lambda each: (each.describes(bold), each.rank, each.path))
    # XCP-D describes only the image that was then averaged or smoothed.
    if bold.written.keys() & {"seg", "atlas"} or bold.written.get("desc") == "denoisedSmoothed":
        images = [
            each
            for each in files
            if (each.suffix, each.extension, each.written.get("desc"))
            == ("bold", ".json", "denoised")
            and each.acquisition == bold.acquisition
        ]
        above = [each for each in fitting if each.acquisition != bold.acquisition]
        fitting = [
            *above,
            *sorted(images, key=lambda e: e.path),
            *(e for e in fitting if e not in above),
        ]
    return [each.path for each in fitting]


def tables_beside(path: FilePath) -> list[BidsFile]:
    """The tables in a file's folder that belong to the same scan."""
    own = BidsFile.of(Path(path))
    if "sub" not in own.written:
        return []
    pattern = f"sub-{glob.escape(own.written['sub'])}_*.tsv"
    every = map(BidsFile.of, sorted(Path(path).parent.glob(pattern)))
    return [each for each in every if each.acquisition == own.acquisition and each.path != own.path]


def raw_run_among(bold: BidsFile, files: Iterable[BidsFile]) -> Path | None:
    """The raw image that a derivative was made from."""
    for each in files:
        is_raw = each.suffix == "bold" and ".nii" in each.extension and "desc" not in each.written
        is_raw &= each.written.keys() <= {*ACQUISITION, *_PARTS} and each.path != bold.path
        if is_raw and each.acquisition == bold.acquisition:
            return each.path
    return None


def raw_run_of(path: FilePath) -> Path | None:
    """For a run in the `derivatives` of a raw dataset."""
    bold, parts = BidsFile.of(Path(path)), Path(os.path.abspath(path)).parent.parts
    if "derivatives" not in parts or (subject := f"sub-{bold.written.get('sub')}") not in parts:
        return None
    root = parts[: len(parts) - 1 - parts[::-1].index("derivatives")]
    folder = Path(*root, *parts[len(parts) - 1 - parts[::-1].index(subject) :])
    return raw_run_among(bold, map(BidsFile.of, sorted(folder.glob("*_bold.nii*"))))


def inherited_sidecars(path: FilePath) -> list[Path]:
    """A run's sidecars in a raw dataset around its own, in its own, and beside it."""
    bold, folder = BidsFile.of(Path(path)), Path(os.path.abspath(path)).parent
    subject = next((p for p in (folder, *folder.parents[:2]) if p.name.startswith("sub-")), None)
    found = []
    if "sub" in bold.written:
        root = subject.parent if subject else folder
        raw = [each.parent for each in (root, *root.parents[:2]) if each.name == "derivatives"]
        inside = folder.relative_to(root)
        for dataset in (*raw[:1], root):
            files = (
                f for level in (inside, *inside.parents) for f in (dataset / level).glob("*.json")
            )
            found += sidecars_among(bold, map(BidsFile.of, files))
    own = sidecar_of(os.path.abspath(path))
    return [each for each in found if each != own] + [own] * os.path.lexists(own)


def merged(sidecars: Iterable[Path]) -> dict[str, Any]:
    return {key: value for path in sidecars for key, value in read_json(path).items()}
