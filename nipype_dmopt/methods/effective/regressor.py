"""The effective regressor of a contrast, and the efficiency that follows from it."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, decompose, project_out
from ...decompositions import null_space, svd
from ...errors import InputError
from ...glm.whiten import Whitener
from ...model.contrasts import blind_spots
from .spectrum import Spectrum


@dataclass(frozen=True)
class Efficiency:
    """For each contrast: the effective regressor (volumes × contrasts), its peak-to-peak `height`,
    its standard `error` in noise SDs, and the `inflation` of its variance by other columns.
    """

    regressors: Array
    height: Array
    error: Array
    inflation: Array
    estimable: Array
    dof: int

    @property
    def d(self) -> Array:
        """The paper's D: the required effect is t · D · noise (eq. 5)."""
        return self.height * self.error


def _feat_root(matrix: Array) -> Array:
    """A root of (XᵀX)⁺ as FEAT has it, which loses columns whose units make them tiny."""
    _, values, right = svd(matrix)
    keep = values**2 > 1e-16 * matrix.shape[1] * values[0] ** 2
    return right[keep].T / values[keep]


def _effective(matrix: Array, root: Array, contrasts: Array) -> tuple[Array, Array]:
    """XQc/(cᵀQc) and cᵀQc, where Q is `root` times its transpose (eq. 7)."""
    weights = root @ (root.T @ contrasts.T)
    variance = np.einsum("cp,pc->c", contrasts, weights)
    return matrix @ weights / np.where(variance > 0, variance, np.inf), variance


def _inflation(white: Array, constant: Array, contrasts: Array, variance: Array) -> Array:
    """The variance, over what it would be with no column but Xc and the constant."""
    alone = white @ contrasts.T / np.maximum(np.sum(contrasts**2, axis=1), 1e-300)
    return variance * np.sum(project_out(alone, decompose(constant)[0]) ** 2, axis=0)


def _estimable(matrix: Array, contrasts: Array) -> Array:
    return np.asarray(~blind_spots(matrix, contrasts).any(axis=1) & contrasts.any(axis=1))


def gls_efficiency(
    matrix: Array,
    contrasts: Array,
    rho: float,
    kept: Array | None = None,
    pilot: Spectrum | None = None,
    tr: float | None = None,
) -> Efficiency:
    """The paper's convention: the prewhitened fit under AR(1) noise of coefficient `rho`.

    `matrix` X is volumes × columns, and `contrasts` has a row c for each. With V the noise's
    correlations (Smith et al. 2007, eq. 5 and 7):

        Q = (XᵀV⁻¹X)⁺,    regressor = XQc/(cᵀQc),    error = √(cᵀQc)

    With a `pilot`, it is our fit as that noise would make it, for a run at this `tr`.
    """
    kept = np.ones(len(matrix), bool) if kept is None else kept
    weighting = pilot.weighting(kept, tr or pilot.tr) if pilot else None
    whiten = weighting.whiten if weighting else Whitener.of(rho, rho, kept)
    white = whiten(matrix[kept])
    basis, root = decompose(white)
    regressors, variance = _effective(matrix, root, contrasts)
    inflation = _inflation(white, whiten(np.ones((kept.sum(), 1))), contrasts, variance)
    if pilot and weighting:
        parts = weighting.noise[:, None] * (basis @ (contrasts @ root).T) ** 2
        variance = parts.sum(axis=0)
        if pilot.uncertainty:
            variance *= pilot.uncertainty.factors(parts, tr or pilot.tr)
    estimable = _estimable(matrix[kept], contrasts)
    return Efficiency(
        regressors,
        np.ptp(regressors[kept], axis=0),
        np.where(estimable, np.sqrt(variance), np.inf),
        np.where(estimable, inflation, np.inf),
        estimable,
        int(kept.sum()) - root.shape[1],
    )


def feat_efficiency(
    matrix: Array,
    contrasts: Array,
    rho: float,
    drift: Array | None = None,
    heights: Array | None = None,
) -> Efficiency:
    """FEAT's convention: a least-squares effective regressor, whitened afterwards.

    `matrix` has no constant. Heights come from the design before `drift` is filtered out, so
    for a design that is already filtered they must be given.
    """
    constant = np.ones((len(matrix), 1))
    centred = matrix - matrix.mean(axis=0)
    filtered = centred if drift is None else project_out(centred, decompose(drift)[0])
    regressors, plain = _effective(filtered, _feat_root(filtered), contrasts)
    if heights is None:
        heights = np.ptp(_effective(centred, _feat_root(centred), contrasts)[0], axis=0)
    size = np.linalg.norm(Whitener.of(rho, rho, np.ones(len(matrix), bool))(regressors), axis=0)
    return Efficiency(
        regressors,
        heights,
        np.divide(1, size, out=np.full_like(size, np.inf), where=size > 0),
        _inflation(filtered, constant, contrasts, plain),
        _estimable(filtered, contrasts),
        matrix.shape[0] - matrix.shape[1],
    )


def reformulate(matrix: Array, contrast: Array, rho: float = 0.0) -> Array:
    """Rewrite a design so that its first coefficient is a contrast.

    The first column is the effective regressor XQc/(cᵀQc), with Q = (XᵀV⁻¹X)⁺. The others complete
    the span of X, and are orthogonal to the first after whitening. This is Appendix B of Smith et
    al. (2007), doi:10.1016/j.neuroimage.2006.09.019.

    Parameters
    ----------
    matrix
        The design X, volumes × columns, in any units.
    contrast
        The weights c, one for each column.
    rho
        The AR(1) coefficient of the noise, which gives its correlation matrix V.

    Returns
    -------
    Array
        Volumes × the rank of X. Its first coefficient has the estimate and the variance of cᵀβ.

    Raises
    ------
    InputError
        If the contrast has the wrong length, or cannot be estimated.
    """
    matrix, contrast = np.asarray(matrix, float), np.asarray(contrast, float)
    if contrast.shape != matrix.shape[1:]:
        raise InputError(
            f"The contrast has {contrast.size} weights, "
            f"but the design has {matrix.shape[1]} columns."
        )
    if not _estimable(matrix, contrast[None])[0]:
        raise InputError("The contrast cannot be estimated from this design.")
    root = decompose(Whitener.of(rho, rho, np.ones(len(matrix), bool))(matrix))[1]
    direction = root.T @ contrast
    others = null_space(direction[None])
    return matrix @ root @ np.column_stack([direction / (direction @ direction), others])
