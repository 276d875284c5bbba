"""The effective regressor of a contrast, and the efficiency that follows from it.

A contrast's *effective regressor* is the one regressor whose coefficient is that contrast.
Equations are those of Smith et al. (2007), "the paper"; see "EffectiveRegressor" in
docs/methods.md. A design `matrix` X is volumes × columns, and `contrasts` has a row c for each
contrast.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, decompose, project_out
from ...decompositions import null_space, svd
from ...errors import InputError
from ...glm.whiten import Whitener
from ...model.contrasts import blind_spots
from .spectrum import Spectrum

_FEAT_TOLERANCE = 1e-16  # FEAT's, for each column, as a share of the largest eigenvalue of XᵀX
_TINY = 1e-300  # keeps a divisor above zero


@dataclass(frozen=True)
class Efficiency:
    """How well a design measures its contrasts. All arrays but the first have one value each."""

    regressors: Array  # the effective regressors: volumes × contrasts
    height: Array  # of each, from peak to peak
    error: Array  # the standard error, in noise SDs
    inflation: Array  # of the variance, by the other columns
    estimable: Array  # False where the design cannot estimate the contrast
    dof: int  # of the residuals

    @property
    def d(self) -> Array:
        """The paper's D: the required effect is t · D · noise (eq. 5)."""
        return self.height * self.error


def _whiten_ar1(columns: Array, rho: float) -> Array:
    """The `columns` of an uncensored run, whitened for AR(1) noise of coefficient `rho`."""
    all_kept = np.ones(len(columns), bool)
    whiten = Whitener.of(rho, rho, all_kept)
    return whiten(columns)


def _feat_root(matrix: Array) -> Array:
    """A root of (XᵀX)⁺ as FEAT has it, which loses columns whose units make them tiny."""
    _, singular_values, right = svd(matrix)
    least_eigenvalue = _FEAT_TOLERANCE * matrix.shape[1] * singular_values[0] ** 2
    is_kept = singular_values**2 > least_eigenvalue
    return right[is_kept].T / singular_values[is_kept]


def _effective_regressors(matrix: Array, root: Array, contrasts: Array) -> tuple[Array, Array]:
    """The effective regressors XQc/(cᵀQc) (volumes × contrasts) and the variances cᵀQc (eq. 7).

    Q is `root` times its transpose. A contrast without a variance gets a regressor of zeros.
    """
    weights = root @ (root.T @ contrasts.T)
    variance = np.einsum("cp,pc->c", contrasts, weights)
    divisor = np.where(variance > 0, variance, np.inf)
    return matrix @ weights / divisor, variance


def _inflation(whitened: Array, constant: Array, contrasts: Array, variance: Array) -> Array:
    """Each contrast's variance, over what it would be with no column but Xc and the constant."""
    squared_norms = np.maximum(np.sum(contrasts**2, axis=1), _TINY)
    alone = whitened @ contrasts.T / squared_norms
    constant_basis, _ = decompose(constant)
    precision_alone = np.sum(project_out(alone, constant_basis) ** 2, axis=0)
    return variance * precision_alone


def _is_estimable(matrix: Array, contrasts: Array) -> Array:
    """Whether each contrast has some weight, and none on what the design cannot see."""
    is_hidden = blind_spots(matrix, contrasts).any(axis=1)
    return np.asarray(~is_hidden & contrasts.any(axis=1))


def gls_efficiency(
    matrix: Array,
    contrasts: Array,
    rho: float,
    kept: Array | None = None,
    pilot: Spectrum | None = None,
    tr: float | None = None,
) -> Efficiency:
    """The efficiency by the paper's convention: a prewhitened fit under AR(1) noise of `rho`.

    `matrix` X is volumes × columns, and `contrasts` has a row c for each. With V the noise's
    correlations (Smith et al. 2007, eq. 5 and 7):

        Q = (XᵀV⁻¹X)⁺,    regressor = XQc/(cᵀQc),    error = √(cᵀQc)

    `kept` is False for censored volumes. If a `pilot` run's noise spectrum is given, it replaces
    `rho`. The error is then the one that our GLM would report, for a run at this `tr` in seconds.
    """
    if kept is None:
        kept = np.ones(len(matrix), bool)
    whiten: Callable[[Array], Array]
    if pilot:
        run_tr = tr or pilot.tr
        weighting = pilot.weighting(kept, run_tr)
        whiten = weighting.whiten
    else:
        whiten = Whitener.of(rho, rho, kept)
    whitened = whiten(matrix[kept])
    basis, root = decompose(whitened)
    regressors, variance = _effective_regressors(matrix, root, contrasts)
    constant = whiten(np.ones((kept.sum(), 1)))
    inflation = _inflation(whitened, constant, contrasts, variance)

    if pilot:  # our weights need not leave white noise, so the variance is a sandwich
        estimators = basis @ (contrasts @ root).T
        by_frequency = weighting.noise[:, None] * estimators**2
        variance = by_frequency.sum(axis=0)
        if pilot.uncertainty:
            variance *= pilot.uncertainty.factors(by_frequency, run_tr)
    is_estimable = _is_estimable(matrix[kept], contrasts)
    return Efficiency(
        regressors=regressors,
        height=np.ptp(regressors[kept], axis=0),
        error=np.where(is_estimable, np.sqrt(variance), np.inf),
        inflation=np.where(is_estimable, inflation, np.inf),
        estimable=is_estimable,
        dof=int(kept.sum()) - root.shape[1],
    )


def feat_efficiency(
    matrix: Array,
    contrasts: Array,
    rho: float,
    drift: Array | None = None,
    heights: Array | None = None,
) -> Efficiency:
    """The efficiency by FEAT's convention: a least-squares regressor that is whitened afterwards.

    For the demeaned and filtered design X, and AR(1) noise of `rho`:

        Q = (XᵀX)⁺,    regressor = XQc/(cᵀQc),    error = 1/‖the whitened regressor‖

    `matrix` has no constant. The `drift` (volumes × any), if given, is filtered out of it. The
    effective regressors' `heights` come from the design before that, so for a design that is
    already filtered they must be given.
    """
    n_volumes, n_columns = matrix.shape
    centred = matrix - matrix.mean(axis=0)
    filtered = centred
    if drift is not None:
        drift_basis, _ = decompose(drift)
        filtered = project_out(centred, drift_basis)
    regressors, white_variance = _effective_regressors(filtered, _feat_root(filtered), contrasts)
    if heights is None:
        unfiltered, _ = _effective_regressors(centred, _feat_root(centred), contrasts)
        heights = np.ptp(unfiltered, axis=0)
    norms = np.linalg.norm(_whiten_ar1(regressors, rho), axis=0)
    constant = np.ones((n_volumes, 1))
    return Efficiency(
        regressors=regressors,
        height=heights,
        error=np.divide(1, norms, out=np.full_like(norms, np.inf), where=norms > 0),
        inflation=_inflation(filtered, constant, contrasts, white_variance),
        estimable=_is_estimable(filtered, contrasts),
        dof=n_volumes - n_columns,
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
    matrix = np.asarray(matrix, float)
    contrast = np.asarray(contrast, float)
    if contrast.shape != matrix.shape[1:]:
        raise InputError(
            f"The contrast has {contrast.size} weights, "
            f"but the design has {matrix.shape[1]} columns."
        )
    if not _is_estimable(matrix, contrast[None])[0]:
        raise InputError("The contrast cannot be estimated from this design.")
    # The columns of X·root are orthonormal once whitened, and the contrast is a direction in them.
    _, root = decompose(_whiten_ar1(matrix, rho))
    direction = root.T @ contrast
    effective = direction / (direction @ direction)
    others = null_space(direction[None])
    return matrix @ root @ np.column_stack([effective, others])
