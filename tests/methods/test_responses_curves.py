"""A group's mean curve, its measures and their intervals, against SciPy and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from nipype_dmopt.inference.design import GroupDesign
from nipype_dmopt.methods.responses.curves import (
    GroupCurve,
    Measure,
    describe_difference,
    differ_beyond_scatter,
    trial_duration,
)
from nipype_dmopt.model.library import principal_curves

DURATION = 2.3
LABELS = "abaabbabaaaba"
IN_SECOND = np.array([label == "b" for label in LABELS])
TWO_GROUPS = GroupDesign.of(LABELS)
AGES = np.random.default_rng(0).normal(40, 9, len(LABELS)) + 6 * IN_SECOND
WITH_AGE = GroupDesign.of(LABELS, {"age": AGES})
# Shapes × locations: an activation, a deactivation, and a weak response.
MEANS = np.array([[7.0, -4, 0.5], [2.1, 1.5, -0.1], [-0.8, 0.3, 0.1], [0.5, -0.6, 0.05]])


def trials(times, n_shapes=4):
    return principal_curves().trial(np.atleast_1d(times), DURATION)[:, :n_shapes]


def scatter(*shape):
    """Subjects' departures from their group's mean. The second group's are larger."""
    values = np.random.default_rng(1).normal(size=(len(LABELS), *shape))
    values[IN_SECOND] = 2.2 * (values[IN_SECOND] - values[IN_SECOND].mean(axis=0))
    values[~IN_SECOND] -= values[~IN_SECOND].mean(axis=0)
    return values


def exact_measures(coefficients):
    """The amplitude, the time to peak and the rise time of a curve in continuous time."""

    def curve(time):
        return (trials(time) @ coefficients)[0]

    def slope(time):
        return curve(time + 1e-3) - curve(time - 1e-3)

    peak = optimize.brentq(slope, 3, 10)
    rise = optimize.brentq(lambda time: curve(time) - curve(peak) / 2, -1, peak)
    return np.array([curve(peak), peak, rise])


def test_the_interval_of_a_difference_between_groups_is_welchs():
    values = scatter(5) + np.outer(IN_SECOND, [1, -2, 0, 3, 0.5])
    values[IN_SECOND] *= [0.01, 0.3, 1, 2, 50]
    means = []
    for members in (~IN_SECOND, IN_SECOND):
        mean = values[members].mean(axis=0)
        parts = members[:, None] * (values - mean) / np.sqrt(members.sum() * (members.sum() - 1))
        means.append(Measure(mean, parts))
    welch = stats.ttest_ind(values[IN_SECOND], values[~IN_SECOND], equal_var=False)
    assert_allclose((means[1] - means[0]).interval(TWO_GROUPS), welch.confidence_interval(), 1e-4)


def test_errors_that_two_measures_share_cancel_in_their_difference():
    errors = scatter(1)
    difference = Measure(np.array([1.9]), errors) - Measure(np.array([0.6]), errors)
    assert_allclose(difference.interval(TWO_GROUPS), 1.3)


@pytest.mark.parametrize("group", [0, 1])
def test_a_band_is_a_t_interval_with_the_hc2_variance(group):
    coefficients = MEANS + 0.1 * scatter(4, 3)
    times = np.array([1.3, 6.1, 14.9])
    matrix = np.column_stack([~IN_SECOND, IN_SECOND, AGES - AGES.mean()])
    inverse = linalg.pinv(matrix)
    residual_maker = np.eye(len(LABELS)) - matrix @ inverse
    curves = trials(times) @ coefficients  # subjects × times × locations
    squared_residuals = np.tensordot(residual_maker, curves, 1) ** 2
    variance = np.tensordot(inverse[group] ** 2 / np.diag(residual_maker), squared_residuals, 1)
    dof = np.diag(residual_maker) @ matrix[:, group]

    curve = GroupCurve(coefficients, WITH_AGE, group, DURATION)
    mean, reach = curve.band(times)
    assert_allclose(mean, np.tensordot(inverse[group], curves, 1), atol=1e-5)
    assert_allclose(reach, stats.t.isf(0.025, dof) * np.sqrt(variance), 1e-4)
    assert_allclose(curve.band(times, np.array([2, 0]))[1], reach[:, [2, 0]], 1e-5)


def test_measures_are_those_of_the_continuous_curve_with_errors_by_the_delta_method():
    departures = 0.01 * scatter(4, 3)
    measures = GroupCurve(MEANS + departures, TWO_GROUPS, 1, DURATION).measures()
    assert list(measures) == ["amplitude", "time_to_peak", "rise_time"]
    values = np.array([measure.value for measure in measures.values()])
    errors = np.array([measure.errors for measure in measures.values()])
    n_members = IN_SECOND.sum()
    parts = IN_SECOND[:, None, None] * departures / np.sqrt(n_members * (n_members - 1))
    for location, mean in enumerate(MEANS.T):
        exact = exact_measures(mean)
        gradient = np.array([exact_measures(mean + step) - exact for step in 1e-3 * np.eye(4)])
        expected = (parts[:, :, location] @ gradient / 1e-3).T
        sizes = np.abs(expected).max(axis=1, keepdims=True)
        assert values[0, location] == pytest.approx(exact[0], rel=5e-4)
        assert_allclose(values[1:, location], exact[1:], atol=4e-3)
        # The errors are those at the nearest sample, which is up to 0.1 s away.
        assert_allclose(errors[:, :, location] / sizes, expected / sizes, atol=0.1)


def test_times_lie_within_one_sample_of_the_curves_own_however_odd_it_is():
    means = np.random.default_rng(2).normal(size=(8, 400))
    curve = GroupCurve(means + 1e-4 * scatter(8, 400), TWO_GROUPS, 0, DURATION)
    sampled = trials(curve.times, 8) @ means
    peaks = np.abs(sampled).argmax(axis=0)
    half_ways = np.argmax(sampled / sampled[peaks, np.arange(400)] >= 0.5, axis=0)
    measures = curve.measures()
    assert_allclose(measures["time_to_peak"].value, curve.times[peaks], atol=0.101)
    assert_allclose(measures["rise_time"].value, curve.times[half_ways], atol=0.101)


def test_times_are_given_only_where_the_amplitude_passes_scheffes_bound():
    mean = MEANS[:, 0]
    departures = scatter(4)
    amplitude, peak, _ = exact_measures(mean)
    error = stats.sem(departures[IN_SECOND] @ trials(peak)[0])
    bound = error * np.sqrt(4 * stats.f.isf(0.05, 4, IN_SECOND.sum() - 1))
    coefficients = mean[:, None] + departures[:, :, None] * amplitude / bound * [0.97, 1.03]
    measures = GroupCurve(coefficients, TWO_GROUPS, 1, DURATION).measures()
    assert_allclose(measures["amplitude"].value, amplitude, 1e-3)
    assert np.isnan(measures["time_to_peak"].value).tolist() == [False, True]
    assert np.isnan(measures["rise_time"].value).tolist() == [False, True]


def test_every_location_of_a_large_map_is_measured():
    sizes = np.linspace(1, 2, 8200, dtype=np.float32)
    coefficients = (MEANS[:, :1] + 0.1 * scatter(4, 1)).astype(np.float32) * sizes
    amplitude = GroupCurve(coefficients, TWO_GROUPS, 0, DURATION).measures()["amplitude"]
    assert_allclose(amplitude.value, amplitude.value[0] * sizes, 1e-4)
    assert_allclose(amplitude.errors, amplitude.errors[:, :1] * sizes, atol=1e-5)


def amplitude_weights(higher, departures):
    """The GLS estimator of a difference's part in a `higher` curve, beside its slope and blur."""
    times = np.arange(-10, 46, 0.1)
    shapes = trials(times, len(higher))
    curve = shapes @ higher
    slope = (trials(times + 0.01, len(higher)) - trials(times - 0.01, len(higher))) @ higher
    blurred = 0.1 * stats.norm.pdf(times[:, None] - times, scale=1.5) @ curve
    columns = linalg.lstsq(shapes, np.column_stack([curve, slope, blurred - curve]))[0]
    groups = departures[IN_SECOND], departures[~IN_SECOND]
    precision = linalg.inv(sum(np.cov(group.T) / len(group) for group in groups))
    return linalg.solve(columns.T @ precision @ columns, columns.T @ precision)[0]


@pytest.mark.parametrize("n_shapes", [3, 5])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("higher_group", [0, 1])
def test_sizes_differ_where_the_higher_curves_part_is_one_and_a_half_intervals_from_zero(
    n_shapes, sign, higher_group
):
    higher = sign * np.array([7.0, 2.1, -0.8, 0.5, 0.3])[:n_shapes]
    lower = sign * np.array([3.0, -0.9, 0.4, 0.2, -0.1])[:n_shapes]
    departures = scatter(n_shapes)
    weights = amplitude_weights(higher, departures)
    parts = departures @ weights
    welch = stats.ttest_ind(parts[IN_SECOND], parts[~IN_SECOND], equal_var=False)
    at_the_limit = abs(weights @ (higher - lower)) / (1.5 * welch.confidence_interval().high)

    means = np.where(TWO_GROUPS.members[higher_group][:, None], higher, lower)
    spreads = at_the_limit * np.array([1.02, 0.98, 1.02])
    coefficients = means[:, :, None] + departures[:, :, None] * spreads
    first, second = (GroupCurve(coefficients, TWO_GROUPS, group, DURATION) for group in (0, 1))
    verdicts = [differ_beyond_scatter(first, second, location) for location in range(3)]
    assert verdicts == [False, True, False]


def test_what_both_sides_of_a_difference_share_does_not_hide_its_size():
    one_group = GroupDesign.of("a" * len(LABELS))
    subtracted = MEANS + 9 * scatter(4, 3)
    added = subtracted + 0.3 * MEANS + 0.01 * scatter(4, 3)[::-1]
    sides = [GroupCurve(side, one_group, 0, DURATION) for side in (subtracted, added)]
    assert differ_beyond_scatter(*sides, 0) is True


def test_two_shapes_cannot_tell_a_size_from_scattered_delays():
    coefficients = MEANS[:2] * (1 + IN_SECOND)[:, None, None] + 1e-3 * scatter(2, 3)
    first, second = (GroupCurve(coefficients, TWO_GROUPS, group, DURATION) for group in (0, 1))
    assert differ_beyond_scatter(first, second, 0) is False


@pytest.mark.parametrize(("durations", "drawn"), [([0.5, 9.0, 1.7], 1.7), ([20.0, 45, 50], 32)])
def test_the_trial_that_is_drawn_has_the_median_duration_up_to_32_seconds(durations, drawn):
    assert trial_duration(np.array(durations)) == drawn


ABOVE = (0.1, 0.4)
BELOW = (-0.4, -0.1)
AROUND = (-0.2, 0.3)
FROM_ZERO = (0.0, 0.3)
NO_PEAK = (np.nan, np.nan)


@pytest.mark.parametrize(
    ("amplitudes", "size", "rise", "shapes_differ", "words"),
    [
        ((0.7, 0.4), BELOW, AROUND, None, "smaller"),
        ((-0.7, -0.4), ABOVE, NO_PEAK, None, "smaller"),
        ((0.4, 0.7), ABOVE, ABOVE, False, "larger"),
        ((0.0, 0.3), ABOVE, AROUND, False, "larger"),
        ((-0.4, -0.7), BELOW, ABOVE, None, "larger and later"),
        ((0.4, 0.5), AROUND, BELOW, True, "earlier"),
        ((0.4, 0.5), AROUND, AROUND, True, "of another shape"),
        ((0.7, 0.4), BELOW, NO_PEAK, True, "smaller and of another shape"),
        ((-0.1, 0.2), ABOVE, ABOVE, True, "opposite in sign"),
        ((-0.1, 0.2), ABOVE, NO_PEAK, True, "larger, or opposite in sign"),
        ((-0.1, 0.2), AROUND, ABOVE, False, "cannot tell"),
        ((0.4, 0.5), FROM_ZERO, FROM_ZERO, None, "cannot tell"),
    ],
)
def test_a_difference_is_put_into_the_manuals_words(amplitudes, size, rise, shapes_differ, words):
    figures = np.array([amplitudes, size, rise])
    assert describe_difference(*figures, shapes_differ=shapes_differ, may_be_scatter=False) == words


@pytest.mark.parametrize(
    ("amplitudes", "size", "word"), [((0.7, 0.4), BELOW, "lower"), ((0.4, 0.7), ABOVE, "higher")]
)
def test_a_difference_that_scatter_could_explain_is_called_ambiguous(amplitudes, size, word):
    figures = np.array([amplitudes, size, AROUND])
    words = describe_difference(*figures, shapes_differ=False, may_be_scatter=True)
    assert words.startswith(f"{word} (ambiguous")
