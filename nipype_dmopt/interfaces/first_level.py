"""The nodes of `init_first_level_wf` that prepare, fit and combine runs.

A *prepared run* is a file with a run's checked description (`Run`), and its *series* is its masked
data. A *shape* is a learned or supplied HRF. `shape_file` is the shape.json that describes one, and
`shapes_file` holds those that a run is fitted under (`RunShapes`); `run_shapes` lists one such file
a run. `FitSubject` serves the workflows over a study's subjects.
"""

from collections.abc import Sequence
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..io.files import FilePath
from ..io.stored.results import Results, Writer, maps_named
from ..io.stored.runs import Run
from ..io.stored.summaries import SUMMARY
from ..options.adaptive import AdaptiveOptions, LearningMethodOptions
from ..options.base import LEARNING, OptionsInForce
from ..options.checks import FIRST_LEVEL_OPTIONS
from ..options.first_level import (
    ClusterOptions,
    DenoiseOptions,
    ExportOptions,
    FamilyOptions,
    MethodOptions,
)
from ..steps.adaptive.learn import adapt
from ..steps.adaptive.supplied import method_for
from ..steps.first_level.checks import prepare_first_level
from ..steps.first_level.combine import combine_runs
from ..steps.first_level.fit import FIT_OPTIONS, fit_run
from ..steps.first_level.subject import SubjectFiles, fit_subject
from ..steps.runs.denoise import denoised
from ..steps.runs.prepare import write_runs
from .base import InputFile, Job, Step, memory_trait, spec_with, warn
from .inputs import RunInputSpec, read_run, read_runs, run_inputs

_AllOptions: Any = spec_with(*FIRST_LEVEL_OPTIONS, base=RunInputSpec)
_FitOptions: Any = spec_with(*FIT_OPTIONS, MethodOptions, FamilyOptions, ExportOptions)
_SubjectOptions: Any = spec_with(*FIT_OPTIONS, DenoiseOptions)
_ClusterOptions: Any = spec_with(ClusterOptions)

# A fit under learned shapes takes this method, so that its design is not optimized too.
UNDER_LEARNED_SHAPES = OptionsInForce(MethodOptions("adaptive"))
# Each output that lists maps, and the statistic in its files' names.
MAP_OUTPUTS = {
    "effect_maps": "effect",
    "variance_maps": "variance",
    "t_maps": "t",
    "z_maps": "z",
    "p_maps": "p",
    "f_maps": "F",
    "required_maps": "required",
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
    """Return the outputs of `MapsOutputSpec` for the results that a writer wrote."""
    summary_file = writer.folder / SUMMARY
    results = Results(summary_file)
    maps = {name: maps_named(writer.files, stat) for name, stat in MAP_OUTPUTS.items()}
    t_contrasts = [contrast.name for contrast in results.contrasts if contrast.kind == "t"]
    return maps | {
        "t_contrasts": t_contrasts,
        "mask_file": results.file("mask"),
        "summary_file": summary_file,
        "out_files": writer.files,
    }


class PrepareRunsInputSpec(_AllOptions):
    """Every option, so that all are checked before long work starts."""


class RunsOutputSpec(TraitedSpec):
    run_files = traits.List(File(exists=True), desc="each run's checked description")


class PrepareRunsOutputSpec(RunsOutputSpec):
    run_shapes = traits.List(
        desc="for each run, any shapes that a method which learns none is given"
    )
    warnings = traits.List(traits.Str(), desc="about those")
    shape_file = File(exists=True, desc="their description")
    shape_table = File(exists=True, desc="their curves")


class PrepareRuns(Step):
    """Check every input that can be checked without reading voxels."""

    input_spec = PrepareRunsInputSpec
    output_spec = PrepareRunsOutputSpec
    checked_runs: Sequence[Run] = ()  # a command that has just checked the same inputs sets them

    def compute(self, job: Job) -> dict[str, Any]:
        runs = self.checked_runs
        if not runs:
            runs = prepare_first_level(run_inputs(self.inputs), job.options)
        outputs: dict[str, Any] = {"run_files": write_runs(runs, job.folder)}
        shape_file = job.options[AdaptiveOptions].shape
        is_learned_later = job.options[MethodOptions].method in LEARNING
        if not shape_file or is_learned_later:
            return outputs | {"run_shapes": [None] * len(runs)}
        # The shape came through the inputnode, after the graph was built.
        method = LearningMethodOptions(method_for(shape_file))
        options = job.options | OptionsInForce(method)
        shapes = adapt(runs, (), options, job.resources, job.folder)
        outputs |= vars(shapes)
        del outputs["local_files"]  # this node has no such output
        return outputs


class FitRunInputSpec(_FitOptions):
    run_file = InputFile(mandatory=True, desc="a prepared run")
    shapes_file = traits.Either(InputFile(), None, desc="shapes in place of the canonical HRF")
    series_file = InputFile(desc="its masked data, where a node has read them already")
    memory_gb = memory_trait()


class FitRunOutputSpec(MapsOutputSpec):
    design_file = File(exists=True, desc="the design that suited the run's noise")


class FitRun(Step):
    """Fit one run, on the design that suits its noise."""

    input_spec = FitRunInputSpec
    output_spec = FitRunOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        run = read_run(self.inputs.run_file)
        shapes_file = self.inputs.shapes_file or None
        series_file = self.inputs.series_file or None
        writer = fit_run(run, shapes_file, job.options, job.resources, job.folder, series_file)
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
        inputs = self.inputs
        notes = list(inputs.notes or ())
        notes += inputs.warnings or ()
        run_indices = inputs.only or None
        writer = combine_runs(
            inputs.summary_files,
            job.folder,
            run_indices,
            notes,
            job.resources.threads,
            job.options[ClusterOptions],
        )
        results = Results(job.folder / SUMMARY)
        warn(results.summary.warnings)
        return map_outputs(writer)


class SubjectOutputSpec(MapsOutputSpec):
    run_summaries = traits.List(File(exists=True), desc="each run's results")


def subject_outputs(files: SubjectFiles) -> dict[str, Any]:
    """Log a fitted subject's warnings, and return the outputs of `SubjectOutputSpec`."""
    results = Results(files.combined.folder / SUMMARY)
    warn(results.summary.warnings)
    summaries = [writer.folder / SUMMARY for writer in files.runs]
    return map_outputs(files.combined) | {"run_summaries": summaries}


def fit_under_shapes(
    runs: Sequence[Run], shapes_file: FilePath, job: Job, series_files: Sequence[FilePath] = ()
) -> dict[str, Any]:
    """Fit one subject of a study, whose runs share the shapes that the other subjects gave.

    Returns the outputs of `SubjectOutputSpec`. `series_files` has the runs' masked data, if an
    earlier node stored them.
    """
    options = job.options | UNDER_LEARNED_SHAPES
    run_shapes = [shapes_file] * len(runs)
    with denoised(runs, options, job.resources, job.folder, kept=series_files) as runs_and_series:
        files = fit_subject(runs_and_series, run_shapes, options, job.resources, job.folder)
        return subject_outputs(files)


class FitSubjectInputSpec(_SubjectOptions):
    run_files = traits.List(InputFile(), mandatory=True, desc="one subject's prepared runs")
    shapes_file = InputFile(mandatory=True, desc="the shape learned from the other subjects")
    series_files = traits.List(InputFile(), desc="the runs' data, where a node has kept them")
    memory_gb = memory_trait()


class FitSubject(Step):
    """Fit one subject's amplitudes with the others' shape."""

    input_spec = FitSubjectInputSpec
    output_spec = SubjectOutputSpec
    progress_label = "Fitting the subjects"

    def compute(self, job: Job) -> dict[str, Any]:
        runs = read_runs(self.inputs.run_files)
        series_files = self.inputs.series_files or ()
        return fit_under_shapes(runs, self.inputs.shapes_file, job, series_files)
