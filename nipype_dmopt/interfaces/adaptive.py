"""The AdaptiveSPM interface, and the nodes that summarise a run or a subject for it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..io.stored.runs import Run
from ..model.contrasts import label_of
from ..options.adaptive import AdaptiveOptions, LearningOptions
from ..options.effective import ThresholdOptions
from ..options.first_level import CombineOptions, DataOptions, DenoiseOptions, NoiseOptions
from ..steps.adaptive.folds import check_learning, read_for_learning
from ..steps.adaptive.learn import ShapeFiles, adapt
from ..steps.adaptive.study import learn_study
from ..steps.adaptive.subject import prepare_learning, summarize_subject
from ..steps.first_level.stages import in_turn
from ..steps.runs.denoise import denoised
from .base import InputFile, Job, Step, memory_trait, spec_with, warn
from .first_level import MAP_OUTPUTS, MapsOutputSpec, map_outputs
from .inputs import RunInputSpec, read_runs, run_inputs, runs_of, write_subjects

_GROUPS = (DataOptions, NoiseOptions, LearningOptions)
_RunOptions: Any = spec_with(*_GROUPS)
_SubjectOptions: Any = spec_with(*_GROUPS, DenoiseOptions, AdaptiveOptions)
_StudyOptions: Any = spec_with(LearningOptions, AdaptiveOptions)
_Options: Any = spec_with(
    *_GROUPS, DenoiseOptions, AdaptiveOptions, CombineOptions, ThresholdOptions, base=RunInputSpec
)


class SummarizeRunInputSpec(_RunOptions):
    run_file = InputFile(mandatory=True, desc="a prepared run")
    series_file = InputFile(desc="its masked data, where a node has read them already")
    memory_gb = memory_trait()


class SummarizeRunOutputSpec(TraitedSpec):
    fold_file = File(exists=True, desc="what a shape is learned from")
    series_file = File(exists=True, desc="the masked data, so that the run is read only once")
    data_files = traits.List(File(exists=True), desc="the arrays that those two refer to")


class SummarizeRun(Step):
    """Read a run, and keep what learning and the later fit need."""

    input_spec = SummarizeRunInputSpec
    output_spec = SummarizeRunOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        (run,) = read_runs([self.inputs.run_file])
        kept = self.inputs.series_file or None
        return vars(read_for_learning(run, job.options, job.resources, job.folder, kept))


class AdaptiveSPMInputSpec(_Options):
    subjects = traits.List(
        traits.Str(),
        desc="each run's subject, for a study's shape; by default all are one subject's",
    )
    groups = traits.List(traits.Str(), desc="each run's group, to learn a shape for each group too")
    fit_maps = traits.Bool(True, usedefault=True, desc="fit the runs too, and write their maps")
    run_files = traits.List(InputFile(), desc="runs that init_first_level_wf prepared")
    fold_files = traits.List(InputFile(), desc="their summaries, where nodes made them already")
    memory_gb = memory_trait()


class AdaptiveSPMOutputSpec(MapsOutputSpec):
    shape_file = File(exists=True, desc="shape.json: the shape, its band, features and trace")
    shape_table = File(exists=True, desc="the curves, as a table")
    run_shapes = traits.List(File(exists=True), desc="for each run, shapes not learned from it")
    summary_files = traits.List(File(exists=True), desc="with `subjects`, each one's summary")
    warnings = traits.List(traits.Str(), desc="why the shape was not used, or looks shifted")


class AdaptiveSPM(Step):
    """Learn the response's shape from the data, and test each part of the data without its own.

    The shape leaves the canonical HRF as far as the data warrant (after Bai et al. 2010). With
    `subjects`, each is fitted under the others' shape, and the lists of maps go subject by subject.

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
            return _for_a_study(self.inputs, job)
        runs = runs_of(self.inputs, job.options)
        check_learning(runs, job.options[LearningOptions])
        with (
            denoised(runs, job.options, job.resources, job.folder) as pairs,
            learned_shapes(pairs, job, self.inputs.fold_files or ()) as (shapes, stored),
        ):
            warn(shapes.warnings)
            if not self.inputs.fit_maps:
                return vars(shapes)
            runs, kept = [run for run, _ in pairs], list(filter(None, stored))
            fitted = in_turn(
                runs,
                shapes.run_shapes,
                job.options,
                job.resources,
                job.folder,
                kept,
                shapes.warnings,
            )
        return vars(shapes) | map_outputs(fitted)


@contextmanager
def learned_shapes(
    pairs: Sequence[tuple[Run, Path | None]], job: Job, folds: Sequence[str] = ()
) -> Iterator[tuple[ShapeFiles, list[Path | None]]]:
    """One subject's shapes, and the file that keeps each run's data, if it was read."""
    parts = [
        read_for_learning(run, job.options, job.resources, job.folder / f"run-{number}", kept)
        for number, (run, kept) in enumerate(pairs, 1)
        if not folds and not job.options[AdaptiveOptions].shape
    ]
    shapes = adapt(
        [run for run, _ in pairs],
        folds or [each.fold_file for each in parts],
        job.options,
        job.folder,
    )
    yield shapes, [each.series_file for each in parts] or [kept for _, kept in pairs]
    for path in (path for each in parts for path in each.data_files):
        path.unlink()


def _subjects(given: Any, job: Job, strict: bool) -> tuple[dict[str, list[Run]], list[str]]:
    labels, groups = given.subjects or (), given.groups or ()
    return prepare_learning(run_inputs(given), job.options, labels, groups, strict)


def _for_a_study(given: Any, job: Job) -> dict[str, Any]:
    subjects, groups = _subjects(given, job, given.fit_maps)
    folders = [job.folder / f"sub-{label_of(label)}" for label in subjects]
    pairs = list(zip(subjects.values(), folders, strict=True))
    files = [summarize_subject(runs, job.options, job.resources, own) for runs, own in pairs]
    shapes = learn_study(files, list(subjects), groups, job.options, job.folder)
    warn(shapes.warnings)
    of_subject = dict(zip(subjects, shapes.run_shapes, strict=True))
    outputs = vars(shapes) | {
        "run_shapes": [of_subject[label] for label in given.subjects or subjects]
    }
    if not given.fit_maps:
        return outputs
    fits = [
        map_outputs(in_turn(runs, [shape] * len(runs), job.options, job.resources, own))
        for (runs, own), shape in zip(pairs, shapes.run_shapes, strict=True)
    ]
    lists = {
        name: [path for fit in fits for path in fit[name]]
        for name in (*MAP_OUTPUTS, "t_contrasts", "out_files")
    }
    return outputs | lists | {"summary_files": [fit["summary_file"] for fit in fits]}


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
        subjects, groups = _subjects(self.inputs, job, self.inputs.fit_maps)
        written = write_subjects(subjects, self.inputs.prefix, job.folder)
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
            given.subject_files, given.subjects, given.groups or (), job.options, job.folder
        )
        warn(shapes.warnings)
        return vars(shapes) | {"out_files": [shapes.shape_file, shapes.shape_table]}
