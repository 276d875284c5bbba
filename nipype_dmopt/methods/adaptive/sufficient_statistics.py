"""Sufficient statistics that add over runs or subjects."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...decompositions import pinv
from ...glm.flexible import responsive
from ...model.splines import SplineBasis
from ...options.adaptive import AdaptiveOptions
from .alternate import Moments, learn_shape
from .folds import Fold


@dataclass(frozen=True)
class SufficientStatistics:
    """XᵀX, XᵀY (columns × voxels), each voxel's sum of squares, and the degrees of freedom.

    The columns are each condition's splines in turn.
    """

    gram: Array
    cross: Array
    squares: Array
    volumes: int

    @classmethod
    def of(cls, fold: Fold) -> "SufficientStatistics":
        squares = np.einsum("tv,tv->v", fold.data, fold.data).astype(float)
        gram, cross = fold.products()
        return cls(gram, cross.astype(float), squares, fold.dof)  # so that a run subtracts exactly

    def plus(self, other: "SufficientStatistics", sign: int = 1) -> "SufficientStatistics":
        return SufficientStatistics(
            *(a + sign * b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def conditions_present(self, size: int) -> Array:
        """Which conditions these data have, for a basis of `size` splines."""
        energies = self.gram.diagonal().reshape(-1, size).sum(axis=1)
        return energies >= 1e-4 * energies.max()

    def of_conditions(self, chosen: Array) -> "SufficientStatistics":
        rows = np.repeat(chosen, len(self.gram) // len(chosen))
        return SufficientStatistics(
            self.gram[np.ix_(rows, rows)], self.cross[rows], self.squares, self.volumes
        )

    def moments(self, voxels: Array, size: int) -> Moments:
        cross, shape = self.cross[:, voxels].astype(float), (len(self.gram) // size, size) * 2
        return Moments(
            self.gram.reshape(shape),
            (cross @ cross.T).reshape(shape),
            float(self.squares[voxels].sum()),
            self.volumes * len(voxels),
        )

    def amplitudes(self, shape: Array) -> Array:
        """β = (XθᵀXθ)⁺XθᵀY (conditions × voxels), under one `shape` θ."""
        columns = np.kron(np.eye(len(self.gram) // len(shape)), shape[:, None])
        inverse = pinv(columns.T @ self.gram @ columns, 1e-3, hermitian=True)
        return inverse @ columns.T @ self.cross


def pooled_shape(sums: SufficientStatistics, basis: SplineBasis) -> Array | None:
    """The shape in data of any units, or None where it explains little more than noise would."""
    noise = np.sqrt(np.maximum(sums.squares / sums.volumes, 1e-300))
    sums = SufficientStatistics(
        sums.gram, sums.cross / noise, sums.squares / noise**2, sums.volumes
    )
    voxels = responsive(sums.gram, sums.cross, basis)
    moments = sums.moments(voxels, basis.size)
    shape = learn_shape(moments, basis, AdaptiveOptions())
    explained = moments.given(shape.coefficients)[1] @ shape.coefficients
    stands_out = explained > 2 * len(voxels) * len(moments.gram)
    return shape.coefficients if shape.converged and stands_out else None
