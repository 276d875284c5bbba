"""The shape of the noise spectrum that a run's locations share.

Its logarithm is a smoothing spline, fitted by penalised Whittle likelihood (Pawitan and O'Sullivan
1994). Many independent locations let it follow a heartbeat's peak or a filter's edge. One series
leaves it smooth, so a chance trough at the task's frequency cannot pass for quiet.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .bands import Bands
from .redundancy import effective_locations

_KNEE_HZ = 0.01  # spectra are about power laws above this frequency, and level off below it
_FEATURE_HZ = 0.05  # about the width of a rhythm's peak or a filter's edge
_STIFFNESS = 1.0  # the prior lets the slope change by 1 over one unit of the axis
_FLOOR = 0.002  # of the task band's mean power; a filter's stop band need not be followed lower
_MOST_STEPS, _CONVERGED = 100, 1e-5  # the last step then changes no power by over 0.001 %


@dataclass(frozen=True)
class PooledSpectrum:
    """`power` is at each frequency, and about 1 on average in the task's band.

    `log_covariance` (bands × bands) is the posterior covariance of its logarithm.
    The locations amount to so many `independent_locations`.
    """

    power: Array
    log_covariance: Array
    independent_locations: float


def log_frequency(rows: Array, volumes: int, tr: float) -> Array:
    """The axis on which power laws are straight, at these rows of the cosine transform."""
    return np.log(rows / (2 * volumes * tr) + _KNEE_HZ)


def _axis(rows: Array, volumes: int, tr: float) -> Array:
    """The spline's: logarithmic at low frequencies, and linear at high ones."""
    return log_frequency(rows, volumes, tr) + rows / (2 * volumes * tr) / _FEATURE_HZ


def _roughness(knots: Array) -> Array:
    """K (knots × knots), for which θᵀKθ is the integral of the squared second derivative.

    That is Σ (change of slope at a knot)²/(half the distance between its neighbours).
    """
    steps = np.diff(knots)
    slopes = np.diff(np.eye(len(knots)), axis=0) / steps[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((steps[1:] + steps[:-1]) / 2)[:, None]
    return bends.T @ bends


def _interpolation(points: Array, knots: Array) -> Array:
    """Points × knots: linear between the knots, and level beyond them."""
    return np.column_stack([np.interp(points, knots, unit) for unit in np.eye(len(knots))])


def pooled_spectrum(residuals: Array, bands: Bands, tr: float) -> PooledSpectrum:
    """Step 3, from the cosine transform of some locations' `residuals` (frequencies × locations).

    Band b's mean power o is taken as its expectation μ times χ²(ν·d)/(ν·d), for d degrees of
    freedom and ν effective locations. The log spectrum θ at the bands' centres minimises

        Σ (ν·d/2)·(o/μ + ln μ) + ½·θᵀKθ    (Pawitan and O'Sullivan 1994, JASA 89:600)

    Fisher scoring finds it, and the curvature there gives its covariance.
    """
    volumes, seen, task = len(residuals), bands.observed, bands.edges[1:][bands.in_task].max()
    power, dof = bands.power(residuals), bands.dof
    level = power[bands.in_task].sum(axis=0) / dof[bands.in_task].sum()
    locations = effective_locations(
        residuals[:task] / np.sqrt(level), bands.fitted[:task], (1, 2, 3)
    )
    observed = np.mean(power / level, axis=1)[seen] / dof[seen] + _FLOOR
    leakage, information = bands.leakage[seen] / dof[seen, None], locations * dof[seen] / 2

    centres = _axis(bands.centres, volumes, tr)
    spline = _interpolation(_axis(np.arange(volumes), volumes, tr), centres[seen])
    penalty, logs = _STIFFNESS * _roughness(centres[seen]), np.zeros(seen.sum())
    for _ in range(_MOST_STEPS):
        parts = leakage * np.exp(spline @ logs)
        expected = parts.sum(axis=1)
        slopes = parts @ spline / expected[:, None]
        precision = slopes.T * information @ slopes + penalty
        covariance = np.linalg.inv(precision + 1e-6 * np.eye(len(logs)))
        score = slopes.T @ (information * (observed / expected - 1)) - penalty @ logs
        step = covariance @ score
        logs += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < _CONVERGED:
            break
    to_bands = _interpolation(centres, centres[seen])
    return PooledSpectrum(np.exp(spline @ logs), to_bands @ covariance @ to_bands.T, locations)
