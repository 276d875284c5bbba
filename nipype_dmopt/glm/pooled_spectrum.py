"""The shape of the noise spectrum that a run's locations share.

Its logarithm is a smoothing spline, fitted by penalised Whittle likelihood (Pawitan and O'Sullivan
1994). Many independent locations let it follow a heartbeat's peak or a filter's edge. One series
leaves it smooth, so a chance trough at the task's frequency cannot pass for quiet.

This is step 3 of "The GLM" in docs/methods.md. A *frequency* is a row of the run's cosine
transform, so there is one for each volume. A *band* is a range of them, and is *observed* if the
design leaves it any degrees of freedom. The *task's band* is all frequencies in which a response
can have power.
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
_INDEPENDENT_LAGS = (1, 2, 3)  # even neighbouring rows of the transform are nearly independent
_MOST_STEPS = 100  # of Fisher scoring; a round limit
_CONVERGED = 1e-5  # the last step then changes no power by over 0.001 %
_LONGEST_STEP = 1  # in log power; a round limit that keeps the first steps from overshooting
_RIDGE = 1e-6  # keeps the precision invertible where the data say nothing of a knot


@dataclass(frozen=True)
class PooledSpectrum:
    """The spectrum that a run's locations share, and how certain it is.

    `power` is at each frequency, and about 1 on average in the task's band. `log_covariance`
    (bands × bands) is the posterior covariance of its logarithm. The locations amount
    to so many `independent_locations`.
    """

    power: Array
    log_covariance: Array
    independent_locations: float


def _hertz_at(rows: Array, volumes: int, tr: float) -> Array:
    """The frequencies of some rows of the cosine transform, which need not be whole numbers."""
    return rows / (2 * volumes * tr)


def log_frequency(rows: Array, volumes: int, tr: float) -> Array:
    """The axis on which power laws are straight, at these rows of the cosine transform."""
    return np.log(_hertz_at(rows, volumes, tr) + _KNEE_HZ)


def _spline_axis(rows: Array, volumes: int, tr: float) -> Array:
    """The spline's axis at these rows: logarithmic at low frequencies, and linear at high ones."""
    linear_part = _hertz_at(rows, volumes, tr) / _FEATURE_HZ
    return log_frequency(rows, volumes, tr) + linear_part


def _roughness(knots: Array) -> Array:
    """K (knots × knots), for which θᵀKθ is the integral of the squared second derivative.

    That is Σ (change of slope at a knot)²/(half the distance between its neighbours).
    """
    steps = np.diff(knots)
    differences = np.diff(np.eye(len(knots)), axis=0)
    slopes = differences / steps[:, None]
    half_distances = (steps[1:] + steps[:-1]) / 2
    bends = np.diff(slopes, axis=0) / np.sqrt(half_distances)[:, None]
    return bends.T @ bends


def _interpolation(points: Array, knots: Array) -> Array:
    """The matrix (points × knots) that is linear between the knots, and level beyond them."""
    unit_vectors = np.eye(len(knots))
    return np.column_stack([np.interp(points, knots, unit) for unit in unit_vectors])


def _fisher_scoring(
    observed: Array, information: Array, leakage: Array, spline: Array, penalty: Array
) -> tuple[Array, Array]:
    """The log spectrum θ at the knots that `pooled_spectrum` asks for, and its covariance.

    The `observed` power o and its `information` ν·d/2 have one value an observed band. The power
    that θ predicts is μ = `leakage` @ exp(`spline` @ θ), and `penalty` is K. With J = ∂ln μ/∂θ:

        covariance = (Jᵀ·diag(ν·d/2)·J + K)⁻¹,    step = covariance·(Jᵀ·(ν·d/2)·(o/μ − 1) − Kθ)
    """
    n_knots = len(penalty)
    log_power = np.zeros(n_knots)
    ridge = _RIDGE * np.eye(n_knots)
    for _ in range(_MOST_STEPS):
        contributions = leakage * np.exp(spline @ log_power)  # bands × frequencies
        expected = contributions.sum(axis=1)
        jacobian = contributions @ spline / expected[:, None]
        precision = (jacobian.T * information) @ jacobian + penalty
        covariance = np.linalg.inv(precision + ridge)
        relative_errors = observed / expected - 1
        score = jacobian.T @ (information * relative_errors) - penalty @ log_power
        step = covariance @ score
        largest_change = np.abs(step).max()
        log_power += step / max(largest_change / _LONGEST_STEP, 1)
        if largest_change < _CONVERGED:
            break
    return log_power, covariance


def pooled_spectrum(residuals: Array, bands: Bands, tr: float) -> PooledSpectrum:
    """The spectrum that some locations share (step 3).

    `residuals` (frequencies × locations) are the cosine transform of their residuals.

    Band b's mean power o is taken as its expectation μ times χ²(ν·d)/(ν·d), for d degrees of
    freedom and ν effective locations. The log spectrum θ at the bands' centres minimises

        Σ (ν·d/2)·(o/μ + ln μ) + ½·θᵀKθ    (Pawitan and O'Sullivan 1994, JASA 89:600)

    Fisher scoring finds it, and the curvature there gives its covariance.
    """
    volumes = len(residuals)
    is_observed = bands.observed
    power = bands.power(residuals)
    task_power = power[bands.in_task].sum(axis=0)
    task_dof = bands.dof[bands.in_task].sum()
    levels = task_power / task_dof
    band_stops = bands.edges[1:]
    task_rows = slice(band_stops[bands.in_task].max())
    independent_locations = effective_locations(
        residuals[task_rows] / np.sqrt(levels), bands.fitted[task_rows], _INDEPENDENT_LAGS
    )

    centres = _spline_axis(bands.centres, volumes, tr)
    knots = centres[is_observed]
    spline = _interpolation(_spline_axis(np.arange(volumes), volumes, tr), knots)
    dof = bands.dof[is_observed]
    mean_power = np.mean(power / levels, axis=1)
    log_power, covariance = _fisher_scoring(
        observed=mean_power[is_observed] / dof + _FLOOR,
        information=independent_locations * dof / 2,
        leakage=bands.leakage[is_observed] / dof[:, None],
        spline=spline,
        penalty=_STIFFNESS * _roughness(knots),
    )
    to_all_bands = _interpolation(centres, knots)
    log_covariance = to_all_bands @ covariance @ to_all_bands.T
    return PooledSpectrum(np.exp(spline @ log_power), log_covariance, independent_locations)
