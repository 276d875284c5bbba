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


def _with_fallback(
    fast: Callable[[Array], Sequence[Array]],
    robust: Callable[[Array], Sequence[Array]],
    matrices: Array,
) -> Sequence[Array]:
    """The factors of `matrices` by the `fast` driver, or by the `robust` one if that fails.

    `fast` takes a stack of matrices, and `robust` one at a time.
    """
    with suppress(np.linalg.LinAlgError):
        factors = fast(matrices)
        if all(np.isfinite(factor).all() for factor in factors):
            return factors
    stack_shape = matrices.shape[:-2]
    factors_by_matrix = [robust(matrices[index]) for index in np.ndindex(stack_shape)]
    stacked_factors = []
    for stack in zip(*factors_by_matrix, strict=True):
        stacked_factors.append(np.reshape(stack, stack_shape + stack[0].shape))
    return stacked_factors


def svd(matrices: Array, *, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    """U, s and Vᵀ, as from `numpy.linalg.svd`, but thin by default."""

    def by_divide_and_conquer(stack: Array) -> Sequence[Array]:
        return np.linalg.svd(stack, full_matrices=full_matrices)

    def by_qr(matrix: Array) -> Sequence[Array]:
        import scipy.linalg

        return scipy.linalg.svd(matrix, full_matrices=full_matrices, lapack_driver="gesvd")

    left, singular_values, right = _with_fallback(by_divide_and_conquer, by_qr, matrices)
    return left, singular_values, right


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Rising eigenvalues and their vectors, as from `numpy.linalg.eigh`."""

    def by_qr(matrix: Array) -> Sequence[Array]:
        import scipy.linalg

        return scipy.linalg.eigh(matrix, driver="ev")

    eigenvalues, eigenvectors = _with_fallback(np.linalg.eigh, by_qr, matrices)
    return eigenvalues, eigenvectors


def _is_nonzero(singular_values: Array, matrices: Array, tolerance: float | None) -> Array:
    """Which singular values count. `tolerance` is a share of the largest; by default, rounding."""
    if tolerance is None:
        epsilon = float(np.finfo(singular_values.dtype).eps)
        tolerance = max(matrices.shape[-2:]) * epsilon  # as in `numpy.linalg.matrix_rank`
    largest = singular_values.max(axis=-1, keepdims=True, initial=0.0)
    return singular_values > tolerance * largest


def pinv(matrices: Array, tolerance: float | None = None, *, hermitian: bool = False) -> Array:
    """The pseudoinverse V·S⁻¹·Uᵀ of each matrix U·S·Vᵀ.

    Values of S up to `tolerance` times the largest count as zero.
    """
    if hermitian:
        diagonal, left = eigh(matrices)
        right = left.mT
    else:
        left, diagonal, right = svd(matrices)
    is_nonzero = _is_nonzero(np.abs(diagonal), matrices, tolerance)
    divisors = np.where(is_nonzero, diagonal, np.inf)
    return (right.mT / divisors[..., None, :]) @ left.mT


def matrix_rank(matrix: Array) -> int:
    """The number of singular values that are more than rounding."""
    _, singular_values, _ = svd(matrix)
    is_nonzero = _is_nonzero(singular_values, matrix, tolerance=None)
    return int(is_nonzero.sum())


def null_space(matrix: Array, tolerance: float | None = None) -> Array:
    """An orthonormal basis of the vectors that `matrix` maps to zero, as columns."""
    _, singular_values, right = svd(matrix, full_matrices=True)
    rank = _is_nonzero(singular_values, matrix, tolerance).sum()
    return right[rank:].T
