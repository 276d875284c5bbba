"""Candidate models, and their weights of variance against bias.

"The paper" is Pendse et al. (2010). Each of m candidates is a model y = Xβ + noise that might be
true, with n volumes, q columns and the noise SD σ. The optimiser seeks one design that estimates
the contrasts well under all of them. See "The paper's problem" in docs/methods.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...decompositions import pinv
from ...errors import InputError
from .problem import Problem

_EMPHASIS = {"A": 1000.0, "B": 100.0}  # the paper's suggestions (section III-D)
_LARGEST_VALUE = 1e30  # anything larger counts as infinite; products of a few such stay finite
_COLLINEAR = 1e-13  # of the largest eigenvalue of XᵀX; less is rounding

_Shape = tuple[int | None, ...]  # None stands for any size


def _has_shape(array: Array, shape: _Shape) -> bool:
    if len(shape) != array.ndim:
        return False
    return all(needed in (None, size) for needed, size in zip(shape, array.shape, strict=True))


def _shape_in_words(shape: _Shape) -> str:
    if not shape:
        return "one number"
    return " × ".join(str(size or "any") for size in shape)


def real_array(values: Any, name: str, *shapes: _Shape) -> Array:
    """The `values` as floats. Refuses all but finite numbers in one of the `shapes`.

    In a shape, None stands for any size.
    """
    try:
        array = np.asarray(values)
    except ValueError:  # ragged
        array = np.empty(0, object)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"{name!r} must be a regular array of real numbers; it is ragged or not numeric."
        )
    if not any(_has_shape(array, shape) for shape in shapes):
        needed = " or ".join(map(_shape_in_words, shapes))
        raise InputError(f"{name!r} has the shape {array.shape}, where {needed} is needed.")
    is_finite = np.atleast_1d(np.abs(array) < _LARGEST_VALUE)
    if not is_finite.all():
        index = tuple(np.argwhere(~is_finite)[0].tolist())
        raise InputError(f"{name!r} has a value that is not finite, at index {index}.")
    return array.astype(float, copy=False)


@dataclass(frozen=True)
class Candidates:
    """The m models that might be true. Pad designs that have fewer columns with zeros."""

    designs: Array  # Xᵢ: m × n × q
    snr: Array  # βᵢ/σᵢ: m × q
    contrasts: Array  # cᵢ: m × contrasts × q
    weights: Array  # wᵢ: m
    phi: Array  # φᵢ: m; how much a candidate's variance matters beside its bias, from 0 to 1

    @classmethod
    def of(
        cls, designs: Any, snr: Any, contrast: Any, weights: Any = 1.0, phi: Any = 0.5
    ) -> "Candidates":
        """Check the arrays, and broadcast them to all candidates.

        `contrast` is q, m × q, or (m or 1) × contrasts × q.
        """
        designs = real_array(designs, "designs", (None, None, None))
        if not designs.size:
            raise InputError(f"'designs' is empty: its shape is {designs.shape}.")
        m, _, q = designs.shape
        contrast = real_array(contrast, "contrast", (q,), (m, q), (m, None, q), (1, None, q))
        if contrast.ndim != 3:
            contrast = contrast.reshape(-1, 1, q)
        snr = real_array(snr, "snr", (m, q), (q,))
        weights = real_array(weights, "weights", (m,), ())
        phi = real_array(phi, "phi", (m,), ())
        candidates = cls(
            designs=designs,
            snr=np.broadcast_to(snr, (m, q)),
            contrasts=np.broadcast_to(contrast, (m, *contrast.shape[1:])),
            weights=np.broadcast_to(weights, m),
            phi=np.broadcast_to(phi, m),
        )
        candidates._check_values()
        return candidates

    def _check_values(self) -> None:
        if (self.weights < 0).any() or not self.weights.any():
            raise InputError("'weights' must not be negative, or all zero.")
        is_outside = (self.phi < 0) | (self.phi > 1)
        if is_outside.any() or not self.phi @ self.weights:
            raise InputError("'phi' must be from 0 to 1, and not all zero.")
        has_target = self.targets.any(axis=0)  # for each contrast
        if not self.targets.size or not has_target.all():
            raise InputError("Every candidate is null for a contrast: its snr · contrast is 0.")

    @cached_property
    def signals(self) -> Array:
        """Each candidate's signal hᵢ = Xᵢβᵢ/σᵢ: n × m."""
        return np.einsum("mnq,mq->nm", self.designs, self.snr)

    @cached_property
    def targets(self) -> Array:
        """Each candidate's true contrast values ℓᵢ = cᵢᵀβᵢ/σᵢ: m × contrasts."""
        return np.einsum("msq,mq->ms", self.contrasts, self.snr)

    @cached_property
    def best_variance(self) -> Array:
        """The variance cᵀ(XᵀX)⁺c if the true model were known: m × contrasts."""
        grams = self.designs.mT @ self.designs
        inverses = pinv(grams, _COLLINEAR, hermitian=True)
        return np.einsum("msq,mqr,msr->ms", self.contrasts, inverses, self.contrasts)

    def with_phi(self, choice: str, emphasis: float | None = None) -> "Candidates":
        """The candidates with φ set by the paper's choice A (eq. 53) or B (eq. 55).

        With k the `emphasis` on bias, and ℓ² and the `best_variance` v summed over the contrasts:

            A: φ = ℓ²/(ℓ² + k·v),    B: φ = 2/(1 + √(1 + 8·(k·v)²/ℓ²))

        They are undefined for a null candidate, which gets the others' median.
        """
        emphasis = emphasis or _EMPHASIS[choice]
        squared_targets = np.sum(self.targets**2, axis=1)
        has_effect = squared_targets > 0
        squared_targets = squared_targets[has_effect]
        weighted_variance = emphasis * self.best_variance.sum(axis=1)[has_effect]
        if choice == "A":
            defined_phi = squared_targets / (squared_targets + weighted_variance)
        else:
            root = np.sqrt(1 + 8 * weighted_variance**2 / squared_targets)
            defined_phi = 2 / (1 + root)
        phi = np.full(len(has_effect), np.median(defined_phi))
        phi[has_effect] = defined_phi
        return replace(self, phi=phi)

    def problem(self) -> Problem:
        """What the objective needs to know of these candidates."""
        variance_weights = 2 * self.phi * self.weights
        return Problem(
            signals=self.signals,
            targets=self.targets,
            variance_weights=variance_weights,
            bias_weights=2 * self.weights - variance_weights,
            noise_weight=variance_weights.sum(),
            volumes=len(self.signals),
        )
