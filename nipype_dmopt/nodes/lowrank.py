"""The nodes that check and reduce the subjects of LowRankGLM."""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..options.first_level import CombineOptions, DataOptions, DenoiseOptions, NoiseOptions
from ..options.lowrank import LowRankOptions, SplineOptions
from ..options.responses import ResponseTestOptions
from ..steps.lowrank.compare import held_out_shapes
from ..steps.lowrank.subjects import prepare_study, subject_statistics
from ..steps.runs.voxels import has_room_for
from .base import BaseInputSpec, InputFile, Job, Step, memory_trait, spec_with
from .inputs import RunInputSpec, read_runs, run_inputs, write_subjects

_Options: Any = spec_with(
    DataOptions,
    NoiseOptions,
    CombineOptions,
    DenoiseOptions,
    SplineOptions,
    LowRankOptions,
    ResponseTestOptions,
    base=RunInputSpec,
)
_StatisticsOptions: Any = spec_with(DataOptions, NoiseOptions, DenoiseOptions, SplineOptions)


class LowRankGLMInputSpec(_Options):
    conditions = traits.List(traits.Str(), minlen=2, maxlen=2, desc="the two conditions to compare")
    subjects = traits.List(
        traits.Str(), desc="each run's subject; by default one run is one subject"
    )
    first_level = traits.Bool(
        True, usedefault=True, desc="also write each subject's amplitude maps"
    )
    statistics_files = traits.List(
        InputFile(), desc="subjects' statistics, where nodes made them already"
    )
    memory_gb = memory_trait()


class PrepareStudyInputSpec(LowRankGLMInputSpec):
    prefix = traits.Str("", usedefault=True, desc="what precedes each subject's folder")


class PrepareStudyOutputSpec(TraitedSpec):
    run_files = traits.List(traits.List(File(exists=True)), desc="each subject's checked runs")
    subjects = traits.List(traits.Str(), desc="their labels")
    names = traits.List(traits.Str(), desc="all conditions, with the compared pair first")
    prefixes = traits.List(traits.Str(), desc="each subject's folder among the results")
    keep = traits.Bool(desc="whether the subjects' data are to wait on disk for their fits")


class PrepareStudy(Step):
    """Check every subject before long work starts."""

    input_spec = PrepareStudyInputSpec
    output_spec = PrepareStudyOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        given = self.inputs
        study = prepare_study(
            run_inputs(given), job.options, given.conditions or (), given.subjects or ()
        )
        keep = given.first_level and has_room_for(study.runs, job.folder)
        files = write_subjects(study.subjects, given.prefix, job.folder)
        return files | {"subjects": list(study.subjects), "names": study.names, "keep": keep}


class SubjectStatisticsInputSpec(_StatisticsOptions):
    run_files = traits.List(InputFile(), mandatory=True, desc="one subject's prepared runs")
    names = traits.List(traits.Str(), mandatory=True, desc="all conditions, with the pair first")
    neighbours = traits.Bool(False, usedefault=True, desc="keep what the paper's rule needs")
    keep = traits.Bool(False, usedefault=True, nohash=True, desc="keep the data for the fit")
    memory_gb = memory_trait()


class SubjectStatisticsOutputSpec(TraitedSpec):
    statistics_file = File(exists=True, desc="the subject's sufficient statistics")
    series_files = traits.List(File(exists=True), desc="its runs' data, where they were kept")


class SubjectStatistics(Step):
    """Reduce one subject to sufficient statistics."""

    input_spec = SubjectStatisticsInputSpec
    output_spec = SubjectStatisticsOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        given, runs = self.inputs, read_runs(self.inputs.run_files)
        path, kept = subject_statistics(
            runs, given.names, job.options, job.resources, job.folder, given.neighbours, given.keep
        )
        return {"statistics_file": path, "series_files": kept}


class HeldOutShapesInputSpec(BaseInputSpec):
    statistics_files = traits.List(InputFile(), mandatory=True, desc="the subjects' statistics")


class HeldOutShapesOutputSpec(TraitedSpec):
    subject_shapes = traits.List(File(exists=True), desc="for each subject, the others' shape")


class HeldOutShapes(Step):
    """Learn the shapes for the subjects' fits, which then need not wait for the comparison."""

    input_spec = HeldOutShapesInputSpec
    output_spec = HeldOutShapesOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        return {"subject_shapes": held_out_shapes(self.inputs.statistics_files, job.folder)}
