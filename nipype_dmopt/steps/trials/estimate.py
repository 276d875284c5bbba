"""Estimate an amplitude for each trial of a run, and then sum up all runs.

`shapes` are the HRFs that were learned for the run: one for the `whole` mask, or a `local` one for
each location. Without them the HRF is canonical. Trials of one *kind* are alike in timing.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, column_blocks, in_threads
from ...glm.weighting import Weighting
from ...io.files import FilePath
from ...io.images.series import Series
from ...io.images.spaces import MaskedSpace
from ...io.stored.local import local_regressors
from ...io.stored.provenance import Provenance, Settings
from ...io.stored.records import read_record
from ...io.stored.results import Folder, Writer, map_stem
from ...io.stored.runs import Run
from ...io.stored.shapes import RunShapes
from ...io.stored.trials import EFFECTS, TABLE, TrialList, TrialSummary
from ...io.tables.table import read_table, write_table
from ...methods.trials.design import TrialDesign, in_order, single_trials
from ...methods.trials.estimate import TrialAmplitudes, estimate_trials, reliability
from ...methods.trials.local import estimate_local_trials
from ...model.design import unused_name
from ...options.base import OptionsInForce
from ...options.first_level import DataOptions, NoiseOptions
from ...options.trials import TrialOptions
from ...resources import Resources
from ..first_level.design import run_settings
from ..runs.copies import copy_notes
from ..runs.filters import filter_warnings
from ..runs.voxels import series_of, shared_by_runs
from .prepare import groups_of

ESTIMATE_OPTIONS = (DataOptions, NoiseOptions, TrialOptions)


def _trial_table(
    run: Run, trial_list: TrialList, design: TrialDesign, weighting: Weighting
) -> dict[str, Any]:
    """The columns of trials.tsv: the trials, the events' other columns, and two measures."""
    trials, _ = in_order(run.experiment.conditions)
    timing: dict[str, Any] = {
        "onset": trials.onsets,
        "duration": trials.durations,
        "condition": trial_list.conditions,
    }
    measures = {
        "variance_inflation": design.inflation(),
        "next_correlation": design.next_correlation(weighting),
    }
    taken_names = [*timing, *measures]
    others = {unused_name(name, taken_names): cells for name, cells in trial_list.others.items()}
    return timing | others | measures


def _trial_design(
    run: Run, trial_list: TrialList, shapes: RunShapes | None, options: TrialOptions
) -> TrialDesign:
    """The design of the run's trials, under the one shape that was learned, if there is one."""
    shape = None
    if shapes and shapes.whole:
        shape = shapes.whole.interpolated()
    return TrialDesign.of(run.experiment, groups_of(trial_list, options), shape)


def _fit_trials(
    run: Run,
    series: Series,
    design: TrialDesign,
    kinds: Array,
    shapes: RunShapes | None,
    noise_options: NoiseOptions,
    threads: int,
) -> TrialAmplitudes:
    """The trials' estimates, under each location's own response if those were learned."""
    if not shapes or not shapes.local:
        return estimate_trials(series.data, design, kinds, noise_options, threads)
    regressors = local_regressors(
        shapes.local,
        single_trials(run.experiment),
        run.experiment.frame_times,
        series.masked_space.locations,
    )
    return estimate_local_trials(series.data, design, regressors, kinds, noise_options, threads)


def _write_trials(
    writer: Writer,
    masked_space: MaskedSpace,
    fit: TrialAmplitudes,
    table: dict[str, Any],
    threads: int,
) -> None:
    """Write the trials' effects and variances, one map a trial, and their `table`."""
    effect_stem = "trials"
    if masked_space.space.extension == ".tsv":  # trials.tsv is the table's name
        effect_stem = "trials_effect"
    maps = {effect_stem: fit.effect, "trials_variance": fit.variance}

    def save(stem: str) -> Path:
        return masked_space.save_series(writer.folder / stem, maps[stem])

    paths = in_threads(save, maps, threads)
    writer.files += [*paths, write_table(writer.folder / TABLE, table)]
    for path, statistic in zip(paths, ("effect", "variance"), strict=True):
        writer.add(path, statistic=statistic, description="one map a trial, in order of onset")


def _run_summary(
    run: Run,
    design: TrialDesign,
    masked_space: MaskedSpace,
    provenance: Provenance,
    notes: Sequence[str],
) -> TrialSummary:
    """A run's summary, which warns of any trials that cannot be estimated, after the `notes`."""
    n_trials = len(design.groups)
    n_missing = int(np.sum(~design.estimable))
    warnings = list(notes)
    if n_missing:
        warnings.append(
            f"{run.bold[0]}: {n_missing} of {n_trials} trials cannot be estimated, and are "
            "NaN. Their responses are censored, outside the scan, or the same as other columns."
        )
    return TrialSummary(
        **vars(provenance),
        trials=n_trials,
        not_estimated=n_missing,
        voxels=len(masked_space.locations),
        extension=masked_space.space.extension,
        warnings=warnings,
    )


def estimate_run(
    run: Run,
    trial_list: TrialList,
    shapes_file: FilePath | None,
    options: OptionsInForce,
    resources: Resources,
    folder: Path,
    series_file: FilePath | None = None,
) -> Writer:
    """Estimate a run's trials, and write the effects, their variances and the table."""
    shapes = None
    if shapes_file:
        shapes = read_record(shapes_file, RunShapes)
    noise_options = options[NoiseOptions]
    design = _trial_design(run, trial_list, shapes, options[TrialOptions])
    kinds = np.array(trial_list.kinds)
    folder.mkdir(exist_ok=True)
    with series_of(run, options[DataOptions], resources, folder, series_file) as series:
        fit = _fit_trials(run, series, design, kinds, shapes, noise_options, resources.threads)
        masked_space = series.masked_space
        mean = series.mean
        notes = [*run.notes, *series.notes]
        notes += filter_warnings(run, series, design.base, noise_options.noise_model)
        inputs = run.signed(series.signature)
    del series  # frees the data before the maps are written

    settings = run_settings(run, shapes, options=None, outcome=None)
    settings = settings.adding(options.only(*ESTIMATE_OPTIONS))
    provenance = Provenance(settings=settings, inputs=inputs)
    writer = Writer(folder, provenance)
    table = _trial_table(run, trial_list, design, fit.weighting)
    _write_trials(writer, masked_space, fit, table, resources.threads)
    writer.map("mask", masked_space, 1.0, description="the voxels analysed")
    writer.map(map_stem("mean"), masked_space, mean, statistic="mean")
    np.save(folder / EFFECTS, fit.effect)
    writer.summary(_run_summary(run, design, masked_space, provenance, notes))
    writer.files = list(dict.fromkeys(writer.files))  # the two images were listed twice
    return writer


def _read_effects(run: Folder[TrialSummary], places: Array) -> Array:
    """A run's effects (trials × places) at some of its locations, without reading the others."""
    return np.load(run.path.with_name(EFFECTS), mmap_mode="r")[:, places]


def _write_reliability(
    writer: Writer, runs: Sequence[Folder[TrialSummary]], masked_space: MaskedSpace
) -> int:
    """Write the map of reliability, if two conditions or more repeat; returns their number or 0."""
    tables = [read_table(run.path.with_name(TABLE), "onset") for run in runs]
    labels = np.concatenate([table.text("condition") for table in tables])
    inflations = np.concatenate([table.numbers("variance_inflation") for table in tables])
    is_usable = np.isfinite(inflations)  # it is n/a for a trial that was not estimated
    counts = Counter(labels[is_usable])
    repeated = [name for name, count in counts.items() if count > 1]
    if len(repeated) < 2:
        return 0
    is_usable &= np.isin(labels, repeated)
    locations = masked_space.locations
    places_by_run = [np.searchsorted(run.masked_space.locations, locations) for run in runs]
    parts = []
    for block in column_blocks(len(labels), len(locations)):
        run_places = zip(runs, places_by_run, strict=True)
        effects = np.vstack([_read_effects(run, places[block]) for run, places in run_places])
        parts.append(reliability(effects[is_usable], labels[is_usable]))
    writer.map(
        map_stem("reliability"),
        masked_space,
        np.concatenate(parts),
        description="the intraclass correlation of trials of one condition; it uses all runs' "
        "labels",
    )
    return len(repeated)


def sum_up(summaries: Sequence[FilePath], warnings: Sequence[str], folder: Path) -> Writer:
    """Write the mask that all runs share, the map of reliability, and summary.json."""
    runs = [Folder(path, TrialSummary) for path in summaries]
    locations_by_run = (run.masked_space.locations for run in runs)
    masked_space = shared_by_runs(runs[0].masked_space, locations_by_run)
    settings = Settings.of_all([run.summary.settings for run in runs])
    inputs = tuple(files for run in runs for files in run.summary.runs)
    provenance = Provenance(settings=settings, inputs=inputs)
    writer = Writer(folder, provenance)
    writer.map("mask", masked_space, 1.0, description="the voxels analysed in every run")
    n_repeated = _write_reliability(writer, runs, masked_space)
    notes = [*warnings, *copy_notes(inputs)]
    for run in runs:
        notes += run.summary.warnings
    summary = replace(
        runs[0].summary,
        **vars(provenance),
        trials=sum(run.summary.trials for run in runs),
        not_estimated=sum(run.summary.not_estimated for run in runs),
        repeated=n_repeated,
        voxels=len(masked_space.locations),
        warnings=list(dict.fromkeys(notes)),
    )
    writer.summary(summary)
    return writer
