"""The first-level workflow.

Its graph is drawn in subject.py, which has the parts that it shares with the workflow of single
trials. `sources` are the nodes that give the fit its runs and any *shapes*, which are learned or
supplied HRFs.
"""

import os
from typing import Any

from nipype import Workflow

from ..interfaces.first_level import MAP_OUTPUTS, CombineRuns, FitRun, PrepareRuns
from ..interfaces.output import Export, ExportFeat, Report
from ..options.adaptive import AdaptiveOptions
from ..options.base import LEARNING
from ..options.checks import first_level_options
from ..options.first_level import ExportOptions, MethodOptions, TimingOptions
from .maker import RUN_FIELDS, Naming, NodeMaker, identity_node, same
from .subject import FitSources, add_denoising, add_fits, add_learning, add_publishing, add_report

_RESULT_OUTPUTS = (*MAP_OUTPUTS, "t_contrasts", "mask_file", "summary_file")
_FSL_OUTPUTS = ("copes", "varcopes", "tstats", "zstats", "fstats", "zfstats", "dof_file")
_SPM_OUTPUTS = (
    "con_images",
    "spmT_images",
    "spmF_images",
    "ess_images",
    "con_and_ess_images",
    "spmT_and_F_images",
)
_OTHER_OUTPUTS = ("design_files", "feat_dirs", "shape_file", "report")
_OUTPUTS = (*_RESULT_OUTPUTS, *_FSL_OUTPUTS, *_SPM_OUTPUTS, *_OTHER_OUTPUTS)


def init_first_level_wf(
    *,
    name: str = "first_level_wf",
    out_dir: str | os.PathLike[str] | None = None,
    report: bool = True,
    tool_outputs: bool = True,
    omp_nthreads: int = 1,
    mem_gb: float = 2.0,
    memory_limit_gb: float | None = None,
    _naming: Naming | None = None,
    **options: Any,
) -> Workflow:
    """Build the workflow that takes preprocessed runs to contrast maps.

    Parameters
    ----------
    name
        The workflow's name.
    out_dir
        Where to publish the results as `dmopt fit` does. Without it they stay in the work folder.
    report
        Write report.html.
    tool_outputs
        Write the outputs for FSL and SPM.
    omp_nthreads, mem_gb
        What the nodes that hold a run ask of the scheduler.
    memory_limit_gb
        A run that needs over half of this is fitted from disk. By default, what the job may use.
    **options
        Any model option of `dmopt fit`, with underscores: `method="local"`, `smoothing_fwhm=5`.

    Inputs
    ------
    bold_files, mask_files, confounds_files, realignment_parameters, outlier_files, contrasts, tr
    and one of events_files, subject_info, session_info, or design_files with design_contrasts.
    `shape_file` is a shape that was learned elsewhere. A method that learns none uses all of it.

    Outputs
    -------
    Lists with one file a contrast, for all runs combined. For FSL: copes, varcopes, tstats,
    zstats, fstats, zfstats and dof_file. For SPM: con_images, spmT_images, ess_images and
    spmF_images; and with EstimateContrast's positions, con_and_ess_images and spmT_and_F_images.
    In our own units: effect_maps, variance_maps, t_maps, f_maps, z_maps, p_maps and required_maps.
    These skip a contrast that no run has, so t_contrasts names those of effect_maps.
    Also mask_file, summary_file, design_files, feat_dirs, shape_file and report.
    """
    model_options = first_level_options(options)
    naming = _naming or Naming()
    exports = model_options[ExportOptions].export
    has_spm_images = "spm" in exports
    make_node = NodeMaker(model_options, omp_nthreads, mem_gb, memory_limit_gb)
    workflow = Workflow(name)

    sources = _add_preparation(workflow, make_node)
    combine = make_node(CombineRuns(notes=list(naming.notes)), "combine", is_heavy=True)
    fit = add_fits(workflow, make_node, sources, FitRun(), combine)
    outputnode = identity_node("outputnode", _OUTPUTS)
    workflow.connect([
        (fit, outputnode, [("design_file", "design_files")]),
        (combine, outputnode, same(*_RESULT_OUTPUTS)),
        (sources.shapes, outputnode, same("shape_file")),
    ])  # fmt: skip
    if tool_outputs or has_spm_images:
        _add_export(workflow, make_node, has_fsl_images=tool_outputs)
    if "feat" in exports:
        _add_feat_folders(workflow, make_node, sources)
    if report:
        add_report(workflow, make_node, sources, Report(title=naming.title))
    if out_dir is not None:
        add_publishing(workflow, make_node, sources, out_dir, naming, has_spm_images=has_spm_images)
    return workflow


def _add_preparation(workflow: Workflow, make_node: NodeMaker) -> FitSources:
    """Add the nodes before the fit: the inputnode, the checks, and any denoising and learning."""
    options = make_node.options
    inputnode = identity_node("inputnode", (*RUN_FIELDS, "shape_file"))
    if options[TimingOptions].tr:
        inputnode.inputs.tr = options[TimingOptions].tr
    if options[AdaptiveOptions].shape:
        inputnode.inputs.shape_file = options[AdaptiveOptions].shape
    prepare = make_node(PrepareRuns(), "prepare", is_local=True)
    connections = [*same(*RUN_FIELDS), ("shape_file", "shape")]
    workflow.connect([(inputnode, prepare, connections)])
    sources = add_denoising(workflow, make_node, FitSources(prepare, shapes=prepare))
    method = options[MethodOptions].method
    if method in LEARNING:
        sources = add_learning(workflow, make_node, sources, method)
        workflow.connect(inputnode, "shape_file", sources.shapes, "shape")
    return sources


def _add_export(workflow: Workflow, make_node: NodeMaker, *, has_fsl_images: bool) -> None:
    """Add the node that writes the combined results for SPM, and perhaps for FSL."""
    export = make_node(Export(fsl=has_fsl_images), "export")
    workflow.connect([
        (workflow.get_node("combine"), export, same("summary_file")),
        (workflow.get_node("fit"), export, [("summary_file", "run_summaries")]),
        (export, workflow.get_node("outputnode"), same(*_FSL_OUTPUTS, *_SPM_OUTPUTS)),
    ])  # fmt: skip


def _add_feat_folders(workflow: Workflow, make_node: NodeMaker, sources: FitSources) -> None:
    """Add the node that writes each run as a .feat folder."""
    feat = make_node(ExportFeat(), "feat", map_over=["run_file", "summary_file"], is_heavy=True)
    fit = workflow.get_node("fit")
    workflow.connect([
        (sources.runs, feat, [("run_files", "run_file")]),
        (fit, feat, [("summary_file", "summary_file"), ("summary_file", "run_summaries")]),
        (feat, workflow.get_node("outputnode"), [("feat_dir", "feat_dirs")]),
    ])  # fmt: skip
