"""The fit of one shape to several units of data, each with amplitudes of its own.

A unit is a subject, or all of one subject's runs. With the amplitudes fitted, a shape's log
likelihood is half the energy that it explains. That does not change with the sign of a unit's data.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...decompositions import eigh

_LEAST_SIGNAL = 0.2  # the share of explained energy that is always taken for signal


def inverse_of(grams: Array) -> Array:
    """Of a stack of Gram matrices, in which a condition may be absent."""
    size = grams.shape[-1]
    ridge = 1e-6 * np.trace(grams, axis1=-2, axis2=-1) / size + 1e-100
    return np.linalg.inv(grams + ridge[..., None, None] * np.eye(size))


def by_pairs(matrix: Array, size: int) -> Array:
    """A matrix over conditions and splines, as conditions × conditions × splines × splines."""
    count = len(matrix) // size
    return matrix.reshape(count, size, count, size).transpose(0, 2, 1, 3)


def under(pairs: Array, shapes: Array) -> Array:
    """For matrices `by_pairs`, each shape's own: … × shapes × conditions × conditions."""
    size = len(shapes)
    outer = (shapes[:, None] * shapes).reshape(size**2, -1)
    found = pairs.reshape(-1, size**2) @ outer
    return np.moveaxis(found.reshape(*pairs.shape[:-2], -1), -1, -3)


@dataclass(frozen=True)
class Slope:
    """Each unit's `energy` at a shape, and the log likelihood's gradient and curvature there.

    The `apparent` curvature takes the fitted amplitudes at their word. Only a `share` is real.
    """

    energy: Array
    score: Array
    apparent: Array
    share: Array

    @property
    def information(self) -> Array:
        return np.tensordot(self.share, self.apparent, 1)


@dataclass(frozen=True)
class Units:
    """XᵀX and a weighted (XᵀY)(XᵀY)ᵀ, each units × `by_pairs`, and the sum of the weights."""

    gram: Array
    scatter: Array
    weight: Array

    @classmethod
    def of(cls, gram: Array, scatter: Array, weight: float, size: int) -> "Units":
        """One unit, from matrices over conditions and splines."""
        pair = [by_pairs(each, size)[None].copy() for each in (gram, scatter)]
        return cls(pair[0], pair[1], np.array([weight]))

    @classmethod
    def stack(cls, parts: Sequence["Units"]) -> "Units":
        return cls(
            *(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0]))
        )

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, chosen: Array) -> "Units":
        return Units(self.gram[chosen], self.scatter[chosen], self.weight[chosen])

    def scaled(self, factors: Array | float) -> "Units":
        """The same data, counting for so much more."""
        each = np.broadcast_to(factors, self.weight.shape)
        return Units(self.gram, self.scatter * each.reshape(-1, 1, 1, 1, 1), self.weight * each)

    def energies(self, shapes: Array) -> Array:
        """What each shape (splines × shapes) explains in each unit."""
        return np.sum(inverse_of(under(self.gram, shapes)) * under(self.scatter, shapes), (-2, -1))

    def slope(self, shape: Array) -> Slope:
        """At one shape (splines), or at one for each unit (units × splines)."""
        shapes = np.broadcast_to(shape, (len(self), shape.shape[-1]))

        def times_shape(matrices: Array) -> Array:
            return np.einsum("u...i,ui->u...", matrices, shapes)

        gram, scatter = times_shape(self.gram), times_shape(self.scatter)
        inverse = inverse_of(times_shape(gram))
        products = inverse @ times_shape(scatter) @ inverse  # of the amplitudes, summed over voxels
        energy = np.sum(inverse * times_shape(scatter), axis=(1, 2))
        score = np.einsum("uab,uabi->ui", inverse, scatter) - np.einsum(
            "uab,uabi->ui", products, gram
        )
        held = np.einsum(
            "uab,uabij->uij", products, self.gram
        )  # if the amplitudes could not follow
        mixed = np.einsum("uab,uaci->ubci", products, gram)
        followed = np.einsum("ubci,ubcj->uij", mixed, inverse[:, None] @ gram)
        noise = self.weight * np.sum(inverse * times_shape(gram), axis=(1, 2))
        share = np.clip(1 - noise / np.maximum(energy, 1e-100), _LEAST_SIGNAL, 1)
        return Slope(energy, score, held - followed, share)

    def compact(self, shape: Array, kept: int) -> "Units":
        """One unit in its `kept` strongest mixtures of conditions, the others fitted under `shape`.

        So every subject's summary has one small size, whatever its conditions.
        """
        count, size = self.gram.shape[1], len(shape)
        own, explained = (each[0] @ shape @ shape for each in (self.gram, self.scatter))
        values, vectors = eigh(inverse_of(own))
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
        small = [by_pairs(wanted.T @ each @ wanted, size)[None].copy() for each in (gram, scatter)]
        return Units(small[0], small[1], self.weight)
