"""The report and the publishing of the workflows over one subject's runs."""

from nipype import Node, Workflow

from ..graphs.maker import Naming, NodeMaker, same
from ..nodes.first_level import CombineRuns
from ..nodes.output import Publish, Report


def connect_if_there(
    workflow: Workflow, source: str, target: Node, links: list[tuple[str, str]]
) -> None:
    if found := workflow.get_node(source):
        workflow.connect([(found, target, links)])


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
        "adapt": same("shape_file", "shape_table", "local_files"),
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
