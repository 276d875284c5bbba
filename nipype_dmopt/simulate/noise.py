"""Noise that is correlated in time and in space."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array

_BURN_IN = 30


def autoregressive(innovations: Array, coefficients: Sequence[float]) -> Array:
    """Filter along the first axis."""
    noise = innovations.copy()
    for row in range(1, len(noise)):
        for lag, coefficient in enumerate(coefficients[:row], 1):
            noise[row] += coefficient * noise[row - lag]
    return noise


def ar1_noise(rng: np.random.Generator, shape: tuple[int, ...], rho: float = 0.3) -> Array:
    """Stationary AR(1) noise of variance 1."""
    innovations = rng.standard_normal(shape)
    innovations[1:] *= np.sqrt(1 - rho**2)
    return autoregressive(innovations, [rho])


def smooth_fields(rng: np.random.Generator, count: int, side: int, rho: float) -> Array:
    """`count` fields on a cube (count × side³) of variance 1 and correlation ρ^(distance²)."""
    steps = np.arange(side)
    values, vectors = np.linalg.eigh(rho ** ((steps[:, None] - steps) ** 2))
    keep = values > 1e-9
    root = vectors[:, keep] * np.sqrt(values[keep])
    white = rng.standard_normal((count, *[keep.sum()] * 3))
    return np.einsum("nabc,xa,yb,zc->nxyz", white, root, root, root, optimize=True).reshape(
        count, -1
    )


def smooth_ar_noise(
    rng: np.random.Generator, volumes: int, side: int, rho: float, coefficients: Sequence[float]
) -> Array:
    """Autoregressive noise (volumes × side³) whose innovations are smooth fields."""
    return autoregressive(smooth_fields(rng, volumes + _BURN_IN, side, rho), coefficients)[
        _BURN_IN:
    ]
