"""Convert t and F to z through log probabilities, so that z stays finite far into the tails."""

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ..arrays import Array

_UNDERFLOW = 1e-280  # just above where a float64 starts to lose digits
_TABLE_POINTS = 1000  # a cubic through so many is exact to well below float32's rounding


def _log_beta_cdf(a: Array | float, b: Array | float, x: Array) -> Array:
    """ln I(x; a, b), of the regularised incomplete beta function. Where that underflows:

    I = xᵃ(1 − x)ᵇ/(a·B(a, b)) · ₂F₁(a + b, 1; a + 1; x)    (DLMF 8.17.8)
    """
    direct = special.betainc(a, b, x)
    result = np.log(np.maximum(direct, _UNDERFLOW))
    small = direct < _UNDERFLOW
    a, b = (np.broadcast_to(each, x.shape)[small] for each in (a, b))
    far = np.maximum(x[small], 1e-300)
    term, total, step = np.ones_like(far), np.ones_like(far), 0
    while term.max(initial=0.0) > 1e-14:
        term *= (a + b + step) / (a + 1 + step) * far
        total += term
        step += 1
    result[small] = a * np.log(far) + b * np.log1p(-far) - special.betaln(a, b) + np.log(total / a)
    return result


def t_to_z(t: Array, dof: float) -> Array:
    """The z with the same tail probability as t, which is ½·I(dof/(dof + t²); dof/2, ½).

    >>> t_to_z(np.array([-2.228139, 1000.0]), 10).round(2)
    array([-1.96, 10.62])
    """

    def exact(size: Array) -> Array:
        log_tail = _log_beta_cdf(dof / 2, 0.5, dof / (dof + np.expm1(size) ** 2)) - np.log(2)
        return -special.ndtri_exp(log_tail)

    size = np.log1p(np.abs(t, dtype=float))
    if size.size <= _TABLE_POINTS:
        return np.sign(t) * exact(size)
    knots = np.linspace(0, max(size.max(), 1.0), _TABLE_POINTS)
    piece = np.clip((size / knots[1]).astype(int), 0, len(knots) - 2)  # even knots need no search
    into, z = size - knots[piece], np.zeros(size.shape)
    for coefficients in CubicSpline(knots, exact(knots)).c:
        z = z * into + coefficients[piece]
    return np.sign(t) * z


def f_to_z(f: Array, rows: int, dof: Array | float) -> Array:
    """The z with the same upper tail probability as F. `dof` may have a value for each.

    That tail is I(dof/(dof + rows·F); dof/2, rows/2). For F below 1 the other tail is used.
    """
    scaled = rows * np.asarray(f, float)
    upper, z, dof = scaled > rows, np.empty(len(scaled)), np.broadcast_to(dof, scaled.shape)
    tail = _log_beta_cdf(dof[upper] / 2, rows / 2, (dof / (dof + scaled))[upper])
    z[upper] = -special.ndtri_exp(tail)
    head = _log_beta_cdf(rows / 2, dof[~upper] / 2, (scaled / (dof + scaled))[~upper])
    z[~upper] = special.ndtri_exp(head)
    return z
