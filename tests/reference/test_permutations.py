"""The one engine of tests across subjects, against nilearn, SciPy and refitting."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from benchmarks.permutations import NULLS, by_nilearn, in_mask, neighbours_in, smooth_noise
from nipype_dmopt.inference.corrections import ClusterMass, Tfce
from nipype_dmopt.inference.design import GroupDesign, Hypothesis
from nipype_dmopt.inference.neighbours import Neighbourhood
from nipype_dmopt.inference.sign_flips import sign_flips
from nipype_dmopt.inference.welch import Welch
from nipype_dmopt.options.group import CorrectionOptions
from nipype_dmopt.steps.group.statistics import CorrectionPlan, across_subjects

SHAPE = (11, 9, 7)
MASK = np.random.default_rng(0).random(SHAPE) > 0.05


def blobs(subjects, amounts):
    """Smooth noise, with a positive block beside a negative one, and a weak one."""
    maps = smooth_noise(np.random.default_rng(1), subjects, SHAPE)
    truth = np.zeros(SHAPE)
    truth[1:4, 1:4, 1:4], truth[4:6, 1:4, 1:4], truth[7:10, 5:8, 3:6] = 1.3, -1.1, 0.65
    return maps + (amounts[:, None, None, None] * truth).astype(np.float32)


def ours(maps, hypothesis, correction, flips=1000):
    options = CorrectionOptions(correction=correction, permutations=flips)
    correcting = CorrectionPlan(options, neighbours_in(MASK), threads=2)
    return across_subjects(in_mask(maps, MASK)[:, None], hypothesis, "", correcting)


@pytest.mark.parametrize("design", ["one sample", "two groups"])
def test_t_clusters_and_p_values_are_nilearns(design):
    tested = np.ones(20) if design == "one sample" else np.repeat([-1.0, 1], 10)
    maps, hypothesis = blobs(20, tested), Hypothesis.of_the_mean(20)
    if design == "two groups":
        hypothesis = Hypothesis.pooled(np.column_stack([np.ones(20), tested]), np.eye(2)[1:])
    peer = by_nilearn(maps, MASK, 1000, tested, threshold=0.001)
    for correction, name in (("max", "logp_max_t"), ("cluster", "logp_max_mass")):
        test = ours(maps, hypothesis, correction)
        assert_allclose(test.maps["t"], peer["t"], atol=1e-4)
        assert_allclose(test.corrected_p, 10 ** -peer[name], atol=0.075)
        assert 0 < np.sum(test.corrected_p < 0.05) < 100
    threshold = stats.t.isf(0.0005, test.dof)
    masses = ClusterMass(neighbours_in(MASK), threshold).scores(test.maps["t"][None])[0]
    assert_allclose(masses, peer["mass"], 1e-3, 1e-3)


def test_tfce_is_the_integral_of_smith_and_nichols_and_finds_what_nilearns_does():
    maps = blobs(16, np.ones(16))
    test = ours(maps, Hypothesis.of_the_mean(16), "tfce", 400)
    volume, expected = np.zeros(SHAPE), np.zeros(SHAPE)
    volume.T[MASK.T] = test.maps["t"]
    for sign in (1, -1):
        for height in np.arange(0.005, np.abs(volume).max(), 0.01):
            labels = ndimage.label(sign * volume > height)[0]
            expected += (labels > 0) * np.bincount(labels.ravel())[labels] ** 0.5 * height**2 * 0.01
    scores = Tfce(neighbours_in(MASK), 0.5).scores(test.maps["t"][None])[0]
    assert_allclose(scores, in_mask(expected[None], MASK)[0], 0.02, 0.3)
    peer = 10 ** -by_nilearn(maps, MASK, 100, tfce=True)["logp_max_tfce"]
    assert (peer[test.corrected_p < 0.01] < 0.1).all() and (
        peer[test.corrected_p > 0.3] > 0.1
    ).all()


def test_clusters_follow_a_mesh_and_stay_in_their_own_flip():
    ring = np.array([[0, 1], [1, 2], [2, 3], [3, 4], [4, 5], [0, 5]])
    masses = ClusterMass(Neighbourhood.of_pairs(ring, 6, np.arange(6)), 1.0)
    maps = np.array([[2, 0, 4, -3, 0, 3], [5, 0, 0, 0, 0, 0]], np.float32)
    assert masses.scores(maps).tolist() == [[3, 0, 3, 2, 0, 3], [4, 0, 0, 0, 0, 0]]
    assert masses.rivals(maps, np.arange(6)).ravel().tolist() == [3, 4]


def test_a_location_that_some_lack_is_tested_on_the_others():
    rng, groups = np.random.default_rng(0), np.repeat([0, 1], [11, 8])
    age = rng.normal(size=19)
    values = rng.normal(size=(19, 1, 30)) * (1 + groups[:, None, None]) + age[:, None, None] + 50
    values[rng.random(values.shape) < 0.15] = np.nan
    values[12:, :, 0] = np.nan  # one subject of the second group is left
    hypothesis = GroupDesign.of(groups.tolist(), {"age": age}).equal_means
    test = Welch(values, hypothesis)
    maps = test.maps().maps
    assert test.is_tested.tolist() == [False] + [True] * 29
    assert (maps["z"][0], maps["p"][0]) == (0, 1)
    for location in range(1, 30):
        present = np.isfinite(values[:, 0, location])
        matrix, y = hypothesis.matrix[present], values[present, 0, location]
        estimator = hypothesis.rows[0] @ np.linalg.pinv(matrix)
        residual_maker = np.eye(len(y)) - matrix @ np.linalg.pinv(matrix)
        variance = sum(
            np.sum(estimator[members] ** 2)
            * np.sum((residual_maker @ y)[members] ** 2)
            / np.diag(residual_maker)[members].sum()
            for members in (groups[present] == 0, groups[present] == 1)
        )
        assert maps["t"][location] == pytest.approx(estimator @ y / variance**0.5)


def test_a_flip_with_missing_subjects_is_as_rare_as_its_refitted_t():
    rng = np.random.default_rng(0)
    values = rng.normal(0.5, 1, (14, 1, 20))
    values[:5, :, :10] = np.nan
    signs = sign_flips(14, 30, 0)
    flipped = stats.ttest_1samp(signs[:, :, None] * values[:, 0], 0, axis=1, nan_policy="omit")
    t = Welch(values, Hypothesis.of_the_mean(14))(signs)
    assert_allclose(t, np.sign(flipped.statistic) * stats.t.isf(flipped.pvalue / 2, 13), 0.01)


def test_three_sessions_get_hotellings_exact_test():
    changes = np.random.default_rng(0).normal(0.4, 1, (12, 2, 5))
    test = Welch(changes, Hypothesis.of_the_mean(12))
    squared = np.array(
        [12 * x.mean(0) @ np.linalg.solve(np.cov(x.T), x.mean(0)) for x in changes.T.mT]
    )
    fitted = test.maps()
    assert_allclose(fitted.maps["p"], stats.f.sf(squared * 10 / 22, 2, 10))
    assert_allclose(fitted.effects, changes.mean(axis=0).T)
    assert test.critical(0.01, 10) ** 2 == pytest.approx(stats.f.isf(0.01, 2, 10) * 22 / 10)


def test_equal_values_are_no_finding():
    values = np.random.default_rng(0).normal(size=(12, 1, 4)).astype(np.float32)
    values[:, :, 0], values[:, :, 1] = 0, 3.3
    test = Welch(values, GroupDesign.of("ab" * 6).equal_means)
    assert np.abs(test.maps().maps["z"][0]) < 0.1 and np.isfinite(test(sign_flips(12, 9, 0))).all()
    assert np.abs(test.maps().maps["z"][1]) < 1


def test_null_studies_seldom_have_a_finding():
    studies = [NULLS["18 and 6, with 2.5 times the SD"].study(seed, 40) for seed in range(12)]
    assert np.mean([list(errors.values()) for errors in studies]) < 0.1


def test_a_lone_location_that_some_lack_is_scored_as_if_it_had_company():
    values = np.random.default_rng(0).normal(1, 1, (12, 1, 3))
    values[:6, :, 1:] = np.nan
    signs = sign_flips(12, 20, 0)
    in_company = Welch(values, Hypothesis.of_the_mean(12))(signs)
    alone = Welch(values[:, :, :2], Hypothesis.of_the_mean(12))(signs)
    assert_allclose(alone, in_company[:, :2], rtol=1e-5)
