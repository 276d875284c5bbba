"""The workflow of single-trial estimates."""

import os
from typing import Any

from nipype import Workflow

from ..interfaces.output import Report
from ..interfaces.trials import RUN_OUTPUTS, EstimateRun, PrepareTrials, SumUpTrials
from ..options.adaptive import AdaptiveOptions
from ..options.checks import LEARNING, trial_options
from ..options.first_level import DenoiseOptions, TimingOptions
from ..options.trials import TrialMethodOptions
from .nodes import RUN_FIELDS, Naming, NodeMaker, identity, same
from .subject import add_denoising, add_learning, add_publishing, add_report, connect_if_there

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
    learns, denoises = chosen[TrialMethodOptions].method in LEARNING, chosen[DenoiseOptions].is_on
    reads_first = learns and not chosen[AdaptiveOptions].shape

    prepare, combine = node(PrepareTrials(), "prepare", local=True), node(SumUpTrials(), "combine")
    over = [
        "run_file",
        "list_file",
        *["shapes_file"] * learns,
        *["series_file"] * (reads_first or denoises),
    ]
    fit = node(EstimateRun(), "fit", over=over, heavy=True, by_content=True)
    workflow.connect([(inputnode, prepare, same(*RUN_FIELDS))])
    runs = add_denoising(workflow, node) if denoises else prepare
    workflow.connect([
        (fit, combine, [("summary_file", "summary_files")]),
        (fit, outputnode, same(*RUN_OUTPUTS)),
        (combine, outputnode, same(*_SUMMARY)),
    ])  # fmt: skip
    workflow.connect(runs, "run_files", fit, "run_file")
    workflow.connect(prepare, "list_files", fit, "list_file")
    if learns:
        add_learning(workflow, node, runs, fit, reads_first)
    connect_if_there(workflow, "read" if reads_first else "keep", fit, same("series_file"))
    if report:
        add_report(workflow, node, Report(page="trials", title=naming.title))
    if out_dir is not None:
        add_publishing(workflow, node, os.path.abspath(out_dir), naming, spm=False)
    return workflow
