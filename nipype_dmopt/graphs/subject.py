"""The graph over one subject's runs, for contrast maps or for single trials.

prepare → [keep] → [denoise] → [adapt] → [design →] fit → combine
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from nipype import Node, Workflow

from ..nodes.base import Step
from ..nodes.denoise import Denoise, KeepRun
from ..nodes.first_level import CombineRuns, FitRun
from ..nodes.trials import EstimateRun, PrepareTrials, SumUpTrials
from ..options.adaptive import AdaptiveOptions, LearningOptions
from ..options.base import LEARNING
from ..options.first_level import DataOptions, DenoiseOptions, FamilyOptions, NoiseOptions
from ..options.trials import TrialMethodOptions
from .maker import NodeMaker, same


@dataclass(frozen=True)
class Sources:
    """The nodes that give a fit its `run_files`, and any `series_file` and `run_shapes`."""

    runs: Node
    series: Node | None = None
    shapes: Node | None = None


def _add_reading(workflow: Workflow, node: NodeMaker, runs: Node) -> Node:
    """For runs whose data several nodes need."""
    keep = node(KeepRun(), "keep", over=["run_file"], heavy=True, by_content=True)
    workflow.connect(runs, "run_files", keep, "run_file")
    return keep


def add_denoising(workflow: Workflow, node: NodeMaker, sources: Sources) -> Sources:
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


def add_learning(workflow: Workflow, node: NodeMaker, sources: Sources, learner: Step) -> Sources:
    """The `learner`, an AdaptiveSPM, gives each run responses that were learned without it."""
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
    return Sources(sources.runs, series, adapt)


def _connect_fit(workflow: Workflow, sources: Sources, design: Node, fit: Node, last: Node) -> None:
    workflow.connect([
        (sources.runs, fit, [("run_files", "run_file")]),
        (fit, last, [("summary_file", "summary_files")]),
    ])  # fmt: skip
    if sources.series:
        workflow.connect([(sources.series, fit, same("series_file"))])
    if sources.shapes:
        workflow.connect([
            (sources.shapes, design, [("run_shapes", "shapes_file")]),
            (sources.shapes, last, same("warnings")),
        ])  # fmt: skip


def add_fits(
    workflow: Workflow,
    node: NodeMaker,
    sources: Sources,
    designer: Step,
    keep_coefficients: bool = False,
    notes: Sequence[str] = (),
) -> tuple[Node, Node]:
    """Returns the nodes that fit each run and that combine them."""
    over = ["run_files", *["shapes_file"] * bool(sources.shapes)]
    design = node(designer, "design", over=over, by_content=True, only=[FamilyOptions])
    over = ["run_file", "model_file", *["series_file"] * bool(sources.series)]
    fitter = FitRun(keep_coefficients=keep_coefficients)
    fit = node(fitter, "fit", over=over, heavy=True, by_content=True)
    combine = node(CombineRuns(notes=list(notes)), "combine", heavy=True)
    workflow.connect([(sources.runs, design, same("run_files")), (design, fit, same("model_file"))])
    _connect_fit(workflow, sources, design, fit, combine)
    return fit, combine


def add_trials(workflow: Workflow, node: NodeMaker, learner: Step) -> Node:
    """The whole graph of single trials. Returns its first node."""
    prepare = node(PrepareTrials(), "prepare", local=True)
    sources = add_denoising(workflow, node, Sources(prepare))
    if node.options[TrialMethodOptions].method in LEARNING:
        sources = add_learning(workflow, node, sources, learner)
    over = ["run_file", "list_file", *["shapes_file"] * bool(sources.shapes)]
    over += ["series_file"] * bool(sources.series)
    fit = node(EstimateRun(), "fit", over=over, heavy=True, by_content=True)
    combine = node(SumUpTrials(), "combine")
    workflow.connect(prepare, "list_files", fit, "list_file")
    _connect_fit(workflow, sources, fit, fit, combine)
    return prepare
