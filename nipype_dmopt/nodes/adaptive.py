"""The nodes that summarise a subject for AdaptiveSPM, and that learn a study's responses."""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..options.adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from ..options.effective import ThresholdOptions
from ..options.first_level import CombineOptions, DataOptions, DenoiseOptions, NoiseOptions
from ..steps.adaptive.study import learn_study
from ..steps.adaptive.subject import prepare_learning, summarize_subject
from .base import InputFile, Job, Step, Tenths, memory_trait, spec_with, warn
from .first_level import MapsOutputSpec
from .inputs import RunInputSpec, read_runs, run_inputs, write_subjects

_GROUPS = (LearningMethodOptions, DataOptions, NoiseOptions, LearningOptions)
_SubjectOptions: Any = spec_with(*_GROUPS, DenoiseOptions, AdaptiveOptions)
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
    run_files = traits.List(InputFile(), desc="runs that init_first_level_wf prepared")
    series_files = traits.List(InputFile(), desc="their masked data, where nodes have read them")
    memory_gb = memory_trait()


class AdaptiveSPMOutputSpec(MapsOutputSpec):
    shape_file = File(exists=True, desc="shape.json: the shape, its band, features and trace")
    shape_table = File(exists=True, desc="the curves, as a table")
    local_files = traits.List(
        File(exists=True), desc="with method 'local', each location's responses and their maps"
    )
    run_shapes = traits.List(File(exists=True), desc="for each run, shapes not learned from it")
    summary_files = traits.List(File(exists=True), desc="with `subjects`, each one's summary")
    warnings = traits.List(traits.Str(), desc="why the shape was not used, or looks shifted")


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
            run_inputs(given), job.options, given.subjects or (), given.groups or (), given.fit_maps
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
        shapes = learn_study(
            given.subject_files,
            given.subjects,
            given.groups or (),
            job.options,
            job.folder,
            job.resources.threads,
            Tenths(),
        )
        warn(shapes.warnings)
        return vars(shapes) | {
            "out_files": [*shapes.local_files, shapes.shape_file, shapes.shape_table]
        }
