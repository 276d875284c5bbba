"""The workflow that compares two conditions across subjects."""

import os
from collections.abc import Sequence
from typing import Any

from nipype import Workflow

from ..interfaces.lowrank import HeldOutShapes, LowRankGLM, PrepareStudy, SubjectStatistics
from ..interfaces.output import Report
from ..options.checks import LOW_RANK_OPTIONS, checked_options
from ..options.first_level import TimingOptions
from ..options.lowrank import LowRankOptions
from .nodes import RUN_FIELDS, Naming, NodeMaker, identity, same
from .study import SUBJECT_MAPS, add_publishing, add_report, add_subject_fits

_INPUTS = (*RUN_FIELDS, "subjects", "conditions")
_GROUP = (
    "selected_mask",
    "corrected_p",
    "height_difference",
    "latency_difference",
    "hrf_images",
    "summary_file",
)


def init_low_rank_wf(
    *,
    name: str = "low_rank_wf",
    conditions: Sequence[str] | None = None,
    out_dir: str | os.PathLike[str] | None = None,
    report: bool = True,
    first_level: bool = True,
    omp_nthreads: int = 1,
    mem_gb: float = 4.0,
    memory_limit_gb: float | None = None,
    _naming: Naming | None = None,
    **options: Any,
) -> Workflow:
    """Build the workflow that finds where two conditions' responses differ.

    Each subject is reduced in a node of its own, so that a cluster can spread them.

    Parameters
    ----------
    conditions
        The two conditions; or set them on the inputnode.
    first_level
        Also fit each subject's amplitudes, with a shape learned from the other subjects.
    name, out_dir, report, omp_nthreads, mem_gb, memory_limit_gb
        As for `init_first_level_wf`.
    **options
        Any model option of `dmopt compare`, with underscores.

    Inputs
    ------
    Those of `init_first_level_wf`, `conditions`, and `subjects`: a label for each run, where a
    subject has more than one.

    Outputs
    -------
    selected_mask, corrected_p, height_difference, latency_difference, hrf_images, summary_file and
    report; and effect_maps, variance_maps and z_maps, with a list of contrasts for each subject.
    """
    chosen, naming = checked_options(options, LOW_RANK_OPTIONS), _naming or Naming()
    node = NodeMaker(chosen, omp_nthreads, mem_gb, memory_limit_gb)
    workflow = Workflow(name)
    inputnode = identity("inputnode", _INPUTS)
    outputnode = identity("outputnode", (*_GROUP, *SUBJECT_MAPS, "report"))
    for field, value in (("tr", chosen[TimingOptions].tr), ("conditions", list(conditions or ()))):
        if value:
            setattr(inputnode.inputs, field, value)

    prepare = node(
        PrepareStudy(prefix=naming.prefix, first_level=first_level), "prepare", local=True
    )
    reduce = SubjectStatistics(neighbours=chosen[LowRankOptions].selection == "paper")
    statistics = node(reduce, "statistics", over=["run_files"], heavy=True, by_content=True)
    compare = node(LowRankGLM(first_level=False), "compare", heavy=True, only=[LowRankOptions])
    workflow.connect([
        (inputnode, prepare, same(*_INPUTS)),
        (prepare, statistics, same("run_files", "names", "keep")),
        (statistics, compare, [("statistics_file", "statistics_files")]),
        (compare, outputnode, same(*_GROUP)),
    ])  # fmt: skip
    if first_level:
        shapes = node(HeldOutShapes(), "shapes", heavy=True)
        workflow.connect(statistics, "statistics_file", shapes, "statistics_files")
        add_subject_fits(workflow, node, shapes, "subject_shapes", statistics)
    if report:
        add_report(
            workflow, node, Report(page="lowrank", title=naming.title), compare, "summary_file"
        )
    if out_dir is not None:
        add_publishing(workflow, node, compare, out_dir, naming)
    return workflow
