"""A moderated Hotelling's T² for groups with their own covariances, under many sign flips."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product

import numpy as np

from ...arrays import Array, inverse_root, spread_evenly
from ...glm.sign_flips import Symmetric, quadratic_form
from .groups import GroupDesign

_PRIOR_DOF = 5.0  # how many subjects the locations' pooled covariance counts for
_POOLED_LOCATIONS = 5000  # far more than a covariance of a few shapes needs
_ROUNDS = 10  # of Tyler's iteration; the flips are valid wherever it stops


def sphering(values: Array) -> Array:
    """The matrix that makes the typical location's second moments spherical.

    `values` is subjects × dimensions × locations. Each location counts alike, whatever its scale
    (Tyler 1987, Ann Stat 15:234). No subject's sign matters.
    """
    sample = values[:, :, spread_evenly(values.shape[2], _POOLED_LOCATIONS)].astype(float)
    moments = np.einsum("nav,nbv->vab", sample, sample)
    root = inverse_root(moments.mean(axis=0), 1e-14)
    for _ in range(_ROUNDS):
        sizes = np.einsum("vab,ab->v", moments, root @ root.T)
        root = inverse_root(np.tensordot(1 / np.maximum(sizes, 1e-30), moments, 1), 1e-14)
    return (root.T if root.size else np.eye(len(root))).astype(np.float32)


@dataclass(frozen=True)
class Hotelling:
    """The Wald statistic T² = eᵀV⁻¹e of a `contrast` of the groups' mean vectors.

    `values` (subjects × dimensions × locations) are sphered residuals under the null hypothesis.
    `contrast` is rows × groups × locations, or × 1. V is built from each group's own covariance S,
    as in Welch's test. With ν its dof and d dimensions, S is first shrunk to
    (ν·S + 5·I·tr(S)/d)/(ν + 5), which steadies it when subjects are few (after Tai and Speed
    2006, Ann Stat 34:2387). With one dimension, T² is the usual t².
    """

    design: GroupDesign
    values: Array
    contrast: Array

    @cached_property
    def _sums(self) -> Array:
        """The weighted sums over subjects that a flip needs: rows × subjects.

        With Q the design's basis and b = QᵀY, group g's residuals have the products
        YgᵀYg − (bᵀw + wᵀb)/2, for w = 2·QgᵀYg − QgᵀQg·b. The first term is blind to signs.
        """
        basis = self.design.basis
        own = [basis * members[:, None] for members in self.design.members]
        return np.vstack(
            [self.design.means, basis.T, *(2 * q.T - q.T @ q @ basis.T for q in own)]
        ).astype(np.float32)

    def _covariance(self, values: Array, b: Array, w: Array, dof: float) -> Symmetric:
        """One group's shrunk S, for every flip and location. `b` and `w` are as in `_sums`."""
        size, weight = values.shape[1], float(dof / (dof + _PRIOR_DOF))
        matrix = {}
        for i, j in combinations_with_replacement(range(size), 2):
            fitted = np.einsum("pfv,pfv->fv", b[i], w[j])
            if i != j and len(self.design.members) > 1:  # with one group, w is b
                fitted = (fitted + np.einsum("pfv,pfv->fv", b[j], w[i])) / 2
            moment = np.einsum("nv,nv->v", values[:, i], values[:, j])
            matrix[i, j] = (moment - fitted) * (weight / dof)
        spherical = sum(matrix[i, i] for i in range(size)) * ((1 / weight - 1) / size)
        return {(i, j): each + spherical if i == j else each for (i, j), each in matrix.items()}

    def squared(self, signs: Array, locations: Array) -> Array:
        """T² (flips × `locations`), with each subject's values multiplied by its sign."""
        design, values = self.design, self.values[:, :, locations]
        scale = np.sqrt(np.einsum("ndv,ndv->v", values, values, dtype=float))
        values = values / np.maximum(scale, 1e-30).astype(np.float32)
        contrast = self.contrast[:, :, locations if self.contrast.shape[2] > 1 else slice(None)]
        (subjects, size, count), groups = values.shape, len(design.members)
        weights = (self._sums[:, None] * signs).reshape(-1, subjects)
        sums = (weights @ values.transpose(1, 0, 2)).reshape(size, -1, len(signs), count)
        b, *w = np.split(sums[:, groups:], groups + 1, axis=1)
        covariances = [
            self._covariance(values[own], b, each, float(dof))
            for own, each, dof in zip(design.members, w, design.dof, strict=True)
        ]
        shares = np.einsum("riv,kij,sjv->rskv", contrast, design.unscaled, contrast)
        shares, contrast = shares.astype(np.float32), contrast.astype(np.float32)
        entries = list(product(range(len(contrast)), range(size)))
        effects = [np.einsum("gv,gfv->fv", contrast[r], sums[i, :groups]) for r, i in entries]
        matrix = {}
        for (a, (r, i)), (c, (s, j)) in combinations_with_replacement(enumerate(entries), 2):
            first, *others = (
                share * each[min(i, j), max(i, j)]
                for share, each in zip(shares[r, s], covariances, strict=True)
            )
            matrix[a, c] = sum(others, first)
        return quadratic_form(effects, matrix, 1e-9)

    def __call__(self, signs: Array, locations: Array) -> Array:
        """T² on the scale of a normal deviate, so that tests of unlike size can be compared.

        It is Bartlett's χ², and then Wilson and Hilferty's cube root. The flips give the p values,
        so this need only be rough.
        """
        size = self.values.shape[1]
        rank, dof = (
            size * len(self.contrast),
            float(self.design.dof.sum()) + _PRIOR_DOF * (size > 1),
        )
        chi_squared = np.log1p(self.squared(signs, locations) / dof) * max(dof - rank / 2, 1.0)
        variance = 2 / (9 * rank)
        return (np.cbrt(chi_squared / rank) - (1 - variance)) / variance**0.5
