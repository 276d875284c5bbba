"""The fit against docs/methods.md, as implemented from that page alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, linalg, special

from nipype_dmopt.glm.bands import cosine_transform
from nipype_dmopt.glm.estimates import estimate, statistics
from nipype_dmopt.glm.fit import fit_glm, merge_fits
from nipype_dmopt.glm.least_squares import LeastSquares
from nipype_dmopt.glm.weighting import Weighting
from nipype_dmopt.model.design import DesignMatrix
from nipype_dmopt.options.first_level import NoiseOptions
from tests.helpers import read_json, read_tsv, succeed, write_tsv

from . import from_the_manual as manual
from .runs import EVENTS, RUNS, default_fit


def close(ours, theirs, tolerance=2e-4):
    assert_allclose(ours, theirs, tolerance, tolerance * 0.1 * np.abs(theirs).mean())


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_every_step_of_the_glm(run):
    fit, expected = fit_glm(run.y.astype(np.float32), run.design), run.expected
    weighting = fit.model.weighting
    close(weighting.of_every_volume, expected.w * run.kept)
    assert list(fit.model.bands.edges) == list(expected.edges)
    close(weighting.spectrum, expected.S)
    close(weighting.frequencies, expected.omega)
    close(fit.noise.levels, expected.lambda_)
    close(fit.noise.log_covariance[0], expected.Omega, 1e-3)
    contrast = estimate(fit, run.contrast[None]).at()
    assert contrast.dof == expected.dof
    for name in ("effect", "variance", "t"):
        close(statistics(contrast)[name], getattr(expected, name))


@pytest.mark.parametrize("name", ["events", "fast-blocks"])
def test_the_default_command(name):
    run = RUNS[name]
    write_tsv("bold.tsv", {f"region{i}": series for i, series in enumerate(run.signal.T)})
    rows = [
        {"onset": onset, "duration": run.duration, "trial_type": kind}
        for kind, (onsets, _) in zip("ab", run.conditions, strict=True)
        for onset in onsets
    ]
    spikes = {f"motion_outlier{i:02}": 1 * (np.arange(run.volumes) == i) for i in run.censored}
    files = ["--events", write_tsv("events.tsv", rows), "--confounds", write_tsv("c.tsv", spikes)]
    flags = ["--tr", run.tr, "--contrast", "d=a-b", "--confound-columns", *spikes, "--no-report"]
    succeed("fit", "--bold", "bold.tsv", *files, *flags, "--nprocs", 1, "--out", "out")
    table, expected = read_tsv("out/contrast-d_statmap.tsv"), default_fit(run)
    assert read_json("out/summary.json")["contrasts"][0]["dof"] == expected.dof
    assert_allclose(table["t"], expected.t, atol=1e-3)
    close(table["effect"], expected.effect, 1e-3)


def test_what_the_fit_says_of_each_locations_noise():
    run, expected = EVENTS, EVENTS.expected
    fit = fit_glm(run.y.astype(np.float32), run.design)
    spectra = np.repeat(expected.lambda_, np.diff(expected.edges), axis=1) * expected.S
    angles = np.pi * np.arange(1, run.volumes) / run.volumes
    variance, lag1, lag2 = (np.mean(spectra[:, 1:] * np.cos(k * angles), axis=1) for k in range(3))
    close(fit.noise.variance, variance)
    close(fit.lag1, lag1 / variance, 1e-3)
    close(fit.decay, np.clip(lag2 / lag1, 0, 1), 1e-2)
    close(fit.mean_spectrum(), np.mean(spectra / variance[:, None], axis=0))
    root, y = np.sqrt(expected.w[run.kept])[:, None], run.y[run.kept]
    unexplained = np.linalg.lstsq(root * run.matrix[run.kept], root * y)[1]
    close(fit.r_squared, 1 - unexplained / np.sum((root * (y - y.mean(axis=0))) ** 2, axis=0))


def candidate_curves(name, volumes):
    """Each candidate's spectrum, as the sum over its correlations lag1 · decay^(k − 1)."""
    pairs = [(0.0, 0.0)]
    if name == "ar1":
        pairs = [(rho, rho) for rho in np.tanh(0.025 * np.arange(-40, 101))]
    elif name == "arma11":
        levels, decays = np.tanh(0.06 * np.arange(-10, 43)), (0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.88)
        pairs = [(rho, rho) for rho in levels] + [(a, b) for a in levels for b in decays if a]
    lag1, decay = np.array([pair for pair in pairs if pair[1] <= 1 - 20 / volumes]).T[:, :, None]
    lags = np.arange(1, 300)
    cosines = np.cos(np.pi * np.outer(lags, np.arange(volumes + 1)) / volumes)
    curves = 1 + 2 * lag1 * decay ** (lags - 1) @ cosines
    return curves[(curves.min(axis=1) > 0.02) | (lag1 == decay)[:, 0], :-1]


@pytest.mark.parametrize("name", ["ols", "ar1", "arma11"])
def test_the_other_noise_models_are_posterior_means_over_their_curves(name):
    run = RUNS["fast-short"]
    bands, curves = manual.frequency_bands(run.volumes, run.tr), candidate_curves(name, run.volumes)
    power = manual.power_in_bands(run.y, run.matrix, np.ones(run.volumes), bands)
    predicted = curves @ power.A.T / power.d
    level = (1 / predicted) @ power.P / power.d.sum()
    log_likelihood = -power.d.sum() / 2 * np.log(level) - (np.log(predicted) @ power.d)[:, None] / 2
    prior = manual.learned_prior(np.full(len(curves), 1 / len(curves)), log_likelihood)
    typical = np.exp(prior @ np.log(curves))
    posterior = special.softmax(np.log(prior)[:, None] + log_likelihood, axis=0)
    levels = (posterior * level).T @ curves @ bands.member.T / (bands.member @ typical)
    fit = fit_glm(run.y.astype(np.float32), run.design, NoiseOptions(name, "none"))
    close(fit.model.weighting.spectrum, typical, 1e-3)
    close(fit.model.weighting.frequencies, 1 / typical, 1e-3)
    close(fit.noise.levels, levels, 1e-3)


@pytest.mark.parametrize("with_constant", [True, False])
def test_least_squares_in_float32_keeps_a_large_baseline(with_constant):
    run, weights = EVENTS, np.linspace(0.3, 1, EVENTS.kept.sum())
    matrix = run.matrix if with_constant else run.matrix[:, :2]
    data = (run.y + 3e4 * with_constant + 1).astype(np.float32)
    solve = LeastSquares(data, DesignMatrix(matrix, ("",) * matrix.shape[1], run.kept, 2), weights)
    coordinates, residuals, _ = solve(slice(3, 9))
    x, y = (np.sqrt(weights)[:, None] * array[run.kept] for array in (matrix, data[:, 3:9]))
    beta = np.linalg.lstsq(x, y)[0]
    close(solve.back @ coordinates, beta, 1e-3)
    close((solve.back @ coordinates)[:2], beta[:2], 1e-4)
    close(residuals, y - x @ beta, 1e-4)


def test_parcels_keep_their_own_fits_when_merged():
    run, data = EVENTS, EVENTS.y.astype(np.float32)
    parcels = [np.arange(0, 40, 4), np.setdiff1d(np.arange(40), np.arange(0, 40, 4))]
    wider = run.design.with_columns(np.random.default_rng(0).normal(size=(run.volumes, 1)), "x")
    designs, columns = (wider, run.design), np.arange(2)
    fits = [fit_glm(data[:, p], d, columns=columns) for p, d in zip(parcels, designs, strict=True)]
    merged, weights = merge_fits(fits, parcels), run.contrast[None]
    assert merged.model is fits[1].model and merged.noise.dof == run.expected.dof - 1
    for fit, locations in zip(fits, parcels, strict=True):
        ours, alone = estimate(merged, weights).at(locations), estimate(fit, weights).at()
        close(ours.effect, alone.effect)
        close(ours.covariance, alone.covariance, 1e-3)
        close(merged.noise.variance[locations], fit.noise.variance)
        for name in ("lag1", "decay", "r_squared"):
            close(getattr(merged, name)[locations], getattr(fit, name))


def test_planned_weights_and_their_filters():
    run, expected = EVENTS, EVENTS.expected
    close(Weighting.planned(expected.S, run.kept, run.tr).frequencies, expected.omega)
    full, transform = (
        Weighting.planned(expected.S, run.kept),
        fft.dct(np.eye(90), 2, None, 0, "ortho"),
    )
    covariance = (transform.T * expected.S @ transform)[np.ix_(run.kept, run.kept)]
    x = run.matrix[run.kept]
    close(full.whiten(x).T @ full.whiten(x), x.T @ linalg.solve(covariance, x))
    uneven = Weighting(run.kept, expected.w[run.kept], expected.omega, expected.S)
    white = uneven.whiten(x)
    close(uneven.filters(white) @ run.y, white.T @ uneven.whiten(run.y[run.kept]))


def test_a_large_array_is_never_widened_to_float64():
    """That would double the memory and the time of a whole brain."""
    data = EVENTS.y.astype(np.float32)
    fit, solve = fit_glm(data, EVENTS.design), LeastSquares(EVENTS.y, EVENTS.design)
    arrays = (
        fit.coefficients,
        fit.noise.levels,
        fit.noise.variance,
        fit.r_squared,
        solve(slice(5))[1],
    )
    arrays += (
        estimate(fit, EVENTS.contrast[None]).effect,
        fit.model.levels(cosine_transform(data[EVENTS.kept], EVENTS.kept)),
    )
    assert {array.dtype for array in arrays} == {np.dtype(np.float32)}


def test_each_estimators_variance_by_band():
    fit, expected = fit_glm(EVENTS.y.astype(np.float32), EVENTS.design), EVENTS.expected
    estimators = np.random.default_rng(0).normal(size=(EVENTS.volumes, 2))
    parts = (expected.omega * expected.S)[:, None] * estimators**2
    close(fit.model.variances_by_band(estimators), np.add.reduceat(parts, expected.edges[:-1]))
