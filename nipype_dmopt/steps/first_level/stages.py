"""The first level from files to files: design, fit, combine.

The workflow makes a node of each stage. An interface that works alone runs them `in_turn`.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...io.files import FilePath
from ...io.stored.designs import MODEL, RunDesign
from ...io.stored.records import read_record, write_record
from ...io.stored.results import Writer
from ...io.stored.runs import Run
from ...io.stored.shapes import RunShapes
from ...io.stored.summaries import SUMMARY
from ...options.base import Chosen
from ...options.first_level import DataOptions, FamilyOptions
from ...resources import Resources
from ..runs.denoise import denoised
from ..runs.voxels import series_of
from .combine import combine_runs
from .design import DesignFiles, make_design, write_design
from .fit import fit_series


def design_run(
    run: Run, shapes_file: FilePath | None, family: FamilyOptions | None, folder: Path
) -> DesignFiles:
    """Write a run's design, under any learned shapes, and optimised over any `family`."""
    shapes = read_record(shapes_file, RunShapes) if shapes_file else None
    return write_design(run, make_design(run, shapes, family), folder)


def model_for(
    run: Run, shapes_file: FilePath | None, family: FamilyOptions | None, folder: Path
) -> Path:
    """Write only what the fit needs. It optimises a task design itself, for the run's noise."""
    shapes = read_record(shapes_file, RunShapes) if shapes_file else None
    made = make_design(run, shapes, None if run.experiment.conditions else family)
    return write_record(folder / MODEL, replace(made, family=family))


def fit_run(
    run: Run,
    model_file: FilePath,
    options: Chosen,
    resources: Resources,
    folder: Path,
    series_file: FilePath | None = None,
    keep_coefficients: bool = False,
) -> Writer:
    """Write a run's maps. `series_file` has its data, where they were read already."""
    made = read_record(model_file, RunDesign)
    with series_of(run, options[DataOptions], resources, folder, series_file) as series:
        return fit_series(run, made, series, options, folder, resources.threads, keep_coefficients)


def in_turn(
    runs: Sequence[Run],
    shape_files: Sequence[FilePath],
    options: Chosen,
    resources: Resources,
    folder: Path,
    series_files: Sequence[FilePath] = (),
    warnings: Sequence[str] = (),
) -> Writer:
    """Write each run's maps under `run-N`, and the combined maps in `folder`."""
    summaries = []
    with denoised(runs, options, resources, folder) as pairs:
        for index, ((run, kept), shapes) in enumerate(zip(pairs, shape_files, strict=True)):
            own, stored = folder / f"run-{index + 1}", series_files[index] if series_files else kept
            own.mkdir(parents=True, exist_ok=True)
            model_file = model_for(run, shapes, None, own)
            fit_run(run, model_file, options, resources, own, stored)
            summaries.append(own / SUMMARY)
    return combine_runs(summaries, folder, warnings=warnings, threads=resources.threads)
