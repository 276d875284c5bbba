"""The AdaptiveSPM interface, and the node that summarises one run for it."""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..options.adaptive import AdaptiveOptions, LearningOptions
from ..options.effective import ThresholdOptions
from ..options.first_level import DataOptions, NoiseOptions
from ..steps.adaptive.folds import check_learning, read_for_learning
from ..steps.adaptive.learn import adapt
from ..steps.first_level.stages import in_turn
from .base import InputFile, Job, Step, memory_trait, spec_with, warn
from .first_level import MapsOutputSpec, map_outputs
from .inputs import RunInputSpec, read_runs, runs_of

_GROUPS = (DataOptions, NoiseOptions, LearningOptions)
_RunOptions: Any = spec_with(*_GROUPS)
_Options: Any = spec_with(*_GROUPS, AdaptiveOptions, ThresholdOptions, base=RunInputSpec)


class SummarizeRunInputSpec(_RunOptions):
    run_file = InputFile(mandatory=True, desc="a prepared run")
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
        return vars(read_for_learning(run, job.options, job.resources, job.folder))


class AdaptiveSPMInputSpec(_Options):
    fit_maps = traits.Bool(True, usedefault=True, desc="fit the runs too, and write their maps")
    run_files = traits.List(InputFile(), desc="runs that init_first_level_wf prepared")
    fold_files = traits.List(InputFile(), desc="their summaries, where nodes made them already")
    memory_gb = memory_trait()


class AdaptiveSPMOutputSpec(MapsOutputSpec):
    shape_file = File(exists=True, desc="shape.json: the shape, its band, features and trace")
    shape_table = File(exists=True, desc="the curves, as a table")
    run_shapes = traits.List(File(exists=True), desc="for each run, shapes not learned from it")
    warnings = traits.List(traits.Str(), desc="why the shape was not used, or looks shifted")


class AdaptiveSPM(Step):
    """Learn the response's shape from the data, and test each part of the data without its own.

    The canonical HRF stays unless held-out data support the learned shape (Bai et al. 2010).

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
        runs, folder = runs_of(self.inputs, job.options), job.folder
        learning, options = job.options[LearningOptions], job.options[AdaptiveOptions]
        check_learning(runs, learning)
        parts = [
            read_for_learning(run, job.options, job.resources, folder / f"run-{number}")
            for number, run in enumerate(runs, 1)
            if not self.inputs.fold_files and not options.shape
        ]
        folds = self.inputs.fold_files or [part.fold_file for part in parts]
        shapes = adapt(runs, folds, learning, options, folder)
        outputs, stored = dict(vars(shapes)), [part.series_file for part in parts]
        if self.inputs.fit_maps:
            fitted = in_turn(
                runs, shapes.run_shapes, job.options, job.resources, folder, stored, shapes.warnings
            )
            outputs |= map_outputs(fitted)
        warn(shapes.warnings)
        for path in (path for part in parts for path in part.data_files):
            path.unlink()
        return outputs
