"""What `compare --test` writes from subjects' stored responses, against the methods on arrays."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from nipype_dmopt.inference.design import GroupDesign
from nipype_dmopt.inference.neighbours import Neighbourhood
from nipype_dmopt.inference.sign_flips import sign_flips
from nipype_dmopt.io.stored.provenance import RunFacts, RunFiles, Settings
from nipype_dmopt.io.stored.records import read_record, write_record
from nipype_dmopt.io.stored.responses import (
    Cohort,
    ContrastResponse,
    ResponseTest,
    SubjectResponses,
)
from nipype_dmopt.methods.responses.curves import (
    GroupCurve,
    describe_difference,
    differ_beyond_scatter,
)
from nipype_dmopt.methods.responses.inference import questions, whole_response_test
from nipype_dmopt.model.contrasts import Contrast
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions, NoiseOptions
from nipype_dmopt.options.lowrank import LowRankOptions
from nipype_dmopt.options.responses import ResponseTestOptions
from nipype_dmopt.steps.responses.group import run_tests
from tests.helpers import load, read_json, read_tsv, write_image

SIZE = 24
SHARED = np.setdiff1d(np.arange(SIZE), [1, 7, 20])  # which the first three files lack in turn
DIFFERENCE = Contrast("a less b", ({"a": 1.0, "b": -1.0},))
BOTH = Contrast("both", ({"a": 1.0}, {"b": 1.0}), "F")
FLIPS = LowRankOptions(permutations=40, seed=3, fwe_alpha=0.2)
PREFIXES = {"response": "", "canonical": "canonical_", "shape": "shape_"}


def random_responses(contrast, n_files, effects=0.0, seed=0):
    """All files' responses, stacked. `effects` are added to the first three of five curves."""
    rng = np.random.default_rng(seed)
    n_rows = len(contrast.rows)
    in_all_curves = rng.normal(size=(n_files, n_rows, 5, SIZE)).astype(np.float32)
    in_all_curves[:, :, :3] += effects
    coefficients = in_all_curves[:, :, :3] + rng.normal(0, 0.3, (n_files, n_rows, 3, SIZE))
    subtracted = rng.normal(size=coefficients[:, :1].shape) + np.array([[25], [0], [0]])
    return ContrastResponse(
        contrast,
        duration=np.geomspace(0.5, 9, n_files),
        canonical=(coefficients[:, :, :1] + 0.4 * in_all_curves[:, :, 4:]).astype(np.float32),
        coefficients=coefficients.astype(np.float32),
        sides=np.hstack([subtracted, subtracted + coefficients[:, :1]]).astype(np.float32),
        in_all_curves=in_all_curves,
        mixing=np.eye(3, 5) + rng.normal(0, 0.1, (n_files, n_rows, 3, 5)),
    )


def write_subjects(tests, shape=(SIZE, 1, 1), without_sides=()):
    """Store each file's part of the stacked `tests`. The last is a copy of the first scan."""
    bold = str(write_image(Path("space.nii"), np.ones((*shape, 2)), tr=2))
    n_files = len(tests[0].duration)
    files = []
    for number in range(n_files):
        locations = np.setdiff1d(np.arange(SIZE), [1, 7, 20][number : number + 1])
        responses = []
        for test in tests:
            maps = {
                name: getattr(test, name)[number][..., locations]
                for name in ("canonical", "coefficients", "sides", "in_all_curves")
            }
            if number in without_sides:
                maps["sides"] = None
            duration = test.duration[number]
            responses.append(replace(test, duration=duration, mixing=test.mixing[number], **maps))
        facts = RunFacts(1.5 + 0.1 * number, 0.7, 128, 90, confounds=[], censored_volumes=[])
        signature = np.random.default_rng(number % (n_files - 1)).bytes(32).hex()
        record = SubjectResponses(
            settings=Settings(OptionsInForce(DataOptions(scaling="none"), NoiseOptions()), [facts]),
            inputs=(RunFiles(bold=(f"run{number}.nii",), signature=signature),),
            bold=(bold,),
            notes=[f"Note {number % 2}."],
            locations=locations,
            mean=500.0 + locations + 100 * number,
            responses=responses,
        )
        files.append(write_record(Path(f"subject{number}.npz"), record))
    return files


def cohort_of(n_subjects, groups=(), covariates=None, within=None):
    labels = [f"s{number}" for number in range(n_subjects)]
    return Cohort(labels, list(groups), covariates or {}, ["Of the cohort."], within)


def run(files, cohort, flips=FLIPS):
    """Make the tests, and return their folders."""
    options = OptionsInForce(flips, ResponseTestOptions(response_shapes=3))
    return [writer.folder for writer in run_tests(files, cohort, options, Path("out"))]


def whole_map(folder, name):
    return load(folder / f"{name}.nii.gz").ravel(order="F")


def summary_of(folder):
    return read_record(folder / "summary.json", ResponseTest)


def in_the_mean_design(test):
    return (test.mixing.mean(axis=0) @ test.in_all_curves).astype(np.float32)


def outcomes_of(canonical, coefficients, design, flips=FLIPS, neighbours=None):
    signs = sign_flips(len(canonical), flips.permutations, flips.seed)
    asked = questions(canonical[..., SHARED], coefficients[..., SHARED], design)
    return {
        question: whole_response_test(statistics, signs, flips, neighbours)
        for question, statistics in asked.items()
    }


def assert_p_maps(folder, outcomes):
    for question, outcome in outcomes.items():
        maps = {
            "corrected_p": outcome.corrected_p,
            "p": outcome.p,
            "fdr_p": stats.false_discovery_control(outcome.p),
            "statistic": outcome.statistic,
        }
        for name, expected in maps.items():
            values = whole_map(folder, PREFIXES[question] + name)
            assert_allclose(values[SHARED], expected, atol=1e-4)
            assert_array_equal(np.delete(values, SHARED), name != "statistic")


def assert_amplitude(folder, stem, curve):
    expected = curve.measures()["amplitude"].value
    assert_allclose(whole_map(folder, f"{stem}_amplitude")[SHARED], expected, atol=1e-4)


def verdict_at(index, first, second, shapes_differ):
    before = first.measures()
    after = second.measures()
    size, rise = (
        np.array((after[kind] - before[kind]).interval(first.design))[:, index]
        for kind in ("amplitude", "rise_time")
    )
    amplitudes = np.array([before["amplitude"].value[index], after["amplitude"].value[index]])
    may_be_scatter = not differ_beyond_scatter(first, second, index)
    return describe_difference(
        amplitudes, size, rise, shapes_differ=shapes_differ, may_be_scatter=may_be_scatter
    )


def test_groups_are_compared_in_their_mean_design_with_their_covariates():
    groups = "xyxxyyxyxxyxy"
    ages = np.random.default_rng(1).normal(40, 9, 13)
    is_y = np.array([group == "y" for group in groups])
    differences = np.random.default_rng(0).normal(0, 1, (3, SIZE)) * np.geomspace(0.5, 9, SIZE)
    common = np.outer([1, 0.1, 0], np.resize([14, 1.5, -9], SIZE))
    test = random_responses(DIFFERENCE, 13, common + is_y[:, None, None, None] * differences)
    (folder,) = run(write_subjects([test]), cohort_of(13, groups, {"age": ages.tolist()}))

    design = GroupDesign.of(groups, {"age": ages})
    coefficients = in_the_mean_design(test)
    outcomes = outcomes_of(test.canonical, coefficients, design)
    assert_p_maps(folder, outcomes)
    duration = np.median(test.duration)
    x, y = (
        GroupCurve(coefficients[:, 0][..., SHARED], design, group, duration) for group in (0, 1)
    )
    assert_amplitude(folder, "group-y", y)

    summary = summary_of(folder)
    passes = {question: outcome.corrected_p <= 0.2 for question, outcome in outcomes.items()}
    assert (passes["shape"] & ~passes["response"]).any()
    assert summary.found == {question: passed.sum() for question, passed in passes.items()}
    assert summary.found_by_both == np.sum(passes["response"] & passes["canonical"])
    assert summary.curves == {"group-x": "x", "group-y": "y"}
    assert summary.differences == {"difference": ("group-x", "group-y")}

    is_shown = passes["response"] | passes["shape"]
    shown = [index for index in np.argsort(-outcomes["response"].statistic) if is_shown[index]]
    for index, peak in zip(shown, summary.peaks, strict=True):
        assert peak.location == SHARED[index]
        assert peak.name == f"voxel {SHARED[index]}"
        assert peak.p == {name: outcome.corrected_p[index] for name, outcome in outcomes.items()}
        assert peak.verdicts == {
            "difference": verdict_at(index, x, y, bool(passes["shape"][index]))
        }
    assert len({peak.verdicts["difference"] for peak in summary.peaks}) > 4


def test_one_group_keeps_its_own_coefficients_and_has_the_sides_of_a_difference():
    shape = (6, 4, 1)
    effects = np.zeros((3, SIZE))
    effects[0, [2, 3, 8]] = -9
    effects[1, [17, 23]] = 5
    test = random_responses(DIFFERENCE, 9, effects)
    flips = replace(FLIPS, correction="cluster", cluster_threshold=0.01)
    (folder,) = run(write_subjects([test], shape), cohort_of(9), flips)

    design = GroupDesign.of("x" * 9)
    neighbours = Neighbourhood.of(shape, SHARED)
    outcomes = outcomes_of(test.canonical, test.coefficients, design, flips, neighbours)
    assert_p_maps(folder, outcomes)
    subtracted, added = (
        GroupCurve(test.sides[:, side][..., SHARED], design, 0, test.duration[4]) for side in (0, 1)
    )
    assert_amplitude(folder, "subtracted", subtracted)
    assert_amplitude(folder, "added", added)

    table = read_tsv(folder / "peaks.tsv")
    peaks = summary_of(folder).peaks
    assert table["peak"].tolist() == [1, 2]
    assert table["size"].tolist() == [3, 2]
    assert table["at"].str.lstrip("'").tolist() == [peak.name for peak in peaks]
    curves = read_tsv(folder / "curves.tsv").query("curve == 'added' and time == 6")
    at_peaks = np.searchsorted(SHARED, [peak.location for peak in peaks])
    verdicts = [verdict_at(index, subtracted, added, shapes_differ=None) for index in at_peaks]
    assert table["difference_verdict"].tolist() == verdicts
    assert_allclose(curves["mean"], added.band(np.array([6.0]), at_peaks)[0][0], atol=1e-4)
    figures = table.columns.drop(["peak", "at", "size", "difference_verdict"])
    assert len(figures) == 2 + 4 * 3 * 3
    for name in figures:
        assert_allclose(table[name], whole_map(folder, name)[SHARED[at_peaks]], 1e-5, err_msg=name)


def test_every_test_has_a_folder_that_says_how_it_was_made():
    tests = [random_responses(DIFFERENCE, 7), random_responses(BOTH, 7, seed=1)]
    flips = LowRankOptions(permutations=999, fwe_alpha=0.01)
    cohort = cohort_of(7)
    folders = run(write_subjects(tests, without_sides=[5]), cohort, flips)
    assert folders == [Path("out/test-aLessB"), Path("out/test-both")]
    design = GroupDesign.of("x" * 7)
    for folder, test in zip(folders, tests, strict=True):
        outcomes = outcomes_of(test.canonical, test.coefficients, design, flips)
        assert_p_maps(folder, outcomes)
        summary = summary_of(folder)
        assert summary.contrast == test.contrast
        assert summary.differences == {}
        (strongest,) = summary.peaks  # although nothing can pass
        assert strongest.location == SHARED[outcomes["response"].statistic.argmax()]

    assert_array_equal(whole_map(folder, "mask"), np.isin(np.arange(SIZE), SHARED))
    assert_array_equal(whole_map(folder, "background")[SHARED], 500 + SHARED)
    assert summary.voxels == len(SHARED)
    assert summary.extension == ".nii.gz"
    assert summary.permutations == 2**6
    assert summary.trial_duration == pytest.approx(test.duration[3])
    assert list(summary.cohort.subjects) == cohort.subjects
    assert not summary.cohort.notes
    *notes, of_the_copy = summary.warnings
    assert notes == ["Of the cohort.", "Note 0.", "Note 1."]
    assert "run0.nii has the same noise as 'run6.nii'" in of_the_copy
    assert [files.bold for files in summary.runs] == [(f"run{n}.nii",) for n in range(7)]
    assert "1.5" in summary.preparation[0] and "2.1 s" in summary.preparation[0]
    assert any("Volumes were weighted" in sentence for sentence in summary.preparation)

    words = {
        "mask": "locations analysed",
        "background": "first run's mean",
        "corrected_p": "the family-wise p that the whole response",
        "fdr_p": "the FDR-adjusted p",
        "canonical_p": "the uncorrected p of the same question",
        "statistic": "scale of z",
    }
    settings = {"scaling": "none", "permutations": 999, "response_shapes": 3}
    for name, phrase in words.items():
        sidecar = read_json(folder / f"{name}.json")
        assert phrase in sidecar["description"]
        assert settings.items() <= sidecar["settings"].items()


def test_a_difference_is_not_put_into_words_where_no_test_passed():
    test = random_responses(DIFFERENCE, 6, effects=np.array([[9], [0], [0]]))
    (folder,) = run(write_subjects([test]), cohort_of(6), replace(FLIPS, fwe_alpha=0.01))
    (strongest,) = summary_of(folder).peaks
    assert strongest.estimates["difference"]["amplitude"].lower > 0
    assert strongest.verdicts == {"difference": "cannot tell"}


@pytest.mark.parametrize(
    ("contrast", "levels", "groups", "has_sides"),
    [
        (DIFFERENCE, "pq", "", True),
        (DIFFERENCE, "pqr", "", False),
        (BOTH, "pq", "", False),
        (DIFFERENCE, "pq", "xyxxyxy", False),
    ],
)
def test_a_repeated_measure_tests_later_levels_minus_the_first(contrast, levels, groups, has_sides):
    n_levels = len(levels)
    test = random_responses(contrast, 7 * n_levels)
    (folder,) = run(write_subjects([test]), cohort_of(7, groups, within=list(levels)))

    def changes(values):
        return np.hstack(
            [values[level::n_levels] - values[::n_levels] for level in range(1, n_levels)]
        )

    design = GroupDesign.of(groups or "x" * 7)
    coefficients = in_the_mean_design(test)
    assert_p_maps(folder, outcomes_of(changes(test.canonical), changes(coefficients), design))
    assert ("added" in summary_of(folder).curves) == has_sides
    if has_sides:
        later = coefficients[1::2, 0][..., SHARED]
        assert_amplitude(folder, "added", GroupCurve(later, design, 0, np.median(test.duration)))
