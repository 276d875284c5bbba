"""The AdaptiveSPM interface, and the node that summarises one run for it."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..io.stored.runs import Run, read_run
from ..options.adaptive import AdaptiveOptions, LearningOptions
from ..options.effective import ThresholdOptions
from ..options.first_level import DataOptions, NoiseOptions
from ..steps.adaptive.folds import check_learning, summarize_run
from ..steps.adaptive.learn import adapt
from ..steps.first_level.stages import analyze
from ..steps.runs.voxels import keep_series, series_of
from .base import InputFile, Step, memory_trait, spec_with, warn
from .first_level import MapsOutputSpec, map_outputs
from .inputs import RunInputSpec, runs_of

_GROUPS = (DataOptions, NoiseOptions, LearningOptions)
_RunOptions: Any = spec_with(*_GROUPS)
_Options: Any = spec_with(*_GROUPS, AdaptiveOptions, ThresholdOptions, base=RunInputSpec)


def _summarize(run: Run, given: dict[str, Any], folder: Path) -> dict[str, Any]:
    data = DataOptions.of(given)
    folder.mkdir(exist_ok=True)
    with series_of(run, given, folder) as series:
        fold, voxels = summarize_run(
            run, series, LearningOptions.of(given), given["noise_model"], folder
        )
        index, stored = keep_series(series, data, folder)
    return {"fold_file": fold, "series_file": index, "data_files": [voxels, stored]}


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

    def compute(self, given: dict[str, Any], folder: Path) -> dict[str, Any]:
        return _summarize(read_run(given["run_file"]), given, folder)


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
    >>> fit = AdaptiveSPM(bold_files="sub-01_bold.nii.gz", events_files="sub-01_events.tsv")
    >>> fit.inputs.contrasts = ["difference=faces-houses"]
    >>> [Path(path).name for path in fit.run().outputs.z_maps]
    ['contrast-difference_stat-z_statmap.nii.gz']
    """

    input_spec = AdaptiveSPMInputSpec
    output_spec = AdaptiveSPMOutputSpec

    def compute(self, given: dict[str, Any], folder: Path) -> dict[str, Any]:
        runs, learning, options = (
            runs_of(given),
            LearningOptions.of(given),
            AdaptiveOptions.of(given),
        )
        check_learning(runs, learning)
        parts = []
        if "fold_files" not in given and not options.shape:
            parts = [_summarize(run, given, folder / f"run-{i}") for i, run in enumerate(runs, 1)]
        folds = given.get("fold_files") or [part["fold_file"] for part in parts]
        shapes = adapt(runs, folds, learning, options, folder)
        outputs = dict(vars(shapes))
        if given["fit_maps"]:
            stored = [part["series_file"] for part in parts]
            outputs |= map_outputs(
                analyze(runs, shapes.run_shapes, given, folder, stored, shapes.warnings)
            )
        warn(shapes.warnings)
        for path in (path for part in parts for path in part["data_files"]):
            path.unlink()
        return outputs
