"""Single trials' amplitudes and variances, against one regression for each trial and location."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from nipype_dmopt.glm.estimates import small_sample_factor
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.glm.local import fit_local_glm
from nipype_dmopt.methods.trials.design import TrialDesign, single_trials
from nipype_dmopt.methods.trials.estimate import estimate_trials, reliability
from nipype_dmopt.methods.trials.local import estimate_local_trials
from nipype_dmopt.model.families import delayed
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.model.local import LocalRegressors
from nipype_dmopt.options.first_level import NoiseOptions

from .trials_run import (
    GROUPS,
    IS_SEEN,
    KEPT,
    KINDS,
    RUN,
    VOLUMES,
    estimators_by_trial,
    model_of_trial,
)

LOCATIONS = 13
for_every_grouping = pytest.mark.parametrize("groups", GROUPS.values(), ids=GROUPS)


def simulated(design):
    """Trials of unequal sizes, in correlated noise with a few loud volumes."""
    rng = np.random.default_rng(1)
    noise = signal.lfilter([1], [1, -0.45], rng.normal(size=(VOLUMES, LOCATIONS)), axis=0)
    noise[4::9] *= 3.5
    amplitudes = rng.normal(5, 2, (len(KINDS), LOCATIONS))
    data = design.regressors @ amplitudes + noise * rng.uniform(0.3, 1.1, LOCATIONS)
    return data.astype(np.float32)


def labels_of_the_noise_model(groups):
    """Least squares all learns the noise beside every trial, and separate beside each kind."""
    if len(set(groups)) == len(groups):
        return groups
    return KINDS


def small_sample_factors(estimators, fit):
    by_band = fit.model.variances_by_band(estimators)
    return small_sample_factor(by_band, fit.model.log_covariance, fit.noise.dof)


def whitened_noise(fit):
    """The variance of each row of each location's whitened data: locations × frequencies."""
    return fit.noise.levels @ fit.model.bands.members * fit.model.weighting.noise


def assert_close_where_seen(values, expected):
    assert values.dtype == np.float32
    assert np.isnan(values[~IS_SEEN]).all()
    assert_allclose(values[IS_SEEN], np.array(expected)[IS_SEEN], rtol=2e-4, atol=1e-4)


@for_every_grouping
@pytest.mark.parametrize("volume_weights", ["none", "auto"])
def test_under_white_noise_a_trial_has_its_own_models_residual_variance(groups, volume_weights):
    design = TrialDesign.of(RUN, groups)
    data = simulated(design)
    trials = estimate_trials(data, design, KINDS, NoiseOptions("ols", volume_weights))
    scale = np.sqrt(trials.weighting.volumes)[:, None]
    effects = []
    variances = []
    for trial in range(len(groups)):
        model = scale * model_of_trial(trial, design.regressors, groups)
        coefficients, squares, rank, _ = np.linalg.lstsq(model, scale * data[KEPT])
        effects.append(coefficients[0])
        variances.append(np.linalg.inv(model.T @ model)[0, 0] * squares / (len(model) - rank))
    assert (scale.min() < 0.9) == (volume_weights == "auto")
    assert_close_where_seen(trials.effect, effects)
    assert_close_where_seen(trials.variance, variances)


@for_every_grouping
def test_a_trial_has_the_weights_and_the_sandwich_variance_of_the_glm(groups):
    design = TrialDesign.of(RUN, groups)
    data = simulated(design)
    fit = fit_glm(data, design.by_kind(labels_of_the_noise_model(groups)))
    whiten = fit.model.weighting.whiten
    estimators = estimators_by_trial(design.regressors, groups, whiten)
    sandwiches = whitened_noise(fit) @ estimators**2

    trials = estimate_trials(data, design, KINDS, NoiseOptions(), threads=2)
    assert_close_where_seen(trials.effect, estimators.T @ whiten(data[KEPT]))
    assert_close_where_seen(trials.variance, (small_sample_factors(estimators, fit) * sandwiches).T)
    assert_allclose(trials.weighting.frequencies, fit.model.weighting.frequencies, rtol=1e-5)


@for_every_grouping
def test_each_location_is_fitted_under_its_own_response(groups):
    design = TrialDesign.of(RUN, groups)
    data = simulated(design)
    curves = delayed(canonical(), (-1.1, 0.0, 0.9))
    mixtures = np.random.default_rng(2).dirichlet([1, 1, 1], (1, LOCATIONS))
    one_kind = np.zeros(len(groups), int)
    local = LocalRegressors.of(single_trials(RUN), RUN.frame_times, curves, [mixtures], one_kind)
    labels = labels_of_the_noise_model(groups)
    options = NoiseOptions("spectral", "none")
    fit, _ = fit_local_glm(data, design.by_kind(labels), local.summed(labels), {}, options)
    whiten = fit.model.weighting.whiten
    factors = small_sample_factors(estimators_by_trial(design.regressors, groups, whiten), fit)
    effects = []
    variances = []
    for location, regressors in enumerate(local.at(np.arange(LOCATIONS))):
        estimators = estimators_by_trial(regressors.T, groups, whiten)
        effects.append(whiten(data[KEPT])[:, location] @ estimators)
        variances.append(factors * (whitened_noise(fit)[location] @ estimators**2))

    trials = estimate_local_trials(data, design, local, KINDS, options)
    assert_close_where_seen(trials.effect, np.transpose(effects))
    assert_close_where_seen(trials.variance, np.transpose(variances))
    assert_allclose(trials.weighting.frequencies, fit.model.weighting.frequencies, rtol=1e-5)


def test_reliability_is_the_intraclass_correlation_of_labels_with_unequal_counts():
    labels = np.array(list("cabcacbccac"))
    effects = np.random.default_rng(3).normal([40, -3, 0, 7], 1, (len(labels), 4))
    effects[labels == "a"] += 1.7
    f = stats.f_oneway(*(effects[labels == label] for label in "abc")).statistic
    adjusted_count = (11 - (3**2 + 2**2 + 6**2) / 11) / 2
    assert_allclose(reliability(effects, labels), (f - 1) / (f + adjusted_count - 1))


def test_a_voxel_whose_trials_are_all_equal_has_no_reliability():
    assert reliability(np.full((5, 1), 2.5), np.array(list("ababb"))) == pytest.approx([0])
