"""Each subject's delay, against step 2 of "A response for each location" in docs/methods.md."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from nipype_dmopt.methods.adaptive.alignment import DelayReference, DelayScores, align

from .adaptive_subjects import DELAYS, WHOLE_SECONDS, at_delays, bayes, zellner_likelihoods

ANCHOR_DELAYS = np.array([-1.3, 0.4, 2.1, 0.9, -0.2])
STRENGTHS = np.array([23.0, 9.0, 41.0, 1.9, 0.0])


def subject(delay, strength=1.0, dof=2):
    """Scores that peak `delay` seconds after each anchor's usual delay."""
    distances = WHOLE_SECONDS[:, None] - ANCHOR_DELAYS - delay
    excess = strength * STRENGTHS * np.exp(-(distances**2) / 9) - 0.4 * dof
    return DelayScores(excess, dof + np.array([0.0, 1, 0, 0, 2]))


def test_a_reference_has_each_anchors_posterior_and_weights_that_follow_its_strength():
    scores = subject(0.3)
    excess = at_delays(scores.excess)
    prior = stats.t.pdf(DELAYS, 4, scale=1.5)
    strengths = excess.max(axis=0).clip(0)
    reference = DelayReference.of(scores.excess, scores.dof)
    expected = bayes(zellner_likelihoods(excess, scores.dof), prior)
    assert_allclose(reference.posterior, expected, rtol=1e-4)
    assert_allclose(reference.weights, strengths / np.sqrt(np.sum(strengths**2)), rtol=1e-5)


def test_a_delay_is_the_mean_of_its_posterior_given_the_others():
    others = subject(-0.2, strength=3, dof=6)
    reference = DelayReference.of(others.excess, others.dof)
    late = subject(1.1)
    offsets = np.linspace(-3, 3, 13)
    shifted = at_delays(late.excess, offsets[:, None] + DELAYS)
    likelihoods = zellner_likelihoods(shifted, late.dof).reshape(shifted.shape)
    log_posterior = stats.norm.logpdf(offsets, scale=0.6)
    for anchor, weight in enumerate(reference.weights):
        log_posterior += weight * np.log(likelihoods[:, :, anchor] @ reference.posterior[:, anchor])
    fine = np.linspace(-3, 3, 601)
    expected = fine @ softmax(CubicSpline(offsets, log_posterior)(fine))
    assert reference.delay_of(late) == pytest.approx(expected, abs=1e-4)


def test_where_no_anchor_responds_a_subject_has_no_delay():
    silent = subject(0.0, strength=0)
    reference = DelayReference.of(silent.excess, silent.dof)
    assert reference.delay_of(subject(1.1)) == pytest.approx(0, abs=1e-6)


def test_clear_subjects_get_their_true_delays_less_the_mean():
    true_delays = np.array([1.4, -0.3, 0.5, 0.8])
    delays, _ = align([subject(delay, strength=30) for delay in true_delays])
    assert_allclose(delays, true_delays - true_delays.mean(), atol=0.03)


def reference_of(subjects, delays):
    pairs = zip(subjects, delays, strict=True)
    excess = sum(at_delays(scores.excess, WHOLE_SECONDS + delay) for scores, delay in pairs)
    return DelayReference.of(excess, sum(scores.dof for scores in subjects))


@pytest.mark.parametrize("n_subjects", [1, 2, 3])
def test_in_three_rounds_each_subject_in_turn_is_aligned_to_the_others(n_subjects):
    subjects = [subject(1.4, 0.7), subject(-0.9, 1.2, dof=3), subject(0.5, 0.4, dof=1)][:n_subjects]
    expected = np.zeros(n_subjects)
    if n_subjects > 1:
        for _ in range(3):
            for index, scores in enumerate(subjects):
                others = subjects[:index] + subjects[index + 1 :]
                expected[index] = reference_of(others, np.delete(expected, index)).delay_of(scores)
            expected -= expected.mean()
    delays, reference = align(subjects)
    assert_allclose(delays, expected, atol=1e-5)
    assert_allclose(reference.posterior, reference_of(subjects, expected).posterior, atol=1e-5)
