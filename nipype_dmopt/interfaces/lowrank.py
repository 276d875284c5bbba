"""LowRankGLM, and its stages as nodes of a workflow.

The *comparison* finds where a *pair* of conditions' responses differ (Zhang et al. 2018, "the
paper"; docs/methods.md, "LowRankGLM"). It needs only each subject's *statistics*, XᵀX and XᵀY. Each
subject's amplitudes may then be fitted under a *shape*, an HRF that is learned from the other
subjects. For that fit, the runs' masked data, or *series*, are kept on disk if there is room. The
*tests* are those of whole responses, whose nodes are in responses.py.
"""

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
from .base import (
    BaseInputSpec,
    InputFile,
    Job,
    Step,
    memory_trait,
    spec_with,
    warn,
    without_sidecars,
)
from .first_level import fit_under_shapes
from .inputs import (
    RunInputSpec,
    read_runs,
    run_inputs,
    subject_folder,
    warn_about_runs,
    write_subjects,
)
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
# Outputs whose names are their files' stems.
_COMPARISON_MAPS = ("selected_mask", "corrected_p", "height_difference", "latency_difference")


class LowRankGLMInputSpec(_Options):
    conditions = traits.List(traits.Str(), minlen=2, maxlen=2, desc="the two conditions to compare")
    subjects = traits.List(
        traits.Str(), desc="each run's subject; by default one run is one subject"
    )
    first_level = traits.Bool(
        default_value=True, usedefault=True, desc="also write each subject's amplitude maps"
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
        inputs = self.inputs
        conditions = inputs.conditions or ()
        run_subjects = inputs.subjects or ()
        study = prepare_study(run_inputs(inputs), job.options, conditions, run_subjects)
        keeps_data = inputs.first_level and has_room_for(study.runs, job.folder)
        outputs = write_subjects(study.subjects, inputs.prefix, job.folder)
        outputs["subjects"] = list(study.subjects)
        outputs["names"] = study.names
        outputs["keep"] = keeps_data
        return outputs


class SubjectStatisticsInputSpec(_StatisticsOptions):
    run_files = traits.List(InputFile(), mandatory=True, desc="one subject's prepared runs")
    names = traits.List(traits.Str(), mandatory=True, desc="all conditions, with the pair first")
    neighbours = traits.Bool(
        default_value=False, usedefault=True, desc="keep what the paper's rule needs"
    )
    keep = traits.Bool(
        default_value=False, usedefault=True, nohash=True, desc="keep the data for the fit"
    )
    memory_gb = memory_trait()


class SubjectStatisticsOutputSpec(TraitedSpec):
    statistics_file = File(exists=True, desc="the subject's sufficient statistics")
    series_files = traits.List(File(exists=True), desc="its runs' data, where they were kept")


class SubjectStatistics(Step):
    """Reduce one subject to sufficient statistics."""

    input_spec = SubjectStatisticsInputSpec
    output_spec = SubjectStatisticsOutputSpec
    progress_label = "Reading the subjects"

    def compute(self, job: Job) -> dict[str, Any]:
        statistics_file, series_files = subject_statistics(
            read_runs(self.inputs.run_files),
            self.inputs.names,
            job.options,
            job.resources,
            job.folder,
            neighbours=self.inputs.neighbours,
            keep=self.inputs.keep,
        )
        return {"statistics_file": statistics_file, "series_files": series_files}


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


def _first_t_contrast(fits: dict[str, Results]) -> str | None:
    """Return the name of the first t contrast that was asked for, if any was."""
    contrasts_by_subject = [fit.summary.all_contrasts or () for fit in fits.values()]
    for contrast in max(contrasts_by_subject, key=len):
        if contrast.kind == "t":
            return contrast.name
    return None


def _first_contrast_outputs(fits: dict[str, Results]) -> dict[str, Any]:
    """Return the outputs that list the first t contrast's maps, from each subject's fit.

    The maps are chosen by the contrast's name, so that no other takes its place in a subject who
    lacks it.
    """
    name = _first_t_contrast(fits)
    labels = {}  # the contrast's label in file names, for each subject who has it
    for subject, fit in fits.items():
        for contrast in fit.contrasts:
            if contrast.name == name:
                labels[subject] = contrast.label
    lacking = [subject for subject in fits if subject not in labels]
    if name and lacking:
        warn([f"effect_maps leaves out subject {listing(lacking)}, who lacks contrast {name!r}."])
    outputs: dict[str, Any] = {"contrast_name": name, "effect_subjects": list(labels)}
    for stat in ("effect", "variance"):
        maps = [fits[subject].file(map_stem(stat, label)) for subject, label in labels.items()]
        outputs[f"{stat}_maps"] = maps
    return outputs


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
    >>> test.inputs.bold_files = [f"{subject}_bold.nii.gz" for subject in subjects]
    >>> test.inputs.events_files = [f"{subject}_events.tsv" for subject in subjects]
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
        conditions = self.inputs.conditions
        check_comparison(job.options, has_conditions=bool(conditions))
        inputs = run_inputs(self.inputs)
        run_subjects = self.inputs.subjects or ()

        # Both the comparison and the tests are checked before long work starts.
        study = None
        if conditions:
            study = prepare_study(inputs, job.options, conditions, run_subjects)
        prepared_tests = None
        if job.options[ResponseTestOptions].test:
            prepared_tests = prepare_tests(inputs, job.options, run_subjects)

        outputs: dict[str, Any] = {"out_files": [], "subject_shapes": []}
        if prepared_tests:
            subjects, cohort = prepared_tests
            outputs |= _test_responses(subjects, cohort, job)
            if len(outputs["test_corrected_p"]) == 1:
                outputs["corrected_p"] = outputs["test_corrected_p"][0]
        if study:
            outputs |= self._compare_and_fit(study, job)
        out_files = list(outputs["out_files"])
        for test_files in outputs.get("test_files", ()):
            out_files += test_files
        return outputs | {"out_files": out_files}

    def _compare_and_fit(self, study: PreparedStudy, job: Job) -> dict[str, Any]:
        """Compare the two conditions, and with `first_level` fit each subject too."""
        needs_neighbours = job.options[LowRankOptions].selection == "paper"
        keeps_data = self.inputs.first_level and has_room_for(study.runs, job.folder)
        statistics_files = []
        series_by_subject = {}
        with TemporaryDirectory(dir=job.folder) as scratch:
            for subject, runs in study.subjects.items():
                statistics_file, series_files = subject_statistics(
                    runs,
                    study.names,
                    job.options,
                    job.resources,
                    Path(scratch, subject_folder(subject)),
                    neighbours=needs_neighbours,
                    keep=keeps_data,
                )
                statistics_files.append(statistics_file)
                series_by_subject[subject] = series_files
            outputs = _compare(statistics_files, job)
            if not self.inputs.first_level:
                return outputs
            shapes_files = held_out_shapes(statistics_files, job.folder)
            fits = {}
            for index, (subject, runs) in enumerate(study.subjects.items()):
                subject_job = replace(job, folder=job.folder / f"subject-{index + 1}")
                series_files = series_by_subject[subject]
                fit = fit_under_shapes(runs, shapes_files[index], subject_job, series_files)
                fits[subject] = Results(fit["summary_file"])
        return outputs | {"subject_shapes": shapes_files} | _first_contrast_outputs(fits)


def _test_responses(subjects: dict[str, list[Run]], cohort: Cohort, job: Job) -> dict[str, Any]:
    """Estimate each subject's whole responses, test them, and return the tests' outputs."""
    for runs in subjects.values():
        warn_about_runs(runs)
    n_shapes = job.options[ResponseTestOptions].response_shapes
    with TemporaryDirectory(dir=job.folder) as scratch:
        files = []
        for index, runs in enumerate(subjects.values()):
            folder = Path(scratch, str(index))
            files.append(subject_responses(runs, job.options, n_shapes, job.resources, folder))
        return flip_responses(files, cohort, job)


def _compare(statistics_files: Sequence[FilePath], job: Job) -> dict[str, Any]:
    """Compare the two conditions from the subjects' statistics, and return the outputs for that."""
    options = job.options[LowRankOptions]
    writer = compare_subjects(statistics_files, options, job.folder, job.resources.threads)
    summary_file = job.folder / SUMMARY
    warn(read_record(summary_file, ComparisonSummary).warnings)
    outputs: dict[str, Any] = {}
    hrf_images = []
    for path in without_sidecars(writer.files):
        stem = stem_of(path)
        if stem in _COMPARISON_MAPS:
            outputs[stem] = path
        elif stem.endswith("_hrf"):
            hrf_images.append(path)
    outputs["hrf_images"] = hrf_images
    outputs["summary_file"] = summary_file
    outputs["out_files"] = writer.files
    return outputs


class CompareSubjectsInputSpec(_ComparisonOptions):
    statistics_files = traits.List(InputFile(), mandatory=True, desc="the subjects' statistics")


class CompareSubjects(Step):
    """Fit the low-rank model to the subjects' statistics, and select where the pair differs."""

    input_spec = CompareSubjectsInputSpec
    output_spec = LowRankGLMOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        return _compare(self.inputs.statistics_files, job)


class ComparisonReport(Report):
    """Write the report of the low-rank comparison."""

    saves_figures = True

    def page(self, title: str) -> Any:
        from ..report.lowrank import comparison_page

        return comparison_page(self.inputs.summary_file, title)
