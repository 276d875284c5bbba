"""All of one subject's runs in turn, from their descriptions to their combined maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ...io.files import FilePath
from ...io.stored.results import Writer
from ...io.stored.runs import Run
from ...io.stored.summaries import SUMMARY
from ...options.base import OptionsInForce
from ...options.first_level import ClusterOptions
from ...resources import Resources
from ..runs.voxels import Kept
from .combine import combine_runs
from .fit import fit_run


@dataclass(frozen=True)
class SubjectFiles:
    combined: Writer
    runs: list[Writer]


def fit_subject(
    runs: Sequence[tuple[Run, Kept]],
    shapes_files: Sequence[FilePath | None],
    options: OptionsInForce,
    resources: Resources,
    folder: Path,
    warnings: Sequence[str] = (),
) -> SubjectFiles:
    """Each run's maps go into `run-N`, and the combined ones into the `folder` itself."""
    writers = []
    for number, ((run, kept), shapes_file) in enumerate(zip(runs, shapes_files, strict=True), 1):
        (run_folder := folder / f"run-{number}").mkdir(parents=True, exist_ok=True)
        writers.append(fit_run(run, shapes_file, options, resources, run_folder, kept))
    summaries = [writer.folder / SUMMARY for writer in writers]
    clusters = options[ClusterOptions]
    combined = combine_runs(summaries, folder, None, warnings, resources.threads, clusters)
    return SubjectFiles(combined, writers)
