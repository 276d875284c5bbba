"""Make a run's design: the ordinary one, or one optimised over a family of responses.

The best design depends on the noise's autocorrelation, which is unknown until the run is read. So
the fit optimises a task design, and one that is made without data assumes a usual noise.

The *ordinary* design has a regressor for each condition, and the nuisance. Optimising adds columns
for responses that depart from it; see "DesignOptimizer" in docs/methods.md. A *shape* is a learned
HRF, for all locations (the *whole*) or for a parcel. A `Weighting` holds the weights that a fit
gives to volumes and frequencies.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...arrays import Array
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

_INFUSION_SNR = 1.0  # without --snr; see "The paper's problem" in docs/methods.md


@dataclass(frozen=True)
class DesignFiles:
    """The paths that `write_design` wrote.

    `model_file` is the record that our fit reads, `design_file` is design.tsv, and `sidecar` is
    design.json. The last two fields are FSL's files.
    """

    model_file: Path
    design_file: Path
    sidecar: Path
    design_mat: Path | None = None
    design_con: Path | None = None


@dataclass(frozen=True)
class _ShapeDesign:
    """The design for one shape, with the names of the columns that optimising added."""

    design: DesignMatrix
    added_columns: list[str]
    outcome: DesignOutcome | None


def _response_family(shape: RunShape | None, options: FamilyOptions) -> RunShape:
    """The responses to optimise over: around a learned `shape`, or else as the options say."""
    if shape:
        return shape.map(lambda response: around(response, options.hrf_spread))
    if options.hrf_table:
        family = read_responses(options.hrf_table)
        return RunShape((family,))
    return RunShape((named_family(options.hrf_family, options.hrf_spread),))


def _design_for_shape(
    run: Run,
    sampled_shape: SampledShape | None,
    options: FamilyOptions | None,
    weighting: Weighting | None,
) -> _ShapeDesign:
    """The run's design under one shape or the canonical one; with `options`, optimised."""
    basis = run.settings.options[BasisOptions]
    experiment = run.experiment
    shape = None
    if sampled_shape:
        shape = sampled_shape.interpolated()
    ordinary = build_design(experiment, basis.hrf, basis.fir_length, shape)
    design = ordinary
    outcome = None
    if options and basis.infusion and basis.infusion_delays:
        start, rise = basis.infusion
        snr = options.snr or _INFUSION_SNR
        design, outcome = optimize_infusion(
            experiment, ordinary, start, rise, basis.infusion_delays, snr
        )
    elif options and experiment.conditions:
        centre = shape or RunShape((canonical(),))
        family = _response_family(shape, options)
        optimizer = TaskOptimizer(experiment, ordinary, family, centre, options)
        if optimizer.usable:
            design, outcome = optimizer.solve(run.contrasts, weighting)
    added_columns = [name for name in design.names if name not in ordinary.names]
    return _ShapeDesign(design, added_columns, outcome)


def _columns_by_name(design: DesignMatrix) -> dict[str, Array]:
    return dict(zip(design.names, design.matrix.T, strict=True))


def _with_same_columns(designs: Sequence[DesignMatrix]) -> list[DesignMatrix]:
    """The parcels' designs, all with the widest one's columns. Those that one lacks are zeros."""
    widest = max(designs, key=lambda design: len(design.names))
    zeros = np.zeros(len(widest.kept))
    padded = []
    for design in designs:
        columns = _columns_by_name(design)
        matrix = np.column_stack([columns.get(name, zeros) for name in widest.names])
        padded.append(replace(widest, matrix=matrix))
    return padded


def _peak_and_width(shape: SampledShape | None) -> tuple[float, float]:
    """The time to peak and the width of the response in use, in seconds."""
    shape = shape or SampledShape.of(RunShape((canonical(),)))
    mean_response = shape.responses.mean(axis=0)
    return describe_curve(shape.times, mean_response)[:2]


def run_settings(
    run: Run, shapes: RunShapes | None, options: FamilyOptions | None, outcome: DesignOutcome | None
) -> Settings:
    """The run's settings, with the method by which its design was made, and that method's facts."""
    method = "canonical" if run.experiment.conditions else "given"
    settings = run.settings.adding(OptionsInForce(), method=method)
    if options and outcome:
        settings = settings.adding(
            OptionsInForce(options),
            method="optimized",
            snr=outcome.snr,
            design_autocorrelation=outcome.design_autocorrelation,
            corrected=outcome.corrected,
        )
    if shapes:
        method = "hybrid" if outcome else "adaptive"
        peak, width = _peak_and_width(shapes.whole)
        settings = settings.adding(
            shapes.settings.options,
            method=shapes.method or method,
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
    """Make the run's design, under the learned `shapes` if they are given.

    With `options` it is optimised: for the fit's `weighting` if that is given, and else for a usual
    noise.
    """
    whole_shape = None
    parcel_shapes: Mapping[int, SampledShape | None] = {}
    if shapes:
        whole_shape = shapes.whole
        parcel_shapes = shapes.parcels
    by_shape = [
        _design_for_shape(run, shape, options, weighting)
        for shape in (whole_shape, *parcel_shapes.values())
    ]
    outcome = by_shape[0].outcome
    design, *parcel_designs = _with_same_columns([variant.design for variant in by_shape])
    parcel_stamp = None
    if shapes and shapes.parcel_file:
        parcel_stamp = stamp(shapes.parcel_file)
    return StoredRunDesign(
        design=design,
        added_columns=max((variant.added_columns for variant in by_shape), key=len),
        settings=run_settings(run, shapes, options, outcome),
        parcels=dict(zip(parcel_shapes, parcel_designs, strict=True)),
        parcel_stamp=parcel_stamp,
        shapes=shapes,
        family=options,
        outcome=outcome,
    )


def stacked_rows(weights: Iterable[Array], design: DesignMatrix) -> Array:
    """All rows of these `weights` as one array (rows × columns), which may have none."""
    no_rows = np.empty((0, len(design.names)))
    return np.vstack([no_rows, *weights])


def write_design(
    run: Run, run_design: StoredRunDesign, folder: Path, *, for_fsl: bool = True
) -> DesignFiles:
    """Write the design for our fit, and as other software reads it."""
    design = run_design.design.with_spikes()
    t_contrasts = [contrast for contrast in run.contrasts if contrast.kind == "t"]
    weights_by_name = resolve(t_contrasts, design)
    names = list(weights_by_name)
    weights = stacked_rows(weights_by_name.values(), design)
    sidecar_parts: tuple[object, ...] = (
        DesignSidecar(columns=design.names, contrast_names=names, contrasts=weights),
        run_design.outcome or {},
        RunDesignSidecar(
            run_design.added_columns,
            run_design.parcel_file,
            run_design.parcel_stamp,
            run_design.settings,
            run.inputs,
        ),
    )
    files = DesignFiles(
        model_file=write_record(folder / MODEL, run_design),
        design_file=write_table(folder / "design.tsv", _columns_by_name(design)),
        sidecar=write_document(folder / "design.json", DesignSidecar.KIND, *sidecar_parts),
    )
    if not for_fsl:
        return files
    design_mat = write_design_mat(folder / "design.mat", design.matrix)
    design_con = None
    if names:
        design_con = write_design_con(folder / "design.con", names, weights)
    return replace(files, design_mat=design_mat, design_con=design_con)
