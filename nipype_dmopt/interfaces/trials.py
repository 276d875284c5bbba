"""The TrialEstimates interface."""

from typing import Any

from nipype import Workflow
from nipype.interfaces.base import File, traits

from ..graphs.direct import run_in_folder
from ..graphs.maker import NodeMaker, pass_on
from ..graphs.subject import add_trials
from ..nodes.base import Job, Step
from ..nodes.trials import RUN_OUTPUTS, SummaryOutputSpec, TrialEstimatesInputSpec
from ..options.checks import TRIAL_OPTIONS, trial_options
from .adaptive import learner_for


class TrialEstimatesOutputSpec(SummaryOutputSpec):
    effect_files = traits.List(File(exists=True), desc="for each run, one map of effects a trial")
    variance_files = traits.List(File(exists=True), desc="their variances")
    table_files = traits.List(File(exists=True), desc="for each run, one row a trial")
    shape_file = File(exists=True, desc="the learned shape")


class TrialEstimates(Step):
    """Estimate one amplitude for each trial, under a response shape learned from other data.

    By default no condition's label informs any estimate, so they are safe for decoding across runs.

    Each trial is fitted beside the sum of the others (Mumford et al. 2012). A run gives one image
    of locations × trials, in percent signal change.

    Examples
    --------
    >>> from pathlib import Path
    >>> trials = TrialEstimates(bold_files="sub-01_bold.nii.gz", events_files="sub-01_events.tsv")
    >>> [Path(path).name for path in trials.run().outputs.effect_files]
    ['trials.nii.gz']
    """

    input_spec = TrialEstimatesInputSpec
    output_spec = TrialEstimatesOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        trial_options(job.options.only(*TRIAL_OPTIONS).values())  # refuses those that clash
        workflow = Workflow("trials")
        prepare = add_trials(workflow, NodeMaker.within(job), learner_for(self.inputs.method))
        pass_on(self.inputs, prepare)
        folders = {"adapt": "", "fit": "run-{number}", "combine": ""}
        outputs = run_in_folder(workflow, job.folder, folders)
        return {
            **outputs["combine"],
            **{name: outputs["fit"][name] for name in RUN_OUTPUTS},
            "shape_file": outputs.get("adapt", {}).get("shape_file"),
        }
