"""The nodes of `init_first_level_wf` that prepare, design, fit and combine runs."""

from collections.abc import Sequence
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..io.stored.results import Results, Writer, maps_named
from ..io.stored.runs import Run
from ..io.stored.summaries import SUMMARY
from ..options.checks import FIRST_LEVEL_OPTIONS
from ..options.first_level import ClusterOptions
from ..steps.first_level.checks import prepare_first_level
from ..steps.first_level.combine import combine_runs
from ..steps.first_level.fit import FIT_OPTIONS
from ..steps.first_level.stages import fit_run, model_for
from ..steps.runs.prepare import write_runs
from .base import BaseInputSpec, InputFile, Job, Step, memory_trait, spec_with, warn
from .inputs import RunInputSpec, read_runs, run_inputs

_AllOptions: Any = spec_with(*FIRST_LEVEL_OPTIONS, base=RunInputSpec)
_FitOptions: Any = spec_with(*FIT_OPTIONS)
_ClusterOptions: Any = spec_with(ClusterOptions)
MAP_OUTPUTS = {
    f"{stat.lower()}_maps": stat for stat in ("effect", "variance", "t", "z", "p", "F", "required")
}


class MapsOutputSpec(TraitedSpec):
    effect_maps = traits.List(File(exists=True), desc="each t contrast's effect")
    variance_maps = traits.List(File(exists=True), desc="its variance")
    t_maps = traits.List(File(exists=True), desc="its t")
    required_maps = traits.List(File(exists=True), desc="the effect that it needs to be detected")
    f_maps = traits.List(File(exists=True), desc="each F contrast's F")
    z_maps = traits.List(File(exists=True), desc="each contrast's z")
    p_maps = traits.List(File(exists=True), desc="each contrast's upper-tail p")
    t_contrasts = traits.List(traits.Str(), desc="the name of the contrast in each effect map")
    mask_file = File(exists=True, desc="the voxels analysed")
    summary_file = File(exists=True, desc="contrasts, dof, warnings and settings, as JSON")
    out_files = traits.List(File(exists=True), desc="the maps, tables and sidecars")


def map_outputs(writer: Writer) -> dict[str, Any]:
    results = Results(summary := writer.folder / SUMMARY)
    maps = {name: maps_named(writer.files, stat) for name, stat in MAP_OUTPUTS.items()}
    return maps | {
        "t_contrasts": [each.name for each in results.contrasts if each.kind == "t"],
        "mask_file": results.file("mask"),
        "summary_file": summary,
        "out_files": writer.files,
    }


class PrepareRunsInputSpec(_AllOptions):
    """Every option, so that all are checked before long work starts."""


class PrepareRunsOutputSpec(TraitedSpec):
    run_files = traits.List(File(exists=True), desc="each run's checked description")


class PrepareRuns(Step):
    """Check every input that can be checked without reading voxels."""

    input_spec = PrepareRunsInputSpec
    output_spec = PrepareRunsOutputSpec
    checked_runs: Sequence[Run] = ()  # a command that has just checked the same inputs sets them

    def compute(self, job: Job) -> dict[str, Any]:
        runs = self.checked_runs or prepare_first_level(run_inputs(self.inputs), job.options)
        return {"run_files": write_runs(runs, job.folder)}


class DesignOutputSpec(TraitedSpec):
    design_file = File(exists=True, desc="the design, as a table with a header")
    sidecar = File(exists=True, desc="design.json: its contrasts, objective and lower bound")
    design_mat = File(exists=True, desc="the design for FSL")
    design_con = File(exists=True, desc="its t contrasts for FSL")
    model_file = File(exists=True, desc="a run's design, for the workflow's fit")


class BuildDesignInputSpec(BaseInputSpec):
    run_files = InputFile(mandatory=True, desc="a prepared run")
    shapes_file = InputFile(desc="the shapes to use in place of the canonical HRF")


class BuildDesign(Step):
    """Make a run's ordinary design."""

    input_spec = BuildDesignInputSpec
    output_spec = DesignOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        (run,) = read_runs([self.inputs.run_files])
        return {"model_file": model_for(run, self.inputs.shapes_file or None, None, job.folder)}


class FitRunInputSpec(_FitOptions):
    run_file = InputFile(mandatory=True, desc="a prepared run")
    model_file = InputFile(mandatory=True, desc="its design")
    series_file = InputFile(desc="its masked data, where a node has read them already")
    keep_coefficients = traits.Bool(False, usedefault=True, desc="keep what a .feat folder needs")
    memory_gb = memory_trait()


class FitRunOutputSpec(MapsOutputSpec):
    design_file = File(exists=True, desc="the design that suited the run's noise")


class FitRun(Step):
    """Fit one run."""

    input_spec = FitRunInputSpec
    output_spec = FitRunOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        given, (run,) = self.inputs, read_runs([self.inputs.run_file])
        stored, keep = given.series_file or None, given.keep_coefficients
        writer = fit_run(
            run, given.model_file, job.options, job.resources, job.folder, stored, keep
        )
        return map_outputs(writer) | {"design_file": job.folder / "design.tsv"}


class CombineRunsInputSpec(_ClusterOptions):
    summary_files = traits.List(InputFile(), mandatory=True, desc="the fitted runs")
    only = traits.Any(desc="the indices of the runs to combine; by default all")
    warnings = traits.List(traits.Str(), desc="warnings from learning a shape")
    notes = traits.List(traits.Str(), desc="the caller's own warnings")


class CombineRuns(Step):
    """Average runs, with the weights that their options name."""

    input_spec = CombineRunsInputSpec
    output_spec = MapsOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        given = self.inputs
        notes, only = [*(given.notes or ()), *(given.warnings or ())], given.only or None
        writer = combine_runs(
            given.summary_files,
            job.folder,
            only,
            notes,
            job.resources.threads,
            job.options[ClusterOptions],
        )
        warn(Results(job.folder / SUMMARY).summary.warnings)
        return map_outputs(writer)
