"""The GLM's parts at their documented boundaries, and the precision that they promise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from nipype_dmopt.errors import InputError
from nipype_dmopt.glm.arma import ar1_spectrum, nearest_arma
from nipype_dmopt.glm.denoise import best_count
from nipype_dmopt.glm.estimates import Estimate, statistics
from nipype_dmopt.glm.false_discovery import discoveries
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.glm.least_squares import LeastSquares
from nipype_dmopt.glm.redundancy import effective_locations
from nipype_dmopt.glm.tails import f_to_z
from nipype_dmopt.glm.volume_weights import volume_weights
from nipype_dmopt.glm.weighting import Weighting
from nipype_dmopt.model.design import DesignMatrix

RNG = np.random.default_rng(0)
MATRIX = np.column_stack([RNG.normal(size=47), np.ones(47)])
KEPT = np.arange(47) != 9
DATA = RNG.normal(size=(47, 12)).astype(np.float32)


def design_of(matrix):
    return DesignMatrix(matrix, ("",) * matrix.shape[1], KEPT, 1, tr=1.9)


def test_censoring_more_volumes_keeps_the_others_weights():
    kept = np.array([True, False, True, True, True])
    weighting = Weighting(kept, np.array([0.2, 0.3, 0.5, 0.7]), np.arange(5.0), np.ones(5))
    fewer = weighting.without(np.array([False, True, True, False, False]))
    assert fewer.kept.tolist() == [True, False, False, True, True]
    assert fewer.of_every_volume.tolist() == [0.2, 0, 0, 0.5, 0.7]
    assert fewer.frequencies.tolist() == [0, 1, 2, 3, 4]


def test_a_planned_weighting_keeps_the_spectrum_that_its_variances_need():
    spectrum = ar1_spectrum(0.4, 47)
    weighting = Weighting.planned(spectrum, KEPT, tr=1.9)
    assert_allclose(weighting.noise, weighting.frequencies * spectrum)


def test_z_has_the_integral_of_the_f_density_where_that_underflows():
    log_density = stats.f(70, 1300).logpdf
    relative_tail, _ = integrate.quad(lambda f: np.exp(log_density(f) - log_density(61)), 61, 75)
    z = f_to_z(np.float32([61]), 70, 1300)
    assert special.log_ndtr(-z) == pytest.approx(log_density(61) + np.log(relative_tail), abs=1e-6)


def test_a_t_contrast_of_several_rows_is_refused():
    with pytest.raises(InputError, match=r"this has 3\. Test several together as an F contrast"):
        statistics(Estimate(np.ones((2, 3)), np.ones((2, 3, 3)), 20))


def test_a_p_value_that_is_exactly_its_limit_is_a_discovery():
    assert discoveries(np.array([0.75, 0.125, 0.5, 0.11]), 0.25).tolist() == [0, 1, 0, 1]
    assert discoveries(np.array([0.25, 0.11]), 0.25).all()


def test_a_gain_of_exactly_three_percent_is_worth_a_component():
    assert best_count(np.array([1.0, 1.03])) == 1


def test_the_nearest_arma_of_noise_that_alternates_has_no_negative_decay():
    lag1, decay = nearest_arma(ar1_spectrum(-0.6, 61), np.ones(61))
    assert lag1 < -0.3
    assert decay == pytest.approx(0, abs=1e-3)


def test_lags_that_the_run_has_no_room_for_are_passed_over():
    basis = np.full((47, 1), 47**-0.5)
    residuals = DATA + DATA[:, :1]
    expected = effective_locations(residuals, basis, [1])
    assert 1 < expected < 12
    assert effective_locations(residuals, basis, [0, 47, 50, 1]) == pytest.approx(expected)


def test_a_design_of_drift_alone_still_finds_a_noisy_volume():
    data = DATA.copy()
    data[30] *= 9
    weights, _ = volume_weights(data, design_of(MATRIX[:, 1:]))
    assert np.flatnonzero(weights < 0.2).tolist() == [29]  # of the kept volumes


@pytest.mark.parametrize("n_columns", [1, 2], ids=["without a constant", "with one"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_residuals_are_float32_whatever_the_data(dtype, n_columns):
    matrix = MATRIX[:, :n_columns]
    least_squares = LeastSquares(DATA.astype(dtype), design_of(matrix))
    expected = DATA[KEPT] - matrix[KEPT] @ np.linalg.lstsq(matrix[KEPT], DATA[KEPT])[0]
    for residuals in (least_squares(slice(None))[1], least_squares.residuals()):
        assert residuals.dtype == np.float32
        assert_allclose(residuals, expected, atol=1e-5)


def test_a_fit_holds_four_bytes_a_value_and_counts_its_independent_locations():
    fit = fit_glm(np.repeat(DATA[:, :3], 4, axis=1), design_of(MATRIX))
    for values in (fit.coefficients, fit.noise.levels, fit.noise.variance, fit.r_squared):
        assert values.dtype == np.float32
    assert fit.noise.parcel.dtype == np.int32
    assert fit.model.pooled.independent_locations == pytest.approx(3, abs=1)
