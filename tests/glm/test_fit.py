"""The float32 engine, against plain float64 matrix algebra and against theory."""

import numpy as np
import pytest
from scipy import fft, integrate, signal, special, stats
from scipy.linalg import toeplitz

from benchmarks.rounding import rounding_changes
from nipype_dmopt.glm.estimates import (
    Estimate,
    estimate,
    fixed_effects,
    small_sample_factor,
    statistics,
    statistics_in_pieces,
    weighted_sum,
)
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.glm.tails import f_to_z, t_to_z
from nipype_dmopt.glm.whiten import Whitener
from nipype_dmopt.model.design import DesignMatrix, Experiment, build_design
from nipype_dmopt.options.first_level import NoiseOptions
from nipype_dmopt.simulate.designs import block_design


def covariance(lag1, decay, kept):
    return toeplitz(np.append(1, lag1 * decay ** np.arange(len(kept) - 1)))[np.ix_(kept, kept)]


def arma(rng, volumes, voxels, phi, theta):
    return signal.lfilter([1, theta], [1, -phi], rng.normal(size=(volumes + 200, voxels)), axis=0)[
        200:
    ]


@pytest.mark.parametrize(("lag1", "decay"), [(0, 0), (0.5, 0.5), (0.3, 0.9), (0.4, 0), (-0.2, 0.4)])
def test_whitening_is_exact_across_censored_volumes(lag1, decay):
    kept = ~np.isin(np.arange(150), [0, 7, 8, 9, 120, 149])
    whiten = Whitener.of(lag1, decay, kept)
    matrix = whiten(np.eye(kept.sum()))
    np.testing.assert_allclose(
        matrix @ covariance(lag1, decay, kept) @ matrix.T, np.eye(kept.sum()), atol=1e-10
    )
    np.testing.assert_allclose(whiten.undo(matrix), np.eye(kept.sum()), atol=1e-10)


def test_few_and_many_columns_are_whitened_alike():
    kept, values = np.arange(50) % 9 != 4, np.random.default_rng(0).normal(size=(44, 500))
    whiten = Whitener.of(0.4, 0.8, kept)
    np.testing.assert_allclose(whiten(values)[:, :3], whiten(values[:, :3]), atol=1e-12)


@pytest.mark.parametrize("noise_model", ["ols", "ar1", "arma11", "spectral"])
def test_the_fast_path_equals_a_float64_sandwich(noise_model):
    rng, kept = np.random.default_rng(0), ~np.isin(np.arange(120), [0, 1, 50, 51, 90])
    matrix = np.column_stack([rng.normal(size=(120, 3)), 1e-5 * rng.normal(size=120), np.ones(120)])
    noise = np.hstack([arma(rng, 120, 20, phi, 0.1) for phi in (0, 0.4, 0.7)])
    noise[::13] *= 3
    data = (10_000 + matrix @ rng.normal(size=(5, 60)) * 30 + noise).astype(np.float32)
    data[~kept] = 0
    design = DesignMatrix(matrix, tuple("abcde"), kept, 3, tr=1.0)
    fit = fit_glm(data, design, NoiseOptions(noise_model, "auto"))
    rows = np.array([[1.0, -1, 0, 0, 0], [0, 0, 1, 0, 0]])
    t, f = statistics(estimate(fit, rows[:1]).at()), statistics(estimate(fit, rows).at(), "F")
    weighting, members = fit.model.weighting, fit.model.bands.members
    assert weighting.volumes.min() < 0.5
    cosines = fft.dct(np.eye(120), axis=0, norm="ortho")[:, kept] / np.sqrt(weighting.volumes)
    x, weights = matrix[kept], np.linalg.inv(cosines.T / weighting.frequencies @ cosines)
    estimator = np.linalg.solve(x.T @ weights @ x, x.T @ weights)
    filters = rows @ estimator @ cosines.T
    by_band = members * weighting.spectrum @ filters.T**2
    factors = small_sample_factor(by_band, fit.model.log_covariance, 115 - 5)
    for j, levels in enumerate(fit.noise.levels):
        beta = estimator @ data[kept, j].astype(float)
        effect, spread = rows @ beta, filters * (levels @ members * weighting.spectrum) @ filters.T
        ours = t["effect"][j], t["variance"][j], f["F"][j], fit.coefficients[4, j]
        statistic = effect @ np.linalg.solve(factors.mean() * spread, effect) / 2
        expected = effect[0], factors[0] * spread[0, 0], statistic, beta[4]
        assert ours == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("dof", [30, 60, 200])
def test_the_small_sample_factor_gives_the_critical_value_of_a_t(dof):
    """A variance that is χ²(dof)/dof has a log whose variance is about 2/dof."""
    (factor,) = small_sample_factor(np.ones((1, 1)), np.array([[2 / dof]]), np.inf)
    assert stats.t.sf(stats.norm.isf(0.001) * factor**0.5, dof) == pytest.approx(0.001, rel=0.15)
    assert small_sample_factor(np.ones((1, 1)), np.array([[2 / dof]]), dof) == 1


def test_an_equal_average_of_runs_has_welchs_degrees_of_freedom():
    rng = np.random.default_rng(0)
    samples = rng.normal(size=20), 3 * rng.normal(size=35)
    runs = [
        Estimate(np.array([[s.mean()]]), np.array([[[stats.sem(s) ** 2]]]), len(s) - 1)
        for s in samples
    ]
    average = weighted_sum(zip((0.5, 0.5), runs, strict=True))
    welch = stats.ttest_ind(samples[0], -samples[1], equal_var=False)
    assert statistics(average)["t"][0] == pytest.approx(welch.statistic)
    assert average.dof == pytest.approx(welch.df, abs=0.05)


@pytest.mark.parametrize(
    ("noise_model", "phi", "theta"), [("ar1", 0.4, 0), ("ar1", 0, 0), ("arma11", 0.8, -0.5)]
)
def test_noise_is_recovered_despite_the_design_and_p_is_honest(noise_model, phi, theta):
    rng = np.random.default_rng(1)
    design = build_design(Experiment.plain(block_design(rng, 400), 2.0, 200, 80))
    design = design.with_columns(np.cumsum(rng.normal(size=(200, 12)), axis=0), "confound")
    fit = fit_glm(
        arma(rng, 200, 6000, phi, theta).astype(np.float32), design, NoiseOptions(noise_model)
    )
    lag1 = (phi + theta) * (1 + phi * theta) / (1 + 2 * phi * theta + theta**2)
    assert fit.lag1.mean() == pytest.approx(lag1, abs=0.03)
    z = statistics(estimate(fit, np.eye(len(design.names))[:1]).at())["z"]
    assert np.mean(np.abs(z) > 1.96) == pytest.approx(0.05, abs=0.012)


def test_each_voxel_gets_its_own_noise():
    rng = np.random.default_rng(2)
    data = np.hstack([arma(rng, 300, 500, phi, 0) for phi in (0.0, 0.6)]).astype(np.float32)
    fit = fit_glm(data, build_design(Experiment.plain([], 2.0, 300)))
    np.testing.assert_allclose(fit.lag1.reshape(2, -1).mean(axis=1), [0, 0.6], atol=0.03)


def test_threads_change_nothing():
    rng = np.random.default_rng(3)
    data = arma(rng, 400, 9000, 0.3, 0).astype(np.float32)
    design = build_design(Experiment.plain([], 2.0, 400))
    np.testing.assert_array_equal(*(fit_glm(data, design, threads=n).coefficients for n in (1, 3)))


@pytest.mark.parametrize("dof", [3, 40, 5000])
def test_z_matches_scipy(dof):
    t = np.linspace(-9, 9, 37)
    np.testing.assert_allclose(
        t_to_z(t, dof), np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), dof)), atol=1e-7
    )
    f = np.geomspace(0.01, 30, 20)
    np.testing.assert_allclose(f_to_z(f, 3, dof), stats.norm.isf(stats.f.sf(f, 3, dof)), atol=1e-7)


@pytest.mark.parametrize(("t", "dof"), [(60.0, 3000), (1e4, 200), (1e12, 100)])
def test_z_is_right_where_p_underflows(t, dof):
    top = stats.t.logpdf(t, dof)
    tail = integrate.quad(
        lambda s: np.exp(stats.t.logpdf(t * (1 + s), dof) - top) * t, 0, 1, points=[0.001, 0.01]
    )[0]
    assert special.log_ndtr(-t_to_z(np.array([t]), dof)[0]) == pytest.approx(
        top + np.log(tail), rel=1e-5
    )
    assert np.isfinite(f_to_z(np.array([0, t**2]), 2, dof)).all()


def test_fixed_effects_equal_one_weighted_regression():
    rng = np.random.default_rng(4)
    roots, effects = rng.normal(size=(3, 2, 2)), rng.normal(size=(3, 2))
    runs = [
        Estimate(e[None], np.linalg.inv(r.T @ r)[None], 500)
        for e, r in zip(effects, roots, strict=True)
    ]
    combined, stacked = fixed_effects(runs), np.vstack(roots)
    np.testing.assert_allclose(
        combined.effect[0],
        np.linalg.lstsq(stacked, np.einsum("rij,rj->ri", roots, effects).ravel())[0],
    )
    np.testing.assert_allclose(combined.covariance[0], np.linalg.inv(stacked.T @ stacked))
    assert combined.dof == 1500


def test_many_short_runs_keep_p_honest():
    rng, design = np.random.default_rng(6), build_design(Experiment.plain([], 2.0, 20))
    design = design.with_columns(rng.normal(size=(20, 1)), "task")
    fits = (
        fit_glm(rng.normal(size=(20, 20_000)).astype(np.float32), design, NoiseOptions("ols"))
        for _ in range(12)
    )
    z = statistics(fixed_effects(estimate(fit, np.eye(2)[:1]).at() for fit in fits))["z"]
    assert np.mean(np.abs(z) > 1.96) == pytest.approx(
        0.053, abs=0.007
    )  # 0.085 if the weights are taken as known


def test_a_large_f_contrast_in_pieces_is_the_same():
    rng = np.random.default_rng(5)
    design = DesignMatrix(rng.normal(size=(90, 40)), ("",) * 40, np.ones(90, bool), 40)
    contrast = estimate(
        fit_glm(rng.normal(size=(90, 3000)).astype(np.float32), design, NoiseOptions("ols")),
        np.eye(40),
    )
    np.testing.assert_allclose(
        statistics_in_pieces(contrast.at, 3000, 40, "F")[0]["F"],
        statistics(contrast.at(), "F")["F"],
    )


def test_rounding_the_input_hardly_moves_z():
    assert rounding_changes(volumes=100, voxels=60_000).max() < 1e-3
