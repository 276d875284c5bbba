"""AdaptiveSPM, and its stages as nodes of a workflow.

A *shape* is an HRF that is learned from data. By default no data are fitted under a shape that they
helped to learn, so `run_shapes` has a file for each run or subject. See "AdaptiveSPM" in
docs/methods.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..io.files import FilePath
from ..io.stored.runs import Run
from ..options.adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from ..options.checks import refuse_idle_learning
from ..options.effective import ThresholdOptions
from ..options.first_level import CombineOptions, DataOptions, DenoiseOptions, NoiseOptions
from ..steps.adaptive.learn import adapt
from ..steps.adaptive.reduction import check_learning
from ..steps.adaptive.study import learn_study
from ..steps.adaptive.subject import prepare_learning, summarize_subject
from ..steps.first_level.subject import fit_subject
from ..steps.runs.denoise import denoised
from .base import InputFile, Job, ProgressLogger, Step, memory_trait, spec_with, warn
from .first_level import (
    MAP_OUTPUTS,
    UNDER_LEARNED_SHAPES,
    SubjectOutputSpec,
    fit_under_shapes,
    subject_outputs,
)
from .inputs import (
    RunInputSpec,
    checked_runs,
    read_runs,
    run_inputs,
    subject_folder,
    write_subjects,
)
from .output import Report

_LEARNING_OPTIONS = (LearningMethodOptions, DataOptions, NoiseOptions, LearningOptions)
_SubjectOptions: Any = spec_with(*_LEARNING_OPTIONS, DenoiseOptions, AdaptiveOptions)
_RunOptions: Any = spec_with(*_LEARNING_OPTIONS, AdaptiveOptions)
_StudyOptions: Any = spec_with(LearningMethodOptions, LearningOptions, AdaptiveOptions)
_Options: Any = spec_with(
    *_LEARNING_OPTIONS,
    DenoiseOptions,
    AdaptiveOptions,
    CombineOptions,
    ThresholdOptions,
    base=RunInputSpec,
)


class AdaptiveSPMInputSpec(_Options):
    subjects = traits.List(
        traits.Str(),
        desc="each run's subject, for a study's shape; by default all are one subject's",
    )
    groups = traits.List(traits.Str(), desc="each run's group, to learn a shape for each group too")
    fit_maps = traits.Bool(
        default_value=True, usedefault=True, desc="fit the runs too, and write their maps"
    )
    memory_gb = memory_trait()


class AdaptiveSPMOutputSpec(SubjectOutputSpec):
    shape_file = File(exists=True, desc="shape.json: the shape, its band, features and trace")
    shape_table = File(exists=True, desc="the curves, as a table")
    local_files = traits.List(
        File(exists=True), desc="with method 'local', each location's responses and their maps"
    )
    run_shapes = traits.List(File(exists=True), desc="for each run, shapes not learned from it")
    summary_files = traits.List(File(exists=True), desc="with `subjects`, each one's summary")
    warnings = traits.List(traits.Str(), desc="why the shape was not used, or looks shifted")


class LearnShapesInputSpec(_RunOptions):
    run_files = traits.List(InputFile(), mandatory=True, desc="one subject's prepared runs")
    series_files = traits.List(InputFile(), desc="their masked data, where nodes have read them")
    memory_gb = memory_trait()


class LearnShapes(Step):
    """Give each of a subject's runs the responses that were learned without it."""

    input_spec = LearnShapesInputSpec
    output_spec = AdaptiveSPMOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        runs = read_runs(self.inputs.run_files)
        series_files = self.inputs.series_files or ()
        shapes = adapt(runs, series_files, job.options, job.resources, job.folder)
        warn(shapes.warnings)
        return vars(shapes)


class PrepareLearningInputSpec(AdaptiveSPMInputSpec):
    prefix = traits.Str("", usedefault=True, desc="what precedes each subject's folder")


class PrepareLearningOutputSpec(TraitedSpec):
    run_files = traits.List(traits.List(File(exists=True)), desc="each subject's checked runs")
    subjects = traits.List(traits.Str(), desc="their labels")
    groups = traits.List(traits.Str(), desc="their groups, if any")
    prefixes = traits.List(traits.Str(), desc="each subject's folder among the results")


def _prepare_subjects(inputs: Any, job: Job) -> tuple[dict[str, list[Run]], list[str]]:
    """Return each subject's checked runs by their label, and the subjects' groups."""
    run_subjects = inputs.subjects or ()
    run_groups = inputs.groups or ()
    return prepare_learning(
        run_inputs(inputs), job.options, run_subjects, run_groups, strict=inputs.fit_maps
    )


class PrepareLearning(Step):
    """Check every subject of a study before long work starts."""

    input_spec = PrepareLearningInputSpec
    output_spec = PrepareLearningOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        subjects, groups = _prepare_subjects(self.inputs, job)
        outputs = write_subjects(subjects, self.inputs.prefix, job.folder)
        return outputs | {"subjects": list(subjects), "groups": groups}


class SummarizeSubjectInputSpec(_SubjectOptions):
    run_files = traits.List(InputFile(), mandatory=True, desc="one subject's prepared runs")
    memory_gb = memory_trait()


class SummarizeSubjectOutputSpec(TraitedSpec):
    subject_file = File(exists=True, desc="what the study's shape needs of the subject")


class SummarizeSubject(Step):
    """Reduce one subject to a small summary."""

    input_spec = SummarizeSubjectInputSpec
    output_spec = SummarizeSubjectOutputSpec
    progress_label = "Reading the subjects"

    def compute(self, job: Job) -> dict[str, Any]:
        runs = read_runs(self.inputs.run_files)
        return {"subject_file": summarize_subject(runs, job.options, job.resources, job.folder)}


class LearnStudyShapeInputSpec(_StudyOptions):
    subject_files = traits.List(InputFile(), mandatory=True, desc="the subjects' summaries")
    subjects = traits.List(traits.Str(), mandatory=True, desc="their labels")
    groups = traits.List(traits.Str(), desc="their groups, if any")


class LearnStudyShape(Step):
    """Learn the study's shape; `run_shapes` has one file a subject."""

    input_spec = LearnStudyShapeInputSpec
    output_spec = AdaptiveSPMOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        inputs = self.inputs
        return _learn_study(inputs.subject_files, inputs.subjects, inputs.groups or (), job)


def _learn_study(
    summaries: Sequence[FilePath], subjects: Sequence[str], groups: Sequence[str], job: Job
) -> dict[str, Any]:
    """Learn a study's shape from its subjects' summaries, and return the outputs for that."""
    threads = job.resources.threads
    shapes = learn_study(
        summaries, subjects, groups, job.options, job.folder, threads, ProgressLogger()
    )
    warn(shapes.warnings)
    files = [*shapes.local_files, shapes.shape_file, shapes.shape_table]
    return vars(shapes) | {"out_files": files}


def _fit_subjects(
    subjects: Mapping[str, list[Run]], shapes_by_subject: Mapping[str, FilePath], job: Job
) -> dict[str, Any]:
    """Fit each subject under the others' shape, and return outputs that go subject by subject."""
    fits = []
    for subject, runs in subjects.items():
        subject_job = replace(job, folder=job.folder / subject_folder(subject))
        fits.append(fit_under_shapes(runs, shapes_by_subject[subject], subject_job))
    outputs: dict[str, Any] = {}
    for name in (*MAP_OUTPUTS, "t_contrasts", "out_files"):
        outputs[name] = []
        for fit in fits:
            outputs[name] += fit[name]
    outputs["summary_files"] = [fit["summary_file"] for fit in fits]
    return outputs


class AdaptiveSPM(Step):
    """Learn the response's shape from the data, and test each part of the data without its own.

    The shape leaves the canonical HRF as far as the data warrant (after Bai et al. 2010). With
    `subjects`, each is fitted under the others' shape, and the lists of maps go subject by subject.
    With `method="local"`, each location has a shape of its own, and each subject a delay.

    With Xₖ the regressors of condition k under each of some splines, voxel v follows

        yᵥ = Σₖ βₖᵥ·Xₖθ + noise

    The shape θ is scaled so that a typical trial peaks as high as under the canonical HRF. The
    amplitudes β are then in percent signal change, as in any other fit. Times are in seconds.

    Examples
    --------
    >>> from pathlib import Path
    >>> fit = AdaptiveSPM(bold_files="sub-01_bold.nii.gz", events_files="sub-01_events.tsv")
    >>> fit.inputs.contrasts = ["difference=faces-houses"]
    >>> [Path(path).name for path in fit.run().outputs.z_maps]
    ['contrast-difference_stat-z_statmap.nii.gz']
    """

    input_spec = AdaptiveSPMInputSpec
    output_spec = AdaptiveSPMOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        if self.inputs.subjects or self.inputs.groups:
            return self._learn_from_study(job)
        return self._learn_from_subject(job)

    def _learn_from_subject(self, job: Job) -> dict[str, Any]:
        options = job.options
        runs = checked_runs(self.inputs, options)
        check_learning(runs, options[LearningOptions])
        refuse_idle_learning(options, self.inputs.method)
        keeps_data = not self.inputs.shape  # both the learning and the fit then read them
        with denoised(runs, options, job.resources, job.folder, keep=keeps_data) as runs_and_series:
            runs = [run for run, _ in runs_and_series]
            series_files = [series_file for _, series_file in runs_and_series]
            shapes = adapt(runs, series_files, options, job.resources, job.folder)
            warn(shapes.warnings)
            if not self.inputs.fit_maps:
                return vars(shapes)
            options |= UNDER_LEARNED_SHAPES
            files = fit_subject(
                runs_and_series,
                shapes.run_shapes,
                options,
                job.resources,
                job.folder,
                shapes.warnings,
            )
        return vars(shapes) | subject_outputs(files)

    def _learn_from_study(self, job: Job) -> dict[str, Any]:
        subjects, groups = _prepare_subjects(self.inputs, job)
        with TemporaryDirectory(dir=job.folder) as scratch:
            summaries = []
            for index, runs in enumerate(subjects.values()):
                folder = Path(scratch, str(index))
                summaries.append(summarize_subject(runs, job.options, job.resources, folder))
            outputs = _learn_study(summaries, list(subjects), groups, job)

        # The study gives one file a subject, but this interface's `run_shapes` has one a run.
        shapes_by_subject = dict(zip(subjects, outputs["run_shapes"], strict=True))
        run_subjects = list(self.inputs.subjects or ())
        if not run_subjects:
            for subject, runs in subjects.items():
                run_subjects += [subject] * len(runs)
        outputs["run_shapes"] = [shapes_by_subject[subject] for subject in run_subjects]
        if self.inputs.fit_maps:
            outputs |= _fit_subjects(subjects, shapes_by_subject, job)
        return outputs


class StudyShapeReport(Report):
    """Write the report of a study's shape."""

    def page(self, title: str) -> Any:
        from ..report.adaptive import study_shape_page

        return study_shape_page(self.inputs.shape_file, title)
