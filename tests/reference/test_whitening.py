"""Whitening in time, and the checks of a noise model, against dense matrices and known filters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, linalg, signal, stats

from nipype_dmopt.glm.arma import ar1_spectrum, arma_spectra, nearest_arma, slowest_decay
from nipype_dmopt.glm.diagnostics import pass_band, variance_ratio
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.glm.residualize import Residualizer
from nipype_dmopt.glm.whiten import Whitener, typical_whitener
from nipype_dmopt.model.design import DesignMatrix
from nipype_dmopt.options.first_level import NoiseOptions

from . import from_the_manual as manual
from .runs import EVENTS, RUNS

KEPT = ~np.isin(np.arange(30), [0, 7, 8, 20, 29])


def dense_whitener(lag1, decay, kept):
    correlations = linalg.toeplitz(np.append(1, lag1 * decay ** np.arange(len(kept) - 1)))
    return linalg.inv(linalg.cholesky(correlations[np.ix_(kept, kept)], lower=True))


@pytest.mark.parametrize("columns", [3, 400])
def test_whitening_is_the_inverse_cholesky_factor(columns):
    values = np.random.default_rng(0).normal(size=(KEPT.sum(), columns))
    whiten, expected = Whitener.of(0.4, 0.8, KEPT), dense_whitener(0.4, 0.8, KEPT) @ values
    assert_allclose(whiten(values), expected, atol=1e-10)
    assert_allclose(whiten.undo(expected), values, atol=1e-10)
    assert whiten(values.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize(("tr", "decay"), [(4.0, 0.34), (1.0, 0.34 ** (1 / 3))])
def test_the_noise_to_plan_with_is_smiths_at_a_tr_of_3_s(tr, decay):
    assert_allclose(
        typical_whitener(tr, KEPT)(np.eye(25)), dense_whitener(0.34, decay, KEPT), 0, 1e-10
    )


def test_arma_curves_are_scipys_and_are_recovered():
    def spectrum(pole, zero):
        power = np.abs(signal.freqz([1, -zero], [1, -pole], 4096, whole=True)[1]) ** 2
        correlations = fft.ifft(power).real / power.mean()
        return power[:2048:32] / power.mean(), correlations[1]

    assert_allclose(ar1_spectrum(0.6, 64), spectrum(0.6, 0)[0])
    for pole, zero in ((0.85, 0.5), (0.3, -0.4)):
        curve, lag1 = spectrum(pole, zero)
        assert_allclose(arma_spectra(np.array([lag1]), np.array([pole]), 64)[0], curve)
        damaged, weights = 7 * curve * np.repeat([1, 9], [56, 8]), np.repeat([4.0, 0], [56, 8])
        assert_allclose(nearest_arma(damaged, weights), [lag1, pole], atol=1e-3)
    assert [slowest_decay(n) for n in (25, 200)] == pytest.approx([0.4, 0.9])


def test_the_residual_space_is_generalised_least_squares():
    rng = np.random.default_rng(0)
    nuisance, columns, weights = rng.normal(size=(30, 3)), rng.normal(size=(30, 2)), rng.random(25)
    space = Residualizer(Whitener.of(0.4, 0.8, KEPT), KEPT, nuisance, weights)
    whiten = dense_whitener(0.4, 0.8, KEPT) * np.sqrt(weights)
    x, y = whiten @ nuisance[KEPT], whiten @ columns[KEPT]
    expected = y - x @ np.linalg.lstsq(x, y)[0]
    assert_allclose(space(columns), expected, atol=1e-10)
    assert space.volumes == 22
    restored = space.restore(expected)
    assert_allclose(restored.max(axis=0), np.abs(restored).max(axis=0))
    assert_allclose(restored.max(axis=0), 1)
    assert_allclose(np.ptp(space(restored) / expected, axis=0), 0, atol=1e-8)
    assert not restored[~KEPT].any()


def plain_design(volumes, tr, kept=None):
    block = np.sin(2 * np.pi * np.arange(volumes) * tr / 40)
    kept = np.ones(volumes, bool) if kept is None else kept
    return DesignMatrix(np.column_stack([block, np.ones(volumes)]), ("a", "mean"), kept, 1, tr=tr)


def autoregressive(rho, volumes=200, locations=150):
    noise = np.random.default_rng(0).normal(size=(volumes + 50, locations))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=0)[50:].astype(np.float32)


def test_one_whitening_for_all_finds_the_true_noise_and_what_it_leaves():
    data, design = 3 * autoregressive(0.5), plain_design(200, 2.0)
    fit = fit_glm(data, design)
    space = Residualizer.of(fit.model, design.matrix[:, 1:])
    assert_allclose([space.whiten.gain[0], space.whiten.decay], 0.5, atol=0.04)
    directions = linalg.orth(space(np.random.default_rng(1).normal(size=(200, 60))))
    observed = np.mean((directions.T @ space(data)) ** 2)
    assert space.noise_along(directions, fit).mean() == pytest.approx(observed, rel=0.04)
    white = Residualizer.of(fit_glm(data, design, NoiseOptions("ols")).model, design.matrix[:, 1:])
    assert_allclose(white(data), data - data.mean(axis=0), atol=1e-4)


@pytest.mark.parametrize(
    ("edges", "kind"), [(0.1, "lowpass"), (0.08, "highpass"), ((0.06, 0.15), "bandpass")]
)
def test_a_filters_edges_are_found(edges, kind):
    sections = signal.butter(8, edges, kind, fs=1, output="sos")
    data = 100 + signal.sosfiltfilt(sections, autoregressive(0, 600, 20), axis=0)
    band = pass_band(data, plain_design(600, 1.0, np.arange(600) != 300), 1.0)
    hertz, gain = signal.sosfreqz(sections, 2000, fs=1)
    passed = hertz[np.abs(gain) ** 4 > 1 / 30]
    assert band.low == (None if kind == "lowpass" else pytest.approx(passed[0], rel=0.04))
    assert band.high == (None if kind == "highpass" else pytest.approx(passed[-1], rel=0.04))


@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_slow_noise_and_a_strong_response_are_no_filter(rho):
    design = plain_design(600, 1.0)
    band = pass_band(autoregressive(rho, 600, 20) + 300 * design.matrix[:, :1], design, 1.0)
    assert band.low is None and band.high is None


def test_least_squares_is_told_by_how_much_it_understates_a_variance():
    design, contrast = plain_design(200, 2.0), np.eye(1, 2)
    estimator = contrast @ np.linalg.pinv(design.matrix)
    true = estimator @ linalg.toeplitz(0.3 ** np.arange(200)) @ estimator.T / np.sum(estimator**2)
    ratios = [
        variance_ratio(fit_glm(autoregressive(rho), design, NoiseOptions(name)), design, contrast)
        for rho, name in ((0.3, "ols"), (0.3, "ar1"), (0.0, "ols"))
    ]
    assert ratios == [pytest.approx(true.item(), rel=0.06), 1, 1]


def test_a_spectrums_lag_1_is_that_of_its_noise():
    fit = fit_glm(autoregressive(0.5), plain_design(200, 2.0))
    assert fit.model.weighting.lag1 == pytest.approx(0.5, abs=0.02)
    assert stats.describe(fit.noise.variance).mean == pytest.approx(1, abs=0.03)


def test_a_design_without_a_tr_is_fitted_as_at_2_s():
    design = DesignMatrix(EVENTS.matrix, EVENTS.design.names, EVENTS.kept, 2)
    fit = fit_glm(EVENTS.y.astype(np.float32), design)
    assert_allclose(fit.model.weighting.frequencies, EVENTS.expected.omega, 1e-3)


@pytest.mark.parametrize("name", ["fast-blocks", "filtered"])
def test_the_one_whitening_follows_the_task_range_and_keeps_the_volumes_weights(name):
    run = RUNS[name]
    fit, bands = (
        fit_glm(run.y.astype(np.float32), run.design),
        manual.frequency_bands(run.volumes, run.tr),
    )
    design = manual.with_censoring(run.matrix, run.kept)
    dof = manual.power_in_bands(run.y, design, run.expected.w, bands).A.sum(axis=0)
    weights = dof * np.where(bands.task @ bands.member, 1, 1e-3)
    floored = run.expected.S + 0.05 * np.average(run.expected.S, weights=weights)
    whiten = dense_whitener(*nearest_arma(floored, weights), run.kept) * np.sqrt(
        run.expected.w[run.kept]
    )
    x, y = whiten @ run.matrix[run.kept, 2:], whiten @ run.y[run.kept]
    space = Residualizer.of(fit.model, run.matrix[:, 2:])
    assert_allclose(space(run.y), y - x @ np.linalg.lstsq(x, y)[0], atol=2e-3)
    assert space(run.y.astype(np.float32)).dtype == np.float32


def test_slow_voxels_have_more_noise_along_slow_directions():
    data, design = np.hstack([autoregressive(0.0), autoregressive(0.7)]), plain_design(200, 2.0)
    space = Residualizer.of((fit := fit_glm(data, design)).model, design.matrix[:, 1:])
    slow = linalg.orth(space(fft.idct(np.eye(200)[:, 10:30], axis=0)))
    observed = np.mean((slow.T @ space(data)).reshape(20, 2, 150) ** 2, axis=(0, 2))
    white, correlated = space.noise_along(slow, fit).reshape(2, 150).mean(axis=1) / observed
    assert 1 <= white < 1.25 and correlated == pytest.approx(1, abs=0.05)


def test_the_ratio_of_variances_is_the_contrasts_median_under_the_two_spectra():
    hertz = np.array([0.01, 0.04, 0.2])
    matrix = np.column_stack([np.sin(4 * np.pi * np.outer(np.arange(200), hertz)), np.ones(200)])
    design = DesignMatrix(matrix, tuple("abcd"), np.ones(200, bool), 3, tr=2.0)
    estimators = np.linalg.pinv(matrix)[:3]
    true = np.diag(estimators @ linalg.toeplitz(0.6 ** np.arange(200)) @ estimators.T)
    fit = fit_glm(autoregressive(0.6), design, NoiseOptions("ols"))
    left = np.eye(200) - matrix @ np.linalg.pinv(matrix)
    assumed = (
        np.trace(left @ linalg.toeplitz(0.6 ** np.arange(200)))
        / 196
        * np.sum(estimators**2, axis=1)
    )
    assert variance_ratio(fit, design, np.eye(3, 4)) == pytest.approx(
        np.median(true / assumed), 0.06
    )
