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

RANK_TOLERANCE = 1e-7  # designs stored as text carry about this much rounding
_BLOCK_CELLS = 600_000  # 2.4 MB of float32, so a block's arrays stay in the cache
_WIDTH_STEP = 1000  # rows that lie a power of two apart evict each other from the cache


class Table2D(Protocol):
    """A volumes × locations array, in memory or on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: Any, /) -> Any: ...


def column_blocks(n_rows: int, n_columns: int) -> list[slice]:
    """Blocks of columns that depend on the shape alone, so results ignore the thread count."""
    width = max(_BLOCK_CELLS // n_rows // _WIDTH_STEP, 1) * _WIDTH_STEP
    return [slice(at, min(at + width, n_columns)) for at in range(0, n_columns, width)]


def in_threads(work: Callable[[T], R], items: Iterable[T], threads: int) -> list[R]:
    """The result of `work` on every item."""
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
        started = pool.submit(work)
        yield
        started.result()


def spread_evenly(count: int, most: int) -> Array:
    """At most `most` indices, evenly spread over `range(count)`."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def sample_columns(data: Table2D, most: int) -> Array:
    """At most `most` columns, evenly spread, with each row in one piece."""
    columns = spread_evenly(data.shape[1], most)
    if isinstance(data, np.ndarray):  # `take` would first copy all of a view
        return np.array([row.take(columns) for row in data]) if most < data.shape[1] else data
    return np.ascontiguousarray(data[:, columns])


def common(sets: Iterable[Array]) -> Array:
    """The sorted locations that all `sets` have."""
    return reduce(lambda a, b: a if np.array_equal(a, b) else np.intersect1d(a, b, True), sets)


def decompose(matrix: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the columns, and `back` such that `matrix @ back` is that basis.

    The rank does not depend on the columns' units.
    """
    norms = np.linalg.norm(matrix, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    left, values, right = svd(matrix / norms)
    keep = values > RANK_TOLERANCE * values.max(initial=0.0)
    return left[:, keep], right[keep].T / values[keep] / norms[:, None]


def project_out(matrix: Array, basis: Array) -> Array:
    """What is left of `matrix` outside the span of the orthonormal `basis`."""
    return matrix - basis @ (basis.T @ matrix)


def independent_columns(matrix: Array, given: Array | None = None) -> list[int]:
    """The columns that add something to `given` and to the columns before them."""
    start = np.empty((len(matrix), 0)) if given is None else decompose(given)[0]
    basis = np.column_stack([start, np.zeros(matrix.shape)])
    used, kept = start.shape[1], []
    for index, column in enumerate(matrix.T):
        rest = project_out(project_out(column, basis[:, :used]), basis[:, :used])
        size = np.linalg.norm(rest)
        if size > 10 * RANK_TOLERANCE * np.linalg.norm(column):
            basis[:, used] = rest / size
            used += 1
            kept.append(index)
    return kept


def inverse_root(matrix: Array, tolerance: float = 1e-10) -> Array:
    """`root` such that `root.T @ matrix @ root` is the identity, on the range of a PSD matrix."""
    values, vectors = eigh(matrix)
    keep = values > tolerance * values.max(initial=0.0)
    return vectors[:, keep] / np.sqrt(values[keep])
