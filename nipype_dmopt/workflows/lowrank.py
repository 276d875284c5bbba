"""The workflow that compares two conditions across subjects."""

import os
from collections.abc import Sequence
from typing import Any

from nipype import Workflow

from ..interfaces.lowrank import FitSubject, LowRankGLM, PrepareStudy, SubjectStatistics
from ..interfaces.output import Publish, Report
from ..options.checks import LOW_RANK_OPTIONS, checked_options
from ..options.first_level import TimingOptions
from ..options.lowrank import LowRankOptions
from .nodes import RUN_FIELDS, Naming, NodeMaker, identity, same

_INPUTS = (*RUN_FIELDS, "subjects", "conditions")
_GROUP = (
    "selected_mask",
    "corrected_p",
    "height_difference",
    "latency_difference",
    "hrf_images",
    "summary_file",
)
_SUBJECTS = ("effect_maps", "variance_maps", "z_maps")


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
    outputnode = identity("outputnode", (*_GROUP, *_SUBJECTS, "report"))
    for field, value in (("tr", chosen[TimingOptions].tr), ("conditions", list(conditions or ()))):
        if value:
            setattr(inputnode.inputs, field, value)

    prepare = node(PrepareStudy(prefix=naming.prefix), "prepare", local=True)
    reduce = SubjectStatistics(neighbours=chosen[LowRankOptions].selection == "paper")
    statistics = node(reduce, "statistics", over=["run_files"], heavy=True, by_content=True)
    compare = node(
        LowRankGLM(first_level=first_level), "compare", heavy=True, only=[LowRankOptions]
    )
    workflow.connect([
        (inputnode, prepare, same(*_INPUTS)),
        (prepare, statistics, same("run_files", "names")),
        (statistics, compare, [("statistics_file", "statistics_files")]),
        (compare, outputnode, same(*_GROUP)),
    ])  # fmt: skip
    to_publish = [(compare, [("out_files", "files")])]
    if first_level:
        fit = node(
            FitSubject(), "fit", over=["run_files", "shapes_file"], heavy=True, by_content=True
        )
        workflow.connect([
            (prepare, fit, same("run_files")),
            (compare, fit, [("subject_shapes", "shapes_file")]),
            (fit, outputnode, same(*_SUBJECTS)),
        ])  # fmt: skip
        to_publish += [
            (fit, [("out_files", "part_files")]),
            (prepare, [("prefixes", "part_prefixes")]),
        ]
    if report:
        page = node(Report(title=naming.title), "report")
        workflow.connect(
            [(compare, page, same("summary_file")), (page, outputnode, same("report"))]
        )
        to_publish.append((page, same("report")))
    if out_dir is not None:
        interface = Publish(out_dir=os.path.abspath(out_dir), key=naming.key, prefix=naming.prefix)
        publish = node(interface, "publish", local=True)
        workflow.connect([(source, publish, links) for source, links in to_publish])
    return workflow
