"""TrialEstimates, and its stages as nodes of a workflow."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..io.files import FilePath, stem_of
from ..io.stored.records import read_record, write_record
from ..io.stored.results import map_stem
from ..io.stored.summaries import SUMMARY
from ..io.stored.trials import TABLE, TrialList, TrialSummary
from ..options.adaptive import LearningMethodOptions
from ..options.base import LEARNING, OptionsInForce
from ..options.trials import TRIAL_OPTIONS, trial_options
from ..steps.adaptive.learn import adapt
from ..steps.runs.denoise import denoised
from ..steps.runs.prepare import write_runs
from ..steps.trials.estimate import ESTIMATE_OPTIONS, estimate_run, sum_up
from ..steps.trials.prepare import prepare_trials
from .base import BaseInputSpec, InputFile, Job, Step, memory_trait, spec_with, warn
from .inputs import RunInputSpec, read_runs, run_inputs
from .output import Report

_Options: Any = spec_with(*TRIAL_OPTIONS, base=RunInputSpec)
_RunOptions: Any = spec_with(*ESTIMATE_OPTIONS)
RUN_OUTPUTS = ("effect_files", "variance_files", "table_files")


class TrialEstimatesInputSpec(_Options):
    memory_gb = memory_trait()


class SummaryOutputSpec(TraitedSpec):
    mask_file = File(exists=True, desc="the voxels analysed in every run")
    reliability_map = File(exists=True, desc="where conditions repeat, how alike their trials are")
    summary_file = File(exists=True, desc="counts, warnings and settings, as JSON")
    out_files = traits.List(File(exists=True), desc="those, with their sidecars")


def _of_a_run(files: Sequence[Path]) -> dict[str, Path]:
    """`RUN_OUTPUTS` and the summary, by their names."""
    stems = {
        "trials": "effect_files",
        "trials_effect": "effect_files",
        "trials_variance": "variance_files",
    }
    names = {TABLE: "table_files", SUMMARY: "summary_file"}
    maps = (path for path in files if path.suffix != ".json" and path.name not in names)
    found = {stems[stem_of(path)]: path for path in maps if stem_of(path) in stems}
    return found | {names[path.name]: path for path in files if path.name in names}


class PrepareTrialsOutputSpec(TraitedSpec):
    run_files = traits.List(
        File(exists=True), desc="each run, with all its trials as one condition"
    )
    list_files = traits.List(File(exists=True), desc="each run's labels and other columns")


class PrepareTrials(Step):
    """Check every run before long work starts."""

    input_spec = TrialEstimatesInputSpec
    output_spec = PrepareTrialsOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        runs, lists = prepare_trials(run_inputs(self.inputs), job.options)
        files = [
            write_record(job.folder / f"trials-{i}.json", each) for i, each in enumerate(lists, 1)
        ]
        return {"run_files": write_runs(runs, job.folder), "list_files": files}


class EstimateRunInputSpec(_RunOptions):
    run_file = InputFile(mandatory=True, desc="a prepared run")
    list_file = InputFile(mandatory=True, desc="its trials")
    shapes_file = InputFile(desc="the shapes to use in place of the canonical HRF")
    series_file = InputFile(desc="its masked data, where a node has read them already")
    memory_gb = memory_trait()


class EstimateRunOutputSpec(TraitedSpec):
    effect_files = File(exists=True, desc="one map of effects a trial")
    variance_files = File(exists=True, desc="their variances")
    table_files = File(exists=True, desc="one row a trial")
    summary_file = File(exists=True, desc="counts, warnings and settings")
    out_files = traits.List(File(exists=True), desc="the maps, tables and sidecars")


class EstimateRun(Step):
    """Estimate one run's trials."""

    input_spec = EstimateRunInputSpec
    output_spec = EstimateRunOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        given, (run,) = self.inputs, read_runs([self.inputs.run_file])
        listed = read_record(given.list_file, TrialList)
        shapes = given.shapes_file or None
        stored = given.series_file or None
        files = estimate_run(
            run, listed, shapes, job.options, job.resources, job.folder, stored
        ).files
        return {**_of_a_run(files), "out_files": files}


class SumUpTrialsInputSpec(BaseInputSpec):
    summary_files = traits.List(InputFile(), mandatory=True, desc="the estimated runs")
    warnings = traits.List(traits.Str(), desc="warnings from learning a shape")


class SumUpTrials(Step):
    """Count all runs' trials, and map their reliability."""

    input_spec = SumUpTrialsInputSpec
    output_spec = SummaryOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        return _sum_up(self.inputs.summary_files, self.inputs.warnings or (), job.folder)


def _sum_up(summaries: Sequence[FilePath], warnings: Sequence[str], folder: Path) -> dict[str, Any]:
    writer = sum_up(summaries, warnings, folder)
    warn(read_record(folder / SUMMARY, TrialSummary).warnings)
    maps = {stem_of(path): path for path in writer.files if path.suffix != ".json"}
    return {
        "mask_file": maps["mask"],
        "reliability_map": maps.get(map_stem("reliability")),
        "summary_file": folder / SUMMARY,
        "out_files": writer.files,
    }


class TrialEstimatesOutputSpec(SummaryOutputSpec):
    effect_files = traits.List(File(exists=True), desc="for each run, one map of effects a trial")
    variance_files = traits.List(File(exists=True), desc="their variances")
    table_files = traits.List(File(exists=True), desc="for each run, one row a trial")
    shape_file = File(exists=True, desc="the learned shape")


class TrialEstimates(Step):
    """Estimate one amplitude for each trial, under a response shape learned from other data.

    By default no condition's label informs any estimate, so they are safe for decoding across runs.

    Each trial is fitted beside the sum of the others (Mumford et al. 2012). A run gives one image
    of locations × trials, in percent signal change.

    Examples
    --------
    >>> from pathlib import Path
    >>> trials = TrialEstimates(bold_files="sub-01_bold.nii.gz", events_files="sub-01_events.tsv")
    >>> [Path(path).name for path in trials.run().outputs.effect_files]
    ['trials.nii.gz']
    """

    input_spec = TrialEstimatesInputSpec
    output_spec = TrialEstimatesOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        options, resources, folder = job.options, job.resources, job.folder
        trial_options(options.only(*TRIAL_OPTIONS).values())  # refuses those that clash
        runs, lists = prepare_trials(run_inputs(self.inputs), options)
        learns = self.inputs.method in LEARNING
        keep = learns and not self.inputs.shape
        shapes, of_runs = None, []
        with denoised(runs, options, resources, folder, keep=keep) as pairs:
            runs, kept = [run for run, _ in pairs], [path for _, path in pairs]
            if learns:
                options |= OptionsInForce(LearningMethodOptions(self.inputs.method))
                shapes = adapt(runs, kept, options, resources, folder)
            for index, run in enumerate(runs):
                shapes_file = shapes.run_shapes[index] if shapes else None
                run_folder = folder / f"run-{index + 1}"
                writer = estimate_run(
                    run, lists[index], shapes_file, options, resources, run_folder, kept[index]
                )
                of_runs.append(_of_a_run(writer.files))
        summaries = [files["summary_file"] for files in of_runs]
        return {
            **_sum_up(summaries, shapes.warnings if shapes else (), folder),
            **{name: [files[name] for files in of_runs] for name in RUN_OUTPUTS},
            "shape_file": shapes.shape_file if shapes else None,
        }


class TrialsReport(Report):
    def page(self, title: str) -> Any:
        from ..report.trials import trials_page

        given = self.inputs
        return trials_page(given.summary_file, given.run_summaries, given.shape_file or None, title)
