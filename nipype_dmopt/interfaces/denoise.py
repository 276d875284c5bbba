"""The nodes that read runs and learn their noise regressors.

A *prepared run* is a file with a run's checked description (`Run`), and no voxels. Its *series* is
its masked data, which `KeepRun` stores on disk. See docs/methods.md, "Noise regressors".
"""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..options.first_level import DataOptions, DenoiseOptions, NoiseOptions
from ..steps.runs.denoise import add_noise_columns
from ..steps.runs.prepare import write_runs
from ..steps.runs.voxels import read_and_keep
from .base import InputFile, Job, Step, memory_trait, spec_with
from .first_level import RunsOutputSpec
from .inputs import read_run, read_runs

_ReadOptions: Any = spec_with(DataOptions)
_Options: Any = spec_with(NoiseOptions, DenoiseOptions)


class KeepRunInputSpec(_ReadOptions):
    run_file = InputFile(mandatory=True, desc="a prepared run")
    memory_gb = memory_trait()


class KeepRunOutputSpec(TraitedSpec):
    series_file = File(exists=True, desc="the masked data, so that the run is read only once")
    data_file = File(exists=True, desc="the array that it refers to")


class KeepRun(Step):
    """Read a run, and keep its masked data."""

    input_spec = KeepRunInputSpec
    output_spec = KeepRunOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        run = read_run(self.inputs.run_file)
        options = job.options[DataOptions]
        series_file, data_file = read_and_keep(run, options, job.resources, job.folder)
        return {"series_file": series_file, "data_file": data_file}


class DenoiseInputSpec(_Options):
    run_files = traits.List(InputFile(), mandatory=True, desc="one subject's prepared runs")
    series_files = traits.List(InputFile(), mandatory=True, desc="their masked data")


class Denoise(Step):
    """Add noise regressors to the runs."""

    input_spec = DenoiseInputSpec
    output_spec = RunsOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        runs = read_runs(self.inputs.run_files)
        runs = add_noise_columns(runs, self.inputs.series_files, job.options)
        return {"run_files": write_runs(runs, job.folder)}
