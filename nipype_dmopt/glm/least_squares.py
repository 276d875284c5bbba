"""Ordinary least squares in float32, which every noise model starts from."""

import numpy as np

from ..arrays import Array, Table2D, decompose, project_out
from ..model.design import Design


class LeastSquares:
    """The data are centred first where the design has a constant."""

    def __init__(self, data: Table2D, design: Design) -> None:
        self.data, self.rows = data, slice(None) if design.kept.all() else design.kept
        self.basis, self.back = decompose(design.matrix[design.kept])
        self.single = self.basis.astype(np.float32)
        self.centre = np.abs(project_out(np.ones(len(self.basis)), self.basis)).max() < 1e-6

    def __call__(self, voxels: slice | Array) -> tuple[Array, Array, Array]:
        """Coordinates in the basis, residuals, and the sum of squares about the mean."""
        values = self.data[:, voxels][self.rows]
        mean = values.mean(axis=0, dtype=float).astype(values.dtype)
        centred = np.asarray(values - mean, np.float32)
        total = np.einsum("tv,tv->v", centred, centred)
        residuals = centred if self.centre else np.array(values, np.float32)
        coordinates = self.single.T @ residuals
        residuals -= self.single @ coordinates
        offset = np.outer(self.basis.sum(axis=0), mean) if self.centre else 0.0
        return coordinates + offset, residuals, total
