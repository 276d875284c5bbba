"""The description of a learned shape, and the warnings about it, on curves made by hand."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.methods.adaptive.alternate import ShapeEstimate
from nipype_dmopt.methods.adaptive.condition_lags import ConditionLag
from nipype_dmopt.model import library
from nipype_dmopt.model.splines import SplineBasis
from nipype_dmopt.options.adaptive import AdaptiveOptions
from nipype_dmopt.steps.adaptive import curves

from .runs_to_learn_from import true_hrf, true_trial
from .tiny_runs import assert_says

BASIS = SplineBasis.over(-3.0, 33.0, 1.0)
DELAY = 1.25
DURATION = 6.3
FEW_DRAWS = AdaptiveOptions(bootstrap=11)
LATE = BASIS.nearest(true_hrf(BASIS.times, DELAY))
ESTIMATE = ShapeEstimate(-3.7 * LATE, trace=(0.3, 2e-5), penalty=0.021)
USED = curves.plain_curve(BASIS.times, true_hrf(BASIS.times))
UNUSED = replace(USED, used=False, reason="Too little.")


@pytest.mark.parametrize("reason", [None, "Too little."])
def test_a_plain_curve_has_the_features_of_its_response(reason):
    times = np.arange(0, 20.1, 0.25)
    response = np.interp(times, [1.1, 4.5, 8.9, 12, 20], [0, 2, 0, -0.6, 0])
    curve = curves.plain_curve(times, response, reason)
    assert curve.used is (reason is None)
    assert curve.reason == reason
    assert_allclose(curve.response, response)
    assert curve.time_to_peak == 4.5
    assert curve.width == pytest.approx((8.9 - 1.1) / 2, abs=0.25)
    assert curve.undershoot == pytest.approx(0.3)


@pytest.mark.parametrize("trial", [None, 4.3])
def test_the_canonical_curve_is_a_whole_trials_where_the_basis_is(trial):
    basis = SplineBasis.over(-3.0, 27.0, 1.5, trial)
    assert_allclose(curves.canonical_curve(basis), true_trial(basis.times, trial or 0.0), atol=1e-6)


def test_a_shape_needs_evidence_above_a_z_of_one_and_a_half():
    assert curves.fallback_reason(ESTIMATE, 1.51**2 / 2) is None
    reason = curves.fallback_reason(ESTIMATE, 1.3**2 / 2)
    assert_says(reason, "no evidence", "z = 1.3", "1.5 is needed", "canonical HRF")
    assert curves.fallback_reason(ESTIMATE, 1.3**2 / 2, needs_evidence=False) is None
    assert_says(curves.fallback_reason(None, 8.0, needs_evidence=False), "no evidence")


def test_a_shape_that_did_not_converge_is_not_used():
    reason = curves.fallback_reason(replace(ESTIMATE, trace=(0.3, 0.2, 0.1)), 8.0)
    assert_says(reason, "did not converge", "3 allowed steps", "canonical HRF")


def test_a_parcel_falls_back_to_the_common_shape():
    reason = curves.reason_for_a_parcel(curves.fallback_reason(None, 0.0))
    assert_says(reason, "no evidence", "so the parcel keeps the common shape.")
    assert "canonical" not in reason
    assert curves.reason_for_a_parcel(None) is None


def test_a_learned_curve_is_upright_and_in_the_usual_unit():
    curve = curves.learned_curve(ESTIMATE, BASIS, DURATION, FEW_DRAWS)
    assert_allclose(curve.learned, true_hrf(BASIS.times, DELAY), atol=7e-4)
    for values in (curve.response, curve.lower, curve.upper):
        assert_allclose(values, curve.learned, atol=1e-12)
    assert curve.used
    assert curve.shift == DELAY
    assert curve.penalty == 0.021
    assert curve.converged is True
    assert curve.trace == (0.3, 2e-5)


def test_the_unit_is_the_peak_of_a_typical_trial():
    wide = true_hrf(BASIS.times) + true_hrf(BASIS.times, 4.0)
    estimate = replace(ESTIMATE, coefficients=BASIS.nearest(wide))
    curve = curves.learned_curve(estimate, BASIS, DURATION, FEW_DRAWS)
    trial = 0.1 * np.convolve(curve.learned, np.ones(63))
    assert trial.max() == pytest.approx(true_trial(BASIS.times, DURATION).max(), 1e-3)


@pytest.mark.parametrize("fallback", [None, true_hrf(BASIS.times, -2.0)])
def test_with_a_reason_the_fallback_is_in_use_and_the_learned_curve_is_kept(fallback):
    curve = curves.learned_curve(ESTIMATE, BASIS, DURATION, FEW_DRAWS, "Too little.", fallback)
    delay = 0.0 if fallback is None else -2.0
    assert_allclose(curve.response, true_hrf(BASIS.times, delay), atol=1e-6)
    assert curve.time_to_peak == pytest.approx(5 + delay)
    assert not curve.used
    assert curve.reason == "Too little."
    assert_allclose(curve.learned, true_hrf(BASIS.times, DELAY), atol=7e-4)


def uncertain_estimate():
    """Return a shape that is uncertain in size, and in two splines long after its peak."""
    in_the_tail = np.eye(BASIS.size)[:, [27, 28]] * [0.011, 0.023]
    root = np.column_stack([in_the_tail, 0.05 * 3.7 * LATE])
    return ShapeEstimate(3.7 * LATE, (0.0,), root)


def test_the_band_is_the_normal_interval_of_all_but_the_shapes_size():
    estimate = uncertain_estimate()
    curve = curves.learned_curve(estimate, BASIS, DURATION, AdaptiveOptions(bootstrap=900))
    sd = np.linalg.norm(BASIS.curves(estimate.covariance_root[:, :2]), axis=1) / 3.7
    assert_allclose(curve.upper - curve.learned, 1.96 * sd, rtol=0.08, atol=1e-9)
    assert_allclose(curve.learned - curve.lower, curve.upper - curve.learned, atol=1e-12)
    assert_allclose(curve.learned, true_hrf(BASIS.times, DELAY), atol=7e-4)


def test_the_band_follows_its_seed():
    def upper(seed):
        options = replace(FEW_DRAWS, seed=seed)
        return curves.learned_curve(uncertain_estimate(), BASIS, DURATION, options).upper

    assert_allclose(upper(7), upper(7))
    assert not np.allclose(upper(7), upper(8))


@pytest.mark.parametrize(
    ("shift", "phrases"),
    [
        (2.75, ["2.8 s later than", "onsets are shifted", "outlasts"]),
        (-3.25, ["3.2 s earlier than", "onsets are shifted", "--learn-mask"]),
    ],
)
def test_a_large_shift_is_warned_of(shift, phrases):
    (note,) = curves.shift_warnings(replace(USED, shift=shift))
    assert_says(note, *phrases)


@pytest.mark.parametrize(
    "curve", [USED, replace(USED, shift=2.5), replace(USED, shift=-2.5), replace(UNUSED, shift=4.0)]
)
def test_a_usual_shift_or_that_of_an_unused_shape_is_not(curve):
    assert curves.shift_warnings(curve) == []


def test_the_shapes_that_fall_back_are_named_or_counted():
    assert curves.shape_warnings(USED, {3: USED}) == []
    assert curves.shape_warnings(UNUSED, {}) == ["Too little."]
    whole, parcels = curves.shape_warnings(UNUSED, {3: UNUSED, 5: USED, 8: UNUSED})
    assert_says(whole, "Outside the parcels", "Too little.")
    assert_says(parcels, "2 of 3 parcels")
    (shifted,) = curves.shape_warnings(replace(USED, shift=3.0), {})
    assert_says(shifted, "3.0 s later")


@pytest.mark.parametrize(
    ("instant", "responding", "count"), [(3, 0, 1), (2, 0, 0), (7, 28, 1), (7, 29, 0)]
)
def test_instant_changes_count_from_three_and_a_quarter_of_the_responses(
    instant, responding, count
):
    assert len(curves.instant_warnings(instant, responding)) == count


def test_the_warning_of_instant_changes_gives_both_counts():
    (note,) = curves.instant_warnings(1234, 2345)
    assert_says(note, "1,234 locations", "beside 2,345", "artefact", "left out", "--learn-mask")


def shares_with_echoes(sooner, later):
    """Return the members' probabilities, with these shares of echoes after 6 and 11 s."""
    shares = np.zeros((len(library.DELAYS), len(library.ECHO_LAGS)))
    shares[[26, 31], list(library.ECHO_LAGS).index(6.0)] = sooner / 2
    shares[29, list(library.ECHO_LAGS).index(11.0)] = later
    shares[28, library.CANONICAL_FORM] = 1 - sooner - later
    return shares


def test_an_echo_is_warned_of_from_half_of_the_probability_with_its_mean_lag():
    (note,) = curves.echo_warnings(shares_with_echoes(0.375, 0.125).ravel())
    assert_says(note, "second response", "about 7 s, as if", "bias")
    assert curves.echo_warnings(shares_with_echoes(0.375, 0.12)) == []


def test_a_lag_is_told_with_its_size_direction_and_share():
    lags = [
        ConditionLag("go", ["stop"], 0.74, 0.314),
        ConditionLag("cue", list("abcdef"), -2.26, 0.5),
    ]
    late, early = curves.lag_warnings(lags)
    assert_says(late, "'go'", "0.7 s later than 'stop'", "31%", "too small", "`dmopt compare")
    assert_says(early, "'cue'", "2.3 s earlier than 'a'", "'d' and 2 more", "50%")
