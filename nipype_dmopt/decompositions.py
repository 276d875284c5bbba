"""Every decomposition of a matrix that may lack full rank.

NumPy uses LAPACK's divide-and-conquer drivers. They are fast, but on some processors they fail to
converge for finite matrices with many singular values near zero. The QR drivers then take over.
Ruff refuses NumPy's and SciPy's own versions anywhere else in the package.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def _either(
    fast: Callable[[Array], Sequence[Array]],
    robust: Callable[[Array], Sequence[Array]],
    matrices: Array,
) -> Sequence[Array]:
    """`fast` takes a stack of matrices, and `robust` one at a time."""
    with suppress(np.linalg.LinAlgError):
        parts = fast(matrices)
        if all(np.isfinite(part).all() for part in parts):
            return parts
    results = [robust(matrices[index]) for index in np.ndindex(matrices.shape[:-2])]
    stacks = zip(*results, strict=True)
    return [np.reshape(part, matrices.shape[:-2] + part[0].shape) for part in stacks]


def svd(matrices: Array, *, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    """U, s and Vᵀ, as from `numpy.linalg.svd`, but thin by default."""

    def by_qr(matrix: Array) -> Sequence[Array]:
        import scipy.linalg

        return scipy.linalg.svd(matrix, full_matrices, lapack_driver="gesvd")

    left, values, right = _either(lambda each: np.linalg.svd(each, full_matrices), by_qr, matrices)
    return left, values, right


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Rising eigenvalues and their vectors, as from `numpy.linalg.eigh`."""

    def by_qr(matrix: Array) -> Sequence[Array]:
        import scipy.linalg

        return scipy.linalg.eigh(matrix, driver="ev")

    values, vectors = _either(np.linalg.eigh, by_qr, matrices)
    return values, vectors


def _above(values: Array, matrices: Array, tolerance: float | None) -> Array:
    """Which singular values count. `tolerance` is a share of the largest; by default, rounding."""
    if tolerance is None:
        tolerance = max(matrices.shape[-2:]) * float(np.finfo(values.dtype).eps)
    return values > tolerance * values.max(axis=-1, keepdims=True, initial=0.0)


def pinv(matrices: Array, tolerance: float | None = None, *, hermitian: bool = False) -> Array:
    """The pseudoinverse of each matrix."""
    if hermitian:
        values, left = eigh(matrices)
        right = left.mT
    else:
        left, values, right = svd(matrices)
    divisors = np.where(_above(np.abs(values), matrices, tolerance), values, np.inf)
    return right.mT / divisors[..., None, :] @ left.mT


def matrix_rank(matrix: Array) -> int:
    return int(_above(svd(matrix)[1], matrix, None).sum())


def null_space(matrix: Array, tolerance: float | None = None) -> Array:
    """An orthonormal basis of the vectors that `matrix` maps to zero, as columns."""
    _, values, right = svd(matrix, full_matrices=True)
    return right[_above(values, matrix, tolerance).sum() :].T
