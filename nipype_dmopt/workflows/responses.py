"""The branch of the comparison's workflow that tests whole responses."""

from nipype import Workflow

from ..interfaces.output import Report
from ..interfaces.responses import EstimateResponses, FlipResponses, PrepareTests
from .nodes import RUN_FIELDS, Naming, NodeMaker, same

TEST_OUTPUTS = ("test_corrected_p", "test_shape_corrected_p", "test_summaries")


def add_tests(workflow: Workflow, node: NodeMaker, naming: Naming) -> None:
    """Each subject is reduced in a node of its own, which groups and covariates do not touch."""
    inputnode, outputnode = workflow.get_node("inputnode"), workflow.get_node("outputnode")
    prepare = node(PrepareTests(), "prepare_tests", local=True)
    subject = node(
        EstimateResponses(), "responses", over=["run_files"], heavy=True, by_content=True
    )
    tests = node(FlipResponses(prefix=naming.prefix), "tests", heavy=True)
    workflow.connect([
        (inputnode, prepare, same(*RUN_FIELDS, "subjects", "groups")),
        (inputnode, tests, same("groups")),
        (prepare, subject, same("run_files")),
        (prepare, tests, same("cohort_file")),
        (subject, tests, [("responses_file", "responses_files")]),
        (tests, outputnode, same(*TEST_OUTPUTS)),
    ])  # fmt: skip


def add_tests_report(workflow: Workflow, node: NodeMaker, naming: Naming, is_alone: bool) -> None:
    """Beside a comparison of two conditions, the page is tests_report.html."""
    name = "report.html" if is_alone else "tests_report.html"
    page = node(Report(page="responses", title=naming.title, file_name=name), "tests_report")
    outputs = [("report", "test_report"), *same("report") * is_alone]
    workflow.connect([
        (workflow.get_node("tests"), page, same("test_summaries")),
        (page, workflow.get_node("outputnode"), outputs),
    ])  # fmt: skip
