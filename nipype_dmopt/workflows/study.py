"""The parts of a graph over a study's subjects, each of whom is reduced in a node of their own.

The functions find the nodes "prepare", "fit" and "outputnode" by their names. *Shapes* are the HRFs
that a subject is fitted under. To *publish* is to copy results into the output folder.
"""

import os

from nipype import Node, Workflow

from ..interfaces.first_level import FitSubject
from ..interfaces.output import Publish, Report
from .maker import Naming, NodeMaker, connect_if_present, same

SUBJECT_MAPS = ("effect_maps", "variance_maps", "z_maps", "t_contrasts")


def add_subject_fits(
    workflow: Workflow,
    make_node: NodeMaker,
    shapes_node: Node,
    shapes_output: str,
    series_node: Node | None = None,
) -> None:
    """Add the node that fits each subject, under their entry in an output of `shapes_node`.

    If a `series_node` is given, the fits read any masked data that it stored, and not the images.
    """
    map_over = ["run_files", "shapes_file"]
    if series_node:
        map_over.append("series_files")
    fit = make_node(FitSubject(), "fit", map_over=map_over, is_heavy=True, hash_by_content=True)
    if series_node:
        workflow.connect([(series_node, fit, same("series_files"))])
    workflow.connect([
        (workflow.get_node("prepare"), fit, same("run_files")),
        (shapes_node, fit, [(shapes_output, "shapes_file")]),
    ])  # fmt: skip


def connect_subject_maps(workflow: Workflow) -> None:
    """Connect the subjects' maps to the outputnode, if the subjects are fitted."""
    connect_if_present(workflow, "fit", workflow.get_node("outputnode"), same(*SUBJECT_MAPS))


def add_report(
    workflow: Workflow, make_node: NodeMaker, interface: Report, source: Node, field: str
) -> None:
    """Add the node that reports on the file in the output `field` of `source`."""
    report = make_node(interface, "report")
    workflow.connect([
        (source, report, same(field)),
        (report, workflow.get_node("outputnode"), same("report")),
    ])  # fmt: skip


def add_publishing(
    workflow: Workflow,
    make_node: NodeMaker,
    source: Node | None,
    out_dir: str | os.PathLike[str],
    naming: Naming,
) -> None:
    """Add the node that publishes the files of `source`, and of any tests, reports and fits."""
    interface = Publish(out_dir=os.path.abspath(out_dir), key=naming.key, prefix=naming.prefix)
    publish = make_node(interface, "publish", is_local=True)
    if source:
        workflow.connect(source, "out_files", publish, "files")
    connections_by_node = {
        "tests": same("test_files", "test_folders"),
        "tests_report": [("report", "test_report"), ("figures", "test_figures")],
        "report": same("report", "figures"),
    }
    for name, connections in connections_by_node.items():
        connect_if_present(workflow, name, publish, connections)
    fit = workflow.get_node("fit")
    if fit:
        workflow.connect(fit, "out_files", publish, "part_files")
        workflow.connect(workflow.get_node("prepare"), "prefixes", publish, "part_prefixes")
