"""A task's optimised design and its outcome, against the dense version of docs/methods.md."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from nipype_dmopt.glm.arma import ar1_spectrum
from nipype_dmopt.glm.weighting import Weighting
from nipype_dmopt.methods.optimizer.runs.correction import Tradeoff
from nipype_dmopt.methods.optimizer.runs.departures import Departures
from nipype_dmopt.methods.optimizer.runs.task import TaskOptimizer
from nipype_dmopt.model.contrasts import Contrast
from nipype_dmopt.model.design import Experiment, RunShape, build_design
from nipype_dmopt.model.events import Condition, convolve_all
from nipype_dmopt.model.families import delayed
from nipype_dmopt.model.hrf import Response, canonical
from nipype_dmopt.options.first_level import FamilyOptions

from .optimizer_cases import leftover, projector
from .optimizer_task_oracle import DenseTask, main_departures, whitened_trial

TR = 1.7
FAMILY = delayed(canonical(), (-3.0, -2.3, -1.6, -0.9, -0.4, 0.3, 0.8, 1.4, 2.2, 2.9, 4.0))
CENTRE = RunShape((canonical(),))


def experiment_of(volumes=67, censored=(5, 31, 32), names="abc"):
    """Conditions of unlike counts, durations and amplitudes, and a ready-made regressor."""
    rng = np.random.default_rng(2)
    conditions = []
    for number, name in enumerate(names):
        n_trials = 4 + 2 * number
        onsets = rng.uniform(0, TR * volumes - 9, n_trials)
        amplitudes = rng.normal(1.6 - 0.6 * number, 0.5, n_trials)
        conditions.append(Condition.of(name, onsets, 0.4 + 0.9 * number, amplitudes))
    kept = ~np.isin(np.arange(volumes), censored)
    seed_region = np.sin(np.arange(volumes) / 2.3)
    plain = Experiment.plain(conditions, TR, volumes)
    return replace(plain, kept=kept, regressors={"seed": seed_region})


def ar1_weighting(experiment, rho=0.3):
    return Weighting.planned(ar1_spectrum(rho, len(experiment.kept)), experiment.kept)


def optimized(experiment, contrasts=(), weighting=None, family=FAMILY, **options):
    design = build_design(experiment)
    optimizer = TaskOptimizer(
        experiment, design, RunShape((family,)), CENTRE, FamilyOptions(**options)
    )
    return optimizer.solve(contrasts, weighting)


def dense_task(experiment, weighting=None, n_free=2):
    weighting = weighting or ar1_weighting(experiment)
    return DenseTask(experiment, build_design(experiment), FAMILY, weighting, n_free)


def is_added(design):
    return np.char.startswith(design.names, "optimized_")


def assert_has_estimators(design, dense, expected):
    estimators = np.linalg.pinv(dense.whitening @ design.matrix)[~is_added(design)]
    sizes = np.linalg.norm(expected, axis=1, keepdims=True)
    assert_allclose(estimators / sizes, expected / sizes, atol=2e-5)


RUN = experiment_of()
FITTED = replace(
    Weighting.planned(1.9 * ar1_spectrum(0.45, 67), RUN.kept, TR), volumes=np.linspace(0.6, 1.5, 64)
)
ABSENT = Contrast("absent", ({"b": 1.0, "z": 1.0},))


@pytest.mark.parametrize(
    ("weights", "named", "options"),
    [
        ([], [0, 1, 2], {}),
        ([{"a": 1.0, "c": 0.8}], [0, 2], {"keep_z": 0.99}),
        ([{"b": 1.0}, {"c": 1.0, "seed": -0.4}], [1, 2], {"added_columns": 3}),
        ([{"seed": 1.0}], [0, 1, 2], {"added_columns": 1, "keep_z": 0.6}),
        ([{"a": 1.0, "b": -1.0}], [0, 1], {"snr": 2.7}),
    ],
    ids=["no contrast", "a sum", "three columns", "no condition", "a given snr"],
)
def test_the_design_has_the_best_shared_correction_and_reports_it(weights, named, options):
    contrasts = [ABSENT, *(Contrast("some", (row, {}), "F") for row in weights)]
    design, outcome = optimized(RUN, contrasts, FITTED, **options)

    added_columns = options.get("added_columns", 2)
    dense = dense_task(RUN, FITTED, n_free=max(added_columns, 2))
    rows = [[row.get(name, 0) for name in build_design(RUN).names] for row in weights]
    if "snr" in options:
        snr = options["snr"]
        z = dense.z_at(snr)
        keep_z = None
    else:
        snr = np.median(3 / dense.z_at(1)[named])
        z = np.full(3, 3)
        keep_z = options.get("keep_z", 0.975)
    estimators = dense.corrected(dense.best_numbers(z, named, rows, keep_z))
    assert_has_estimators(design, dense, estimators)
    assert is_added(design).sum() == 3 * added_columns
    assert_allclose(np.abs(design.matrix[RUN.kept][:, is_added(design)]).max(axis=0), 1)

    z_kept = dense.standard_errors(dense.ordinary) / dense.standard_errors(estimators)
    objectives = [dense.objective(k, estimators[k], z[k]) for k in named]
    bounds = [dense.least_objective(k, z[k]) for k in named]
    error_before = sum(dense.squared_error(k, dense.ordinary[k]) for k in named)
    error_after = sum(dense.squared_error(k, estimators[k]) for k in named)
    assert outcome.snr == pytest.approx(snr)
    assert outcome.z_kept == pytest.approx(dict(zip("abc", z_kept[:3], strict=True)), rel=1e-4)
    assert outcome.objective == pytest.approx(np.mean(objectives))
    assert outcome.lower_bound == pytest.approx(np.mean(bounds))
    assert outcome.error_kept == pytest.approx(np.sqrt(error_after / error_before), rel=1e-4)
    assert outcome.design_autocorrelation == pytest.approx(FITTED.lag1)
    assert outcome.corrected is True
    assert outcome.lacked_room is None


@pytest.mark.parametrize(
    ("fitted", "asked", "rho"), [(None, None, 0.3), (FITTED, -0.2, -0.2), (FITTED, 0.0, 0.0)]
)
def test_ar1_noise_is_planned_for_if_asked_for_or_without_a_fit(fitted, asked, rho):
    _, outcome = optimized(RUN, weighting=fitted, design_autocorrelation=asked)
    dense = dense_task(RUN, ar1_weighting(RUN, rho))
    assert outcome.design_autocorrelation == rho
    assert outcome.snr == pytest.approx(np.median(3 / dense.z_at(1)))


def test_the_curves_by_delay_are_the_gain_and_estimated_variance_of_least_squares():
    design, outcome = optimized(RUN, weighting=FITTED, snr=2.7)
    dense = dense_task(RUN, FITTED)
    delays = np.arange(-4, 4.5, 0.5)
    late = convolve_all(RUN.conditions, delayed(canonical(), tuple(delays)), RUN.frame_times)
    unit = np.mean(dense.standard_errors(dense.ordinary[:3]) ** 2)
    curves = outcome.robustness
    assert_allclose(curves.delay, delays)
    for name, matrix in {"optimized": design.matrix, "ordinary": build_design(RUN).matrix}.items():
        whitened = dense.whitening @ matrix
        dof = 64 - matrix.shape[1]
        gains = []
        variances = []
        for k, estimator in enumerate(np.linalg.pinv(whitened)[:3]):
            signals = dense.whitening @ late[:, k]
            misfits = np.sum(leftover(2.7 / dense.heights[k] * signals, whitened) ** 2, axis=0)
            inflation = 1 + misfits / dof / FITTED.noise.mean()
            gains.append(estimator @ signals)
            variances.append(dense.standard_errors(estimator) ** 2 * inflation)
        assert_allclose(getattr(curves.gain, name), np.mean(gains, axis=0), atol=1e-6)
        assert_allclose(getattr(curves.variance, name), np.mean(variances, axis=0) / unit, 1e-5)


@pytest.mark.parametrize(
    ("volumes", "censored", "strength", "n_added"),
    [
        (67, range(20, 57), 1, 4),  # a fifth of 24 degrees of freedom
        (67, range(20, 56), 1, 5),  # a fifth of 25
        (23, (), 1, 3),  # K/(n − K) is 0.15
        (20, (), (0.2 - 3 / 17) / 0.05, 3),
        (23, range(1, 23, 2), 1, 3),  # 12 volumes are left, and 4 degrees of freedom
        (23, [0, *range(1, 23, 2)], 1, 3),  # and 3
        (18, (), 0, 2),  # K/(n − K) is 0.2
    ],
)
def test_a_crowded_run_gets_a_faded_correction_and_then_the_columns_of_most_misfit(
    volumes, censored, strength, n_added
):
    experiment = experiment_of(volumes, censored)
    design, outcome = optimized(experiment)
    dense = dense_task(experiment)
    estimators = dense.corrected(strength * dense.best_numbers([3] * 3, [0, 1, 2], keep_z=0.975))
    assert_has_estimators(design, dense, estimators)
    assert outcome.corrected is bool(strength)
    assert outcome.lacked_room is None

    needed = np.hstack([dense.design, estimators[:3].T])
    usual_sizes = np.outer(np.linalg.norm(dense.amounts[:, :2], axis=0), 1 / dense.heights)
    misfit = leftover(dense.free * usual_sizes.ravel(), linalg.orth(needed, 1e-9))
    n_spare = n_added - 3 * bool(strength)
    expected_span = linalg.orth(np.hstack([needed, linalg.svd(misfit)[0][:, :n_spare]]), 1e-9)
    assert_allclose(projector(dense.whitening @ design.matrix), projector(expected_span), atol=1e-3)


@pytest.mark.parametrize(("volumes", "lacked_room"), [(23, True), (18, None)])
def test_a_correction_that_would_leave_two_degrees_of_freedom_is_dropped(volumes, lacked_room):
    experiment = experiment_of(volumes, censored=range(10, volumes))
    design, outcome = optimized(experiment)
    dense = dense_task(experiment)
    assert_has_estimators(design, dense, dense.ordinary)
    assert is_added(design).sum() == 1
    assert outcome.lacked_room is lacked_room
    assert outcome.corrected is False
    assert outcome.error_kept == pytest.approx(1)


def test_a_family_with_no_departures_changes_nothing():
    design, outcome = optimized(RUN, family=canonical())
    assert design.names == build_design(RUN).names
    assert outcome.corrected is False
    assert outcome.error_kept == pytest.approx(1)
    assert outcome.objective == pytest.approx(1)


def test_a_condition_that_the_other_columns_explain_takes_no_part():
    regressor_of_a = build_design(RUN).matrix[:, 0] + 5 * ~RUN.kept
    with_a = replace(RUN, regressors={"seed": regressor_of_a})
    shape = RunShape((canonical(),), unit_duration=1.3)
    family = RunShape((FAMILY,), unit_duration=1.3)
    outcomes = []
    for experiment in (with_a, replace(with_a, conditions=RUN.conditions[1:])):
        design = build_design(experiment)
        optimizer = TaskOptimizer(experiment, design, family, shape, FamilyOptions())
        _, outcome = optimizer.solve([Contrast("c", ({"c": 1.0},))])
        outcomes.append(outcome)
    beside_a, without_a = outcomes
    assert beside_a.z_kept == pytest.approx(without_a.z_kept)
    assert beside_a.objective == pytest.approx(without_a.objective)


def test_a_condition_that_one_volume_sees_gets_no_columns_and_costs_no_z():
    at_the_end = Condition.of("d", [RUN.frame_times[-1] - 1.5], 1.3)
    seen_once = replace(RUN, kept=~np.isin(np.arange(67), range(60, 66)))
    experiment = replace(seen_once, conditions=(*RUN.conditions, at_the_end))
    design, outcome = optimized(experiment)
    assert is_added(design).sum() == 6
    assert min(outcome.z_kept.values()) >= 0.975 - 1e-6


# The family's departures


def rough_curves(start, stop, count, seed):
    """Curves that are far from zero at both ends of their window."""
    times = np.arange(start, stop + 1.0)
    values = 1 + 0.4 * np.random.default_rng(seed).normal(size=(len(times), count))
    return Response.from_samples(times, values)


@pytest.mark.parametrize(("duration", "sampled"), [(0, 0), (2.6, 2.6), (50, 12)])
def test_departures_are_principal_components_over_all_stretches_of_a_run(duration, sampled):
    family = RunShape((rough_curves(-3, 7, 6, seed=0), rough_curves(-1, 8, 6, seed=1)), (0, 20))
    centre = RunShape((rough_curves(0, 9, 1, seed=2), rough_curves(0, 6, 1, seed=3)), (0, 20))
    members = np.vstack([whitened_trial(response, sampled) for response in family.responses])
    expected = np.vstack([whitened_trial(response, sampled) for response in centre.responses])
    shares, amounts, _ = main_departures(members, expected[:, 0], most=4)
    departures = Departures.of(family, centre, duration, 4)
    assert_allclose(departures.centre_shares, shares)
    assert_allclose(np.abs(departures.amounts), np.abs(amounts))
    assert departures.mixtures.starts == (0, 20)


@pytest.mark.parametrize(("size", "n_shapes"), [(0.9e-3, 0), (1.1e-3, 1)])
def test_a_departure_under_a_thousandth_of_the_response_is_left_out(size, n_shapes):
    curves = rough_curves(0, 9, 2, seed=0)
    _, triangle = np.linalg.qr(whitened_trial(curves, 2.0))
    orthonormal = curves.combine(np.linalg.inv(triangle))
    family = orthonormal.combine([[1, 1, 1, 1], [size, -size, size, -size]])
    centre = orthonormal.combine([1, 0])
    assert Departures.of(RunShape((family,)), RunShape((centre,)), 2.0, 8).n_shapes == n_shapes


# The choice of ξ and ζ


@pytest.mark.parametrize(
    ("best_zeta", "keep_z", "expected"),
    [
        (0.4, None, [-2.5, 0.7, 0.4]),
        (1.6, None, [-2.5, 0.7, 1]),
        (-0.3, None, [-2.5, 0.7, 0]),
        (0.4, 0.2, [-2.5, 0.7, 0.4]),
        (0.4, 0.8, [-0.75, 0.7, 0.4]),  # 1 + 0.75² is 1/0.8²
    ],
)
def test_the_weights_are_the_nearest_to_the_best_within_their_limits(best_zeta, keep_z, expected):
    # The error is 9(ξ₁ + 2.5)² + 4(ξ₂ − 0.7)² + 0.25(ζ − best)², and the variance ratio is 1 + ξ₁².
    misses = np.array([[3 * 2.5, 3, 0, 0], [-2 * 0.7, 0, 2, 0], [-0.5 * best_zeta, 0, 0, 0.5]])
    tradeoff = Tradeoff(misses.T @ misses, np.diag([1.0, 1, 0, 0])[None])
    assert_allclose(tradeoff.best_weights(keep_z), expected, atol=1e-5)
