"""Design, fit and combine runs in one process, for an interface that works alone."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...io.files import FilePath
from ...io.stored.results import SUMMARY, Writer
from ...io.stored.runs import Run
from ...io.stored.shapes import read_run_shapes
from ..runs.voxels import series_of
from .combine import combine_runs
from .design import make_design
from .fit import FitSettings, fit_run


def analyze(
    runs: Sequence[Run],
    shape_files: Sequence[FilePath],
    values: Mapping[str, Any],
    folder: Path,
    series_files: Sequence[FilePath] = (),
    warnings: Sequence[str] = (),
) -> Writer:
    """Write each run's maps under `run-N`, and the combined maps in `folder`."""
    how, summaries = FitSettings.of(values), []
    for index, (run, shapes) in enumerate(zip(runs, shape_files, strict=True)):
        own = folder / f"run-{index + 1}"
        own.mkdir(parents=True, exist_ok=True)
        made = make_design(run, read_run_shapes(shapes))
        kept = series_files[index] if series_files else None
        with series_of(run, values, own, kept) as series:
            fit_run(run, made, series, how, own)
        del series
        summaries.append(own / SUMMARY)
    return combine_runs(summaries, folder, warnings=warnings, threads=how.threads)
