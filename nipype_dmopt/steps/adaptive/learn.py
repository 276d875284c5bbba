"""Learn one subject's responses, or take supplied ones, and write those of each run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from ...arrays import Array
from ...io.files import FilePath
from ...io.images.spaces import Region
from ...io.stored.local import ResponseFile
from ...io.stored.provenance import Provenance, Settings
from ...io.stored.records import fields_of, write_record
from ...io.stored.runs import Run
from ...io.stored.shapes import LocalShapes, RunShapes, SampledShape, Shape
from ...io.tables.table import write_table
from ...methods.adaptive.reduction import free_amplitudes, shape_basis
from ...model.design import RunShape
from ...model.hrf import Response, canonical, time_grid, unit_scale
from ...options.adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from ...options.base import Chosen
from ...options.first_level import DataOptions
from ...resources import Resources
from ..runs.voxels import open_run
from .curves import FALLBACK, plain_curve, shape_warnings, shift_warnings, usual_response
from .local import (
    SHAPE_FILE,
    LearnedLocally,
    durations_of,
    learn_from_runs,
    new_subjects_delay,
    with_local,
)
from .one_shape import ParcelShape, learn_one_shape
from .reduction import reduce_runs
from .supplied import fingerprints_of, supplied_responses, supplied_shape, unit_duration

_FEWEST_EVENTS = 4  # one for each quarter of a lone run


@dataclass(frozen=True)
class ShapeFiles:
    shape_file: Path
    shape_table: Path
    run_shapes: list[Path]
    warnings: list[str]
    local_files: list[Path]


@dataclass(frozen=True)
class _Outcome:
    """One shape at `times` for the whole, labelled 0, and for any parcels.

    Where each location has a response, each run has `local_shapes`, which were `learned` here or
    else supplied.
    """

    parts: Mapping[int, ParcelShape]
    times: Array
    whole_trial: bool
    inference: str
    local_shapes: Sequence[LocalShapes] = ()
    learned: LearnedLocally | None = None
    notes: Sequence[str] = ()

    def warnings(self) -> list[str]:
        whole = self.parts[0]
        if self.local_shapes:
            of_locations = self.learned.warnings if self.learned else []
            return [*shift_warnings(whole.curve), *of_locations]
        parcels = {label: part.curve for label, part in self.parts.items() if label}
        return [*shape_warnings(whole.curve, parcels), *whole.warnings, *self.notes]


def _learned(
    runs: Sequence[Run],
    series_files: Sequence[FilePath | None],
    chosen: Chosen,
    resources: Resources,
    folder: Path,
) -> _Outcome:
    options = chosen[AdaptiveOptions]
    basis = shape_basis([run.experiment for run in runs], chosen[LearningOptions])
    outcome = _Outcome({}, basis.times, basis.response.whole_trial, options.inference)
    events = sum(len(c.onsets) for run in runs for c in run.experiment.conditions)
    if events < _FEWEST_EVENTS:
        too_few = f"There are too few events to learn a shape from ({events}), {FALLBACK}."
        curve = plain_curve(basis.times, usual_response(basis), too_few)
        return replace(outcome, parts={0: ParcelShape(curve, [None] * len(runs))})

    is_local = chosen[LearningMethodOptions].method == "local"
    hold_out = options.inference == "held-out"
    with TemporaryDirectory(dir=folder) as scratch:
        reduced = reduce_runs(
            runs,
            series_files,
            chosen,
            resources,
            Path(scratch),
            everywhere=is_local,
            hold_out=hold_out,
            splines=basis if options.shape_prior == "roughness" else None,
        )
        parts = learn_one_shape(runs, reduced, basis, options, hold_out=hold_out and not is_local)
        if not is_local:
            return replace(outcome, parts=parts)
        region = Region(open_run(runs[0]).space, reduced.locations, chosen[DataOptions].surface)
        provenance = Provenance(settings=_settings(chosen), inputs=tuple(r.inputs for r in runs))
        learned, local_shapes = learn_from_runs(
            runs, reduced, region, provenance, resources.threads, folder, hold_out=hold_out
        )
    return replace(outcome, parts=parts, local_shapes=local_shapes, learned=learned)


def _given_part(runs: Sequence[Run], response: Response | None, times: Array) -> ParcelShape:
    duration = unit_duration(runs)
    if response is None:
        reason = f"The other subjects give no evidence of a response to learn from, {FALLBACK}."
        curve = plain_curve(times, canonical()(times)[:, 0], reason)
        return ParcelShape(curve, [None] * len(runs))
    values = response.curve(times)[:, 0] * unit_scale(response, duration)[0]
    shape = RunShape((response,), (0,), duration)
    return ParcelShape(plain_curve(times, values), [shape] * len(runs))


def _supplied(
    runs: Sequence[Run],
    series_files: Sequence[FilePath | None],
    chosen: Chosen,
    resources: Resources,
    folder: Path,
) -> _Outcome:
    given = supplied_shape(runs, chosen[AdaptiveOptions])
    span = given.whole or canonical()
    times = time_grid(span.start, span.stop)
    responses = {0: given.whole} | (given.parcels if chosen[LearningOptions].parcels else {})
    parts = {label: _given_part(runs, response, times) for label, response in responses.items()}
    outcome = _Outcome(parts, times, span.whole_trial, given.inference)
    if chosen[LearningMethodOptions].method != "local":
        return outcome
    file = supplied_responses(runs, given)
    if file is None or given.local is None:
        note = (
            f"{chosen[AdaptiveOptions].shape} has one shape for all locations, so the fit is that "
            "of --method adaptive. A response for each comes from `dmopt learn --method local`, on "
            "subjects who share a space."
        )
        return replace(outcome, notes=[note])
    if given.member and given.member.held_out is not None:
        number, delay = given.member.held_out, given.member.offset or 0.0
    else:
        number = len(file.sets.coefficients) - 1
        delay = round(new_subjects_delay(runs, series_files, file, chosen, resources, folder), 3)
    durations = durations_of(free_amplitudes([run.experiment for run in runs]))
    local = LocalShapes(str(file.path), given.local.checksum, (number,), (0,), delay, durations)
    return replace(outcome, local_shapes=[local] * len(runs))


def _settings(chosen: Chosen) -> Settings:
    return Settings(chosen.only(LearningOptions, AdaptiveOptions, DataOptions))


def _write_for_runs(outcome: _Outcome, chosen: Chosen, count: int, folder: Path) -> list[Path]:
    file = ResponseFile(outcome.local_shapes[0].path) if outcome.local_shapes else None
    paths = []
    for index in range(count):
        sampled = {
            label: SampledShape.of(shape) if (shape := part.shapes[index]) else None
            for label, part in outcome.parts.items()
        }
        whole, parcel_file = sampled.pop(0), chosen[LearningOptions].parcels
        shapes = RunShapes(whole, outcome.inference, parcel_file, sampled, _settings(chosen))
        if file:
            shapes = with_local(shapes, outcome.local_shapes[index], file)
        paths.append(write_record(folder / f"run-{index + 1}_shapes.json", shapes))
    return paths


def adapt(
    runs: Sequence[Run],
    series_files: Sequence[FilePath],
    chosen: Chosen,
    resources: Resources,
    folder: Path,
) -> ShapeFiles:
    """Write shape.json and shape.tsv, and for each run the shapes that it may be tested with.

    `series_files` have the runs' data, where they were read already.
    """
    options = chosen[AdaptiveOptions].resolved(chosen[LearningOptions])
    chosen |= Chosen(options)
    obtain = _supplied if options.shape else _learned
    outcome = obtain(runs, series_files or [None] * len(runs), chosen, resources, folder)
    duration = unit_duration(runs)
    shape = Shape(
        **fields_of(outcome.parts[0].curve),
        inference=outcome.inference,
        whole_trial=outcome.whole_trial,
        trial_duration=duration,
        warnings=outcome.warnings(),
        learned_from=[] if options.shape else [run.bold[0] for run in runs],
        fingerprints=None if options.shape else fingerprints_of(runs),
        times=outcome.times.round(6),
        canonical=canonical().trial(outcome.times, duration * outcome.whole_trial)[:, 0],
        parcels={label: part.curve for label, part in outcome.parts.items() if label},
        settings=_settings(chosen),
        inputs=[run.inputs for run in runs],
    )
    if options.shape and outcome.local_shapes:
        shape = replace(shape, offset=outcome.local_shapes[0].delay)
    run_shapes = _write_for_runs(outcome, chosen, len(runs), folder)
    return write_shape(shape, run_shapes, outcome.learned, folder)


def write_shape(
    shape: Shape, run_shapes: list[Path], learned: LearnedLocally | None, folder: Path
) -> ShapeFiles:
    shape = replace(shape, local=learned.local if learned else None)
    return ShapeFiles(
        shape_file=write_record(folder / SHAPE_FILE, shape),
        shape_table=write_table(folder / "shape.tsv", shape.table()),
        run_shapes=run_shapes,
        warnings=list(shape.warnings),
        local_files=learned.files if learned else [],
    )
