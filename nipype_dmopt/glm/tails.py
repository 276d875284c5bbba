"""Convert t and F to z through log probabilities, so that z stays finite far into the tails."""

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ..arrays import TINY_FLOAT64, Array

_UNDERFLOW = 1e-280  # just above where a float64 starts to lose digits
_NEGLIGIBLE_TERM = 1e-14  # of a series that starts at 1; near float64's rounding
_TABLE_POINTS = 1000  # a cubic through so many is exact to well below float32's rounding


def _log_beta_cdf_by_series(a: Array, b: Array, x: Array) -> Array:
    """ln I(x; a, b), by a series that cannot underflow.

    I = xᵃ(1 − x)ᵇ/(a·B(a, b)) · ₂F₁(a + b, 1; a + 1; x)    (DLMF 8.17.8)
    """
    x = np.maximum(x, TINY_FLOAT64)
    term = np.ones_like(x)
    series = np.ones_like(x)
    index = 0
    while term.max(initial=0.0) > _NEGLIGIBLE_TERM:
        term *= (a + b + index) / (a + 1 + index) * x
        series += term
        index += 1
    log_powers = a * np.log(x) + b * np.log1p(-x)
    return log_powers - special.betaln(a, b) + np.log(series / a)


def _log_beta_cdf(a: Array | float, b: Array | float, x: Array) -> Array:
    """ln I(x; a, b), of the regularised incomplete beta function, also where I underflows."""
    cdf = special.betainc(a, b, x)
    log_cdf = np.log(np.maximum(cdf, _UNDERFLOW))
    is_tiny = cdf < _UNDERFLOW
    a = np.broadcast_to(a, x.shape)
    b = np.broadcast_to(b, x.shape)
    log_cdf[is_tiny] = _log_beta_cdf_by_series(a[is_tiny], b[is_tiny], x[is_tiny])
    return log_cdf


def _exact_z(log_size: Array, dof: float) -> Array:
    """|z| for the t values whose ln(1 + |t|) is `log_size`."""
    t_squared = np.expm1(log_size) ** 2
    log_both_tails = _log_beta_cdf(dof / 2, 0.5, dof / (dof + t_squared))
    return -special.ndtri_exp(log_both_tails - np.log(2))


def _interpolated_z(log_size: Array, dof: float) -> Array:
    """`_exact_z` from a cubic spline through a table, which is faster for many values."""
    knots = np.linspace(0, max(log_size.max(), 1.0), _TABLE_POINTS)
    spline = CubicSpline(knots, _exact_z(knots, dof))
    # The spline is evaluated here, by Horner's rule, because even knots need no search.
    spacing = knots[1]
    last_piece = len(knots) - 2
    piece = (log_size / spacing).astype(int)
    piece = np.clip(piece, 0, last_piece)
    offset = log_size - knots[piece]
    z = np.zeros(log_size.shape)
    for coefficients in spline.c:
        z = z * offset + coefficients[piece]
    return z


def t_to_z(t: Array, dof: float) -> Array:
    """The z with the same tail probability as t, which is ½·I(dof/(dof + t²); dof/2, ½).

    >>> t_to_z(np.array([-2.228139, 1000.0]), 10).round(2)
    array([-1.96, 10.62])
    """
    log_size = np.log1p(np.abs(t, dtype=float))
    if log_size.size <= _TABLE_POINTS:
        size_of_z = _exact_z(log_size, dof)
    else:
        size_of_z = _interpolated_z(log_size, dof)
    return np.sign(t) * size_of_z


def f_to_z(f: Array, rows: int, dof: Array | float) -> Array:
    """The z with the same upper tail probability as F. `dof` may have a value for each.

    That tail is I(dof/(dof + rows·F); dof/2, rows/2). For F below 1 the other tail is used.
    """
    wald = rows * np.asarray(f, float)
    dof = np.broadcast_to(dof, wald.shape)
    total = dof + wald
    z = np.empty(len(wald))

    is_high = wald > rows
    high_dof = dof[is_high]
    error_share = high_dof / total[is_high]
    log_upper_tail = _log_beta_cdf(high_dof / 2, rows / 2, error_share)
    z[is_high] = -special.ndtri_exp(log_upper_tail)

    is_low = ~is_high
    low_dof = dof[is_low]
    effect_share = wald[is_low] / total[is_low]
    log_lower_tail = _log_beta_cdf(rows / 2, low_dof / 2, effect_share)
    z[is_low] = special.ndtri_exp(log_lower_tail)
    return z
