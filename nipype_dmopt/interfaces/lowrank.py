"""The LowRankGLM interface, and the nodes that spread its subjects over a cluster."""

import shutil
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..errors import listing
from ..io.files import stem_of
from ..io.stored.records import read_record
from ..io.stored.results import Results, map_stem
from ..io.stored.summaries import SUMMARY, Comparison
from ..options.checks import check_comparison
from ..options.first_level import CombineOptions, DataOptions, DenoiseOptions, NoiseOptions
from ..options.lowrank import LowRankOptions, SplineOptions
from ..options.responses import ResponseTestOptions
from ..steps.first_level.stages import in_turn
from ..steps.lowrank.compare import compare_subjects, held_out_shapes
from ..steps.lowrank.subjects import Study, prepare_study, subject_statistics
from ..steps.runs.voxels import has_room_for
from .base import BaseInputSpec, InputFile, Job, Step, memory_trait, spec_with, warn
from .inputs import RunInputSpec, read_runs, run_inputs, write_subjects
from .responses import ResponseTestOutputs, tests_in_turn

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


class LowRankGLMOutputSpec(ResponseTestOutputs):
    selected_mask = File(exists=True, desc="where the two responses differ")
    corrected_p = File(exists=True, desc="the comparison's family-wise p, or else a lone test's")
    height_difference = File(exists=True, desc="first minus second condition, in peak height")
    latency_difference = File(exists=True, desc="first minus second condition, in seconds")
    hrf_images = traits.List(File(exists=True), desc="each condition's response, as a 4D image")
    summary_file = File(exists=True, desc="clusters, penalties and warnings, as JSON")
    out_files = traits.List(File(exists=True), desc="every group map, table and sidecar")
    subject_shapes = traits.List(File(exists=True), desc="for each subject, the others' shape")
    effect_maps = traits.List(
        File(exists=True), desc="the effect of one contrast, for each subject who has it"
    )
    contrast_name = traits.Str(
        desc="that contrast: the first t contrast, by default the difference"
    )
    effect_subjects = traits.List(traits.Str(), desc="those subjects")
    variance_maps = traits.List(File(exists=True), desc="their variances")


def _study(given: Any, job: Job) -> Study:
    return prepare_study(
        run_inputs(given), job.options, given.conditions or (), given.subjects or ()
    )


def _first_contrast(fits: dict[str, Results]) -> dict[str, Any]:
    """Its maps, by its name, so that no other takes its place in a subject who lacks it."""
    asked = max((fit.summary.all_contrasts or () for fit in fits.values()), key=len)
    name = next((each.name for each in asked if each.kind == "t"), None)
    labels = {s: c.label for s, fit in fits.items() for c in fit.contrasts if c.name == name}
    if name and (lacking := [each for each in fits if each not in labels]):
        warn([f"effect_maps leaves out subject {listing(lacking)}, who lacks contrast {name!r}."])
    return {"contrast_name": name, "effect_subjects": list(labels)} | {
        f"{stat}_maps": [fits[subject].file(map_stem(stat, own)) for subject, own in labels.items()]
        for stat in ("effect", "variance")
    }


class LowRankGLM(Step):
    """Find where two conditions' responses differ, in height or shape, across subjects.

    By default a permutation test controls the family-wise error (after Zhang et al. 2018). With
    `test`, it tests any contrast's whole response, or its difference between `groups`.

    Examples
    --------
    >>> from pathlib import Path
    >>> subjects = [f"sub-0{number}" for number in range(1, 9)]
    >>> test = LowRankGLM(conditions=["faces", "houses"], first_level=False)
    >>> test.inputs.bold_files = [f"{each}_bold.nii.gz" for each in subjects]
    >>> test.inputs.events_files = [f"{each}_events.tsv" for each in subjects]
    >>> Path(test.run().outputs.selected_mask).name
    'selected_mask.nii.gz'
    >>> whole = LowRankGLM(test=["faces"], bold_files=test.inputs.bold_files)
    >>> whole.inputs.events_files = test.inputs.events_files
    >>> Path(whole.run().outputs.test_corrected_p[0]).parts[-2:]
    ('test-faces', 'corrected_p.nii.gz')
    """

    input_spec = LowRankGLMInputSpec
    output_spec = LowRankGLMOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        has_pair = bool(self.inputs.conditions or self.inputs.statistics_files)
        check_comparison(job.options, has_pair)
        if not job.options[ResponseTestOptions].test:
            return self._compare(job)
        if has_pair:
            _study(self.inputs, job)  # so that its refusals too come before any long work
        found = tests_in_turn(self.inputs, job)
        if len(found["test_corrected_p"]) == 1:
            found["corrected_p"] = found["test_corrected_p"][0]
        found |= self._compare(job) if has_pair else {"out_files": []}
        found["out_files"] += [path for own in found["test_files"] for path in own]
        return found

    def _compare(self, job: Job) -> dict[str, Any]:
        options, folder = job.options[LowRankOptions], job.folder
        files, subjects, labels = list(self.inputs.statistics_files or ()), [], []
        if not files:
            study, neighbours = _study(self.inputs, job), options.selection == "paper"
            keep = self.inputs.first_level and has_room_for(study.runs, folder)
            labels = list(study.subjects)
            for number, runs in enumerate(study.subjects.values(), 1):
                (own := folder / f"subject-{number}").mkdir(exist_ok=True)
                path, kept = subject_statistics(
                    runs, study.names, job.options, job.resources, own, neighbours, keep
                )
                subjects.append((runs, own, kept))
                files.append(path)
        written = compare_subjects(files, options, folder, job.resources.threads).files
        warn(read_record(folder / SUMMARY, Comparison).warnings)
        shapes = held_out_shapes(files, folder) if self.inputs.first_level else []
        fits = []
        for (runs, own, kept), shape in zip(subjects, shapes, strict=False):
            in_turn(runs, [shape] * len(runs), job.options, job.resources, own, kept)
            fits.append(Results(own / SUMMARY))
            for path in kept:
                shutil.rmtree(path.parent)
        maps = [path for path in written if path.suffix != ".json"]
        names = ("selected_mask", "corrected_p", "height_difference", "latency_difference")
        return {
            **{stem_of(path): path for path in maps if stem_of(path) in names},
            **(_first_contrast(dict(zip(labels, fits, strict=True))) if fits else {}),
            "hrf_images": [path for path in maps if stem_of(path).endswith("_hrf")],
            "summary_file": folder / SUMMARY,
            "out_files": written,
            "subject_shapes": shapes,
        }


class PrepareStudyInputSpec(LowRankGLMInputSpec):
    prefix = traits.Str("", usedefault=True, desc="what precedes each subject's folder")


class PrepareStudyOutputSpec(TraitedSpec):
    run_files = traits.List(traits.List(File(exists=True)), desc="each subject's checked runs")
    names = traits.List(traits.Str(), desc="all conditions, with the compared pair first")
    prefixes = traits.List(traits.Str(), desc="each subject's folder among the results")
    keep = traits.Bool(desc="whether the subjects' data are to wait on disk for their fits")


class PrepareStudy(Step):
    """Check every subject before long work starts."""

    input_spec = PrepareStudyInputSpec
    output_spec = PrepareStudyOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        study = _study(self.inputs, job)
        keep = self.inputs.first_level and has_room_for(study.runs, job.folder)
        files = write_subjects(study.subjects, self.inputs.prefix, job.folder)
        return files | {"names": study.names, "keep": keep}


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
