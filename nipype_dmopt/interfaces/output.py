"""The nodes that export, report and publish results."""

from collections.abc import Sequence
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
from .inputs import read_run

if TYPE_CHECKING:
    from ..report.page import Page

RECEIPT = "dmopt-published"  # an empty file that Publish leaves in its own folder when it is done


def _files(desc: str) -> Any:
    return traits.List(File(exists=True), desc=desc)


class ExportInputSpec(BaseInputSpec):
    summary_file = InputFile(mandatory=True, desc="combined results")
    run_summaries = traits.List(InputFile(), mandatory=True, desc="each run's results")
    fsl = traits.Bool(
        default_value=True, usedefault=True, desc="write FSL's files as well as SPM's"
    )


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
        results = Results(self.inputs.summary_file)
        if not isinstance(results.masked_space.space, Grid):
            return {}
        outputs: dict[str, Any] = {}
        if self.inputs.fsl:
            outputs |= export_fsl(results, job.folder / "stats")
        runs = [Results(path) for path in self.inputs.run_summaries]
        return outputs | export_spm(results, runs, job.folder / "spm")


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
        run = read_run(self.inputs.run_file)
        results = Results(self.inputs.summary_file)
        all_runs = map(Results, self.inputs.run_summaries)
        return {"feat_dir": export_feat(run, results, all_runs, job.folder / "run.feat")}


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
    """Write a subject's report.html. For another method, a subclass overrides `page`."""

    input_spec = ReportInputSpec
    output_spec = ReportOutputSpec
    saves_figures = False  # whether the pictures are written as SVG files too

    def page(self, title: str) -> "Page":
        """Build the page from the node's inputs."""
        from ..report.first_level import first_level_page

        inputs = self.inputs
        shape_file = inputs.shape_file or None
        return first_level_page(inputs.summary_file, inputs.run_summaries, shape_file, title)

    def compute(self, job: Job) -> dict[str, Any]:
        from ..report.page import write_page, write_page_and_figures  # matplotlib is slow to import

        build = partial(self.page, self.inputs.title or "")
        name = self.inputs.file_name
        cores = job.resources.threads
        if not self.saves_figures:
            return {"report": write_page(job.folder, build, name, cores)}
        report, *figures = write_page_and_figures(job.folder, build, name, cores)
        return {"report": report, "figures": figures}


class PublishInputSpec(BaseInputSpec):
    # A prefix is put before a file's name, and may be a folder: "run-1/" or "sub-01_task-faces_".
    # A part is a run or a subject. `part_prefixes` and `subset_prefixes` are prefixes too.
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


def _by_published_name(prefix: str, paths: Sequence[str]) -> dict[str, Path]:
    """Return files by the names that they get in the output folder: a prefix, and their own."""
    return {prefix + Path(path).name: Path(path) for path in paths}


def _iteration_folders(node_folder: Path) -> list[str]:
    """Return the folders that Nipype put around a node's for iterables, the outermost first.

    Their names start with an underscore.
    """
    parents = reversed(node_folder.parts[:-1])
    innermost_first = list(takewhile(lambda name: name.startswith("_"), parents))
    return innermost_first[::-1]


class Publish(Step):
    """Copy results into the output folder, whole or not at all."""

    input_spec = PublishInputSpec
    output_spec = PublishOutputSpec
    always_run = True

    def compute(self, job: Job) -> dict[str, Any]:
        sources = self._sources()
        # Under iterables, each iteration gets Nipype's own folder name, as with a DataSink.
        out_dir = Path(self.inputs.out_dir, *_iteration_folders(job.folder))
        if sources:
            publish(sources, out_dir, self.inputs.key)
        self._publish_each_test(out_dir)
        if self.inputs.test_files:
            self._publish_tests_report(out_dir)
        (job.folder / RECEIPT).touch()
        return {"out_dir": out_dir}

    def _sources(self) -> dict[str, Path]:
        """Return every file but the tests', by its path in the output folder."""
        inputs = self.inputs
        part_files = inputs.part_files or []
        part_prefixes = inputs.part_prefixes
        if not part_prefixes:
            part_prefixes = [f"run-{index + 1}/" for index in range(len(part_files))]

        sources: dict[str, Path] = {}
        for prefix, paths in zip(part_prefixes, part_files, strict=False):
            matching = [path for path in paths if Path(path).name.startswith(inputs.part_start)]
            sources |= _by_published_name(prefix, matching)
        subsets = zip(inputs.subset_prefixes or (), inputs.subset_files or (), strict=True)
        for prefix, paths in subsets:
            sources |= _by_published_name(prefix, paths)
        sources |= _by_published_name(inputs.prefix + "figures/", inputs.figures or ())
        sources |= _by_published_name(inputs.prefix + "spm/", inputs.spm_files or ())
        sources |= _by_published_name(inputs.prefix, inputs.files or ())
        sources |= _by_published_name(inputs.prefix, inputs.local_files or ())
        for path in (inputs.shape_file, inputs.shape_table, inputs.report):
            if path:
                sources |= _by_published_name(inputs.prefix, [path])
        for prefix, feat_dir in zip(part_prefixes, inputs.feat_dirs or (), strict=False):
            run_name = prefix[:-1]  # without the closing "/" or "_"
            sources[f"{run_name}.feat"] = Path(feat_dir)
        return sources

    def _publish_each_test(self, out_dir: Path) -> None:
        """Publish each test as an analysis of its own, with the latest page that has it."""
        inputs = self.inputs
        for folder, paths in zip(inputs.test_folders or (), inputs.test_files or (), strict=True):
            sources = _by_published_name(folder, paths)
            if inputs.test_report:
                sources[f"{folder}report.html"] = Path(inputs.test_report)
            publish(sources, out_dir, f"{inputs.key}_{Path(folder).name}")

    def _publish_tests_report(self, out_dir: Path) -> None:
        """Publish the page of all the tests, and its figures."""
        inputs = self.inputs
        name = "report.html"
        if command_in(out_dir / inputs.prefix):  # another command's results have that name
            name = "tests_report.html"
        sources = {}
        if inputs.test_report:
            sources[inputs.prefix + name] = Path(inputs.test_report)
        sources |= _by_published_name(f"{inputs.prefix}figures/tests_", inputs.test_figures or ())
        publish(sources, out_dir, f"{inputs.key}_tests")
