"""Regressors and designs, against slow and obvious versions."""

from dataclasses import replace

import numpy as np
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import signal, stats

from nipype_dmopt import InputError
from nipype_dmopt.model.contrasts import parse_contrast, resolve
from nipype_dmopt.model.design import Experiment, RunShape, build_design, cosine_drift
from nipype_dmopt.model.events import ButterworthFilter, Condition, convolve, convolve_all, modulate
from nipype_dmopt.model.expression import parse_expression
from nipype_dmopt.model.families import delayed, double_gammas, half_cosines
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.model.splines import SplineBasis, describe_curve

TIMES = np.arange(60) * 2.0 + 1


def spm_area(t):
    t = np.clip(t, 0, 32)
    return (stats.gamma.cdf(t, 6) - stats.gamma.cdf(t, 16) / 6) / (
        stats.gamma.cdf(32, 6) - stats.gamma.cdf(32, 16) / 6
    )


def test_convolution_is_the_integral_of_spms_double_gamma():
    events = [(-7.3, 5.0, 1.0), (10.01, 0.37, 2.0), (10.2, 45.0, -0.5), (117.0, 9.0, 1.0)]
    expected = sum(a * (spm_area(TIMES - o) - spm_area(TIMES - o - d)) for o, d, a in events)
    regressors = convolve(Condition.of("a", *np.transpose(events)), canonical(), TIMES)
    np.testing.assert_allclose(regressors[:, 0], expected, atol=1e-6)


def test_conditions_that_are_convolved_together_keep_their_own_events_and_filter():
    rng, shifts = np.random.default_rng(0), (0.0, 3.0)
    # So many that the first condition takes more than one batch; the second has no events.
    events = [rng.uniform((-9, 0.2, -1), (125, 9, 2), (count, 3)) for count in (1500, 0, 4, 1)]
    expected = np.zeros((len(TIMES), len(events), len(shifts)))
    lags = TIMES[:, None] - shifts
    for index, trials in enumerate(events):
        for onset, duration, height in trials:
            expected[:, index] += height * (
                spm_area(lags - onset) - spm_area(lags - onset - duration)
            )
    low_pass = signal.butter(2, 0.05, fs=0.5)
    expected[:, 2] = signal.filtfilt(*low_pass, expected[:, 2], 0, "constant", len(TIMES) - 1)

    conditions = [
        Condition.of(name, *trials.T) for name, trials in zip("abcd", events, strict=True)
    ]
    conditions[2] = replace(conditions[2], band=ButterworthFilter(0, 0.05, 2))
    regressors = convolve_all(conditions, delayed(canonical(), shifts), TIMES)
    np.testing.assert_allclose(regressors, expected, rtol=2e-5, atol=2e-5)  # `delayed` resamples


def test_a_zero_duration_has_the_area_of_one_second():
    impulse = convolve(Condition.of("a", [10.3]), canonical(), TIMES)
    np.testing.assert_allclose(
        impulse, convolve(Condition.of("a", [10.3], 1e-5, 1e5), canonical(), TIMES), atol=1e-5
    )


def test_fir_marks_each_volume_after_an_onset():
    design = build_design(Experiment.plain([Condition.of("a", [10.0, 41.0])], 2.0, 60), "fir", 6)
    assert [np.flatnonzero(design.matrix[:, k]).tolist() for k in range(3)] == [
        [5, 20],
        [6, 21],
        [7, 22],
    ]
    bin_means = np.diff(spm_area(np.array([0, 2, 4, 6]))) / 2
    assert resolve([parse_contrast("a", ["a"])], design)["a"][0, :3] @ bin_means == pytest.approx(
        1, abs=1e-5
    )


def test_derivatives_and_drift_span_what_nilearns_do():
    import pandas as pd

    onsets = np.arange(5.0, 280, 17)
    experiment = Experiment.plain([Condition.of("a", onsets, 2.0)], 2.0, 150)
    events = pd.DataFrame({"onset": onsets, "duration": 2.0, "trial_type": "a"})
    theirs = make_first_level_design_matrix(
        experiment.frame_times, events, "spm + derivative + dispersion", high_pass=1 / 128
    )
    ours = build_design(experiment, "dispersion")
    assert ours.names == tuple(theirs.columns)
    np.testing.assert_allclose(
        np.column_stack(list(cosine_drift(150, 2.0, 128).values())),
        theirs.filter(like="drift"),
        atol=1e-10,
    )
    for name in ours.names[:3]:
        left = np.linalg.lstsq(ours.matrix, theirs[name])[1]
        assert left < 0.03 * np.sum(theirs[name] ** 2)


@pytest.mark.parametrize("family", [double_gammas, half_cosines])
@pytest.mark.parametrize("duration", [0.0, 3.0, 60.0])
def test_every_hrf_peaks_as_high_as_the_canonical(family, duration):
    trial, fine = Condition.of("a", [20.0], duration), np.arange(0, 130, 0.05)
    scaled = RunShape((family(),)).in_units(Experiment.plain([trial], 1.0, 130))
    peaks = scaled.convolve([trial], fine).max(axis=(0, 1))
    np.testing.assert_allclose(peaks, convolve(trial, canonical(), fine).max(), rtol=2e-3)


def test_the_default_family_peaks_around_five_seconds():
    times = np.arange(-5, 20, 0.02)
    peaks = times[double_gammas()(times).argmax(axis=0)]
    assert (peaks.mean(), peaks.std()) == pytest.approx((5, 1.5), abs=0.05)


def test_modulators_are_centred_and_orthogonal_only_on_request():
    parent = Condition.of("a", [0, 10, 20, 30])
    values = {"x": np.array([1.0, 2, 3, 6]), "y": np.array([2.0, 2, 4, 4]), "flat": np.full(4, 0.1)}
    x, y, flat = (modulator.amplitudes for modulator in modulate(parent, values))
    np.testing.assert_allclose([x, y], [[-2, -1, 0, 3], [-1, -1, 1, 1]], atol=1e-12)
    assert not flat.any()
    np.testing.assert_allclose(
        modulate(parent, values, orthogonalize=True)[1].amplitudes,
        y - x * (x @ y) / (x @ x),
        atol=1e-12,
    )


def test_spline_roughness_is_the_integral_of_squared_curvature():
    basis, weights = SplineBasis.over(0, 30, 1), np.random.default_rng(0).normal(size=31)
    fine = np.linspace(0, 30, 30001)
    curve = basis.response.curve(fine) @ weights
    assert (curve[0], curve[-1]) == pytest.approx((0, 0), abs=1e-12)
    assert weights @ basis.roughness @ weights == pytest.approx(
        np.sum((np.diff(curve, 2) / 1e-6) ** 2) * 1e-3, rel=5e-3
    )


def test_features_of_a_triangle():
    times = np.arange(0, 20, 0.01)
    features = describe_curve(times, np.interp(times, [2, 6, 10, 12, 16], [0, 2, 0, -0.5, 0]))
    assert features == pytest.approx((6, 4, 0.25), abs=0.02)


@pytest.mark.parametrize(
    ("text", "names", "rows"),
    [
        ("2*a - .5*b*2", "a|b", [{"a": 2, "b": -1}]),
        ("-(a+b)/4", "a|b", [{"a": -0.25, "b": -0.25}]),
        ("1-2", "1|2", [{"1": 1, "2": -1}]),
        ("2*1 - 2/2", "1|2", [{"1": 2, "2": -0.5}]),
        ("0.5*1", "0|1", [{"1": 0.5}]),
        ("a-b - c", "a-b|c", [{"a-b": 1, "c": -1}]),
        ("'a-b' - a", "a|b|a-b", [{"a-b": 1, "a": -1}]),
        ("go - go left", "go|go left", [{"go": 1, "go left": -1}]),
        ("A/Left - A/Right", "A/Left|A/Right", [{"A/Left": 1, "A/Right": -1}]),
        ("a; a-b", "a|b", [{"a": 1}, {"a": 1, "b": -1}]),
    ],
)
def test_expressions(text, names, rows):
    assert parse_expression(text, names.split("|")) == rows


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a-b", "quotes"),
        ("a*b", "not by each other"),
        ("a+1", "a number stands"),
        ("a/0", "other than zero"),
        ("(a", "not closed"),
        ("__import__('os').getcwd()", "no run has"),
        ("(" * 99 + "a" + ")" * 99, "limit"),
    ],
)
def test_bad_expressions(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_expression(text, ["a", "b", "a-b"])
