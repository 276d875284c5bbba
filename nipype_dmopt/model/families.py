"""Families of plausible haemodynamic responses."""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from scipy.special import ndtri

from ..arrays import Array
from .hrf import LENGTH, Response, double_gamma, time_grid

SIZE = 200  # members; plenty for the few departures that are taken from them
_CANONICAL_PEAK = 5.0  # seconds; the mode of a gamma density of shape 6
_WIDTH_SPREAD = 0.15  # SD of the log of the stretch about the peak


def _uniform(count: int, dimensions: int) -> Array:
    """Evenly spread points in the unit cube: the same on every machine, with no seed."""
    index = np.arange(count)[:, None] + 0.5
    steps = np.append(1 / count, np.sqrt([2, 3, 5, 7]) % 1)[:dimensions]
    return (index * steps % 1).T


def _vary(
    curve: Callable[[Array], Array], window: tuple[float, float], peak: float, spread: float
) -> tuple[Array, Array]:
    delay, width = ndtri(_uniform(SIZE, 2))
    times = time_grid(window[0] - np.ceil(3 * spread) - 2, window[1] + np.ceil(3 * spread))
    warped = peak + (times[:, None] - peak - spread * delay) / np.exp(_WIDTH_SPREAD * width)
    return times, curve(warped)


@cache
def double_gammas(spread: float = 1.5) -> Response:
    """Double gammas that peak at N(5 s, `spread`), with varied width and undershoot."""
    undershoot = _uniform(SIZE, 3)[2] / 3
    return Response.from_samples(
        *_vary(lambda t: double_gamma(t, undershoot), (0, LENGTH), _CANONICAL_PEAK, spread)
    )


def around(centre: Response, spread: float = 1.5) -> Response:
    """One curve, shifted by N(0, `spread`) seconds and varied in width."""
    lags = time_grid(centre.start, centre.stop)
    peak = float(lags[centre(lags)[:, 0].argmax()])
    times, values = _vary(
        lambda t: centre(t.ravel()).reshape(t.shape), (centre.start, centre.stop), peak, spread
    )
    return Response.from_samples(times, values, whole_trial=centre.whole_trial)


@lru_cache(8)
def delayed(response: Response, delays: tuple[float, ...]) -> Response:
    """One curve, later by each of `delays` seconds."""
    times = time_grid(response.start + min(delays), response.stop + max(delays))
    lags = times[:, None] - np.array(delays)
    return Response.from_samples(
        times, response(lags.ravel()).reshape(lags.shape), whole_trial=response.whole_trial
    )


@cache
def half_cosines() -> Response:
    """The five-parameter family of Pendse et al. (eq. 59 and 149–153), with height 1."""
    low, high = np.array([[1, 3, 3, 3, 0], [3, 7, 7, 9, 0.5]])[:, :, None]
    wait, rise, fall, recovery, dip = low + (high - low) * _uniform(SIZE, 5)
    times = time_grid(0, 26)
    since_peak = times[:, None] - wait - rise
    values = np.select(
        [since_peak <= -rise, since_peak <= 0, since_peak <= fall, since_peak <= fall + recovery],
        [
            0.0,
            np.cos(np.pi / 2 * since_peak / rise),
            np.cos((np.pi / 2 + np.arcsin(dip)) * since_peak / fall),
            -dip * np.cos(np.pi / 2 * (since_peak - fall) / recovery),
        ],
    )
    return Response.from_samples(times, values)


def named_family(name: str, spread: float) -> Response:
    """The family that the option `hrf_family` names."""
    return half_cosines() if name == "half-cosine" else double_gammas(spread)
