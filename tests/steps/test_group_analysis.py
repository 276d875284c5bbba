"""The files of a group analysis, from made-up fits, against SciPy."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.images.spaces import Grid, NamedRegions, Surface
from nipype_dmopt.io.stored.summaries import PlannedContrast
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import ClusterOptions, DataOptions
from nipype_dmopt.options.group import CorrectionOptions, GroupOptions
from nipype_dmopt.steps.group.analysis import peak_atlas_of, run_group
from nipype_dmopt.steps.group.inputs import prepare_group
from tests.helpers import read_json, read_tsv, write_tsv
from tests.reference.test_written_group import family_wise_p, flipped_t

from .made_up_fits import (
    GRID,
    PLACES,
    SIZE,
    assert_fields,
    assert_notes,
    entry,
    flat_map,
    sidecar,
    write_fit,
    write_map,
)

SUBJECTS = [*"cdefghi"]
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(3, 7, SIZE)).astype(np.float32)
EFFECTS = NOISE[0] + np.linspace(-4, 2, SIZE, dtype=np.float32)
IS_TESTED = np.arange(SIZE) > 1
LABELS = np.arange(SIZE) // 9 + 1
REGION_NAMES = ["low", "middle", "high"]
PLAIN = CorrectionOptions(fdr=0.02)


def fits_of(effects, name="a", **keywords):
    keywords.setdefault("mask", IS_TESTED)
    fits = []
    for number, values in enumerate(effects):
        fits.append(write_fit(f"fit{number}", {name: values}, **keywords))
    return fits


def analysed(fits, labels=SUBJECTS, correction=PLAIN, progress=None, **design):
    """Returns the summary."""
    options = OptionsInForce(GroupOptions(**design), correction)
    study = prepare_group(fits, labels[: len(fits)], options)
    extras = {"progress": progress} if progress else {}
    writer = run_group(study, options, Path("out"), **extras)
    assert set(writer.files) == {path for path in Path("out").rglob("*") if path.is_file()}
    return read_json("out/summary.json")


def write_atlas():
    write_tsv("atlas.tsv", {"index": [1, 2, 3], "name": REGION_NAMES})
    return str(write_map("atlas", LABELS))


def means_by_region(effects):
    means = [effects[..., IS_TESTED & (number == LABELS)].mean(axis=-1) for number in (1, 2, 3)]
    return np.stack(means, axis=-1)


def place_of(tested_index):
    return ", ".join(str(round(value)) for value in PLACES[IS_TESTED][tested_index])


def test_the_maps_of_the_mean_and_their_sidecars():
    summary = analysed(fits_of(EFFECTS, "go left"))
    test = stats.ttest_1samp(EFFECTS[:, IS_TESTED].astype(float), 0)
    z = np.sign(test.statistic) * stats.norm.isf(test.pvalue / 2)
    corrected_p = stats.false_discovery_control(test.pvalue)
    expected = {
        "effect": ("effect", EFFECTS[:, IS_TESTED].mean(axis=0)),
        "t": ("t", test.statistic),
        "p": ("p", test.pvalue),
        "corrected_p": ("p", corrected_p),
        "thresholded_z": ("z", z * (corrected_p <= 0.02)),
    }
    facts = {"contrast": "go left", "term": "mean", "effects": ["the mean"], "dof": 6}
    for name, (statistic, values) in expected.items():
        stem = f"out/contrast-goLeft/mean/{name}"
        assert_allclose(flat_map(stem)[IS_TESTED], values, 1e-4)
        assert_array_equal(flat_map(stem)[~IS_TESTED], statistic == "p")
        assert_fields(sidecar(stem), statistic=statistic, rank=1, unit="% if sustained", **facts)
        assert sidecar(stem)["correction"]["fdr"] == 0.02
    assert_fields(sidecar("out/contrast-goLeft/mean/clusters"), **facts)
    assert not Path("out/contrast-goLeft/mean/dof.json").exists()

    peak = np.abs(z).argmax()
    assert z[peak] < 0
    assert summary["terms"] == [
        {
            **facts,
            "folder": "contrast-goLeft/mean",
            "kind": "t",
            "subjects": 7,
            "survivors": np.sum(corrected_p <= 0.02),
            "peak_z": pytest.approx(z[peak], 1e-4),
            "peak": place_of(peak),
            "least_corrected_p": pytest.approx(corrected_p.min(), 1e-4),
        }
    ]


def test_the_summary_records_the_design_and_the_methods():
    fits = fits_of(EFFECTS[:3], options=[DataOptions(scaling="none")])
    summary = analysed(fits)
    assert_fields(
        summary,
        voxels=SIZE - 2,
        extension=".nii.gz",
        warnings=[],
        cohort={"subjects": SUBJECTS[:3], "groups": [], "covariates": {}, "notes": []},
        group_variances="unequal",
        permutations=None,
        unit="data units",
        meshes=[],
        inputs=[str(fit.path) for fit in fits],
    )
    assert_fields(summary["correction"], correction="fdr", fdr=0.02)
    assert Path("out/methods.txt").read_text().strip().split("\n\n") == summary["methods"]
    paragraph = summary["methods"][0]
    for words in ("3 subjects", "one-sample t tests", "false discovery rate of 0.02"):
        assert words in paragraph
    assert "lacked" not in paragraph
    assert "averaged" not in paragraph


def test_a_repeated_measure_is_a_paired_test_with_each_session_in_the_tables():
    before = EFFECTS[:4]
    after = before + NOISE[1, :4] + 1.5
    fits = fits_of([*before, after[0] + 0.5, *after[1:], after[0] - 0.5])
    within = ("pre",) * 4 + ("post",) * 5
    summary = analysed(fits, [*"cdefcdefc"], within=within, regions=write_atlas())
    t = stats.ttest_rel(after, before).statistic[IS_TESTED]
    assert_allclose(flat_map("out/contrast-a/within/t")[IS_TESTED], t, 1e-3)
    assert "effects from the runs of one level were averaged" in summary["methods"][0]
    assert [term["subjects"] for term in summary["terms"]] == [4, 4]
    assert_notes(summary["warnings"], "'c' has several folders")
    assert summary["cohort"]["notes"] == []

    sessions = np.stack([before, after], axis=1)
    peak = np.abs(t).argmax()
    peaks = read_tsv("out/peaks.tsv").query("term == 'within'")
    assert_allclose(peaks.effect, sessions[..., IS_TESTED][..., peak].ravel(), atol=1e-5)
    assert list(peaks.session) == ["pre", "post"] * 4
    assert set(peaks.contrast) == {"a"}
    assert peaks.region.str.endswith(place_of(peak)).all()
    assert set(peaks.locations) == {1}

    means = means_by_region(sessions)
    regions = read_tsv("out/regions.tsv")
    assert_allclose(regions.effect, means.ravel(), atol=1e-5)
    assert list(regions.subject) == list(np.repeat([*"cdef"], 6))
    assert list(regions.region) == REGION_NAMES * 8
    assert list(regions.locations) == [7, 9, 6] * 8
    assert set(regions.contrast) == {"a"}
    assert regions.group.isna().all()

    paired = stats.ttest_rel(means[:, 1], means[:, 0])
    change = np.mean(means[:, 1] - means[:, 0], axis=0)
    tests = read_tsv("out/region_tests.tsv").query("term == 'within' and contrast == 'a'")
    expected = {
        "effect": change,
        "standard_error": change / paired.statistic,
        "t": paired.statistic,
        "F": [np.nan] * 3,
        "dof": paired.df,
        "p": paired.pvalue,
        "fdr_p": stats.false_discovery_control(paired.pvalue),
    }
    assert list(tests) == ["contrast", "term", "region", *expected]
    assert_allclose(tests[list(expected)].T, list(expected.values()), 1e-4)


def test_three_groups_get_an_f_test_whose_peak_is_its_highest_z():
    groups = np.array([*"xxxyyzz"])
    effects = NOISE[0] + np.outer(groups == "z", LABELS == 3) * 12
    effects[:, 5] = [1, -1, 0.01, 2, -2, 3, -3]  # equal means, so that z is far below zero
    design = {"groups": tuple(groups), "group_variances": "equal", "regions": write_atlas()}
    summary = analysed(fits_of(effects), peak_atlas=write_atlas(), **design)
    cells = [effects[groups == name][:, IS_TESTED] for name in "xyz"]
    test = stats.f_oneway(*cells)
    z = stats.norm.isf(test.pvalue)
    assert -z.min() > z.max()
    assert_allclose(flat_map("out/contrast-a/groups/F")[IS_TESTED], test.statistic, 1e-3)
    assert_allclose(flat_map("out/contrast-a/groups/p")[IS_TESTED], test.pvalue, 1e-3)
    differences = [cell.mean(axis=0) - cells[0].mean(axis=0) for cell in cells[1:]]
    assert_allclose(flat_map("out/contrast-a/groups/effect")[IS_TESTED].T, differences, atol=1e-5)
    assert nib.load("out/contrast-a/groups/F.nii.gz").header.get_intent()[1] == (2, 4)
    assert_fields(sidecar("out/contrast-a/groups/effect"), effects=["y − x", "z − x"], rank=2)
    assert_fields(summary["terms"][1], kind="F", dof=4, peak=place_of(z.argmax()))
    assert set(read_tsv("out/contrast-a/groups/clusters.tsv").region) == {"high"}
    assert summary["group_variances"] == "equal"
    assert "The groups shared one variance" in summary["methods"][0]
    assert "The amplitude of 'a' differs" in summary["warnings"][-1]

    by_region = stats.f_oneway(*[means_by_region(effects[groups == name]) for name in "xyz"])
    tests = read_tsv("out/region_tests.tsv").query("term == 'groups'")
    assert_allclose(tests[["F", "p"]].T, by_region, 1e-4)
    assert tests[["effect", "standard_error", "t"]].isna().all(axis=None)
    assert list(read_tsv("out/regions.tsv").group) == list(np.repeat(groups, 3))


def test_timing_is_not_blamed_where_the_groups_do_not_differ():
    effects = [EFFECTS[0], EFFECTS[0] + 0.1] * 3
    summary = analysed(fits_of(effects), groups=tuple("xxxyyy"))
    assert [bool(term["survivors"]) for term in summary["terms"]] == [True, False]
    assert_notes(summary["warnings"], "Group 'x' has only 3", "Group 'y' has only 3")
    assert "Welch" in summary["methods"][0]


def test_a_family_wise_p_at_the_level_passes_and_the_flips_are_counted():
    correction = CorrectionOptions(correction="max", fwe_alpha=2 / 64)
    stages = {}
    summary = analysed(fits_of(EFFECTS), correction=correction, progress=stages.__setitem__)
    expected = family_wise_p(np.abs(flipped_t(EFFECTS[:, IS_TESTED].astype(float))))
    assert 2 / 64 in expected
    assert_allclose(flat_map("out/contrast-a/mean/corrected_p")[IS_TESTED], expected)
    assert summary["terms"][0]["survivors"] == np.sum(expected <= 2 / 64)
    table = read_tsv("out/contrast-a/mean/clusters.tsv")
    assert table["size"].sum() == np.sum(expected <= 2 / 64)
    assert table.corrected_p.min() == pytest.approx(expected.min(), 1e-3)
    assert summary["permutations"] == 64
    assert "over 64 sign flips" in summary["methods"][0]
    assert_notes(list(stages), "Contrast 'a', sign flips for 'mean'")


def test_the_peak_is_the_strongest_location_that_passes():
    effects = NOISE[1] * 0.3
    effects[:, 12:] += 2.5
    effects[:, 3] = -1 + NOISE[2, :, 3] / 25  # stronger, but alone
    effects[:, 4:12] += np.c_[[1, -1, 1, -1, 1, -1, 1]] * 2  # a heavy cluster under one flip
    correction = CorrectionOptions(correction="cluster", cluster_threshold=0.01, fwe_alpha=1 / 64)
    summary = analysed(fits_of(effects), correction=correction)
    z = flat_map("out/contrast-a/mean/z")
    passes = flat_map("out/contrast-a/mean/corrected_p") <= 1 / 64
    assert np.abs(z).argmax() == 3
    assert not passes[3]
    assert summary["terms"][0]["peak_z"] == pytest.approx(z[passes].max(), 1e-5)


def test_a_contrast_is_tested_on_those_who_have_it_if_they_are_most():
    plan = PlannedContrast(0.8, 1.0, 1.0, 1.0)
    fits = []
    for number, values in enumerate(EFFECTS[:5]):
        entries = [entry("any", kind="F"), entry("rare")][: 1 + (number < 2)]
        entries += [entry("a", planned=plan)] * (number != 1)
        mask = np.arange(SIZE) > 5 * (number == 4)
        fits.append(
            write_fit(f"fit{number}", {"a": values}, {"a": 2.5}, mask=mask, entries=entries)
        )
    spheres = {"name": ["near", "far"], "x": [0, 90], "y": 0, "z": 0}
    anatomical = str(write_map("T1w", LABELS))
    summary = analysed(fits, regions=str(write_tsv("spheres.tsv", spheres)), anatomical=anatomical)
    assert_notes(
        summary["warnings"],
        "'any' is not tested",
        "'rare' is not tested",
        "'a' is tested without subject 'd'.",
        "subject 'g' (78%)",
        "leaves out 'far'",
    )
    assert [(term["contrast"], term["subjects"]) for term in summary["terms"]] == [("a", 4)]
    t = stats.ttest_1samp(EFFECTS[[0, 2, 3, 4], 6:], 0).statistic
    assert_allclose(flat_map("out/contrast-a/mean/t")[6:], t, 1e-4)
    assert_array_equal(flat_map("out/contrast-a/mean/dof"), [0] + [2] * 5 + [3] * 18)
    assert "that some subjects lacked" in summary["methods"][0]
    assert sidecar("out/background")["description"].startswith(anatomical)
    for name, value in (("within_variance", 2.5), ("noise", np.sqrt(2.5) / 0.8)):
        assert_allclose(flat_map(f"out/contrast-a/mean/{name}")[1:], value, 1e-5)
        assert sidecar(f"out/contrast-a/mean/{name}")["description"].endswith("plan --earlier'")


def test_a_contrast_that_half_of_one_group_lacks_is_not_tested():
    fits = [write_fit(f"fit{number}", entries=[entry(name)]) for number, name in enumerate("aaaab")]
    with pytest.raises(InputError, match="The subjects share no t contrast"):
        analysed(fits, groups=tuple("xxxyy"))


@pytest.mark.parametrize("space", [NamedRegions(("p", "q", "r")), Grid((3, 1, 1), GRID.affine)])
def test_regions_form_no_clusters(space):
    summary = analysed(fits_of(EFFECTS[:3, :3], space=space, mask=True))
    assert summary["extension"] == space.extension
    assert not list(Path("out").rglob("clusters.tsv"))


@pytest.mark.parametrize(("given", "used"), [((), "fitted.gii"), (("given.gii",), "given.gii")])
def test_the_mesh_is_the_one_given_or_else_that_of_the_fits(given, used):
    points = nib.gifti.GiftiDataArray(np.eye(3, dtype=np.float32), "pointset")
    triangle = nib.gifti.GiftiDataArray(np.array([[0, 1, 2]], np.int32), "triangle")
    nib.GiftiImage(darrays=[points, triangle]).to_filename(used)
    options = [DataOptions(surface=("fitted.gii",))]
    fits = fits_of(EFFECTS[:3, :3], space=Surface(3), mask=True, options=options)
    summary = analysed(fits, surface=given)
    assert [Path(mesh).name for mesh in summary["meshes"]] == [used]


@pytest.mark.parametrize(
    ("given", "earlier", "expected"),
    [
        ("new.nii", "kept.nii", "new.nii"),
        (None, "kept.nii", "kept.nii"),
        (None, "gone.nii", None),
        (None, None, None),
    ],
)
def test_peaks_are_named_by_the_given_atlas_or_else_by_the_fits(given, earlier, expected):
    Path("kept.nii").touch()
    atlas = peak_atlas_of(given, OptionsInForce(ClusterOptions(peak_atlas=earlier)))
    assert (atlas and Path(atlas).name) == expected
