"""Make a run's design: the ordinary one, or one optimised over a family of responses.

The best design depends on the noise's autocorrelation, which is unknown until the run is read. So
the fit optimises a task design, and one that is made without data assumes a usual noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...glm.weighting import Weighting
from ...io.files import stamp
from ...io.fsl.vest import write_design_con, write_design_mat
from ...io.stored.designs import MODEL, DesignSidecar, RunDesignSidecar, StoredRunDesign
from ...io.stored.provenance import Settings
from ...io.stored.records import write_document, write_record
from ...io.stored.runs import Run
from ...io.stored.shapes import RunShapes, SampledShape, read_responses
from ...io.tables.table import write_table
from ...methods.optimizer.runs.infusion import optimize_infusion
from ...methods.optimizer.runs.outcome import DesignOutcome
from ...methods.optimizer.runs.task import TaskOptimizer
from ...model.contrasts import resolve
from ...model.design import DesignMatrix, RunShape, build_design
from ...model.families import around, named_family
from ...model.hrf import canonical
from ...model.splines import describe_curve
from ...options.base import OptionsInForce
from ...options.first_level import BasisOptions, FamilyOptions


@dataclass(frozen=True)
class DesignFiles:
    model_file: Path
    design_file: Path
    sidecar: Path
    design_mat: Path | None = None
    design_con: Path | None = None


def _family(shape: RunShape | None, options: FamilyOptions) -> RunShape:
    if shape:
        return shape.map(lambda response: around(response, options.hrf_spread))
    if options.hrf_table:
        return RunShape((read_responses(options.hrf_table),))
    return RunShape((named_family(options.hrf_family, options.hrf_spread),))


@dataclass(frozen=True)
class _Variant:
    """The design for one shape."""

    design: DesignMatrix
    added_columns: list[str]
    outcome: DesignOutcome | None


def _variant(
    run: Run,
    stored: SampledShape | None,
    options: FamilyOptions | None,
    weighting: Weighting | None,
) -> _Variant:
    basis, experiment = run.settings.options[BasisOptions], run.experiment
    shape = stored.interpolated() if stored else None
    ordinary = build_design(experiment, basis.hrf, basis.fir_length, shape)
    design, outcome = ordinary, None
    if options and basis.infusion and basis.infusion_delays:
        design, outcome = optimize_infusion(
            experiment, ordinary, *basis.infusion, basis.infusion_delays, options.snr or 1.0
        )
    elif options and experiment.conditions:
        centre = shape or RunShape((canonical(),))
        optimizer = TaskOptimizer(experiment, ordinary, _family(shape, options), centre, options)
        if optimizer.usable:
            design, outcome = optimizer.solve(run.contrasts, weighting)
    return _Variant(design, [name for name in design.names if name not in ordinary.names], outcome)


def _same_columns(designs: Sequence[DesignMatrix]) -> list[DesignMatrix]:
    """Parcels' designs share their columns, so one that needed fewer gets empty ones."""
    widest = max(designs, key=lambda design: len(design.names))
    columns = [dict(zip(design.names, design.matrix.T, strict=True)) for design in designs]
    empty = np.zeros(len(widest.kept))
    return [
        replace(widest, matrix=np.column_stack([own.get(n, empty) for n in widest.names]))
        for own in columns
    ]


def _features(shape: SampledShape | None) -> tuple[float, float]:
    """The time to peak and the width of the response in use."""
    shape = shape or SampledShape.of(RunShape((canonical(),)))
    return describe_curve(shape.times, shape.responses.mean(axis=0))[:2]


def run_settings(
    run: Run, shapes: RunShapes | None, options: FamilyOptions | None, outcome: DesignOutcome | None
) -> Settings:
    settings = run.settings.adding(
        OptionsInForce(), method="canonical" if run.experiment.conditions else "given"
    )
    if options and outcome:
        settings = settings.adding(
            OptionsInForce(options),
            method="optimized",
            snr=outcome.snr,
            design_autocorrelation=outcome.design_autocorrelation,
            corrected=outcome.corrected,
        )
    if shapes:
        peak, width = _features(shapes.whole)
        settings = settings.adding(
            shapes.settings.options,
            method=shapes.method or ("hybrid" if outcome else "adaptive"),
            inference=shapes.inference,
            shape_peak=peak,
            shape_width=width,
            learned_shape_used=bool(shapes.whole or any(shapes.parcels.values())),
        )
    return settings


def make_design(
    run: Run,
    shapes: RunShapes | None = None,
    options: FamilyOptions | None = None,
    weighting: Weighting | None = None,
) -> StoredRunDesign:
    """The design under any learned `shapes`; with `options`, optimised for a fit's `weighting`."""
    parts = shapes.parcels if shapes else {}
    every = (shapes.whole if shapes else None, *parts.values())
    variants = [_variant(run, shape, options, weighting) for shape in every]
    design, *others = _same_columns([variant.design for variant in variants])
    return StoredRunDesign(
        design=design,
        added_columns=max((variant.added_columns for variant in variants), key=len),
        settings=run_settings(run, shapes, options, variants[0].outcome),
        parcels=dict(zip(parts, others, strict=True)),
        parcel_stamp=stamp(shapes.parcel_file) if shapes and shapes.parcel_file else None,
        shapes=shapes,
        family=options,
        outcome=variants[0].outcome,
    )


def write_design(
    run: Run, made: StoredRunDesign, folder: Path, *, for_fsl: bool = True
) -> DesignFiles:
    """Write the design for our fit, and as other software reads it."""
    design = made.design.with_spikes()
    found = resolve([c for c in run.contrasts if c.kind == "t"], design)
    weights = np.vstack([np.empty((0, len(design.names))), *found.values()])
    about: tuple[object, ...] = (
        DesignSidecar(columns=design.names, contrast_names=list(found), contrasts=weights),
        made.outcome or {},
        RunDesignSidecar(
            made.added_columns, made.parcel_file, made.parcel_stamp, made.settings, run.inputs
        ),
    )
    columns = dict(zip(design.names, design.matrix.T, strict=True))
    files = DesignFiles(
        model_file=write_record(folder / MODEL, made),
        design_file=write_table(folder / "design.tsv", columns),
        sidecar=write_document(folder / "design.json", DesignSidecar.KIND, *about),
    )
    if not for_fsl:
        return files
    return replace(
        files,
        design_mat=write_design_mat(folder / "design.mat", design.matrix),
        design_con=write_design_con(folder / "design.con", list(found), weights) if found else None,
    )
