"""What the workflows over one subject's runs share. Their nodes have the same names."""

from nipype import Node, Workflow

from ..interfaces.adaptive import AdaptiveSPM, SummarizeRun
from ..interfaces.denoise import Denoise, KeepRun
from ..interfaces.first_level import CombineRuns
from ..interfaces.output import Publish, Report
from ..options.adaptive import AdaptiveOptions, LearningOptions
from .nodes import Naming, NodeMaker, same


def connect_if_there(
    workflow: Workflow, source: str, target: Node, links: list[tuple[str, str]]
) -> None:
    if found := workflow.get_node(source):
        workflow.connect([(found, target, links)])


def add_denoising(workflow: Workflow, node: NodeMaker) -> Node:
    """Returns the node whose runs have their noise columns."""
    keep = node(KeepRun(), "keep", over=["run_file"], heavy=True, by_content=True)
    prepare, denoise = workflow.get_node("prepare"), node(Denoise(), "denoise", heavy=True)
    workflow.connect([
        (prepare, keep, [("run_files", "run_file")]),
        (prepare, denoise, same("run_files")),
        (keep, denoise, [("series_file", "series_files")]),
    ])  # fmt: skip
    return denoise


def add_learning(
    workflow: Workflow, node: NodeMaker, runs: Node, design: Node, reads_first: bool
) -> None:
    """AdaptiveSPM gives each run's design, optimised or not, a shape learned without that run."""
    combine, outputnode = map(workflow.get_node, ("combine", "outputnode"))
    adapt = node(
        AdaptiveSPM(fit_maps=False), "adapt", heavy=True, only=[LearningOptions, AdaptiveOptions]
    )
    workflow.connect([
        (runs, adapt, same("run_files")),
        (adapt, design, [("run_shapes", "shapes_file")]),
        (adapt, combine, same("warnings")),
        (adapt, outputnode, same("shape_file")),
    ])  # fmt: skip
    if reads_first:
        over = ["run_file", *["series_file"] * bool(workflow.get_node("keep"))]
        read = node(SummarizeRun(), "read", over=over, heavy=True, by_content=True)
        workflow.connect([
            (runs, read, [("run_files", "run_file")]),
            (read, adapt, [("fold_file", "fold_files")]),
        ])  # fmt: skip
        connect_if_there(workflow, "keep", read, same("series_file"))


def add_publishing(
    workflow: Workflow, node: NodeMaker, out_dir: str, naming: Naming, spm: bool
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
        "adapt": same("shape_file", "shape_table"),
        "feat": [("feat_dir", "feat_dirs")],
        "report": same("report"),
    }
    for source, pairs in (links | ({"export": same("spm_files")} if spm else {})).items():
        connect_if_there(workflow, source, publish, pairs)


def add_report(workflow: Workflow, node: NodeMaker, report: Report) -> None:
    page = node(report, "report")
    fit, combine, outputnode = map(workflow.get_node, ("fit", "combine", "outputnode"))
    workflow.connect([
        (combine, page, same("summary_file")),
        (fit, page, [("summary_file", "run_summaries")]),
        (page, outputnode, same("report")),
    ])  # fmt: skip
    connect_if_there(workflow, "adapt", page, same("shape_file"))
