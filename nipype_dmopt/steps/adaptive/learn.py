"""Learn the response shape, decide whether to use it, and write it."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.documents import read_document, write_document
from ...io.files import FilePath
from ...io.stored.runs import Run
from ...io.stored.shapes import RunShapes, read_responses, write_run_shapes
from ...io.tables.table import write_table
from ...methods.adaptive.folds import segment_starts, shape_basis
from ...methods.adaptive.learn import ENOUGH_EVIDENCE, Learned, learn
from ...model.design import RunShape
from ...model.events import typical_duration
from ...model.hrf import Response, canonical, time_grid, unit_scale
from ...model.splines import SplineBasis, describe_curve
from ...options.adaptive import AdaptiveOptions, LearningOptions
from .folds import StoredRuns, shared_voxels

_FEWEST_EVENTS = 4
_SUSPICIOUS_SHIFT = 2.5  # seconds; more than healthy responses differ by
_FALLBACK = "so the analysis falls back to the canonical HRF"


@dataclass(frozen=True)
class Outcome:
    """What shape.json says of one parcel or of all, and the shape for each run."""

    about: dict[str, Any]
    shapes: Sequence[RunShape | None]


@dataclass(frozen=True)
class ShapeFiles:
    shape_file: Path
    shape_table: Path
    run_shapes: list[Path]
    warnings: list[str]


def _unit_duration(runs: Sequence[Run]) -> float:
    return typical_duration(c for run in runs for c in run.experiment.conditions)


def _described(times: Array, curve: Array) -> dict[str, Any]:
    return {"response": curve, **describe_curve(times, curve)}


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
        return Outcome(
            {"used": False, "reason": too_few, **_described(basis.times, usual)}, [None] * len(runs)
        )
    found = learn(stored, basis, options, repeated=bool(np.median(list(counts.values())) > 2))
    duration = _unit_duration(runs)

    def response(coefficients: Array) -> Response:
        return basis.response.combine(basis.orient(coefficients, duration)[0])

    shape, shift = basis.orient(found.shape.coefficients, duration)
    scale = unit_scale(response(shape), duration)[0]
    draws = basis.curves(found.draws) * scale * np.sign(shape @ found.shape.coefficients)
    curve, reason = basis.curves(shape) * scale, _why_not(found, options)
    about = {
        "used": reason is None,
        "reason": reason,
        "evidence_z": found.evidence,
        "shift": shift,
        "voxels": found.voxels,
        "penalty": found.shape.penalty,
        "converged": found.shape.converged,
        "trace": found.shape.trace,
        **_described(basis.times, usual if reason else curve),
        "learned": curve,
        "lower": np.percentile(draws, 2.5, axis=1),
        "upper": np.percentile(draws, 97.5, axis=1),
    }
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
    content = read_document(path, "shape")
    sources = {os.path.realpath(name) for name in content["learned_from"]}
    if options.inference != "same-data" and any(
        os.path.realpath(run.bold[0]) in sources for run in runs
    ):
        raise InputError(
            f"{path} was learned from these very runs, so p-values would be too small. Leave out "
            "--shape, or accept that with --inference same-data."
        )
    if whole.whole_trial and abs(content["trial_duration"] - _unit_duration(runs)) > 0.5:
        raise InputError(
            f"{path} is the response to trials of {content['trial_duration']:g} s, unlike these."
        )
    times = np.array(content["times"])
    parcels = content["parcels"].items()
    return whole, {
        int(k): Response.from_samples(times, v["response"], whole.whole_trial) for k, v in parcels
    }


def _supplied(runs: Sequence[Run], response: Response, times: Array) -> Outcome:
    curve = response.curve(times)[:, 0] * unit_scale(response, _unit_duration(runs))[0]
    return Outcome(
        {"used": True, "reason": None, **_described(times, curve)},
        [RunShape((response,), (0,), _unit_duration(runs))] * len(runs),
    )


def _warnings(whole: Outcome, parcels: dict[int, Outcome]) -> list[str]:
    notes, shift = [], whole.about.get("shift", 0.0)
    if whole.about["reason"]:
        notes.append(("Outside the parcels: " if parcels else "") + whole.about["reason"])
    elif abs(shift) > _SUSPICIOUS_SHIFT:
        notes.append(
            f"The learned response comes about {abs(shift):.1f} s "
            f"{'later' if shift > 0 else 'earlier'} "
            "than the canonical one, which suggests that the onsets are shifted. Check for "
            "discarded volumes, and the slice-timing reference."
        )
    if unused := [label for label, outcome in parcels.items() if not outcome.about["used"]]:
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
    settings, duration = learning.values() | options.values(), _unit_duration(runs)
    usual, notes = canonical().trial(times, duration * whole_trial)[:, 0], _warnings(whole, parcels)
    content = {
        "inference": inference,
        "whole_trial": whole_trial,
        "trial_duration": duration,
        "warnings": notes,
        "learned_from": [] if options.shape else [run.bold[0] for run in runs],
        **whole.about,
        "times": times.round(6),
        "canonical": usual,
        "parcels": {label: outcome.about for label, outcome in parcels.items()},
        "settings": settings,
        "inputs": [run.inputs for run in runs],
    }
    columns = {"time": times.round(6)}
    columns |= {
        k: content[k]
        for k in ("response", "learned", "lower", "upper", "canonical")
        if k in content
    }
    columns |= {f"parcel_{label}": outcome.about["response"] for label, outcome in parcels.items()}
    for_runs = [
        RunShapes(
            whole.shapes[i],
            {k: v.shapes[i] for k, v in parcels.items()},
            learning.parcels,
            inference,
            settings,
        )
        for i in range(len(runs))
    ]
    return ShapeFiles(
        write_document(folder / "shape.json", "shape", content),
        write_table(folder / "shape.tsv", columns),
        [
            write_run_shapes(folder / f"run-{i}_shapes.json", each)
            for i, each in enumerate(for_runs, 1)
        ],
        notes,
    )
