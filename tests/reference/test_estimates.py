"""Statistics and their combination over runs, against SciPy, nilearn and the papers' formulas."""

import numpy as np
import pytest
from nilearn.glm.contrasts import _compute_fixed_effects_params
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from nipype_dmopt.glm import estimates
from nipype_dmopt.glm.estimates import Estimate, RunEstimate
from nipype_dmopt.glm.false_discovery import discoveries, fdr_survivors
from nipype_dmopt.glm.fit import NoiseLevels
from nipype_dmopt.glm.tails import f_to_z, t_to_z


def random_estimate(seed, dof, rows=1, scale=1.0):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(7, rows, rows + 3))
    return Estimate(rng.normal(size=(7, rows)), scale * roots @ roots.mT, dof)


def test_t_and_f_maps():
    one, three = random_estimate(0, 17), random_estimate(1, 23, 3)
    t = one.effect[:, 0] / np.sqrt(one.covariance[:, 0, 0])
    f = [e @ np.linalg.solve(v, e) / 3 for e, v in zip(three.effect, three.covariance, strict=True)]
    for maps, name, value, p in (
        (estimates.statistics(one), "t", t, stats.t.sf(t, 17)),
        (estimates.statistics(three, "F"), "F", f, stats.f.sf(f, 3, 23)),
    ):
        assert_allclose([maps[name], maps["p"], maps["z"]], [value, p, stats.norm.isf(p)], 1e-6)


def test_a_large_f_contrast_is_computed_in_pieces(monkeypatch):
    whole, asked = random_estimate(1, 23, 3), []

    def piece(part):
        asked.append(len(whole.effect[part]))
        return Estimate(whole.effect[part], whole.covariance[part], 23)

    monkeypatch.setattr(estimates, "_COVARIANCE_CELLS", 3 * 9)
    maps, dof = estimates.statistics_in_pieces(piece, 7, 3, "F")
    assert asked == [3, 3, 1] and dof == 23
    assert_allclose(maps["F"], estimates.statistics(whole, "F")["F"])


def log_tail(distribution, value):
    """By quadrature, relative to the density there, so that nothing underflows."""
    top = distribution.logpdf(value)
    rest = integrate.quad(
        lambda u: np.exp(distribution.logpdf(value * u) - top), 1, 3, points=[1.01]
    )
    return top + np.log(value * rest[0])


def test_z_near_zero_and_where_p_underflows():
    t = np.array([0.0, -0.01, 0.3, -1.5, 4.0, 12.0])
    assert_allclose(t_to_z(t, 9), stats.norm.isf(stats.t.sf(t, 9)), atol=1e-8)
    for many in (np.linspace(-12, 5, 1500), np.linspace(0, 0.3, 1500)):  # these come from a table
        assert_allclose(stats.norm.logcdf(t_to_z(many, 9)), stats.t.logcdf(many, 9), atol=1e-7)
    assert t_to_z(np.empty(0), 9).shape == (0,)
    expected = -special.ndtri_exp(log_tail(stats.t(2000), 60.0))
    assert_allclose(t_to_z(np.array([60.0]), 2000), expected, 1e-8)
    expected = -special.ndtri_exp(log_tail(stats.f(4, 2000), 900.0))
    assert_allclose(f_to_z(np.array([900.0]), 4, 2000), expected, 1e-8)
    f, dof = np.array([1e-12, 0.4, 1.0, 30.0]), np.array([8.0, 5, 40, 70])
    lower, upper = stats.norm.ppf(stats.f.cdf(f, 3, dof)), stats.norm.isf(stats.f.sf(f, 3, dof))
    assert_allclose(f_to_z(f, 3, dof), np.where(f < 1, lower, upper), 1e-8)


def test_precision_weights_are_nilearns_for_long_runs():
    runs = [random_estimate(seed, dof) for seed, dof in enumerate((150, 200, 260))]
    effects = np.array([run.effect[:, 0] for run in runs])
    variances = np.array([run.covariance[:, 0, 0] for run in runs])
    effect, variance, *_ = _compute_fixed_effects_params(effects, variances, True, [150, 200, 260])
    ours = estimates.fixed_effects(runs)
    assert_allclose([ours.effect[:, 0], ours.covariance[:, 0, 0]], [effect, variance])
    assert ours.dof == 610


def test_short_runs_get_meiers_factor():
    """Shares of 3/4 and 1/4, on 12 and 4.5 degrees of freedom; the divisor is at least 1."""
    first = random_estimate(0, 12, rows=2)
    ours = estimates.fixed_effects([first, Estimate(-first.effect, 3 * first.covariance, 4.5)])
    meier = 1 + 4 * (3 / 16) * (1 / (12 - 4) + 1 / 1)
    assert_allclose(ours.effect, first.effect / 2)
    assert_allclose(ours.covariance, 0.75 * first.covariance * meier / 1.05)


def test_a_weighted_sum_has_welchs_degrees_of_freedom():
    rng = np.random.default_rng(0)
    samples = rng.normal(size=9), 3 * rng.normal(size=5)
    runs = [
        Estimate(np.full((1, 1), x.mean()), np.full((1, 1, 1), stats.sem(x) ** 2), len(x) - 1)
        for x in samples
    ]
    ours = estimates.weighted_sum(zip((0.3, -0.3), runs, strict=True))
    welch = stats.ttest_ind(*samples, equal_var=False)
    assert ours.dof == round(welch.df, 1)
    assert ours.effect[0, 0] == pytest.approx(0.3 * (samples[0].mean() - samples[1].mean()))
    assert estimates.statistics(ours)["t"][0] == pytest.approx(welch.statistic)


def test_an_f_contrast_gets_the_mean_of_its_rows_factors():
    rng = np.random.default_rng(0)
    by_band, levels = random_estimate(0, 1, 2).covariance, rng.uniform(1, 2, (4, 7))
    uncertainty = 0.05 + 0.2 * np.eye(7)
    noise = NoiseLevels(np.zeros(4, int), levels, uncertainty[None], np.ones(4), 50)
    shares = [by_band[:, row, row] / by_band[:, row, row].sum() for row in range(2)]
    factor = np.mean([1 + (3.09**2 + 1) / 4 * (a @ uncertainty @ a - 2 / 50) for a in shares])
    ours = RunEstimate(np.zeros((4, 2)), by_band[None], noise).at()
    assert_allclose(ours.covariance, factor * np.einsum("vb,bij->vij", levels, by_band))


@pytest.mark.parametrize("two_sided", [True, False])
def test_discoveries_follow_benjamini_and_hochbergs_example(two_sided):
    """Their section 4: of these 15 p values, the first four are discoveries at 5 %."""
    p = np.array([1, 4, 19, 95, 201, 278, 298, 344, 459, 3240, 4262, 5719, 6528, 7590, 10000]) / 1e4
    z = stats.norm.isf(p / 2) * (-1) ** np.arange(15) if two_sided else stats.norm.isf(p)
    assert list(np.flatnonzero(fdr_survivors(z, two_sided=two_sided))) == [0, 1, 2, 3]
    assert fdr_survivors(z, 0.01, two_sided=two_sided).sum() == 3


@pytest.mark.parametrize("power", [1, 1.5, 3, 30])
@pytest.mark.parametrize("rate", [0.01, 0.05, 0.3])
def test_discoveries_are_scipys_with_ties_too(power, rate):
    for seed in range(20):
        p = (np.random.default_rng(seed).random(211) ** power).round(3)
        assert list(discoveries(p, rate)) == list(stats.false_discovery_control(p) <= rate)
