"""A run's design and its fit, from files to files."""

from dataclasses import replace
from pathlib import Path

from ...io.files import FilePath
from ...io.stored.designs import MODEL, RunDesign
from ...io.stored.records import read_record, write_record
from ...io.stored.results import Writer
from ...io.stored.runs import Run
from ...io.stored.shapes import RunShapes
from ...options.base import Chosen
from ...options.first_level import DataOptions, FamilyOptions
from ...resources import Resources
from ..runs.voxels import series_of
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
