"""Responses, against SPM's formulas and polynomials that are integrated by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nipype_dmopt.model.hrf import (
    canonical,
    derivative_basis,
    double_gamma,
    fir_basis,
    gamma_density,
    in_units,
    time_grid,
)

from .slow_curves import START, STOP, cubic_response, cubic_trial, spm_peak, spm_trial

LAGS = np.arange(-3.07, 37, 0.83)


def test_the_canonical_hrf_is_spms_at_any_shift():
    assert_allclose(canonical()(LAGS)[:, 0], spm_trial(LAGS, 0), atol=1e-7)
    shifted = canonical(1.37)
    assert_allclose(shifted(LAGS)[:, 0], spm_trial(LAGS - 1.37, 0), atol=1e-7)
    assert (shifted.start, shifted.stop, shifted.count) == pytest.approx((1.37, 33.37, 1))


def test_gamma_densities_are_scipys():
    assert_allclose(gamma_density(LAGS, 4.3), stats.gamma.pdf(LAGS, 4.3), atol=1e-13)
    expected = stats.gamma.pdf(LAGS, 6 / 1.3, scale=1.3) - 0.27 * stats.gamma.pdf(LAGS, 16)
    assert_allclose(double_gamma(LAGS, 0.27, dispersion=1.3), expected, atol=1e-13)


@pytest.mark.parametrize(("dispersion", "count"), [(False, 2), (True, 3)])
def test_derivatives_are_spms_finite_differences(dispersion, count):
    def spm_hrf(delay, scale):
        peak = (6 / scale, delay, scale)
        undershoot = (16, delay)
        area = stats.gamma.cdf(32, *peak) - stats.gamma.cdf(32, *undershoot) / 6
        values = stats.gamma.pdf(LAGS, *peak) - stats.gamma.pdf(LAGS, *undershoot) / 6
        return values * (LAGS < 32) / area

    hrf = spm_hrf(0, 1)
    expected = np.column_stack([hrf, hrf - spm_hrf(1, 1), (hrf - spm_hrf(0, 1.01)) / 0.01])
    assert_allclose(derivative_basis(dispersion=dispersion)(LAGS), expected[:, :count], atol=1e-6)


def test_a_window_includes_its_start_and_not_its_stop():
    lags = np.array([START - 0.01, START, 0.37, STOP - 0.01, STOP, 1e200])
    values = cubic_response()(lags)
    assert_allclose(values[1:4], cubic_trial(lags[1:4], 0))
    assert not values[[0, 4, 5]].any()


def test_each_trial_is_integrated_over_its_own_duration():
    lags = np.array([-2.1, -0.4, 0.7, 3.3, 5.9, 7.2, 9.4, 30.0])
    durations = np.array([0.6, 2.7, 0.0, 1.0, 11.3, 0.0, 4.1, 0.6])
    trials = zip(lags[:, None], durations, strict=True)
    expected = np.vstack([cubic_trial(lag, duration) for lag, duration in trials])
    assert_allclose(cubic_response().trial(lags, durations), expected, atol=1e-12)


def test_a_whole_trials_response_ignores_the_duration():
    response = cubic_response(whole_trial=True)
    assert_allclose(response.trial(LAGS, 2.7), cubic_trial(LAGS, 0), atol=1e-12)
    assert_allclose(response.trial_lags(2.7)[[0, -1]], [START, STOP])
    assert_allclose(cubic_response().trial_lags(2.7)[[0, -1]], [START, STOP + 2.7])


def test_the_peak_is_each_curves_highest_response_to_a_trial():
    response = cubic_response()
    fine_lags = np.arange(START, 60, 0.01)
    for duration in (0.0, 6.9, 41.0, 6.9):
        expected = cubic_trial(fine_lags, duration).max(axis=0)
        assert_allclose(response.peak(duration), expected, rtol=0.01)  # it is sought every 0.1 s


def test_in_units_a_trial_peaks_as_under_the_canonical_hrf():
    scaled = in_units(cubic_response(), 2.7)
    peaks = scaled.trial(np.arange(START, 12, 0.01), 2.7).max(axis=0)
    assert_allclose(peaks, spm_peak(2.7), rtol=5e-3)


def test_curves_are_scaled_and_mixed_linearly():
    response = cubic_response(whole_trial=True)
    curves = cubic_trial(LAGS, 0)
    weights = np.array([[0.3, -1.7, 2.1], [1.1, 0.6, -0.9]])
    factors = weights[:, 1]
    assert_allclose(response.scaled(factors).trial(LAGS, 3.0), curves * factors, atol=1e-12)
    assert_allclose(response.combine(weights).trial(LAGS, 3.0), curves @ weights, atol=1e-12)
    assert_allclose(response.combine(factors)(LAGS), curves @ factors[:, None], atol=1e-12)


@pytest.mark.parametrize(("start", "stop", "points"), [(-0.7, 1.33, 21), (0.4, 0.5, 4)])
def test_a_grid_has_steps_of_a_tenth_of_a_second_and_four_points_at_least(start, stop, points):
    assert_allclose(time_grid(start, stop), np.linspace(start, stop, points))


@pytest.mark.parametrize(
    ("width", "length", "bins"),
    [(1.3, 5.3, 5), (0.7, 2.1, 3), (2.5, 0.4, 1), (2.5, 0.0, 1)],
    ids=["a part of a bin", "an exact fit", "under one bin", "no length"],
)
def test_fir_bins_of_height_one_cover_the_length(width, length, bins):
    centres = width * (np.arange(-1, bins + 1) + 0.5)
    assert_allclose(fir_basis(width, length)(centres), np.eye(bins + 2, bins, k=-1))


def test_a_lag_on_an_fir_edge_is_in_the_later_bin_however_it_was_rounded():
    lags = np.array([0.7 - 0.4, 0.3, 3 * 0.1])
    assert fir_basis(0.1, 0.5).trial(lags, 0.0).argmax(axis=1).tolist() == [3, 3, 3]
