"""The workflow that learns a study's responses."""

import os
from typing import Any

from nipype import Workflow

from ..graphs.maker import RUN_FIELDS, Naming, NodeMaker, identity, same
from ..graphs.study import add_study_shape
from ..nodes.output import Report
from ..options.checks import STUDY_SHAPE_OPTIONS, checked_options
from ..options.first_level import CombineOptions, TimingOptions
from .study import SUBJECT_MAPS, add_publishing, add_report, add_subject_maps

_INPUTS = (*RUN_FIELDS, "subjects", "groups")


def init_study_shape_wf(
    *,
    name: str = "study_shape_wf",
    out_dir: str | os.PathLike[str] | None = None,
    report: bool = True,
    first_level: bool = True,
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
    name, out_dir, report, omp_nthreads, mem_gb, memory_limit_gb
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
    shape_file, shape_table, local_files and report; and effect_maps, variance_maps and z_maps, with
    a list of contrasts for each subject.
    """
    chosen, naming = (
        checked_options(options, (*STUDY_SHAPE_OPTIONS, CombineOptions)),
        _naming or Naming(),
    )
    node, workflow = NodeMaker(chosen, omp_nthreads, mem_gb, memory_limit_gb), Workflow(name)
    inputnode = identity("inputnode", _INPUTS)
    outputnode = identity(
        "outputnode", ("shape_file", "shape_table", "local_files", "report", *SUBJECT_MAPS)
    )
    if tr := chosen[TimingOptions].tr:
        inputnode.inputs.tr = tr

    prepare, learn = add_study_shape(workflow, node, first_level, naming.prefix)
    workflow.connect([
        (inputnode, prepare, same(*_INPUTS)),
        (learn, outputnode, same("shape_file", "shape_table", "local_files")),
    ])  # fmt: skip
    add_subject_maps(workflow)
    if report:
        add_report(workflow, node, Report(page="adaptive", title=naming.title), learn, "shape_file")
    if out_dir is not None:
        add_publishing(workflow, node, learn, out_dir, naming)
    return workflow
