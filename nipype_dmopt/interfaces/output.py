"""The nodes that export, report and publish results."""

from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nipype.interfaces.base import Directory, File, TraitedSpec, traits

from ..io.images.spaces import Grid
from ..io.publish import command_in, publish
from ..io.stored.results import Results
from ..steps.export.feat import export_feat
from ..steps.export.images import export_fsl, export_spm
from .base import BaseInputSpec, InputFile, Job, Step
from .inputs import read_runs

if TYPE_CHECKING:
    from ..report.page import Page

RECEIPT = "dmopt-published"


def _files(desc: str) -> Any:
    return traits.List(File(exists=True), desc=desc)


class ExportInputSpec(BaseInputSpec):
    summary_file = InputFile(mandatory=True, desc="combined results")
    run_summaries = traits.List(InputFile(), mandatory=True, desc="each run's results")
    fsl = traits.Bool(True, usedefault=True, desc="write FSL's files as well as SPM's")


class ExportOutputSpec(TraitedSpec):
    copes = _files("effects, at a baseline of 10000")
    varcopes = _files("their variances")
    tstats = _files("t maps")
    zstats = _files("z maps of the t contrasts")
    fstats = _files("F maps")
    zfstats = _files("z maps of the F contrasts")
    dof_file = File(exists=True, desc="the degrees of freedom")
    con_images = _files("effects in percent, with NaN outside the mask")
    spmT_images = _files("t maps with SPM's description")
    spmF_images = _files("F maps with SPM's description")
    ess_images = _files("the F contrasts' extra sums of squares")
    con_and_ess_images = _files("one for each contrast, as in EstimateContrast's con_images")
    spmT_and_F_images = _files("one for each contrast, as in EstimateContrast's spmT_images")
    spm_files = _files("SPM's images and their sidecars")


class Export(Step):
    """Write combined results as FILMGLS and EstimateContrast do. Surface data give nothing."""

    input_spec = ExportInputSpec
    output_spec = ExportOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        given, folder = self.inputs, job.folder
        results = Results(given.summary_file)
        if not isinstance(results.masked_space.space, Grid):
            return {}
        fsl = export_fsl(results, folder / "stats") if given.fsl else {}
        return fsl | export_spm(results, list(map(Results, given.run_summaries)), folder / "spm")


class ExportFeatInputSpec(BaseInputSpec):
    run_file = InputFile(mandatory=True, desc="a prepared run")
    summary_file = InputFile(mandatory=True, desc="its results")
    run_summaries = traits.List(InputFile(), mandatory=True, desc="all runs' results")


class ExportFeatOutputSpec(TraitedSpec):
    feat_dir = Directory(exists=True, desc="a first-level .feat folder")


class ExportFeat(Step):
    """Write one run as a `.feat` folder."""

    input_spec = ExportFeatInputSpec
    output_spec = ExportFeatOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        given, folder = self.inputs, job.folder
        (run,) = read_runs([given.run_file])
        every = map(Results, given.run_summaries)
        return {
            "feat_dir": export_feat(run, Results(given.summary_file), every, folder / "run.feat")
        }


class ReportInputSpec(BaseInputSpec):
    summary_file = InputFile(desc="combined results, or a comparison")
    run_summaries = traits.List(InputFile(), desc="each run's results")
    shape_file = InputFile(desc="the learned shape")
    test_summaries = traits.List(InputFile(), desc="the tests of whole responses")
    file_name = traits.Str("report.html", usedefault=True, desc="the page's name")
    title = traits.Str(desc="what was analysed")


class ReportOutputSpec(TraitedSpec):
    report = File(exists=True, desc="a page that opens offline")
    figures = _files("its pictures as SVG, where they are for a paper")


class Report(Step):
    """Write a subject's report.html. Another method's overrides `page`."""

    input_spec = ReportInputSpec
    output_spec = ReportOutputSpec
    saves_figures = False

    def page(self, title: str) -> "Page":
        from ..report.first_level import first_level_page

        given = self.inputs
        shape = given.shape_file or None
        return first_level_page(given.summary_file, given.run_summaries, shape, title)

    def compute(self, job: Job) -> dict[str, Any]:
        from ..report.page import write_page, write_page_and_figures  # matplotlib is slow to import

        build = partial(self.page, self.inputs.title or "")
        arguments = job.folder, build, self.inputs.file_name, job.resources.threads
        if not self.saves_figures:
            return {"report": write_page(*arguments)}
        report, *figures = write_page_and_figures(*arguments)
        return {"report": report, "figures": figures}


class PublishInputSpec(BaseInputSpec):
    out_dir = traits.Str(mandatory=True, desc="the output folder")
    key = traits.Str("results", usedefault=True, desc="earlier results of this key are replaced")
    prefix = traits.Str("", usedefault=True, desc="what precedes the names of combined results")
    files = _files("combined results")
    shape_file = InputFile(desc="the learned shape")
    shape_table = InputFile(desc="its table")
    local_files = _files("each location's responses, and their maps")
    report = InputFile(desc="the report")
    test_report = InputFile(desc="that of the tests of whole responses")
    figures = _files("the report's pictures")
    test_figures = _files("those of the tests' report")
    test_folders = traits.List(traits.Str(), desc="each test's folder")
    test_files = traits.List(_files("one test"), desc="the results of each test")
    spm_files = _files("images for SPM")
    part_prefixes = traits.List(
        traits.Str(), desc="the same for each run or subject; by default run-N/"
    )
    part_start = traits.Str(
        "", usedefault=True, desc="of their files, take those whose names start so"
    )
    part_files = traits.List(_files("one part"), desc="the results of each run or subject")
    feat_dirs = traits.List(Directory(exists=True), desc="each run's .feat folder")
    subset_prefixes = traits.List(traits.Str(), desc="the same for each subset of runs")
    subset_files = traits.List(_files("one subset"), desc="the results of each subset")


class PublishOutputSpec(TraitedSpec):
    out_dir = traits.Str(desc="the output folder")


class Publish(Step):
    """Copy results into the output folder, whole or not at all."""

    input_spec = PublishInputSpec
    output_spec = PublishOutputSpec
    always_run = True

    def compute(self, job: Job) -> dict[str, Any]:
        given, folder = self.inputs, job.folder
        parts, prefix = given.part_files or [], given.prefix
        parts = [[p for p in own if Path(p).name.startswith(given.part_start)] for own in parts]
        prefixes = given.part_prefixes or [f"run-{i + 1}/" for i in range(len(parts))]
        single = filter(None, (given.shape_file, given.shape_table, given.report))
        groups = [
            *zip(prefixes, parts, strict=False),
            *zip(given.subset_prefixes or (), given.subset_files or (), strict=True),
            (prefix + "figures/", given.figures or ()),
            (prefix + "spm/", given.spm_files or ()),
            (prefix, [*(given.files or ()), *(given.local_files or ()), *single]),
        ]
        sources = {start + Path(path).name: Path(path) for start, paths in groups for path in paths}
        for start, path in zip(prefixes, given.feat_dirs or (), strict=False):
            sources[start[:-1] + ".feat"] = Path(path)
        # Under iterables, each iteration gets Nipype's own folder name, as with a DataSink.
        iteration = list(takewhile(lambda name: name.startswith("_"), reversed(folder.parts[:-1])))
        out = Path(given.out_dir, *reversed(iteration))
        if sources:
            publish(sources, out, given.key)
        self._publish_tests(out)
        (folder / RECEIPT).touch()
        return {"out_dir": out}

    def _publish_tests(self, out: Path) -> None:
        """Each test is an analysis of its own, and keeps a copy of the latest page that has it."""
        given = self.inputs
        page = Path(given.test_report) if given.test_report else None
        for start, paths in zip(given.test_folders or (), given.test_files or (), strict=True):
            sources = {start + Path(path).name: Path(path) for path in paths}
            if page:
                sources[f"{start}report.html"] = page
            publish(sources, out, f"{given.key}_{Path(start).name}")
        if given.test_files:
            name = "tests_report.html" if command_in(out / given.prefix) else "report.html"
            sources = {given.prefix + name: page} if page else {}
            for figure in map(Path, given.test_figures or ()):
                sources[f"{given.prefix}figures/tests_{figure.name}"] = figure
            publish(sources, out, f"{given.key}_tests")
