"""The nodes of `init_first_level_wf` that prepare, design, fit and combine runs."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..io.stored.results import SUMMARY, Results, Writer, maps_named
from ..io.stored.runs import read_run, read_run_design
from ..io.stored.shapes import read_run_shapes
from ..options.checks import FIRST_LEVEL_OPTIONS
from ..options.effective import ThresholdOptions
from ..options.first_level import DataOptions, NoiseOptions
from ..steps.first_level.combine import combine_runs
from ..steps.first_level.design import make_design, write_design
from ..steps.first_level.fit import FitSettings, fit_run
from ..steps.runs.prepare import prepare_first_level, write_runs
from ..steps.runs.voxels import series_of
from .base import BaseInputSpec, InputFile, Step, memory_trait, spec_with, warn
from .inputs import RunInputSpec
from .optimizer import DesignOutputSpec

_AllOptions: Any = spec_with(*FIRST_LEVEL_OPTIONS, base=RunInputSpec)
_FitOptions: Any = spec_with(DataOptions, NoiseOptions, ThresholdOptions)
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
    mask_file = File(exists=True, desc="the voxels analysed")
    summary_file = File(exists=True, desc="contrasts, dof, warnings and settings, as JSON")
    out_files = traits.List(File(exists=True), desc="the maps, tables and sidecars")


def map_outputs(writer: Writer) -> dict[str, Any]:
    summary = writer.folder / SUMMARY
    maps = {name: maps_named(writer.files, stat) for name, stat in MAP_OUTPUTS.items()}
    return maps | {
        "mask_file": Results(summary).file("mask"),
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

    def compute(self, given: dict[str, Any], folder: Path) -> dict[str, Any]:
        return {"run_files": write_runs(prepare_first_level(given), folder)}


class BuildDesignInputSpec(BaseInputSpec):
    run_files = InputFile(mandatory=True, desc="a prepared run")
    shapes_file = InputFile(desc="the shapes to use in place of the canonical HRF")


class BuildDesign(Step):
    """Make a run's ordinary design."""

    input_spec = BuildDesignInputSpec
    output_spec = DesignOutputSpec

    def compute(self, given: dict[str, Any], folder: Path) -> dict[str, Any]:
        run = read_run(given["run_files"])
        shapes = read_run_shapes(given["shapes_file"]) if "shapes_file" in given else None
        return vars(write_design(run, make_design(run, shapes), folder))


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

    def compute(self, given: dict[str, Any], folder: Path) -> dict[str, Any]:
        run, how = read_run(given["run_file"]), FitSettings.of(given)
        with series_of(run, given, folder, given.get("series_file")) as series:
            writer = fit_run(run, read_run_design(given["model_file"]), series, how, folder)
        return map_outputs(writer) | {"design_file": folder / "design.tsv"}


class CombineRunsInputSpec(BaseInputSpec):
    summary_files = traits.List(InputFile(), mandatory=True, desc="the fitted runs")
    only = traits.Any(desc="the indices of the runs to combine; by default all")
    warnings = traits.List(traits.Str(), desc="warnings from learning a shape")
    notes = traits.List(traits.Str(), desc="the caller's own warnings")


class CombineRuns(Step):
    """Combine runs by fixed effects."""

    input_spec = CombineRunsInputSpec
    output_spec = MapsOutputSpec

    def compute(self, given: dict[str, Any], folder: Path) -> dict[str, Any]:
        notes = [*given.get("notes", ()), *given.get("warnings", ())]
        writer = combine_runs(
            given["summary_files"], folder, given.get("only"), notes, given["num_threads"]
        )
        warn(Results(folder / SUMMARY).content["warnings"])
        return map_outputs(writer)
