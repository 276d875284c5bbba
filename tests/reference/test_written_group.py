"""The files of `dmopt group`, against SciPy and nibabel on the subjects' maps."""

from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

from tests.cli.test_model_graph import node
from tests.helpers import load, read_json, read_tsv, statmap, succeed

from . import awkward_study as truth
from . import test_group_nodes as nodes
from .awkward_study import GROUPS, IS_OLD, MASKS, SUBJECTS

TESTED = (MASKS[IS_OLD].mean(axis=0) > 0.5) & (MASKS[~IS_OLD].mean(axis=0) > 0.5)
REGIONS = {"higher": truth.HIGHER, "negative": [truth.NEGATIVE], "silent": [2, 4]}
QUICK = "--nprocs", 1, "--no-report"


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    study = truth.written_study(tmp_path_factory.getbasetemp())
    folders = [study.folder / label for label in SUBJECTS]
    for bold, events, folder in zip(study.bold, study.events, folders, strict=True):
        flags = "--method", "canonical", "--contrast", "a", "--out", folder
        succeed("fit", "--bold", bold, "--events", events, *flags, *QUICK)
    return np.array(folders)


@pytest.fixture(scope="module")
def effects(fits):
    return subjects_maps(fits, "effect")


@pytest.fixture(scope="module")
def out(fits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("group")
    labels = np.zeros(truth.SHAPE)
    for number, planes in enumerate(REGIONS.values(), 1):
        labels[planes] = number
    atlas = truth.write_volume(folder / "atlas.nii", labels)
    (folder / "atlas.tsv").write_text("index\tname\n1\thigher\n2\tnegative\n3\tsilent\n")
    design = "--subjects", *SUBJECTS, "--groups", *GROUPS
    flags = "--regions", atlas, "--peak-atlas", atlas, "--out", folder / "out"
    succeed("group", *fits, *design, *flags, *QUICK)
    return folder / "out"


def subjects_maps(fits, statistic):
    return np.where(MASKS, [statmap(fit, "a", statistic) for fit in fits], np.nan)


def term_map(out, term, name):
    return load(out / f"contrast-a/{term}/{name}.nii.gz")


def welch(values, term):
    """The mean of two groups' means is half of their difference, once one's sign is turned."""
    old = values[IS_OLD]
    young = values[~IS_OLD]
    if term == "mean":
        old = old / 2
        young = -young / 2
    test = stats.ttest_ind(old, young, equal_var=False, nan_policy="omit")
    return np.nanmean(old, axis=0) - np.nanmean(young, axis=0), test


def test_the_mask_the_coverage_and_the_background(out):
    assert_array_equal(load(out / "mask.nii.gz"), TESTED)
    assert_array_equal(load(out / "coverage.nii.gz"), MASKS.sum(axis=0))
    baseline = truth.BASELINE[TESTED]
    assert_allclose(load(out / "background.nii.gz")[TESTED], baseline / np.median(baseline), 2e-3)
    for path in out.rglob("*.nii.gz"):
        assert_allclose(nib.load(path).affine, truth.AFFINE, atol=1e-5)


@pytest.mark.parametrize("term", ["mean", "groups"])
def test_a_terms_maps_are_welchs(out, effects, term):
    effect, test = welch(effects[:, TESTED], term)
    dof = np.minimum(test.df, stats.hmean(test.df))
    p = 2 * stats.t.sf(np.abs(test.statistic), dof)
    z = np.sign(effect) * stats.norm.isf(p / 2)
    corrected_p = stats.false_discovery_control(p)
    expected = {
        "effect": effect,
        "variance": (effect / test.statistic) ** 2,
        "t": test.statistic,
        "dof": dof,
        "p": p,
        "z": z,
        "corrected_p": corrected_p,
        "thresholded_z": z * (corrected_p <= 0.05),
    }
    for name, values in expected.items():
        written = term_map(out, term, name)
        assert_allclose(written[TESTED], values, 2e-3, err_msg=name)
        assert_array_equal(written[~TESTED], name in ("p", "corrected_p"))


@pytest.mark.parametrize("term", ["mean", "groups"])
def test_the_clusters_are_scipys_and_lie_where_nibabel_puts_them(out, term):
    z = term_map(out, term, "thresholded_z")
    corrected_p = term_map(out, term, "corrected_p")
    clusters = []
    for sign in (1, -1):
        labels, count = ndimage.label(sign * z > 0)
        clusters += [labels == number for number in range(1, count + 1)]
    clusters.sort(key=lambda members: -np.abs(z[members]).max())
    table = read_tsv(out / f"contrast-a/{term}/clusters.tsv")
    main_rows = table.dropna(subset="size")
    assert main_rows.peak_z.min() < 0 < main_rows.peak_z.max()
    for members, row in zip(clusters, main_rows.itertuples(), strict=True):
        peak = ndimage.maximum_position(np.abs(z) * members)
        assert_allclose([row.x, row.y, row.z], truth.millimetres(peak), atol=0.006)
        assert row.size == members.sum()
        assert row.corrected_p == pytest.approx(corrected_p[members].min(), 1e-3)

    assert len(table) > len(main_rows)
    for row in table.itertuples():
        indices = nib.affines.apply_affine(np.linalg.inv(truth.AFFINE), [row.x, row.y, row.z])
        peak = tuple(indices.round().astype(int))
        assert row.at == truth.in_words(peak)
        assert row.peak_z == pytest.approx(z[peak], abs=1e-4)
        if np.isnan(row.size):
            assert abs(z[peak]) == ndimage.maximum_filter(np.sign(z[peak]) * z, 3)[peak]
        for name, planes in REGIONS.items():
            assert (row.region == name) == (peak[0] in planes)


@pytest.mark.parametrize("term", ["mean", "groups"])
def test_the_summary_and_the_subjects_effects_at_the_peak(out, effects, term):
    z = term_map(out, term, "z")
    corrected_p = term_map(out, term, "corrected_p")
    peak = ndimage.maximum_position(np.abs(z))
    table = read_tsv(out / "peaks.tsv").query("term == @term")
    assert list(table.subject) == SUBJECTS
    assert list(table.group) == list(GROUPS)
    assert set(table.region) == {truth.in_words(peak)}
    assert_allclose(table.effect, effects[:, *peak], 1e-5)

    entries = {entry["term"]: entry for entry in read_json(out / "summary.json")["terms"]}
    assert entries[term]["peak"] == truth.in_words(peak)
    assert entries[term]["peak_z"] == pytest.approx(z[peak], 1e-5)
    assert entries[term]["survivors"] == np.sum(corrected_p <= 0.05)
    assert entries[term]["least_corrected_p"] == pytest.approx(corrected_p.min(), 1e-4)


@pytest.mark.parametrize("term", ["mean", "groups"])
def test_the_regions_means_and_their_tests(out, effects, term):
    tested_effects = np.where(TESTED, effects, np.nan)
    by_region = [tested_effects[:, planes].reshape(12, -1) for planes in REGIONS.values()]
    means = np.column_stack([np.nanmean(values, axis=1) for values in by_region])
    counts = np.column_stack([np.isfinite(values).sum(axis=1) for values in by_region])
    table = read_tsv(out / "regions.tsv")
    assert_allclose(table.effect, means.ravel(), 1e-4)
    assert_array_equal(table.locations, counts.ravel())

    effect, test = welch(means, term)
    dof = np.minimum(test.df, stats.hmean(test.df))
    p = 2 * stats.t.sf(np.abs(test.statistic), dof)
    expected = [effect, effect / test.statistic, test.statistic, dof, p]
    table = read_tsv(out / "region_tests.tsv").query("term == @term")
    assert list(table.region) == list(REGIONS)
    assert_allclose(table[["effect", "standard_error", "t", "dof", "p"]].T, expected, 1e-3)
    assert_allclose(table.fdr_p, stats.false_discovery_control(p), 1e-3)


def test_the_maps_for_planning(out, fits):
    variances = subjects_maps(fits, "variance")[:, TESTED]
    within_variance = term_map(out, "mean", "within_variance")
    assert_allclose(within_variance[TESTED], np.nanmean(variances, axis=0), 1e-4)
    is_silent = truth.in_planes(truth.SILENT)
    ratios = (term_map(out, "mean", "noise") / truth.NOISE)[is_silent]
    assert_allclose(ratios, 1, 0.25)
    assert ratios.mean() == pytest.approx(1, 0.08)  # a fit adds a little for not knowing the noise


def flipped_t(values):
    """Return the one-sample t under every flip of the subjects' signs, with no flip first."""
    signs = np.array(list(product((1, -1), repeat=len(values))))
    flipped = np.einsum("fn,n...->fn...", signs, values)
    return flipped.mean(axis=1) / flipped.std(axis=1, ddof=1) * np.sqrt(len(values))


def cluster_masses(t, threshold):
    masses = np.zeros(t.shape)
    for sign in (1, -1):
        labels, count = ndimage.label(sign * t > threshold)
        for number in range(1, count + 1):
            masses[labels == number] = np.sum(sign * t[labels == number] - threshold)
    return masses


def family_wise_p(scores):
    """Return the share of flips whose highest score reaches the unflipped one of a location."""
    highest = scores.reshape(len(scores), -1).max(axis=1)
    return np.mean(highest >= scores[0][..., None] * (1 - 1e-6), axis=-1)


@pytest.mark.parametrize("correction", ["max", "cluster"])
def test_the_family_wise_p_is_that_of_all_sign_flips(fits, effects, correction):
    chosen = [2, 3, 5, 7, 8, 10]  # who have one mask
    succeed("group", *fits[chosen], "--correction", correction, "--out", "out", *QUICK)
    mask = MASKS[chosen[0]]
    t = np.nan_to_num(flipped_t(effects[chosen]))
    scores = np.abs(t)
    if correction == "cluster":
        threshold = stats.t.isf(0.001 / 2, len(chosen) - 1)
        scores = np.array([cluster_masses(flip, threshold) for flip in t])
    written = term_map(Path("out"), "mean", "corrected_p")
    assert_allclose(written[mask], family_wise_p(scores)[mask], 1e-5)


def test_a_stats_models_group_node_takes_the_correction():
    mean = node("Dataset", "all", ["contrast"], [1])
    nodes.group(nodes.MEAN, mean, flags=["--correction", "max", "--fwe-alpha", 0.1])
    expected = family_wise_p(np.abs(flipped_t(nodes.means())))
    assert 0 < np.sum(expected <= 0.1) < len(expected)
    written = nodes.result("*contrast-a_stat-p_desc-fwe")
    assert_allclose(written.iloc[:, -1], expected, 1e-5)
    assert nodes.summary()["contrasts"][0]["family_wise"] == np.sum(expected <= 0.1)
