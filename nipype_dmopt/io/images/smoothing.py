"""Gaussian smoothing in a volume, or along surfaces.

`sources` are the locations that are smoothed from, and `targets` those that get a result. Both are
indices into a flat map of the space. A `fwhm` is in mm, for all axes or for each. A *structure* is
a hemisphere or a subcortical nucleus.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from nibabel.affines import to_matvec
from scipy import sparse

from ...arrays import Array
from ...forks import in_forks
from ...model.mesh import kernel_in_space
from .gather import kernel_radii, kernel_sds
from .spaces import Grid, Space
from .surfaces import meshes_for, parts_of

_BLOCK_ROWS = 16  # a round choice: smaller blocks skip more zeros, but take more products
_LEAST_SD = 1e-9  # voxels; an axis that is not smoothed would otherwise divide 0 by 0


def _gaussian_matrix(length: int, sd: float, radius: int) -> Array:
    """The matrix (length × length) of a Gaussian filter along one axis.

    The voxel d steps away has the weight exp(−d² / 2sd²), up to d = `radius`, and each row sums
    to 1. `sd` is in voxels. The filter is reflected at the ends, as scipy's is.
    """
    steps = np.arange(-radius, radius + 1)
    steps_in_sds = steps / max(sd, _LEAST_SD)
    weights = np.exp(-0.5 * steps_in_sds**2)
    rows = np.arange(length)[:, None]
    # The axis and its mirror image repeat with this period.
    period = 2 * length
    wrapped = (rows + steps) % period
    columns = np.minimum(wrapped, period - 1 - wrapped)
    matrix = np.zeros((length, length))
    np.add.at(matrix, (rows, columns), weights / weights.sum())
    return matrix.astype(np.float32)


def _bounding_box(grid: Grid, locations: Array) -> tuple[list[slice], Array]:
    """The smallest box around some voxels, as slices of z, y and x, and their flat places in it."""
    indices = grid.voxel_indices(locations)[::-1]
    starts = indices.min(axis=1)
    stops = indices.max(axis=1) + 1
    box = [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]
    indices_in_box = indices - starts[:, None]
    places = np.ravel_multi_index(tuple(indices_in_box), tuple(stops - starts))
    return box, places


class _BandedMatrix:
    """A matrix that is zero far from its diagonal, as blocks of rows with the columns they use."""

    def __init__(self, matrix: Array) -> None:
        self.n_rows, self.n_columns = matrix.shape
        self._blocks = []
        for start in range(0, self.n_rows, _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            used_columns = np.flatnonzero(matrix[rows].any(axis=0))
            columns = slice(used_columns[0], used_columns[-1] + 1)
            block = matrix[rows, columns].copy()
            self._blocks.append((rows, columns, block))

    def multiply(self, values: Array, out: Array) -> None:
        """Put the matrix's product with `values`, along their last axis but one, into `out`."""
        for rows, columns, block in self._blocks:
            np.matmul(block, values[..., columns, :], out=out[..., rows, :])


class Blur:
    """From the values at `sources` to their blur at `targets`, as three matrix products.

    A Gaussian is separable, so each product smooths along one axis. It also crops that axis from
    the sources' box to the targets'. A `Blur` keeps its buffers, so it serves one thread.
    """

    def __init__(
        self, grid: Grid, sources: Array, targets: Array, fwhm: float | Sequence[float]
    ) -> None:
        source_box, self._source_places = _bounding_box(grid, sources)
        target_box, self._target_places = _bounding_box(grid, targets)
        sds = kernel_sds(grid, fwhm)
        radii = kernel_radii(grid, fwhm)
        self._filters = []
        for axis, rows, columns in zip((2, 1, 0), target_box, source_box, strict=True):
            matrix = _gaussian_matrix(grid.shape[axis], sds[axis], radii[axis])
            self._filters.append(_BandedMatrix(matrix[rows, columns]))

        # One buffer for the input, and one for the result of each product.
        shape = [axis_filter.n_columns for axis_filter in self._filters]
        self._buffers = [np.zeros(shape, np.float32)]
        for axis, axis_filter in enumerate(self._filters):
            shape[axis] = axis_filter.n_rows
            self._buffers.append(np.zeros(shape, np.float32))

    def __call__(self, values: Array) -> Array:
        z_filter, y_filter, x_filter = self._filters
        unsmoothed, after_z, after_y, after_x = self._buffers
        unsmoothed.ravel()[self._source_places] = values

        # Each reshape is a view that makes the filter's axis the last but one.
        planes = unsmoothed.reshape(z_filter.n_columns, -1)
        z_filter.multiply(planes, out=after_z.reshape(z_filter.n_rows, -1))
        y_filter.multiply(after_z, out=after_y)
        lines = after_y.reshape(-1, x_filter.n_columns).T
        x_filter.multiply(lines, out=after_x.reshape(-1, x_filter.n_rows).T)
        return after_x.take(self._target_places)


def _kernels_by_structure(
    space: Space, sources: Array, sd: float, meshes: Sequence[str], cores: int
) -> list[tuple[Array, sparse.csr_array]]:
    """For each structure that has any of the `sources`: those, and the kernel among them."""
    hemispheres, nuclei = parts_of(space)
    mapper = partial(in_forks, cores=cores)  # SciPy's dijkstra holds the GIL
    kernels = []
    for hemisphere, mesh in zip(hemispheres, meshes_for(hemispheres, meshes), strict=True):
        is_source = np.isin(hemisphere.locations, sources)
        if is_source.any():
            kernel = mesh.kernel(hemisphere.vertices[is_source], sd, mapper)
            kernels.append((hemisphere.locations[is_source], kernel))
    for nucleus in nuclei:
        is_source = np.isin(nucleus.locations, sources)
        if is_source.any():
            indices = nucleus.grid.voxel_indices(nucleus.voxels[is_source])
            to_millimetres, _ = to_matvec(nucleus.grid.affine)  # distances need no origin
            kernel = kernel_in_space(indices.T @ to_millimetres.T, sd)
            kernels.append((nucleus.locations[is_source], kernel))
    return kernels


def surface_weights(
    space: Space, sources: Array, sd: float, meshes: Sequence[str], cores: int = 1
) -> sparse.csr_array:
    """The matrix (sources × sources) that smooths by a Gaussian of `sd` mm. Its rows sum to 1.

    Nothing passes between structures.
    """
    blocks = []
    locations_by_block = []
    for locations, kernel in _kernels_by_structure(space, sources, sd, meshes, cores):
        # The kernel's rows, with its columns moved to their places among all sources.
        places = np.searchsorted(sources, locations).astype(np.int32)
        entries = (kernel.data, places[kernel.indices], kernel.indptr)
        blocks.append(sparse.csr_array(entries, (len(places), len(sources))))
        locations_by_block.append(locations)
    weights = sparse.csr_array(sparse.vstack(blocks, "csr"))

    row_locations = np.concatenate(locations_by_block)
    is_out_of_order = np.diff(row_locations) < 0
    if is_out_of_order.any():
        weights = weights[np.argsort(row_locations)]
    entries_per_row = np.diff(weights.indptr)
    weights.data /= np.repeat(weights.sum(axis=1), entries_per_row)
    return weights
