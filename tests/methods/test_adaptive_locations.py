"""A response for each location, against that section of docs/methods.md, one subject at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.methods.adaptive.alignment import DelayScores, align
from nipype_dmopt.methods.adaptive.dataset import typical_durations
from nipype_dmopt.methods.adaptive.local import learn_responses, train
from nipype_dmopt.methods.adaptive.mixture import GroupPrior, evidence_z
from nipype_dmopt.methods.adaptive.reduction import Amplitude
from nipype_dmopt.model import library

from .adaptive_subjects import (
    CANONICAL,
    VOLUMES,
    WHOLE_SECONDS,
    at_delays,
    bayes,
    curve_regressors,
    dataset_of,
    expectation_maximisation,
    scores_of,
    signals,
    zellner_likelihoods,
)

AMPLITUDES = [Amplitude(("block",), 13.0), Amplitude(("cue",), 0.7), Amplitude(("probe",), 2.1)]
DURATIONS = {"brief": 1.4, "sustained": 13.0}
IS_OF_KIND = {"brief": np.array([False, True, True]), "sustained": np.array([True, False, False])}
LOCATIONS = np.arange(7)
ELIGIBLE = np.array([0, 2, 3, 4, 6])
SETS = [np.array([0, 1, 3, 4]), np.array([1, 2, 4])]


def study(groups):
    """Five subjects with delays of their own. One lacks location 2, and all lack location 5."""
    rng = np.random.default_rng(0)
    delays = np.array([-1.5, 0.25, 1.0, 2.25, -0.5, 0, 0.75])
    z = np.array([6, 3, 9, 4, 0, 0, 5])
    datasets = []
    for group, delay in zip(groups, (0.75, -0.5, 0.25, 1.25, -0.75), strict=True):
        regressors = curve_regressors(rng, [amplitude.duration for amplitude in AMPLITUDES])
        data = rng.normal(size=(VOLUMES, 7))
        data += signals(regressors[:, 0], delay - delays / 2, z[::-1], form=CANONICAL + 7)
        data += signals(regressors[:, 1], delay + delays, z)
        data[:, 5] = 0
        data[:, 2] *= delay != -0.5
        datasets.append(dataset_of(AMPLITUDES, regressors, data, group=group))
    return datasets


def levelled_scores(dataset, kind, locations, forms=slice(None)):
    """Step 1, and the degrees of freedom: one for each condition, where there are data."""
    equations = dataset.read(locations)
    scores = scores_of(equations, IS_OF_KIND[kind])[:, forms]
    best = scores.reshape(-1, len(locations)).max(axis=0).clip(0)
    return scores / (1 + best / 100), IS_OF_KIND[kind].sum() * equations.cross.any(axis=0)


def aligned_total(datasets, delays, kind, locations):
    """The sum T of step 3 (delays × forms × locations), and its degrees of freedom."""
    total = 0
    total_dof = 0
    for index, delay in delays.items():
        scores, dof = levelled_scores(datasets[index], kind, locations)
        total = total + at_delays(scores, WHOLE_SECONDS + delay)
        total_dof = total_dof + dof
    return at_delays(total), total_dof


def in_and_out_of(group, datasets, delays):
    inside = {index: delay for index, delay in delays.items() if datasets[index].group == group}
    outside = {index: delay for index, delay in delays.items() if index not in inside}
    return inside, outside


@pytest.fixture(scope="module")
def one_group():
    datasets = study("aaaaa")
    return datasets, train(datasets, SETS, len(LOCATIONS), ELIGIBLE)


@pytest.fixture(scope="module")
def three_groups():
    datasets = study(["old", "young", "old", "ill", "old"])
    return datasets, train(datasets, SETS, len(LOCATIONS), ELIGIBLE, threads=2)


def test_a_datasets_scores_level_off_whichever_kind_or_forms_are_asked_for_first():
    dataset = study("aaaaa")[1]
    equations = dataset.read(LOCATIONS)
    for kind in DURATIONS:
        canonical, dof = dataset.scores(equations, kind, every_form=False)
        expected, expected_dof = levelled_scores(dataset, kind, LOCATIONS, CANONICAL)
        assert_allclose(canonical, expected, atol=2e-3)
        assert_array_equal(dof, expected_dof)
        assert dof.dtype == np.float32
        every_form, _ = dataset.scores(equations, kind)
        assert_allclose(every_form, levelled_scores(dataset, kind, LOCATIONS)[0], atol=2e-3)


def test_scores_below_what_noise_would_give_are_not_levelled():
    regressors = curve_regressors(np.random.default_rng(5), [13.0, 0.7, 2.1])
    dataset = dataset_of(AMPLITUDES, regressors, np.full((VOLUMES, 1), 1e-9))
    scores, _ = dataset.scores(dataset.read(np.arange(1)), "brief", every_form=False)
    assert_allclose(scores, -2, atol=1e-3)


def test_each_kinds_typical_duration_is_the_median_over_all_datasets():
    data = np.zeros((VOLUMES, 1))
    first = dataset_of([Amplitude(("a",), 8.0), Amplitude(("b",), 0.5)], data, data)
    second = dataset_of([Amplitude(("b",), 7.9), Amplitude(("c",), 1.5)], data, data)
    assert list(typical_durations([first, second]).items()) == [("brief", 1.5), ("sustained", 8)]
    assert first.group == ""


def test_a_sets_subjects_are_aligned_by_the_canonical_form_at_the_anchors_of_both_kinds(one_group):
    datasets, trainings = one_group
    for members, training in zip(SETS, trainings, strict=True):
        subjects = []
        for index in members:
            by_kind = [levelled_scores(datasets[index], k, ELIGIBLE, CANONICAL) for k in DURATIONS]
            excesses, dofs = zip(*by_kind, strict=True)
            subjects.append(DelayScores(np.hstack(excesses), np.hstack(dofs)))
        delays, reference = align(subjects)
        assert training.members == members.tolist()
        assert_allclose(list(training.delays.values()), delays, atol=1e-4)
        assert_allclose(training.reference.posterior, reference.posterior, atol=1e-4)
        assert_array_equal(training.anchors["sustained"], ELIGIBLE)
        assert training.group_priors == {}


@pytest.mark.parametrize("kind", DURATIONS)
def test_the_priors_are_learned_from_the_aligned_scores_of_the_eligible_locations(
    three_groups, kind
):
    datasets, (training, _) = three_groups
    likelihoods = zellner_likelihoods(*aligned_total(datasets, training.delays, kind, ELIGIBLE))
    prior = expectation_maximisation(likelihoods, library.prior(DURATIONS[kind]).ravel())
    assert_allclose(training.priors[kind], prior, rtol=2e-3, atol=1e-8)

    inside, outside = in_and_out_of("young", datasets, training.delays)
    of_group = zellner_likelihoods(*aligned_total(datasets, inside, kind, ELIGIBLE))
    of_others = zellner_likelihoods(*aligned_total(datasets, outside, kind, ELIGIBLE))
    expected = GroupPrior.learn(of_group, bayes(of_others, prior), prior)
    assert_allclose(training.group_priors[kind, "young"].common, expected.common, atol=1e-5)
    assert_allclose(training.group_priors[kind, "young"].shares, expected.shares, atol=1e-4)


def assert_is_posterior_mean(responses, kind, total, dof, prior, delay):
    """Step 5. An SD includes that of rounding to the library's steps of delay and log width."""
    index = list(DURATIONS).index(kind)
    posterior = bayes(zellner_likelihoods(total, dof), prior)
    coefficients = library.members_in_units(DURATIONS[kind]) @ posterior
    assert_allclose(responses.coefficients[index], coefficients.T, atol=1e-3)
    peaks, widths = (values.reshape(-1, 1) for values in library.peaks_and_widths())
    peak = np.sum(peaks * posterior, axis=0)
    width = np.sum(widths * posterior, axis=0)
    peak_sd = np.sqrt(np.sum((peaks - peak) ** 2 * posterior, axis=0) + 0.25**2 / 12)
    width_sd = np.sqrt(np.sum((widths - width) ** 2 * posterior, axis=0) + (0.15 * width) ** 2 / 12)
    evidence = evidence_z(total.max(axis=(0, 1)), dof)
    expected = [peak + delay, peak_sd, width, width_sd, evidence]
    assert_allclose(responses.features[index], expected, atol=1e-3)


@pytest.mark.parametrize("group", [None, "a"])
def test_a_response_is_the_posterior_mean_from_the_requested_set(one_group, group):
    datasets, trainings = one_group
    results = learn_responses(datasets, trainings, [(1, group), (0, group)], len(LOCATIONS))
    for responses, training in zip(results, trainings[::-1], strict=True):
        assert (responses.coefficients.dtype, responses.features.dtype) == (np.float16, np.float32)
        for typical, (kind, duration) in zip(responses.typical, DURATIONS.items(), strict=True):
            prior = training.priors[kind]
            total, dof = aligned_total(datasets, training.delays, kind, LOCATIONS)
            assert_is_posterior_mean(responses, kind, total, dof, prior, delay=0)
            assert_allclose(typical, library.members_in_units(duration) @ prior, atol=1e-5)


def test_a_groups_response_has_its_data_a_prior_from_the_others_and_its_mean_delay(three_groups):
    datasets, trainings = three_groups
    old, pooled = learn_responses(datasets, trainings, [(0, "old"), (1, None)], len(LOCATIONS))
    inside, outside = in_and_out_of("old", datasets, trainings[0].delays)
    of_others = zellner_likelihoods(*aligned_total(datasets, outside, "brief", LOCATIONS))
    others = bayes(of_others, trainings[0].priors["brief"])
    prior = trainings[0].group_priors["brief", "old"].beside(others)
    total, dof = aligned_total(datasets, inside, "brief", LOCATIONS)
    assert_is_posterior_mean(old, "brief", total, dof, prior, np.mean(list(inside.values())))

    total, dof = aligned_total(datasets, trainings[1].delays, "brief", LOCATIONS)
    assert_is_posterior_mean(pooled, "brief", total, dof, trainings[1].priors["brief"], delay=0)


def test_two_groups_that_differ_clearly_each_get_their_true_time_to_peak():
    rng = np.random.default_rng(1)
    regressors = curve_regressors(rng, [0.7])
    true_delays = {"early": np.array([-2.0, 1.0, 0.25]), "late": np.array([1.0, 0.5, 2.0])}
    datasets = []
    for group in ["early"] * 18 + ["late"] * 5:
        data = signals(regressors[:, 0], true_delays[group], 12) + rng.normal(size=(VOLUMES, 3))
        datasets.append(dataset_of(AMPLITUDES[1:2], regressors, data, group=group))
    trainings = train(datasets, [np.arange(23)], 3, np.arange(3))
    early, late = learn_responses(datasets, trainings, [(0, "early"), (0, "late")], 3)
    assert_allclose(early.features[0, 0], 5 + true_delays["early"], atol=0.4)
    assert_allclose(late.features[0, 0], 5 + true_delays["late"], atol=0.4)

    total = 0
    for index in range(18):
        scores, _ = datasets[index].scores(datasets[index].read(np.arange(3)), "brief")
        total = total + at_delays(scores, WHOLE_SECONDS + trainings[0].delays[index])
    best = at_delays(total).max(axis=(0, 1))
    assert_allclose(early.features[0, 4], evidence_z(best, np.full(3, 18)), rtol=1e-4)


def one_condition(rng, delays, z):
    regressors = curve_regressors(rng, [0.7])
    return dataset_of(AMPLITUDES[1:2], regressors, signals(regressors[:, 0], delays, z))


def test_a_sets_anchors_are_the_500_strongest_eligible_locations_of_its_own_subjects():
    rng = np.random.default_rng(2)
    datasets = []
    for weak_locations in ([3, 77, 410], [410, 200, 503], [9, 77, 200]):
        z = np.full(504, 6.0)
        z[weak_locations] = [0.5, 2, 3]
        datasets.append(one_condition(rng, rng.uniform(-2, 2, 504), z))
    eligible = np.delete(np.arange(504), [1, 250])
    both, alone = train(datasets, [np.array([0, 1]), np.array([2])], 504, eligible)
    assert_array_equal(both.anchors["brief"], np.setdiff1d(eligible, [3, 410]))
    assert_array_equal(alone.anchors["brief"], np.setdiff1d(eligible, [9, 77]))


def test_the_prior_is_learned_from_the_2000_strongest_locations_alone():
    is_weaker = np.arange(2100) % 21 == 0
    delays = np.where(is_weaker, 4.0, -1.0)
    dataset = one_condition(np.random.default_rng(3), delays, np.where(is_weaker, 9, 12))
    (training,) = train([dataset], [np.array([0])], 2100, np.arange(2100))
    by_delay = training.priors["brief"].reshape(49, -1).sum(axis=1)
    assert by_delay[library.DELAYS > 2].sum() < 1e-3


def test_every_block_of_locations_is_learned_and_progress_is_told_as_a_share():
    delays = np.resize([-1.5, 0.25, 2.0], 515)
    datasets = [one_condition(np.random.default_rng(4), delays, 40)]
    told = []

    def progress(stage, share):
        told.append((stage.split()[0], share))

    trainings = train(datasets, [np.array([0])] * 2, 515, np.arange(6), progress=progress)
    (responses,) = learn_responses(datasets, trainings, [(1, None)], 515, progress=progress)
    assert_allclose(responses.features[0, 0], 5 + delays, atol=0.1)
    assert told == [("Aligning", 0.5), ("Aligning", 1), ("Learning", 512 / 515), ("Learning", 1)]
