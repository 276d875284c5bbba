"""Reduce one subject's runs to its response to each tested contrast."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...glm.normal_equations import NormalEquations
from ...io.stored.records import write_record
from ...io.stored.responses import ContrastResponse, SubjectLocations, SubjectResponses
from ...io.stored.runs import Run
from ...methods.responses.curves import trial_duration
from ...methods.responses.subject import can_estimate, contrast_response, mixing, run_equations
from ...model.contrasts import Contrast
from ...model.events import Condition
from ...model.library import CURVES
from ...options.base import OptionsInForce
from ...options.first_level import CombineOptions, DataOptions, NoiseOptions
from ...resources import Resources
from ..runs.denoise import denoised
from ..runs.voxels import Kept, series_of

_Part = tuple[SubjectLocations, NormalEquations]


def _read(
    run: Run, kept: Kept, names: list[str], chosen: OptionsInForce, resources: Resources, at: Path
) -> _Part:
    with series_of(run, chosen[DataOptions], resources, at, kept) as series:
        equations = run_equations(
            run.experiment,
            names,
            series.data,
            chosen[NoiseOptions],
            resources.threads,
            by_precision=chosen[CombineOptions].run_weights == "precision",
        )
    about = SubjectLocations(
        settings=run.settings.adding(chosen.only(DataOptions, NoiseOptions, CombineOptions)),
        inputs=(run.signed(series.signature),),
        bold=run.bold,
        notes=[*run.notes, *series.notes],
        locations=series.masked_space.locations,
        mean=series.mean,
    )
    return about, equations


def _added(first: _Part, second: _Part) -> _Part:
    """On the locations that both have."""
    (one, sums), (other, more) = first, second
    locations, old, new = np.intersect1d(one.locations, other.locations, True, True)
    both = replace(
        one,
        inputs=one.runs + other.runs,
        notes=[*one.notes, *other.notes],
        locations=locations,
        mean=one.mean[old],
    )
    return both, sums.at(old) + more.at(new)


def _response(
    test: Contrast,
    equations: NormalEquations,
    names: list[str],
    events: list[Condition],
    count: int,
) -> ContrastResponse:
    test = replace(test, rows=tuple(test.rows[index] for index in test.independent_rows()))
    rows = np.array([[row.get(name, 0.0) for name in names] for row in test.rows])
    both: Array = np.maximum([-rows[0], rows[0]], 0)
    sides = None
    if len(rows) == 1 and both.any(axis=1).all() and can_estimate(equations, both):
        sides = contrast_response(equations, both, count)
    durations = np.concatenate([each.durations for each in events if each.name in test.terms])
    canonical, coefficients = (contrast_response(equations, rows, shapes) for shapes in (1, count))
    in_all = contrast_response(equations, rows, count, CURVES), mixing(equations, rows, count)
    return ContrastResponse(
        test, trial_duration(durations), canonical, coefficients, sides, *in_all
    )


def subject_responses(
    runs: Sequence[Run], chosen: OptionsInForce, shapes: int, resources: Resources, folder: Path
) -> Path:
    """Read each run once. What is written does not grow with the runs or the conditions."""
    events = [condition for run in runs for condition in run.experiment.conditions]
    names = list(dict.fromkeys(each.name for each in events))
    folder.mkdir(exist_ok=True)
    with denoised(runs, chosen, resources, folder) as pairs:
        parts = (_read(run, kept, names, chosen, resources, folder) for run, kept in pairs)
        about, equations = reduce(_added, parts)
    responses = [_response(test, equations, names, events, shapes) for test in runs[0].contrasts]
    return write_record(
        folder / "responses.npz", SubjectResponses(**vars(about), responses=responses)
    )
