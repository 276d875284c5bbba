"""Learn the response shape, decide whether to use it, and write it."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.files import FilePath
from ...io.stored.provenance import Settings
from ...io.stored.records import read_record, write_record
from ...io.stored.runs import Run
from ...io.stored.shapes import Curve, RunShapes, SampledShape, Shape, read_responses
from ...io.tables.table import write_table
from ...methods.adaptive.folds import segment_starts, shape_basis
from ...methods.adaptive.learn import ENOUGH_EVIDENCE, Learned, learn
from ...model.design import RunShape
from ...model.events import typical_duration
from ...model.hrf import Response, canonical, time_grid, unit_scale
from ...model.splines import SplineBasis, describe_curve
from ...options.adaptive import AdaptiveOptions, LearningOptions
from ...options.base import Chosen
from .folds import StoredRuns, shared_voxels

_FEWEST_EVENTS = 4
_SUSPICIOUS_SHIFT = 2.5  # seconds; more than healthy responses differ by
_FALLBACK = "so the analysis falls back to the canonical HRF"


@dataclass(frozen=True)
class Outcome:
    """What shape.json says of one parcel or of all, and the shape for each run."""

    about: Curve
    shapes: Sequence[RunShape | None]


@dataclass(frozen=True)
class ShapeFiles:
    shape_file: Path
    shape_table: Path
    run_shapes: list[Path]
    warnings: list[str]


def _unit_duration(runs: Sequence[Run]) -> float:
    return typical_duration(c for run in runs for c in run.experiment.conditions)


def _curve(times: Array, response: Array, reason: str | None = None) -> Curve:
    peak, width, undershoot = describe_curve(times, response)
    return Curve(
        used=reason is None,
        reason=reason,
        response=response,
        time_to_peak=peak,
        width=width,
        undershoot=undershoot,
    )


def _why_not(found: Learned, options: AdaptiveOptions) -> str | None:
    if options.inference == "held-out" and not found.evidence >= ENOUGH_EVIDENCE:
        return (
            f"Held-out data give no evidence for another shape (z = {found.evidence:.1f}, and "
            f"{ENOUGH_EVIDENCE} is needed): there is little signal, or the usual shape fits, "
            f"{_FALLBACK}."
        )
    if not found.shape.converged:
        return f"The shape did not converge in {options.max_iterations} iteration(s), {_FALLBACK}."
    return None


def _learned(
    runs: Sequence[Run], stored: StoredRuns, basis: SplineBasis, options: AdaptiveOptions
) -> Outcome:
    counts: Counter[str] = Counter()
    for run in runs:
        counts.update({c.name: len(c.onsets) for c in run.experiment.conditions})
    usual = canonical().trial(basis.times, basis.duration)[:, 0]
    if counts.total() < _FEWEST_EVENTS:
        too_few = f"There are too few events to learn a shape from ({counts.total()}), {_FALLBACK}."
        return Outcome(_curve(basis.times, usual, too_few), [None] * len(runs))
    found = learn(stored, basis, options, repeated=bool(np.median(list(counts.values())) > 2))
    duration = _unit_duration(runs)

    def response(coefficients: Array) -> Response:
        return basis.response.combine(basis.orient(coefficients, duration)[0])

    shape, shift = basis.orient(found.shape.coefficients, duration)
    scale = unit_scale(response(shape), duration)[0]
    draws = basis.curves(found.draws) * scale * np.sign(shape @ found.shape.coefficients)
    curve, reason = basis.curves(shape) * scale, _why_not(found, options)
    about = replace(
        _curve(basis.times, usual if reason else curve, reason),
        evidence_z=found.evidence,
        shift=shift,
        voxels=found.voxels,
        penalty=found.shape.penalty,
        converged=found.shape.converged,
        trace=found.shape.trace,
        learned=curve,
        lower=np.percentile(draws, 2.5, axis=1),
        upper=np.percentile(draws, 97.5, axis=1),
    )
    if reason:
        return Outcome(about, [None] * len(runs))
    if options.inference == "same-data":
        return Outcome(about, [RunShape((response(shape),), (0,), duration)] * len(runs))
    held_out = tuple(response(each.coefficients) for each in found.held_out)
    if len(runs) > 1:
        return Outcome(about, [RunShape((each,), (0,), duration) for each in held_out])
    kept = np.flatnonzero(runs[0].experiment.kept)
    starts = (0, *kept[segment_starts(len(kept))[1:]].tolist())
    return Outcome(about, [RunShape(held_out, starts, duration)])


def supplied_shape(
    runs: Sequence[Run], options: AdaptiveOptions
) -> tuple[Response, dict[int, Response]]:
    """The shape that `options.shape` names, and those of its parcels."""
    path, whole = str(options.shape), read_responses(str(options.shape))
    if whole.count != 1:
        raise InputError(f"{path} has {whole.count} responses, where --shape needs one.")
    if not path.endswith(".json"):
        return whole, {}
    stored = read_record(path, Shape)
    sources = {os.path.realpath(name) for name in stored.learned_from}
    if options.inference != "same-data" and any(
        os.path.realpath(run.bold[0]) in sources for run in runs
    ):
        raise InputError(
            f"{path} was learned from these very runs, so p-values would be too small. Leave out "
            "--shape, or accept that with --inference same-data."
        )
    if whole.whole_trial and abs(stored.trial_duration - _unit_duration(runs)) > 0.5:
        raise InputError(
            f"{path} is the response to trials of {stored.trial_duration:g} s, unlike these."
        )
    return whole, {k: stored.interpolated(v.response, path) for k, v in stored.parcels.items()}


def _supplied(runs: Sequence[Run], response: Response, times: Array) -> Outcome:
    curve = response.curve(times)[:, 0] * unit_scale(response, _unit_duration(runs))[0]
    return Outcome(
        _curve(times, curve), [RunShape((response,), (0,), _unit_duration(runs))] * len(runs)
    )


def _warnings(whole: Outcome, parcels: dict[int, Outcome]) -> list[str]:
    notes, shift = [], whole.about.shift or 0.0
    if whole.about.reason:
        notes.append(("Outside the parcels: " if parcels else "") + whole.about.reason)
    elif abs(shift) > _SUSPICIOUS_SHIFT:
        notes.append(
            f"The learned response comes about {abs(shift):.1f} s "
            f"{'later' if shift > 0 else 'earlier'} "
            "than the canonical one, which suggests that the onsets are shifted. Check for "
            "discarded volumes, and the slice-timing reference."
        )
    if unused := [label for label, outcome in parcels.items() if not outcome.about.used]:
        notes.append(
            f"{len(unused)} of {len(parcels)} parcels keep the canonical HRF; shape.json says why."
        )
    return notes


def adapt(
    runs: Sequence[Run],
    summaries: Sequence[FilePath],
    learning: LearningOptions,
    options: AdaptiveOptions,
    folder: Path,
) -> ShapeFiles:
    """Write shape.json and shape.tsv, and for each run the shapes that it may be tested with."""
    if options.shape:
        response, others = supplied_shape(runs, options)
        times, whole_trial = time_grid(response.start, response.stop), response.whole_trial
        whole = _supplied(runs, response, times)
        parcels = {k: _supplied(runs, v, times) for k, v in others.items() if learning.parcels}
    else:
        basis = shape_basis([run.experiment for run in runs], learning)
        names = list(dict.fromkeys(c.name for run in runs for c in run.experiment.conditions))
        locations, labels = shared_voxels(summaries)
        groups = {0: locations} | {int(k): locations[labels == k] for k in np.unique(labels) if k}
        parcels = {
            label: _learned(runs, StoredRuns(summaries, names, basis.size, own), basis, options)
            for label, own in groups.items()
        }
        whole, times, whole_trial = parcels.pop(0), basis.times, basis.response.whole_trial
    inference = (
        "supplied" if options.shape and options.inference == "held-out" else options.inference
    )
    settings, duration = Settings(Chosen(learning, options)), _unit_duration(runs)
    shape = Shape(
        **vars(whole.about),
        inference=inference,
        whole_trial=whole_trial,
        trial_duration=duration,
        warnings=_warnings(whole, parcels),
        learned_from=[] if options.shape else [run.bold[0] for run in runs],
        times=times.round(6),
        canonical=canonical().trial(times, duration * whole_trial)[:, 0],
        parcels={label: outcome.about for label, outcome in parcels.items()},
        settings=settings,
        inputs=[run.inputs for run in runs],
    )

    def write_for_run(index: int) -> Path:
        def sampled(outcome: Outcome) -> SampledShape | None:
            return SampledShape.of(own) if (own := outcome.shapes[index]) else None

        parts = {label: sampled(outcome) for label, outcome in parcels.items()}
        shapes = RunShapes(sampled(whole), inference, learning.parcels, parts, settings)
        return write_record(folder / f"run-{index + 1}_shapes.json", shapes)

    return ShapeFiles(
        write_record(folder / "shape.json", shape),
        write_table(folder / "shape.tsv", shape.table()),
        [write_for_run(index) for index in range(len(runs))],
        list(shape.warnings),
    )
