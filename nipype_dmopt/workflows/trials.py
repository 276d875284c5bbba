"""The workflow of single-trial estimates."""

import os
from typing import Any

from nipype import Workflow

from ..graphs.maker import RUN_FIELDS, Naming, NodeMaker, identity, same
from ..graphs.subject import add_trials
from ..interfaces.adaptive import learner_for
from ..nodes.output import Report
from ..nodes.trials import RUN_OUTPUTS
from ..options.checks import trial_options
from ..options.first_level import TimingOptions
from ..options.trials import TrialMethodOptions
from .subject import add_publishing, add_report, connect_if_there

_SUMMARY = ("mask_file", "reliability_map", "summary_file")


def init_trials_wf(
    *,
    name: str = "trials_wf",
    out_dir: str | os.PathLike[str] | None = None,
    report: bool = True,
    omp_nthreads: int = 1,
    mem_gb: float = 2.0,
    memory_limit_gb: float | None = None,
    _naming: Naming | None = None,
    **options: Any,
) -> Workflow:
    """Build the workflow that estimates one amplitude for each trial.

    Parameters
    ----------
    name, out_dir, report, omp_nthreads, mem_gb, memory_limit_gb
        As for `init_first_level_wf`.
    **options
        Any model option of `dmopt trials`, with underscores.

    Inputs
    ------
    Those of `init_first_level_wf`, with no contrasts.

    Outputs
    -------
    effect_files, variance_files and table_files, with one file a run; and mask_file,
    reliability_map, summary_file, shape_file and report.
    """
    chosen, naming = trial_options(options), _naming or Naming()
    node, workflow = NodeMaker(chosen, omp_nthreads, mem_gb, memory_limit_gb), Workflow(name)
    inputnode = identity("inputnode", RUN_FIELDS)
    outputnode = identity("outputnode", (*RUN_OUTPUTS, *_SUMMARY, "shape_file", "report"))
    if tr := chosen[TimingOptions].tr:
        inputnode.inputs.tr = tr
    prepare = add_trials(workflow, node, learner_for(chosen[TrialMethodOptions].method))
    workflow.connect([
        (inputnode, prepare, same(*RUN_FIELDS)),
        (workflow.get_node("fit"), outputnode, same(*RUN_OUTPUTS)),
        (workflow.get_node("combine"), outputnode, same(*_SUMMARY)),
    ])  # fmt: skip
    connect_if_there(workflow, "adapt", outputnode, same("shape_file"))
    if report:
        add_report(workflow, node, Report(page="trials", title=naming.title))
    if out_dir is not None:
        add_publishing(workflow, node, os.path.abspath(out_dir), naming, spm=False)
    return workflow
