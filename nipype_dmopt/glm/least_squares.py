"""Least squares in float32, which the noise model and the fit both start from."""

import numpy as np

from ..arrays import Array, Table2D, decompose, in_threads, project_out
from ..model.design import DesignMatrix

_IN_CACHE = 500  # locations


class LeastSquares:
    """Each kept volume of the data and the design is scaled by the root of any `weights`.

    The data are centred first where the design has a constant, so float32 loses nothing to the
    baseline. `basis` is orthonormal, and `back` turns its coordinates into coefficients.
    """

    def __init__(self, data: Table2D, design: DesignMatrix, weights: Array | None = None) -> None:
        self.data, self.rows = data, slice(None) if design.kept.all() else design.kept
        self.scale = np.ones(design.kept.sum()) if weights is None else np.sqrt(weights)
        self.basis, self.back = (
            design.basis
            if (self.scale == 1).all()
            else decompose(design.matrix[design.kept] * self.scale[:, None])
        )
        self.single = self.basis.astype(np.float32)
        self.centre = np.abs(project_out(self.scale, self.basis)).max() < 1e-6

    def __call__(self, voxels: slice | Array) -> tuple[Array, Array, Array]:
        """Coordinates in the basis, scaled residuals, and the sum of squares about the mean."""
        values, scale = self.data[:, voxels][self.rows], self.scale.astype(np.float32)[:, None]
        mean = np.full(len(values), 1 / len(values), values.dtype) @ values
        centred = np.asarray(values - mean, np.float32, order="C")
        centred *= scale
        total = np.einsum("tv,tv->v", centred, centred)
        residuals = centred if self.centre else np.asarray(values * scale, np.float32)
        coordinates = self.single.T @ residuals
        residuals -= self.single @ coordinates
        offset = np.outer(self.scale @ self.basis, mean) if self.centre else 0.0
        return coordinates + offset, residuals, total

    def everywhere(self, threads: int = 1) -> tuple[Array, Array]:
        """The coordinates and the scaled residuals of all locations."""
        count = self.data.shape[1]
        coordinates = np.empty((self.basis.shape[1], count))
        residuals = np.empty((len(self.scale), count), np.float32)

        def solve(start: int) -> None:
            block = slice(start, start + _IN_CACHE)
            coordinates[:, block], residuals[:, block], _ = self(block)

        starts = range(0, count, _IN_CACHE)
        in_threads(solve, starts, min(threads, len(starts) // 2))  # a thread needs enough to do
        return coordinates, residuals

    def residuals(self, threads: int = 1) -> Array:
        """The scaled residuals of all locations."""
        return self.everywhere(threads)[1]
