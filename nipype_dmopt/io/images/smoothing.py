"""Gaussian smoothing in a volume, or along surfaces."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from ...arrays import Array
from ...forks import in_forks
from ...model.mesh import kernel_in_space
from .gather import kernel_radii, kernel_sds
from .spaces import Grid, Space
from .surfaces import meshes_for, parts_of

_BLOCK_ROWS = 16


def _along_an_axis(length: int, sd: float, radius: int) -> Array:
    """The matrix of a Gaussian filter that is reflected at the ends, as scipy's is."""
    steps = np.arange(-radius, radius + 1)
    weights, matrix = np.exp(-0.5 * (steps / max(sd, 1e-9)) ** 2), np.zeros((length, length))
    places = (np.arange(length)[:, None] + steps) % (2 * length)
    np.add.at(
        matrix,
        (np.arange(length)[:, None], np.minimum(places, 2 * length - 1 - places)),
        weights / weights.sum(),
    )
    return matrix.astype(np.float32)


def _boxed(grid: Grid, locations: Array) -> tuple[list[slice], Array]:
    """The smallest box around some voxels, slowest axis first, and their places in it."""
    where = np.array(np.unravel_index(locations, grid.shape[::-1]))
    low, high = where.min(axis=1), where.max(axis=1) + 1
    return list(map(slice, low, high)), np.ravel_multi_index(
        tuple(where - low[:, None]), tuple(high - low)
    )


class _Banded:
    """A matrix that is zero far from its diagonal, as blocks of rows with the columns they use."""

    def __init__(self, matrix: Array) -> None:
        self.shape, self.blocks = matrix.shape, []
        for at in range(0, len(matrix), _BLOCK_ROWS):
            rows = slice(at, at + _BLOCK_ROWS)
            used = np.flatnonzero(matrix[rows].any(axis=0))
            columns = slice(used[0], used[-1] + 1)
            self.blocks.append((rows, columns, matrix[rows, columns].copy()))

    def multiply(self, values: Array, out: Array) -> None:
        """Along the last axis but one."""
        for rows, columns, block in self.blocks:
            np.matmul(block, values[..., columns, :], out=out[..., rows, :])


class Blur:
    """From the values at `sources` to their blur at `targets`, as three matrix products.

    It keeps its buffers, so it serves one thread.
    """

    def __init__(
        self, grid: Grid, sources: Array, targets: Array, fwhm: float | Sequence[float]
    ) -> None:
        (around, self._from), (inside, self._to) = _boxed(grid, sources), _boxed(grid, targets)
        filters = map(_along_an_axis, grid.shape, kernel_sds(grid, fwhm), kernel_radii(grid, fwhm))
        self._filters = [
            _Banded(m[i, a]) for m, i, a in zip([*filters][::-1], inside, around, strict=True)
        ]
        after, before = zip(*(each.shape for each in self._filters), strict=True)
        self._stages = [np.zeros(after[:done] + before[done:], np.float32) for done in range(4)]

    def __call__(self, values: Array) -> Array:
        (z, y, x), (canvas, along_z, along_y, blurred) = self._filters, self._stages
        canvas.ravel()[self._from] = values
        z.multiply(canvas.reshape(z.shape[1], -1), along_z.reshape(z.shape[0], -1))
        y.multiply(along_z, along_y)
        x.multiply(along_y.reshape(-1, x.shape[1]).T, blurred.reshape(-1, x.shape[0]).T)
        return blurred.take(self._to)


def surface_weights(
    space: Space, sources: Array, sd: float, meshes: Sequence[str], cores: int = 1
) -> sparse.csr_array:
    """Sources × sources, with rows that sum to 1. Nothing passes between structures."""
    (sheets, nuclei), blocks, order = parts_of(space), [], []
    for sheet, mesh in zip(sheets, meshes_for(sheets, meshes), strict=True):
        if (own := np.isin(sheet.locations, sources)).any():
            mapper = partial(in_forks, cores=cores)  # SciPy's dijkstra holds the GIL
            blocks.append(mesh.kernel(sheet.vertices[own], sd, mapper))
            order.append(sheet.locations[own])
    for nucleus in nuclei:
        if (own := np.isin(nucleus.locations, sources)).any():
            voxels = np.transpose(
                np.unravel_index(nucleus.voxels[own], nucleus.grid.shape, order="F")
            )
            blocks.append(kernel_in_space(voxels @ nucleus.grid.affine[:3, :3].T, sd))
            order.append(nucleus.locations[own])
    among_sources = [np.searchsorted(sources, own).astype(np.int32) for own in order]
    spread = [  # each block's rows, with its columns at their places among the sources
        sparse.csr_array((each.data, at[each.indices], each.indptr), (len(at), len(sources)))
        for each, at in zip(blocks, among_sources, strict=True)
    ]
    weights = sparse.csr_array(sparse.vstack(spread, "csr"))
    if (np.diff(places := np.concatenate(order)) < 0).any():
        weights = weights[np.argsort(places)]
    weights.data /= np.repeat(weights.sum(axis=1), np.diff(weights.indptr))
    return weights
