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
class Pool:
    """XᵀX, XᵀY, each voxel's sum of squares, and the degrees of freedom."""

    gram: Array
    cross: Array
    squares: Array
    volumes: int

    @classmethod
    def of(cls, fold: Fold) -> "Pool":
        squares = np.einsum("tv,tv->v", fold.data, fold.data).astype(float)
        gram, cross = fold.products()
        return cls(gram, cross.astype(float), squares, fold.dof)  # so that a run subtracts exactly

    def plus(self, other: "Pool", sign: int = 1) -> "Pool":
        return Pool(
            *(a + sign * b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def conditions_present(self, size: int) -> Array:
        """Which conditions these data have, for a basis of `size` splines."""
        energies = self.gram.diagonal().reshape(-1, size).sum(axis=1)
        return energies >= 1e-4 * energies.max()

    def of_conditions(self, chosen: Array) -> "Pool":
        rows = np.repeat(chosen, len(self.gram) // len(chosen))
        return Pool(self.gram[np.ix_(rows, rows)], self.cross[rows], self.squares, self.volumes)

    def moments(self, voxels: Array, size: int) -> Moments:
        cross, shape = self.cross[:, voxels].astype(float), (len(self.gram) // size, size) * 2
        return Moments(
            self.gram.reshape(shape),
            (cross @ cross.T).reshape(shape),
            float(self.squares[voxels].sum()),
            self.volumes * len(voxels),
        )

    def amplitudes(self, shape: Array) -> Array:
        columns = np.kron(np.eye(len(self.gram) // len(shape)), shape[:, None])
        inverse = pinv(columns.T @ self.gram @ columns, 1e-3, hermitian=True)
        return inverse @ columns.T @ self.cross


def pooled_shape(pool: Pool, basis: SplineBasis) -> Array | None:
    """The shape in data of any units, or None where it explains little more than noise would."""
    noise = np.sqrt(np.maximum(pool.squares / pool.volumes, 1e-300))
    pool = Pool(pool.gram, pool.cross / noise, pool.squares / noise**2, pool.volumes)
    voxels = responsive(pool.gram, pool.cross, basis)
    moments = pool.moments(voxels, basis.size)
    shape = learn_shape(moments, basis, AdaptiveOptions())
    explained = moments.given(shape.coefficients)[1] @ shape.coefficients
    stands_out = explained > 2 * len(voxels) * len(moments.gram)
    return shape.coefficients if shape.converged and stands_out else None
