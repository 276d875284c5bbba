"""Estimate one run's trials, and sum up all runs'."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import column_blocks, common, in_threads
from ...errors import InputError
from ...glm.weighting import Weighting
from ...io.files import FilePath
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
from ...methods.trials.estimate import estimate_trials, reliability
from ...methods.trials.local import estimate_local_trials
from ...model.design import unused_name
from ...options.base import OptionsInForce
from ...options.first_level import DataOptions, NoiseOptions
from ...options.trials import TrialOptions
from ...resources import Resources
from ..first_level.design import run_settings
from ..first_level.noise import filter_warnings
from ..runs.copies import copy_notes
from ..runs.voxels import series_of
from .prepare import groups_of

ESTIMATE_OPTIONS = (DataOptions, NoiseOptions, TrialOptions)


def _table(run: Run, listed: TrialList, design: TrialDesign, noise: Weighting) -> dict[str, Any]:
    every = in_order(run.experiment.conditions)[0]
    ours: dict[str, Any] = {
        "onset": every.onsets,
        "duration": every.durations,
        "condition": listed.conditions,
    }
    measures = {
        "variance_inflation": design.inflation(),
        "next_correlation": design.next_correlation(noise),
    }
    others = {unused_name(name, [*ours, *measures]): cells for name, cells in listed.others.items()}
    return ours | others | measures


def estimate_run(
    run: Run,
    listed: TrialList,
    shapes_file: FilePath | None,
    options: OptionsInForce,
    resources: Resources,
    folder: Path,
    series_file: FilePath | None = None,
) -> Writer:
    """Write the effects, their variances and the table."""
    shapes = read_record(shapes_file, RunShapes) if shapes_file else None
    shape = shapes.whole.interpolated() if shapes and shapes.whole else None
    design = TrialDesign.of(run.experiment, groups_of(listed, options[TrialOptions]), shape)
    folder.mkdir(exist_ok=True)
    with series_of(run, options[DataOptions], resources, folder, series_file) as series:
        kinds, noise = np.array(listed.kinds), options[NoiseOptions]
        if shapes and shapes.local:
            trials, times = single_trials(run.experiment), run.experiment.frame_times
            regressors = local_regressors(
                shapes.local, trials, times, series.masked_space.locations
            )
            found = estimate_local_trials(
                series.data, design, regressors, kinds, noise, resources.threads
            )
        else:
            found = estimate_trials(series.data, design, kinds, noise, resources.threads)
        masked_space, mean, notes = series.masked_space, series.mean, [*run.notes, *series.notes]
        notes += filter_warnings(run, series, design.base, options[NoiseOptions].noise_model)
        inputs = run.signed(series.signature)
    del series
    settings = run_settings(run, shapes, None, None).adding(options.only(*ESTIMATE_OPTIONS))
    writer = Writer(folder, provenance := Provenance(settings=settings, inputs=inputs))
    first = (
        "trials_effect" if masked_space.space.extension == ".tsv" else "trials"
    )  # beside trials.tsv
    stems = {first: found.effect, "trials_variance": found.variance}
    images = in_threads(
        lambda stem: masked_space.save_series(folder / stem, stems[stem]), stems, resources.threads
    )
    table = _table(run, listed, design, found.weighting)
    writer.files += [*images, write_table(folder / TABLE, table)]
    for path, what in zip(images, ("effect", "variance"), strict=True):
        writer.add(path, statistic=what, description="one map a trial, in order of onset")
    writer.map("mask", masked_space, 1.0, description="the voxels analysed")
    writer.map(map_stem("mean"), masked_space, mean, statistic="mean")
    np.save(folder / EFFECTS, found.effect)
    if missing := int(np.sum(~design.estimable)):
        notes.append(
            f"{run.bold[0]}: {missing} of {len(design.groups)} trials cannot be estimated, and are "
            "NaN. Their responses are censored, outside the scan, or the same as other columns."
        )
    summary = TrialSummary(
        **vars(provenance),
        trials=len(design.groups),
        not_estimated=missing,
        voxels=len(masked_space.locations),
        extension=masked_space.space.extension,
        warnings=notes,
    )
    writer.summary(summary)
    writer.files = list(dict.fromkeys(writer.files))
    return writer


def _write_reliability(
    writer: Writer, runs: Sequence[Folder[TrialSummary]], masked_space: MaskedSpace
) -> int:
    """Over the conditions that repeat, if two do; returns their number."""
    tables = [read_table(run.path.with_name(TABLE), "onset") for run in runs]
    labels = np.concatenate([table.text("condition") for table in tables])
    usable = np.isfinite(np.concatenate([table.numbers("variance_inflation") for table in tables]))
    repeated = [name for name, count in Counter(labels[usable]).items() if count > 1]
    if len(repeated) < 2:
        return 0
    usable &= np.isin(labels, repeated)
    places = [np.searchsorted(run.masked_space.locations, masked_space.locations) for run in runs]
    parts = []
    for block in column_blocks(len(labels), len(masked_space.locations)):
        maps = (np.load(run.path.with_name(EFFECTS), mmap_mode="r") for run in runs)
        effects = np.vstack([each[:, own[block]] for each, own in zip(maps, places, strict=True)])
        parts.append(reliability(effects[usable], labels[usable]))
    about = "the intraclass correlation of trials of one condition; it uses all runs' labels"
    writer.map(map_stem("reliability"), masked_space, np.concatenate(parts), description=about)
    return len(repeated)


def sum_up(summaries: Sequence[FilePath], warnings: Sequence[str], folder: Path) -> Writer:
    """Write the mask that all runs share, the map of reliability, and summary.json."""
    runs = [Folder(path, TrialSummary) for path in summaries]
    masked_space = MaskedSpace(
        runs[0].masked_space.space, common(run.masked_space.locations for run in runs)
    )
    if not len(masked_space.locations):
        raise InputError("The runs share no voxel that can be analysed. Check their alignment.")
    every = [run.summary for run in runs]
    inputs = tuple(files for each in every for files in each.runs)
    provenance = Provenance(
        settings=Settings.of_all([each.settings for each in every]), inputs=inputs
    )
    writer = Writer(folder, provenance)
    writer.map("mask", masked_space, 1.0, description="the voxels analysed in every run")
    earlier = [note for run in every for note in run.warnings]
    summary = replace(
        every[0],
        **vars(provenance),
        trials=sum(each.trials for each in every),
        not_estimated=sum(each.not_estimated for each in every),
        repeated=_write_reliability(writer, runs, masked_space),
        voxels=len(masked_space.locations),
        warnings=list(dict.fromkeys([*warnings, *copy_notes(inputs), *earlier])),
    )
    writer.summary(summary)
    return writer
