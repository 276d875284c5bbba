"""The LowRankGLM interface, and the nodes that spread its subjects over a cluster."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..io.stored.results import SUMMARY, Results, maps_named
from ..io.stored.runs import read_run
from ..model.contrasts import label_of
from ..options.first_level import DataOptions, NoiseOptions
from ..options.lowrank import LowRankOptions, SplineOptions
from ..steps.first_level.stages import analyze
from ..steps.lowrank.compare import compare_subjects, held_out_shapes
from ..steps.lowrank.subjects import prepare_study, subject_statistics
from ..steps.runs.prepare import write_runs
from .base import InputFile, Step, memory_trait, spec_with, warn
from .first_level import MapsOutputSpec, map_outputs
from .inputs import RunInputSpec

_Options: Any = spec_with(
    DataOptions, NoiseOptions, SplineOptions, LowRankOptions, base=RunInputSpec
)
_StatisticsOptions: Any = spec_with(DataOptions, SplineOptions)
_FitOptions: Any = spec_with(DataOptions, NoiseOptions)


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


class LowRankGLMOutputSpec(TraitedSpec):
    selected_mask = File(exists=True, desc="where the two responses differ")
    corrected_p = File(exists=True, desc="family-wise corrected p, from the permutation test")
    height_difference = File(exists=True, desc="first minus second condition, in peak height")
    latency_difference = File(exists=True, desc="first minus second condition, in seconds")
    hrf_images = traits.List(File(exists=True), desc="each condition's response, as a 4D image")
    summary_file = File(exists=True, desc="clusters, penalties and warnings, as JSON")
    out_files = traits.List(File(exists=True), desc="every group map, table and sidecar")
    subject_shapes = traits.List(File(exists=True), desc="for each subject, the others' shape")
    effect_maps = traits.List(
        File(exists=True), desc="each subject's effect for its first contrast"
    )
    variance_maps = traits.List(File(exists=True), desc="their variances")


class LowRankGLM(Step):
    """Find where two conditions' responses differ, in height or shape, across subjects.

    By default a permutation test controls the family-wise error (after Zhang et al. 2018).

    Examples
    --------
    >>> subjects = [f"sub-0{number}" for number in range(1, 9)]
    >>> test = LowRankGLM(conditions=["faces", "houses"], first_level=False)
    >>> test.inputs.bold_files = [f"{each}_bold.nii.gz" for each in subjects]
    >>> test.inputs.events_files = [f"{each}_events.tsv" for each in subjects]
    >>> Path(test.run().outputs.selected_mask).name
    'selected_mask.nii.gz'
    """

    input_spec = LowRankGLMInputSpec
    output_spec = LowRankGLMOutputSpec

    def compute(self, given: dict[str, Any], folder: Path) -> dict[str, Any]:
        options, files, subjects = LowRankOptions.of(given), given.get("statistics_files"), []
        if not files:
            study, files = prepare_study(given), []
            for number, runs in enumerate(study.subjects.values(), 1):
                subjects.append((runs, folder / f"subject-{number}"))
                subjects[-1][1].mkdir(exist_ok=True)
                values = given | {"neighbours": options.selection == "paper"}
                files.append(subject_statistics(runs, study.names, values, subjects[-1][1]))
        written = compare_subjects(files, options, folder, given["num_threads"]).files
        warn(Results(folder / SUMMARY, "comparison").content["warnings"])
        shapes = held_out_shapes(files, folder) if given["first_level"] else []
        fits = [
            analyze(runs, [shape] * len(runs), given, own).files
            for (runs, own), shape in zip(subjects, shapes, strict=False)
        ]
        names = ("selected_mask", "corrected_p", "height_difference", "latency_difference")
        return {
            **{name: path for name in names if (path := folder / f"{name}.nii.gz") in written},
            **{
                f"{stat}_maps": [m for fit in fits for m in maps_named(fit, stat)[:1]]
                for stat in ("effect", "variance")
            },
            "hrf_images": [path for path in written if path.name.endswith("_hrf.nii.gz")],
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


class PrepareStudy(Step):
    """Check every subject before long work starts."""

    input_spec = PrepareStudyInputSpec
    output_spec = PrepareStudyOutputSpec

    def compute(self, given: dict[str, Any], folder: Path) -> dict[str, Any]:
        study = prepare_study(given)
        return {
            "run_files": [
                write_runs(runs, folder / f"subject-{i}")
                for i, runs in enumerate(study.subjects.values(), 1)
            ],
            "names": study.names,
            "prefixes": [f"{given['prefix']}sub-{label_of(label)}/" for label in study.subjects],
        }


class SubjectStatisticsInputSpec(_StatisticsOptions):
    run_files = traits.List(InputFile(), mandatory=True, desc="one subject's prepared runs")
    names = traits.List(traits.Str(), mandatory=True, desc="all conditions, with the pair first")
    neighbours = traits.Bool(False, usedefault=True, desc="keep what the paper's rule needs")
    memory_gb = memory_trait()


class SubjectStatisticsOutputSpec(TraitedSpec):
    statistics_file = File(exists=True, desc="the subject's sufficient statistics")


class SubjectStatistics(Step):
    """Reduce one subject to sufficient statistics."""

    input_spec = SubjectStatisticsInputSpec
    output_spec = SubjectStatisticsOutputSpec

    def compute(self, given: dict[str, Any], folder: Path) -> dict[str, Any]:
        runs = [read_run(path) for path in given["run_files"]]
        return {"statistics_file": subject_statistics(runs, given["names"], given, folder)}


class FitSubjectInputSpec(_FitOptions):
    run_files = traits.List(InputFile(), mandatory=True, desc="one subject's prepared runs")
    shapes_file = InputFile(mandatory=True, desc="the shape learned from the other subjects")
    memory_gb = memory_trait()


class FitSubject(Step):
    """Fit one subject's amplitudes with the others' shape."""

    input_spec = FitSubjectInputSpec
    output_spec = MapsOutputSpec

    def compute(self, given: dict[str, Any], folder: Path) -> dict[str, Any]:
        runs = [read_run(path) for path in given["run_files"]]
        return map_outputs(analyze(runs, [given["shapes_file"]] * len(runs), given, folder))
