"""The workflow that compares responses across subjects.

It has two branches, of which either may be absent. The *comparison* finds where two conditions'
responses differ (Zhang et al. 2018; docs/methods.md, "LowRankGLM"), and may fit each subject under
a *shape*, an HRF learned from the others. The *tests* are of contrasts' whole responses, with no
one HRF assumed ("Whole responses" there).
"""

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
from .maker import RUN_FIELDS, Naming, NodeMaker, identity_node, same
from .study import SUBJECT_MAPS, add_publishing, add_report, add_subject_fits, connect_subject_maps

_COMPARISON_INPUTS = (*RUN_FIELDS, "subjects", "conditions")
_TEST_OUTPUTS = ("test_corrected_p", "test_shape_corrected_p", "test_summaries")
_COMPARISON_OUTPUTS = (
    "selected_mask",
    "corrected_p",
    "height_difference",
    "latency_difference",
    "hrf_images",
    "summary_file",
)
_OUTPUTS = (*_COMPARISON_OUTPUTS, *SUBJECT_MAPS, "report", *_TEST_OUTPUTS, "test_report")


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
    model_options = checked_options(options, LOW_RANK_OPTIONS)
    naming = _naming or Naming()
    test_options = model_options[ResponseTestOptions]
    has_tests = bool(test_options.test)
    has_comparison = bool(conditions) or not has_tests
    check_comparison(model_options, has_conditions=has_comparison)
    make_node = NodeMaker(model_options, omp_nthreads, mem_gb, memory_limit_gb)

    workflow = Workflow(name)
    inputnode = identity_node("inputnode", (*_COMPARISON_INPUTS, "groups"))
    outputnode = identity_node("outputnode", _OUTPUTS)
    workflow.add_nodes([inputnode, outputnode])
    if conditions:
        inputnode.inputs.conditions = list(conditions)
    if test_options.groups:
        inputnode.inputs.groups = list(test_options.groups)
    if model_options[TimingOptions].tr:
        inputnode.inputs.tr = model_options[TimingOptions].tr

    if has_comparison:
        _add_comparison(workflow, make_node, naming, first_level=first_level, report=report)
    if has_tests:
        _add_tests(workflow, make_node, naming)
        if report:
            _add_tests_report(workflow, make_node, naming, has_comparison=has_comparison)
    if out_dir is not None:
        add_publishing(workflow, make_node, workflow.get_node("compare"), out_dir, naming)
    return workflow


def _add_comparison(
    workflow: Workflow, make_node: NodeMaker, naming: Naming, *, first_level: bool, report: bool
) -> None:
    """Add the nodes that compare two conditions, with any subjects' fits and report."""
    checks = PrepareStudy(prefix=naming.prefix, first_level=first_level)
    prepare = make_node(checks, "prepare", is_local=True)
    needs_neighbours = make_node.options[LowRankOptions].selection == "paper"
    statistics = make_node(
        SubjectStatistics(neighbours=needs_neighbours),
        "statistics",
        map_over=["run_files"],
        is_heavy=True,
        hash_by_content=True,
    )
    compare = make_node(CompareSubjects(), "compare", is_heavy=True, option_groups=[LowRankOptions])
    workflow.connect([
        (prepare, statistics, same("run_files", "names", "keep")),
        (statistics, compare, [("statistics_file", "statistics_files")]),
    ])  # fmt: skip
    if first_level:
        shapes = make_node(HeldOutShapes(), "shapes", is_heavy=True)
        workflow.connect(statistics, "statistics_file", shapes, "statistics_files")
        add_subject_fits(workflow, make_node, shapes, "subject_shapes", series_node=statistics)
    workflow.connect([
        (workflow.get_node("inputnode"), prepare, same(*_COMPARISON_INPUTS)),
        (compare, workflow.get_node("outputnode"), same(*_COMPARISON_OUTPUTS)),
    ])  # fmt: skip
    connect_subject_maps(workflow)
    if report:
        interface = ComparisonReport(title=naming.title)
        add_report(workflow, make_node, interface, compare, "summary_file")


def _add_tests(workflow: Workflow, make_node: NodeMaker, naming: Naming) -> None:
    """Add the nodes that estimate each subject's whole responses, and test them.

    Groups and covariates do not touch the subjects' nodes, so changing them repeats no fit.
    """
    inputnode = workflow.get_node("inputnode")
    outputnode = workflow.get_node("outputnode")
    prepare = make_node(PrepareTests(), "prepare_tests", is_local=True)
    responses = make_node(
        EstimateResponses(),
        "responses",
        map_over=["run_files"],
        is_heavy=True,
        hash_by_content=True,
    )
    tests = make_node(FlipResponses(prefix=naming.prefix), "tests", is_heavy=True)
    workflow.connect([
        (prepare, responses, same("run_files")),
        (prepare, tests, same("cohort_file")),
        (responses, tests, [("responses_file", "responses_files")]),
    ])  # fmt: skip
    workflow.connect([
        (inputnode, prepare, same(*RUN_FIELDS, "subjects", "groups")),
        (inputnode, tests, same("groups")),
        (tests, outputnode, same(*_TEST_OUTPUTS)),
    ])  # fmt: skip


def _add_tests_report(
    workflow: Workflow, make_node: NodeMaker, naming: Naming, *, has_comparison: bool
) -> None:
    """Add the tests' page. Beside a comparison it is tests_report.html, and else the report."""
    to_outputnode = [("report", "test_report")]
    if has_comparison:
        file_name = "tests_report.html"
    else:
        file_name = "report.html"
        to_outputnode += same("report")
    interface = ResponseTestReport(title=naming.title, file_name=file_name)
    report = make_node(interface, "tests_report")
    workflow.connect([
        (workflow.get_node("tests"), report, same("test_summaries")),
        (report, workflow.get_node("outputnode"), to_outputnode),
    ])  # fmt: skip
