"""Noise that is correlated in time and in space."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..decompositions import eigh

_BURN_IN = 30  # volumes, after which the noise has forgotten its start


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
    values, vectors = eigh(rho ** ((steps[:, None] - steps) ** 2))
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


def shaped_noise(rng: np.random.Generator, shape: tuple[int, int], density: Array) -> Array:
    """Noise of variance 1 with this `density` at even steps from 0 to the Nyquist frequency."""
    length = 2 * (len(density) - 1)
    sinusoids = np.fft.rfft(rng.standard_normal((length, shape[1])), axis=0)
    return np.fft.irfft(sinusoids * np.sqrt(density / density.mean())[:, None], axis=0)[: shape[0]]


def rhythm(rng: np.random.Generator, shape: tuple[int, int], tr: float, hertz: float) -> Array:
    """A rhythm of variance 1, such as breathing, whose rate wanders. It may be aliased."""
    steps = 2 * np.pi * hertz * tr + 0.3 * np.sqrt(tr) * rng.standard_normal(shape)
    return np.sqrt(2) * np.cos(np.cumsum(steps, axis=0) + rng.uniform(0, 2 * np.pi, shape[1]))


def scanner_noise(rng: np.random.Generator, shape: tuple[int, int], tr: float) -> Array:
    """White and 1/f noise in equal parts."""
    hertz = np.maximum(np.fft.rfftfreq(4 * shape[0], tr), 1 / (shape[0] * tr))
    return (shaped_noise(rng, shape, 1 / hertz) + rng.standard_normal(shape)) / np.sqrt(2)
