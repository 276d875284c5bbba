"""TrialEstimates, and its stages as nodes of a workflow.

A *prepared run* is a file with a run's checked description (`Run`), and its *series* is its masked
data. A *shape* is a learned or supplied HRF: `shapes_file` holds those for one run, and
`shape_file` is the shape.json that describes them.
"""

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
from .inputs import RunInputSpec, read_run, run_inputs
from .output import Report

_Options: Any = spec_with(*TRIAL_OPTIONS, base=RunInputSpec)
_RunOptions: Any = spec_with(*ESTIMATE_OPTIONS)
RUN_OUTPUTS = ("effect_files", "variance_files", "table_files")
# The output that each of a run's files is: a map by its stem, and any other by its whole name.
_OUTPUT_BY_STEM = {
    "trials": "effect_files",
    "trials_effect": "effect_files",
    "trials_variance": "variance_files",
}
_OUTPUT_BY_NAME = {TABLE: "table_files", SUMMARY: "summary_file"}


class TrialEstimatesInputSpec(_Options):
    memory_gb = memory_trait()


class SummaryOutputSpec(TraitedSpec):
    mask_file = File(exists=True, desc="the voxels analysed in every run")
    reliability_map = File(exists=True, desc="where conditions repeat, how alike their trials are")
    summary_file = File(exists=True, desc="counts, warnings and settings, as JSON")
    out_files = traits.List(File(exists=True), desc="those, with their sidecars")


def _run_outputs(files: Sequence[Path]) -> dict[str, Path]:
    """Return the `RUN_OUTPUTS` and the summary among one run's files, by their outputs' names."""
    outputs = {}
    for path in without_sidecars(files):
        stem = stem_of(path)
        if stem in _OUTPUT_BY_STEM and path.name not in _OUTPUT_BY_NAME:
            outputs[_OUTPUT_BY_STEM[stem]] = path
    for path in files:
        if path.name in _OUTPUT_BY_NAME:
            outputs[_OUTPUT_BY_NAME[path.name]] = path
    return outputs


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
        runs, trial_lists = prepare_trials(run_inputs(self.inputs), job.options)
        list_files = []
        for number, trial_list in enumerate(trial_lists, start=1):
            list_files.append(write_record(job.folder / f"trials-{number}.json", trial_list))
        return {"run_files": write_runs(runs, job.folder), "list_files": list_files}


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
        run = read_run(self.inputs.run_file)
        trial_list = read_record(self.inputs.list_file, TrialList)
        shapes_file = self.inputs.shapes_file or None
        series_file = self.inputs.series_file or None
        writer = estimate_run(
            run, trial_list, shapes_file, job.options, job.resources, job.folder, series_file
        )
        return {**_run_outputs(writer.files), "out_files": writer.files}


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
    """Sum up the runs' estimates, and return the outputs of `SummaryOutputSpec`."""
    writer = sum_up(summaries, warnings, folder)
    warn(read_record(folder / SUMMARY, TrialSummary).warnings)
    maps = {stem_of(path): path for path in without_sidecars(writer.files)}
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
        options = job.options
        trial_options(options.only(*TRIAL_OPTIONS).values())  # refuses those that clash
        runs, trial_lists = prepare_trials(run_inputs(self.inputs), options)
        is_learning = self.inputs.method in LEARNING
        keeps_data = is_learning and not self.inputs.shape
        shapes = None
        outputs_by_run = []
        with denoised(runs, options, job.resources, job.folder, keep=keeps_data) as runs_and_series:
            runs = [run for run, _ in runs_and_series]
            series_files = [series_file for _, series_file in runs_and_series]
            if is_learning:
                options |= OptionsInForce(LearningMethodOptions(self.inputs.method))
                shapes = adapt(runs, series_files, options, job.resources, job.folder)
            for index, run in enumerate(runs):
                shapes_file = None
                if shapes:
                    shapes_file = shapes.run_shapes[index]
                writer = estimate_run(
                    run,
                    trial_lists[index],
                    shapes_file,
                    options,
                    job.resources,
                    job.folder / f"run-{index + 1}",
                    series_files[index],
                )
                outputs_by_run.append(_run_outputs(writer.files))

        summaries = [run_outputs["summary_file"] for run_outputs in outputs_by_run]
        warnings = shapes.warnings if shapes else ()
        outputs = _sum_up(summaries, warnings, job.folder)
        for name in RUN_OUTPUTS:
            outputs[name] = [run_outputs[name] for run_outputs in outputs_by_run]
        if shapes:
            outputs["shape_file"] = shapes.shape_file
        return outputs


class TrialsReport(Report):
    """Write the report of single-trial estimates."""

    def page(self, title: str) -> Any:
        from ..report.trials import trials_page

        inputs = self.inputs
        shape_file = inputs.shape_file or None
        return trials_page(inputs.summary_file, inputs.run_summaries, shape_file, title)
