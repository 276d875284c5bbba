"""The parts of a graph over a study's subjects, each of whom is reduced in a node of their own."""

import os

from nipype import Node, Workflow

from ..interfaces.first_level import FitSubject
from ..interfaces.output import Publish, Report
from .maker import Naming, NodeMaker, same

SUBJECT_MAPS = ("effect_maps", "variance_maps", "z_maps", "t_contrasts")


def add_subject_fits(
    workflow: Workflow, node: NodeMaker, source: Node, shapes: str, reader: Node | None = None
) -> None:
    """Fit each subject under its entry in the output `shapes` of `source`.

    A `reader` may have kept the data.
    """
    over = ["run_files", "shapes_file", *["series_files"] * bool(reader)]
    fit = node(FitSubject(), "fit", over=over, heavy=True, by_content=True)
    if reader:
        workflow.connect([(reader, fit, same("series_files"))])
    workflow.connect([
        (workflow.get_node("prepare"), fit, same("run_files")),
        (source, fit, [(shapes, "shapes_file")]),
    ])  # fmt: skip


def add_subject_maps(workflow: Workflow) -> None:
    if fit := workflow.get_node("fit"):
        workflow.connect([(fit, workflow.get_node("outputnode"), same(*SUBJECT_MAPS))])


def add_report(
    workflow: Workflow, node: NodeMaker, report: Report, source: Node, field: str
) -> None:
    page = node(report, "report")
    workflow.connect(
        [(source, page, same(field)), (page, workflow.get_node("outputnode"), same("report"))]
    )


def add_publishing(
    workflow: Workflow,
    node: NodeMaker,
    source: Node | None,
    out_dir: str | os.PathLike[str],
    naming: Naming,
) -> None:
    """Publish the files of `source`, and of any tests, reports and subjects' fits."""
    interface = Publish(out_dir=os.path.abspath(out_dir), key=naming.key, prefix=naming.prefix)
    publish = node(interface, "publish", local=True)
    if source:
        workflow.connect(source, "out_files", publish, "files")
    if tests := workflow.get_node("tests"):
        workflow.connect([(tests, publish, same("test_files", "test_folders"))])
    if page := workflow.get_node("tests_report"):
        workflow.connect(
            [(page, publish, [("report", "test_report"), ("figures", "test_figures")])]
        )
    if page := workflow.get_node("report"):
        workflow.connect([(page, publish, same("report", "figures"))])
    if fit := workflow.get_node("fit"):
        workflow.connect(fit, "out_files", publish, "part_files")
        workflow.connect(workflow.get_node("prepare"), "prefixes", publish, "part_prefixes")
