"""The inputs that describe runs, which every interface takes alike.

Once checked, a run is *prepared*: it is a `Run` record, which nodes pass on as a file.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import InputMultiObject, traits

from ..io.stored.records import read_record
from ..io.stored.runs import Run
from ..model.contrasts import label_of
from ..options.base import OptionsInForce
from ..options.first_level import RUN_OPTIONS
from ..steps.runs.gather import RunInputs
from ..steps.runs.prepare import prepare_runs, write_runs
from .base import BaseInputSpec, InputFile, spec_with, warn

_Options: Any = spec_with(*RUN_OPTIONS)
_NAMED_FILE = r"^[^=]+=.+$"  # NAME=FILE


def _files(desc: str) -> Any:
    return InputMultiObject(InputFile(), desc=desc)


def _optional_files(desc: str) -> Any:
    return InputMultiObject(traits.Either(InputFile(), None), desc=desc)


class RunInputSpec(_Options):
    """The files and options that describe runs."""

    bold_files = InputMultiObject(
        traits.Either(InputFile(), traits.List(InputFile())),
        desc="preprocessed runs: NIfTI, CIFTI or GIFTI files, tables of regions, or "
        "lists of 3D files",
    )
    events_files = InputMultiObject(
        traits.Either(
            InputFile(), traits.List(traits.Either(InputFile(), traits.Regex(regex=_NAMED_FILE)))
        ),
        desc="for each run: an events table, an SPM .mat file, or a list of FSL, AFNI or "
        "FreeSurfer timing files",
    )
    subject_info = InputMultiObject(traits.Any(), desc="a Bunch for each run, in place of events")
    session_info = InputMultiObject(traits.Dict(), desc="SpecifyModel's output, in place of events")
    design_files = _files("a ready design for each run, in place of events")
    design_contrasts = _files("the ready designs' contrasts: design.con or design.json")
    confounds_files = _optional_files("a confounds table for each run")
    realignment_parameters = _files("motion parameters for each run")
    outlier_files = _files(
        "for each run, the volumes to censor: their numbers from 0, or a 0 or 1 each"
    )
    mask_files = _optional_files("one mask, or one for each run; they are intersected")
    metadata = traits.List(traits.Dict(), desc="for each run, what stands for its JSON sidecar")
    contrasts = InputMultiObject(
        traits.Any(),
        desc="'NAME=a-b' strings or Nipype's contrast tuples; by default one a condition",
    )
    known_conditions = traits.List(
        traits.Str(), desc="conditions that these runs may lack; their contrasts are then skipped"
    )
    n_volumes = traits.Int(desc="the run's length, where no BOLD file is given")


def run_inputs(spec: BaseInputSpec) -> RunInputs:
    """Return an interface's inputs that describe runs, as the record that the steps take."""
    return RunInputs.of(spec.defined_values())


def read_run(path: str) -> Run:
    """Read a run that an earlier node prepared."""
    return read_record(path, Run)


def read_runs(paths: Sequence[str]) -> list[Run]:
    """Read runs that an earlier node prepared."""
    return [read_run(path) for path in paths]


def warn_about_runs(runs: Sequence[Run]) -> None:
    """Log the warnings that arose in checking the runs."""
    for run in runs:
        warn(run.notes)


def checked_runs(spec: Any, options: OptionsInForce) -> list[Run]:
    """Return the checked runs that the inputs describe, and log their warnings."""
    runs = prepare_runs(run_inputs(spec), options)
    warn_about_runs(runs)
    return runs


def subject_folder(subject: str) -> str:
    """Return the name of a subject's folder among the results, with its closing slash."""
    return f"sub-{label_of(subject)}/"


def write_subjects(subjects: Mapping[str, list[Run]], prefix: str, folder: Path) -> dict[str, Any]:
    """Write each subject's runs, and return the outputs `run_files` and `prefixes`.

    Both have an entry for each subject: the files of their prepared runs, and their folder among
    the published results, which starts with `prefix`.
    """
    run_files = []
    for number, runs in enumerate(subjects.values(), start=1):
        run_files.append(write_runs(runs, folder / f"subject-{number}"))
    prefixes = [prefix + subject_folder(subject) for subject in subjects]
    return {"run_files": run_files, "prefixes": prefixes}
