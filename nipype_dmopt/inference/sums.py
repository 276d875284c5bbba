"""A linear model across subjects, at a block of locations, as a few sums over the subjects.

Flipping subjects' signs changes only those sums, so many flips are one matrix product. Subjects may
be missing at some locations, which changes only the small matrices that mix the sums.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Array, decompose
from ..decompositions import eigh
from .design import FEWEST_GROUP_DOF, Hypothesis

Symmetric = dict[tuple[int, int], Array]  # the upper triangle of a matrix a flip and location
_LEAST_INFORMATION = 1e-6  # of the whole sample's, in any direction of the design


def _mixed(matrices: Array, sums: Array) -> Array:
    """`matrices` (out × in × locations, or × 1) times `sums` (in × flips × locations)."""
    matrices = matrices.astype(sums.dtype, copy=False)
    if matrices.shape[2] == 1 and matrices.shape[1] > 1:
        return np.tensordot(matrices[:, :, 0], sums, 1)
    return np.einsum("oiv,ifv->ofv", matrices, sums)


@dataclass(frozen=True)
class SharedTerms:
    """What all locations share.

    `basis` B (subjects × sums) holds an orthonormal basis of each group's rows of the design, and
    `owners` (groups × sums) says whose each column is. The design's own orthonormal basis is B·T,
    for the `coordinates` T. `back` takes a contrast of the design's columns to one of that basis.
    """

    members: Array
    basis: Array
    owners: Array
    coordinates: Array
    back: Array

    @classmethod
    def of(cls, hypothesis: Hypothesis) -> "SharedTerms":
        design, back = decompose(hypothesis.matrix)
        members = hypothesis.members
        bases = [decompose(hypothesis.matrix * group[:, None])[0] for group in members]
        owners = np.repeat(np.eye(len(bases)), [basis.shape[1] for basis in bases], axis=1)
        basis = np.hstack(bases)
        return cls(members, basis, owners, basis.T @ design, back)

    def gram(self, present: Array) -> Array:
        """N = BᵀB over the subjects who are `present`: locations × sums × sums."""
        return np.tensordot(present.T, self.basis[:, :, None] * self.basis[:, None], 1)

    def fit(self, present: Array) -> tuple[Array, Array, Array]:
        """N; the inverse H of TᵀNT; and each group's residual dof, as locations × groups."""
        gram = self.gram(present)
        inverse = np.linalg.inv(self.coordinates.T @ gram @ self.coordinates)
        leverages = np.einsum("vab,vab->va", self.coordinates @ inverse @ self.coordinates.T, gram)
        return gram, inverse, (self.members @ present).T - leverages @ self.owners.T

    def can_test(self, present: Array, dimensions: int) -> Array:
        """For each location, whether its subjects pin down the design and every variance."""
        information = self.coordinates.T @ self.gram(present) @ self.coordinates
        is_determined = eigh(information)[0][:, 0] > _LEAST_INFORMATION
        dof = self.fit(np.where(is_determined, present, 1.0))[2]
        has_residuals = (dof.min(axis=1) >= FEWEST_GROUP_DOF) & (dof.sum(axis=1) > dimensions - 0.5)
        return is_determined & has_residuals


class Block:
    """The model at some `locations`, whose `values` are subjects × dimensions × locations.

    `present` is subjects × locations, or × 1 where nobody is missing. A missing value is 0.
    With the sums u = Bᵀy, and F = THTᵀ, the estimate of the contrast `rows` R is RHTᵀu. Group k's
    residuals have the sum of squares yₖᵀyₖ − uᵀ(2PₖF − FPₖNF)u, where Pₖ picks its sums.

    `dof` is groups × locations. `unscaled` (groups × rows × rows × locations) is what a variance of
    1 in a group adds to the estimate's covariance.
    """

    def __init__(
        self, summing: SharedTerms, rows: Array, locations: Array, values: Array, present: Array
    ) -> None:
        self.locations, self._values = locations, values
        self._basis = summing.basis.T

        gram, inverse, dof = summing.fit(present)
        fitting = summing.coordinates @ inverse @ summing.coordinates.T
        contrast = np.moveaxis(np.atleast_3d(rows), 2, 0) @ summing.back
        estimator = contrast @ inverse @ summing.coordinates.T
        unscaled, explained = [], []
        for owned in summing.owners:
            group_gram = owned[:, None] * gram
            unscaled.append(estimator @ group_gram @ estimator.swapaxes(1, 2))
            crossed = owned[:, None] * fitting
            explained.append(crossed + crossed.swapaxes(1, 2) - fitting @ group_gram @ fitting)

        def by_location(matrices: Array) -> Array:
            return np.ascontiguousarray(np.moveaxis(matrices, -3, -1))

        self.dof = dof.T
        self.unscaled = by_location(np.array(unscaled))
        self._estimator = by_location(estimator)
        self._explained = by_location(np.array(explained))
        self._moments = [
            np.einsum("niv,njv->ijv", values[group], values[group], dtype=float)
            for group in summing.members
        ]

    def fit(self, signs: Array) -> tuple[Array, list[Symmetric]]:
        """The estimates (rows × dimensions × flips × locations), and each group's covariance.

        They have the precision of the `signs`: single is enough for flips, and twice as fast.
        """
        subjects, dimensions, count = self._values.shape
        weights = (self._basis[:, None].astype(signs.dtype) * signs).reshape(-1, subjects)
        sums = (weights @ self._values.transpose(1, 0, 2).astype(signs.dtype, copy=False)).reshape(
            dimensions, -1, len(signs), count
        )
        estimates = np.stack([_mixed(self._estimator, of_one) for of_one in sums], axis=1)

        covariances = []
        for explained, moments, dof in zip(self._explained, self._moments, self.dof, strict=True):
            moments, dof = moments.astype(signs.dtype), dof.astype(signs.dtype)
            mixed = [_mixed(explained, of_one) for of_one in sums]
            covariances.append({
                (i, j): (moments[i, j] - np.einsum("sfv,sfv->fv", sums[i], mixed[j])) / dof
                for i, j in combinations_with_replacement(range(dimensions), 2)
            })  # fmt: skip
        return estimates, covariances
