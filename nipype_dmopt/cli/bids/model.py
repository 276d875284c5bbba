"""`dmopt bids ... --model`: a BIDS Stats Model's HRF, and its nodes above the run level.

A *node* is one level of that model, and not a node of Nipype. An `Analysis` is the runs of one
subject that are combined. A *prefix* is the BIDS entities that start the names of a result's files,
such as `sub-01_task-faces_`.
"""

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
from ...steps.group.node_inputs import run_inputs
from ...steps.group.nodes import fit_nodes
from ...steps.runs.from_bids import Analysis
from ..console import Warner, say, show_table
from ..running.workspace import workspace
from .common import correction_of, key_of
from .overview import overview_name


def with_basis(options: dict[str, Any], analysis: Analysis) -> tuple[dict[str, Any], list[str]]:
    """The options, with the basis that the analysis's node asks for; and any warning.

    If the user's options rule that HRF basis out, they stay as they are, with a warning. A FIR
    basis that they rule out is refused.
    """
    if not analysis.node:
        return options, []
    basis = basis_of(analysis.node)
    if not basis or basis.hrf == "canonical":
        return options, []
    implied: dict[str, Any] = {"method": "canonical", "hrf": basis.hrf}
    if basis.delays:  # the model counts them in volumes, and the option in seconds
        run = analysis.runs[0]
        bold = open_bold(run.bold.path)
        clock = read_clock(bold, TimingOptions.of(options), run.metadata)
        implied["fir_length"] = basis.delays * clock.tr
    is_unopposed = all(options.get(name, value) == value for name, value in implied.items())
    if is_unopposed:
        with suppress(InputError):  # another option may still need another method
            first_level_options(options | implied)
            return options | implied, []
    cause = f"The model's HRF basis {basis.hrf!r} needs --method canonical, and no other --hrf"
    if basis.delays:
        raise InputError(f"{cause}.", ExitCode.USAGE)
    return options, [f"{cause}, so it is not applied."]


def _build_graph(
    arguments: argparse.Namespace,
    model: StatsModel,
    inputs_by_node: Mapping[str, Sequence[NodeInput]],
    *,
    across_subjects: bool,
) -> ModelGraph:
    """The graph of the model's nodes within subjects, and if asked of those across them too."""
    entities_apart = []
    if arguments.sessions == "apart" or len(arguments.session_label) == 1:
        entities_apart.append("ses")
    variables = StudyVariables(arguments.bids_dir)
    graph = ModelGraph(
        model,
        inputs_by_node,
        variables,
        entities_apart,
        equal_variances=arguments.group_variances == "equal",
    )
    try:
        for node in model.higher:
            if across_subjects or model.is_within_subjects(node):
                graph.add(node)
    except InputError as error:
        message = " ".join([str(error), *variables.doubts])
        raise InputError(message, error.code) from None
    return graph


def check_nodes(
    arguments: argparse.Namespace,
    model: StatsModel,
    analyses_with_runs: Iterable[tuple[Analysis, Sequence[Run]]],
) -> None:
    """Refuse a node that could not be fitted, before any run is."""
    inputs_by_node: dict[str, list[NodeInput]] = {node.name: [] for node in model.run_nodes}
    for analysis, runs in analyses_with_runs:
        assert analysis.node
        node_name = analysis.node.name
        for run_files, run in zip(analysis.runs, runs, strict=True):
            entities = dict(run_files.bold.written)
            entities.pop("desc", None)
            if analysis.tag:
                entities["node"] = label_of(node_name)
            for contrast in run.contrasts:
                if contrast.kind == "t":
                    inputs_by_node[node_name].append(NodeInput(contrast.name, entities))
    has_all_subjects = not arguments.participant_label
    _build_graph(arguments, model, inputs_by_node, across_subjects=has_all_subjects)


def _show_test(prefix: str, summary: GroupSummary) -> None:
    """Print how many locations pass for each contrast of a test across subjects."""
    say(f"{key_of(prefix)}: {summary.subjects} subjects")
    has_family_wise = any(contrast.correction for contrast in summary.contrasts)
    header = ["contrast", "subjects", "locations past FDR"]
    if has_family_wise:
        header.append("past the family-wise error rate")
    rows = []
    for contrast in summary.contrasts:
        row: list[object] = [contrast.name, contrast.subjects, contrast.survivors]
        if has_family_wise:
            row.append(contrast.family_wise)
        rows.append(row)
    show_table(header, rows)


def publish_test(arguments: argparse.Namespace, prefix: str, writer: Writer, warn: Warner) -> None:
    """Add cluster tables to the maps in `writer`, and publish them under `prefix`.

    Results across subjects go under `group/`, with a report and a table on the terminal. Those
    within a subject go into that subject's folder.
    """
    is_across_subjects = not prefix.startswith("sub-")
    files = writer.files
    maps = Folder(writer.folder / SUMMARY, GroupSummary)
    summary = maps.summary
    peak_atlas = peak_atlas_of(arguments.peak_atlas, summary.options())
    write_cluster_tables(writer, maps, peak_atlas)
    if is_across_subjects and not arguments.no_report:
        from ...report.group import group_page
        from ...report.page import write_page_and_figures

        overview = overview_name(arguments.out, prefix)
        build_page = partial(group_page, writer.folder / SUMMARY, key_of(prefix), overview)
        files += write_page_and_figures(writer.folder, build_page)

    folder = "group"
    if not is_across_subjects:
        folder = prefix.partition("_")[0]
    sources = {f"{folder}/{prefix}{path.relative_to(writer.folder)}": path for path in files}
    publish(sources, arguments.out, f"group_{key_of(prefix)}")
    warn(summary.warnings)
    if is_across_subjects:
        _show_test(prefix, summary)


def run_nodes(
    arguments: argparse.Namespace,
    model: StatsModel,
    fits: Iterable[Results],
    warn: Warner,
    *,
    across_subjects: bool,
) -> tuple[dict[str, InputError], int]:
    """Fit and publish a model's nodes across subjects, or else those within subjects.

    Returns why each contrast that cannot be made fails, and how many sets of maps were written.
    A dry run writes none, and counts all of the graph's groups of inputs instead.
    """

    def is_to_be_written(node_group: NodeGroup) -> bool:
        node = node_group.node
        if node.level == "Run" or model.only_combines_runs(node):  # the first level wrote those
            return False
        return model.is_within_subjects(node) != across_subjects

    inputs_by_node, maps = run_inputs(model, fits)
    graph = _build_graph(arguments, model, inputs_by_node, across_subjects=across_subjects)
    warn(graph.notes)
    node_groups = [node_group for node_group in graph.node_groups if is_to_be_written(node_group)]
    failures = {}
    for node_group in node_groups:
        for name, error in node_group.unmade.items():
            failures[f"node {node_group.node.name}, contrast {name}"] = error
    if arguments.dry_run:
        for node_group in node_groups:
            names = ", ".join(contrast.name for contrast in node_group.contrasts.values())
            say(f"Node {node_group.node.name}: {len(node_group.rows)} inputs for {names}")
        return failures, len(graph.node_groups)

    correction = correction_of(arguments)
    threads = arguments.nprocs or cpu_share()
    n_written = 0
    with workspace() as work:
        for prefix, writer in fit_nodes(graph, maps, is_to_be_written, correction, work, threads):
            publish_test(arguments, prefix, writer, warn)
            n_written += 1
    return failures, n_written
