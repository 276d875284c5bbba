"""A run's space after one whitening for all voxels and projecting out columns of no interest."""

import numpy as np

from ..arrays import Array, decompose, project_out
from ..model.design import Design
from .fit import choose_noise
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
    """The whitener for these voxels' median noise. Medians of valid models are a valid model."""
    model, lag1, decay = choose_noise(data, design, noise_model)
    return Whitener.of(np.median(model.pick(lag1)), np.median(model.pick(decay)), design.kept)
