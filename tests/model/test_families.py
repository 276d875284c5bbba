"""Families of responses, against docs/methods.md and Pendse et al. (2010)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nipype_dmopt.model.families import around, delayed, double_gammas, named_family
from nipype_dmopt.model.hrf import Response

from .slow_curves import START, STOP, cubic_response, cubic_trial, gamma

MEMBERS = np.arange(200) + 0.5


def evenly_spread(prime):
    """{i·{√prime}} for each member."""
    return MEMBERS * (np.sqrt(prime) % 1) % 1


def warped(lags, peak, spread):
    """The manual's s′ (lags × members)."""
    delays = spread * stats.norm.ppf(MEMBERS / 200)
    stretches = np.exp(0.15 * stats.norm.ppf(evenly_spread(2)))
    return peak + (lags[:, None] - peak - delays) / stretches


@pytest.mark.parametrize(
    ("make_family", "spread", "window"),
    [(double_gammas, 1.5, (-7, 37)), (lambda: named_family("double-gamma", 0.8), 0.8, (-5, 35))],
    ids=["by default", "by name"],
)
def test_double_gammas_are_the_manuals(make_family, spread, window):
    lags = np.arange(-4.93, 35, 1.7)
    times = warped(lags, 5, spread)
    expected = gamma(times, 6) - evenly_spread(3) / 3 * gamma(times, 16)
    family = make_family()
    assert_allclose(family(lags), expected, atol=1e-5)
    assert (family.start, family.stop) == pytest.approx(window)


def half_cosine(t, h1, h2, h3, h4, f):
    """Equations 149 to 154."""
    if t <= h1 or t > h1 + h2 + h3 + h4:
        return 0.0
    if t <= h1 + h2:
        return np.cos(np.pi / 2 - np.pi / (2 * h2) * (t - h1))
    if t <= h1 + h2 + h3:
        return np.cos((np.pi / (2 * h3) + np.arcsin(f) / h3) * (h1 + h2 - t))
    return f * np.cos(np.pi - np.pi / (2 * h4) * (t - h1 - h2 - h3))


def test_half_cosines_are_the_papers():
    parameters = np.column_stack(
        [
            1 + 2 * MEMBERS / 200,
            3 + 4 * evenly_spread(2),
            3 + 4 * evenly_spread(3),
            3 + 6 * evenly_spread(5),
            0.5 * evenly_spread(7),
        ]
    )
    lags = np.arange(0.2, 26, 0.7)  # on the paper's grid of 0.1 s
    expected = [[half_cosine(lag, *member) for member in parameters[::13]] for lag in lags]
    family = named_family("half-cosine", 0.8)
    assert_allclose(family(lags)[:, ::13], expected, atol=1e-10)
    assert (family.start, family.stop, family.count) == (0, 26, 200)


@pytest.mark.parametrize(
    ("options", "spread", "window", "whole_trial"),
    [({}, 1.5, (-9, 17), False), ({"spread": 0.6}, 0.6, (-6, 14), True)],
)
def test_a_family_around_a_curve_is_stretched_about_its_peak(options, spread, window, whole_trial):
    def bell(lags):
        return np.exp(-((lags - 4.3) ** 2))

    times = np.linspace(-2, 12, 281)
    centre = Response.from_samples(times, bell(times), whole_trial=whole_trial)
    family = around(centre, **options)
    lags = np.arange(-3.1, 13, 0.9)
    assert_allclose(family(lags), bell(warped(lags, 4.3, spread)), atol=1e-5)
    assert (family.start, family.stop) == pytest.approx(window)
    assert family.whole_trial is whole_trial


@pytest.mark.parametrize("whole_trial", [False, True])
def test_delayed_members_are_one_curve_at_later_times(whole_trial):
    delays = (0.9, -1.3, 2.15)
    response = cubic_response(whole_trial=whole_trial).combine(np.array([1.0, 0.0]))
    family = delayed(response, delays)
    lags = np.array([2.57, 3.01, 3.63])  # far from every member's jumps
    expected = np.column_stack([cubic_trial(lags - delay, 0)[:, 0] for delay in delays])
    assert_allclose(family(lags), expected, atol=1e-7)
    assert (family.start, family.stop) == pytest.approx((START - 1.3, STOP + 2.15))
    assert family.whole_trial is whole_trial
