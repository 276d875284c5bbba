"""Check all the runs of an analysis against each other, before any long work starts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import ExitCode, InputError, listing
from ...io.files import stamp
from ...io.images.bold import Bold, open_bold, read_mask, require_same_space
from ...io.images.spaces import Grid
from ...io.stored.runs import Run, write_run
from ...io.stored.shapes import read_responses
from ...methods.effective.thresholds import significant_t
from ...model.contrasts import resolve
from ...model.design import build_design
from ...options.adaptive import AdaptiveOptions, LearningOptions
from ...options.base import flag_of
from ...options.checks import LEARNING, changed_options
from ...options.effective import ThresholdOptions
from ...options.first_level import RUN_OPTIONS, BasisOptions, FamilyOptions
from ..adaptive.folds import check_learning
from ..adaptive.learn import supplied_shape
from .contrasts import choose_contrasts
from .describe import Described, describe
from .gather import Source, gather


def _open(sources: Sequence[Source], values: Mapping[str, Any]) -> list[Bold | None]:
    bolds = [open_bold(source.bold) if source.bold else None for source in sources]
    if first := bolds[0]:
        for bold in filter(None, bolds):
            require_same_space(first.space, first.paths[0], bold.space, bold.paths[0])
        read_mask(_masks(sources), first)
        if not isinstance(first.space, Grid) and (
            values.get("smoothing_fwhm") or values.get("export")
        ):
            raise InputError(
                f"{first.paths[0]} is surface data, and --smoothing-fwhm and --export are for "
                "volumes. Leave them out; smooth on the surface beforehand."
            )
    return bolds


def _masks(sources: Sequence[Source]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(source.mask for source in sources if source.mask))


def _check_confounds(runs: Sequence[Described]) -> None:
    """A confound that some runs lack is noted; one that all lack is a mistake."""
    for name in runs[0].confounds.unmatched:
        if not set(name) & set("*?[") and all(name in run.confounds.unmatched for run in runs):
            raise InputError(
                f"No confounds file has the column {name!r}. "
                f"The first has {listing(runs[0].confounds.available, 40)}."
            )
    for number, run in enumerate(runs, 1):
        if run.confounds.unmatched:
            run.notes.append(f"Run {number} has no confound {listing(run.confounds.unmatched)}.")


def _note_what_is_missing(runs: Sequence[Described], values: Mapping[str, Any]) -> None:
    named = dict.fromkeys(name for run in runs for name in run.named)
    for number, run in enumerate(runs, 1):
        present = {condition.name for condition in run.experiment.conditions}
        if missing := [name for name in named if name not in present]:
            run.notes.append(
                f"Run {number} has no events of {listing(missing)} within the scan (or a "
                "modulator does not vary), so contrasts that need them skip this run."
            )
    for entry in values.get("modulators", ()):
        wanted = entry.replace(":", "_x_") if ":" in entry else f"_x_{entry}"
        if not any(name.endswith((wanted, f"_x_{entry}")) for name in named):
            raise InputError(
                f"--modulators {entry!r} applies to no condition. They are {listing(named)}."
            )


def prepare_runs(values: Mapping[str, Any]) -> list[Run]:
    """Checked runs, from the inputs that `gather` reads, `contrasts`, and the run options.

    With `allow_inestimable`, contrasts are only to be judged, so they may be empty or inestimable.
    """
    sources = gather(values)
    bolds = _open(sources, values)
    described = [describe(s, bold, values) for s, bold in zip(sources, bolds, strict=True)]
    _check_confounds(described)
    _note_what_is_missing(described, values)
    basis = BasisOptions.of(values)
    if basis.hrf == "fir" and np.ptp([run.experiment.tr for run in described]) > 1e-3:
        raise InputError(
            "FIR bins are one TR wide, so runs with different TRs cannot be combined. Fit "
            "them apart."
        )
    designs = [build_design(run.experiment, basis.hrf, basis.fir_length) for run in described]
    contrasts = choose_contrasts(values, sources, described, designs)
    settings = {k: v for group in RUN_OPTIONS for k, v in group.of(values).values().items()}
    masks, runs = _masks(sources), []
    for source, run, design, bold in zip(sources, described, designs, bolds, strict=True):
        if not values.get("allow_inestimable"):
            try:
                resolve(contrasts, design)
            except InputError as error:
                raise InputError(f"{(*source.bold, 'The run')[0]}: {error}") from None
        data = [image.get_filename() or "" for image in bold.images] if bold else []
        runs.append(
            Run(
                source.bold,
                masks,
                run.experiment,
                tuple(contrasts),
                settings | run.resolved,
                source.files(),
                tuple(run.notes),
                tuple(map(stamp, [*source.bold, *data, *masks])),
            )
        )
    return runs


def prepare_first_level(values: Mapping[str, Any]) -> list[Run]:
    """`prepare_runs`, and every check of the chosen method that needs no voxels."""
    runs = prepare_runs(values)
    if not runs[0].bold:
        raise InputError("Give at least one BOLD run.", ExitCode.USAGE)
    if values.get("method") in LEARNING:
        check_learning(runs, LearningOptions.of(values))
        if values.get("shape"):
            supplied_shape(runs, AdaptiveOptions.of(values))
    if values.get("design_files") and (idle := changed_options(FamilyOptions, values)):
        raise InputError(
            f"{flag_of(idle[0])} needs events: a ready design is fitted as it is.", ExitCode.USAGE
        )
    if values.get("hrf_table"):
        read_responses(values["hrf_table"])
    significant_t(ThresholdOptions.of(values), 100)
    return runs


def write_runs(runs: Sequence[Run], folder: Path) -> list[Path]:
    folder.mkdir(exist_ok=True)
    return [write_run(folder / f"run-{number}.json", run) for number, run in enumerate(runs, 1)]
