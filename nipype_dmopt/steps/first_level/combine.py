"""Average runs, equally or by precision, holding one run's estimates at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...arrays import Array, common
from ...errors import InputError
from ...glm.estimates import Estimate, fixed_effects, weighted_sum
from ...io.files import FilePath
from ...io.images.spaces import Region
from ...io.stored.estimates import terms_label
from ...io.stored.provenance import Provenance, Settings
from ...io.stored.results import Results, Writer, map_stem
from ...io.stored.summaries import ContrastResult, FirstLevel
from ...io.tables.table import write_records
from ...model.contrasts import Contrast, term_weights
from ...options.base import Chosen
from ...options.effective import ThresholdOptions
from ...options.first_level import ClusterOptions, CombineOptions
from ...report.brain import write_cluster_tables
from ..runs.copies import copy_notes
from .delays import write_delays
from .maps import STATS, about_map, write_contrast
from .quality import mean_quality
from .required import pool_errors, required_effects


def _piece(
    runs: Sequence[Results], weights: Sequence[float] | None, label: str, every: Array, part: slice
) -> Estimate:
    """The combined estimate at a `part` of `every` location."""
    each = (
        run.estimates.read(label).at(np.searchsorted(run.estimates.locations(), every[part]))
        for run in runs
    )
    return weighted_sum(zip(weights, each, strict=True)) if weights else fixed_effects(each)


def _provenance(runs: Sequence[FirstLevel]) -> Provenance:
    settings = Settings.of_all([run.settings for run in runs])
    inputs = tuple(files for run in runs for files in run.runs)
    return replace(runs[0].provenance(), settings=settings, inputs=inputs)


def _across_runs(
    runs: Mapping[int, Results], region: Region, contrast: Contrast, writer: Writer
) -> ContrastResult | None:
    """A contrast whose conditions share no run. Each is its mean over the runs that have it."""
    label, terms = terms_label(contrast.label), sorted(contrast.terms)
    has = {i: term_weights(contrast, run.design.design).any(axis=1) for i, run in runs.items()}
    if not (counts := np.sum(list(has.values()), axis=0)).all():
        return None
    rows = [contrast.rows[index] for index in contrast.independent_rows()]
    weights = np.array([[row.get(name, 0.0) for name in terms] for row in rows]) / counts
    having = [index for index, own in has.items() if own.any()]

    def piece(part: slice) -> Estimate:
        stored = (runs[index].estimates for index in having)
        places = ((own, np.searchsorted(own.locations(), region.locations[part])) for own in stored)
        return weighted_sum((1.0, own.read(label).combined(weights).at(at)) for own, at in places)

    entry, _ = write_contrast(writer, region, contrast, piece, runs[having[0]].options)
    return replace(entry, runs=[index + 1 for index in having], across_runs=True)


def _combine(
    runs: Mapping[int, Results], region: Region, contrast: Contrast, writer: Writer
) -> ContrastResult | None:
    """Write one contrast's maps, from the runs that have it and give it a weight."""
    given, first = contrast.run_weights, next(iter(runs.values()))
    having = {
        index: entry
        for index, run in runs.items()
        for entry in run.contrasts
        if entry.name == contrast.name and (given is None or given[index])
    }
    if not having:
        return None if given else _across_runs(runs, region, contrast, writer)
    weights = [given[index] for index in having] if given else None
    if not given and first.options[CombineOptions].run_weights == "equal" and len(having) > 1:
        weights = [1 / len(having)] * len(having)
    if len(runs) == 1 and not weights:
        (entry,) = having.values()
        for stat in STATS[contrast.kind]:
            about = about_map(entry, stat, first.options)
            writer.reuse(first.file(map_stem(stat, contrast.label)), **about)
        if (table := first.path.with_name(f"contrast-{contrast.label}_statmap.tsv")).exists():
            writer.reuse(table, **about_map(entry, "all", first.options))
    else:
        own = [runs[index] for index in having]
        piece = partial(_piece, own, weights, contrast.label, region.locations)
        entry, _ = write_contrast(writer, region, contrast, piece, first.options)
    plans = [each.planned for each in having.values() if each.planned]
    planned = pool_errors(plans, weights) if plans else None
    return replace(entry, planned=planned, runs=[index + 1 for index in having])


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
        provenance = replace(provenance, settings=provenance.settings.adding(Chosen(clusters)))
    region = Region(first.region.space, common(run.estimates.locations() for run in runs.values()))
    if not len(region.locations):
        raise InputError("The runs share no voxel that can be analysed. Check their alignment.")
    writer, contrasts = Writer(folder, provenance), first.summary.all_contrasts or ()
    entries = [
        *filter(None, writer.in_threads(partial(_combine, runs, region), contrasts, threads))
    ]
    writer.map("mask", region, 1.0, description="the voxels analysed in every run")
    rows, notes = required_effects(entries, first.options[ThresholdOptions].noise, first.in_percent)
    if rows:
        writer.add(write_records(folder / "required_effects.tsv", [vars(row) for row in rows]))
    delay, timing = write_delays(writer, list(runs.values()), region)
    copies = copy_notes(provenance.runs)
    earlier = [note for run in runs.values() for note in run.summary.warnings]
    summary = FirstLevel(
        **vars(provenance),
        contrasts=entries,
        all_contrasts=contrasts,
        required_effects=rows,
        delay=delay,
        quality=mean_quality([run.summary.quality for run in runs.values() if run.summary.quality]),
        voxels=len(region.locations),
        extension=region.space.extension,
        warnings=list(dict.fromkeys([*warnings, *copies, *earlier, *timing, *notes])),
    )
    write_cluster_tables(writer, Results(writer.summary(summary)), clusters.peak_atlas, threads)
    return writer
