"""The AdaptiveSPM interface."""

from typing import Any

from nipype import Workflow

from ..graphs.direct import run_in_folder
from ..graphs.maker import NodeMaker, given, pass_on
from ..graphs.study import add_study_shape
from ..graphs.subject import Sources, add_denoising, add_fits, add_learning
from ..nodes.adaptive import AdaptiveSPMInputSpec, AdaptiveSPMOutputSpec
from ..nodes.base import Job, Step, warn
from ..nodes.first_level import MAP_OUTPUTS, BuildDesign
from ..nodes.inputs import read_runs, runs_of
from ..options.adaptive import LearningOptions
from ..options.checks import refuse_idle_learning
from ..options.first_level import DenoiseOptions
from ..steps.adaptive.learn import adapt
from ..steps.adaptive.reduction import check_learning
from ..steps.runs.denoise import check_denoising
from ..steps.runs.prepare import write_runs


class AdaptiveSPM(Step):
    """Learn the response's shape from the data, and test each part of the data without its own.

    The shape leaves the canonical HRF as far as the data warrant (after Bai et al. 2010). With
    `subjects`, each is fitted under the others' shape, and the lists of maps go subject by subject.
    With `method="local"`, each location has a shape of its own, and each subject a delay.

    With Xₖ the regressors of condition k under each of some splines, voxel v follows

        yᵥ = Σₖ βₖᵥ·Xₖθ + noise

    The shape θ is scaled so that a typical trial peaks as high as under the canonical HRF. The
    amplitudes β are then in percent signal change, as in any other fit. Times are in seconds.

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
        if not self.inputs.run_files:
            return (
                self._study(job)
                if self.inputs.subjects or self.inputs.groups
                else self._subject(job)
            )
        # It is a node of a subject's graph.
        runs, kept = read_runs(self.inputs.run_files), self.inputs.series_files or ()
        shapes = adapt(runs, kept, job.options, job.resources, job.folder)
        warn(shapes.warnings)
        return vars(shapes)

    def _subject(self, job: Job) -> dict[str, Any]:
        runs = runs_of(self.inputs, job.options)
        check_learning(runs, job.options[LearningOptions])
        refuse_idle_learning(job.options, self.inputs.method)
        check_denoising(runs, job.options[DenoiseOptions])
        workflow, node = Workflow("subject"), NodeMaker.within(job)
        prepare = given("prepare", run_files=write_runs(runs, job.folder / "runs"))
        sources = add_denoising(workflow, node, Sources(prepare))
        sources = add_learning(workflow, node, sources, learner_for(self.inputs.method))
        if self.inputs.fit_maps:
            add_fits(workflow, node, sources, BuildDesign())
        folders = {"adapt": "", "fit": "run-{number}", "combine": ""}
        outputs = run_in_folder(workflow, job.folder, folders)
        return outputs["adapt"] | outputs.get("combine", {})

    def _study(self, job: Job) -> dict[str, Any]:
        workflow = Workflow("study")
        prepare, _ = add_study_shape(workflow, NodeMaker.within(job), self.inputs.fit_maps)
        pass_on(self.inputs, prepare)
        outputs = run_in_folder(workflow, job.folder, {"learn": "", "fit": "{prefix}"})
        learned, labels = outputs["learn"], outputs["prepare"]["subjects"]
        of_subject = dict(zip(labels, learned["run_shapes"], strict=True))
        learned["run_shapes"] = [of_subject[label] for label in self.inputs.subjects or labels]
        if fits := outputs.get("fit"):
            learned["summary_files"] = fits["summary_file"]
            for name in (*MAP_OUTPUTS, "t_contrasts", "out_files"):
                learned[name] = [each for subject in fits[name] for each in subject]
        return learned


def learner_for(method: str) -> AdaptiveSPM:
    """The node of a subject's graph that learns what a fit's `method` needs."""
    return AdaptiveSPM(fit_maps=False, method="local" if method == "local" else "adaptive")
