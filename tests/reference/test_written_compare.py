"""The files of `dmopt compare`, against SciPy on the subjects' true responses."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

from tests.helpers import load, read_json, read_tsv, statmap

from . import awkward_study as truth
from .awkward_study import GROUPS, IN_ALL, IS_OLD, true_trials

FINE_TIMES = np.arange(-4, 20, 0.01)
VOXELS = [(0, 2, 3), (1, 4, 1), (truth.LATER, 1, 2), (truth.NEGATIVE, 3, 0)]
MEMBERS = {"group-young": ~IS_OLD, "group-old": IS_OLD}
MEASURES = ("amplitude", "time_to_peak", "rise_time")
ENDINGS = ("", "_lower", "_upper")
# Enough shapes to follow the true curves, and flips of which no share is just 0.05.
FLAGS = "--response-shapes", 8, "--permutations", 299


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return truth.written_study(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="module")
def groups(study):
    flags = "--test", "a", "--groups", *GROUPS, *FLAGS
    return study.analyse("compare", "groups", *flags) / "test-a"


@pytest.fixture(scope="module")
def pair(study):
    """Both kinds of comparison of a with b, in one group."""
    flags = "--conditions", "a", "b", "--test", "d=a-b", *FLAGS
    little_shrinkage = "--rank", 4, "--spatial", 0.001, "--roughness", 0.001
    return study.analyse("compare", "pair", *flags, *little_shrinkage)


def image(folder, name):
    return load(folder / f"{name}.nii.gz")


def with_interval(folder, name, voxel):
    return np.array([image(folder, name + ending)[voxel] for ending in ENDINGS])


def assert_curve(written, curves):
    """Hold a mean and its band (3 × times) to the t interval of `curves` (subjects × times)."""
    mean, lower, upper = written
    true_mean = curves.mean(axis=0)
    half_width = stats.t.isf(0.025, len(curves) - 1) * stats.sem(curves)
    assert_allclose(mean, true_mean, atol=0.05 * np.abs(true_mean).max())
    is_wide = half_width > 0.7 * half_width.max()  # elsewhere what the shapes miss has a say
    ratios = (upper - mean)[is_wide] / half_width[is_wide]
    assert_allclose(ratios, 1, 0.25)
    assert ratios.mean() == pytest.approx(1, 0.12)
    assert_allclose(mean - lower, upper - mean, atol=1e-5)


def measures_of(curve):
    """Return the amplitude, the time to peak and the rise time of a curve at the fine times."""
    peak = np.abs(curve).argmax()
    half_way = np.argmax(curve / curve[peak] >= 0.5)
    return np.array([curve[peak], FINE_TIMES[peak], FINE_TIMES[half_way]])


def pseudo_values(curves):
    """Return the jackknife's values (subjects × measures), whose t interval is the measures'."""
    n = len(curves)
    without = np.array([measures_of(np.delete(curves, k, axis=0).mean(axis=0)) for k in range(n)])
    return measures_of(curves.mean(axis=0)) + (n - 1) * (without.mean(axis=0) - without)


def assert_measures(folder, stem, voxel, test):
    """Hold a curve's three measures to the intervals of one of SciPy's t tests."""
    lower, upper = test.confidence_interval()
    written = np.array([with_interval(folder, f"{stem}_{name}", voxel) for name in MEASURES])
    centre = (lower + upper) / 2
    assert written[0, 0] == pytest.approx(centre[0], abs=0.04)
    assert_allclose(written[1:, 0], centre[1:], atol=0.18)
    assert_allclose(written[:, 2] - written[:, 0], upper - centre, 0.2)
    assert_allclose(written[:, 0] - written[:, 1], upper - centre, 0.2)


# --test


@pytest.mark.parametrize("stem", MEMBERS)
def test_a_groups_curve_has_the_t_interval_of_its_subjects(groups, stem):
    times = read_json(groups / f"{stem}_curve.json")["times"]
    for voxel in VOXELS:
        curves = true_trials(times, voxel)[MEMBERS[stem]]
        assert_curve(with_interval(groups, f"{stem}_curve", voxel), curves)


@pytest.mark.parametrize("voxel", VOXELS)
def test_amplitudes_and_times_have_the_jackknifes_intervals(groups, voxel):
    curves = true_trials(FINE_TIMES, voxel)
    young = pseudo_values(curves[~IS_OLD])
    old = pseudo_values(curves[IS_OLD])
    assert_measures(groups, "group-young", voxel, stats.ttest_1samp(young, 0))
    assert_measures(groups, "group-old", voxel, stats.ttest_1samp(old, 0))
    assert_measures(groups, "difference", voxel, stats.ttest_ind(old, young, equal_var=False))


def test_a_difference_and_its_two_sides(pair):
    folder = pair / "test-d"
    voxel = VOXELS[0]
    times = read_json(folder / "response_curve.json")["times"]
    a = true_trials(times, voxel, 0)
    b = true_trials(times, voxel, 1)
    for stem, curves in {"added": a, "subtracted": b, "response": a - b}.items():
        assert_curve(with_interval(folder, f"{stem}_curve", voxel), curves)
    sides = [pseudo_values(true_trials(FINE_TIMES, voxel, side))[:, 0] for side in (0, 1)]
    interval = stats.ttest_rel(*sides).confidence_interval()
    assert_allclose(with_interval(folder, "difference_amplitude", voxel)[1:], interval, atol=0.03)


@pytest.mark.parametrize("prefix", ["", "canonical_", "shape_"])
def test_the_three_p_maps_of_a_question(groups, prefix):
    names = "p", "fdr_p", "corrected_p", "statistic"
    p, fdr_p, corrected_p, statistic = (image(groups, prefix + name) for name in names)
    assert_allclose(fdr_p[IN_ALL], stats.false_discovery_control(p[IN_ALL]), 1e-5)
    assert_array_equal(np.array([p, fdr_p, corrected_p])[:, ~IN_ALL], 1)

    strongest_first = np.argsort(-statistic[IN_ALL])
    for values in (p, corrected_p):
        assert np.diff(values[IN_ALL][strongest_first]).min() >= 0
    is_silent = truth.in_planes(truth.SILENT)
    assert corrected_p[is_silent].min() > 0.05
    assert np.median(corrected_p[is_silent]) > 0.9
    assert np.median(p[truth.in_planes(truth.HIGHER)]) < 0.05
    if prefix != "shape_":  # which is cautious where nothing responds
        assert stats.kstest(p[is_silent], "uniform").pvalue > 0.01


def test_the_tables_are_those_of_the_clusters_peaks(groups):
    statistic = image(groups, "statistic")
    passes = image(groups, "corrected_p") <= 0.05
    labels, count = ndimage.label(passes | (image(groups, "shape_corrected_p") <= 0.05))
    peaks = ndimage.maximum_position(statistic, labels, range(1, count + 1))
    peaks.sort(key=lambda peak: -statistic[peak])
    assert len(peaks) > 1
    table = read_tsv(groups / "peaks.tsv")
    assert list(table["at"]) == [truth.in_words(peak) for peak in peaks]
    assert list(table["size"]) == [np.sum(labels == labels[peak]) for peak in peaks]
    columns = table.columns.drop(["peak", "at", "size", "difference_verdict"])
    assert len(columns) == 3 + 3 * len(MEASURES) * len(ENDINGS)
    for name in columns:
        assert_allclose(table[name], image(groups, name)[*np.transpose(peaks)], 1e-4, err_msg=name)

    summary = read_json(groups / "summary.json")
    assert summary["found"]["response"] == passes.sum()
    assert summary["trial_duration"] == truth.DURATION

    curves = read_tsv(groups / "curves.tsv").groupby(["peak", "curve"])
    assert len(curves) == 2 * len(peaks)
    strong = [number for number, peak in enumerate(peaks, 1) if peak[0] in (0, 1, 3, 5)]
    assert len(strong) > 1
    for number in strong:
        for stem, members in MEMBERS.items():
            rows = curves.get_group((number, stem))
            expected = true_trials(rows.time, peaks[number - 1])[members]
            assert_curve(rows[["mean", "lower", "upper"]].to_numpy().T, expected)


def test_both_comparisons_keep_the_grid_and_what_all_subjects_have(groups, pair):
    for folder in (groups, pair):
        assert_array_equal(image(folder, "mask"), IN_ALL)
        assert_allclose(image(folder, "background"), truth.BASELINE * IN_ALL, 1e-5)
        for path in folder.glob("*.nii.gz"):
            assert_allclose(nib.load(path).affine, truth.AFFINE, atol=1e-5)


# --conditions


def mean_trial(times, members, condition, duration=truth.DURATION):
    """Return the true response, averaged over the subjects and some voxels of one kind."""
    amplitudes = truth.AMPLITUDES[:, condition, members].mean(axis=1)
    delays = truth.SUBJECT_DELAYS + truth.DELAYS[condition, members].mean()
    curves = [truth.trial(times, delay, duration) for delay in delays]
    return amplitudes @ curves / len(delays)


def latency_of(curve):
    return np.average(FINE_TIMES, weights=np.maximum(curve - curve.max() / 2, 0))


def test_the_selection_and_its_clusters(pair):
    clusters = 1 * truth.in_planes(truth.HIGHER) + 2 * truth.in_planes(truth.LATER)
    assert_array_equal(image(pair, "clusters"), clusters)
    assert_array_equal(image(pair, "selected_mask"), clusters > 0)
    assert_array_equal(image(pair, "corrected_p") <= 0.05, clusters > 0)
    assert_array_equal(image(pair, "corrected_p")[~IN_ALL], 1)
    statistic = image(pair, "statistic")
    assert statistic[clusters > 0].min() > statistic[clusters == 0].max()


@pytest.mark.parametrize(("number", "planes"), [(1, truth.HIGHER), (2, truth.LATER)])
def test_a_clusters_responses_and_differences(pair, number, planes):
    members = truth.in_planes(planes)
    table = read_tsv(pair / "cluster_responses.tsv")
    for condition, name in enumerate("ab"):
        expected = mean_trial(table.time, members, condition)
        assert_allclose(table[f"cluster{number}_{name}"], expected, atol=0.06 * expected.max())

    a = mean_trial(FINE_TIMES, members, 0)
    b = mean_trial(FINE_TIMES, members, 1)
    height = pytest.approx(a.max() - b.max(), abs=0.06)
    latency = pytest.approx(latency_of(a) - latency_of(b), abs=0.15)
    assert image(pair, "height_difference")[members].mean() == height
    assert image(pair, "latency_difference")[members].mean() == latency
    entry = read_json(pair / "summary.json")["clusters"][number - 1]
    assert entry["voxels"] == members.sum()
    assert entry["height_difference"] == height
    assert entry["latency_difference"] == latency
    assert entry["corrected_p"] == pytest.approx(image(pair, "corrected_p")[members].min())


@pytest.mark.parametrize(("condition", "name"), list(enumerate("ab")))
def test_a_conditions_responses_and_their_factors(pair, condition, name):
    times = read_json(pair / f"condition-{name}_hrf.json")["times"]
    responses = image(pair, f"condition-{name}_hrf")
    for planes in (truth.HIGHER, truth.LATER, truth.NEGATIVE):
        members = truth.in_planes(planes)
        expected = mean_trial(
            times, members, condition, duration=0.0
        )  # an impulse, of the area of 1 s
        tolerance = 0.08 * np.abs(expected).max()
        assert_allclose(responses[members].mean(axis=0), expected, atol=tolerance)

    table = read_tsv(pair / "U.tsv").set_index("time")
    shapes = table.filter(like=f"{name}_").loc[times].to_numpy()
    assert_allclose(image(pair, f"condition-{name}_V") @ shapes.T, responses, atol=1e-4)


def test_the_penalty_path_counts_what_has_entered(pair):
    entry = image(pair, "penalty_entry")
    table = read_tsv(pair / "penalty_path.tsv")
    for row in table.itertuples():
        has_entered = entry >= row.sparsity - 1e-6
        labels, _ = ndimage.label(has_entered)
        largest = np.bincount(labels[has_entered], minlength=1).max()
        assert row.voxels == has_entered.sum()
        assert row.share_selected == pytest.approx(row.voxels / IN_ALL.sum(), 1e-4)
        assert row.largest_cluster_share * row.voxels == pytest.approx(largest, 1e-4)
    assert entry[truth.in_planes(truth.HIGHER)].min() > entry[truth.in_planes(truth.SILENT)].max()


@pytest.mark.parametrize("subject", [2, 6])  # whose delays are the usual one
def test_a_subjects_amplitudes(pair, subject):
    members = truth.in_planes(truth.HIGHER)
    a, b = truth.AMPLITUDES[subject][:, members]
    folder = pair / f"sub-{truth.SUBJECTS[subject]}"
    for label, expected in {"a": a, "b": b, "aVsB": a - b}.items():
        ratios = statmap(folder, label, "effect")[members] / expected
        assert_allclose(ratios, 1, 0.2)
        assert ratios.mean() == pytest.approx(1, 0.08)
