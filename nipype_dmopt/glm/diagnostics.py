"""Checks of a fit's noise model, for warnings. They change no result.

`pass_band` finds a temporal filter that the data have been through. `variance_ratio` tests whether
a simple noise model suits the data. A *row* or an *edge* of a spectrum is an index into the cosine
transform. "Step N" is that step of "The GLM" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from ..arrays import TINY_FLOAT32, Array, Table2D, sample_columns
from ..model.design import DesignMatrix
from .bands import hertz
from .fit import Fit
from .least_squares import LeastSquares

_LOCATIONS = 200  # a filter is the same in all, so a few show it
_CLEAR_DIFFERENCE = 3.5  # standard errors; a round choice that chance seldom reaches
# Over two octaves, the steepest spectra of unfiltered region means fall some forty-fold.
_FILTERED_FALL = 100.0
_FEWEST_FREQUENCIES = 6  # for a median
_DRIFT_HZ = 0.01  # a filter below this does what the drift columns do
_LOWEST_CUTOFF_HZ = 0.04  # of a low-pass; a fall before it is slow noise
_HIGHEST_CUTOFF_HZ = 0.5  # a low-pass above this leaves the whole response
_EDGES_TRIED = 40  # evenly spaced in log frequency; a round choice that gives several an octave
# Of the frequencies. A stop band is taken to start here at the latest, so that an edge within an
# octave of the Nyquist frequency still has one.
_LATEST_STOP_BAND = 0.92
# A frequency has passed the filter if it has over a thirtieth of the noise's high power, which is
# this percentile. Both are round choices.
_HIGH_POWER_PERCENTILE = 95
_PASSED_FALL = 30


@dataclass(frozen=True)
class DetectedBand:
    """The edges of a pass band, in hertz. An edge is None where the data show no filter."""

    low: float | None
    high: float | None


def _tapered_power(values: Array, times: Array) -> Array:
    """The locations' mean periodogram, for `values` (kept volumes × locations) at these `times`.

    The `times` are the indices of the volumes that are not censored. Gaps and ends would leak power
    into a stop band, so the values are interpolated and tapered.
    """
    series = values - values.mean(axis=0)
    all_times = np.arange(times[0], times[-1] + 1)
    if len(times) < len(all_times):
        series = CubicSpline(times, series)(all_times)
    tapered = series * np.hanning(len(series))[:, None]
    transformed = fft.dct(tapered, axis=0, norm="ortho")
    return np.mean(transformed**2, axis=1)


def _median(values: Array) -> float:
    """The median of a few finite values. `np.median` would spend most of its time in checks."""
    rising = np.sort(values)
    count = len(rising)
    upper_middle = rising[count // 2]
    lower_middle = rising[(count - 1) // 2]
    return float(upper_middle + lower_middle) / 2


def _falls_like_a_filter(passed_power: Array, stopped_power: Array) -> bool:
    """Whether the power in a supposed stop band is far below that in a pass band."""
    if min(len(passed_power), len(stopped_power)) < _FEWEST_FREQUENCIES:
        return False
    return _median(passed_power) > _FILTERED_FALL * _median(stopped_power)


def _has_high_pass(data_power: Array, noise_power: Array, edges: list[int], first: int) -> bool:
    """Whether the octave above any edge dwarfs all from row `first` to an octave below the edge."""
    for edge in edges:
        passed = noise_power[edge : 2 * edge]
        stopped = data_power[first : edge // 2]
        if _falls_like_a_filter(passed, stopped):
            return True
    return False


def _has_low_pass(
    data_power: Array, noise_power: Array, edges: list[int], frequencies: Array
) -> bool:
    """Whether the octave below any edge dwarfs the octave that starts an octave above the edge."""
    count = len(frequencies)
    latest_start = int(_LATEST_STOP_BAND * count)
    for edge in edges:
        edge_hertz = frequencies[min(edge, count - 1)]
        if edge_hertz <= _LOWEST_CUTOFF_HZ:
            continue
        stop_band_start = min(2 * edge, latest_start)
        passed = noise_power[edge // 2 : edge]
        stopped = data_power[stop_band_start : 4 * edge]
        if _falls_like_a_filter(passed, stopped):
            return True
    return False


def pass_band(data: Table2D, design: DesignMatrix, tr: float) -> DetectedBand:
    """Where a temporal filter has left the data (volumes × locations) their power.

    The data's own power marks a stop band, since the design puts some back into the residuals. The
    residuals' power is the reference, since a strong response falls as steeply as a filter.
    """
    sample = sample_columns(data, _LOCATIONS)
    times = np.flatnonzero(design.kept)
    residuals = LeastSquares(sample, design).residuals()
    lengths = np.linalg.norm(residuals, axis=0) + TINY_FLOAT32
    data_power = _tapered_power(sample[times] / lengths, times)
    noise_power = _tapered_power(residuals / lengths, times)

    count = len(data_power)
    frequencies = hertz(count, tr)
    first = int(np.searchsorted(frequencies, _DRIFT_HZ))  # the first row that is not drift
    edges = np.geomspace(first + 1, count, _EDGES_TRIED).astype(int).tolist()
    has_high_pass = _has_high_pass(data_power, noise_power, edges, first)
    has_low_pass = _has_low_pass(data_power, noise_power, edges, frequencies)
    if not (has_high_pass or has_low_pass):
        return DetectedBand(None, None)

    high_power = np.percentile(noise_power[first:], _HIGH_POWER_PERCENTILE)
    has_passed = data_power[first:] > high_power / _PASSED_FALL
    passed_hertz = frequencies[first:][has_passed]
    low = high = None
    if has_high_pass:
        low = float(passed_hertz[0])
    if has_low_pass and passed_hertz[-1] < _HIGHEST_CUTOFF_HZ:
        high = float(passed_hertz[-1])
    return DetectedBand(low, high)


def variance_ratio(fit: Fit, design: DesignMatrix, contrasts: Array) -> float:
    """The contrasts' median variance under the pooled spectrum, over that under the fit's model.

    `contrasts` are rows × the design's columns. Under a spectrum S, the whitened estimator u has
    the variance Σₖ ω[k]·S[k]·u[k]² (step 6). The ratio is 1 unless the two clearly differ. Above 1,
    standard errors are too small.
    """
    model = fit.model
    weighting = model.weighting
    estimators = weighting.estimators(design.matrix[design.kept], contrasts)
    sensitivity = weighting.frequencies[:, None] * estimators**2

    # Both spectra are scaled to leave the same power in the residuals.
    spectra = np.array([model.pooled.power, fit.mean_spectrum()])
    spectra /= spectra @ model.bands.leakage.sum(axis=0)[:, None]
    pooled_spectrum, model_spectrum = spectra
    observed = (model.bands.members * pooled_spectrum) @ sensitivity  # bands × rows
    predicted = (model.bands.members * model_spectrum) @ sensitivity
    observed_variances = observed.sum(axis=0)
    ratio = float(np.median(observed_variances / predicted.sum(axis=0)))

    band_shares = np.mean(observed / observed_variances, axis=1)
    log_ratio_sd = np.sqrt(band_shares @ model.pooled.log_covariance @ band_shares)
    if abs(np.log(ratio)) > _CLEAR_DIFFERENCE * log_ratio_sd:
        return ratio
    return 1.0
