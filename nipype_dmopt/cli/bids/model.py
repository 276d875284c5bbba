"""`dmopt bids ... --model`: a Stats Model's HRF, and its nodes above the run level."""

import argparse
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from ...errors import ExitCode, InputError
from ...io.bids.participants import StudyVariables
from ...io.bids.stats_model import StatsModel, basis_of
from ...io.images.bold import open_bold
from ...io.images.clock import read_clock
from ...io.publish import publish
from ...io.stored.results import Folder, Results, Writer
from ...io.stored.runs import Run
from ...io.stored.summaries import SUMMARY, GroupSummary
from ...measures.cluster_table import write_cluster_tables
from ...model.contrasts import label_of
from ...options.checks import first_level_options
from ...options.first_level import TimingOptions
from ...resources import cpu_share
from ...steps.group.analysis import peak_atlas_of
from ...steps.group.graph import ModelGraph, NodeGroup, NodeInput
from ...steps.group.nodes import fit_nodes, run_inputs
from ...steps.runs.from_bids import Analysis
from ..console import Warner, say, show_table
from ..running.workspace import workspace
from .common import correction_of
from .overview import PAGE


def with_basis(options: dict[str, Any], analysis: Analysis) -> tuple[dict[str, Any], list[str]]:
    """The options, with the basis that the analysis's node asks for if they allow it."""
    basis = basis_of(analysis.node) if analysis.node else None
    if not basis or basis.hrf == "canonical":
        return options, []
    implied: dict[str, Any] = {"method": "canonical", "hrf": basis.hrf}
    if basis.delays:
        run = analysis.runs[0]
        clock = read_clock(open_bold(run.bold.path), TimingOptions.of(options), run.metadata)
        implied["fir_length"] = basis.delays * clock.tr
    if all(options.get(name, value) == value for name, value in implied.items()):
        with suppress(InputError):
            first_level_options(options | implied)
            return options | implied, []
    cause = f"The model's HRF basis {basis.hrf!r} needs --method canonical, and no other --hrf"
    if basis.delays:
        raise InputError(f"{cause}.", ExitCode.USAGE)
    return options, [f"{cause}, so it is not applied."]


def lay_out(
    arguments: argparse.Namespace,
    model: StatsModel,
    runs: Mapping[str, Sequence[NodeInput]],
    *,
    across: bool,
) -> ModelGraph:
    """The nodes within subjects, and if asked those `across` them."""
    apart = arguments.sessions == "apart" or len(arguments.session_label) == 1
    study, equal = StudyVariables(arguments.bids_dir), arguments.group_variances == "equal"
    graph = ModelGraph(model, runs, study, ["ses"] * apart, equal_variances=equal)
    try:
        for node in model.higher:
            if across or model.is_within_subjects(node):
                graph.add(node)
    except InputError as error:
        raise InputError(" ".join([str(error), *study.doubts]), error.code) from None
    return graph


def check_nodes(
    arguments: argparse.Namespace,
    model: StatsModel,
    ready: Iterable[tuple[Analysis, Sequence[Run]]],
) -> None:
    """Refuse a node that could not be fitted, before any run is."""
    inputs = {node.name: list[NodeInput]() for node in model.run_nodes}
    for analysis, runs in ready:
        assert analysis.node
        tag = {"node": label_of(analysis.node.name)} if analysis.tag else {}
        for paired, run in zip(analysis.runs, runs, strict=True):
            entities = {k: v for k, v in paired.bold.written.items() if k != "desc"} | tag
            inputs[analysis.node.name] += [
                NodeInput(c.name, entities) for c in run.contrasts if c.kind == "t"
            ]
    lay_out(arguments, model, inputs, across=not arguments.participant_label)


def publish_test(arguments: argparse.Namespace, prefix: str, writer: Writer, warn: Warner) -> None:
    """Results across subjects go under `group/`, with a report and a table on the terminal."""
    files, subject = writer.files, prefix.startswith("sub-") and prefix.partition("_")[0]
    maps = Folder(writer.folder / SUMMARY, GroupSummary)
    write_cluster_tables(writer, maps, peak_atlas_of(arguments.peak_atlas, maps.summary.options()))
    if not arguments.no_report and not subject:
        from ...report.group import group_page
        from ...report.page import write_page_and_figures

        overview = prefix + PAGE if (arguments.out / "group" / (prefix + PAGE)).exists() else None
        build = partial(group_page, writer.folder / SUMMARY, prefix[:-1], overview)
        files += write_page_and_figures(writer.folder, build)
    results, folder = maps.summary, subject or "group"
    publish(
        {f"{folder}/{prefix}{path.relative_to(writer.folder)}": path for path in files},
        arguments.out,
        f"group_{prefix[:-1]}",
    )
    warn(results.warnings)
    if not subject:
        say(f"{prefix[:-1]}: {results.subjects} subjects")
        rows = ((c.name, c.subjects, c.survivors, c.family_wise) for c in results.contrasts)
        header = ("contrast", "subjects", "locations past FDR", "past the family-wise error rate")
        columns = 3 + any(contrast.correction for contrast in results.contrasts)
        show_table(header[:columns], (row[:columns] for row in rows))


def run_nodes(
    arguments: argparse.Namespace,
    model: StatsModel,
    results: Iterable[Results],
    warn: Warner,
    failures: dict[str, InputError],
    *,
    across: bool,
) -> int:
    """Fit and publish the nodes `across` subjects, or else those within; returns how many sets.

    Contrasts that cannot be made join the `failures`.
    """

    def is_wanted(fitting: NodeGroup) -> bool:
        node = fitting.node
        return (
            node.level != "Run"
            and not model.only_combines_runs(node)
            and model.is_within_subjects(node) != across
        )

    inputs, maps = run_inputs(model, results)
    graph, count = lay_out(arguments, model, inputs, across=across), 0
    warn(graph.notes)
    failures |= {
        f"node {each.node.name}, contrast {name}": error
        for each in filter(is_wanted, graph.fittings)
        for name, error in each.unmade.items()
    }
    if arguments.dry_run:
        for each in filter(is_wanted, graph.fittings):
            say(
                f"Node {each.node.name}: {len(each.rows)} inputs for "
                f"{', '.join(c.name for c in each.contrasts.values())}"
            )
        return len(graph.fittings)
    correction, threads = correction_of(arguments), arguments.nprocs or cpu_share()
    with workspace() as work:
        for prefix, writer in fit_nodes(graph, maps, is_wanted, correction, work, threads):
            publish_test(arguments, prefix, writer, warn)
            count += 1
    return count
