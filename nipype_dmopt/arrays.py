"""Array types and the linear algebra that several layers share."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import reduce
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from .decompositions import eigh, svd

Array = NDArray[Any]
T = TypeVar("T")
R = TypeVar("R")

# Floors that keep a divisor or a logarithm's argument above zero. They are round numbers near the
# least normal float32 and float64, and far below any real value.
TINY_FLOAT32 = 1e-30
TINY_FLOAT64 = 1e-300

RANK_TOLERANCE = 1e-7  # designs stored as text carry about this much rounding
# A column is new if more than this share of its length is: a round margin above that rounding.
_LEAST_NEW_SHARE = 10 * RANK_TOLERANCE
_BLOCK_CELLS = 600_000  # 2.4 MB of float32, so a block's arrays stay in the cache
_WIDTH_STEP = 1000  # rows that lie a power of two apart evict each other from the cache


class Table2D(Protocol):
    """A volumes × locations array, in memory or on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: Any, /) -> Any: ...


def consecutive_slices(count: int, width: int) -> list[slice]:
    """Slices of `width` items that cover `range(count)`. The last may be shorter.

    >>> consecutive_slices(5, 3)
    [slice(0, 3, None), slice(3, 5, None)]
    """
    slices = []
    for start in range(0, count, width):
        stop = min(start + width, count)
        slices.append(slice(start, stop))
    return slices


def column_blocks(n_rows: int, n_columns: int) -> list[slice]:
    """Blocks of columns that depend on the shape alone, so results ignore the thread count."""
    columns_in_cache = _BLOCK_CELLS // n_rows
    width = max(columns_in_cache // _WIDTH_STEP, 1) * _WIDTH_STEP
    return consecutive_slices(n_columns, width)


def in_threads(work: Callable[[T], R], items: Iterable[T], threads: int) -> list[R]:
    """The result of `work` on every item, in the items' order."""
    if threads <= 1:
        return list(map(work, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


@contextmanager
def meanwhile(work: Callable[[], object], threads: int) -> Iterator[None]:
    """Do `work` beside the block, or with one thread before it. It has ended when the block has."""
    if threads <= 1:
        work()
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        yield
        future.result()


def spread_evenly(count: int, most: int) -> Array:
    """At most `most` indices, evenly spread over `range(count)`."""
    positions = np.linspace(0, count - 1, min(count, most))
    return np.unique(positions.astype(int))


def sample_columns(data: Table2D, most: int) -> Array:
    """At most `most` columns, evenly spread, with each row in one piece."""
    n_columns = data.shape[1]
    columns = spread_evenly(n_columns, most)
    if not isinstance(data, np.ndarray):
        return np.ascontiguousarray(data[:, columns])
    if most >= n_columns:
        return data
    # Row by row, because `take` would first copy all of a view.
    return np.array([row.take(columns) for row in data])


def _intersection(first: Array, second: Array) -> Array:
    if np.array_equal(first, second):
        return first
    return np.intersect1d(first, second, assume_unique=True)


def common(sets: Iterable[Array]) -> Array:
    """The sorted locations that all `sets` have."""
    return reduce(_intersection, sets)


def column_norms(matrix: Array) -> Array:
    """Each column's length, or 1 for a column of zeros, so that one can divide by them."""
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)


def column_peaks(matrix: Array) -> Array:
    """Each column's entry of the largest size, with its sign.

    >>> column_peaks(np.array([[1, -3], [2, 1]]))
    array([ 2, -3])
    """
    peak_rows = np.abs(matrix).argmax(axis=0)
    columns = np.arange(matrix.shape[1])
    return matrix[peak_rows, columns]


def decompose(matrix: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the columns, and `back` such that `matrix @ back` is that basis.

    `matrix` is rows × columns, the basis rows × rank, and `back` columns × rank. With N the
    diagonal of the columns' lengths, and the SVD matrix·N⁻¹ = U·S·Vᵀ, they are U and N⁻¹·V·S⁻¹.
    So the rank does not depend on the columns' units.
    """
    norms = column_norms(matrix)
    left, singular_values, right = svd(matrix / norms)
    is_kept = singular_values > RANK_TOLERANCE * singular_values.max(initial=0.0)
    back = right[is_kept].T / singular_values[is_kept] / norms[:, None]
    return left[:, is_kept], back


def project_out(matrix: Array, basis: Array) -> Array:
    """What is left of `matrix` outside the span of the orthonormal `basis`."""
    return matrix - basis @ (basis.T @ matrix)


def independent_columns(matrix: Array, given: Array | None = None) -> list[int]:
    """The indices of the columns that add something to `given` and to the columns before them."""
    if given is None:
        given_basis = np.empty((len(matrix), 0))
    else:
        given_basis, _ = decompose(given)
    basis = np.column_stack([given_basis, np.zeros(matrix.shape)])
    rank = given_basis.shape[1]
    independent = []
    for index, column in enumerate(matrix.T):
        # Gram–Schmidt. The second pass removes what rounding has left of the first.
        remainder = project_out(column, basis[:, :rank])
        remainder = project_out(remainder, basis[:, :rank])
        length = np.linalg.norm(remainder)
        if length > _LEAST_NEW_SHARE * np.linalg.norm(column):
            basis[:, rank] = remainder / length
            rank += 1
            independent.append(index)
    return independent


def inverse_root(matrix: Array, tolerance: float = 1e-10) -> Array:
    """`root` such that `root.T @ matrix @ root` is the identity, on the range of a PSD matrix.

    `root` is rows × rank. Eigenvalues up to `tolerance` times the largest count as zero.
    """
    eigenvalues, eigenvectors = eigh(matrix)
    is_kept = eigenvalues > tolerance * eigenvalues.max(initial=0.0)
    return eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])
