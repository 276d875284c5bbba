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
    """The writers that list a subject's combined files, and each run's."""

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
    """Fit each run into `run-N`, and write their combined maps into the `folder` itself.

    Each of the `runs` comes with its data if they were read already. `shapes_files` has each run's
    file of learned HRFs, or None.
    """
    writers: list[Writer] = []
    for (run, kept), shapes_file in zip(runs, shapes_files, strict=True):
        run_folder = folder / f"run-{len(writers) + 1}"
        run_folder.mkdir(parents=True, exist_ok=True)
        writers.append(fit_run(run, shapes_file, options, resources, run_folder, kept))
    summaries = [writer.folder / SUMMARY for writer in writers]
    combined = combine_runs(
        summaries,
        folder,
        warnings=warnings,
        threads=resources.threads,
        clusters=options[ClusterOptions],
    )
    return SubjectFiles(combined, writers)
