"""AdaptiveSPM, and its stages as nodes of a workflow."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..io.files import FilePath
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
from .base import InputFile, Job, Step, Tenths, memory_trait, spec_with, warn
from .first_level import (
    MAP_OUTPUTS,
    UNDER_LEARNED_SHAPES,
    SubjectOutputSpec,
    fit_under_shapes,
    subject_outputs,
)
from .inputs import RunInputSpec, folder_of, read_runs, run_inputs, runs_of, write_subjects
from .output import Report

_GROUPS = (LearningMethodOptions, DataOptions, NoiseOptions, LearningOptions)
_SubjectOptions: Any = spec_with(*_GROUPS, DenoiseOptions, AdaptiveOptions)
_RunOptions: Any = spec_with(*_GROUPS, AdaptiveOptions)
_StudyOptions: Any = spec_with(LearningMethodOptions, LearningOptions, AdaptiveOptions)
_Options: Any = spec_with(
    *_GROUPS, DenoiseOptions, AdaptiveOptions, CombineOptions, ThresholdOptions, base=RunInputSpec
)


class AdaptiveSPMInputSpec(_Options):
    subjects = traits.List(
        traits.Str(),
        desc="each run's subject, for a study's shape; by default all are one subject's",
    )
    groups = traits.List(traits.Str(), desc="each run's group, to learn a shape for each group too")
    fit_maps = traits.Bool(True, usedefault=True, desc="fit the runs too, and write their maps")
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
        runs, kept = read_runs(self.inputs.run_files), self.inputs.series_files or ()
        shapes = adapt(runs, kept, job.options, job.resources, job.folder)
        warn(shapes.warnings)
        return vars(shapes)


class PrepareLearningInputSpec(AdaptiveSPMInputSpec):
    prefix = traits.Str("", usedefault=True, desc="what precedes each subject's folder")


class PrepareLearningOutputSpec(TraitedSpec):
    run_files = traits.List(traits.List(File(exists=True)), desc="each subject's checked runs")
    subjects = traits.List(traits.Str(), desc="their labels")
    groups = traits.List(traits.Str(), desc="their groups, if any")
    prefixes = traits.List(traits.Str(), desc="each subject's folder among the results")


class PrepareLearning(Step):
    """Check every subject of a study before long work starts."""

    input_spec = PrepareLearningInputSpec
    output_spec = PrepareLearningOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        given = self.inputs
        subjects, groups = prepare_learning(
            run_inputs(given),
            job.options,
            given.subjects or (),
            given.groups or (),
            strict=given.fit_maps,
        )
        written = write_subjects(subjects, given.prefix, job.folder)
        return written | {"subjects": list(subjects), "groups": groups}


class SummarizeSubjectInputSpec(_SubjectOptions):
    run_files = traits.List(InputFile(), mandatory=True, desc="one subject's prepared runs")
    memory_gb = memory_trait()


class SummarizeSubjectOutputSpec(TraitedSpec):
    subject_file = File(exists=True, desc="what the study's shape needs of the subject")


class SummarizeSubject(Step):
    """Reduce one subject to a small summary."""

    input_spec = SummarizeSubjectInputSpec
    output_spec = SummarizeSubjectOutputSpec
    doing = "Reading the subjects"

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
        given = self.inputs
        return _learn_study(given.subject_files, given.subjects, given.groups or (), job)


def _learn_study(
    summaries: Sequence[FilePath], subjects: Sequence[str], groups: Sequence[str], job: Job
) -> dict[str, Any]:
    threads = job.resources.threads
    shapes = learn_study(summaries, subjects, groups, job.options, job.folder, threads, Tenths())
    warn(shapes.warnings)
    files = [*shapes.local_files, shapes.shape_file, shapes.shape_table]
    return vars(shapes) | {"out_files": files}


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
        is_a_study = self.inputs.subjects or self.inputs.groups
        return self._study(job) if is_a_study else self._subject(job)

    def _subject(self, job: Job) -> dict[str, Any]:
        options, resources, folder = job.options, job.resources, job.folder
        runs = runs_of(self.inputs, options)
        check_learning(runs, options[LearningOptions])
        refuse_idle_learning(options, self.inputs.method)
        with denoised(runs, options, resources, folder, keep=not self.inputs.shape) as pairs:
            shapes = adapt(
                [run for run, _ in pairs], [kept for _, kept in pairs], options, resources, folder
            )
            warn(shapes.warnings)
            if not self.inputs.fit_maps:
                return vars(shapes)
            options |= UNDER_LEARNED_SHAPES
            files = fit_subject(
                pairs, shapes.run_shapes, options, resources, folder, shapes.warnings
            )
        return vars(shapes) | subject_outputs(files)

    def _study(self, job: Job) -> dict[str, Any]:
        given, options, resources = self.inputs, job.options, job.resources
        labels, groups = given.subjects or (), given.groups or ()
        subjects, groups = prepare_learning(
            run_inputs(given), options, labels, groups, strict=given.fit_maps
        )
        with TemporaryDirectory(dir=job.folder) as scratch:
            summaries = [
                summarize_subject(runs, options, resources, Path(scratch, str(number)))
                for number, runs in enumerate(subjects.values())
            ]
            outputs = _learn_study(summaries, list(subjects), groups, job)
        shapes = dict(zip(subjects, outputs["run_shapes"], strict=True))
        outputs["run_shapes"] = [
            shapes[label] for label in labels or (k for k, runs in subjects.items() for _ in runs)
        ]
        if not given.fit_maps:
            return outputs
        fits = [
            fit_under_shapes(
                runs, shapes[label], replace(job, folder=job.folder / folder_of(label))
            )
            for label, runs in subjects.items()
        ]
        for name in (*MAP_OUTPUTS, "t_contrasts", "out_files"):
            outputs[name] = [item for fit in fits for item in fit[name]]
        return outputs | {"summary_files": [fit["summary_file"] for fit in fits]}


class StudyShapeReport(Report):
    def page(self, title: str) -> Any:
        from ..report.adaptive import study_shape_page

        given = self.inputs
        return study_shape_page(given.shape_file, title)
