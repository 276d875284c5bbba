"""The workflow that compares responses across subjects."""

import os
from collections.abc import Sequence
from typing import Any

from nipype import Workflow

from ..interfaces.lowrank import (
    CompareSubjects,
    ComparisonReport,
    HeldOutShapes,
    PrepareStudy,
    SubjectStatistics,
)
from ..interfaces.responses import (
    EstimateResponses,
    FlipResponses,
    PrepareTests,
    ResponseTestReport,
)
from ..options.checks import LOW_RANK_OPTIONS, check_comparison, checked_options
from ..options.first_level import TimingOptions
from ..options.lowrank import LowRankOptions
from ..options.responses import ResponseTestOptions
from .maker import RUN_FIELDS, Naming, NodeMaker, identity, same
from .study import SUBJECT_MAPS, add_publishing, add_report, add_subject_fits, add_subject_maps

_INPUTS = (*RUN_FIELDS, "subjects", "conditions")
_TESTS = ("test_corrected_p", "test_shape_corrected_p", "test_summaries")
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
    """Build the workflow that compares two `conditions`, tests whole responses, or does both.

    Each subject is reduced in a node of its own, so that a cluster can spread them.

    Parameters
    ----------
    conditions
        The two conditions. Without `test`, they may be set on the inputnode instead.
    first_level
        Also fit each subject's amplitudes, with a shape learned from the other subjects.
    name, out_dir, report, omp_nthreads, mem_gb, memory_limit_gb
        As for `init_first_level_wf`.
    **options
        Any model option of `dmopt compare`, with underscores: `test`, `groups` and
        `covariates` among them.

    Inputs
    ------
    Those of `init_first_level_wf`, `conditions`, `groups`, and `subjects`: a label for each run,
    where a subject has more than one.

    Outputs
    -------
    selected_mask, corrected_p, height_difference, latency_difference, hrf_images, summary_file and
    report; and effect_maps, variance_maps and z_maps, with a list of contrasts for each subject.
    With `test`: test_corrected_p, test_shape_corrected_p and test_summaries, with an entry for
    each test, and test_report.
    """
    chosen, naming = checked_options(options, LOW_RANK_OPTIONS), _naming or Naming()
    tests = chosen[ResponseTestOptions]
    has_pair = bool(conditions) or not tests.test
    check_comparison(chosen, has_conditions=has_pair)
    node = NodeMaker(chosen, omp_nthreads, mem_gb, memory_limit_gb)
    workflow, inputnode = Workflow(name), identity("inputnode", (*_INPUTS, "groups"))
    outputs = (*_GROUP, *SUBJECT_MAPS, "report", *_TESTS, "test_report")
    workflow.add_nodes([inputnode, identity("outputnode", outputs)])
    given: dict[str, Any] = {"conditions": list(conditions or ()), "groups": list(tests.groups)}
    given |= {"tr": chosen[TimingOptions].tr}
    inputnode.inputs.trait_set(**{field: value for field, value in given.items() if value})
    if has_pair:
        _add_comparison(workflow, node, naming, first_level=first_level, report=report)
    if tests.test:
        _add_tests(workflow, node, naming, report=report, is_alone=not has_pair)
    if out_dir is not None:
        add_publishing(workflow, node, workflow.get_node("compare"), out_dir, naming)
    return workflow


def _add_comparison(
    workflow: Workflow, node: NodeMaker, naming: Naming, *, first_level: bool, report: bool
) -> None:
    inputnode, outputnode = workflow.get_node("inputnode"), workflow.get_node("outputnode")
    prepare = node(
        PrepareStudy(prefix=naming.prefix, first_level=first_level), "prepare", local=True
    )
    reduce = SubjectStatistics(neighbours=node.options[LowRankOptions].selection == "paper")
    statistics = node(reduce, "statistics", over=["run_files"], heavy=True, by_content=True)
    compare = node(CompareSubjects(), "compare", heavy=True, only=[LowRankOptions])
    workflow.connect([
        (prepare, statistics, same("run_files", "names", "keep")),
        (statistics, compare, [("statistics_file", "statistics_files")]),
    ])  # fmt: skip
    if first_level:
        shapes = node(HeldOutShapes(), "shapes", heavy=True)
        workflow.connect(statistics, "statistics_file", shapes, "statistics_files")
        add_subject_fits(workflow, node, shapes, "subject_shapes", statistics)
    workflow.connect([(inputnode, prepare, same(*_INPUTS)), (compare, outputnode, same(*_GROUP))])
    add_subject_maps(workflow)
    if report:
        add_report(workflow, node, ComparisonReport(title=naming.title), compare, "summary_file")


def _add_tests(
    workflow: Workflow, node: NodeMaker, naming: Naming, *, report: bool, is_alone: bool
) -> None:
    """Beside a comparison of two conditions, their page is tests_report.html.

    Groups and covariates do not touch the subjects' nodes, so changing them repeats no fit.
    """
    inputnode, outputnode = workflow.get_node("inputnode"), workflow.get_node("outputnode")
    prepare = node(PrepareTests(), "prepare_tests", local=True)
    subject = node(
        EstimateResponses(), "responses", over=["run_files"], heavy=True, by_content=True
    )
    tests = node(FlipResponses(prefix=naming.prefix), "tests", heavy=True)
    workflow.connect([
        (prepare, subject, same("run_files")),
        (prepare, tests, same("cohort_file")),
        (subject, tests, [("responses_file", "responses_files")]),
    ])  # fmt: skip
    workflow.connect([
        (inputnode, prepare, same(*RUN_FIELDS, "subjects", "groups")),
        (inputnode, tests, same("groups")),
        (tests, outputnode, same(*_TESTS)),
    ])  # fmt: skip
    if report:
        name = "report.html" if is_alone else "tests_report.html"
        page = node(ResponseTestReport(title=naming.title, file_name=name), "tests_report")
        workflow.connect([
            (tests, page, same("test_summaries")),
            (page, outputnode, [("report", "test_report"), *same("report") * is_alone]),
        ])  # fmt: skip
