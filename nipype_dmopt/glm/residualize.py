"""A run's space after one whitening for all voxels and projecting out columns of no interest."""

import numpy as np

from ..arrays import Array, decompose, project_out
from ..model.design import Design
from .fit import learn_noise
from .least_squares import LeastSquares
from .whiten import Whitener


class Residualizer:
    """Maps columns (volumes × any) into that space (kept volumes × any)."""

    def __init__(self, whiten: Whitener, kept: Array, nuisance: Array) -> None:
        self.whiten, self.kept = whiten, kept
        self.nuisance = decompose(whiten(nuisance[kept]))[0]
        self.volumes = self.nuisance.shape[0] - self.nuisance.shape[1]

    def __call__(self, columns: Array) -> Array:
        return project_out(self.whiten(columns[self.kept]), self.nuisance.astype(columns.dtype))

    def restore(self, white: Array) -> Array:
        """Design columns with a peak of 1 that span `white` in this space."""
        columns = np.zeros((len(self.kept), white.shape[1]))
        columns[self.kept] = self.whiten.undo(white)
        return columns / columns[np.abs(columns).argmax(axis=0), np.arange(white.shape[1])]


def median_whitener(data: Array, design: Design, noise_model: str) -> Whitener:
    """One whitener that suits most of these voxels."""
    solve = LeastSquares(data, design)
    noise = learn_noise(solve, design, noise_model)
    chosen, _ = noise.choose(noise.transform(solve(slice(None))[1]))
    return Whitener.of(*noise.typical(chosen), design.kept)
