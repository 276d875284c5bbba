"""One shape for many locations, against "One shape" in docs/methods.md and simulated truth."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from nipype_dmopt.glm.normal_equations import NormalEquations
from nipype_dmopt.methods.adaptive.evidence import location_log_factors, log_bayes_factor
from nipype_dmopt.methods.adaptive.one_shape import (
    PooledLocations,
    cautious_posterior,
    pool_locations,
    posterior_of,
    posterior_shape,
    prior_around,
    prior_within,
    shape_of_sums,
)
from nipype_dmopt.model import library
from nipype_dmopt.model.events import Condition, convolve_all
from nipype_dmopt.model.splines import SplineBasis

from .adaptive_subjects import (
    CANONICAL,
    DELAYS,
    FORMS,
    VOLUMES,
    WHOLE_SECONDS,
    at_delays,
    bayes,
    curve_regressors,
    equations_of,
    expectation_maximisation,
    scores_of,
    signals,
)

BASIS = SplineBasis.over(-1.5, 27.0, 1.9)
PRIOR = library.prior(1.1)
REGRESSORS = curve_regressors(np.random.default_rng(0), [1.1, 0.6, 2.3])
# SPM's tail is the second of six, and these are the third, fifth and seventh of eight widths.
THREE_WIDTHS = [13, 25, 37]


def normalised(weights):
    return weights / weights.sum()


def test_the_prior_keeps_the_members_that_peak_two_seconds_inside_the_window():
    peaks = 5 + DELAYS[:, None]
    expected = normalised(library.prior(9.0) * ((peaks >= 0.5) & (peaks <= 7.5)))
    assert_allclose(prior_within(SplineBasis.over(-1.5, 9.5, 1.0), 9.0), expected)


def test_a_parts_prior_is_centred_on_the_wholes_delay_and_takes_half_of_its_forms():
    whole = np.zeros((49, FORMS))
    whole[DELAYS == 1.0, 7] = 0.25
    whole[DELAYS == 2.0, 55] = 0.75
    forms = PRIOR.sum(axis=0)
    forms[[7, 55]] += [0.25, 0.75]
    expected = np.outer(stats.t.pdf(DELAYS, 4, loc=1.75, scale=1.5), forms)
    expected[PRIOR == 0] = 0
    assert_allclose(prior_around(whole, PRIOR), normalised(expected))


def test_no_data_can_give_weight_to_a_member_that_the_prior_excludes():
    chi_squared = np.array([[2 * np.log(6), 5000], [0, 2 * np.log(2)]])
    prior = np.array([[0.1, 0], [0.4, 0.5]])
    assert_allclose(posterior_of(chi_squared, prior), [[0.3, 0], [0.2, 0.5]])


def test_data_with_an_evidence_of_z_2_count_for_a_quarter():
    chi_squared = np.random.default_rng(1).normal(0, 9, PRIOR.shape)
    pooled = PooledLocations(chi_squared, (), 2.0, 0, 0, None)
    assert_allclose(cautious_posterior(pooled, PRIOR), normalised(PRIOR * np.exp(chi_squared / 8)))


def test_a_shape_is_the_members_mean_and_its_band_adds_what_no_member_has():
    chosen = [900, 1650, 2071]
    weights = [0.2, 0.7, 0.1]
    posterior = np.zeros(PRIOR.shape)
    posterior.flat[chosen] = weights
    members = BASIS.principal @ library.members_in_units(3.7)[:, chosen]
    estimate = posterior_shape(posterior, BASIS, 3.7, trace=(0.3, 2e-5))
    peak = BASIS.curves(members @ weights).max()
    covariance = np.cov(members, aweights=weights, ddof=0) + (0.015 * peak) ** 2 * np.eye(
        BASIS.size
    )
    assert_allclose(estimate.coefficients, members @ weights, atol=1e-12)
    assert_allclose(estimate.covariance_root @ estimate.covariance_root.T, covariance, atol=1e-12)
    assert estimate.trace == (0.3, 2e-5)


def noisy_equations(delays, z, form=CANONICAL, seed=2):
    noise = np.random.default_rng(seed).normal(size=(VOLUMES, len(z)))
    return equations_of(REGRESSORS, noise + signals(REGRESSORS[:, 0], delays, np.array(z), form))


def responders(scores, n_conditions, share_independent):
    """The log Bayes factor, and each location's chance of silence and of each of four strengths."""
    n_locations = scores.shape[2]
    chi_squared = scores[:, THREE_WIDTHS].reshape(-1, n_locations).T + n_conditions
    log_factors = location_log_factors(chi_squared, n_conditions)
    delay_prior = stats.t.pdf(WHOLE_SECONDS, 4, scale=1.5)
    prior = normalised(np.outer(delay_prior, stats.norm.pdf([-0.3, 0, 0.3], scale=0.2)))
    log_factor = log_bayes_factor(log_factors, np.log(prior.ravel()), share_independent)

    likelihoods = np.vstack([np.ones(n_locations), *np.exp(log_factors).mT])
    start = np.append(0.5, np.full(4 * prior.size, 0.5 / (4 * prior.size)))
    classes = bayes(likelihoods, expectation_maximisation(likelihoods, start, rounds=40))
    return log_factor, classes[1:].reshape(4, prior.size, -1).sum(axis=1)


def averaged_scores(scores, p_responds, share_independent, rounds):
    """The pooled χ² after so many `rounds`, and how far the posterior moved in each."""
    excess = at_delays(scores)
    best = np.maximum(scores.max(axis=(0, 1)), excess.max(axis=(0, 1)))
    served = np.where(excess > 0, excess / best, 0) ** 4
    order = np.argsort(best)
    median_best = np.interp(0.5, np.cumsum(normalised(p_responds[order])), best[order].clip(0))
    support = served @ p_responds
    merit = np.sqrt(PRIOR) * (support - np.median(support))
    posterior = 1.0 * (merit == merit.max())
    trace = []
    for _ in range(rounds):
        voices = p_responds * np.tensordot(posterior, served)
        weights = voices / (1 + best / (median_best + 10))
        chi_squared = max(share_independent * voices.sum(), 1) * excess @ normalised(weights)
        chi_squared = 400 * chi_squared / (400 + max(chi_squared.max(), 0))
        distances = np.abs(DELAYS - np.sum(DELAYS @ posterior))
        chi_squared -= 400 * (distances[:, None] - 1.5).clip(0) ** 2
        updated = normalised(PRIOR * np.exp(chi_squared / 2))
        trace.append(linalg.norm((updated - posterior).ravel(), 1))
        posterior = updated
    return chi_squared, trace


CASES = {
    "a far minority": (
        [1.25, 0.5, 2, 1, 1.5, -4, -4.5, 5, *[0] * 9],
        [7, 5, 4, 16, 3, 11, 9, 8, *[0] * 9],
    ),
    "weak": ([-2.5, -3, -2, 0, 0, 0, 0], [3.1, 3.6, 2.4, 0, 0, 0, 0]),
    "two camps": ([0, 0.25, -0.25, 3.5, 3.5, 3.25, 3.75, 3.5, 0], [9, 8, 9, 9, 7, 8, 9, 8, 0]),
}


@pytest.mark.parametrize(
    ("case", "independent", "conditions"),
    [
        ("a far minority", 11.3, [True, False, True]),
        ("a far minority", 40.0, [True, True, True]),
        ("weak", 1.2, [True, False, False]),
        ("two camps", 6.1, [True, True, False]),
    ],
)
def test_locations_are_averaged_by_how_surely_they_respond_and_how_well_they_are_served(
    case, independent, conditions
):
    equations = noisy_equations(*CASES[case])
    conditions = np.array(conditions)
    scores = scores_of(equations, conditions)
    share_independent = min(independent / scores.shape[2], 1)
    log_factor, by_strength = responders(scores, conditions.sum(), share_independent)
    chi_squared, trace = averaged_scores(scores, by_strength.sum(axis=0), share_independent, 2)

    pooled = pool_locations(equations, independent, PRIOR, 2, conditions)
    assert pooled.log_factor == pytest.approx(log_factor, abs=1e-3)
    assert pooled.responding == np.sum(by_strength[1:].sum(axis=0) > 0.5)
    assert_allclose(pooled.chi_squared, chi_squared, rtol=1e-4, atol=2e-3)
    assert_allclose(pooled.trace, trace, atol=1e-4)


def test_the_averaging_stops_as_soon_as_the_posterior_moves_by_under_a_ten_thousandth():
    pooled = pool_locations(noisy_equations(*CASES["a far minority"]), 11.3, PRIOR, limit=50)
    assert pooled.trace[-1] < 1e-4 < min(pooled.trace[:-1])


def test_data_that_no_member_explains_fall_short_of_noise_and_leave_the_prior():
    equations = equations_of(REGRESSORS, np.full((VOLUMES, 4), 1e-9))
    pooled = pool_locations(equations, 4.0, PRIOR, limit=4)
    assert pooled.chi_squared.max() == pytest.approx(-3, abs=1e-3)
    assert_allclose(cautious_posterior(pooled, PRIOR), PRIOR)


def test_the_narrowest_responses_that_peak_within_seconds_of_the_event_count_as_instant():
    """From 0.5 s before the onset until 2.5 s after it. The last location is too weak to count."""
    peaks = np.array([-0.75, -0.5, 1.0, 2.5, 2.75, 1.0, 5.0, 1.0])
    narrowest = 3
    forms = np.array([narrowest] * 5 + [narrowest + 6, narrowest, narrowest])
    data = signals(REGRESSORS[:, 0], peaks - 5, np.array([13] * 7 + [0.5]), forms)
    equations = replace(equations_of(REGRESSORS, data), noise_levels=np.zeros((1, 8)))
    pooled = pool_locations(equations, 8.0, PRIOR, limit=1)
    assert (pooled.instant, pooled.responding) == (3, 4)


def test_the_500_strongest_locations_are_listed_in_order():
    z = np.linspace(9, 5, 1010)
    z[::2] = np.linspace(0.1, 1, 505)
    equations = equations_of(REGRESSORS, signals(REGRESSORS[:, 0], np.zeros(1010), z))
    pooled = pool_locations(equations, 30.0, PRIOR, limit=1)
    assert_array_equal(pooled.strongest, np.arange(1, 1000, 2))


def sums_in_splines(size):
    """Four locations of unit noise that respond 1.25 s late, and one without data."""
    rng = np.random.default_rng(3)
    condition = Condition.of("", rng.uniform(0, 250, 19), 3.7)
    design = convolve_all([condition], BASIS.response, 1.3 * np.arange(VOLUMES))[:, 0]
    data = size * design @ BASIS.canonical(np.full(5, 1.25)) + rng.normal(size=(VOLUMES, 5))
    data[:, 4] = 0
    return design, data


def test_the_shape_of_sums_is_that_of_the_standardised_data_counted_as_one_location():
    design, data = sums_in_splines(size=1.1)
    data *= [0.01, 3, 700, 1, 1]
    squares = np.sum(data**2, axis=0)
    sums = NormalEquations(design.T @ design, design.T @ data, squares, dof=205)
    data[:, :4] /= np.sqrt(squares[:4] / 205)
    prior = prior_within(BASIS, 3.7)
    in_curves = design @ BASIS.principal
    standardised = NormalEquations(in_curves.T @ in_curves, in_curves.T @ data)
    posterior = cautious_posterior(pool_locations(standardised, 1.0, prior, 1000), prior)
    expected = BASIS.curves(posterior_shape(posterior, BASIS, 3.7, ()).coefficients)
    curve = shape_of_sums(sums, BASIS, 3.7).curve(BASIS.times)[:, 0]
    assert_allclose(curve, expected, atol=1e-5)
    assert BASIS.times[curve.argmax()] == pytest.approx(6.25, abs=0.5)


def test_sums_of_noise_have_no_shape():
    design, data = sums_in_splines(size=0)
    sums = NormalEquations(design.T @ design, design.T @ data, np.sum(data**2, axis=0), VOLUMES)
    assert shape_of_sums(sums, BASIS, 3.7) is None
