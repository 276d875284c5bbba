"""Learn one subject's shape, or take a supplied one, and write each run's shapes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...io.files import FilePath
from ...io.stored.provenance import Settings
from ...io.stored.records import fields_of, write_record
from ...io.stored.runs import Run
from ...io.stored.shapes import Curve, RunShapes, SampledShape, Shape
from ...io.tables.table import write_table
from ...methods.adaptive.evidence import as_z
from ...methods.adaptive.folds import SEGMENTS, segment_starts, shape_basis
from ...methods.adaptive.learn import LearnedShape, learn_from, training_sets
from ...methods.adaptive.prior import Prior
from ...model.design import RunShape
from ...model.hrf import Response, canonical, time_grid, unit_scale
from ...model.splines import SplineBasis
from ...options.adaptive import AdaptiveOptions, LearningOptions
from ...options.base import Chosen
from .curves import (
    FALLBACK,
    for_a_parcel,
    instant_warnings,
    learned_curve,
    plain_curve,
    shape_warnings,
    usual_response,
    why_not,
)
from .folds import StoredRuns, shared_voxels
from .supplied import fingerprints_of, supplied_shape, unit_duration

_FEWEST_EVENTS = 4  # one for each quarter of a lone run


@dataclass(frozen=True)
class _ParcelShape:
    """What shape.json says of one parcel or of all, and the shape for each run."""

    curve: Curve
    shapes: Sequence[RunShape | None]
    warnings: Sequence[str] = ()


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
    runs: Sequence[Run],
    folds: Sequence[FilePath],
    basis: SplineBasis,
    options: AdaptiveOptions,
    hold_out: bool = True,
) -> Iterator[tuple[int, list[LearnedShape]]]:
    """The whole's shapes under the label 0, then each parcel's, which are shrunk towards those.

    Each has what all the data give, and then, to `hold_out`, what is learned without each fold.
    """
    names, (locations, labels) = list(_counts(runs)), shared_voxels(folds)
    priors = [Prior.canonical(basis)] * (1 + max(len(runs), SEGMENTS) if hold_out else 1)
    for label in (0, *map(int, np.unique(labels[labels > 0]))):
        own = locations[labels == label] if label else locations
        sets = training_sets(StoredRuns(folds, names, basis.size, own))
        found = [
            learn_from(*data, prior, options) for prior, data in zip(priors, sets, strict=False)
        ]
        if not label:
            priors = [
                prior if _why_not(each, options) else Prior.around(basis, each.shape)
                for prior, each in zip(priors, found, strict=False)
            ]
        yield label, found


def _why_not(found: LearnedShape, options: AdaptiveOptions) -> str | None:
    return why_not(found.shape, found.log_factor, options.inference != "same-data")


def _for_each_run(
    runs: Sequence[Run], shapes: Sequence[Array | None], basis: SplineBasis
) -> list[RunShape | None]:
    """From one shape for all, or each fold's. None stands for the canonical HRF."""
    duration, usual = unit_duration(runs), Prior.canonical(basis).centre
    responses = tuple(basis.response.combine(usual if each is None else each) for each in shapes)
    if len(runs) == 1 and len(shapes) > 1:
        kept = np.flatnonzero(runs[0].experiment.kept)
        starts = (0, *kept[segment_starts(len(kept))[1:]].tolist())
        is_learned = any(each is not None for each in shapes)
        return [RunShape(responses, starts, duration) if is_learned else None]
    pairs = zip(shapes, responses, strict=True)
    own = [None if each is None else RunShape((curve,), (0,), duration) for each, curve in pairs]
    return own * (len(runs) // len(own))


def _learned(
    runs: Sequence[Run], folds: Sequence[FilePath], basis: SplineBasis, options: AdaptiveOptions
) -> dict[int, _ParcelShape]:
    """Whether a fold leaves the common shape is decided by its own training data, like all else."""
    if (events := _counts(runs).total()) < _FEWEST_EVENTS:
        too_few = f"There are too few events to learn a shape from ({events}), {FALLBACK}."
        curve = plain_curve(basis.times, usual_response(basis), too_few)
        return {0: _ParcelShape(curve, [None] * len(runs))}
    outcomes, duration = dict[int, _ParcelShape](), unit_duration(runs)
    common: list[Array | None] = []
    for label, found in learn_parts(runs, folds, basis, options, options.inference == "held-out"):
        whole, applied = found[0], found[1:] or found
        reasons = [_why_not(each, options) for each in applied]
        shapes = [
            fallback if reason else basis.orient(each.shape.coefficients, duration)[0]
            for each, reason, fallback in zip_longest(applied, reasons, common)
        ]
        common, reason = common or shapes, reasons[0] if all(reasons) else None
        curve = learned_curve(
            whole.shape,
            basis,
            duration,
            options,
            for_a_parcel(reason) if label else reason,
            outcomes[0].curve.response if label else None,
        )
        curve = replace(curve, evidence_z=as_z(whole.log_factor), voxels=whole.responding)
        notes = instant_warnings(whole.instant, whole.responding)
        if not reason and any(reasons):
            notes.append(
                f"{sum(map(bool, reasons))} of the {len(reasons)} runs, or quarters of a run, keep "
                "the canonical HRF, because the other data show too little of a response."
            )
        outcomes[label] = _ParcelShape(curve, _for_each_run(runs, shapes, basis), notes)
    return outcomes


def _supplied(runs: Sequence[Run], response: Response | None, times: Array) -> _ParcelShape:
    duration = unit_duration(runs)
    if response is None:
        reason = f"The other subjects give no evidence of a response to learn from, {FALLBACK}."
        return _ParcelShape(
            plain_curve(times, canonical()(times)[:, 0], reason), [None] * len(runs)
        )
    curve = response.curve(times)[:, 0] * unit_scale(response, duration)[0]
    return _ParcelShape(
        plain_curve(times, curve), [RunShape((response,), (0,), duration)] * len(runs)
    )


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
        warnings=[*shape_warnings(whole.curve, parcels), *whole.warnings],
        learned_from=[] if options.shape else [run.bold[0] for run in runs],
        fingerprints=None if options.shape else fingerprints_of(runs),
        times=times.round(6),
        canonical=canonical().trial(times, duration * span.whole_trial)[:, 0],
        parcels=parcels,
        settings=settings,
        inputs=[run.inputs for run in runs],
    )

    def write_for_run(index: int) -> Path:
        def sampled(outcome: _ParcelShape) -> SampledShape | None:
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
