"""The EffectiveRegressor interface.

It runs what `dmopt plan` does. A *plan* has a row for each design and contrast, whose "kind" is "t"
or "F". See docs/methods.md, "EffectiveRegressor".
"""

import os
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from ..io.files import stamp
from ..io.stored.summaries import SUMMARY
from ..options.effective import PLAN_OPTIONS
from ..steps.effective.plan import make_plan
from ..steps.effective.write import write_plan
from .base import Job, Step, spec_with, warn
from .inputs import RunInputSpec, run_inputs

_Options: Any = spec_with(*PLAN_OPTIONS, base=RunInputSpec)


class EffectiveRegressorInputSpec(_Options):
    """Several events files or designs are candidates to compare."""

    def unlisted_dependencies(self) -> list[Any]:
        """Make the hash follow an `earlier` study's summary, which may change at the same path."""
        folder = self.defined_values().get("earlier")
        if not folder:
            return []
        return [stamp(os.path.join(folder, SUMMARY))]


class EffectiveRegressorOutputSpec(TraitedSpec):
    contrast_names = traits.List(traits.Str(), desc="the t contrasts")
    required_effects = traits.List(traits.Float(), desc="the % BOLD effect that each needs")
    required_trial_effects = traits.List(
        traits.Float(), desc="the same as the peak of one trial, by which designs can be compared"
    )
    estimable = traits.List(traits.Bool(), desc="whether each can be estimated at all")
    table_file = File(exists=True, desc="required effect, height, efficiency and inflation")
    regressors_file = File(exists=True, desc="each contrast's effective regressor")
    summary_file = File(exists=True, desc="the table and the settings, as JSON")
    out_files = traits.List(File(exists=True), desc="every file written")


class EffectiveRegressor(Step):
    """Give the % BOLD effect that each t contrast needs in order to be detected.

    The design may be events, a table, or FEAT's design.mat and design.con (Smith et al. 2007).

    For a design X (volumes × columns), a contrast c and the noise's correlations V:

        required effect = t · noise · h · √(cᵀQc),    Q = (XᵀV⁻¹X)⁺

    Here t is the critical value, the noise's SD is in percent, and h is the height of the effective
    regressor XQc/(cᵀQc) from peak to peak (doi:10.1016/j.neuroimage.2006.09.019).

    Examples
    --------
    >>> from nipype.interfaces.base import Bunch
    >>> info = Bunch(conditions=["tap"], onsets=[range(30, 600, 60)], durations=[[30]])
    >>> outputs = EffectiveRegressor(subject_info=info, tr=3.0, n_volumes=200).run().outputs
    >>> outputs.contrast_names, outputs.required_effects[0] < 1
    (['tap'], True)
    """

    input_spec = EffectiveRegressorInputSpec
    output_spec = EffectiveRegressorOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        plan = make_plan(run_inputs(self.inputs), job.options)
        warn(plan.warnings)
        t_rows = [row for row in plan.rows if row["kind"] == "t"]
        regressors_file = None
        if t_rows:
            regressors_file = job.folder / "effective_regressors.tsv"
        return {
            "out_files": write_plan(plan, job.folder).files,
            "contrast_names": [row["name"] for row in t_rows],
            "required_effects": [float(row["required_effect"]) for row in t_rows],
            "required_trial_effects": [float(row["required_trial_effect"]) for row in t_rows],
            "estimable": [row["estimable"] for row in t_rows],
            "table_file": job.folder / "required_effects.tsv",
            "regressors_file": regressors_file,
            "summary_file": job.folder / SUMMARY,
        }
