"""Least squares across subjects whose groups may have different variances."""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from ..arrays import Array, decompose, project_out
from .tails import f_to_z

_MOST_LEVELS = 3  # a column with more distinct values is a covariate
_FAR_TAIL = 1.96  # a z; nearer the centre, the other directions matter too
_FEWEST_DOF = 0.5  # that a group's residuals need, to have a variance of their own


def _residual_dof(basis: Array, groups: Array) -> Array:
    """Each group's sum of one less the leverage, in an orthonormal `basis` (subjects × columns)."""
    return np.bincount(groups, 1 - np.sum(basis**2, axis=1))


def variance_groups(matrix: Array, weights: Array) -> Array:
    """A number for each row of a design: its cell among the columns that code groups.

    The columns that the contrast `weights` name split the rows first. A column is passed over where
    it would leave a cell without residuals.

    >>> design = np.column_stack([np.ones(5), [0, 0, 0, 1, 1], [5, 2, 9, 4, 1]])
    >>> variance_groups(design, np.eye(1, 3))
    array([0, 0, 0, 1, 1])
    """
    basis, groups = decompose(matrix)[0], np.zeros(len(matrix), int)
    for column in matrix.T[np.argsort(~weights.any(axis=0), kind="stable")]:
        levels, codes = np.unique(column.round(9), return_inverse=True)
        split = np.unique(groups * len(levels) + codes, return_inverse=True)[1]
        if len(levels) <= _MOST_LEVELS and _residual_dof(basis, split).min() >= _FEWEST_DOF:
            groups = split
    return groups


def welch_test(
    effects: Array, basis: Array, rows: Array, groups: Array, kind: str
) -> tuple[dict[str, Array], Array]:
    """The maps of a t or F test, and each location's degrees of freedom.

    `effects` is subjects × locations, `basis` an orthonormal design, and `rows` the contrast on its
    coordinates. The estimates are those of least squares, with the covariance V = Σ Vₖ from each
    group's own residual variance on νₖ degrees of freedom. For q rows, with Mₖ = V⁻¹Vₖ and
    A = ½·Σ (tr(Mₖ²) + tr(Mₖ)²)/νₖ, the Wald statistic over q + 2A − 6A/(q + 2) is F on q and
    q(q + 2)/3A degrees of freedom (Johansen 1980, doi:10.1093/biomet/67.1.85). Without
    covariates these are Welch's tests.

    A small group whose variance comes out low by chance makes both the statistic and the degrees of
    freedom too large, and such locations fill the far tail of a map. So no location's A is taken to
    be less than the mean of all.

    With several rows, F's degrees of freedom are an average over directions, but the far tail is
    that of the worst: one group's t² on νₖ/mean(tr(Mₖ²)) degrees of freedom, plus q − 1 for the
    others. There, p is taken to be no less than that gives.
    """
    members, q = groups == np.arange(groups.max() + 1)[:, None], len(rows)
    group_dof, estimators = _residual_dof(basis, groups), rows @ basis.T
    variances = members @ project_out(effects, basis) ** 2 / group_dof[:, None] + 1e-100
    unscaled = np.einsum("in,kn,jn->kij", estimators, members, estimators)
    parts = variances[:, :, None, None] * unscaled[:, None]
    effect, precision = (estimators @ effects).T, np.linalg.inv(parts.sum(axis=0))
    shares = precision @ parts
    squares = np.einsum("kvij,kvji->kv", shares, shares)
    a = (1 / group_dof) @ (squares + np.einsum("kvii->kv", shares) ** 2) / 2
    a = np.maximum(a, a.mean())
    wald = np.einsum("vi,vij,vj->v", effect, precision, effect)
    f = wald / (q + 2 * a - 6 * a / (q + 2))
    dof = q * (q + 2) / (3 * a)
    z = f_to_z(f, q, dof)
    if q > 1:
        weakest_dof = np.min(group_dof / np.maximum(squares.mean(axis=1), 1e-12))
        by_one_group = f_to_z(np.maximum(wald - (q - 1), 1), 1, weakest_dof)
        z = np.where(wald > q, np.minimum(z, np.maximum(by_one_group, _FAR_TAIL)), z)
    if kind == "F":
        return {"F": f, "z": z, "p": ndtr(-z)}, dof
    sign, variance = np.sign(effect[:, 0]), 1 / precision[:, 0, 0]
    z = -sign * ndtri_exp(log_ndtr(-z) - np.log(2))  # t² is F, and has half of its tail
    t = sign * np.sqrt(f)
    return {"effect": effect[:, 0], "variance": variance, "t": t, "z": z, "p": ndtr(-z)}, dof
