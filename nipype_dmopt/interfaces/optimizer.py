"""The DesignOptimizer interface.

It designs either for one run's events, or for *candidates*: any models that might be the true one.
A *shape* is a learned or supplied HRF, on which a run's family of responses is centred. See Pendse
et al. (2010), and docs/methods.md, "DesignOptimizer".
"""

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
from .base import InputFile, Job, Step, files_by_output, spec_with, warn
from .inputs import RunInputSpec, checked_runs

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
    >>> outputs = DesignOptimizer(subject_info=info, tr=2.0, n_volumes=60).run().outputs
    >>> Path(outputs.design_file).read_text().split()[:3]
    ['go', 'optimized_1', 'optimized_2']
    """

    input_spec = DesignOptimizerInputSpec
    output_spec = DesignOptimizerOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        if _has_candidates(self.inputs, job.options[CandidateOptions]):
            outputs = _optimize_over_candidates(self.inputs, job)
        else:
            outputs = _optimize_for_run(self.inputs, job)
        sidecar = read_record(outputs["sidecar"], DesignSidecar)
        warn(sidecar.warnings or ())
        return outputs | {"objective": sidecar.objective, "lower_bound": sidecar.lower_bound}


def _has_candidates(inputs: Any, options: CandidateOptions) -> bool:
    """Return whether the inputs give a set of candidate models, and not a run."""
    sources = (
        inputs.candidates_file,
        options.family,
        options.family_table,
        options.base_design,
        options.ramp,
    )
    return any(sources)


def _optimize_for_run(inputs: Any, job: Job) -> dict[str, Any]:
    """Write one run's optimized design, and return its files by their outputs' names."""
    run, *other_runs = checked_runs(inputs, job.options)
    if other_runs:
        raise InputError(
            "DesignOptimizer takes one run. Use a MapNode for several.", ExitCode.USAGE
        )
    if run.settings.options[BasisOptions].hrf != "canonical":
        raise InputError("An optimized design starts from hrf='canonical'.", ExitCode.USAGE)
    shapes = None
    if inputs.shapes_file:
        shapes = read_record(inputs.shapes_file, RunShapes)
    if inputs.shape_file:
        if shapes:
            raise InputError("Give shape_file or shapes_file, not both.", ExitCode.USAGE)
        shapes, notes = shapes_to_design_with(run, inputs.shape_file)
        warn(notes)
    design = make_design(run, shapes, job.options[FamilyOptions])
    return vars(write_design(run, design, job.folder))


def _optimize_over_candidates(inputs: Any, job: Job) -> dict[str, Any]:
    """Write the design for a set of candidates, and return its files by their outputs' names."""
    writer = optimize_design(
        inputs.candidates_file or None,
        job.options[CandidateOptions],
        job.options[SolverOptions],
        job.folder,
    )
    file_names = {
        "design_file": "design.tsv",
        "sidecar": "design.json",
        "design_mat": "design.mat",
        "design_con": "design.con",
        "diagnostics_file": "diagnostics.tsv",
        "basis_file": "basis.tsv",
    }
    outputs = files_by_output(job.folder, file_names, writer.files)
    return {**outputs, "out_files": writer.files}
