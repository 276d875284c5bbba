"""The parts of a graph over one subject's runs.

prepare → [keep] → [denoise] → [adapt] → fit → combine → report → publish

Steps in brackets depend on the options. `keep` stores each run's masked data, its *series*, so that
it is read once. `adapt` learns the HRF *shapes* to fit under. `publish` copies the results into the
output folder.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from nipype import Node, Workflow

from ..interfaces.adaptive import LearnShapes
from ..interfaces.base import Step
from ..interfaces.denoise import Denoise, KeepRun
from ..interfaces.first_level import CombineRuns
from ..interfaces.output import Publish, Report
from ..options.adaptive import AdaptiveOptions, LearningOptions
from ..options.first_level import DataOptions, DenoiseOptions, NoiseOptions
from .maker import Naming, NodeMaker, connect_if_present, same


@dataclass(frozen=True)
class FitSources:
    """The nodes that give a fit its `run_files`, and any `series_file` and `run_shapes`."""

    runs: Node
    series: Node | None = None
    shapes: Node | None = None


def _add_reading(workflow: Workflow, make_node: NodeMaker, runs: Node) -> Node:
    """Add and return the node that keeps each run's masked data, for several nodes to use."""
    keep = make_node(KeepRun(), "keep", map_over=["run_file"], is_heavy=True, hash_by_content=True)
    workflow.connect(runs, "run_files", keep, "run_file")
    return keep


def add_denoising(workflow: Workflow, make_node: NodeMaker, sources: FitSources) -> FitSources:
    """Add the nodes that give the runs noise columns, if the options ask for those."""
    if not make_node.options[DenoiseOptions].is_on:
        return sources
    keep = _add_reading(workflow, make_node, sources.runs)
    denoise = make_node(Denoise(), "denoise", is_heavy=True)
    workflow.connect([
        (sources.runs, denoise, same("run_files")),
        (keep, denoise, [("series_file", "series_files")]),
    ])  # fmt: skip
    return replace(sources, runs=denoise, series=keep)


def add_learning(
    workflow: Workflow, make_node: NodeMaker, sources: FitSources, method: str
) -> FitSources:
    """Add the node that gives each run the responses for a fit's `method`, learned without it."""
    learning_method = "local" if method == "local" else "adaptive"
    adapt = make_node(
        LearnShapes(method=learning_method),
        "adapt",
        is_heavy=True,
        option_groups=[LearningOptions, AdaptiveOptions, DataOptions, NoiseOptions],
    )
    if make_node.memory_limit_gb:
        adapt.inputs.memory_gb = make_node.memory_limit_gb
    workflow.connect([(sources.runs, adapt, same("run_files"))])
    series = sources.series
    is_shape_supplied = bool(make_node.options[AdaptiveOptions].shape)
    if not series and not is_shape_supplied:
        series = _add_reading(workflow, make_node, sources.runs)
    if series:
        workflow.connect(series, "series_file", adapt, "series_files")
    return FitSources(sources.runs, series, shapes=adapt)


def add_fits(
    workflow: Workflow,
    make_node: NodeMaker,
    sources: FitSources,
    fitter: Step,
    combine: Node,
    also_map_over: Sequence[str] = (),
) -> Node:
    """Add and return the node that maps the `fitter` over the runs. `combine` gets its results.

    `also_map_over` names further inputs that have a value for each run, for the caller to connect.
    """
    map_over = [*also_map_over, "run_file"]
    if sources.shapes:
        map_over.append("shapes_file")
    if sources.series:
        map_over.append("series_file")
    fit = make_node(fitter, "fit", map_over=map_over, is_heavy=True, hash_by_content=True)
    workflow.connect([
        (sources.runs, fit, [("run_files", "run_file")]),
        (fit, combine, [("summary_file", "summary_files")]),
    ])  # fmt: skip
    if sources.series:
        workflow.connect([(sources.series, fit, same("series_file"))])
    if sources.shapes:
        workflow.connect([
            (sources.shapes, fit, [("run_shapes", "shapes_file")]),
            (sources.shapes, combine, same("warnings")),
        ])  # fmt: skip
    return fit


def add_publishing(
    workflow: Workflow,
    make_node: NodeMaker,
    sources: FitSources,
    out_dir: str | os.PathLike[str],
    naming: Naming,
    *,
    has_spm_images: bool,
) -> None:
    """Add the node that publishes all that the workflow has so far, and any subsets of its runs."""
    interface = Publish(
        out_dir=os.path.abspath(out_dir),
        key=naming.key,
        prefix=naming.prefix,
        part_start=naming.run_files,
        part_prefixes=list(naming.run_prefixes),
    )
    publish = make_node(interface, "publish", is_local=True)
    if naming.subsets:
        subsets = make_node(CombineRuns(), "combine_subsets", map_over=["only"], is_heavy=True)
        subsets.inputs.only = [tuple(indices) for indices in naming.subsets.values()]
        publish.inputs.subset_prefixes = list(naming.subsets)
        workflow.connect(workflow.get_node("fit"), "summary_file", subsets, "summary_files")
    if sources.shapes:
        workflow.connect([(sources.shapes, publish, same("shape_file", "shape_table"))])
    connections_by_node = {
        "combine": [("out_files", "files")],
        "combine_subsets": [("out_files", "subset_files")],
        "fit": [("out_files", "part_files")],
        "adapt": same("local_files"),
        "feat": [("feat_dir", "feat_dirs")],
        "report": same("report"),
    }
    if has_spm_images:
        connections_by_node["export"] = same("spm_files")
    for name, connections in connections_by_node.items():
        connect_if_present(workflow, name, publish, connections)


def add_report(
    workflow: Workflow, make_node: NodeMaker, sources: FitSources, interface: Report
) -> None:
    """Add the node that reports on the workflow's `fit` and `combine`."""
    report = make_node(interface, "report")
    fit = workflow.get_node("fit")
    combine = workflow.get_node("combine")
    outputnode = workflow.get_node("outputnode")
    workflow.connect([
        (combine, report, same("summary_file")),
        (fit, report, [("summary_file", "run_summaries")]),
        (report, outputnode, same("report")),
    ])  # fmt: skip
    if sources.shapes:
        workflow.connect([(sources.shapes, report, same("shape_file"))])
