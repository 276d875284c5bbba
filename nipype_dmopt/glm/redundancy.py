"""How many independent locations a set of correlated ones amounts to.

See "How many locations count" in docs/methods.md.
"""

from collections.abc import Iterable

import numpy as np

from ..arrays import TINY_FLOAT64, Array

LEAST_RESIDUAL_DOF = 1e-12  # of a row; one that is fitted exactly would else be divided by 0


def _lagged_products(rows: Array, lag: int) -> Array:
    """The inner product of each row with the one `lag` rows before it, in float64."""
    later = rows[lag:]
    earlier = rows[: len(rows) - lag]
    return np.einsum("tv,tv->t", later, earlier).astype(float)


def effective_locations(residuals: Array, basis: Array, lags: Iterable[int]) -> float:
    """The ν for which a row's mean square varies as χ²(ν)/ν does:

        ν = tr(Σ)²/tr(Σ²)    (Box 1954, doi:10.1214/aoms/1177728786)

    `residuals` (volumes or frequencies × locations) have the spatial covariance Σ. Rows that are
    any of `lags` apart were independent before the orthonormal `basis` (rows × columns) was
    projected out. Less what that projection adds, their product has the mean square tr(Σ²).
    """
    squares = _lagged_products(residuals, lag=0)
    leverage = _lagged_products(basis, lag=0)
    residual_dof = np.maximum(1 - leverage, LEAST_RESIDUAL_DOF)
    noise_lengths = np.sqrt(squares / residual_dof)  # of each row, before the projection

    trace_of_square = TINY_FLOAT64
    square_of_trace = 0.0
    for lag in lags:
        if not 0 < lag < len(residuals):
            continue
        hat_entries = _lagged_products(basis, lag)
        induced = -hat_entries * noise_lengths[lag:] * noise_lengths[:-lag]
        products = _lagged_products(residuals, lag) - induced
        trace_of_square += np.sum(products**2)
        square_of_trace += squares[lag:] @ squares[:-lag]
    n_locations = residuals.shape[1]
    return float(np.clip(square_of_trace / trace_of_square, 1, n_locations))
