"""Average runs, equally or by precision, holding one run's estimates at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ...arrays import common
from ...errors import InputError
from ...io.files import FilePath
from ...io.images.spaces import MaskedSpace
from ...io.stored.provenance import Provenance, Settings
from ...io.stored.results import Results, Writer, map_stem
from ...io.stored.summaries import ContrastResult, FirstLevelSummary
from ...io.tables.table import write_records
from ...measures.cluster_table import write_cluster_tables
from ...model.contrasts import Contrast
from ...options.base import OptionsInForce
from ...options.effective import ThresholdOptions
from ...options.first_level import ClusterOptions, CombineOptions
from ..runs.copies import copy_notes
from .across_runs import RunEstimates, combination
from .delays import write_delays
from .maps import STATS, about_map, write_contrast
from .quality import mean_quality
from .required import pool_errors, required_effects


def _provenance(runs: Sequence[FirstLevelSummary]) -> Provenance:
    settings = Settings.of_all([run.settings for run in runs])
    inputs = tuple(files for run in runs for files in run.runs)
    return replace(runs[0].provenance(), settings=settings, inputs=inputs)


def _stored(run: Results) -> RunEstimates:
    names = [entry.name for entry in run.contrasts]
    stored = run.estimates
    return RunEstimates(names, stored.locations, lambda: run.design.design, stored.read)


def _reuse(run: Results, contrast: Contrast, entry: ContrastResult, writer: Writer) -> None:
    """A lone run's maps are the subject's."""
    for stat in STATS[contrast.kind]:
        about = about_map(entry, stat, run.options)
        writer.reuse(run.file(map_stem(stat, contrast.label)), **about)
    if (table := run.path.with_name(f"contrast-{contrast.label}_statmap.tsv")).exists():
        writer.reuse(table, **about_map(entry, "all", run.options))


def _combine(
    runs: Mapping[int, Results], masked_space: MaskedSpace, contrast: Contrast, writer: Writer
) -> ContrastResult | None:
    """Write one contrast's maps."""
    first = next(iter(runs.values()))
    stored = {index: _stored(run) for index, run in runs.items()}
    combined = combination(contrast, stored, first.options[CombineOptions].run_weights)
    if combined is None:
        return None
    entries = [
        entry
        for index in combined.runs
        for entry in runs[index].contrasts
        if entry.name == contrast.name
    ]
    if len(runs) == len(entries) == 1 and not combined.weights:
        _reuse(first, contrast, entry := entries[0], writer)
    else:
        entry, _ = write_contrast(
            writer,
            masked_space,
            contrast,
            lambda part: combined.at(masked_space.locations[part]),
            first.options,
        )
    entry = replace(entry, runs=[index + 1 for index in combined.runs])
    if combined.is_between_runs:
        return replace(entry, across_runs=True)
    plans = [entry.planned for entry in entries if entry.planned]
    return replace(entry, planned=pool_errors(plans, combined.weights) if plans else None)


def combine_runs(
    summaries: Sequence[FilePath],
    folder: Path,
    only: Sequence[int] | None = None,
    warnings: Sequence[str] = (),
    threads: int = 1,
    clusters: ClusterOptions | None = None,
) -> Writer:
    """Write the combined maps of the fitted runs, or of those whose indices are in `only`."""
    runs = {i: Results(path) for i, path in enumerate(summaries) if only is None or i in only}
    first, provenance = next(iter(runs.values())), _provenance([r.summary for r in runs.values()])
    clusters = clusters or ClusterOptions()
    if clusters.peak_atlas:
        provenance = replace(
            provenance, settings=provenance.settings.adding(OptionsInForce(clusters))
        )
    masked_space = MaskedSpace(
        first.masked_space.space, common(run.estimates.locations() for run in runs.values())
    )
    if not len(masked_space.locations):
        raise InputError("The runs share no voxel that can be analysed. Check their alignment.")
    writer, contrasts = Writer(folder, provenance), first.summary.all_contrasts or ()
    entries = [
        *filter(None, writer.in_threads(partial(_combine, runs, masked_space), contrasts, threads))
    ]
    writer.map("mask", masked_space, 1.0, description="the voxels analysed in every run")
    rows, notes = required_effects(
        entries, first.options[ThresholdOptions].noise, in_percent=first.in_percent
    )
    if rows:
        writer.add(write_records(folder / "required_effects.tsv", [vars(row) for row in rows]))
    delay, timing = write_delays(writer, list(runs.values()), masked_space)
    copies = copy_notes(provenance.runs)
    earlier = [note for run in runs.values() for note in run.summary.warnings]
    summary = FirstLevelSummary(
        **vars(provenance),
        contrasts=entries,
        all_contrasts=contrasts,
        required_effects=rows,
        delay=delay,
        quality=mean_quality([run.summary.quality for run in runs.values() if run.summary.quality]),
        voxels=len(masked_space.locations),
        extension=masked_space.space.extension,
        warnings=list(dict.fromkeys([*warnings, *copies, *earlier, *timing, *notes])),
    )
    write_cluster_tables(writer, Results(writer.summary(summary)), clusters.peak_atlas, threads)
    return writer
