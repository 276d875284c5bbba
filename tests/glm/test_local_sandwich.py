"""The fit under each location's own regressors, against the manual's steps with dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, signal

from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.glm.local import (
    LocalResiduals,
    design_at,
    fit_local_glm,
    small_blocks,
    stacked_inverse,
    under_one_response,
)
from nipype_dmopt.glm.noise import NoiseModel
from nipype_dmopt.model.design import DesignMatrix
from nipype_dmopt.model.local import LocalRegressors
from nipype_dmopt.options.first_level import NoiseOptions

VOLUMES = 53
LOCATIONS = 13
KEPT = ~np.isin(np.arange(VOLUMES), [0, 17, 18])
RNG = np.random.default_rng(0)
CURVES = signal.lfilter([1], [1, -0.6], RNG.normal(size=(2, 3, VOLUMES)))
MIXTURES = RNG.normal([1, 0, 0], 0.4, (2, LOCATIONS, 3))
REGRESSORS = LocalRegressors(CURVES, MIXTURES, kinds=np.array([1, 0]))
OTHERS = np.column_stack([RNG.normal(size=VOLUMES), np.linspace(-1, 2, VOLUMES), np.ones(VOLUMES)])
DESIGN = DesignMatrix(np.hstack([CURVES[:, 0].T, OTHERS]), tuple("abcde"), KEPT, 2, tr=1.7)
MATRICES = [
    np.column_stack([MIXTURES[1, location] @ CURVES[0], MIXTURES[0, location] @ CURVES[1], OTHERS])
    for location in range(LOCATIONS)
]
NOISE = signal.lfilter([1], [1, -0.4], RNG.normal(size=(VOLUMES, LOCATIONS)), axis=0)
NOISE[5::11] *= 4
SIGNAL = np.transpose([matrix @ RNG.normal(1, 2, 5) for matrix in MATRICES])
DATA = (SIGNAL + NOISE).astype(np.float32)
CONTRASTS = {
    "t": np.array([[1.3, -0.7, 0, 0, 0]]),
    "F": np.array([[0, 1.0, 0, 0, 0], [0.4, 0, 0, -1.9, 0]]),
}
SPIKES = np.eye(VOLUMES)[:, ~KEPT]
COSINES = fft.dct(np.eye(VOLUMES), axis=0, norm="ortho")


@pytest.fixture(scope="module")
def local_fit():
    return fit_local_glm(
        DATA, DESIGN, REGRESSORS, CONTRASTS, NoiseOptions(), keep_coefficients=True
    )


def root_weights(model):
    """Of every volume. A censored one has a weight of 1, and a column of its own."""
    return np.sqrt(np.where(KEPT, model.weighting.of_every_volume, 1))


def estimators(matrix, model):
    """Step 6: the design's columns × frequencies, and the whitening that they apply after."""
    whitening = np.sqrt(model.weighting.frequencies)[:, None] * COSINES * root_weights(model)
    return np.linalg.pinv(whitening @ np.hstack([matrix, SPIKES]))[:5], whitening


def weighted_residuals(location, model):
    """Frequencies, after least squares under the volumes' weights."""
    roots = root_weights(model)
    matrix = roots[:, None] * np.hstack([MATRICES[location], SPIKES])
    values = roots * DATA[:, location]
    return COSINES @ (values - matrix @ np.linalg.lstsq(matrix, values)[0])


def with_the_designs_response():
    """Each location's least-squares amplitudes, moved from its own regressors to the design's."""
    moved = np.empty(DATA.shape)
    for location, matrix in enumerate(MATRICES):
        coefficients = np.linalg.lstsq(matrix[KEPT], DATA[KEPT, location])[0]
        moved[:, location] = DATA[:, location] + (DESIGN.matrix - matrix) @ coefficients
    return moved


def test_a_locations_design_has_its_own_regressors_first():
    design = design_at(DESIGN, REGRESSORS, 7)
    assert_allclose(design.matrix, MATRICES[7])
    assert design.names == DESIGN.names
    assert_allclose(DESIGN.matrix[:, :2], CURVES[:, 0].T)


def test_data_under_one_response_keep_their_amplitudes_and_their_noise():
    locations = np.array([2, 3, 7, 12])
    moved = under_one_response(DATA[:, locations], DESIGN, REGRESSORS, locations)
    assert moved.dtype == np.float32
    assert_allclose(moved, with_the_designs_response()[:, locations], atol=1e-5)


def test_the_weights_are_learned_from_the_data_under_one_response(local_fit):
    weighting = local_fit[0].model.weighting
    expected = fit_glm(with_the_designs_response().astype(np.float32), DESIGN).model.weighting
    assert expected.volumes.min() < 0.5
    assert_allclose(weighting.volumes, expected.volumes, rtol=1e-3)
    assert_allclose(weighting.spectrum, expected.spectrum, rtol=1e-3)


def test_a_blocks_residuals_are_those_of_weighted_least_squares_on_its_own_designs():
    model = NoiseModel(DATA, DESIGN, NoiseOptions())
    block = slice(4, 11)
    values = DATA[:, block].astype(float)
    transformed, residuals, squares = LocalResiduals(DESIGN, REGRESSORS, model)(values, block)
    weights = model.weighting.of_every_volume
    assert_allclose(transformed, COSINES @ (np.sqrt(weights)[:, None] * values), atol=1e-5)
    expected = [weighted_residuals(location, model) for location in range(4, 11)]
    assert residuals.dtype == np.float32
    assert_allclose(residuals.T, expected, atol=1e-5)
    assert_allclose(squares, weights @ (values - values[KEPT].mean(axis=0)) ** 2)


def test_coefficients_levels_and_r_squared_are_those_of_each_locations_own_design(local_fit):
    fit, _ = local_fit
    model = fit.model
    assert fit.columns.tolist() == [0, 1, 2, 3, 4]
    assert fit.noise.dof == 50 - 5
    residuals = np.transpose([weighted_residuals(place, model) for place in range(LOCATIONS)])
    assert_allclose(fit.noise.levels, model.levels(residuals.astype(np.float32)), rtol=1e-3)
    total_squares = model.weighting.of_every_volume @ (DATA - DATA[KEPT].mean(axis=0)) ** 2
    assert_allclose(fit.r_squared, 1 - np.sum(residuals**2, axis=0) / total_squares, atol=1e-5)
    for location, matrix in enumerate(MATRICES):
        estimator, whitening = estimators(matrix, model)
        expected = estimator @ whitening @ DATA[:, location]
        assert_allclose(fit.coefficients[:, location], expected, atol=1e-4)
    for values in (fit.coefficients, fit.noise.levels, fit.r_squared):
        assert values.dtype == np.float32


@pytest.mark.parametrize("label", CONTRASTS)
def test_a_contrast_has_its_own_sandwich_variance_and_the_shared_designs_factor(local_fit, label):
    fit, estimates = local_fit
    model = fit.model
    weights = CONTRASTS[label]
    noise = model.weighting.frequencies * model.weighting.spectrum
    factors = []
    for estimator in weights @ estimators(DESIGN.matrix, model)[0]:
        by_band = model.bands.members @ (noise * estimator**2)
        shares = by_band / by_band.sum()
        factors.append(1 + (3.09**2 + 1) / 4 * (shares @ model.log_covariance @ shares - 2 / 45))
    assert min(factors) > 1.01
    estimate = estimates[label].at()
    assert estimate.dof == 45
    assert estimate.effect.dtype == estimates[label].by_band.dtype == np.float32
    assert_allclose(estimates[label].noise.variance, fit.noise.variance)
    for location, matrix in enumerate(MATRICES):
        estimator, whitening = estimators(matrix, model)
        rows = weights @ estimator
        variances = noise * (fit.noise.levels[location] @ model.bands.members)
        covariance = (rows * variances) @ rows.T * np.sqrt(np.outer(factors, factors))
        assert_allclose(estimate.effect[location], rows @ whitening @ DATA[:, location], atol=1e-4)
        assert_allclose(estimate.covariance[location], covariance, rtol=1e-4)


def test_without_contrasts_or_coefficients_the_noise_is_still_fitted(local_fit):
    fit, estimates = fit_local_glm(DATA, DESIGN, REGRESSORS, {}, NoiseOptions())
    assert estimates == {}
    assert fit.coefficients.shape == (0, LOCATIONS)
    assert fit.covariance.shape == (1, fit.noise.levels.shape[1], 0, 0)
    assert_allclose(fit.noise.levels, local_fit[0].noise.levels, rtol=1e-5)


def test_a_location_is_fitted_alike_in_whichever_block_it_lies():
    copies = np.arange(11_500) % LOCATIONS
    regressors = LocalRegressors(CURVES, MIXTURES[:, copies], REGRESSORS.kinds)
    fit, estimates = fit_local_glm(
        DATA[:, copies], DESIGN, regressors, CONTRASTS, NoiseOptions("ols"), keep_coefficients=True
    )
    expected = [
        np.linalg.lstsq(matrix[KEPT], values)[0]
        for matrix, values in zip(MATRICES, DATA[KEPT].T, strict=True)
    ]
    assert_allclose(fit.coefficients.T, np.array(expected)[copies], atol=1e-4)
    covariance = estimates["F"].at().covariance
    assert_allclose(covariance, covariance[copies], rtol=1e-4)


@pytest.mark.parametrize("cells", [1, 70_000, 10**6])
def test_small_blocks_cover_a_block_from_its_own_start(cells):
    parts = small_blocks(slice(3, 10), cells)
    assert [index for part in parts for index in range(part.start, part.stop)] == list(range(7))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_collinear_and_empty_columns_still_give_what_is_estimable_in_any_unit(unit):
    column = unit * CURVES[0, 0]
    regressors = np.array([[column, column, 0 * column]])
    inverse = stacked_inverse(regressors, np.sum(regressors[0] ** 2, axis=1))
    (coefficients,) = inverse @ (regressors[0] @ (2.7 * column))
    assert_allclose(coefficients, [1.35, 1.35, 0], atol=0.01)
