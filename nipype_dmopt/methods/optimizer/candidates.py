"""Candidate models, and their weights of variance against bias."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...decompositions import pinv
from ...errors import InputError
from .problem import Problem

_EMPHASIS = {"A": 1000.0, "B": 100.0}  # the paper's suggestions (section III-D)


def real_array(values: Any, name: str, *shapes: tuple[int | None, ...]) -> Array:
    """Finite numbers in one of `shapes`, in which None stands for any size."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty(0, object)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"{name!r} must be a regular array of real numbers; it is ragged or not numeric."
        )
    if not any(
        len(shape) == array.ndim
        and all(want in (None, size) for want, size in zip(shape, array.shape, strict=True))
        for shape in shapes
    ):
        wanted = " or ".join(" × ".join(str(n or "any") for n in s) or "one number" for s in shapes)
        raise InputError(f"{name!r} has the shape {array.shape}, where {wanted} is needed.")
    if not (sound := np.abs(array) < 1e30).all():
        place = tuple(np.argwhere(~np.atleast_1d(sound))[0].tolist())
        raise InputError(f"{name!r} has a value that is not finite, at index {place}.")
    return array.astype(float, copy=False)


@dataclass(frozen=True)
class Candidates:
    """m models: `designs` Xᵢ (m × n × q), `snr` βᵢ/σᵢ (m × q), `contrasts` (m × contrasts × q),
    `weights` wᵢ and `phi` φᵢ. Pad designs that have fewer columns with zeros.
    """

    designs: Array
    snr: Array
    contrasts: Array
    weights: Array
    phi: Array

    @classmethod
    def of(
        cls, designs: Any, snr: Any, contrast: Any, weights: Any = 1.0, phi: Any = 0.5
    ) -> "Candidates":
        """Check and broadcast. `contrast` is q, m × q, or (m or 1) × contrasts × q."""
        designs = real_array(designs, "designs", (None, None, None))
        if not designs.size:
            raise InputError(f"'designs' is empty: its shape is {designs.shape}.")
        m, _, q = designs.shape
        contrast = real_array(contrast, "contrast", (q,), (m, q), (m, None, q), (1, None, q))
        contrast = contrast if contrast.ndim == 3 else contrast.reshape(-1, 1, q)
        made = cls(
            designs,
            np.broadcast_to(real_array(snr, "snr", (m, q), (q,)), (m, q)),
            np.broadcast_to(contrast, (m, *contrast.shape[1:])),
            np.broadcast_to(real_array(weights, "weights", (m,), ()), m),
            np.broadcast_to(real_array(phi, "phi", (m,), ()), m),
        )
        if (made.weights < 0).any() or not made.weights.any():
            raise InputError("'weights' must not be negative, or all zero.")
        if (made.phi < 0).any() or (made.phi > 1).any() or not made.phi @ made.weights:
            raise InputError("'phi' must be from 0 to 1, and not all zero.")
        if not made.targets.size or not made.targets.any(axis=0).all():
            raise InputError("Every candidate is null for a contrast: its snr · contrast is 0.")
        return made

    @cached_property
    def signals(self) -> Array:
        return np.einsum("mnq,mq->nm", self.designs, self.snr)

    @cached_property
    def targets(self) -> Array:
        return np.einsum("msq,mq->ms", self.contrasts, self.snr)

    @cached_property
    def best_variance(self) -> Array:
        """cᵀ(XᵀX)⁺c (m × contrasts): the variance if the true model were known."""
        inverse = pinv(self.designs.transpose(0, 2, 1) @ self.designs, 1e-13, hermitian=True)
        return np.einsum("msq,mqr,msr->ms", self.contrasts, inverse, self.contrasts)

    def with_phi(self, choice: str, emphasis: float | None = None) -> "Candidates":
        """φ by choice A (eq. 53) or B (eq. 55). They are undefined for a null candidate, which
        gets the others' median.
        """
        k = emphasis or _EMPHASIS[choice]
        size, variance = np.sum(self.targets**2, axis=1), self.best_variance.sum(axis=1)
        real = size > 0
        if choice == "A":
            phi = size[real] / (size[real] + k * variance[real])
        else:
            phi = 2 / (1 + np.sqrt(1 + 8 * (k * variance[real]) ** 2 / size[real]))
        filled = np.full(len(size), np.median(phi))
        filled[real] = phi
        return replace(self, phi=filled)

    def problem(self) -> Problem:
        on_variance = 2 * self.phi * self.weights
        on_bias = 2 * self.weights - on_variance
        return Problem(
            self.signals, self.targets, on_variance, on_bias, on_variance.sum(), len(self.signals)
        )
