"""The workflow that learns a study's responses.

A *shape* is a learned HRF: one for all locations, or with `method="local"` one for each. The node
`summarize` reduces each subject's runs, and `learn` learns from those summaries. `fit` then fits
each subject under what the others give. See docs/methods.md, "AdaptiveSPM".
"""

import os
from typing import Any

from nipype import Node, Workflow

from ..interfaces.adaptive import (
    LearnStudyShape,
    PrepareLearning,
    StudyShapeReport,
    SummarizeSubject,
)
from ..interfaces.output import Export
from ..options.checks import STUDY_SHAPE_OPTIONS, checked_options
from ..options.first_level import CombineOptions, TimingOptions
from .maker import RUN_FIELDS, Naming, NodeMaker, identity_node, same
from .study import SUBJECT_MAPS, add_publishing, add_report, add_subject_fits, connect_subject_maps

_INPUTS = (*RUN_FIELDS, "subjects", "groups")
_SHAPE_OUTPUTS = ("shape_file", "shape_table", "local_files")
_TOOL_OUTPUTS = ("copes", "varcopes", "con_images")
_OUTPUTS = (*_SHAPE_OUTPUTS, "report", *SUBJECT_MAPS, *_TOOL_OUTPUTS)


def _add_learning(
    workflow: Workflow, make_node: NodeMaker, prefix: str, *, first_level: bool
) -> tuple[Node, Node]:
    """Add the nodes that learn a study's shape, and with `first_level` the subjects' fits.

    Returns the node that checks the study, and the one that learns its shape.
    """
    checks = PrepareLearning(prefix=prefix, fit_maps=first_level)
    prepare = make_node(checks, "prepare", is_local=True)
    summarize = make_node(
        SummarizeSubject(), "summarize", map_over=["run_files"], is_heavy=True, hash_by_content=True
    )
    learn = make_node(LearnStudyShape(), "learn", is_heavy=True)
    workflow.connect([
        (prepare, summarize, same("run_files")),
        (prepare, learn, same("subjects", "groups")),
        (summarize, learn, [("subject_file", "subject_files")]),
    ])  # fmt: skip
    if first_level:
        add_subject_fits(workflow, make_node, learn, "run_shapes")
    return prepare, learn


def init_study_shape_wf(
    *,
    name: str = "study_shape_wf",
    out_dir: str | os.PathLike[str] | None = None,
    report: bool = True,
    first_level: bool = True,
    tool_outputs: bool = True,
    omp_nthreads: int = 1,
    mem_gb: float = 2.0,
    memory_limit_gb: float | None = None,
    _naming: Naming | None = None,
    **options: Any,
) -> Workflow:
    """Build the workflow that learns a study's shape, with a node for each subject.

    Parameters
    ----------
    first_level
        Also fit each subject, under the shape learned without them.
    name, out_dir, report, tool_outputs, omp_nthreads, mem_gb, memory_limit_gb
        As for `init_first_level_wf`.
    **options
        Any model option of `dmopt learn`, with underscores. `method="local"` learns a response
        for each location and a delay for each subject; the default is one shape.

    Inputs
    ------
    Those of `init_first_level_wf`; `subjects`, a label for each run where a subject has more than
    one; and `groups`, a label for each run, to learn a shape for each group too.

    Outputs
    -------
    shape_file, shape_table, local_files and report; and with a list of contrasts for each subject:
    effect_maps, variance_maps and z_maps; copes and varcopes for FSL; and con_images for SPM.
    """
    model_options = checked_options(options, (*STUDY_SHAPE_OPTIONS, CombineOptions))
    naming = _naming or Naming()
    make_node = NodeMaker(model_options, omp_nthreads, mem_gb, memory_limit_gb)
    workflow = Workflow(name)
    inputnode = identity_node("inputnode", _INPUTS)
    outputnode = identity_node("outputnode", _OUTPUTS)
    if model_options[TimingOptions].tr:
        inputnode.inputs.tr = model_options[TimingOptions].tr

    prepare, learn = _add_learning(workflow, make_node, naming.prefix, first_level=first_level)
    workflow.connect([
        (inputnode, prepare, same(*_INPUTS)),
        (learn, outputnode, same(*_SHAPE_OUTPUTS)),
    ])  # fmt: skip
    connect_subject_maps(workflow)
    if first_level and tool_outputs:
        export = make_node(Export(), "export", map_over=["summary_file", "run_summaries"])
        workflow.connect([
            (workflow.get_node("fit"), export, same("summary_file", "run_summaries")),
            (export, outputnode, same(*_TOOL_OUTPUTS)),
        ])  # fmt: skip
    if report:
        add_report(workflow, make_node, StudyShapeReport(title=naming.title), learn, "shape_file")
    if out_dir is not None:
        add_publishing(workflow, make_node, learn, out_dir, naming)
    return workflow
