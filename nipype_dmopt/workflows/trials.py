"""The workflow of single-trial estimates."""

import os
from typing import Any

from nipype import Workflow

from ..interfaces.trials import RUN_OUTPUTS, EstimateRun, PrepareTrials, SumUpTrials, TrialsReport
from ..options.base import LEARNING
from ..options.first_level import TimingOptions
from ..options.trials import TrialMethodOptions, trial_options
from .maker import RUN_FIELDS, Naming, NodeMaker, connect_if_present, identity_node, same
from .subject import FitSources, add_denoising, add_fits, add_learning, add_publishing, add_report

_SUMMARY_OUTPUTS = ("mask_file", "reliability_map", "summary_file")
_OUTPUTS = (*RUN_OUTPUTS, *_SUMMARY_OUTPUTS, "shape_file", "report")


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
    model_options = trial_options(options)
    naming = _naming or Naming()
    make_node = NodeMaker(model_options, omp_nthreads, mem_gb, memory_limit_gb)
    workflow = Workflow(name)
    inputnode = identity_node("inputnode", RUN_FIELDS)
    outputnode = identity_node("outputnode", _OUTPUTS)
    if model_options[TimingOptions].tr:
        inputnode.inputs.tr = model_options[TimingOptions].tr

    prepare = make_node(PrepareTrials(), "prepare", is_local=True)
    combine = make_node(SumUpTrials(), "combine")
    sources = add_denoising(workflow, make_node, FitSources(prepare))
    method = model_options[TrialMethodOptions].method
    if method in LEARNING:
        sources = add_learning(workflow, make_node, sources, method)
    fit = add_fits(
        workflow, make_node, sources, EstimateRun(), combine, also_map_over=["list_file"]
    )
    workflow.connect([
        (inputnode, prepare, same(*RUN_FIELDS)),
        (prepare, fit, [("list_files", "list_file")]),
        (fit, outputnode, same(*RUN_OUTPUTS)),
        (combine, outputnode, same(*_SUMMARY_OUTPUTS)),
    ])  # fmt: skip
    connect_if_present(workflow, "adapt", outputnode, same("shape_file"))
    if report:
        add_report(workflow, make_node, sources, TrialsReport(title=naming.title))
    if out_dir is not None:
        add_publishing(workflow, make_node, sources, out_dir, naming, has_spm_images=False)
    return workflow
