"""Checks of a fit's noise model, for warnings. They change no result."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from ..arrays import Array, Table2D, decompose, sample_columns
from ..model.design import DesignMatrix
from .bands import hertz
from .fit import Fit
from .least_squares import LeastSquares

_LOCATIONS = 200  # a filter is the same in all, so a few show it
_CLEAR = 3.5  # standard errors
# Over two octaves, the steepest spectra of unfiltered region means fall some forty-fold.
_FILTERED = 100.0
_FEWEST_FREQUENCIES = 6  # for a median
_DRIFT_HZ = 0.01  # a filter below this does what the drift columns do
_LOWEST_CUTOFF_HZ = 0.04  # of a low-pass; a fall before it is slow noise
_HIGHEST_CUTOFF_HZ = 0.5  # a low-pass above this leaves the whole response


@dataclass(frozen=True)
class DetectedBand:
    """In hertz. An edge is None where the data show no filter."""

    low: float | None
    high: float | None


def _tapered_power(values: Array, times: Array) -> Array:
    """The locations' mean periodogram. Gaps and ends would leak power into a stop band, so the
    `values` at these `times` are interpolated and tapered.
    """
    filled, every = values - values.mean(axis=0), np.arange(times[0], times[-1] + 1)
    if len(times) < len(every):
        filled = CubicSpline(times, filled)(every)
    tapered = filled * np.hanning(len(filled))[:, None]
    return np.mean(fft.dct(tapered, axis=0, norm="ortho") ** 2, axis=1)


def _median(values: Array) -> float:
    """Of a few finite values, on which NumPy's spends most of its time in checks."""
    rising = np.sort(values)
    return float(rising[len(rising) // 2] + rising[(len(rising) - 1) // 2]) / 2


def pass_band(data: Table2D, design: DesignMatrix, tr: float) -> DetectedBand:
    """Where a temporal filter has left the data their power.

    The data's own power marks a stop band, since the design puts some back into the residuals. The
    residuals' power is the reference, since a strong response falls as steeply as a filter.
    """
    sample, times = sample_columns(data, _LOCATIONS), np.flatnonzero(design.kept)
    residuals = LeastSquares(sample, design).residuals()
    scale = np.linalg.norm(residuals, axis=0) + 1e-30
    raw, noise = (_tapered_power(each / scale, times) for each in (sample[times], residuals))
    frequencies, count = hertz(len(raw), tr), len(raw)
    first = int(np.searchsorted(frequencies, _DRIFT_HZ))

    def falls(passed: slice, stopped: slice) -> bool:
        enough = min(len(noise[passed]), len(raw[stopped])) >= _FEWEST_FREQUENCIES
        return enough and _median(noise[passed]) > _FILTERED * _median(raw[stopped])

    # An octave that passed is set against what lies an octave from it.
    edges, top = np.geomspace(first + 1, count, 40).astype(int).tolist(), int(0.92 * count)
    low = any(falls(slice(at, 2 * at), slice(first, at // 2)) for at in edges)
    high = any(
        falls(slice(at // 2, at), slice(min(2 * at, top), 4 * at))
        for at in edges
        if frequencies[min(at, count - 1)] > _LOWEST_CUTOFF_HZ
    )
    if not (low or high):
        return DetectedBand(None, None)
    passed = frequencies[first:][raw[first:] > np.percentile(noise[first:], 95) / 30]
    high = high and passed[-1] < _HIGHEST_CUTOFF_HZ
    return DetectedBand(float(passed[0]) if low else None, float(passed[-1]) if high else None)


def variance_ratio(fit: Fit, design: DesignMatrix, contrasts: Array) -> float:
    """The contrasts' median variance under the pooled spectrum, over that under the fit's model.

    It is 1 unless the two clearly differ. Above 1, standard errors are too small.
    """
    model, weighting = fit.model, fit.model.weighting
    white, back = decompose(weighting.whiten(design.matrix[design.kept]))
    spectra = np.array([model.pooled.power, fit.mean_spectrum()])
    spectra /= spectra @ model.bands.leakage.sum(axis=0)[:, None]
    power = weighting.frequencies[:, None] * (white @ (contrasts @ back).T) ** 2
    observed, predicted = (model.bands.members * each @ power for each in spectra)
    ratio = float(np.median(observed.sum(axis=0) / predicted.sum(axis=0)))
    weights = np.mean(observed / observed.sum(axis=0), axis=1)
    error = np.sqrt(weights @ model.pooled.log_covariance @ weights)
    return ratio if abs(np.log(ratio)) > _CLEAR * error else 1.0
