"""How many independent locations a set of correlated ones amounts to."""

from collections.abc import Iterable

import numpy as np

from ..arrays import Array


def _products(rows: Array, lag: int) -> Array:
    return np.einsum("tv,tv->t", rows[lag:], rows[: len(rows) - lag]).astype(float)


def effective_locations(residuals: Array, basis: Array, lags: Iterable[int]) -> float:
    """The ν for which a row's mean square varies as χ²(ν)/ν does:

        ν = tr(Σ)²/tr(Σ²)    (Box 1954, doi:10.1214/aoms/1177728786)

    `residuals` (volumes or frequencies × locations) have the spatial covariance Σ. Rows that are
    any of `lags` apart were independent before the orthonormal `basis` (rows × columns) was
    projected out. Less what that projection adds, their product has the mean square tr(Σ²).
    """
    squares, residual_dof = _products(residuals, 0), np.maximum(1 - _products(basis, 0), 1e-12)
    scale, trace_of_square, square_of_trace = np.sqrt(squares / residual_dof), 1e-300, 0.0
    for lag in (lag for lag in lags if 0 < lag < len(residuals)):
        induced = -_products(basis, lag) * scale[lag:] * scale[:-lag]
        trace_of_square += np.sum((_products(residuals, lag) - induced) ** 2)
        square_of_trace += squares[lag:] @ squares[:-lag]
    return float(np.clip(square_of_trace / trace_of_square, 1, residuals.shape[1]))
