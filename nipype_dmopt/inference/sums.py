"""A linear model across subjects, at a block of locations, as a few sums over the subjects.

Flipping subjects' signs changes only those sums, so many flips are one matrix product. Subjects may
be missing at some locations, which changes only the small matrices that mix the sums.

This is the arithmetic behind `welch.py`. A *flip* gives each subject a sign. A subject may have
several values at a location, the *dimensions*, such as the changes between repeated measures. Each
*group* of subjects has a residual covariance of its own.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Array, decompose
from ..decompositions import eigh
from .design import FEWEST_GROUP_DOF, Hypothesis

# A symmetric matrix's upper triangle: from (row, column) to that entry, as flips × locations.
Symmetric = dict[tuple[int, int], Array]
_LEAST_INFORMATION = 1e-6  # of the whole sample's, in any direction of the design


def _mix_sums(matrices: Array, sums: Array) -> Array:
    """`matrices` (out × in × locations, or × 1) times `sums` (in × flips × locations)."""
    matrices = matrices.astype(sums.dtype, copy=False)
    _, n_inputs, n_locations = matrices.shape
    if n_locations == 1 and n_inputs > 1:  # one matrix product does it, and is faster
        return np.tensordot(matrices[:, :, 0], sums, axes=1)
    return np.einsum("oiv,ifv->ofv", matrices, sums)


def _locations_last(matrices: Array) -> Array:
    """From … × locations × rows × columns to … × rows × columns × locations."""
    return np.ascontiguousarray(np.moveaxis(matrices, -3, -1))


def row_products(columns: Array) -> Array:
    """Each subject's term xxᵀ of XᵀX, for X of subjects × columns: subjects × columns × columns."""
    return columns[:, :, None] * columns[:, None]


@dataclass(frozen=True)
class SharedTerms:
    """The parts of a model across subjects that all locations share.

    `members` (groups × subjects) is True where a group holds a subject. `basis` B (subjects × sums)
    holds an orthonormal basis of each group's rows of the design, and `owners` (groups × sums) is 1
    where a column is a group's.

    The design's own orthonormal basis is B·T, for the `coordinates` T (sums × the design's rank).
    `back` (columns × rank) takes a contrast of the design's columns to one of that basis.
    """

    members: Array
    basis: Array
    owners: Array
    coordinates: Array
    back: Array

    @classmethod
    def of(cls, hypothesis: Hypothesis) -> "SharedTerms":
        """The terms of the design and the groups of a `hypothesis`."""
        design_basis, back = decompose(hypothesis.matrix)
        members = hypothesis.members
        group_bases = []
        for is_member in members:
            group_basis, _ = decompose(hypothesis.matrix * is_member[:, None])
            group_bases.append(group_basis)
        ranks = [group_basis.shape[1] for group_basis in group_bases]
        owners = np.repeat(np.eye(len(members)), ranks, axis=1)
        basis = np.hstack(group_bases)
        return cls(members, basis, owners, basis.T @ design_basis, back)

    def gram(self, present: Array) -> Array:
        """N = BᵀB over the subjects who are `present`: locations × sums × sums."""
        return np.tensordot(present.T, row_products(self.basis), axes=1)

    def _information(self, gram: Array) -> Array:
        """TᵀNT, which is XᵀX in the design's orthonormal basis: locations × rank × rank."""
        return self.coordinates.T @ gram @ self.coordinates

    def fit(self, present: Array) -> tuple[Array, Array, Array]:
        """N; the inverse H of TᵀNT; and each group's residual dof, as locations × groups.

        `present` is subjects × locations. A group's dof are its subjects less their leverages.
        """
        gram = self.gram(present)
        inverse = np.linalg.inv(self._information(gram))
        hat = self.coordinates @ inverse @ self.coordinates.T
        leverages = np.einsum("vab,vab->va", hat, gram)
        group_sizes = (self.members @ present).T
        return gram, inverse, group_sizes - leverages @ self.owners.T

    def can_test(self, present: Array, dimensions: int) -> Array:
        """For each location, whether its subjects pin down the design and every variance."""
        eigenvalues, _ = eigh(self._information(self.gram(present)))
        is_determined = eigenvalues[:, 0] > _LEAST_INFORMATION
        # Elsewhere all subjects stand in, so that no matrix is singular.
        _, _, dof = self.fit(np.where(is_determined, present, 1.0))
        has_every_variance = dof.min(axis=1) >= FEWEST_GROUP_DOF
        # A covariance needs a dof for each dimension. The sum is an integer, but for rounding.
        has_full_covariance = dof.sum(axis=1) > dimensions - 0.5
        return is_determined & has_every_variance & has_full_covariance


class Block:
    """The model at some `locations`, whose `values` are subjects × dimensions × locations.

    `present` is subjects × locations, or × 1 where nobody is missing. A missing value is 0. The
    contrast `rows` are rows × the design's columns, and may have a last axis for the locations.

    B, T, N and H are as in `SharedTerms`, and R is the contrast in the design's orthonormal basis.
    With the sums u = Bᵀy, and F = THTᵀ, the estimate is RHTᵀu. Group k's residuals have the sum of
    squares yₖᵀyₖ − uᵀ(2PₖF − FPₖNF)u, where Pₖ picks its sums.

    `dof` is groups × locations. `unscaled` (groups × rows × rows × locations) is what a variance of
    1 in a group adds to the estimate's covariance.
    """

    def __init__(
        self, terms: SharedTerms, rows: Array, locations: Array, values: Array, present: Array
    ) -> None:
        self.locations = locations
        self.is_complete = bool(present.all())
        self._values = values
        self._basis = terms.basis.T

        gram, inverse, dof = terms.fit(present)
        hat = terms.coordinates @ inverse @ terms.coordinates.T  # F
        rows_by_location = np.moveaxis(np.atleast_3d(rows), 2, 0)
        contrast = rows_by_location @ terms.back
        estimator = contrast @ inverse @ terms.coordinates.T
        unscaled = []
        explained = []
        for is_in_group in terms.owners:
            group_gram = is_in_group[:, None] * gram  # PₖN
            group_hat = is_in_group[:, None] * hat  # PₖF
            unscaled.append(estimator @ group_gram @ estimator.mT)
            explained.append(group_hat + group_hat.mT - hat @ group_gram @ hat)

        self.dof = dof.T
        self.unscaled = _locations_last(np.array(unscaled))
        self._estimator = _locations_last(estimator)
        self._explained = _locations_last(np.array(explained))
        # Each group's yₖᵀyₖ (dimensions × dimensions × locations), which no flip changes.
        self._moments = []
        for is_member in terms.members:
            group_values = values[is_member]
            moments = np.einsum("niv,njv->ijv", group_values, group_values, dtype=float)
            self._moments.append(moments)

    def fit(self, signs: Array) -> tuple[Array, list[Symmetric]]:
        """The estimates (rows × dimensions × flips × locations), and each group's covariance.

        They have the precision of the `signs`: single is enough for flips, and twice as fast.
        """
        sums = self._flipped_sums(signs)
        estimates = np.stack(
            [_mix_sums(self._estimator, dimension_sums) for dimension_sums in sums], axis=1
        )
        covariances = [self._residual_covariance(group, sums) for group in range(len(self.dof))]
        return estimates, covariances

    def _flipped_sums(self, signs: Array) -> Array:
        """u = Bᵀy under the `signs` (flips × subjects): dimensions × sums × flips × locations."""
        subjects, dimensions, n_locations = self._values.shape
        weights = self._basis[:, None].astype(signs.dtype) * signs
        values = self._values.transpose(1, 0, 2).astype(signs.dtype, copy=False)
        sums = weights.reshape(-1, subjects) @ values
        return sums.reshape(dimensions, -1, len(signs), n_locations)

    def _residual_covariance(self, group: int, sums: Array) -> Symmetric:
        """The covariance between the dimensions of a `group`'s residuals, from `_flipped_sums`."""
        moments = self._moments[group].astype(sums.dtype)
        dof = self.dof[group].astype(sums.dtype)
        mixed = [_mix_sums(self._explained[group], dimension_sums) for dimension_sums in sums]
        covariance = {}
        for i, j in combinations_with_replacement(range(len(sums)), 2):
            explained = np.einsum("sfv,sfv->fv", sums[i], mixed[j])
            covariance[i, j] = (moments[i, j] - explained) / dof
        return covariance
