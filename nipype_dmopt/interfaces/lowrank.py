"""LowRankGLM, and its stages as nodes of a workflow."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..errors import listing
from ..io.files import FilePath, stem_of
from ..io.stored.records import read_record
from ..io.stored.responses import Cohort
from ..io.stored.results import Results, map_stem
from ..io.stored.runs import Run
from ..io.stored.summaries import SUMMARY, ComparisonSummary
from ..options.checks import check_comparison
from ..options.first_level import CombineOptions, DataOptions, DenoiseOptions, NoiseOptions
from ..options.lowrank import LowRankOptions, SplineOptions
from ..options.responses import ResponseTestOptions
from ..steps.lowrank.compare import compare_subjects, held_out_shapes
from ..steps.lowrank.subjects import PreparedStudy, prepare_study, subject_statistics
from ..steps.responses.prepare import prepare_tests
from ..steps.responses.subject import subject_responses
from ..steps.runs.voxels import has_room_for
from .base import BaseInputSpec, InputFile, Job, Step, memory_trait, spec_with, warn
from .first_level import fit_under_shapes
from .inputs import RunInputSpec, folder_of, read_runs, run_inputs, write_subjects
from .output import Report
from .responses import ResponseTestOutputs, flip_responses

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
_ComparisonOptions: Any = spec_with(LowRankOptions)
_StatisticsOptions: Any = spec_with(DataOptions, NoiseOptions, DenoiseOptions, SplineOptions)


class LowRankGLMInputSpec(_Options):
    conditions = traits.List(traits.Str(), minlen=2, maxlen=2, desc="the two conditions to compare")
    subjects = traits.List(
        traits.Str(), desc="each run's subject; by default one run is one subject"
    )
    first_level = traits.Bool(
        True, usedefault=True, desc="also write each subject's amplitude maps"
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
    doing = "Reading the subjects"

    def compute(self, job: Job) -> dict[str, Any]:
        given, runs = self.inputs, read_runs(self.inputs.run_files)
        path, kept = subject_statistics(
            runs,
            given.names,
            job.options,
            job.resources,
            job.folder,
            neighbours=given.neighbours,
            keep=given.keep,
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

    Condition k's responses are Uₖ·Vₖ: a few shapes (splines × rank) times their amounts (rank ×
    voxels). They are fitted under penalties on roughness, on differences between neighbours, and on
    ‖V₁ − V₂‖ in each voxel (eq. 5; doi:10.1016/j.neuroimage.2017.12.032). Heights are in percent
    signal change, and latencies in seconds.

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
        has_tests = bool(job.options[ResponseTestOptions].test)
        check_comparison(job.options, has_conditions=bool(self.inputs.conditions))
        inputs, labels = run_inputs(self.inputs), self.inputs.subjects or ()
        study, tested = None, None  # both are checked before long work starts
        if self.inputs.conditions:
            study = prepare_study(inputs, job.options, self.inputs.conditions, labels)
        if has_tests:
            tested = prepare_tests(inputs, job.options, labels)
        outputs: dict[str, Any] = {"out_files": [], "subject_shapes": []}
        if tested:
            outputs |= _test(*tested, job)
            if len(outputs["test_corrected_p"]) == 1:
                outputs["corrected_p"] = outputs["test_corrected_p"][0]
        if study:
            outputs |= self._low_rank(study, job)
        of_tests = [path for files in outputs.get("test_files", ()) for path in files]
        return outputs | {"out_files": outputs["out_files"] + of_tests}

    def _low_rank(self, study: PreparedStudy, job: Job) -> dict[str, Any]:
        neighbours = job.options[LowRankOptions].selection == "paper"
        keep = self.inputs.first_level and has_room_for(study.runs, job.folder)
        files, kept = [], {}
        with TemporaryDirectory(dir=job.folder) as scratch:
            for label, runs in study.subjects.items():
                folder = Path(scratch, folder_of(label))
                path, kept[label] = subject_statistics(
                    runs,
                    study.names,
                    job.options,
                    job.resources,
                    folder,
                    neighbours=neighbours,
                    keep=keep,
                )
                files.append(path)
            outputs = _compare(files, job)
            if not self.inputs.first_level:
                return outputs
            shapes, fits = held_out_shapes(files, job.folder), {}
            for number, (label, runs) in enumerate(study.subjects.items()):
                of_subject = replace(job, folder=job.folder / f"subject-{number + 1}")
                fit = fit_under_shapes(runs, shapes[number], of_subject, kept[label])
                fits[label] = Results(fit["summary_file"])
        return outputs | {"subject_shapes": shapes} | _first_contrast(fits)


def _test(subjects: dict[str, list[Run]], cohort: Cohort, job: Job) -> dict[str, Any]:
    warn(note for runs in subjects.values() for run in runs for note in run.notes)
    shapes = job.options[ResponseTestOptions].response_shapes
    with TemporaryDirectory(dir=job.folder) as scratch:
        files = [
            subject_responses(runs, job.options, shapes, job.resources, Path(scratch, str(number)))
            for number, runs in enumerate(subjects.values())
        ]
        return flip_responses(files, cohort, job)


def _compare(files: Sequence[FilePath], job: Job) -> dict[str, Any]:
    options = job.options[LowRankOptions]
    written = compare_subjects(files, options, job.folder, job.resources.threads).files
    warn(read_record(job.folder / SUMMARY, ComparisonSummary).warnings)
    maps = [path for path in written if path.suffix != ".json"]
    names = ("selected_mask", "corrected_p", "height_difference", "latency_difference")
    return {
        **{stem_of(path): path for path in maps if stem_of(path) in names},
        "hrf_images": [path for path in maps if stem_of(path).endswith("_hrf")],
        "summary_file": job.folder / SUMMARY,
        "out_files": written,
    }


class CompareSubjectsInputSpec(_ComparisonOptions):
    statistics_files = traits.List(InputFile(), mandatory=True, desc="the subjects' statistics")


class CompareSubjects(Step):
    """Fit the low-rank model to the subjects' statistics, and select where the pair differs."""

    input_spec = CompareSubjectsInputSpec
    output_spec = LowRankGLMOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        return _compare(self.inputs.statistics_files, job)


class ComparisonReport(Report):
    saves_figures = True

    def page(self, title: str) -> Any:
        from ..report.lowrank import comparison_page

        given = self.inputs
        return comparison_page(given.summary_file, title)
