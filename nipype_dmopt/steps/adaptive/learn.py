"""Learn one subject's responses, or take supplied ones, and write those of each run.

A *shape* is one HRF for many locations: for all, which is the *whole*, or for a parcel. With
--method local, each location has a response of its own too. By default a run is fitted under shapes
that were learned without it, and `inference` records whether it is. See "AdaptiveSPM" in
docs/methods.md.
"""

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
from ...io.stored.shapes import Curve, LocalShapes, RunShapes, SampledShape, Shape
from ...io.tables.table import write_table
from ...methods.adaptive.reduction import free_amplitudes, shape_basis
from ...model.design import RunShape
from ...model.hrf import Response, canonical, time_grid, unit_scale
from ...options.adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from ...options.base import OptionsInForce
from ...options.first_level import DataOptions
from ...resources import Resources
from ..runs.voxels import Kept, open_run
from .curves import FALLBACK, canonical_curve, plain_curve, shape_warnings, shift_warnings
from .local import (
    SHAPE_FILE,
    LearnedLocally,
    durations_of,
    learn_from_runs,
    new_subjects_delay,
    one_response_set,
    with_local,
)
from .one_shape import ParcelShape, learn_one_shape
from .reduction import WHOLE, reduce_runs
from .supplied import (
    LearnedFromTheseRuns,
    SuppliedShape,
    fingerprints_of,
    supplied_responses,
    supplied_shape,
    unit_duration,
)

_FEWEST_EVENTS = 4  # one for each quarter of a lone run
TIME_DECIMALS = 6  # removes the rounding errors of a grid of times


@dataclass(frozen=True)
class ShapeFiles:
    """The files that learning wrote, and its warnings. The fields are the interfaces' outputs."""

    shape_file: Path
    shape_table: Path
    run_shapes: list[Path]
    warnings: list[str]
    local_files: list[Path]


@dataclass(frozen=True)
class ShapesOfRuns:
    """A subject's `shape`, and in `of_runs` the shapes that each run may be tested with."""

    shape: Shape
    of_runs: list[RunShapes]
    local: LearnedLocally | None


@dataclass(frozen=True)
class _SubjectResponses:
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

    def parcel_curves(self) -> dict[int, Curve]:
        """Return the curves of the parcels, without the whole's."""
        return {label: part.curve for label, part in self.parts.items() if label != WHOLE}

    def warnings(self) -> list[str]:
        """Return the warnings. Under local responses, only a shift of the one shape matters."""
        whole = self.parts[WHOLE]
        if not self.local_shapes:
            notes = shape_warnings(whole.curve, self.parcel_curves())
            return [*notes, *whole.warnings, *self.notes]
        notes = shift_warnings(whole.curve)
        if self.learned:
            notes += self.learned.warnings
        return notes


def _settings(options: OptionsInForce) -> Settings:
    """Return the settings that a shape's files record."""
    return Settings(options.only(LearningOptions, AdaptiveOptions, DataOptions))


def _count_events(runs: Sequence[Run]) -> int:
    """Count the events of all conditions in all runs."""
    count = 0
    for run in runs:
        count += sum(len(condition.onsets) for condition in run.experiment.conditions)
    return count


def _learn_from_data(
    runs: Sequence[Run],
    series_files: Sequence[Kept],
    options: OptionsInForce,
    resources: Resources,
    folder: Path | None,
) -> _SubjectResponses:
    """Learn one shape from the runs, and with --method local a response for each location too."""
    adaptive_options = options[AdaptiveOptions]
    inference = adaptive_options.inference
    basis = shape_basis([run.experiment for run in runs], options[LearningOptions])
    whole_trial = basis.response.whole_trial
    n_events = _count_events(runs)
    if n_events < _FEWEST_EVENTS:
        reason = f"There are too few events to learn a shape from ({n_events}), {FALLBACK}."
        curve = plain_curve(basis.times, canonical_curve(basis), reason)
        parts = {WHOLE: ParcelShape(curve, [None] * len(runs))}
        return _SubjectResponses(parts, basis.times, whole_trial, inference)

    is_local = options[LearningMethodOptions].method == "local"
    hold_out = inference == "held-out"
    splines = basis if adaptive_options.shape_prior == "roughness" else None
    with scratch_in(folder) as scratch:
        reduced = reduce_runs(
            runs,
            series_files,
            options,
            resources,
            scratch,
            everywhere=is_local,
            hold_out=hold_out,
            splines=splines,
        )
        # Beside local responses, no run is fitted under the one shape, so it need not be held out.
        hold_out_shape = hold_out and not is_local
        parts = learn_one_shape(runs, reduced, basis, adaptive_options, hold_out=hold_out_shape)
        responses = _SubjectResponses(
            parts, basis.times, whole_trial, inference, inputs=reduced.inputs
        )
        if not is_local:
            return responses
        space = open_run(runs[0]).space
        masked_space = MaskedSpace(space, reduced.locations, options[DataOptions].surface)
        inputs = tuple(run.inputs for run in runs)
        provenance = Provenance(settings=_settings(options), inputs=inputs)
        learned, local_shapes = learn_from_runs(
            runs, reduced, masked_space, provenance, resources.threads, folder, hold_out=hold_out
        )
    return replace(responses, local_shapes=local_shapes, learned=learned)


def _supplied_part(runs: Sequence[Run], response: Response | None, times: Array) -> ParcelShape:
    """Describe one supplied response at `times`, and give it to every run. None is canonical."""
    if response is None:
        reason = f"The other subjects give no evidence of a response to learn from, {FALLBACK}."
        values = canonical()(times)[:, 0]
        return ParcelShape(plain_curve(times, values, reason), [None] * len(runs))
    duration = unit_duration(runs)
    values = response.curve(times)[:, 0] * unit_scale(response, duration)[0]
    shape = RunShape((response,), unit_duration=duration)
    return ParcelShape(plain_curve(times, values), [shape] * len(runs))


def _supplied_shapes(
    runs: Sequence[Run], supplied: SuppliedShape, options: LearningOptions
) -> _SubjectResponses:
    """Return the supplied shape for the whole, and with --parcels those for the parcels."""
    whole = supplied.whole or canonical()
    times = time_grid(whole.start, whole.stop)
    by_label = {WHOLE: supplied.whole}
    if options.parcels:
        by_label |= supplied.parcels
    parts = {label: _supplied_part(runs, response, times) for label, response in by_label.items()}
    return _SubjectResponses(parts, times, whole.whole_trial, supplied.inference)


def _take_supplied(
    runs: Sequence[Run],
    series_files: Sequence[Kept],
    options: OptionsInForce,
    resources: Resources,
    folder: Path | None,
) -> _SubjectResponses:
    """Take the shapes from --shape, and with --method local each location's responses too."""
    supplied = supplied_shape(runs, options[AdaptiveOptions])
    responses = _supplied_shapes(runs, supplied, options[LearningOptions])
    if options[LearningMethodOptions].method != "local":
        return responses
    file = supplied_responses(runs, supplied)
    if file is None or supplied.local is None:
        note = (
            f"{options[AdaptiveOptions].shape} has one shape for all locations, so the fit is that "
            "of --method adaptive. A response for each comes from `dmopt learn --method local`, on "
            "subjects who share a space."
        )
        return replace(responses, notes=[note])

    member = supplied.member
    if member and member.held_out is not None:
        set_number = member.held_out
        delay = member.offset or 0.0
    else:  # the subject took no part, and gets the last set, which is from everyone
        set_number = len(file.sets.coefficients) - 1
        delay = new_subjects_delay(runs, series_files, file, options, resources, folder)
    amplitudes = free_amplitudes([run.experiment for run in runs])
    durations = durations_of(amplitudes)
    local = one_response_set(str(file.path), supplied.local.checksum, set_number, delay, durations)
    return replace(responses, local_shapes=[local] * len(runs))


def _shapes_for_runs(
    responses: _SubjectResponses, options: OptionsInForce, n_runs: int
) -> list[RunShapes]:
    """Return the record of the shapes that each run is to be fitted with."""
    file = None
    if responses.local_shapes:
        file = ResponseFile(responses.local_shapes[0].path)
    parcel_file = options[LearningOptions].parcels
    run_shapes = []
    for index in range(n_runs):
        sampled = {}
        for label, part in responses.parts.items():
            shape = part.shapes[index]
            sampled[label] = SampledShape.of(shape) if shape else None
        whole = sampled.pop(WHOLE)
        shapes = RunShapes(whole, responses.inference, parcel_file, sampled, _settings(options))
        if file:
            shapes = with_local(shapes, responses.local_shapes[index], file)
        run_shapes.append(shapes)
    return run_shapes


def _shape_record(
    runs: Sequence[Run], responses: _SubjectResponses, options: OptionsInForce
) -> Shape:
    """Return the record for a subject's shape.json."""
    duration = unit_duration(runs)
    drawn_duration = duration if responses.whole_trial else 0.0
    shape = Shape(
        **fields_of(responses.parts[WHOLE].curve),
        inference=responses.inference,
        whole_trial=responses.whole_trial,
        trial_duration=duration,
        warnings=responses.warnings(),
        learned_from=[],
        times=responses.times.round(TIME_DECIMALS),
        canonical=canonical().trial(responses.times, drawn_duration)[:, 0],
        parcels=responses.parcel_curves(),
        settings=_settings(options),
        inputs=responses.inputs or [run.inputs for run in runs],
    )
    if not options[AdaptiveOptions].shape:
        sources = [run.bold[0] for run in runs]
        return replace(shape, learned_from=sources, fingerprints=fingerprints_of(runs))
    if responses.local_shapes:
        return replace(shape, offset=responses.local_shapes[0].delay)
    return shape


def learn_shapes(
    runs: Sequence[Run],
    series_files: Sequence[Kept],
    options: OptionsInForce,
    resources: Resources,
    folder: Path | None = None,
) -> ShapesOfRuns:
    """Learn a subject's responses, or take those of --shape, and return the shapes for each run.

    `series_files` have the runs' data, where they were read already. Each location's responses are
    written into `folder`. Without one, all stays in memory.
    """
    adaptive_options = options[AdaptiveOptions].resolved(options[LearningOptions])
    options = options | OptionsInForce(adaptive_options)
    if not series_files:
        series_files = [None] * len(runs)
    if adaptive_options.shape:
        responses = _take_supplied(runs, series_files, options, resources, folder)
    else:
        responses = _learn_from_data(runs, series_files, options, resources, folder)
    shape = _shape_record(runs, responses, options)
    run_shapes = _shapes_for_runs(responses, options, len(runs))
    return ShapesOfRuns(shape, run_shapes, responses.learned)


def shapes_to_design_with(run: Run, shape_file: str) -> tuple[RunShapes, list[str]]:
    """Return a stored shape for one run, and any warnings.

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
    options: OptionsInForce,
    resources: Resources,
    folder: Path,
) -> ShapeFiles:
    """Learn or take a subject's shapes, and write shape.json, shape.tsv and a file for each run."""
    learned = learn_shapes(runs, series_files, options, resources, folder)
    run_files = []
    for number, shapes in enumerate(learned.of_runs, 1):
        run_files.append(write_record(folder / f"run-{number}_shapes.json", shapes))
    return write_shape(learned.shape, run_files, learned.local, folder)


def write_shape(
    shape: Shape, run_shapes: list[Path], learned: LearnedLocally | None, folder: Path
) -> ShapeFiles:
    """Write shape.json and shape.tsv, and list them with the files that were written before."""
    local_files = []
    if learned:
        shape = replace(shape, local=learned.local)
        local_files = learned.files
    return ShapeFiles(
        shape_file=write_record(folder / SHAPE_FILE, shape),
        shape_table=write_table(folder / "shape.tsv", shape.table()),
        run_shapes=run_shapes,
        warnings=list(shape.warnings),
        local_files=local_files,
    )
