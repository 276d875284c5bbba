"""Learn one subject's responses, or take supplied ones, and write those of each run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...arrays import Array
from ...io.files import scratch_in
from ...io.images.spaces import MaskedSpace
from ...io.stored.local import ResponseFile
from ...io.stored.provenance import Provenance, RunFiles, Settings
from ...io.stored.records import fields_of, write_record
from ...io.stored.runs import Run
from ...io.stored.shapes import LocalShapes, RunShapes, SampledShape, Shape
from ...io.tables.table import write_table
from ...methods.adaptive.reduction import free_amplitudes, shape_basis
from ...model.design import RunShape
from ...model.hrf import Response, canonical, time_grid, unit_scale
from ...options.adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from ...options.base import OptionsInForce
from ...options.first_level import DataOptions
from ...resources import Resources
from ..runs.voxels import Kept, open_run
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
from .supplied import (
    LearnedFromTheseRuns,
    fingerprints_of,
    supplied_responses,
    supplied_shape,
    unit_duration,
)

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
    inputs: list[RunFiles] | None = None  # with their signatures, where the runs were read

    def warnings(self) -> list[str]:
        whole = self.parts[0]
        if self.local_shapes:
            of_locations = self.learned.warnings if self.learned else []
            return [*shift_warnings(whole.curve), *of_locations]
        parcels = {label: part.curve for label, part in self.parts.items() if label}
        return [*shape_warnings(whole.curve, parcels), *whole.warnings, *self.notes]


def _learned(
    runs: Sequence[Run],
    series_files: Sequence[Kept],
    chosen: OptionsInForce,
    resources: Resources,
    folder: Path | None,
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
    with scratch_in(folder) as scratch:
        reduced = reduce_runs(
            runs,
            series_files,
            chosen,
            resources,
            scratch,
            everywhere=is_local,
            hold_out=hold_out,
            splines=basis if options.shape_prior == "roughness" else None,
        )
        outcome = replace(outcome, inputs=reduced.inputs)
        parts = learn_one_shape(runs, reduced, basis, options, hold_out=hold_out and not is_local)
        if not is_local:
            return replace(outcome, parts=parts)
        masked_space = MaskedSpace(
            open_run(runs[0]).space, reduced.locations, chosen[DataOptions].surface
        )
        provenance = Provenance(settings=_settings(chosen), inputs=tuple(r.inputs for r in runs))
        learned, local_shapes = learn_from_runs(
            runs, reduced, masked_space, provenance, resources.threads, folder, hold_out=hold_out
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
    series_files: Sequence[Kept],
    chosen: OptionsInForce,
    resources: Resources,
    folder: Path | None,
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


def _settings(chosen: OptionsInForce) -> Settings:
    return Settings(chosen.only(LearningOptions, AdaptiveOptions, DataOptions))


def _for_runs(outcome: _Outcome, chosen: OptionsInForce, count: int) -> list[RunShapes]:
    file = ResponseFile(outcome.local_shapes[0].path) if outcome.local_shapes else None
    of_runs = []
    for index in range(count):
        sampled = {
            label: SampledShape.of(shape) if (shape := part.shapes[index]) else None
            for label, part in outcome.parts.items()
        }
        whole, parcel_file = sampled.pop(0), chosen[LearningOptions].parcels
        shapes = RunShapes(whole, outcome.inference, parcel_file, sampled, _settings(chosen))
        if file:
            shapes = with_local(shapes, outcome.local_shapes[index], file)
        of_runs.append(shapes)
    return of_runs


@dataclass(frozen=True)
class ShapesOfRuns:
    """`of_runs` has, for each run, the shapes that it may be tested with."""

    shape: Shape
    of_runs: list[RunShapes]
    local: LearnedLocally | None


def learn_shapes(
    runs: Sequence[Run],
    series_files: Sequence[Kept],
    chosen: OptionsInForce,
    resources: Resources,
    folder: Path | None = None,
) -> ShapesOfRuns:
    """`series_files` have the runs' data, where they were read already.

    Each location's responses are written into any `folder`. Without one, all stays in memory.
    """
    options = chosen[AdaptiveOptions].resolved(chosen[LearningOptions])
    chosen |= OptionsInForce(options)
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
        inputs=outcome.inputs or [run.inputs for run in runs],
    )
    if options.shape and outcome.local_shapes:
        shape = replace(shape, offset=outcome.local_shapes[0].delay)
    return ShapesOfRuns(shape, _for_runs(outcome, chosen, len(runs)), outcome.learned)


def shapes_to_design_with(run: Run, shape_file: str) -> tuple[RunShapes, list[str]]:
    """A stored shape for one run, and any warnings.

    A design is no test, so one that was learned from this very run is not refused.
    """
    notes = []
    options = AdaptiveOptions(shape=shape_file)
    try:
        supplied_shape([run], options)
    except LearnedFromTheseRuns:
        options = replace(options, inference="same-data")
        notes.append(
            f"{shape_file} was learned from this very run, so p values under this design are too "
            "small. AdaptiveSPM's run_shapes, given as shapes_file, are held out."
        )
    (shapes,) = learn_shapes([run], (), OptionsInForce(options), Resources()).of_runs
    return shapes, notes


def adapt(
    runs: Sequence[Run],
    series_files: Sequence[Kept],
    chosen: OptionsInForce,
    resources: Resources,
    folder: Path,
) -> ShapeFiles:
    """`learn_shapes`, written as shape.json, shape.tsv and a file for each run."""
    learned = learn_shapes(runs, series_files, chosen, resources, folder)
    run_shapes = [
        write_record(folder / f"run-{number}_shapes.json", shapes)
        for number, shapes in enumerate(learned.of_runs, 1)
    ]
    return write_shape(learned.shape, run_shapes, learned.local, folder)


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
