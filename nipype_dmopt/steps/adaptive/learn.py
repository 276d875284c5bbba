"""Learn one subject's shape, or take a supplied one, and write each run's shapes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...io.files import FilePath
from ...io.stored.provenance import Settings
from ...io.stored.records import fields_of, write_record
from ...io.stored.runs import Run
from ...io.stored.shapes import Curve, RunShapes, SampledShape, Shape
from ...io.tables.table import write_table
from ...methods.adaptive.folds import segment_starts, shape_basis
from ...methods.adaptive.learn import Learned, learn
from ...methods.adaptive.prior import Prior
from ...model.design import RunShape
from ...model.hrf import Response, canonical, time_grid, unit_scale
from ...model.splines import SplineBasis
from ...options.adaptive import AdaptiveOptions, LearningOptions
from ...options.base import Chosen
from .curves import (
    FALLBACK,
    for_a_parcel,
    learned_curve,
    oriented,
    plain_curve,
    shape_warnings,
    usual_response,
    why_not,
)
from .folds import StoredRuns, shared_voxels
from .supplied import supplied_shape, unit_duration

_FEWEST_EVENTS = 4


@dataclass(frozen=True)
class _Outcome:
    """What shape.json says of one parcel or of all, and the shape for each run."""

    curve: Curve
    shapes: Sequence[RunShape | None]


@dataclass(frozen=True)
class ShapeFiles:
    shape_file: Path
    shape_table: Path
    run_shapes: list[Path]
    warnings: list[str]


def _counts(runs: Sequence[Run]) -> Counter[str]:
    every = (Counter({c.name: len(c.onsets) for c in run.experiment.conditions}) for run in runs)
    return sum(every, Counter())


def learn_parts(
    runs: Sequence[Run], folds: Sequence[FilePath], basis: SplineBasis, options: AdaptiveOptions
) -> Iterator[tuple[int, Learned]]:
    """The whole's shape under the label 0, then each parcel's, which is shrunk towards it."""
    counts, (locations, labels) = _counts(runs), shared_voxels(folds)
    repeated = bool(np.median(list(counts.values())) > 2)
    priors = [Prior.canonical(basis)]
    for label in (0, *map(int, np.unique(labels[labels > 0]))):
        own = locations[labels == label] if label else locations
        found = learn(StoredRuns(folds, list(counts), basis.size, own), priors, options, repeated)
        if not label and found.trust:
            priors = [Prior.around(basis, each) for each in (found.shape, *found.held_out)]
        yield label, found


def _for_each_run(
    runs: Sequence[Run], found: Learned, basis: SplineBasis, same_data: bool
) -> list[RunShape]:
    duration = unit_duration(runs)
    shapes = [found.shape] * len(runs) if same_data else found.held_out
    responses = tuple(oriented(each, basis, duration) for each in shapes)
    if len(responses) == len(runs):
        return [RunShape((each,), (0,), duration) for each in responses]
    kept = np.flatnonzero(runs[0].experiment.kept)
    return [RunShape(responses, (0, *kept[segment_starts(len(kept))[1:]].tolist()), duration)]


def _learned(
    runs: Sequence[Run], folds: Sequence[FilePath], basis: SplineBasis, options: AdaptiveOptions
) -> dict[int, _Outcome]:
    common = _Outcome(plain_curve(basis.times, usual_response(basis)), [None] * len(runs))
    if (events := _counts(runs).total()) < _FEWEST_EVENTS:
        too_few = f"There are too few events to learn a shape from ({events}), {FALLBACK}."
        return {0: replace(common, curve=replace(common.curve, used=False, reason=too_few))}
    outcomes: dict[int, _Outcome] = {}
    for label, found in learn_parts(runs, folds, basis, options):
        reason = why_not(found.shape, found.evidence, found.trust)
        reason, fallback = for_a_parcel(reason) if label else reason, outcomes.get(0, common)
        curve = learned_curve(
            found.shape, basis, unit_duration(runs), options, reason, fallback.curve.response
        )
        curve = replace(curve, evidence_z=found.evidence, voxels=len(found.witness.voices.members))
        own = _for_each_run(runs, found, basis, options.inference == "same-data")
        outcomes[label] = _Outcome(curve, fallback.shapes if reason else own)
    return outcomes


def _supplied(runs: Sequence[Run], response: Response | None, times: Array) -> _Outcome:
    duration = unit_duration(runs)
    if response is None:
        reason = f"The other subjects give no evidence of a response to learn from, {FALLBACK}."
        return _Outcome(plain_curve(times, canonical()(times)[:, 0], reason), [None] * len(runs))
    curve = response.curve(times)[:, 0] * unit_scale(response, duration)[0]
    return _Outcome(plain_curve(times, curve), [RunShape((response,), (0,), duration)] * len(runs))


def adapt(
    runs: Sequence[Run], folds: Sequence[FilePath], chosen: Chosen, folder: Path
) -> ShapeFiles:
    """Write shape.json and shape.tsv, and for each run the shapes that it may be tested with."""
    learning = chosen[LearningOptions]
    options = chosen[AdaptiveOptions].resolved(learning)
    if options.shape:
        given = supplied_shape(runs, options)
        span, inference = given.whole or canonical(), given.inference
        times, parts = time_grid(span.start, span.stop), given.parcels if learning.parcels else {}
        outcomes = {k: _supplied(runs, v, times) for k, v in {0: given.whole, **parts}.items()}
    else:
        basis = shape_basis([run.experiment for run in runs], learning)
        span, times, inference = basis.response, basis.times, options.inference
        outcomes = _learned(runs, folds, basis, options)
    whole = outcomes.pop(0)
    settings = Settings(Chosen(learning, options))
    duration = unit_duration(runs)
    parcels = {label: outcome.curve for label, outcome in outcomes.items()}
    shape = Shape(
        **fields_of(whole.curve),
        inference=inference,
        whole_trial=span.whole_trial,
        trial_duration=duration,
        warnings=shape_warnings(whole.curve, parcels),
        learned_from=[] if options.shape else [run.bold[0] for run in runs],
        times=times.round(6),
        canonical=canonical().trial(times, duration * span.whole_trial)[:, 0],
        parcels=parcels,
        settings=settings,
        inputs=[run.inputs for run in runs],
    )

    def write_for_run(index: int) -> Path:
        def sampled(outcome: _Outcome) -> SampledShape | None:
            return SampledShape.of(own) if (own := outcome.shapes[index]) else None

        parts = {label: sampled(outcome) for label, outcome in outcomes.items()}
        shapes = RunShapes(sampled(whole), inference, learning.parcels, parts, settings)
        return write_record(folder / f"run-{index + 1}_shapes.json", shapes)

    return write_shape(shape, [write_for_run(index) for index in range(len(runs))], folder)


def write_shape(shape: Shape, run_shapes: list[Path], folder: Path) -> ShapeFiles:
    table = write_table(folder / "shape.tsv", shape.table())
    return ShapeFiles(
        write_record(folder / "shape.json", shape), table, run_shapes, list(shape.warnings)
    )
