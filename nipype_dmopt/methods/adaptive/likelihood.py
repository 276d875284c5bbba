"""The profile likelihood of one shape θ, for several units of data with amplitudes of their own.

A unit is a subject, with all their runs. Let Xθ hold each condition's regressor under θ. With the
amplitudes fitted, and noise of unit variance (Bai et al. 2010, section 2):

    2·ln L(θ) = χ²(θ) = Σᵥ weightᵥ·yᵥᵀXθ(XθᵀXθ)⁻¹Xθᵀyᵥ

That does not change with the sign of a unit's data.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...decompositions import eigh

_LEAST_SIGNAL = 0.2  # the share of explained energy that is always taken for signal


def ridge_inverse(grams: Array) -> Array:
    """Of a stack of Gram matrices, in which a condition may be absent."""
    size = grams.shape[-1]
    ridge = 1e-6 * np.trace(grams, axis1=-2, axis2=-1) / size + 1e-100
    return np.linalg.inv(grams + ridge[..., None, None] * np.eye(size))


def as_blocks(matrix: Array, size: int) -> Array:
    """A matrix over conditions and splines, as conditions × conditions × splines × splines."""
    count = len(matrix) // size
    return matrix.reshape(count, size, count, size).transpose(0, 2, 1, 3)


def quadratic_forms(pairs: Array, shapes: Array) -> Array:
    """θᵀMθ for each block M and each of `shapes` (splines × shapes).

    From … × conditions × conditions × splines × splines to … × shapes × conditions × conditions.
    """
    size = len(shapes)
    outer = (shapes[:, None] * shapes).reshape(size**2, -1)
    found = pairs.reshape(-1, size**2) @ outer
    return np.moveaxis(found.reshape(*pairs.shape[:-2], -1), -1, -3)


@dataclass(frozen=True)
class Derivatives:
    """Each unit's `explained` χ² at a shape, and the log likelihood's derivatives there.

    `score` is units × splines. The `gauss_newton` curvature (units × splines × splines) takes the
    fitted amplitudes for true. Their squares are partly noise, so the Fisher `information` is that
    times their `reliability`, 1 − (χ² expected of noise)/χ².
    """

    explained: Array
    score: Array
    gauss_newton: Array
    reliability: Array

    @property
    def information(self) -> Array:
        return np.tensordot(self.reliability, self.gauss_newton, 1)


@dataclass(frozen=True)
class ShapeLikelihood:
    """XᵀX and a weighted (XᵀY)(XᵀY)ᵀ, and the sum of the voxels' weights, for each unit.

    The first two are units × conditions × conditions × splines × splines.
    """

    gram: Array
    scatter: Array
    weight: Array

    @classmethod
    def of(cls, gram: Array, scatter: Array, weight: float, size: int) -> "ShapeLikelihood":
        """One unit, from matrices over conditions and splines."""
        pair = [as_blocks(each, size)[None].copy() for each in (gram, scatter)]
        return cls(pair[0], pair[1], np.array([weight]))

    @classmethod
    def stack(cls, parts: Sequence["ShapeLikelihood"]) -> "ShapeLikelihood":
        return cls(
            *(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0]))
        )

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, chosen: Array) -> "ShapeLikelihood":
        return ShapeLikelihood(self.gram[chosen], self.scatter[chosen], self.weight[chosen])

    def scaled(self, factors: Array | float) -> "ShapeLikelihood":
        """The same data, counting for so much more."""
        each = np.broadcast_to(factors, self.weight.shape)
        return ShapeLikelihood(
            self.gram, self.scatter * each.reshape(-1, 1, 1, 1, 1), self.weight * each
        )

    def chi_squared(self, shapes: Array) -> Array:
        """χ² = tr[(XθᵀXθ)⁻¹·XθᵀYYᵀXθ] (units × shapes), for `shapes` (splines × shapes)."""
        return np.sum(
            ridge_inverse(quadratic_forms(self.gram, shapes))
            * quadratic_forms(self.scatter, shapes),
            (-2, -1),
        )

    def derivatives(self, shape: Array) -> Derivatives:
        """At one shape (splines), or at one for each unit (units × splines).

        With β the fitted amplitudes and r the residuals, the score is Σᵥ Σₖ βₖᵥ·Xₖᵀrᵥ. The
        curvature is that at fixed amplitudes, less what the amplitudes absorb of a change in shape
        (variable projection; Kaufman 1975, BIT 15:49).
        """
        shapes = np.broadcast_to(shape, (len(self), shape.shape[-1]))

        def times_shape(matrices: Array) -> Array:
            return np.einsum("u...i,ui->u...", matrices, shapes)

        gram, scatter = times_shape(self.gram), times_shape(self.scatter)
        inverse = ridge_inverse(times_shape(gram))
        products = inverse @ times_shape(scatter) @ inverse  # of the amplitudes, summed over voxels
        explained = np.sum(inverse * times_shape(scatter), axis=(1, 2))
        score = np.einsum("uab,uabi->ui", inverse, scatter) - np.einsum(
            "uab,uabi->ui", products, gram
        )
        fixed_amplitudes = np.einsum(
            "uab,uabij->uij", products, self.gram
        )  # if the amplitudes could not follow
        mixed = np.einsum("uab,uaci->ubci", products, gram)
        absorbed = np.einsum("ubci,ubcj->uij", mixed, inverse[:, None] @ gram)
        noise = self.weight * np.sum(inverse * times_shape(gram), axis=(1, 2))
        reliability = np.clip(1 - noise / np.maximum(explained, 1e-100), _LEAST_SIGNAL, 1)
        return Derivatives(explained, score, fixed_amplitudes - absorbed, reliability)

    def compact(self, shape: Array, kept: int) -> "ShapeLikelihood":
        """One unit in its `kept` strongest mixtures of conditions, the others fitted under `shape`.

        So every subject's summary has one small size, whatever its conditions.
        """
        count, size = self.gram.shape[1], len(shape)
        information, explained = (each[0] @ shape @ shape for each in (self.gram, self.scatter))
        values, vectors = eigh(ridge_inverse(information))
        root = vectors * np.sqrt(values)
        mixtures = root @ eigh(root.T @ explained @ root)[1][:, ::-1]
        mixtures = np.pad(mixtures, ((0, 0), (0, max(kept - count, 0))))
        gram, scatter = (
            each[0].transpose(0, 2, 1, 3).reshape(count * size, -1)
            for each in (self.gram, self.scatter)
        )
        wanted = np.kron(mixtures[:, :kept], np.eye(size))
        others = np.kron(mixtures[:, kept:], shape[:, None])  # orthonormal under `gram`
        wanted -= others @ (others.T @ gram @ wanted)
        small = [as_blocks(wanted.T @ each @ wanted, size)[None].copy() for each in (gram, scatter)]
        return ShapeLikelihood(small[0], small[1], self.weight)
