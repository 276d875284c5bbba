"""Checks of a fit's noise model, for warnings. They change no result."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from ..arrays import Array, Table2D, decompose, spread_evenly
from ..model.design import Design
from .bands import cosine_transform, hertz
from .fit import Fit
from .least_squares import LeastSquares

_LOCATIONS = 200
_CLEAR = 3.5  # standard errors
# Over two octaves, the steepest spectra of unfiltered region means fall some forty-fold.
_FILTERED = 100.0
_FEWEST_FREQUENCIES = 6  # for a median
_LOWEST_CUTOFF_HZ = 0.04


@dataclass(frozen=True)
class PassBand:
    """In hertz. An edge is None where the data show no filter."""

    low: float | None
    high: float | None


def pass_band(data: Table2D, design: Design, tr: float) -> PassBand:
    """Where a temporal filter has left the data their power.

    The data's own power marks a stop band, since the design puts some back into the residuals. The
    residuals' power is the reference, since a strong response falls as steeply as a filter.
    """
    sample, kept = data[:, spread_evenly(data.shape[1], _LOCATIONS)], design.kept
    residuals, times = LeastSquares(sample, design)(slice(None))[1], np.flatnonzero(kept)
    filled = CubicSpline(times, sample[kept])(np.arange(times[0], times[-1] + 1))
    span = kept[times[0] : times[-1] + 1]
    scale = np.linalg.norm(residuals, axis=0) + 1e-30
    raw = np.mean((cosine_transform(filled, np.ones_like(span)) / scale) ** 2, axis=1)
    noise = np.minimum(np.mean((cosine_transform(residuals, span) / scale) ** 2, axis=1), raw)
    frequencies, count = hertz(len(span), tr), len(span)
    first = int(np.argmax(noise > 1e-3 * raw))  # the drift columns take those below

    def falls(passed: slice, stopped: slice) -> bool:
        enough = min(len(noise[passed]), len(raw[stopped])) >= _FEWEST_FREQUENCIES
        return enough and bool(np.median(noise[passed]) > _FILTERED * np.median(raw[stopped]))

    edges = np.unique(np.geomspace(2, count, 40).astype(int)).tolist()
    # Each is the middle of a fall, between an octave that passed and all that lies an octave on.
    highs = [
        edge * 2**0.5
        for edge in edges
        if frequencies[edge - 1] > _LOWEST_CUTOFF_HZ
        and falls(slice(edge // 2, edge), slice(min(2 * edge, int(0.92 * count)), None))
    ]
    lows = [
        edge / 2**0.5
        for edge in edges
        if falls(slice(edge, 2 * edge), slice(max(first, int(2 * count * tr / 100)), edge // 2))
    ]
    strong = np.flatnonzero(raw > np.percentile(noise, 90) / 20)
    return PassBand(
        float(frequencies[strong[strong > 0][0]]) if lows else None,
        float(frequencies[strong[-1]]) if highs else None,
    )


def variance_ratio(fit: Fit, design: Design, contrasts: Array) -> float:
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
