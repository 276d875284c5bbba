"""The library of plausible responses, and the few curves that hold them all.

A member has a delay and a form. The form is a width and a tail, and peaks when the canonical HRF
does. Some forms are the canonical HRF and an *echo*: the response to a later event that follows
each trial and is not modelled. Where one of those fits best, the trial's response is the canonical
part alone.

Outside the papers' own splines, whatever is learned or tested of a response's shape is a mixture of
the `principal_curves`.
"""

from functools import cache, lru_cache
from itertools import product

import numpy as np
from scipy.interpolate import CubicSpline

from ..arrays import Array, project_out
from ..decompositions import eigh, pinv
from .hrf import Response, canonical, double_gamma, gamma_density, unit_scale
from .local import SUSTAINED_FROM

_STEP = 0.25  # seconds, between samples and between delays
TIMES = np.arange(-10, 44 + _STEP, _STEP)
# From the −6 s of mistimed onsets to the +5 s of poor perfusion. Anything later is another event.
DELAYS = np.arange(-7, 5 + _STEP, _STEP)
# How well a response fits changes smoothly with its delay, so it is computed at these alone.
SCORED_DELAYS = np.arange(-8.0, 9.0)
CANONICAL_PEAK = 5.0  # seconds; the mode of a gamma density of shape 6
CURVES = 20  # they hold 99.99 % of a usual member's energy, and 97 % of the oddest one's
_LEADING = 4  # of them follow delay and width alone, for models that have room for few

_LOG_WIDTHS = 0.15 * np.arange(-4, 4)  # widths at half height from 2.9 to 8.2 s
# An undershoot's depth, and the shape of its gamma density: none, SPM's, a deep one, and an early
# one as in Glover (1999, NeuroImage 9:416).
_UNDERSHOOTS = ((0.0, 16), (1 / 6, 16), (0.4, 16), (0.45, 12))
_USUAL_TAIL = 1  # SPM's
# Two more tails decay exponentially: that of activity which adapts, and that of blood volume.
_ADAPTED_SHARE, _ADAPTATION_SECONDS, _BLOOD_VOLUME_SECONDS = 0.75, 7.0, 10.0
_TAILS = len(_UNDERSHOOTS) + 2
_FADE = 8.0  # seconds before the window's end, over which a tail is taken to zero

# An echo's lag in seconds, and its relative height. A sooner one is a wide response.
_ECHOES = tuple(product((4.5, 6.0, 7.5, 9.0, 11.0), (0.6, 1.5)))
_ECHO_ODDS = 0.1  # of each, against the canonical form; together they have 6 % of the prior
_EARLIEST_BEFORE_AN_ECHO = -1.0  # seconds; or else the true response could pass for the echo

FORM_LOG_WIDTHS = np.append(np.repeat(_LOG_WIDTHS, _TAILS), np.zeros(len(_ECHOES)))
ECHO_LAGS = np.append(np.zeros(len(_LOG_WIDTHS) * _TAILS), [lag for lag, _ in _ECHOES])
HAS_USUAL_TAIL = (np.arange(len(ECHO_LAGS)) % _TAILS == _USUAL_TAIL) & (ECHO_LAGS == 0)
CANONICAL_FORM = int(np.flatnonzero(HAS_USUAL_TAIL & (FORM_LOG_WIDTHS == 0))[0])
_WITHOUT_ECHO = np.where(ECHO_LAGS > 0, CANONICAL_FORM, np.arange(len(ECHO_LAGS)))


def delay_prior(delays: Array) -> Array:
    """Student's t on 4 dof with a scale of 1.5 s, so that clear data can take a response far."""
    density = (1 + delays**2 / 9) ** -2.5
    return density / density.sum()


def form_prior(duration: float = 0.0) -> Array:
    """The log width has an SD of 0.2, and SPM's tail is twice as likely as any other.

    After trials of a sustained `duration`, an echo is the same as a slow rise, so there is none.
    """
    density = np.exp(-((FORM_LOG_WIDTHS / 0.2) ** 2) / 2) * np.where(HAS_USUAL_TAIL, 1.0, 0.5)
    density[ECHO_LAGS > 0] = _ECHO_ODDS if duration < SUSTAINED_FROM else 0.0
    return density / density.sum()


def prior(duration: float = 0.0) -> Array:
    """How likely each member is before any data: `DELAYS` × forms."""
    density = np.outer(delay_prior(DELAYS), form_prior(duration))
    density[np.ix_(DELAYS < _EARLIEST_BEFORE_AN_ECHO, ECHO_LAGS > 0)] = 0
    return density / density.sum()


def _decaying(curve: Array, seconds: Array, time_constant: float) -> Array:
    """The `curve` convolved with an exponential decay of unit area."""
    decay = np.exp(-seconds / time_constant)
    return np.convolve(curve, decay / decay.sum())[: len(seconds)]


@cache
def _forms() -> CubicSpline:
    """Each form, as a function of the time since its peak.

    With g(s; a) the gamma density of shape a, a tail is g(s; 6) − depth·g(s; shape). With b
    for g(s; 6) convolved with an exponential decay, the last two are g(s; 6) − 0.75·b, and b.
    A width stretches a tail about its peak.
    """
    seconds = np.arange(0, 120, _STEP / 2)
    rise = double_gamma(seconds, undershoot=0.0)
    tails = [rise - depth * gamma_density(seconds, shape) for depth, shape in _UNDERSHOOTS]
    tails.append(rise - _ADAPTED_SHARE * _decaying(rise, seconds, _ADAPTATION_SECONDS))
    tails.append(_decaying(rise, seconds, _BLOOD_VOLUME_SECONDS))
    since_peak = np.arange(-24, 48 + _STEP, _STEP)
    forms = []
    for log_width, tail in product(_LOG_WIDTHS, tails):
        unstretched = seconds[tail.argmax()] + since_peak / np.exp(log_width)
        forms.append(np.interp(unstretched, seconds, tail))
    for lag, height in _ECHOES:
        echo = double_gamma(CANONICAL_PEAK + since_peak - lag)
        forms.append(forms[CANONICAL_FORM] + height * echo)
    return CubicSpline(since_peak, np.column_stack(forms))


def _sampled(delays: Array) -> Array:
    """The members at `TIMES`, in any units: times × delays × forms."""
    fading = np.clip((TIMES[-1] - TIMES) / _FADE, 0, 1)
    return _forms()(TIMES[:, None] - CANONICAL_PEAK - delays) * fading[:, None, None]


@cache
def _components() -> tuple[Array, Array]:
    """The principal curves at `TIMES`, and how much of each a member typically has."""
    members = _sampled(DELAYS)
    members = members / np.linalg.norm(members, axis=0) * np.sqrt(prior())
    curves = canonical()(TIMES)
    norm = np.linalg.norm(curves)
    for count, forms in ((_LEADING, HAS_USUAL_TAIL), (CURVES, slice(None))):
        departures = project_out(members[:, :, forms].reshape(len(TIMES), -1), curves / norm)
        directions = eigh(departures @ departures.T)[1][:, ::-1][:, : count - curves.shape[1]]
        largest = directions[np.abs(directions).argmax(axis=0), np.arange(directions.shape[1])]
        curves = np.column_stack([curves, directions * np.sign(largest) * norm])
    amounts = np.linalg.norm(curves.T @ members.reshape(len(TIMES), -1), axis=1) / norm
    return curves, np.append(1.0, amounts[1:])


@cache
def principal_curves() -> Response:
    """The canonical HRF, and the principal components of how members depart from it.

    They are orthogonal and have one norm. The leading few are those of the members with
    SPM's tail.
    """
    return Response.from_samples(TIMES, _components()[0])


def typical_amounts() -> Array:
    """How much of each principal curve a member has, as a root mean square under the prior."""
    return _components()[1]


@cache
def _projection() -> Array:
    """From samples at `TIMES` to coefficients of the principal curves."""
    return pinv(_components()[0])


@cache
def scored_members() -> Array:
    """The members' coefficients, in any units: curves × `SCORED_DELAYS` × forms."""
    return np.tensordot(_projection(), _sampled(SCORED_DELAYS), 1)


@lru_cache(8)
def members_in_units(duration: float) -> Array:
    """The coefficients of each member's response, without any echo: curves × (`DELAYS` and forms).

    Each is scaled so that a trial of `duration` seconds peaks as high as under the canonical HRF.
    """
    on_time = Response.from_samples(TIMES, _sampled(np.zeros(1))[:, 0, _WITHOUT_ECHO])
    members = _sampled(DELAYS)[:, :, _WITHOUT_ECHO] * unit_scale(on_time, duration)
    return _projection() @ members.reshape(len(TIMES), -1)


def interpolation(delays: Array) -> Array:
    """The matrix (`delays` × `SCORED_DELAYS`) of a cubic spline, which is level beyond its ends."""
    inside = np.clip(delays, SCORED_DELAYS[0], SCORED_DELAYS[-1])
    return _cardinal_splines()(inside).astype(np.float32)


@cache
def _cardinal_splines() -> CubicSpline:
    return CubicSpline(SCORED_DELAYS, np.eye(len(SCORED_DELAYS)))


@cache
def peaks_and_widths() -> tuple[Array, Array]:
    """Each member's time to peak and full width at half maximum, in seconds: `DELAYS` × forms."""
    fine_step = 0.01
    forms = _forms()(np.arange(-10, 40, fine_step))[:, _WITHOUT_ECHO]
    widths = fine_step * np.sum(forms > forms.max(axis=0) / 2, axis=0)
    peaks, widths = np.broadcast_arrays(CANONICAL_PEAK + DELAYS[:, None], widths)
    return peaks, widths
