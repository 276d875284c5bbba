"""Average runs, equally or by precision, holding one run's estimates at a time.

The runs are one subject's; see "Combining runs" in docs/methods.md. An *entry* is a contrast's
record in summary.json. Its `planned` part is the precision that the design alone predicts.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ...glm.estimates import Estimate
from ...io.files import FilePath
from ...io.images.spaces import MaskedSpace
from ...io.stored.provenance import Provenance, Settings
from ...io.stored.results import Results, Writer, map_stem
from ...io.stored.summaries import ContrastResult, FirstLevelSummary, RequiredEffect
from ...io.tables.table import write_records
from ...measures.cluster_table import write_cluster_tables
from ...model.contrasts import Contrast
from ...options.base import OptionsInForce
from ...options.effective import ThresholdOptions
from ...options.first_level import ClusterOptions, CombineOptions
from ..runs.copies import copy_notes
from ..runs.voxels import shared_by_runs
from .across_runs import RunEstimates, combination
from .delays import write_delays
from .maps import STATS, map_sidecar, write_contrast
from .quality import mean_quality
from .required import pool_errors, required_effects


def _joint_provenance(runs: Iterable[Results], clusters: ClusterOptions) -> Provenance:
    """The first run's provenance, with all runs' settings and files, and any atlas for peaks."""
    summaries = [run.summary for run in runs]
    settings = Settings.of_all([summary.settings for summary in summaries])
    if clusters.peak_atlas:
        settings = settings.adding(OptionsInForce(clusters))
    inputs = tuple(files for summary in summaries for files in summary.runs)
    return replace(summaries[0].provenance(), settings=settings, inputs=inputs)


def _stored_estimates(run: Results) -> RunEstimates:
    """A run's estimates, which are read from its folder when they are needed."""
    return RunEstimates(
        contrasts=[entry.name for entry in run.contrasts],
        locations=run.estimates.locations,
        design=lambda: run.design.design,
        read=run.estimates.read,
    )


def _reuse_maps(run: Results, contrast: Contrast, entry: ContrastResult, writer: Writer) -> None:
    """Take a lone run's maps of a contrast for the subject's."""
    for stat in STATS[contrast.kind]:
        path = run.file(map_stem(stat, contrast.label))
        writer.reuse(path, **map_sidecar(entry, stat, run.options))
    table = run.path.with_name(f"contrast-{contrast.label}_statmap.tsv")
    if table.exists():
        writer.reuse(table, **map_sidecar(entry, "all", run.options))


def _combine_contrast(
    runs: Mapping[int, Results], masked_space: MaskedSpace, contrast: Contrast, writer: Writer
) -> ContrastResult | None:
    """Write one contrast's combined maps, and return its entry; None if no run can give it."""
    first = next(iter(runs.values()))
    estimates = {index: _stored_estimates(run) for index, run in runs.items()}
    combined = combination(contrast, estimates, first.options[CombineOptions].run_weights)
    if combined is None:
        return None
    run_entries = []
    for index in combined.runs:
        run_entries += [entry for entry in runs[index].contrasts if entry.name == contrast.name]

    def estimate_part(part: slice) -> Estimate:
        return combined.estimate_at(masked_space.locations[part])

    if len(runs) == len(run_entries) == 1 and not combined.weights:
        entry = run_entries[0]
        _reuse_maps(first, contrast, entry, writer)
    else:
        entry, _ = write_contrast(writer, masked_space, contrast, estimate_part, first.options)
    entry = replace(entry, runs=[index + 1 for index in combined.runs])
    if combined.is_between_runs:
        return replace(entry, across_runs=True)
    plans = [run_entry.planned for run_entry in run_entries if run_entry.planned]
    planned = None
    if plans:
        planned = pool_errors(plans, combined.weights)
    return replace(entry, planned=planned)


def _write_required_effects(
    writer: Writer, entries: Sequence[ContrastResult], run: Results
) -> tuple[list[RequiredEffect], list[str]]:
    """Write required_effects.tsv under one `run`'s options; returns its rows, and any warnings."""
    noise = run.options[ThresholdOptions].noise
    rows, notes = required_effects(entries, noise, in_percent=run.in_percent)
    if rows:
        path = write_records(writer.folder / "required_effects.tsv", [vars(row) for row in rows])
        writer.add(path)
    return rows, notes


def combine_runs(
    summaries: Sequence[FilePath],
    folder: Path,
    only: Sequence[int] | None = None,
    warnings: Sequence[str] = (),
    threads: int = 1,
    clusters: ClusterOptions | None = None,
) -> Writer:
    """Write the combined maps of the fitted runs, or of those whose indices are in `only`.

    `summaries` are the paths of the runs' summary.json. `warnings` are added to the runs' own.
    """
    clusters = clusters or ClusterOptions()
    runs_by_index = {}
    for index, path in enumerate(summaries):
        if only is None or index in only:
            runs_by_index[index] = Results(path)
    runs = list(runs_by_index.values())
    first = runs[0]
    provenance = _joint_provenance(runs, clusters)
    masked_space = shared_by_runs(first.masked_space, (run.estimates.locations() for run in runs))
    writer = Writer(folder, provenance)

    contrasts = first.summary.all_contrasts or ()
    combine = partial(_combine_contrast, runs_by_index, masked_space)
    entries = [entry for entry in writer.in_threads(combine, contrasts, threads) if entry]
    writer.map("mask", masked_space, 1.0, description="the voxels analysed in every run")
    required, required_notes = _write_required_effects(writer, entries, first)
    delay, delay_notes = write_delays(writer, runs, masked_space)

    run_notes = [note for run in runs for note in run.summary.warnings]
    notes = [*warnings, *copy_notes(provenance.runs), *run_notes, *delay_notes, *required_notes]
    qualities = [run.summary.quality for run in runs if run.summary.quality]
    summary = FirstLevelSummary(
        **vars(provenance),
        contrasts=entries,
        all_contrasts=contrasts,
        required_effects=required,
        delay=delay,
        quality=mean_quality(qualities),
        voxels=len(masked_space.locations),
        extension=masked_space.space.extension,
        warnings=list(dict.fromkeys(notes)),
    )
    results = Results(writer.summary(summary))
    write_cluster_tables(writer, results, clusters.peak_atlas, threads)
    return writer
