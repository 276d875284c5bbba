"""GroupAnalysis: tests across fitted subjects."""

import os
from functools import partial
from typing import Any

from nipype.interfaces.base import Directory, File, InputMultiObject, TraitedSpec, traits

from ..io.files import stamp
from ..io.stored import groups
from ..io.stored.records import read_record
from ..io.stored.summaries import SUMMARY
from ..options.group import GROUP_OPTIONS
from ..steps.group.analysis import run_group
from ..steps.group.inputs import open_fits, prepare_group
from .base import InputFile, Job, ProgressLogger, Step, files_by_output, spec_with, warn

_Options: Any = spec_with(*GROUP_OPTIONS)


class GroupAnalysisInputSpec(_Options):
    fits = InputMultiObject(
        traits.Either(InputFile(), Directory(exists=True, resolve=True)),
        mandatory=True,
        desc="output folders of dmopt fit, or the summary_file of each init_first_level_wf",
    )
    subjects = traits.List(traits.Str(), desc="each fit's subject")
    report = traits.Bool(
        default_value=True, usedefault=True, desc="write report.html and its figures"
    )

    def unlisted_dependencies(self) -> list[Any]:
        """Make the hash follow each fit's summary, since a folder may be fitted again."""
        fits = self.defined_values().get("fits", ())
        return [stamp(os.path.join(fit, SUMMARY)) for fit in fits]


class GroupAnalysisOutputSpec(TraitedSpec):
    terms = traits.List(traits.Str(), desc="contrast-NAME/TERM, for each entry of the next three")
    effect_maps = traits.List(File(exists=True), desc="each term's effect")
    z_maps = traits.List(File(exists=True), desc="its z")
    corrected_p_maps = traits.List(File(exists=True), desc="its corrected p")
    coverage_map = File(exists=True, desc="how many subjects have each location")
    regions_table = File(exists=True, desc="each subject's mean effect in the regions")
    methods_file = File(exists=True, desc="a methods paragraph, with its references")
    summary_file = File(exists=True, desc="the design, and what each term found")
    report = File(exists=True, desc="a page that opens offline")
    out_files = traits.List(File(exists=True), desc="every file written")


class GroupAnalysis(Step):
    """Test fitted subjects' effects: their mean, groups, a repeated measure, and covariates.

    It is what `dmopt group` runs. Groups keep their own variances. The correction is the false
    discovery rate, or a permutation test by the maximum statistic, cluster mass or TFCE.

    Examples
    --------
    >>> test = GroupAnalysis(correction="cluster", groups=["control"] * 4 + ["patient"] * 4)
    >>> test.inputs.fits = [f"sub-0{number}" for number in range(1, 9)]  # doctest: +SKIP
    >>> test.run().outputs.terms  # doctest: +SKIP
    ['contrast-faces/mean', 'contrast-faces/groups']
    """

    input_spec = GroupAnalysisInputSpec
    output_spec = GroupAnalysisOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        folder = job.folder
        fits = open_fits(self.inputs.fits)
        study = prepare_group(fits, self.inputs.subjects or (), job.options)
        files = run_group(study, job.options, folder, job.resources.threads, ProgressLogger()).files
        summary = read_record(folder / SUMMARY, groups.GroupAnalysisSummary)
        warn(summary.warnings)
        if self.inputs.report:
            from ..report.group_analysis import analysis_page
            from ..report.page import write_page_and_figures

            files += write_page_and_figures(folder, partial(analysis_page, folder / SUMMARY))
        terms = [term.folder for term in summary.terms]
        file_names = {
            "coverage_map": f"coverage{summary.extension}",
            "regions_table": "regions.tsv",
            "methods_file": "methods.txt",
            "summary_file": SUMMARY,
            "report": "report.html",
        }
        outputs: dict[str, Any] = {"terms": terms, "out_files": files}
        outputs |= files_by_output(folder, file_names, files)
        for stem in ("effect", "z", "corrected_p"):
            name = stem + summary.extension
            outputs[f"{stem}_maps"] = [folder / term / name for term in terms]
        return outputs
