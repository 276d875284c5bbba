"""The delay map, against one regression for each delay, and cases that are worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal, stats

from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.methods.adaptive.delay import DelayFit, fit_delays
from nipype_dmopt.model.design import Experiment, RunShape, build_design
from nipype_dmopt.model.events import Condition, convolve_all, modulate
from nipype_dmopt.model.hrf import canonical

DELAYS = np.arange(-8.0, 9.0)
ON_TIME = 8
VOLUMES = 103
KEPT = ~np.isin(np.arange(VOLUMES), (0, 51, 52))


def run_of(n_conditions):
    """A censored run whose second condition, if it has several, is a modulator of the first."""
    rng = np.random.default_rng(0)
    conditions = []
    for index in range(n_conditions):
        onsets = rng.uniform(5, 150, 2 + 20 // n_conditions)
        conditions.append(Condition.of(f"c{index}", onsets, 0.8 + index % 3))
    if n_conditions > 1:
        values = rng.normal(size=len(conditions[0].onsets))
        (conditions[1],) = modulate(conditions[0], {"value": values})
    return replace(Experiment.plain(conditions, 1.7, VOLUMES), kept=KEPT)


def regressors_at(delay, run):
    return convolve_all(run.conditions, canonical(), run.frame_times - delay)[:, :, 0]


def fitted(run, design):
    rng = np.random.default_rng(1)
    noise = signal.lfilter([1], [1, -0.4], rng.normal(size=(VOLUMES, 11)), axis=0)
    data = noise * np.linspace(0.5, 3, 11) + 4 * regressors_at(1.6, run)[:, :1]
    return data.astype(np.float32), fit_glm(data, design)


@pytest.mark.parametrize(("n_conditions", "learned"), [(3, True), (12, False), (13, True)])
def test_an_energy_is_what_a_delays_regressors_explain_in_units_of_the_noise(n_conditions, learned):
    run = run_of(n_conditions)
    design = build_design(run, shape=RunShape((canonical(1.3),)))
    data, fit = fitted(run, design)
    weighting = fit.model.weighting
    models = [regressors_at(delay, run) for delay in DELAYS]
    if learned:
        models.append(regressors_at(1.3, run))
    if n_conditions > 12:
        models = [model.sum(axis=1, keepdims=True) for model in models]
    bases = np.array([linalg.orth(weighting.whiten_beside(m, run.other_columns)) for m in models])
    noise_by_row = fit.noise.levels @ fit.model.bands.members * weighting.noise
    noise = noise_by_row @ np.mean(bases**2, axis=(0, 2))
    expected = np.sum((bases.mT @ weighting.whiten(data[KEPT])) ** 2, axis=1) / noise

    delays = fit_delays(data, run, design, fit, learned=learned)
    assert_allclose(np.sqrt(delays.energies), np.sqrt(expected[:17]), atol=0.06)
    assert delays.energies.dtype == np.float32
    assert delays.dof == bases.shape[2]
    if learned:
        assert_allclose(np.sqrt(delays.in_use), np.sqrt(expected[17]), atol=0.06)
    else:
        assert delays.in_use is None


def test_a_gain_is_the_median_coefficient_of_a_true_response_without_modulators():
    run = run_of(4)
    design = build_design(run)
    data, fit = fitted(run, design)
    whiten = fit.model.weighting.whiten
    estimators = linalg.pinv(whiten(design.matrix[KEPT]))
    expected = []
    for delay in DELAYS:
        coefficients = estimators @ whiten(regressors_at(delay, run)[KEPT])
        expected.append(np.median(coefficients.diagonal()[[0, 2, 3]]))
    assert_allclose(fit_delays(data, run, design, fit, learned=False).gains, [expected], atol=1e-4)


def test_a_design_that_names_no_condition_loses_nothing():
    run = run_of(1)
    design = build_design(run, hrf="derivative")
    design = replace(design, names=("first", *design.names[1:]))
    data, fit = fitted(run, design)
    assert_array_equal(fit_delays(data, run, design, fit, learned=False).gains, np.ones((1, 17)))


def test_a_condition_that_no_volume_sees_adds_no_energy_and_no_degree_of_freedom():
    seen = run_of(1)
    after_the_end = Condition.of("late", [900.0], 1.0)
    run = replace(seen, conditions=(*seen.conditions, after_the_end))
    design = build_design(seen)
    data, fit = fitted(seen, design)
    delays = fit_delays(data, run, design, fit, learned=False)
    alone = fit_delays(data, seen, design, fit, learned=False)
    assert delays.dof == 1
    assert_allclose(delays.energies, alone.energies, rtol=1e-3, atol=1e-3)


def test_runs_add_and_a_canonical_run_has_its_on_time_energy_in_use():
    first_energies, second_energies = np.random.default_rng(2).uniform(0, 30, (2, 17, 3))
    learned = DelayFit(first_energies, 2, np.array([5.0, 7, 11]), np.full((1, 17), 0.7))
    canonical_run = DelayFit(second_energies, 3, gains=np.full((2, 17), 0.9))
    for both in (learned.plus(canonical_run), canonical_run.plus(learned)):
        assert_allclose(both.energies, first_energies + second_energies)
        assert_allclose(both.in_use, second_energies[ON_TIME] + [5, 7, 11])
        assert sorted(both.gains[:, 0]) == [0.7, 0.9, 0.9]
        assert both.dof == 5
    rest = both.minus(learned)
    assert_allclose(rest.energies, second_energies)
    assert rest.dof == 3
    for without_gains in (rest.plus(canonical_run), canonical_run.plus(rest)):
        assert (without_gains.in_use, without_gains.gains) == (None, None)


def test_some_voxels_keep_their_energies_and_the_runs_gains():
    energies = np.arange(51.0).reshape(17, 3)
    fit = DelayFit(energies, 2, np.array([5.0, 7, 11]), np.full((1, 17), 0.7))
    some = fit.at(np.array([2, 0]))
    assert_array_equal(some.energies, energies[:, [2, 0]])
    assert (some.dof, some.in_use.tolist(), some.gains.tolist()) == (2, [11, 5], [[0.7] * 17])
    assert DelayFit(energies, 2).at(np.array([1])).in_use is None


def peaked(delays, sds=0.5, heights=900.0):
    """Energies whose likelihood of the delay is normal."""
    return heights - ((DELAYS[:, None] - np.array(delays)) / sds) ** 2


def test_voxels_respond_at_a_false_discovery_rate_of_one_percent_after_five_looks():
    p = np.array([0.5, 0.0039, 0.0019, 0.0062, 0.3])
    fit = DelayFit(peaked([0, 3, -2, 1, 0], heights=stats.chi2.isf(p / 5, 3)), dof=3)
    assert fit.responding().tolist() == [1, 2]


def test_a_delay_is_shown_if_it_responds_lies_inside_the_range_and_is_sure_enough():
    true_delays = [0.0, 1.37, -6.8, 7.2, -7.6, 7.7, 0.4, 0.4]
    sds = np.array([9, 0.5, 0.2, 0.2, 0.1, 0.1, 1.45, 1.55])
    energies = peaked(true_delays, sds, heights=np.array([4.0] + [900] * 7))
    expected = [np.nan, 1.37, -6.8, 7.2, np.nan, np.nan, 0.4, np.nan]
    assert_allclose(DelayFit(energies, 2).delays(), expected, atol=1e-3)


def test_a_voxel_loses_if_the_gain_is_under_four_fifths_and_the_misfit_beyond_chance():
    """The runs' mean gain is 1 − delay²/20, which is four fifths at 2 s."""
    gains = 1 - np.outer([0.02, 0.08], DELAYS**2)
    delays = np.array([np.nan, 2.1, -2.1, 1.9, 3.0, 3.0])
    energies = peaked([5, 2, -2, 2, 3, 3])
    in_use = 900 - np.array([50, 50, 50, 50, 4, 4.5])
    fit = DelayFit(energies, 2, in_use, gains)
    assert fit.share_losing(delays) == pytest.approx(3 / 5)
    assert replace(fit, in_use=None).share_losing(delays) == pytest.approx(4 / 5)
    assert replace(fit, gains=None).share_losing(delays) is None
    assert fit.share_losing(np.full(6, np.nan)) is None


def test_a_learned_shape_misfits_where_it_explains_under_half_and_eight_less():
    on_time = np.array([3.0, 60, 60, 12, 12, 90])
    in_use = np.array([0.0, 29, 30, 3.5, 4, 120])
    energies = np.tile([3.0, 200, 200, 200, 200, 200], (17, 1))
    energies[ON_TIME] = on_time
    assert DelayFit(energies, 2, in_use).share_misfitted() == pytest.approx(2 / 5)
    assert DelayFit(energies, 2).share_misfitted() == 0
    assert DelayFit(energies, 400, in_use).share_misfitted() == 0


@pytest.mark.parametrize(("voxels", "share"), [([0, 2, 3], 0.6), ([3], 0.0)])
def test_the_share_of_z_kept_is_the_median_root_of_the_late_excess_over_the_energy(voxels, share):
    energies = np.ones((17, 4))
    energies[ON_TIME] = [100, 7, 25, 40]
    energies[DELAYS == 3] = [39, 500, 28, 1]
    assert DelayFit(energies, 3).share_kept(np.array(voxels), 2.7) == pytest.approx(share)
