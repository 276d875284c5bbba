"""A checked run as it passes between steps, and the design made for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..model.contrasts import Contrast
from ..model.design import Design, Experiment
from ..model.events import Condition
from .documents import read_arrays, read_description, read_document, write_arrays, write_document
from .files import FilePath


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
    """A run's design, and the designs of any parcels, by label, that have their own."""

    design: Design
    details: dict[str, Any]
    parcels: Mapping[int, Design]
    notes: tuple[str, ...] = ()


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


def write_run_designs(path: Path, made: Sequence[RunDesign]) -> Path:
    described, matrices = [], {}
    for index, each in enumerate(made):
        shared = {key: getattr(each.design, key) for key in ("names", "n_interest", "aliases")}
        described.append(
            shared | {"details": each.details, "parcels": list(each.parcels), "notes": each.notes}
        )
        matrices[f"matrices_{index}"] = np.array(
            [d.matrix for d in (each.design, *each.parcels.values())]
        )
    return write_arrays(
        path, "run-designs", {"designs": described}, kept=made[0].design.kept, **matrices
    )


def read_run_designs(path: FilePath) -> list[RunDesign]:
    made = []
    for index, about in enumerate(read_description(path, "run-designs")["designs"]):
        matrices, kept = read_arrays(path, f"matrices_{index}", "kept")
        whole, *parts = (
            Design(m, tuple(about["names"]), kept, about["n_interest"], about["aliases"])
            for m in matrices
        )
        parcels = dict(zip(about["parcels"], parts, strict=True))
        made.append(RunDesign(whole, about["details"], parcels, tuple(about["notes"])))
    return made
