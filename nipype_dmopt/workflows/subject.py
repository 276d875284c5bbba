"""The parts of a graph over one subject's runs.

prepare → [keep] → [denoise] → [adapt] → fit → combine → report → publish
"""

from dataclasses import dataclass, replace

from nipype import Node, Workflow

from ..interfaces.adaptive import LearnShapes
from ..interfaces.base import Step
from ..interfaces.denoise import Denoise, KeepRun
from ..interfaces.first_level import CombineRuns
from ..interfaces.output import Publish, Report
from ..options.adaptive import AdaptiveOptions, LearningOptions
from ..options.first_level import DataOptions, DenoiseOptions, NoiseOptions
from .maker import Naming, NodeMaker, same


@dataclass(frozen=True)
class FitSources:
    """The nodes that give a fit its `run_files`, and any `series_file` and `run_shapes`."""

    runs: Node
    series: Node | None = None
    shapes: Node | None = None


def _add_reading(workflow: Workflow, node: NodeMaker, runs: Node) -> Node:
    """For runs whose data several nodes need."""
    keep = node(KeepRun(), "keep", over=["run_file"], heavy=True, by_content=True)
    workflow.connect(runs, "run_files", keep, "run_file")
    return keep


def add_denoising(workflow: Workflow, node: NodeMaker, sources: FitSources) -> FitSources:
    """Where the options ask for it, the runs get their noise columns."""
    if not node.options[DenoiseOptions].is_on:
        return sources
    keep = _add_reading(workflow, node, sources.runs)
    denoise = node(Denoise(), "denoise", heavy=True)
    workflow.connect([
        (sources.runs, denoise, same("run_files")),
        (keep, denoise, [("series_file", "series_files")]),
    ])  # fmt: skip
    return replace(sources, runs=denoise, series=keep)


def add_learning(
    workflow: Workflow, node: NodeMaker, sources: FitSources, method: str
) -> FitSources:
    """Each run gets the responses that a fit's `method` needs, learned without it."""
    learner = LearnShapes(method="local" if method == "local" else "adaptive")
    groups = [LearningOptions, AdaptiveOptions, DataOptions, NoiseOptions]
    adapt = node(learner, "adapt", heavy=True, only=groups)
    if node.memory_limit_gb:
        adapt.inputs.memory_gb = node.memory_limit_gb
    workflow.connect([(sources.runs, adapt, same("run_files"))])
    series = sources.series
    if not series and not node.options[AdaptiveOptions].shape:
        series = _add_reading(workflow, node, sources.runs)
    if series:
        workflow.connect(series, "series_file", adapt, "series_files")
    return FitSources(sources.runs, series, adapt)


def add_fits(
    workflow: Workflow, node: NodeMaker, sources: FitSources, fitter: Step, last: Node, *over: str
) -> Node:
    """Map the `fitter` over the runs, and over any further inputs. `last` gets all the results."""
    over += ("run_file",)
    if sources.shapes:
        over += ("shapes_file",)
    if sources.series:
        over += ("series_file",)
    fit = node(fitter, "fit", over=over, heavy=True, by_content=True)
    workflow.connect([
        (sources.runs, fit, [("run_files", "run_file")]),
        (fit, last, [("summary_file", "summary_files")]),
    ])  # fmt: skip
    if sources.series:
        workflow.connect([(sources.series, fit, same("series_file"))])
    if sources.shapes:
        workflow.connect([
            (sources.shapes, fit, [("run_shapes", "shapes_file")]),
            (sources.shapes, last, same("warnings")),
        ])  # fmt: skip
    return fit


def connect_if_there(
    workflow: Workflow, source: str, target: Node, links: list[tuple[str, str]]
) -> None:
    if found := workflow.get_node(source):
        workflow.connect([(found, target, links)])


def add_publishing(
    workflow: Workflow,
    node: NodeMaker,
    sources: FitSources,
    out_dir: str,
    naming: Naming,
    *,
    spm: bool,
) -> None:
    interface = Publish(
        out_dir=out_dir,
        key=naming.key,
        prefix=naming.prefix,
        part_start=naming.run_files,
        part_prefixes=list(naming.run_prefixes),
    )
    publish = node(interface, "publish", local=True)
    if naming.subsets:
        subsets = node(CombineRuns(), "combine_subsets", over=["only"], heavy=True)
        subsets.inputs.only = [tuple(indices) for indices in naming.subsets.values()]
        publish.inputs.subset_prefixes = list(naming.subsets)
        workflow.connect(workflow.get_node("fit"), "summary_file", subsets, "summary_files")
    links = {
        "combine": [("out_files", "files")],
        "combine_subsets": [("out_files", "subset_files")],
        "fit": [("out_files", "part_files")],
        "adapt": same("local_files"),
        "feat": [("feat_dir", "feat_dirs")],
        "report": same("report"),
    }
    if sources.shapes:
        workflow.connect([(sources.shapes, publish, same("shape_file", "shape_table"))])
    for source, pairs in (links | ({"export": same("spm_files")} if spm else {})).items():
        connect_if_there(workflow, source, publish, pairs)


def add_report(workflow: Workflow, node: NodeMaker, sources: FitSources, report: Report) -> None:
    page = node(report, "report")
    fit, combine, outputnode = map(workflow.get_node, ("fit", "combine", "outputnode"))
    workflow.connect([
        (combine, page, same("summary_file")),
        (fit, page, [("summary_file", "run_summaries")]),
        (page, outputnode, same("report")),
    ])  # fmt: skip
    if sources.shapes:
        workflow.connect([(sources.shapes, page, same("shape_file"))])
