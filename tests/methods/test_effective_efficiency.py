"""Effective regressors, planned fits and pilots' spectra, against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal

from nipype_dmopt import InputError, reformulate
from nipype_dmopt.glm.weighting import Weighting
from nipype_dmopt.methods.effective.fitted import PlannedFit
from nipype_dmopt.methods.effective.regressor import feat_efficiency, gls_efficiency
from nipype_dmopt.methods.effective.spectrum import (
    PilotLocations,
    Spectrum,
    Uncertainty,
    ar1_spectrum,
    at_another_tr,
)
from tests.reference import from_the_manual as manual

VOLUMES = 37
TR = 1.75
RHO = 0.43
ALL_KEPT = np.ones(VOLUMES, bool)
KEPT = ~np.isin(np.arange(VOLUMES), [0, 11, 12, 30])
HERTZ = np.arange(VOLUMES) / (2 * VOLUMES * TR)
TASK = np.random.default_rng(0).normal(0.6, 1, (VOLUMES, 3)) @ [[1, 0.7, 0], [0, 2, 1], [0, 0, 0.4]]
TASK[11] = [9, -9, 9]  # so that a censored volume would set the heights
DESIGN = np.column_stack([TASK, np.ones(VOLUMES)])
CONTRASTS = np.array([[0, 1.0, 0, 0], [2, -1, 0.5, 0]])
CORRELATION = linalg.toeplitz(RHO ** np.arange(VOLUMES))
PILOT_POWER = np.array([9.1, 6.2, 4.3, 7.7, 2.2, 1.9, 1.1, 0.6, 3.4, 0.9, 1.3, 0.8])
PILOT_TR = 1.25
UNCERTAINTY = Uncertainty(
    starts=HERTZ[[0, 5, 19]],
    log_covariance=np.array([[0.5, 0.1, 0.0], [0.1, 0.2, 0.05], [0.0, 0.05, 0.3]]),
    dof=71,
)


def effective_regressors(design, covariance, contrasts):
    """Equation 7 of Smith et al. (2007), as volumes × contrasts."""
    return np.column_stack([design @ covariance @ c / (c @ covariance @ c) for c in contrasts])


def variance_with_a_constant_alone(contrast, design, precision):
    """That of the contrast, if the design had only Xc/cᵀc and a constant."""
    reduced = np.column_stack([design @ contrast / (contrast @ contrast), np.ones(len(design))])
    return linalg.inv(reduced.T @ precision @ reduced)[0, 0]


def volume_filters(frequency_weights, kept):
    """The fit's weights (contrasts × volumes), with a column for each censored volume."""
    cosines = manual.cosine_transform(VOLUMES)
    precision = cosines.T @ np.diag(frequency_weights) @ cosines
    design = manual.with_censoring(DESIGN, kept)
    inverse = linalg.solve(design.T @ precision @ design, design.T @ precision)
    return CONTRASTS @ inverse[: DESIGN.shape[1]]


def variances_by_frequency(filters, spectrum):
    """What each frequency adds to each contrast's variance: contrasts × frequencies."""
    return (filters @ manual.cosine_transform(VOLUMES).T) ** 2 * spectrum


def welch_factor(by_frequency):
    """φ of the GLM's step 6, for the three bands of `UNCERTAINTY`."""
    shares = np.array([band.sum() for band in np.split(by_frequency, [5, 19])]) / by_frequency.sum()
    excess = shares @ UNCERTAINTY.log_covariance @ shares - 2 / UNCERTAINTY.dof
    return 1 + (3.09**2 + 1) / 4 * excess


@pytest.mark.parametrize("kept", [None, KEPT])
def test_the_papers_figures_are_those_of_generalised_least_squares(kept):
    efficiency = gls_efficiency(DESIGN, CONTRASTS, RHO, kept)
    rows = ALL_KEPT if kept is None else kept
    precision = linalg.inv(CORRELATION[rows][:, rows])
    covariance = linalg.inv(DESIGN[rows].T @ precision @ DESIGN[rows])
    regressors = effective_regressors(DESIGN, covariance, CONTRASTS)
    variances = np.diag(CONTRASTS @ covariance @ CONTRASTS.T)
    alone = [variance_with_a_constant_alone(c, DESIGN[rows], precision) for c in CONTRASTS]
    assert_allclose(efficiency.regressors, regressors)
    assert_allclose(efficiency.height, np.ptp(regressors[rows], axis=0))
    assert_allclose(efficiency.error, np.sqrt(variances))
    assert_allclose(efficiency.d, np.ptp(regressors[rows], axis=0) * np.sqrt(variances))
    assert_allclose(efficiency.inflation, variances / alone)
    assert efficiency.estimable.tolist() == [True, True]
    assert efficiency.dof == rows.sum() - 4


@pytest.mark.filterwarnings("error")
def test_what_the_kept_volumes_cannot_tell_has_an_infinite_error():
    twin = np.where(KEPT, TASK[:, 0], 5.0)
    design = np.column_stack([DESIGN, twin])
    contrasts = np.array([[1, 0, 0, 0, 1], [1, 0, 0, 0, 0], [0, 0, 0, 0, 0]], float)
    efficiency = gls_efficiency(design, contrasts, RHO, KEPT)
    assert efficiency.estimable.tolist() == [True, False, False]
    assert np.isposinf(efficiency.error).tolist() == [False, True, True]
    assert np.isposinf(efficiency.inflation).tolist() == [False, True, True]
    assert not efficiency.regressors[:, 2].any()
    assert efficiency.dof == KEPT.sum() - 4


@pytest.mark.parametrize(("pilot_tr", "planned_tr"), [(PILOT_TR, TR), (TR, None)])
@pytest.mark.parametrize("uncertainty", [None, UNCERTAINTY])
def test_under_a_pilot_the_error_is_the_sandwich_of_our_fit(pilot_tr, planned_tr, uncertainty):
    pilot = Spectrum(PILOT_POWER, pilot_tr, uncertainty=uncertainty)
    spectrum = pilot.for_run(VOLUMES, TR)
    filters = volume_filters(manual.frequency_weights(spectrum, HERTZ), KEPT)
    by_frequency = variances_by_frequency(filters, spectrum)
    variances = by_frequency.sum(axis=1)
    if uncertainty:
        variances *= [welch_factor(row) for row in by_frequency]
    efficiency = gls_efficiency(DESIGN, CONTRASTS, RHO, KEPT, pilot, planned_tr)
    assert_allclose(efficiency.error, np.sqrt(variances), 1e-4)


def test_a_pilot_that_is_not_tempered_is_whitened_fully():
    pilot = Spectrum(PILOT_POWER, PILOT_TR, tempered=False)
    assert_allclose(pilot.weighting(KEPT, TR).frequencies, 1 / pilot.for_run(VOLUMES, TR))


@pytest.mark.parametrize("is_filtered", [False, True])
def test_feats_figures_are_least_squares_and_whitened_afterwards(is_filtered):
    contrasts = CONTRASTS[:, :3]
    centred = TASK - TASK.mean(axis=0)
    filtered = centred
    drift = None
    if is_filtered:
        drift = manual.cosine_transform(VOLUMES)[1:3].T * [3.0, 0.2]
        filtered = centred - drift @ linalg.lstsq(drift, centred)[0]
    covariance = linalg.inv(filtered.T @ filtered)
    regressors = effective_regressors(filtered, covariance, contrasts)
    unfiltered = effective_regressors(centred, linalg.inv(centred.T @ centred), contrasts)
    whitened_squares = np.diag(regressors.T @ linalg.solve(CORRELATION, regressors))
    alone = [variance_with_a_constant_alone(c, filtered, np.eye(VOLUMES)) for c in contrasts]

    efficiency = feat_efficiency(TASK, contrasts, RHO, drift)
    assert_allclose(efficiency.regressors, regressors)
    assert_allclose(efficiency.height, np.ptp(unfiltered, axis=0))
    assert_allclose(efficiency.error, whitened_squares**-0.5)
    assert_allclose(efficiency.inflation, np.diag(contrasts @ covariance @ contrasts.T) / alone)
    assert efficiency.estimable.tolist() == [True, True]
    assert efficiency.dof == VOLUMES - 3


def test_feats_heights_may_be_given():
    efficiency = feat_efficiency(TASK, CONTRASTS[:, :3], RHO, heights=np.array([0.3, 1.9]))
    assert_allclose(efficiency.d, efficiency.error * [0.3, 1.9])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [0.07, 130.0])
@pytest.mark.parametrize(("eigenvalue_share", "is_lost"), [(2.6e-16, True), (3.4e-16, False)])
def test_feat_loses_a_column_of_tiny_units(scale, eigenvalue_share, is_lost):
    """With three columns, its limit is 3e-16 of the largest eigenvalue of XᵀX."""
    sizes = scale * np.array([1, 0.3, np.sqrt(eigenvalue_share)])
    design = manual.cosine_transform(VOLUMES)[1:4].T * sizes
    efficiency = feat_efficiency(design, np.array([[0, 1.0, 0], [0, 0, 1], [0, 0, 0]]), 0.0)
    assert efficiency.error[0] == pytest.approx(1 / sizes[1])
    assert (efficiency.error[1] == pytest.approx(1 / sizes[2], rel=1e-4)) != is_lost
    assert efficiency.error[2] == np.inf


@pytest.mark.parametrize(("given", "correlation"), [((), np.eye(VOLUMES)), ((RHO,), CORRELATION)])
def test_a_reformulated_designs_first_coefficient_is_the_contrast(given, correlation):
    whitening = linalg.inv(linalg.cholesky(correlation, lower=True))
    new_design = reformulate(DESIGN.tolist(), CONTRASTS[1].tolist(), *given)
    whitened = whitening @ new_design
    estimator = CONTRASTS[1] @ linalg.pinv(whitening @ DESIGN)
    assert new_design.shape == DESIGN.shape
    assert_allclose(linalg.pinv(whitened)[0], estimator, atol=1e-10)
    assert_allclose(whitened[:, 0] @ whitened[:, 1:], 0, atol=1e-10)


@pytest.mark.parametrize(
    ("contrast", "words"),
    [([1, -1], "2 weights, but the design has 3 columns"), ([1, 0, 0], "The contrast cannot be")],
)
def test_a_contrast_that_does_not_suit_the_design_is_not_reformulated(contrast, words):
    with pytest.raises(InputError, match=words):
        reformulate(TASK[:, [0, 0, 1]], contrast)


def test_a_planned_fit_has_the_variances_of_its_filters_under_any_noise():
    spectrum = ar1_spectrum(RHO, VOLUMES)
    fit = PlannedFit.of(DESIGN, CONTRASTS, Weighting.planned(spectrum, KEPT, TR))
    filters = volume_filters(manual.frequency_weights(spectrum, HERTZ), KEPT)
    cosines = manual.cosine_transform(VOLUMES)
    assert_allclose(fit.covariance, filters @ cosines.T @ np.diag(spectrum) @ cosines @ filters.T)
    assert fit.dof == KEPT.sum() - 4

    locations = PilotLocations(np.array([0.4, 2.3]), lag1=np.array([0.6, -0.2]), tr=TR / 3)
    expected = [
        variance * variances_by_frequency(filters, ar1_spectrum(rho, VOLUMES)).sum()
        for variance, rho in [(0.4, 0.6**3), (2.3, -(0.2**3))]
    ]
    assert_allclose(locations.variances(fit, TR), expected)


def test_the_spectrum_of_ar1_noise_is_the_gain_of_its_filter():
    rhos = np.array([RHO, -0.7])
    for rho, spectrum in zip(rhos, ar1_spectrum(rhos, VOLUMES), strict=True):
        _, gain = signal.freqz(np.sqrt(1 - rho**2), [1, -rho], VOLUMES)
        assert_allclose(spectrum, np.abs(gain) ** 2)


def test_a_correlation_at_another_tr_keeps_its_sign_and_stays_stationary():
    assert_allclose(at_another_tr(np.array([0.49, -0.09, 0.999]), 0.5), [0.7, -0.3, 0.99])


FLOOR = np.percentile(PILOT_POWER, 10)
EXCESS = np.maximum(PILOT_POWER - FLOOR, 0)
FOLDED = (EXCESS[:4] + EXCESS[4:8][::-1] + EXCESS[8:]) / 3


@pytest.mark.parametrize(
    ("tr_ratio", "excess"),
    [
        pytest.param(1, EXCESS, id="alike"),
        pytest.param(1, np.repeat(EXCESS, 21), id="longer"),
        pytest.param(1, EXCESS.reshape(3, 4).mean(axis=1), id="shorter"),
        pytest.param(0.5, np.pad(2 * EXCESS, (0, 12)), id="faster"),
        pytest.param(3, FOLDED, id="slower, and so aliased"),
        pytest.param(3, np.repeat(FOLDED, 7), id="slower and longer"),
    ],
)
def test_power_above_the_floor_keeps_its_variance_and_its_place_in_hertz(tr_ratio, excess):
    spectrum = Spectrum(PILOT_POWER, PILOT_TR).for_run(len(excess), tr_ratio * PILOT_TR)
    assert_allclose(spectrum, (FLOOR + excess) / (FLOOR + EXCESS.mean()))
