"""The workflow of single-trial estimates."""

import os
from typing import Any

from nipype import Workflow

from ..interfaces.trials import RUN_OUTPUTS, EstimateRun, PrepareTrials, SumUpTrials, TrialsReport
from ..options.base import LEARNING
from ..options.first_level import TimingOptions
from ..options.trials import TrialMethodOptions, trial_options
from .maker import RUN_FIELDS, Naming, NodeMaker, identity, same
from .subject import (
    FitSources,
    add_denoising,
    add_fits,
    add_learning,
    add_publishing,
    add_report,
    connect_if_there,
)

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
    prepare, combine = node(PrepareTrials(), "prepare", local=True), node(SumUpTrials(), "combine")
    sources = add_denoising(workflow, node, FitSources(prepare))
    if (method := chosen[TrialMethodOptions].method) in LEARNING:
        sources = add_learning(workflow, node, sources, method)
    fit = add_fits(workflow, node, sources, EstimateRun(), combine, "list_file")
    workflow.connect([
        (inputnode, prepare, same(*RUN_FIELDS)),
        (prepare, fit, [("list_files", "list_file")]),
        (fit, outputnode, same(*RUN_OUTPUTS)),
        (combine, outputnode, same(*_SUMMARY)),
    ])  # fmt: skip
    connect_if_there(workflow, "adapt", outputnode, same("shape_file"))
    if report:
        add_report(workflow, node, sources, TrialsReport(title=naming.title))
    if out_dir is not None:
        add_publishing(workflow, node, sources, os.path.abspath(out_dir), naming, spm=False)
    return workflow
