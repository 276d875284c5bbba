"""The library of plausible responses, and the few curves that hold them all.

A *member* is one of these responses, and has a delay and a *form*. The form is a width and a
*tail*, which is its course after the peak, and peaks when the canonical HRF does. Some forms are
the canonical HRF and an *echo*: the response to a later event that follows each trial and is not
modelled. Where one of those fits best, the trial's response is the canonical part alone. See "The
library" in docs/methods.md.

Apart from the splines of Bai et al. (2010) and Zhang et al. (2018), whatever is learned or tested
of a response's shape is a mixture of the `principal_curves`.
"""

from functools import cache, lru_cache
from itertools import product

import numpy as np
from scipy.interpolate import CubicSpline

from ..arrays import Array, column_peaks, project_out
from ..decompositions import eigh, pinv
from .hrf import CANONICAL_PEAK, Response, canonical, double_gamma, gamma_density, unit_scale
from .local import SUSTAINED_FROM

_STEP = 0.25  # seconds, between samples and between delays
TIMES = np.arange(-10, 44 + _STEP, _STEP)  # seconds since the onset, at which members are sampled
# From the −6 s of mistimed onsets to the +5 s of poor perfusion. Anything later is another event.
DELAYS = np.arange(-7, 5 + _STEP, _STEP)
# How well a response fits changes smoothly with its delay, so it is computed at these alone.
SCORED_DELAYS = np.arange(-8.0, 9.0)
CURVES = 20  # they hold 99.99 % of a usual member's energy, and 97 % of the oddest one's
_LEADING = 4  # of them follow delay and width alone, for models that have room for few

_LOG_WIDTHS = 0.15 * np.arange(-4, 4)  # widths at half height from 2.9 to 8.2 s
# An undershoot's depth, and the shape of its gamma density: none, SPM's, a deep one, and an early
# one as in Glover (1999, NeuroImage 9:416).
_UNDERSHOOTS = ((0.0, 16), (1 / 6, 16), (0.4, 16), (0.45, 12))
_USUAL_TAIL = 1  # SPM's
# Two more tails decay exponentially: that of activity which adapts, and that of blood volume.
_ADAPTED_SHARE = 0.75
_ADAPTATION_SECONDS = 7.0
_BLOOD_VOLUME_SECONDS = 10.0
_TAILS = len(_UNDERSHOOTS) + 2
_FADE = 8.0  # seconds before the window's end, over which a tail is taken to zero
_TAIL_TIMES = np.arange(0, 120, _STEP / 2)  # seconds; long enough for the slowest tail to die out
_SINCE_PEAK = np.arange(-24, 48 + _STEP, _STEP)  # seconds; they cover `TIMES` at every delay
# Widths at half height are measured in fine steps, over a window that holds the widest form.
_FINE_STEP = 0.01  # seconds
_WIDTH_WINDOW = (-10, 40)  # seconds since the peak

# The prior. Its figures are round choices, made with the studies of docs/validation.md in view.
_DELAY_DOF = 4
_DELAY_SCALE = 1.5  # seconds
_LOG_WIDTH_SD = 0.2
_OTHER_TAIL_ODDS = 0.5  # of each, against SPM's tail

# An echo's lag in seconds, and its relative height. A sooner one is a wide response.
_ECHOES = tuple(product((4.5, 6.0, 7.5, 9.0, 11.0), (0.6, 1.5)))
_ECHO_ODDS = 0.1  # of each, against the canonical form; together they have 6 % of the prior
_EARLIEST_BEFORE_AN_ECHO = -1.0  # seconds; or else the true response could pass for the echo

# One value a form. The forms are each width with each tail in turn, and then the echoes.
_FORMS_WITHOUT_ECHO = len(_LOG_WIDTHS) * _TAILS
_FORM_NUMBERS = np.arange(_FORMS_WITHOUT_ECHO + len(_ECHOES))
FORM_LOG_WIDTHS = np.append(np.repeat(_LOG_WIDTHS, _TAILS), np.zeros(len(_ECHOES)))
ECHO_LAGS = np.append(np.zeros(_FORMS_WITHOUT_ECHO), [lag for lag, _ in _ECHOES])
_HAS_ECHO = ECHO_LAGS > 0
HAS_USUAL_TAIL = (_FORM_NUMBERS % _TAILS == _USUAL_TAIL) & ~_HAS_ECHO
CANONICAL_FORM = int(np.flatnonzero(HAS_USUAL_TAIL & (FORM_LOG_WIDTHS == 0))[0])
_WITHOUT_ECHO = np.where(_HAS_ECHO, CANONICAL_FORM, _FORM_NUMBERS)  # the trial's own response


def delay_prior(delays: Array) -> Array:
    """How likely each of some evenly spaced `delays`, in seconds, is before any data.

    It is Student's t on 4 dof with a scale of 1.5 s, so that clear data can take a response far.
    """
    spread = _DELAY_DOF * _DELAY_SCALE**2
    power = -(_DELAY_DOF + 1) / 2
    density = (1 + delays**2 / spread) ** power
    return density / density.sum()


def form_prior(duration: float = 0.0) -> Array:
    """How likely each form is before any data, for trials of `duration` seconds.

    The log width has an SD of 0.2, and SPM's tail is twice as likely as any other. After trials of
    a sustained duration, an echo is the same as a slow rise, so there is none.
    """
    width_z = FORM_LOG_WIDTHS / _LOG_WIDTH_SD
    tail_odds = np.where(HAS_USUAL_TAIL, 1.0, _OTHER_TAIL_ODDS)
    density = np.exp(-(width_z**2) / 2) * tail_odds
    if duration < SUSTAINED_FROM:
        density[_HAS_ECHO] = _ECHO_ODDS
    else:
        density[_HAS_ECHO] = 0.0
    return density / density.sum()


def prior(duration: float = 0.0) -> Array:
    """How likely each member is before any data: `DELAYS` × forms."""
    density = np.outer(delay_prior(DELAYS), form_prior(duration))
    is_too_early = DELAYS < _EARLIEST_BEFORE_AN_ECHO
    density[np.ix_(is_too_early, _HAS_ECHO)] = 0
    return density / density.sum()


def _decaying(curve: Array, time_constant: float) -> Array:
    """A `curve` at `_TAIL_TIMES`, convolved with an exponential decay of unit area."""
    decay = np.exp(-_TAIL_TIMES / time_constant)
    convolved = np.convolve(curve, decay / decay.sum())
    return convolved[: len(_TAIL_TIMES)]


def _tails() -> list[Array]:
    """The responses that differ in their tails, at `_TAIL_TIMES`.

    With g(s; a) the gamma density of shape a, a tail is g(s; 6) − depth·g(s; shape). With b
    for g(s; 6) convolved with an exponential decay, the last two are g(s; 6) − 0.75·b, and b.
    """
    rise = double_gamma(_TAIL_TIMES, undershoot=0.0)
    tails = []
    for depth, shape in _UNDERSHOOTS:
        tails.append(rise - depth * gamma_density(_TAIL_TIMES, shape))
    tails.append(rise - _ADAPTED_SHARE * _decaying(rise, _ADAPTATION_SECONDS))
    tails.append(_decaying(rise, _BLOOD_VOLUME_SECONDS))
    return tails


@cache
def _forms() -> CubicSpline:
    """Each form, as a function of the time since its peak. A width stretches a tail about that."""
    forms = []
    for log_width, tail in product(_LOG_WIDTHS, _tails()):
        peak_time = _TAIL_TIMES[tail.argmax()]
        unstretched_times = peak_time + _SINCE_PEAK / np.exp(log_width)
        forms.append(np.interp(unstretched_times, _TAIL_TIMES, tail))
    for lag, height in _ECHOES:
        echo = double_gamma(CANONICAL_PEAK + _SINCE_PEAK - lag)
        forms.append(forms[CANONICAL_FORM] + height * echo)
    return CubicSpline(_SINCE_PEAK, np.column_stack(forms))


def _sampled_members(delays: Array) -> Array:
    """The members at `TIMES`, in any units: times × delays × forms."""
    since_peak = TIMES[:, None] - CANONICAL_PEAK - delays
    fading = np.clip((TIMES[-1] - TIMES) / _FADE, 0, 1)
    return _forms()(since_peak) * fading[:, None, None]


def _with_components(curves: Array, members: Array, total: int, norm: float) -> Array:
    """The `curves`, and then principal components of what they leave of `members`: `total` in all.

    `curves` (times × curves) are orthogonal and have this `norm`, as the new ones will. `members`
    is times × delays × forms.
    """
    departures = project_out(members.reshape(len(TIMES), -1), curves / norm)
    _, eigenvectors = eigh(departures @ departures.T)
    n_new = total - curves.shape[1]
    leading = eigenvectors[:, ::-1][:, :n_new]
    signs = np.sign(column_peaks(leading))  # an eigenvector's sign is arbitrary
    return np.column_stack([curves, leading * signs * norm])


@cache
def _components() -> tuple[Array, Array]:
    """The principal curves at `TIMES`, and how much of each a member typically has."""
    members = _sampled_members(DELAYS)
    # Each member's energy is then its prior probability.
    members = members / np.linalg.norm(members, axis=0) * np.sqrt(prior())
    curves = canonical()(TIMES)
    norm = float(np.linalg.norm(curves))
    curves = _with_components(curves, members[:, :, HAS_USUAL_TAIL], _LEADING, norm)
    curves = _with_components(curves, members, CURVES, norm)
    loadings = curves.T @ members.reshape(len(TIMES), -1)
    amounts = np.linalg.norm(loadings, axis=1) / norm
    amounts[0] = 1.0  # of the canonical HRF
    return curves, amounts


@cache
def principal_curves() -> Response:
    """The canonical HRF, and the principal components of how members depart from it.

    They are orthogonal and have one norm. The leading few are those of the members with
    SPM's tail.
    """
    curves, _ = _components()
    return Response.from_samples(TIMES, curves)


def typical_amounts() -> Array:
    """How much of each principal curve a member has, as a root mean square under the prior."""
    _, amounts = _components()
    return amounts


@cache
def _projection() -> Array:
    """The matrix that takes samples at `TIMES` to coefficients of the principal curves."""
    curves, _ = _components()
    return pinv(curves)


@cache
def scored_members() -> Array:
    """The members' coefficients, in any units: curves × `SCORED_DELAYS` × forms."""
    return np.tensordot(_projection(), _sampled_members(SCORED_DELAYS), axes=1)


@lru_cache(8)
def members_in_units(duration: float) -> Array:
    """The coefficients of each member's response, without any echo: curves × (`DELAYS` and forms).

    Each is scaled so that a trial of `duration` seconds peaks as high as under the canonical HRF.
    """
    # A delay does not change a peak, so the forms are measured at none.
    undelayed = _sampled_members(np.zeros(1))[:, 0, _WITHOUT_ECHO]
    scales = unit_scale(Response.from_samples(TIMES, undelayed), duration)
    members = _sampled_members(DELAYS)[:, :, _WITHOUT_ECHO] * scales
    return _projection() @ members.reshape(len(TIMES), -1)


def interpolation(delays: Array) -> Array:
    """The matrix (`delays` × `SCORED_DELAYS`) of a cubic spline, which is level beyond its ends."""
    clipped = np.clip(delays, SCORED_DELAYS[0], SCORED_DELAYS[-1])
    return _cardinal_splines()(clipped).astype(np.float32)


@cache
def _cardinal_splines() -> CubicSpline:
    """For each of `SCORED_DELAYS`, the spline that is 1 there and 0 at the others."""
    return CubicSpline(SCORED_DELAYS, np.eye(len(SCORED_DELAYS)))


@cache
def peaks_and_widths() -> tuple[Array, Array]:
    """Each member's time to peak and full width at half maximum, in seconds: `DELAYS` × forms."""
    start, stop = _WIDTH_WINDOW
    since_peak = np.arange(start, stop, _FINE_STEP)
    forms = _forms()(since_peak)[:, _WITHOUT_ECHO]
    is_above_half = forms > forms.max(axis=0) / 2
    widths = _FINE_STEP * np.sum(is_above_half, axis=0)
    peaks, widths = np.broadcast_arrays(CANONICAL_PEAK + DELAYS[:, None], widths)
    return peaks, widths
