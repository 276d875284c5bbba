"""The fit under each location's own response, and the scores, against slow versions."""

from dataclasses import replace

import numpy as np
import pytest
from nilearn.glm import OLSModel
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

from nipype_dmopt.glm.estimates import estimate, statistics
from nipype_dmopt.glm.evidence import Scorer, estimate_delay
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.glm.local import fit_local_glm
from nipype_dmopt.glm.normal_equations import NormalEquations
from nipype_dmopt.methods.adaptive.reduction import Reduction, free_amplitudes
from nipype_dmopt.methods.trials.design import TrialDesign, single_trials
from nipype_dmopt.methods.trials.estimate import estimate_trials
from nipype_dmopt.methods.trials.local import estimate_local_trials
from nipype_dmopt.model import library
from nipype_dmopt.model.design import Experiment, RunShape, build_design
from nipype_dmopt.model.events import convolve
from nipype_dmopt.model.families import delayed
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.model.local import LocalRegressors
from nipype_dmopt.options.first_level import NoiseOptions
from nipype_dmopt.simulate.designs import event_design

VOLUMES, LOCATIONS, DELAYS = 90, 24, (-1.7, 0.0, 2.3)
RNG = np.random.default_rng(0)
RUN = replace(
    Experiment.plain(event_design(RNG, 2.0 * VOLUMES, gaps=(4, 10)), 2.0, VOLUMES),
    kept=~np.isin(np.arange(VOLUMES), (0, 31, 32)),
    regressors={"ramp": RNG.normal(size=VOLUMES)},
)
DESIGN, CURVES = build_design(RUN), delayed(canonical(), DELAYS)
NOISE = signal.lfilter([1], [1, -0.4], RNG.normal(size=(VOLUMES, LOCATIONS)), axis=0)
NOISE[5::11] *= 3
DATA = (NOISE + 6 * DESIGN.matrix[:, :1]).astype(np.float32)
ROWS = np.eye(len(DESIGN.names))
CONTRASTS = {"t": ROWS[:1] - ROWS[1:2], "F": ROWS[:3]}


def regressors_of(conditions, *choices, kinds=None, starts=(0,)):
    """Each of the `choices` (kinds × locations) says which of the `DELAYS` a stretch has."""
    responses = [np.eye(len(DELAYS))[choice] for choice in choices]
    kinds = np.zeros(len(conditions), int) if kinds is None else kinds
    return LocalRegressors.of(conditions, RUN.frame_times, CURVES, responses, kinds, starts)


def test_each_location_gets_nilearns_fit_of_its_own_design():
    """Two kinds of condition, and two stretches of the run, have different responses."""
    first, second = np.random.default_rng(1).integers(3, size=(2, 2, LOCATIONS))
    regressors = regressors_of(RUN.conditions, first, second, kinds=np.arange(2), starts=(0, 40))
    fit, estimates = fit_local_glm(
        DATA, DESIGN, regressors, CONTRASTS, NoiseOptions("ols"), keep_coefficients=True
    )
    t, f = (statistics(estimates[kind].at(), kind)[kind] for kind in "tF")
    for location in range(LOCATIONS):
        matrix = DESIGN.matrix.copy()
        for k, condition in enumerate(RUN.conditions):
            columns = convolve(condition, CURVES, RUN.frame_times)
            matrix[:, k] = np.r_[
                columns[:40, first[k, location]], columns[40:, second[k, location]]
            ]
        peer = OLSModel(matrix[RUN.kept]).fit(DATA[RUN.kept, location].astype(float))
        assert_allclose(fit.coefficients[:, location], peer.theta, 1e-4, 1e-4)
        assert t[location] == pytest.approx(peer.Tcontrast(CONTRASTS["t"]).t, rel=1e-3)
        assert f[location] == pytest.approx(peer.Fcontrast(CONTRASTS["F"]).F, rel=1e-3)


def test_with_one_response_everywhere_it_is_the_default_fit():
    regressors = regressors_of(RUN.conditions, np.ones((1, LOCATIONS), int))
    local, estimates = fit_local_glm(DATA, DESIGN, regressors, CONTRASTS, NoiseOptions())
    usual = fit_glm(DATA, DESIGN)
    assert usual.model.weighting.volumes.min() < 0.5
    for kind, tolerance in (("t", 1e-3), ("F", 0.02)):  # F's rows each have their own φ
        ours, expected = estimates[kind].at(), estimate(usual, CONTRASTS[kind]).at()
        assert_allclose(ours.effect, expected.effect, 1e-3, 1e-3)
        assert_allclose(statistics(ours, kind)[kind], statistics(expected, kind)[kind], tolerance)
    assert_allclose(local.r_squared, usual.r_squared, atol=1e-4)


@pytest.mark.parametrize("groups", ["pooled", "by condition", "all at once"])
def test_local_trials_are_the_usual_ones_under_that_response(groups):
    trials = single_trials(RUN)
    kinds = np.zeros(len(trials), int)
    by_condition = np.array([trial.name == "b" for trial in trials], int)
    groups = {"pooled": kinds, "by condition": by_condition}.get(groups, np.arange(len(trials)))
    design = TrialDesign.of(RUN, groups, RunShape((canonical(2.3),)))
    regressors = regressors_of(trials, np.full((1, LOCATIONS), 2))
    ours = estimate_local_trials(DATA, design, regressors, kinds, NoiseOptions())
    expected = estimate_trials(DATA, design, kinds, NoiseOptions())
    assert_allclose(ours.effect, expected.effect, 2e-3, 2e-3)
    assert_allclose(ours.variance, expected.variance, 2e-3)


def test_a_score_is_what_a_plain_regression_explains_beyond_the_other_conditions():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(120, 4, library.CURVES)), rng.normal(size=(120, 7))
    x[:, 3] = 0  # a condition that these runs lack
    flat, shapes = x.reshape(120, -1), rng.normal(size=(library.CURVES, 5))
    equations = NormalEquations(flat.T @ flat, flat.T @ y)
    scores = Scorer.of(equations, shapes, np.array([True, False, True, True]))(equations)

    def explained(matrix):
        return np.sum((matrix @ linalg.lstsq(matrix, y)[0]) ** 2, axis=0)

    for ours, shape in zip(scores, shapes.T, strict=True):
        both = np.column_stack([x[:, [0, 2]] @ shape, x[:, 1, :6]])
        assert_allclose(ours, explained(both) - explained(x[:, 1, :6]) - 2, atol=1e-3)


def test_noise_of_any_colour_favours_no_width():
    """Half of the locations have much slow noise, and half have none."""
    rng = np.random.default_rng(0)
    run, noise = Experiment.plain(event_design(rng, 400), 1.0, 400), rng.normal(size=(400, 4000))
    noise[:, 2000:] = signal.lfilter([1], [1, -0.7], noise[:, 2000:], axis=0)
    amplitudes = free_amplitudes([run])
    equations = Reduction(run, amplitudes, noise.astype(np.float32), NoiseOptions()).whole()
    members = library.scored_members()[:, 8, library.HAS_USUAL_TAIL]
    for half in np.split(Scorer.of(equations, members)(equations), 2, axis=1):
        assert np.abs(half.mean(axis=1)).max() < 0.2  # of a χ² whose mean is 2


def test_a_delay_has_the_mean_and_sd_of_its_normal_likelihood():
    means, sds = np.array([-2.3, 0.4, 3.85]), np.array([0.2, 1.0, 0.6])
    chi_squared = 2 * stats.norm.logpdf(library.SCORED_DELAYS[:, None], means, sds)
    assert_allclose(estimate_delay(chi_squared), [means, sds], atol=1e-3)


@pytest.mark.parametrize("duration", [0.0, 3.0, 20.0])
def test_members_have_the_canonical_unit_and_their_stated_timing(duration):
    members = library.principal_curves().combine(library.members_in_units(duration))
    assert_allclose(members.peak(duration), canonical().peak(duration)[0], 0.15)
    times, is_usual = np.arange(-10, 40, 0.02), library.prior().ravel() > 1e-3
    assert_allclose(members.peak(duration)[is_usual], canonical().peak(duration)[0], 0.01)
    curves = members(times)[:, is_usual]
    peaks, widths = (values.ravel()[is_usual] for values in library.peaks_and_widths())
    assert_allclose(times[curves.argmax(axis=0)], peaks, atol=0.1)
    assert_allclose(0.02 * np.sum(curves > curves.max(axis=0) / 2, axis=0), widths, atol=0.15)
