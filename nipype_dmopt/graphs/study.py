"""The graphs over a study's subjects. Each subject is reduced in a node of its own.

prepare → summarize → learn → fit
prepare → statistics → compare, shapes → fit
prepare_tests → responses → tests
"""

from typing import Any

from nipype import Node, Workflow
from nipype.interfaces.base import traits

from ..nodes.adaptive import LearnStudyShape, PrepareLearning, SummarizeSubject
from ..nodes.base import InputFile, Job, Step, memory_trait, spec_with
from ..nodes.first_level import BuildDesign, MapsOutputSpec
from ..nodes.lowrank import HeldOutShapes, PrepareStudy, SubjectStatistics
from ..nodes.responses import EstimateResponses, FlipResponses, PrepareTests
from ..options.first_level import DenoiseOptions
from ..options.lowrank import LowRankOptions
from ..steps.first_level.fit import FIT_OPTIONS
from .direct import run_in_folder
from .maker import NodeMaker, given, same
from .subject import Sources, add_denoising, add_fits

_SubjectOptions: Any = spec_with(*FIT_OPTIONS, DenoiseOptions)


class FitSubjectInputSpec(_SubjectOptions):
    run_files = traits.List(InputFile(), mandatory=True, desc="one subject's prepared runs")
    shapes_file = InputFile(mandatory=True, desc="the shape learned from the other subjects")
    series_files = traits.List(InputFile(), desc="the runs' data, where a node has kept them")
    memory_gb = memory_trait()


class FitSubject(Step):
    """Fit one subject's amplitudes with the others' shape: a subject's graph, as one node."""

    input_spec = FitSubjectInputSpec
    output_spec = MapsOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        runs, kept = list(self.inputs.run_files), list(self.inputs.series_files or ())
        workflow, node = Workflow("subject"), NodeMaker.within(job)
        sources = Sources(
            given("prepare", run_files=runs),
            given("kept", series_file=kept) if kept else None,
            given("adapt", run_shapes=[self.inputs.shapes_file] * len(runs), warnings=[]),
        )
        add_fits(workflow, node, add_denoising(workflow, node, sources), BuildDesign())
        folders = {"fit": "run-{number}", "combine": ""}
        return run_in_folder(workflow, job.folder, folders)["combine"]


def _add_subject_fits(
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


def add_study_shape(
    workflow: Workflow, node: NodeMaker, first_level: bool, prefix: str = ""
) -> tuple[Node, Node]:
    """Returns the nodes that check the study and that learn its shape."""
    prepare = node(PrepareLearning(prefix=prefix, fit_maps=first_level), "prepare", local=True)
    summarize = node(
        SummarizeSubject(), "summarize", over=["run_files"], heavy=True, by_content=True
    )
    learn = node(LearnStudyShape(), "learn", heavy=True)
    workflow.connect([
        (prepare, summarize, same("run_files")),
        (prepare, learn, same("subjects", "groups")),
        (summarize, learn, [("subject_file", "subject_files")]),
    ])  # fmt: skip
    if first_level:
        _add_subject_fits(workflow, node, learn, "run_shapes")
    return prepare, learn


def add_comparison(
    workflow: Workflow, node: NodeMaker, comparer: Step, first_level: bool, prefix: str = ""
) -> tuple[Node, Node]:
    """Returns the node that checks the study, and that of the `comparer`, a LowRankGLM."""
    prepare = node(PrepareStudy(prefix=prefix, first_level=first_level), "prepare", local=True)
    reduce = SubjectStatistics(neighbours=node.options[LowRankOptions].selection == "paper")
    statistics = node(reduce, "statistics", over=["run_files"], heavy=True, by_content=True)
    compare = node(comparer, "compare", heavy=True, only=[LowRankOptions])
    workflow.connect([
        (prepare, statistics, same("run_files", "names", "keep")),
        (statistics, compare, [("statistics_file", "statistics_files")]),
    ])  # fmt: skip
    if first_level:
        shapes = node(HeldOutShapes(), "shapes", heavy=True)
        workflow.connect(statistics, "statistics_file", shapes, "statistics_files")
        _add_subject_fits(workflow, node, shapes, "subject_shapes", statistics)
    return prepare, compare


def add_tests(workflow: Workflow, node: NodeMaker, prefix: str = "") -> tuple[Node, Node]:
    """Returns the nodes that check the study and that test its whole responses.

    Groups and covariates do not touch the subjects' nodes, so changing them repeats no fit.
    """
    prepare = node(PrepareTests(), "prepare_tests", local=True)
    subject = node(
        EstimateResponses(), "responses", over=["run_files"], heavy=True, by_content=True
    )
    tests = node(FlipResponses(prefix=prefix), "tests", heavy=True)
    workflow.connect([
        (prepare, subject, same("run_files")),
        (prepare, tests, same("cohort_file")),
        (subject, tests, [("responses_file", "responses_files")]),
    ])  # fmt: skip
    return prepare, tests
