"""Reduce one subject's runs to its response to each tested contrast.

This is the first stage of `dmopt compare --test`; see "Whole responses" in docs/methods.md. A
response is the coefficients of the first few principal curves of model/library.py, which are called
*shapes*. The runs are summed as normal equations, XᵀWX and XᵀWY.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...glm.normal_equations import NormalEquations
from ...io.stored.provenance import Settings
from ...io.stored.records import write_record
from ...io.stored.responses import ContrastResponse, SubjectLocations, SubjectResponses
from ...io.stored.runs import Run
from ...methods.responses.curves import trial_duration
from ...methods.responses.subject import can_estimate, contrast_response, mixing, run_equations
from ...model.contrasts import Contrast
from ...model.design import build_design
from ...model.events import Condition
from ...model.library import CURVES
from ...options.base import OptionsInForce
from ...options.first_level import CombineOptions, DataOptions, NoiseOptions
from ...resources import Resources
from ..runs.denoise import denoised
from ..runs.filters import filter_warnings
from ..runs.voxels import Kept, series_of

_ReducedData = tuple[SubjectLocations, NormalEquations]  # of one run, or summed over several


def _reduce_run(
    run: Run,
    kept: Kept,
    names: list[str],
    options: OptionsInForce,
    resources: Resources,
    folder: Path,
) -> _ReducedData:
    """Read one run, and return what describes it, and its equations for the conditions `names`."""
    with series_of(run, options[DataOptions], resources, folder, kept) as series:
        equations = run_equations(
            run.experiment,
            names,
            series.data,
            options[NoiseOptions],
            resources.threads,
            by_precision=options[CombineOptions].run_weights == "precision",
        )
        design = build_design(run.experiment)
        filter_notes = filter_warnings(run, series, design, options[NoiseOptions].noise_model)
    header = SubjectLocations(
        settings=run.settings.adding(options.only(DataOptions, NoiseOptions, CombineOptions)),
        inputs=(run.signed(series.signature),),
        bold=run.bold,
        notes=[*run.notes, *series.notes, *filter_notes],
        locations=series.masked_space.locations,
        mean=series.mean,
    )
    return header, equations


def _add_runs(first: _ReducedData, second: _ReducedData) -> _ReducedData:
    """Return the sum of two parts of a subject's data, on the locations that both have."""
    first_header, first_equations = first
    second_header, second_equations = second
    locations, in_first, in_second = np.intersect1d(
        first_header.locations, second_header.locations, assume_unique=True, return_indices=True
    )
    header = replace(
        first_header,
        settings=Settings.of_all([first_header.settings, second_header.settings]),
        inputs=first_header.runs + second_header.runs,
        notes=[*first_header.notes, *second_header.notes],
        locations=locations,
        mean=first_header.mean[in_first],
    )
    return header, first_equations.at(in_first) + second_equations.at(in_second)


def _side_responses(equations: NormalEquations, rows: Array, n_shapes: int) -> Array | None:
    """Return the responses that a difference subtracts and adds, as 2 × shapes × locations.

    `rows` are the contrast's rows × conditions. There are no sides unless it is one row with both
    signs, and each side can be estimated.
    """
    if len(rows) != 1:
        return None
    weights = rows[0]
    sides: Array = np.maximum([-weights, weights], 0)
    has_both_signs = sides.any(axis=1).all()
    if not (has_both_signs and can_estimate(equations, sides)):
        return None
    return contrast_response(equations, sides, n_shapes)


def _estimate_response(
    test: Contrast,
    equations: NormalEquations,
    names: list[str],
    conditions: list[Condition],
    n_shapes: int,
) -> ContrastResponse:
    """Estimate a subject's response to the independent rows of one tested contrast."""
    independent_rows = tuple(test.rows[index] for index in test.independent_rows())
    test = replace(test, rows=independent_rows)
    weights = []
    for row in test.rows:
        weights.append([row.get(name, 0.0) for name in names])
    rows = np.array(weights)
    sides = _side_responses(equations, rows, n_shapes)
    durations = [condition.durations for condition in conditions if condition.name in test.terms]
    return ContrastResponse(
        contrast=test,
        duration=trial_duration(np.concatenate(durations)),
        canonical=contrast_response(equations, rows, 1),  # the first shape is the canonical HRF
        coefficients=contrast_response(equations, rows, n_shapes),
        sides=sides,
        in_all_curves=contrast_response(equations, rows, n_shapes, CURVES),
        mixing=mixing(equations, rows, n_shapes),
    )


def subject_responses(
    runs: Sequence[Run], options: OptionsInForce, shapes: int, resources: Resources, folder: Path
) -> Path:
    """Write a subject's response to each tested contrast, and return the file.

    `shapes` is the number of curves in a response. Each run is read once. What is written does not
    grow with the runs or the conditions.
    """
    conditions = [condition for run in runs for condition in run.experiment.conditions]
    names = list(dict.fromkeys(condition.name for condition in conditions))
    folder.mkdir(exist_ok=True)
    with denoised(runs, options, resources, folder) as denoised_runs:
        # A generator, so that the runs are summed as they are read.
        run_parts = (
            _reduce_run(run, kept, names, options, resources, folder) for run, kept in denoised_runs
        )
        header, equations = reduce(_add_runs, run_parts)
    responses = []
    for test in runs[0].contrasts:
        responses.append(_estimate_response(test, equations, names, conditions, shapes))
    record = SubjectResponses(**vars(header), responses=responses)
    return write_record(folder / "responses.npz", record)
