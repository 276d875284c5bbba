"""A checked run as it passes between steps, and the design made for it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...model.contrasts import Contrast
from ...model.design import Design, Experiment
from ...model.events import Condition
from ...options.first_level import FamilyOptions
from ..documents import read_arrays, read_description, read_document, write_arrays, write_document
from ..files import FilePath
from .shapes import RunShapes, decode_run_shapes, encode_run_shapes


@dataclass(frozen=True)
class Run:
    """Everything about a run but its voxels. `stamps` change when its images do."""

    bold: tuple[str, ...]
    masks: tuple[str, ...]
    experiment: Experiment
    contrasts: tuple[Contrast, ...]
    settings: dict[str, Any]
    inputs: dict[str, Any]
    notes: tuple[str, ...]
    stamps: tuple[Any, ...] = ()


@dataclass(frozen=True)
class RunDesign:
    """A run's design, and the designs of any parcels, by label, that have their own.

    `shapes` and `family` are what it was made from.
    """

    design: Design
    details: dict[str, Any]
    parcels: Mapping[int, Design]
    notes: tuple[str, ...] = ()
    shapes: RunShapes | None = None
    family: FamilyOptions | None = None


def write_run(path: Path, run: Run) -> Path:
    return write_document(path, "run", vars(run))


def read_run(path: FilePath) -> Run:
    content = read_document(path, "run")
    stored = content["experiment"]
    experiment = Experiment(
        stored["tr"],
        np.array(stored["frame_times"]),
        np.array(stored["kept"]),
        tuple(Condition.of(**condition) for condition in stored["conditions"]),
        *({k: np.array(v) for k, v in stored[key].items()} for key in ("regressors", "nuisance")),
    )
    contrasts = tuple(
        Contrast(
            c["name"], tuple(c["rows"]), c["kind"], c["run_weights"] and tuple(c["run_weights"])
        )
        for c in content["contrasts"]
    )
    return Run(
        tuple(content["bold"]),
        tuple(content["masks"]),
        experiment,
        contrasts,
        content["settings"],
        content["inputs"],
        tuple(content["notes"]),
        tuple(content["stamps"]),
    )


def write_run_design(path: Path, made: RunDesign) -> Path:
    about = {key: getattr(made.design, key) for key in ("names", "n_interest", "aliases")} | {
        "details": made.details,
        "parcels": list(made.parcels),
        "notes": made.notes,
        "shapes": made.shapes and encode_run_shapes(made.shapes),
        "family": made.family,
    }
    matrices = np.array([design.matrix for design in (made.design, *made.parcels.values())])
    return write_arrays(path, "run-design", about, kept=made.design.kept, matrices=matrices)


def read_run_design(path: FilePath) -> RunDesign:
    about = read_description(path, "run-design")
    matrices, kept = read_arrays(path, "matrices", "kept")
    whole, *parts = (
        Design(m, tuple(about["names"]), kept, about["n_interest"], about["aliases"])
        for m in matrices
    )
    return RunDesign(
        whole,
        about["details"],
        dict(zip(about["parcels"], parts, strict=True)),
        tuple(about["notes"]),
        about["shapes"] and decode_run_shapes(about["shapes"]),
        about["family"] and FamilyOptions.of(about["family"]),
    )
