"""Families of plausible haemodynamic responses.

A *family* is a `Response` with many curves, which are its *members*. A design is optimised to do
well over all of them; see "DesignOptimizer" in docs/methods.md. `spread` is the SD of the members'
delays, in seconds.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial

import numpy as np
from scipy.special import ndtri

from ..arrays import Array
from .hrf import CANONICAL_PEAK, LENGTH, Response, double_gamma, time_grid

SIZE = 200  # members; plenty for the few principal components that are taken from them
_WIDTH_SPREAD = 0.15  # SD of the log of the stretch about the peak
_DELAY_REACH = 3  # SDs; the window grows by this much, and the farthest member's delay is 2.8
_EARLY_MARGIN = 2  # seconds; a wide member rises sooner
_UNDERSHOOT_DIVISOR = 3  # undershoots range from none to 1/3, so that SPM's 1/6 is their mean
_PRIMES = (2, 3, 5, 7)  # their roots are irrational steps, whose multiples never repeat

# The least and the greatest value of each parameter of the half cosines (Pendse et al. 2010).
_HALF_COSINE_RANGES = (
    (1, 3),  # seconds until the rise starts
    (3, 7),  # seconds of the rise
    (3, 7),  # seconds of the fall
    (3, 9),  # seconds of the recovery
    (0, 0.5),  # the depth of the undershoot
)
_HALF_COSINE_LENGTH = 26  # seconds; the sum of the four longest times


def _evenly_spread(count: int, dimensions: int) -> Array:
    """Evenly spread points in the unit cube (dimensions × count), with no seed.

    They are the same on every machine. Point i is the fractional part of
    (i + ½)·(1/count, √2, √3, √5, √7).
    """
    indices = np.arange(count)[:, None] + 0.5
    irrational_steps = np.sqrt(_PRIMES) % 1
    steps = np.append(1 / count, irrational_steps)[:dimensions]
    points = (indices * steps) % 1
    return points.T


def _delayed_and_stretched(
    curve: Callable[[Array], Array], window: tuple[float, float], peak: float, spread: float
) -> tuple[Array, Array]:
    """Times in seconds, and at them (times × members) a `curve` with varied delay and width.

        member(t) = curve(peak + (t − peak − delay)/stretch)

    The delays are N(0, `spread`), and the stretches log-normal. The curve is zero outside `window`.
    """
    delay_z, width_z = ndtri(_evenly_spread(SIZE, 2))
    delays = spread * delay_z
    stretches = np.exp(_WIDTH_SPREAD * width_z)
    start, stop = window
    reach = np.ceil(_DELAY_REACH * spread)
    times = time_grid(start - reach - _EARLY_MARGIN, stop + reach)
    since_peak = times[:, None] - peak - delays
    return times, curve(peak + since_peak / stretches)


@cache
def double_gammas(spread: float = 1.5) -> Response:
    """Double gammas that peak at N(5 s, `spread`), with varied width and undershoot."""
    # The first two dimensions give the delays and the widths.
    undershoots = _evenly_spread(SIZE, 3)[2] / _UNDERSHOOT_DIVISOR

    def curve(lags: Array) -> Array:
        return double_gamma(lags, undershoots)

    times, values = _delayed_and_stretched(curve, (0, LENGTH), CANONICAL_PEAK, spread)
    return Response.from_samples(times, values)


def _sampled_at(response: Response, lags: Array) -> Array:
    """A `response` of one curve, at `lags` of any shape."""
    return response(lags.ravel()).reshape(lags.shape)


def around(centre: Response, spread: float = 1.5) -> Response:
    """A family made from the one curve `centre`, with N(0, `spread`) delays and varied widths."""
    window = (centre.start, centre.stop)
    lags = time_grid(*window)
    peak = float(lags[centre(lags)[:, 0].argmax()])
    times, values = _delayed_and_stretched(partial(_sampled_at, centre), window, peak, spread)
    return Response.from_samples(times, values, whole_trial=centre.whole_trial)


@lru_cache(8)
def delayed(response: Response, delays: tuple[float, ...]) -> Response:
    """A family made from the one curve `response`, which is later by each of `delays` seconds."""
    start = response.start + min(delays)
    stop = response.stop + max(delays)
    times = time_grid(start, stop)
    values = _sampled_at(response, times[:, None] - np.array(delays))
    return Response.from_samples(times, values, whole_trial=response.whole_trial)


@cache
def half_cosines() -> Response:
    """The five-parameter family of Pendse et al. (2010, eq. 59 and 149–153), with height 1.

    After a wait, a member rises to its peak, falls into an undershoot, and recovers. Each of these
    is a piece of a cosine.
    """
    lowest, highest = np.transpose(_HALF_COSINE_RANGES)[:, :, None]
    fractions = _evenly_spread(SIZE, len(_HALF_COSINE_RANGES))
    wait, rise, fall, recovery, dip = lowest + (highest - lowest) * fractions
    times = time_grid(0, _HALF_COSINE_LENGTH)
    since_peak = times[:, None] - wait - rise

    quarter_turn = np.pi / 2
    rising = np.cos(quarter_turn * since_peak / rise)
    falling = np.cos((quarter_turn + np.arcsin(dip)) * since_peak / fall)
    recovering = -dip * np.cos(quarter_turn * (since_peak - fall) / recovery)
    ends = [-rise, 0, fall, fall + recovery]
    is_before_end = [since_peak <= end for end in ends]
    values = np.select(is_before_end, [0.0, rising, falling, recovering])
    return Response.from_samples(times, values)


def named_family(name: str, spread: float) -> Response:
    """The family that the option `hrf_family` names."""
    if name == "half-cosine":
        return half_cosines()
    return double_gammas(spread)
