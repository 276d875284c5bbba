"""The LowRankGLM interface."""

from typing import Any

from nipype import Workflow
from nipype.interfaces.base import File, traits

from ..errors import listing
from ..graphs.direct import run_in_folder
from ..graphs.maker import NodeMaker, pass_on
from ..graphs.study import add_comparison, add_tests
from ..io.files import stem_of
from ..io.stored.records import read_record
from ..io.stored.results import Results, map_stem
from ..io.stored.summaries import SUMMARY, Comparison
from ..nodes.base import Job, Step, warn
from ..nodes.lowrank import LowRankGLMInputSpec
from ..nodes.responses import ResponseTestOutputs
from ..options.checks import check_comparison
from ..options.lowrank import LowRankOptions
from ..options.responses import ResponseTestOptions
from ..steps.lowrank.compare import compare_subjects

_FOLDERS = {"tests": "", "compare": "", "shapes": "", "fit": "subject-{number}"}


class LowRankGLMOutputSpec(ResponseTestOutputs):
    selected_mask = File(exists=True, desc="where the two responses differ")
    corrected_p = File(exists=True, desc="the comparison's family-wise p, or else a lone test's")
    height_difference = File(exists=True, desc="first minus second condition, in peak height")
    latency_difference = File(exists=True, desc="first minus second condition, in seconds")
    hrf_images = traits.List(File(exists=True), desc="each condition's response, as a 4D image")
    summary_file = File(exists=True, desc="clusters, penalties and warnings, as JSON")
    out_files = traits.List(File(exists=True), desc="every group map, table and sidecar")
    subject_shapes = traits.List(File(exists=True), desc="for each subject, the others' shape")
    effect_maps = traits.List(
        File(exists=True), desc="the effect of one contrast, for each subject who has it"
    )
    contrast_name = traits.Str(
        desc="that contrast: the first t contrast, by default the difference"
    )
    effect_subjects = traits.List(traits.Str(), desc="those subjects")
    variance_maps = traits.List(File(exists=True), desc="their variances")


def _first_contrast(fits: dict[str, Results]) -> dict[str, Any]:
    """Its maps, by its name, so that no other takes its place in a subject who lacks it."""
    asked = max((fit.summary.all_contrasts or () for fit in fits.values()), key=len)
    name = next((each.name for each in asked if each.kind == "t"), None)
    labels = {s: c.label for s, fit in fits.items() for c in fit.contrasts if c.name == name}
    if name and (lacking := [each for each in fits if each not in labels]):
        warn([f"effect_maps leaves out subject {listing(lacking)}, who lacks contrast {name!r}."])
    return {"contrast_name": name, "effect_subjects": list(labels)} | {
        f"{stat}_maps": [fits[subject].file(map_stem(stat, own)) for subject, own in labels.items()]
        for stat in ("effect", "variance")
    }


class LowRankGLM(Step):
    """Find where two conditions' responses differ, in height or shape, across subjects.

    By default a permutation test controls the family-wise error (after Zhang et al. 2018). With
    `test`, it tests any contrast's whole response, or its difference between `groups`.

    Condition k's responses are Uₖ·Vₖ: a few shapes (splines × rank) times their amounts (rank ×
    voxels). They are fitted under penalties on roughness, on differences between neighbours, and on
    ‖V₁ − V₂‖ in each voxel (eq. 5; doi:10.1016/j.neuroimage.2017.12.032). Heights are in percent
    signal change, and latencies in seconds.

    Examples
    --------
    >>> from pathlib import Path
    >>> subjects = [f"sub-0{number}" for number in range(1, 9)]
    >>> test = LowRankGLM(conditions=["faces", "houses"], first_level=False)
    >>> test.inputs.bold_files = [f"{each}_bold.nii.gz" for each in subjects]
    >>> test.inputs.events_files = [f"{each}_events.tsv" for each in subjects]
    >>> Path(test.run().outputs.selected_mask).name
    'selected_mask.nii.gz'
    >>> whole = LowRankGLM(test=["faces"], bold_files=test.inputs.bold_files)
    >>> whole.inputs.events_files = test.inputs.events_files
    >>> Path(whole.run().outputs.test_corrected_p[0]).parts[-2:]
    ('test-faces', 'corrected_p.nii.gz')
    """

    input_spec = LowRankGLMInputSpec
    output_spec = LowRankGLMOutputSpec

    def compute(self, job: Job) -> dict[str, Any]:
        given, has_tests = self.inputs, bool(job.options[ResponseTestOptions].test)
        if given.statistics_files:  # it is a node of a study's graph
            return self._compare(job)
        check_comparison(job.options, bool(given.conditions))
        workflow, node = Workflow("study"), NodeMaker.within(job)
        if given.conditions or not has_tests:
            comparer = LowRankGLM(first_level=False)
            pass_on(given, add_comparison(workflow, node, comparer, given.first_level)[0])
        if has_tests:
            pass_on(given, add_tests(workflow, node)[0])
        outputs = run_in_folder(workflow, job.folder, _FOLDERS)
        found: dict[str, Any] = {"out_files": [], "subject_shapes": [], **outputs.get("tests", {})}
        if len(found.get("test_corrected_p", ())) == 1:
            found["corrected_p"] = found["test_corrected_p"][0]
        found |= outputs.get("compare", {}) | outputs.get("shapes", {})
        found["out_files"] += [path for own in found.get("test_files", ()) for path in own]
        if "fit" in outputs:
            fits = map(Results, outputs["fit"]["summary_file"])
            found |= _first_contrast(dict(zip(outputs["prepare"]["subjects"], fits, strict=True)))
        return found

    def _compare(self, job: Job) -> dict[str, Any]:
        files, options = self.inputs.statistics_files, job.options[LowRankOptions]
        written = compare_subjects(files, options, job.folder, job.resources.threads).files
        warn(read_record(job.folder / SUMMARY, Comparison).warnings)
        maps = [path for path in written if path.suffix != ".json"]
        names = ("selected_mask", "corrected_p", "height_difference", "latency_difference")
        return {
            **{stem_of(path): path for path in maps if stem_of(path) in names},
            "hrf_images": [path for path in maps if stem_of(path).endswith("_hrf")],
            "summary_file": job.folder / SUMMARY,
            "out_files": written,
        }
