"""Least squares in float32, which the noise model and the fit both start from.

A *kept* volume is one that is not censored.
"""

import numpy as np

from ..arrays import Array, Table2D, consecutive_slices, decompose, in_threads, project_out
from ..model.design import DesignMatrix

_LOCATIONS_AT_ONCE = 500  # which then stay in the cache
_FEWEST_BLOCKS_A_THREAD = 2  # a thread needs enough to do
_ROUNDING = 1e-6  # a design that leaves less than this of a constant has one


class LeastSquares:
    """The least-squares fit of a design to `data` (volumes × locations), on the kept volumes.

    Each kept volume of the data and the design is multiplied by its `scale`, the root of its
    entry in `weights`, if those are given. `basis` (kept volumes × rank) is an orthonormal basis of
    the scaled design, and `back` (columns × rank) turns its coordinates into coefficients.

    The data are centred first where the design has a constant, so float32 loses nothing to the
    baseline.
    """

    def __init__(self, data: Table2D, design: DesignMatrix, weights: Array | None = None) -> None:
        self.data = data
        self._kept_rows: Array | slice = design.kept
        if design.kept.all():
            self._kept_rows = slice(None)  # which copies nothing

        if weights is None:
            self.scale = np.ones(design.kept.sum())
        else:
            self.scale = np.sqrt(weights)
        if (self.scale == 1).all():
            self.basis, self.back = design.basis
        else:
            scaled_design = design.matrix[design.kept] * self.scale[:, None]
            self.basis, self.back = decompose(scaled_design)
        self._basis_float32 = self.basis.astype(np.float32)

        left_of_constant = project_out(self.scale, self.basis)
        self._has_constant = np.abs(left_of_constant).max() < _ROUNDING

    def __call__(self, voxels: slice | Array) -> tuple[Array, Array, Array]:
        """Coordinates in the basis, scaled residuals, and the sum of squares about the mean.

        They are rank × voxels, kept volumes × voxels, and one value a voxel.
        """
        values = self.data[:, voxels][self._kept_rows]
        scale = self.scale.astype(np.float32)[:, None]
        volumes = len(values)
        mean = np.full(volumes, 1 / volumes, values.dtype) @ values
        centred = np.asarray(values - mean, np.float32, order="C")
        centred *= scale
        total_squares = np.einsum("tv,tv->v", centred, centred)

        coordinates_of_mean: Array | float
        if self._has_constant:
            residuals = centred
            coordinates_of_mean = np.outer(self.scale @ self.basis, mean)
        else:
            residuals = np.asarray(values * scale, np.float32)
            coordinates_of_mean = 0.0
        coordinates = self._basis_float32.T @ residuals
        residuals -= self._basis_float32 @ coordinates
        return coordinates + coordinates_of_mean, residuals, total_squares

    def everywhere(self, threads: int = 1) -> tuple[Array, Array]:
        """The coordinates and the scaled residuals of all locations."""
        n_locations = self.data.shape[1]
        volumes, rank = self.basis.shape
        coordinates = np.empty((rank, n_locations))
        residuals = np.empty((volumes, n_locations), np.float32)

        def solve(block: slice) -> None:
            coordinates[:, block], residuals[:, block], _ = self(block)

        blocks = consecutive_slices(n_locations, _LOCATIONS_AT_ONCE)
        useful_threads = min(threads, len(blocks) // _FEWEST_BLOCKS_A_THREAD)
        in_threads(solve, blocks, useful_threads)
        return coordinates, residuals

    def residuals(self, threads: int = 1) -> Array:
        """The scaled residuals of all locations."""
        _, residuals = self.everywhere(threads)
        return residuals
