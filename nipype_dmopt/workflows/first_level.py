"""The first-level workflow."""

import os
from typing import Any

from nipype import Workflow

from ..interfaces.first_level import MAP_OUTPUTS, CombineRuns, FitRun, PrepareRuns
from ..interfaces.output import Export, ExportFeat, Report
from ..options.adaptive import AdaptiveOptions
from ..options.base import LEARNING
from ..options.checks import first_level_options
from ..options.first_level import ExportOptions, MethodOptions, TimingOptions
from .maker import RUN_FIELDS, Naming, NodeMaker, identity, same
from .subject import FitSources, add_denoising, add_fits, add_learning, add_publishing, add_report

_MAPS = (*MAP_OUTPUTS, "t_contrasts", "mask_file", "summary_file")
_FSL = ("copes", "varcopes", "tstats", "zstats", "fstats", "zfstats", "dof_file")
_SPM = (
    "con_images",
    "spmT_images",
    "spmF_images",
    "ess_images",
    "con_and_ess_images",
    "spmT_and_F_images",
)
_OTHERS = ("design_files", "feat_dirs", "shape_file", "report")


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
    chosen, naming = first_level_options(options), _naming or Naming()
    method, exports = chosen[MethodOptions].method, chosen[ExportOptions].export
    node = NodeMaker(chosen, omp_nthreads, mem_gb, memory_limit_gb)
    workflow = Workflow(name)
    inputnode = identity("inputnode", (*RUN_FIELDS, "shape_file"))
    outputnode = identity("outputnode", (*_MAPS, *_FSL, *_SPM, *_OTHERS))
    if tr := chosen[TimingOptions].tr:
        inputnode.inputs.tr = tr
    if shape := chosen[AdaptiveOptions].shape:
        inputnode.inputs.shape_file = shape

    prepare = node(PrepareRuns(), "prepare", local=True)
    workflow.connect([(inputnode, prepare, [*same(*RUN_FIELDS), ("shape_file", "shape")])])
    sources = add_denoising(workflow, node, FitSources(prepare, shapes=prepare))
    if method in LEARNING:
        sources = add_learning(workflow, node, sources, method)
        workflow.connect(inputnode, "shape_file", sources.shapes, "shape")
    combine = node(CombineRuns(notes=list(naming.notes)), "combine", heavy=True)
    fit = add_fits(workflow, node, sources, FitRun(), combine)
    workflow.connect([
        (fit, outputnode, [("design_file", "design_files")]),
        (combine, outputnode, same(*_MAPS)),
    ])  # fmt: skip
    workflow.connect([(sources.shapes, outputnode, same("shape_file"))])
    if tool_outputs or "spm" in exports:
        export = node(Export(fsl=tool_outputs), "export")
        workflow.connect([
            (combine, export, same("summary_file")),
            (fit, export, [("summary_file", "run_summaries")]),
            (export, outputnode, same(*_FSL, *_SPM)),
        ])  # fmt: skip
    if "feat" in exports:
        feat = node(ExportFeat(), "feat", over=["run_file", "summary_file"], heavy=True)
        workflow.connect([
            (sources.runs, feat, [("run_files", "run_file")]),
            (fit, feat, [*same("summary_file"), ("summary_file", "run_summaries")]),
            (feat, outputnode, [("feat_dir", "feat_dirs")]),
        ])  # fmt: skip
    if report:
        add_report(workflow, node, sources, Report(title=naming.title))
    if out_dir is not None:
        add_publishing(
            workflow, node, sources, os.path.abspath(out_dir), naming, spm="spm" in exports
        )
    return workflow
