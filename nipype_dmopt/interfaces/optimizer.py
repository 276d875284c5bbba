"""The DesignOptimizer interface."""

from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..errors import ExitCode, InputError
from ..io.stored.designs import DesignSidecar
from ..io.stored.records import read_record
from ..io.stored.shapes import RunShapes
from ..options.first_level import BasisOptions, FamilyOptions
from ..options.optimizer import CandidateOptions, SolverOptions
from ..steps.adaptive.learn import shapes_to_design_with
from ..steps.first_level.design import make_design, write_design
from ..steps.optimizer.optimize import optimize_design
from .base import InputFile, Job, Step, spec_with, warn
from .inputs import RunInputSpec, runs_of

_Options: Any = spec_with(FamilyOptions, CandidateOptions, SolverOptions, base=RunInputSpec)


class DesignOptimizerInputSpec(_Options):
    candidates_file = InputFile(desc="an .npz of candidate models, in place of a run")
    shape_file = InputFile(desc="AdaptiveSPM's shape.json, or a table, to centre the family on")
    shapes_file = InputFile(
        desc="one of AdaptiveSPM's run_shapes, for a run that took part in the shape"
    )


class DesignOptimizerOutputSpec(TraitedSpec):
    design_file = File(exists=True, desc="the design, as a table with a header")
    sidecar = File(exists=True, desc="design.json: its contrasts, objective and lower bound")
    design_mat = File(exists=True, desc="the design for FSL")
    design_con = File(exists=True, desc="its t contrasts for FSL")
    model_file = File(exists=True, desc="a run's design, with how it was made")
    objective = traits.Float(desc="the objective G that the design reaches")
    lower_bound = traits.Float(desc="a value that no design can go below")
    diagnostics_file = File(exists=True, desc="bias and variance for each candidate")
    basis_file = File(exists=True, desc="an optimised HRF basis, to convolve with any events")
    out_files = traits.List(File(exists=True), desc="every file written for a set of candidates")


class DesignOptimizer(Step):
    """Make a design whose single contrast measures amplitude over a family of responses.

    Describe one run, and get its ordinary design with a few added columns and the same contrasts.
    Or give any set of candidate models (Pendse et al. 2010).

    The design Z (volumes × columns) and its contrast c minimise variance plus squared bias. For
    candidate signals hᵢ with the true values ℓᵢ, both in noise SDs (eq. 29):

        G = a·‖u‖² + Σ wᵢ(2 − 2φᵢ)(uᵀhᵢ − ℓᵢ)²,    u = Z(ZᵀZ)⁻¹c

    Examples
    --------
    >>> from pathlib import Path
    >>> from nipype.interfaces.base import Bunch
    >>> info = Bunch(conditions=["go"], onsets=[[4, 19, 26, 47, 60, 71, 95]], durations=[[1]])
    >>> made = DesignOptimizer(subject_info=info, tr=2.0, n_volumes=60).run().outputs
    >>> Path(made.design_file).read_text().split()[:3]
    ['go', 'optimized_1', 'optimized_2']
    """

    input_spec = DesignOptimizerInputSpec
    output_spec = DesignOptimizerOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        given, ready = self.inputs, job.options[CandidateOptions]
        general = (
            given.candidates_file,
            ready.family,
            ready.family_table,
            ready.base_design,
            ready.ramp,
        )
        outputs = (_over_candidates if any(general) else _for_a_run)(given, job)
        about = read_record(outputs["sidecar"], DesignSidecar)
        warn(about.warnings or ())
        return outputs | {"objective": about.objective, "lower_bound": about.lower_bound}


def _for_a_run(given: Any, job: Job) -> dict[str, Any]:
    run, *others = runs_of(given, job.options)
    if others:
        raise InputError(
            "DesignOptimizer takes one run. Use a MapNode for several.", ExitCode.USAGE
        )
    if run.settings.options[BasisOptions].hrf != "canonical":
        raise InputError("An optimized design starts from hrf='canonical'.", ExitCode.USAGE)
    shapes = read_record(given.shapes_file, RunShapes) if given.shapes_file else None
    if given.shape_file:
        if shapes:
            raise InputError("Give shape_file or shapes_file, not both.", ExitCode.USAGE)
        shapes, notes = shapes_to_design_with(run, given.shape_file)
        warn(notes)
    made = make_design(run, shapes, job.options[FamilyOptions])
    return vars(write_design(run, made, job.folder))


def _over_candidates(given: Any, job: Job) -> dict[str, Any]:
    folder, options = job.folder, (job.options[CandidateOptions], job.options[SolverOptions])
    files = optimize_design(given.candidates_file or None, *options, folder).files
    names = {
        "design_file": "design.tsv",
        "sidecar": "design.json",
        "design_mat": "design.mat",
        "design_con": "design.con",
        "diagnostics_file": "diagnostics.tsv",
        "basis_file": "basis.tsv",
    }
    written = {key: folder / name for key, name in names.items() if folder / name in files}
    return {**written, "out_files": files}
