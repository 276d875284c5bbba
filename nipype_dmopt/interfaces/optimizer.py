"""The DesignOptimizer interface."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from ..errors import ExitCode, InputError
from ..io.documents import read_document
from ..io.stored.shapes import read_run_shapes
from ..options.first_level import FamilyOptions
from ..options.optimizer import CandidateOptions, SolverOptions
from ..steps.first_level.design import make_design, write_design
from ..steps.optimizer.optimize import optimize_design
from .base import InputFile, Step, spec_with, warn
from .inputs import RunInputSpec, runs_of

_Options: Any = spec_with(FamilyOptions, CandidateOptions, SolverOptions, base=RunInputSpec)


class DesignOptimizerInputSpec(_Options):
    candidates_file = InputFile(desc="an .npz of candidate models, in place of a run")
    run_files = InputMultiObject(InputFile(), desc="a run that init_first_level_wf prepared")
    shapes_file = InputFile(desc="one of AdaptiveSPM's run_shapes, to centre the family on")


class DesignOutputSpec(TraitedSpec):
    design_file = File(exists=True, desc="the design, as a table with a header")
    sidecar = File(exists=True, desc="design.json: its contrasts, objective and lower bound")
    design_mat = File(exists=True, desc="the design for FSL")
    design_con = File(exists=True, desc="its t contrasts for FSL")
    model_file = File(exists=True, desc="a run's design, for the workflow's fit")


class DesignOptimizerOutputSpec(DesignOutputSpec):
    objective = traits.Float(desc="the objective G that the design reaches")
    lower_bound = traits.Float(desc="a value that no design can go below")
    diagnostics_file = File(exists=True, desc="bias and variance for each candidate")
    basis_file = File(exists=True, desc="an optimised HRF basis, to convolve with any events")
    out_files = traits.List(File(exists=True), desc="every file written for a set of candidates")


class DesignOptimizer(Step):
    """Make a design whose single contrast measures amplitude over a family of responses.

    Describe one run, and get its ordinary design with a few added columns and the same contrasts.
    Or give any set of candidate models (Pendse et al. 2010).

    Examples
    --------
    >>> from nipype.interfaces.base import Bunch
    >>> info = Bunch(conditions=["go"], onsets=[[4, 19, 26, 47, 60, 71, 95]], durations=[[1]])
    >>> made = DesignOptimizer(subject_info=info, tr=2.0, n_volumes=60).run().outputs
    >>> Path(made.design_file).read_text().split()[:3]
    ['go', 'optimized_1', 'optimized_2']
    """

    input_spec = DesignOptimizerInputSpec
    output_spec = DesignOptimizerOutputSpec

    def compute(self, given: dict[str, Any], folder: Path) -> dict[str, Any]:
        general = ("candidates_file", "family", "family_table", "base_design", "ramp")
        outputs = (_over_candidates if any(map(given.get, general)) else _for_a_run)(given, folder)
        about = read_document(outputs["sidecar"], "design")
        warn(about.get("warnings", ()))
        return outputs | {key: about.get(key) for key in ("objective", "lower_bound")}


def _for_a_run(given: dict[str, Any], folder: Path) -> dict[str, Any]:
    run, *others = runs_of(given)
    if others:
        raise InputError(
            "DesignOptimizer takes one run. Use a MapNode for several.", ExitCode.USAGE
        )
    if run.settings["hrf"] != "canonical":
        raise InputError("An optimized design starts from hrf='canonical'.", ExitCode.USAGE)
    shapes = read_run_shapes(given["shapes_file"]) if "shapes_file" in given else None
    return vars(write_design(run, make_design(run, shapes, FamilyOptions.of(given)), folder))


def _over_candidates(given: dict[str, Any], folder: Path) -> dict[str, Any]:
    options = CandidateOptions.of(given), SolverOptions.of(given)
    files = optimize_design(given.get("candidates_file"), *options, folder).files
    names = {
        "design_file": "design.tsv",
        "sidecar": "design.json",
        "design_mat": "design.mat",
        "design_con": "design.con",
        "diagnostics_file": "diagnostics.tsv",
        "basis_file": "basis.tsv",
    }
    return {key: folder / name for key, name in names.items() if folder / name in files} | {
        "out_files": files
    }
