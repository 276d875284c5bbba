"""Make a run's design: the ordinary one, or one optimised over a family of responses.

The best design depends on the noise's autocorrelation, which is unknown until the run is read. So a
design is first made for a usual noise, and the fit makes it again for the run's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, Table2D, spread_evenly
from ...glm.residualize import median_whitener
from ...glm.whiten import Whitener
from ...io.documents import write_document
from ...io.files import stamp
from ...io.fsl.vest import write_design_con, write_design_mat
from ...io.stored.results import MODEL
from ...io.stored.runs import Run, RunDesign, write_run_design
from ...io.stored.shapes import RunShapes, read_responses
from ...io.tables.table import write_table
from ...methods.optimizer.runs.infusion import optimize_infusion
from ...methods.optimizer.runs.misfit import misfit_matters
from ...methods.optimizer.runs.task import DELAYS, TaskOptimizer
from ...model.contrasts import resolve
from ...model.design import Design, RunShape, build_design
from ...model.families import around, named_family
from ...model.hrf import canonical
from ...options.first_level import BasisOptions, FamilyOptions

_USUAL_AUTOCORRELATION = 0.3
_SAMPLED_VOXELS = 2000
_METHODS = {
    (False, False): "canonical",
    (True, False): "optimized",
    (False, True): "adaptive",
    (True, True): "hybrid",
}
OPTIMISTIC = (
    "The response shape was learned from the data that it is tested on, so these statistics are "
    "optimistic and their p-values are too small."
)
Variant = tuple[Design, dict[str, Any]]


@dataclass(frozen=True)
class DesignFiles:
    model_file: Path
    design_file: Path
    sidecar: Path
    design_mat: Path
    design_con: Path | None


def _family(shape: RunShape | None, options: FamilyOptions) -> RunShape:
    if shape:
        return shape.map(lambda response: around(response, options.hrf_spread))
    if options.hrf_table:
        return RunShape((read_responses(options.hrf_table),))
    return RunShape((named_family(options.hrf_family, options.hrf_spread),))


@dataclass(frozen=True)
class Sample:
    """Some of a run's voxels, and their median noise."""

    data: Array
    noise_model: str
    whiten: Whitener


def _optimized(
    optimizer: TaskOptimizer, run: Run, whiten: Whitener, sample: Sample | None
) -> Variant:
    found, ordinary = optimizer.solve(whiten, run.contrasts), optimizer.design
    is_idle = not found.corrected and len(found.design.names) > len(ordinary.names)
    if (
        is_idle
        and sample
        and not misfit_matters(sample.data, ordinary, found.design, sample.noise_model)
    ):
        found = replace(found, design=ordinary)
    designs = {"optimized": found.design, "ordinary": ordinary}
    curves = optimizer.profiles(list(designs.values()), whiten, found.snr)
    profiles = dict(zip(designs, curves, strict=True))
    unit = profiles["ordinary"][1][len(DELAYS) // 2]
    return found.design, {
        "design_autocorrelation": whiten.lag1,
        **{key: value for key, value in vars(found).items() if key != "design"},
        "robustness": {
            "delay": DELAYS,
            "gain": {name: gain for name, (gain, _) in profiles.items()},
            "variance": {name: variance / unit for name, (_, variance) in profiles.items()},
        },
    }


def _variant(
    run: Run, shape: RunShape | None, options: FamilyOptions | None, sample: Sample | None
) -> Variant:
    basis, experiment = BasisOptions.of(run.settings), run.experiment
    ordinary = build_design(experiment, basis.hrf, basis.fir_length, shape)
    design, about = ordinary, dict[str, Any]()
    if options and basis.infusion and basis.infusion_delays:
        design, about = optimize_infusion(
            experiment, ordinary, *basis.infusion, basis.infusion_delays, options.snr or 1.0
        )
    elif options and experiment.conditions:
        centre = shape or RunShape((canonical(),))
        optimizer = TaskOptimizer(experiment, ordinary, _family(shape, options), centre, options)
        given = options.design_autocorrelation
        rho = _USUAL_AUTOCORRELATION if given is None else given
        if optimizer.usable:
            planned = Whitener.of(rho, rho, experiment.kept)
            whiten = sample.whiten if sample and given is None else planned
            design, about = _optimized(optimizer, run, whiten, sample)
    return design, about | {"added_columns": [n for n in design.names if n not in ordinary.names]}


def _same_columns(designs: Sequence[Design]) -> list[Design]:
    """Parcels' designs share their columns, so one that needed fewer gets empty ones."""
    widest = max(designs, key=lambda design: len(design.names))
    columns = [dict(zip(design.names, design.matrix.T, strict=True)) for design in designs]
    empty = np.zeros(len(widest.kept))
    return [
        replace(widest, matrix=np.column_stack([own.get(n, empty) for n in widest.names]))
        for own in columns
    ]


def make_design(
    run: Run,
    shapes: RunShapes | None = None,
    options: FamilyOptions | None = None,
    sample: Sample | None = None,
) -> RunDesign:
    """The design under any learned `shapes`; with `options`, optimised for a `sample`'s noise."""
    parts = shapes.parcels if shapes else {}
    variants = [
        _variant(run, shape, options, sample)
        for shape in (shapes.whole if shapes else None, *parts.values())
    ]
    design, *others = _same_columns([design for design, _ in variants])
    details = variants[0][1] | {
        "added_columns": max((about["added_columns"] for _, about in variants), key=len)
    }
    optimised = "snr" in details
    settings: dict[str, Any] = {"method": _METHODS[optimised, shapes is not None]}
    if not run.experiment.conditions and not optimised:
        settings["method"] = "given"
    if options and optimised:
        found = {k: details[k] for k in ("snr", "design_autocorrelation") if k in details}
        settings |= options.values() | found
    if shapes:
        settings |= {**shapes.settings, "inference": shapes.inference}
        settings["learned_shape_used"] = bool(shapes.whole or any(parts.values()))
        details |= {
            "parcel_file": shapes.parcel_file,
            "parcel_stamp": shapes.parcel_file and stamp(shapes.parcel_file),
        }
    notes = (OPTIMISTIC,) if shapes and shapes.inference == "same-data" else ()
    parcels = dict(zip(parts, others, strict=True))
    return RunDesign(design, details | {"settings": settings}, parcels, notes, shapes, options)


def suited_to(data: Table2D, run: Run, made: RunDesign, noise_model: str) -> RunDesign:
    """An optimised task design again, now that the run's data are known."""
    if not made.family or not run.experiment.conditions:
        return made
    voxels = data[:, spread_evenly(data.shape[1], _SAMPLED_VOXELS)]
    sample = Sample(voxels, noise_model, median_whitener(voxels, made.design, noise_model))
    return make_design(run, made.shapes, made.family, sample)


def write_design(run: Run, made: RunDesign, folder: Path) -> DesignFiles:
    """Write the design for our fit, and as other software reads it."""
    design, details = made.design.with_spikes(), made.details
    found = resolve([c for c in run.contrasts if c.kind == "t"], design)
    weights = np.vstack(list(found.values())) if found else np.empty((0, len(design.names)))
    about = {
        "columns": design.names,
        "contrast_names": list(found),
        "contrasts": weights,
        **details,
        "settings": run.settings | details["settings"],
        "inputs": run.inputs,
    }
    return DesignFiles(
        write_run_design(folder / MODEL, made),
        write_table(folder / "design.tsv", dict(zip(design.names, design.matrix.T, strict=True))),
        write_document(folder / "design.json", "design", about),
        write_design_mat(folder / "design.mat", design.matrix),
        write_design_con(folder / "design.con", list(found), weights) if found else None,
    )
