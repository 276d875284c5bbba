"""A run's normal equations for learning, against "The score" in docs/methods.md."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from nipype_dmopt.errors import InputError
from nipype_dmopt.glm.fit import fit_glm
from nipype_dmopt.glm.flexible import design_around
from nipype_dmopt.glm.weighting import tempered_weights
from nipype_dmopt.methods.adaptive.reduction import (
    Amplitude,
    Reduction,
    free_amplitudes,
    quarter_starts,
    shape_basis,
)
from nipype_dmopt.model.design import Experiment
from nipype_dmopt.model.events import Condition, convolve
from nipype_dmopt.model.splines import SplineBasis
from nipype_dmopt.options.adaptive import LearningOptions
from nipype_dmopt.options.first_level import NoiseOptions

from .adaptive_subjects import CURVES

TR = 1.7
VOLUMES = 93
KEPT = ~np.isin(np.arange(VOLUMES), (0, 1, 30, 31, 77))
AMPLITUDES = [
    Amplitude(("tone", "cue"), 1.0),
    Amplitude(("absent",), 1.0),
    Amplitude(("probe",), 2),
]
SPLINES = SplineBasis.over(-2.0, 21.0, 4.3)


def run_with(durations_by_name, tr=TR):
    conditions = []
    for name, durations in durations_by_name.items():
        conditions.append(Condition.of(name, 9.0 * np.arange(len(durations)), durations))
    return Experiment.plain(conditions, tr, VOLUMES)


def test_each_condition_of_any_run_has_an_amplitude_with_its_median_duration():
    first = run_with({"cue": [1, 2], "value": [1, 2]})
    cue, value = first.conditions
    first = replace(first, conditions=(cue, replace(value, parent="cue")))
    second = run_with({"block": [15], "cue": [3, 7, 9]})
    assert free_amplitudes([first, second]) == [
        Amplitude(("cue",), 3.0, is_modulator=False),
        Amplitude(("value",), 1.5, is_modulator=True),
        Amplitude(("block",), 15.0, is_modulator=False),
    ]


def test_over_twenty_conditions_are_merged_by_their_dynamics_without_modulators():
    brief = {f"word{number}": [number**2 / 50] for number in range(17)}
    run = run_with(brief | {"rest": [8], "task": [12], "film": [31]})
    assert len(free_amplitudes([run])) == 20
    modulator = replace(run.conditions[0], name="value", parent="word0")
    run = replace(run, conditions=(*run.conditions, modulator))
    assert free_amplitudes([run]) == [
        Amplitude(tuple(brief), 64 / 50),
        Amplitude(("rest", "task", "film"), 12.0),
    ]


@pytest.mark.parametrize(
    ("form", "trs", "stop", "spacing", "duration"),
    [
        ("convolved", (2.0, 2.5), 21, 1.5, 0),
        ("profile", (2.0, 3.0), 27, 3.0, 6),
        ("profile", (0.6, 0.8), 27, 1.0, 6),
    ],
)
def test_a_shapes_knots_span_the_window_and_a_profiles_are_a_tr_apart_or_one_second(
    form, trs, stop, spacing, duration
):
    runs = [run_with({"a": [6, 6.03]}, trs[0]), run_with({"a": [6], "b": [6]}, trs[1])]
    basis = shape_basis(runs, LearningOptions(shape_form=form, shape_before=3, shape_length=21))
    assert_allclose(basis.response.curve.x, np.arange(-3, stop + 0.1, spacing))
    assert basis.duration == duration
    assert basis.response.whole_trial == (form == "profile")


def test_a_profile_is_refused_where_durations_differ_by_over_a_twentieth_of_the_tr():
    options = LearningOptions(shape_form="profile")
    assert shape_basis([run_with({"a": [4, 4.125, 4]}, tr=2.5)], options).duration == 4
    with pytest.raises(InputError, match=r"equal durations.* 4 to 4\.13 s.*--shape-form convolved"):
        shape_basis([run_with({"a": [4, 4.13, 4]}, tr=2.5)], options)


def test_quarters_have_equal_numbers_of_kept_volumes():
    assert quarter_starts(KEPT) == (0, 24, 48, 70)
    assert quarter_starts(np.ones(11, bool)) == (0, 2, 5, 8)


def simulated():
    rng = np.random.default_rng(0)
    conditions = []
    for name, count in (("cue", 7), ("probe", 9), ("tone", 5)):
        conditions.append(Condition.of(name, rng.uniform(0, 145, count), count / 5))
    run = replace(Experiment.plain(conditions, TR, VOLUMES), kept=KEPT)
    data = rng.normal(size=(VOLUMES, 11))
    data[:, ::2] = signal.lfilter([1], [1, -0.7], data[:, ::2], axis=0)
    data[6::14] *= 3
    return run, (data * np.geomspace(0.4, 7, 11)).astype(np.float32)


def regressors_of(run, curves):
    """Volumes × the three amplitudes × curves."""
    cue, probe, tone = (convolve(trials, curves, run.frame_times) for trials in run.conditions[:3])
    return np.stack([tone + cue, 0 * cue, probe], axis=1)


class ByTheManual:
    """The noise is learned beside four curves a condition, and weighted with 0.3 for 1.5."""

    def __init__(self, run, data, options, n_curves=4):
        self.run = run
        self.data = data.astype(float)
        leading = regressors_of(run, CURVES)[:, :, :n_curves]
        self.fit = fit_glm(data, design_around(run, leading), options)
        usual = self.fit.model.weighting
        self.weighting = replace(usual, frequencies=tempered_weights(usual.spectrum, TR, 0.3))
        present = leading[:, [0, 2]].reshape(VOLUMES, -1)
        whitened = self.weighting.whiten_beside(present, run.other_columns)
        power = np.mean((whitened / np.linalg.norm(whitened, axis=0)) ** 2, axis=1)
        self.pooled_noise = power * self.weighting.noise
        self.noise = self.pooled_noise * (self.fit.noise.levels @ self.fit.model.bands.members)
        hertz = np.arange(VOLUMES) / (2 * VOLUMES * TR)
        self.bands = np.digitize(hertz, [0.02, 0.045, 0.09]) == np.arange(4)[:, None]

    def whitened(self, curves, censored=()):
        """The design and the data, in units of the median noise and of each location's."""
        weighting = self.weighting.without(np.isin(np.arange(VOLUMES), censored))
        variances = self.noise.sum(axis=1)
        regressors = regressors_of(self.run, curves).reshape(VOLUMES, -1)
        design = weighting.whiten_beside(regressors, self.run.other_columns)
        data = weighting.whiten_beside(self.data, self.run.other_columns)
        return design / np.sqrt(np.median(variances)), data / np.sqrt(variances)


def assert_close(values, expected):
    assert_allclose(values, expected, rtol=1e-4, atol=1e-5 * np.abs(expected).max())


def test_the_equations_are_in_units_of_each_locations_noise_along_the_regressors():
    run, data = simulated()
    manual = ByTheManual(run, data, NoiseOptions())
    design, whitened_data = manual.whitened(CURVES)
    equations = Reduction(run, AMPLITUDES, data, NoiseOptions()).whole()
    assert_close(equations.gram, design.T @ design)
    assert_close(equations.cross, design.T @ whitened_data)
    assert equations.squares is None
    assert equations.dof == 88 - run.other_columns.shape[1]
    assert equations.independent == pytest.approx(manual.fit.model.pooled.independent_locations)

    unit_noise = manual.weighting.noise / manual.pooled_noise.sum()
    noise_grams = [design.T @ np.diag(unit_noise * band) @ design for band in manual.bands]
    shares = manual.noise @ manual.bands.T / manual.noise.sum(axis=1, keepdims=True)
    pooled_shares = manual.bands @ manual.pooled_noise / manual.pooled_noise.sum()
    assert_close(equations.noise_grams, noise_grams)
    assert_close(equations.noise_levels, (shares / pooled_shares).T)
    assert equations.noise_levels.dtype == np.float32


def test_each_quarter_is_censored_in_turn_and_splines_come_with_sums_of_squares():
    run, data = simulated()
    options = NoiseOptions("ar1", "none")
    manual = ByTheManual(run, data, options)
    reduction = Reduction(run, AMPLITUDES, data, options, splines=SPLINES)
    quarters = np.split(np.arange(VOLUMES), [24, 48, 70])
    for equations, quarter in zip(reduction.without_each_quarter(), quarters, strict=True):
        design, whitened_data = manual.whitened(SPLINES.response, quarter)
        assert_close(equations.gram, design.T @ design)
        assert_close(equations.cross, design.T @ whitened_data)
        assert_close(equations.squares, np.sum(whitened_data**2, axis=0))
        assert equations.dof == 66 - run.other_columns.shape[1]


def test_however_crowded_a_run_is_its_noise_is_learned_beside_the_canonical_curve():
    run, data = simulated()
    rare = [Condition.of(f"word{number}", [3.3 * number]) for number in range(41)]
    run = replace(run, conditions=(*run.conditions, *rare))
    options = NoiseOptions("spectral", "none")
    design, whitened_data = ByTheManual(run, data, options, n_curves=1).whitened(CURVES)
    assert_close(Reduction(run, AMPLITUDES, data, options).whole().cross, design.T @ whitened_data)
