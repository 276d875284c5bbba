"""Responses whose values and integrals are known in closed form."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import factorial, gammainc

from nipype_dmopt.model.hrf import Response

# A cubic spline holds these exactly. They are positive throughout their window, and at its ends.
CUBICS = (Polynomial([1.9, 0.7, 0.11, -0.03]), Polynomial([2.3, -0.4, 0.05, 0.002]))
START = -1.25
STOP = 6.5


def cubic_response(*, whole_trial=False):
    times = np.linspace(START, STOP, 7)
    values = np.column_stack([cubic(times) for cubic in CUBICS])
    return Response.from_samples(times, values, whole_trial=whole_trial)


def cubic_trial(lags, duration):
    """The response (lags × curves) of the `CUBICS` to a trial."""
    if duration == 0:
        is_inside = (lags >= START) & (lags < STOP)
        return np.column_stack([cubic(lags) * is_inside for cubic in CUBICS])
    upper = np.clip(lags, START, STOP)
    lower = np.clip(lags - duration, START, STOP)
    integrals = [cubic.integ() for cubic in CUBICS]
    return np.column_stack([integral(upper) - integral(lower) for integral in integrals])


def gamma(times, shape):
    """The gamma density of a whole `shape`, with a scale of 1."""
    times = np.maximum(times, 0)
    return times ** (shape - 1) * np.exp(-times) / factorial(shape - 1)


def _area_until(times):
    times = np.clip(times, 0, 32)
    return gammainc(6, times) - gammainc(16, times) / 6


def spm_trial(lags, duration):
    """The response of the canonical HRF to a trial, as docs/methods.md defines it."""
    if duration == 0:
        hrf = gamma(lags, 6) - gamma(lags, 16) / 6
        return hrf * (lags < 32) / _area_until(32)
    return (_area_until(lags) - _area_until(lags - duration)) / _area_until(32)


def spm_regressor(condition, frame_times):
    regressor = np.zeros(len(frame_times))
    events = zip(condition.onsets, condition.durations, condition.amplitudes, strict=True)
    for onset, duration, amplitude in events:
        regressor += amplitude * spm_trial(frame_times - onset, duration)
    return regressor


def spm_peak(duration):
    return spm_trial(np.arange(0, 32, 0.01), duration).max()


def left_by(earlier, column):
    """What least squares on the `earlier` columns leaves of a `column`."""
    matrix = np.column_stack(earlier)
    return column - matrix @ np.linalg.lstsq(matrix, column)[0]
