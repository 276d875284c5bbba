"""How many independent locations a set of correlated ones amounts to."""

from collections.abc import Iterable

import numpy as np

from ..arrays import Array


def effective_locations(rows: Array, lags: Iterable[int]) -> float:
    """The ν for which a row's mean square varies as χ²(ν)/ν does: tr(Σ)²/tr(Σ²) (Box 1954).

    `rows` (volumes or frequencies × locations) have the spatial covariance Σ, and those that are
    any of `lags` apart are independent. Their product then has the mean square tr(Σ²).
    """
    squares, shared, total = np.einsum("tv,tv->t", rows, rows).astype(float), 1e-300, 0.0
    for lag in (lag for lag in lags if 0 < lag < len(rows)):
        shared += np.sum(np.einsum("tv,tv->t", rows[lag:], rows[:-lag]).astype(float) ** 2)
        total += squares[lag:] @ squares[:-lag]
    return float(np.clip(total / shared, 1, rows.shape[1]))
