"""The tests of whole responses, against SciPy, slow and obvious versions, and simulated truth."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.responses import (
    NULLS,
    course,
    incentive_delay,
    max_t,
    patient_figures,
    scattered_delays,
    subject,
    unlike_pacing,
)
from nipype_dmopt import InputError
from nipype_dmopt.glm.false_discovery import adjusted_p
from nipype_dmopt.inference.design import GroupDesign
from nipype_dmopt.inference.sign_flips import sign_flips
from nipype_dmopt.inference.welch import Welch
from nipype_dmopt.methods.responses.curves import GroupCurve
from nipype_dmopt.methods.responses.inference import (
    mean_statistic,
    questions,
    shape_statistic,
    whole_response_test,
)
from nipype_dmopt.model.events import Condition
from nipype_dmopt.model.hrf import canonical, time_grid
from nipype_dmopt.model.library import principal_curves
from nipype_dmopt.simulate.designs import event_design

UNFLIPPED = np.ones((1, 12), np.float32)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def test_one_dimension_gives_students_and_welchs_t():
    values, groups = noise(12, 1, 30) * np.arange(1, 13, dtype="f4")[:, None, None], "aaaaaaaabbbb"
    one, two = (mean_statistic(values, GroupDesign.of(labels)) for labels in ("a" * 12, groups))
    student = stats.ttest_1samp(values[:, 0], 0).statistic
    welch = stats.ttest_ind(values[:8, 0], values[8:, 0], equal_var=False).statistic
    np.testing.assert_allclose(one(UNFLIPPED)[0] ** 2, student**2, 1e-3, 1e-5)
    np.testing.assert_allclose(two(UNFLIPPED)[0] ** 2, welch**2, 1e-3, 1e-5)


def test_flipped_statistics_equal_those_of_refitting_flipped_data():
    groups, values = np.repeat([0, 1, 2], [7, 6, 5]), noise(18, 3, 4)
    design = GroupDesign.of(groups.tolist(), {"age": noise(18, seed=1) + groups})
    contrast, signs = noise(2, 3, 4, seed=2), sign_flips(18, 5, 0)
    welch = Welch(values, design.about_means(contrast), prior_dof=5, null_matrix=np.empty((18, 0)))
    squared = welch(signs) ** 2
    inverse = np.linalg.pinv(design.matrix)
    left = np.eye(18) - design.matrix @ inverse
    for flip, location in np.ndindex(squared.shape):
        data = signs[flip][:, None] * values[:, :, location].astype(float)
        estimators, covariance = contrast[:, :, location] @ inverse[:3], 0
        for in_group in (groups == group for group in range(3)):
            dof, products = (
                np.diag(left)[in_group].sum(),
                (left @ data)[in_group].T @ (left @ data)[in_group],
            )
            shrunk = (products + 5 * np.eye(3) * np.trace(products) / dof / 3) / (dof + 5)
            covariance = covariance + np.kron(
                estimators[:, in_group] @ estimators[:, in_group].T, shrunk
            )
        effect = (estimators @ data).ravel()
        assert squared[flip, location] == pytest.approx(
            effect @ np.linalg.solve(covariance, effect), 1e-3
        )


def test_p_values_are_those_of_the_obvious_permutation_test():
    values = noise(10, 1, 300) + np.linspace(0, 3, 300, dtype="f4")
    signs = sign_flips(10, 1000, 0)
    test = whole_response_test([mean_statistic(values, GroupDesign.of("a" * 10))], signs, threads=2)
    expected = max_t(values[:, 0], signs, step_down=True)
    assert len(signs) == 512 and expected.sum() > max_t(values[:, 0], signs).sum() > 50
    np.testing.assert_array_equal(test.corrected_p <= 0.05, expected)
    assert test.corrected_p.min() == 1 / 512
    assert (test.p <= adjusted_p(test.p)).all() and (test.p <= test.corrected_p).all()


def test_uncorrected_p_values_follow_students():
    values = noise(30, 1, 500)
    test = whole_response_test(
        [mean_statistic(values, GroupDesign.of("a" * 30))], sign_flips(30, 2000, 0)
    )
    np.testing.assert_allclose(test.p, stats.ttest_1samp(values[:, 0], 0).pvalue, atol=0.01)


def test_what_is_learned_is_blind_to_signs_and_to_units():
    values, design, signs = noise(12, 4, 40), GroupDesign.of("a" * 12), sign_flips(12, 9, 0)
    flipped = mean_statistic(values, design)(signs)[5]
    mixed = noise(4, 4, seed=1) @ values * signs[5][:, None, None] * 1000
    np.testing.assert_allclose(mean_statistic(mixed, design)(UNFLIPPED)[0], flipped, atol=0.01)


def test_a_factor_is_no_difference_in_shape_and_a_turn_is():
    design, values = GroupDesign.of("a" * 15 + "b" * 10), noise(25, 4, 400)
    values[:15, 0] += 10
    values[15:, 0] += np.linspace(-10, 30, 400, dtype="f4")
    values[15:, 1, 200:205] += 8
    test = whole_response_test([shape_statistic(values, design)], sign_flips(25, 500, 0))
    assert np.flatnonzero(test.corrected_p <= 0.05).tolist() == [*range(200, 205)]
    assert np.mean(test.p[:200] < 0.2) == pytest.approx(0.2, abs=0.08)


def test_a_covariate_explains_a_difference_between_groups():
    age = noise(30) + np.repeat([0, 2], 15)
    values = (noise(30, 1, 4, 20, seed=1) + 3 * age[:, None, None, None]).astype("f4")
    tests = [
        whole_response_test(
            questions(values[:, :, :1], values, design)["response"], sign_flips(30, 500, 0)
        )
        for design in (
            GroupDesign.of("a" * 15 + "b" * 15, covariates) for covariates in ({}, {"age": age})
        )
    ]
    assert tests[0].corrected_p.max() < 0.05 < tests[1].corrected_p.min()


def test_a_location_without_variance_is_not_significant():
    values = noise(12, 1, 4, 5)
    values[..., 0] = 0
    for statistics in questions(values[:, :, :1], values, GroupDesign.of("ab" * 6)).values():
        assert whole_response_test(statistics, sign_flips(12, 100, 0)).corrected_p[0] == 1


@pytest.mark.parametrize("delay", [-2.0, 0.0, 1.5])
@pytest.mark.parametrize("duration", [0.0, 2.0])
def test_amplitude_and_times_of_a_known_response(delay, duration):
    conditions = event_design(np.random.default_rng(0), 400, "a", (3, 9), duration)
    data = -2 * course(conditions, canonical(delay)) + 0.1 * noise(8, 200, 1)
    every = np.array([subject(conditions, series, [1])[1][0] for series in data])
    measures = GroupCurve(every, GroupDesign.of("a" * 8), 0, duration).measures()
    times = time_grid(-5, 30)
    truth = canonical(delay).trial(times, duration)[:, 0]
    assert measures["amplitude"].value[0] == pytest.approx(-2, rel=0.08)
    assert measures["time_to_peak"].value[0] == pytest.approx(times[truth.argmax()], abs=0.3)
    assert measures["rise_time"].value[0] == pytest.approx(
        times[(truth > truth.max() / 2).argmax()], abs=0.3
    )


def test_bands_and_differences_are_students_and_welchs():
    values, design = noise(14, 4, 3) * 1e-3, GroupDesign.of("a" * 9 + "b" * 5)
    values[9:] *= 3
    values[:, 0] += 1
    first, second = (GroupCurve(values, design, group, 0.0) for group in (0, 1))
    at_peak = np.einsum(
        "k,nkv->nv", principal_curves()(np.array([5.0]))[0, :4], values.astype(float)
    )
    mean, reach = first.band(np.array([5.0]))
    student = stats.ttest_1samp(at_peak[:9], 0).confidence_interval()
    np.testing.assert_allclose(
        [mean[0], reach[0]], [np.mean(student, 0), np.ptp(student, 0) / 2], 1e-3
    )
    welch = stats.ttest_ind(at_peak[9:], at_peak[:9], equal_var=False).confidence_interval()
    difference = second.measures()["amplitude"] - first.measures()["amplitude"]
    np.testing.assert_allclose(difference.interval(design), welch, atol=2e-6)


def test_noise_has_no_time_to_peak():
    measures = GroupCurve(noise(12, 4, 400), GroupDesign.of("a" * 12), 0, 1.0).measures()
    assert np.isnan(measures["time_to_peak"].value).mean() > 0.95


def test_a_shared_response_cancels_whatever_its_shape_and_the_modulators_units():
    conditions = event_design(np.random.default_rng(0), 400)
    onsets = conditions[0].onsets
    modulator = Condition.of("m", onsets, 1.0, 1e4 * noise(len(onsets)))
    data = course(conditions, canonical(4.0)) + 1e-3 * noise(200, 12)
    effect, coefficients = subject([*conditions, modulator], data, [1, -1, 0])
    alone = subject([*conditions, modulator], data, [1, 0, 0])[1]
    assert max(np.abs(effect).max(), np.abs(coefficients).max()) < 0.01 * np.abs(alone).max()


def test_smaller_is_told_from_later():
    figures = patient_figures(0)
    assert min(figures["smaller regions found, of 10"], figures["later regions found, of 10"]) >= 9
    assert figures["  and called different in shape"] >= 9 and figures["false calls"] <= 2
    assert figures["rise_time: where it differs"] == pytest.approx(1.5, abs=0.25)
    assert min(value for name, value in figures.items() if "coverage" in name) > 0.83


@pytest.mark.parametrize("name", ["shared response 3 s late", "18 and 6 with 2.5 times the noise"])
def test_null_studies(name):
    studies = [NULLS[name].study(seed) for seed in range(6)]
    assert np.mean([figures["response: p < .05"] for figures in studies]) < 0.085


@pytest.mark.parametrize(
    ("groups", "covariates", "words"),
    [
        ("aaaaaaab", {}, "'b' has one subject"),
        ("aaaabbbb", {"x": [3, 3, 3, 3, 7, 7, 7, 7]}, "'x' is the grouping again"),
        ("aaaabbbb", {"x": [0.1] * 8}, "'x' is the same in all"),
        ("aaaabbbb", {"x": range(8), "y": range(0, 16, 2)}, "'y' follows from"),
        ("aaabbb", {"x": range(6), "y": [1, 5, 2, 7, 3, 3]}, "too few subjects"),
        ("aaaaaabb", {"x": [0] * 7 + [1]}, "nothing of the spread of group 'b'"),
    ],
)
def test_designs_that_are_refused(groups, covariates, words):
    with pytest.raises(InputError, match=words):
        GroupDesign.of(
            groups, {name: np.array(column, float) for name, column in covariates.items()}
        )


def test_a_cue_is_tested_although_an_outcome_follows_at_a_near_fixed_lag():
    regions = incentive_delay(0, height=0.6)
    assert regions["ours"] >= 0.85 * regions["nilearn"] > 10 and not regions["any false"]


def test_groups_with_one_late_response_and_unlike_pacing_do_not_differ():
    findings = unlike_pacing(0)
    assert findings["canonical"] and not findings["response"]


def test_scattered_delays_are_not_called_smaller():
    regions = scattered_delays(0)
    assert (
        regions["of 60 equal: called smaller"] <= 1
        and regions["of 20 smaller: called smaller"] > 17
    )
