"""The nodes of the tests of whole responses.

A contrast's *whole response* is its time course, with no one HRF assumed. Each subject's is
estimated as the coefficients of a few basis curves, the *shapes*, and these are tested across
subjects by sign flips. The *cohort* is the subjects with their groups and covariates. See
docs/methods.md, "Whole responses".
"""

from collections.abc import Sequence
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..io.files import FilePath, stem_of
from ..io.stored.records import read_record, write_record
from ..io.stored.responses import Cohort
from ..options.first_level import CombineOptions, DataOptions, DenoiseOptions, NoiseOptions
from ..options.lowrank import LowRankOptions
from ..options.responses import ResponseTestOptions
from ..steps.responses.group import run_tests
from ..steps.responses.prepare import prepare_tests
from ..steps.responses.subject import subject_responses
from .base import (
    InputFile,
    Job,
    ProgressLogger,
    Step,
    memory_trait,
    spec_with,
    warn,
    without_sidecars,
)
from .inputs import RunInputSpec, read_runs, run_inputs, warn_about_runs, write_subjects
from .output import Report

_TestOptions: Any = spec_with(LowRankOptions, ResponseTestOptions)
_SubjectOptions: Any = spec_with(DataOptions, NoiseOptions, CombineOptions, DenoiseOptions)
_StudyOptions: Any = spec_with(DataOptions, LowRankOptions, ResponseTestOptions, base=RunInputSpec)


class ResponseTestOutputs(TraitedSpec):
    test_corrected_p = traits.List(File(exists=True), desc="each test's family-wise p")
    test_shape_corrected_p = traits.List(
        File(exists=True), desc="with groups, the family-wise p of a difference in shape"
    )
    test_summaries = traits.List(File(exists=True), desc="each test's peaks, as JSON")
    test_files = traits.List(traits.List(File(exists=True)), desc="all of each test's files")
    test_folders = traits.List(traits.Str(), desc="each test's folder among the results")


class PrepareTestsInputSpec(_StudyOptions):
    subjects = traits.List(traits.Str(), desc="each run's subject")


class PrepareTestsOutputSpec(TraitedSpec):
    run_files = traits.List(traits.List(File(exists=True)), desc="each subject's checked runs")
    cohort_file = File(exists=True, desc="the subjects' groups and covariates")


class PrepareTests(Step):
    """Check every subject, group and covariate before long work starts."""

    input_spec = PrepareTestsInputSpec
    output_spec = PrepareTestsOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        run_subjects = self.inputs.subjects or ()
        subjects, cohort = prepare_tests(run_inputs(self.inputs), job.options, run_subjects)
        for runs in subjects.values():
            warn_about_runs(runs)
        return {
            "run_files": write_subjects(subjects, "", job.folder)["run_files"],
            "cohort_file": write_record(job.folder / "cohort.json", cohort),
        }


class EstimateResponsesInputSpec(_SubjectOptions):
    run_files = traits.List(InputFile(), mandatory=True, desc="one subject's prepared runs")
    response_shapes = traits.Int(mandatory=True, desc="shapes in which to estimate a response")
    memory_gb = memory_trait()


class EstimateResponsesOutputSpec(TraitedSpec):
    responses_file = File(exists=True, desc="the subject's response to each tested contrast")


class EstimateResponses(Step):
    """Reduce one subject to its responses."""

    input_spec = EstimateResponsesInputSpec
    output_spec = EstimateResponsesOutputSpec
    progress_label = "Reading the subjects"

    def compute(self, job: Job) -> dict[str, Any]:
        runs = read_runs(self.inputs.run_files)
        n_shapes = self.inputs.response_shapes
        path = subject_responses(runs, job.options, n_shapes, job.resources, job.folder)
        return {"responses_file": path}


class FlipResponsesInputSpec(_TestOptions):
    responses_files = traits.List(InputFile(), mandatory=True, desc="the subjects' responses")
    cohort_file = InputFile(mandatory=True, desc="their groups and covariates")
    prefix = traits.Str("", usedefault=True, desc="what precedes each test's folder")


class FlipResponses(Step):
    """Test the subjects' responses."""

    input_spec = FlipResponsesInputSpec
    output_spec = ResponseTestOutputs

    def compute(self, job: Job) -> dict[str, Any]:
        cohort = read_record(self.inputs.cohort_file, Cohort)
        return flip_responses(self.inputs.responses_files, cohort, job, self.inputs.prefix)


def flip_responses(
    files: Sequence[FilePath], cohort: Cohort, job: Job, prefix: str = ""
) -> dict[str, Any]:
    """Test the subjects' responses by sign flips, and return the `ResponseTestOutputs`."""
    warn(cohort.notes)
    writers = run_tests(
        files, cohort, job.options, job.folder, job.resources.threads, ProgressLogger()
    )
    maps = []
    for writer in writers:
        maps += without_sidecars(writer.files)
    return {
        "test_corrected_p": [path for path in maps if stem_of(path) == "corrected_p"],
        "test_shape_corrected_p": [path for path in maps if stem_of(path) == "shape_corrected_p"],
        "test_summaries": [writer.files[-1] for writer in writers],  # a summary is written last
        "test_files": [writer.files for writer in writers],
        "test_folders": [f"{prefix}{writer.folder.name}/" for writer in writers],
    }


class ResponseTestReport(Report):
    """Write the report of the tests of whole responses."""

    saves_figures = True

    def page(self, title: str) -> Any:
        from ..report.responses import tests_page

        return tests_page(self.inputs.test_summaries, title)
