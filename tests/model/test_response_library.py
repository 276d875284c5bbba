"""The library of responses, against "The library" in docs/methods.md.

The members here are in closed form. The library's own are made on a grid of ⅛ s, which can move
a peak by half of that, and so a member's values by about 2 % of its height.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.special import gammainc

from nipype_dmopt.model import library

from .slow_curves import gamma, spm_peak, spm_trial

TIMES = np.linspace(-10, 44, 217)
DELAYS = np.linspace(-7, 5, 49)
LOG_WIDTHS = np.linspace(-0.6, 0.45, 8)
FINE_STEP = 0.02
SINCE_PEAK = np.arange(-25, 50, FINE_STEP)
# The forms are six tails at each width, and then ten echoes.
SPM_TAILS = np.arange(1, 48, 6)
CANONICAL = SPM_TAILS[4]
ECHOES = np.arange(48, 58)


def under_a_decay(times, seconds):
    """g(6), convolved with exp(−t/seconds)/seconds."""
    rate = 1 - 1 / seconds
    return np.exp(-times / seconds) / seconds * gammainc(6, rate * times) / rate**6


@pytest.fixture(scope="module")
def forms():
    """Each form at `SINCE_PEAK`: forms × times."""
    times = np.arange(0, 100, FINE_STEP)
    rise = gamma(times, 6)
    tails = [
        rise,
        rise - gamma(times, 16) / 6,
        rise - 0.4 * gamma(times, 16),
        rise - 0.45 * gamma(times, 12),
        rise - 0.75 * under_a_decay(times, 7),
        under_a_decay(times, 10),
    ]
    curves = []
    for stretch in np.exp(LOG_WIDTHS):
        for tail in tails:
            curves.append(np.interp(SINCE_PEAK, stretch * (times - times[tail.argmax()]), tail))
    for lag in (4.5, 6, 7.5, 9, 11):
        for height in (0.6, 1.5):
            echo = np.interp(SINCE_PEAK - lag, SINCE_PEAK, curves[CANONICAL])
            curves.append(curves[CANONICAL] + height * echo)
    return np.array(curves)


@pytest.fixture(scope="module")
def principal():
    """The library's principal curves at `TIMES`, and its typical amounts of them."""
    curves = library.principal_curves().curve(TIMES)
    return SimpleNamespace(curves=curves, amounts=library.typical_amounts())


def without_echoes(forms):
    responses = forms.copy()
    responses[ECHOES] = forms[CANONICAL]
    return responses


def members_of(forms, delays):
    """Times × delays × forms. A member fades out over the window's last 8 s."""
    since_peak = TIMES[:, None] - 5 - delays
    members = np.stack([np.interp(since_peak, SINCE_PEAK, form) for form in forms], axis=-1)
    return members * np.interp(TIMES, [36, 44], [1, 0])[:, None, None]


def normalised(columns):
    return columns / np.linalg.norm(columns, axis=0)


def manuals_prior(*, is_brief):
    form_odds = np.outer(stats.norm.pdf(LOG_WIDTHS, scale=0.2), [1, 2, 1, 1, 1, 1]).ravel()
    form_odds = np.append(form_odds, np.full(10, is_brief * form_odds[CANONICAL] / 10))
    odds = np.outer(stats.t.pdf(DELAYS, 4, scale=1.5), form_odds)
    odds[DELAYS < -1, 48:] = 0
    return odds / odds.sum()


@pytest.mark.parametrize(("duration", "is_brief"), [(7.9, True), (8.0, False)])
def test_the_prior_is_the_manuals(duration, is_brief):
    expected = manuals_prior(is_brief=is_brief)
    assert_allclose(library.prior(duration), expected, rtol=1e-10)
    assert_allclose(library.form_prior(duration), expected[-1] / expected[-1].sum(), rtol=1e-10)


def test_the_prior_of_any_delays_sums_to_one():
    delays = np.arange(-2.3, 4, 0.7)
    density = stats.t.pdf(delays, 4, scale=1.5)
    assert_allclose(library.delay_prior(delays), density / density.sum())


def test_principal_curves_start_with_the_canonical_hrf_and_are_orthogonal(principal):
    curves = principal.curves
    hrf = spm_trial(TIMES, 0)
    assert_allclose(curves[:, 0], hrf, atol=1e-7)
    assert_allclose(curves.T @ curves / (hrf @ hrf), np.eye(20), atol=1e-6)
    assert (curves.max(axis=0) > -curves.min(axis=0)).all()


def test_principal_curves_hold_as_much_of_the_members_as_any_could(forms, principal):
    members = normalised(members_of(forms, DELAYS)) * np.sqrt(manuals_prior(is_brief=True))
    curves = normalised(principal.curves)
    # Three components of the members with SPM's tail, and then 16 of all members.
    for chosen, first, stop in ((members[:, :, SPM_TAILS], 1, 4), (members, 4, 20)):
        columns = chosen.reshape(len(TIMES), -1)
        moments = columns @ columns.T
        remover = np.eye(len(TIMES)) - curves[:, :first] @ curves[:, :first].T
        most_energy = np.linalg.eigvalsh(remover @ moments @ remover)[::-1]
        energy = np.diag(curves.T @ moments @ curves)
        assert_allclose(energy[first:stop], most_energy[: stop - first], rtol=0.03)
    assert_allclose(principal.amounts, [1, *np.sqrt(energy[1:])], rtol=0.015)


def test_scored_members_are_the_manuals_at_whole_seconds(forms, principal):
    members = members_of(forms, np.arange(-8, 9))
    expected = normalised(np.tensordot(principal.curves.T, members, axes=1))
    scored = normalised(library.scored_members())
    assert_allclose(scored, expected, atol=0.03)
    exact_peaks = [*SPM_TAILS, *ECHOES]
    assert_allclose(scored[:, :, exact_peaks], expected[:, :, exact_peaks], atol=1e-3)


def test_members_in_units_have_no_echo_and_peak_as_the_canonical_hrf(forms, principal):
    responses = without_echoes(forms)
    integrals = cumulative_trapezoid(responses, dx=FINE_STEP)
    steps = round(3.4 / FINE_STEP)
    peaks = np.max(integrals[:, steps:] - integrals[:, :-steps], axis=1)
    members = members_of(responses, DELAYS) * spm_peak(3.4) / peaks
    expected = np.linalg.pinv(principal.curves) @ members.reshape(len(TIMES), -1)
    coefficients = library.members_in_units(3.4)
    assert_allclose(coefficients, expected, atol=0.03)
    assert_allclose(coefficients[:, CANONICAL::58], expected[:, CANONICAL::58], atol=1e-3)


def test_peaks_and_widths_are_those_of_the_members_without_echoes(forms):
    expected_widths = []
    for form in without_echoes(forms):
        expected_widths.append(np.ptp(SINCE_PEAK[form > form.max() / 2]))
    peaks, widths = library.peaks_and_widths()
    assert_allclose(peaks, np.tile(5 + DELAYS[:, None], 58))
    assert_allclose(widths, np.tile(expected_widths, (49, 1)), atol=0.06)


def test_interpolation_is_exact_for_a_cubic_and_level_beyond_eight_seconds():
    cubic = np.polynomial.Polynomial([0.3, -1.1, 0.07, 0.013])
    matrix = library.interpolation(np.array([-9.7, -7.6, 0.31, 7.4, 11.2]))
    expected = cubic(np.array([-8, -7.6, 0.31, 7.4, 8]))
    assert_allclose(matrix @ cubic(np.arange(-8, 9)), expected, atol=1e-5)
    assert matrix.dtype == np.float32
