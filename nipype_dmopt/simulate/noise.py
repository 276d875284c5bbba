"""Noise that is correlated in time and in space."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..decompositions import eigh

_BURN_IN = 30  # volumes, after which the noise has forgotten its start
_LEAST_EIGENVALUE = 1e-9  # of a correlation matrix; a smaller one adds nothing to a field
_PHASE_WANDER = 0.3  # radians a root second; a round choice, which widens a rhythm's peak
_SERIES_LENGTH = 4  # runs; 1/f noise is cut from a longer series, so that it does not wrap around


def autoregressive(innovations: Array, coefficients: Sequence[float]) -> Array:
    """Autoregressive noise along the first axis: x[t] = innovation[t] + Σₖ aₖ·x[t − k].

    The `coefficients` aₖ start at lag 1.
    """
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
    positions = np.arange(side)
    squared_distances = (positions[:, None] - positions) ** 2
    eigenvalues, eigenvectors = eigh(rho**squared_distances)
    is_kept = eigenvalues > _LEAST_EIGENVALUE
    # The correlation is a product over the axes, so one axis's root is applied along each.
    root = eigenvectors[:, is_kept] * np.sqrt(eigenvalues[is_kept])
    rank = root.shape[1]
    white = rng.standard_normal((count, rank, rank, rank))
    fields = np.einsum("nabc,xa,yb,zc->nxyz", white, root, root, root, optimize=True)
    return fields.reshape(count, -1)


def smooth_ar_noise(
    rng: np.random.Generator, volumes: int, side: int, rho: float, coefficients: Sequence[float]
) -> Array:
    """Autoregressive noise (volumes × side³) whose innovations are smooth fields."""
    innovations = smooth_fields(rng, volumes + _BURN_IN, side, rho)
    return autoregressive(innovations, coefficients)[_BURN_IN:]


def shaped_noise(rng: np.random.Generator, shape: tuple[int, int], density: Array) -> Array:
    """Noise of variance 1 with this `density` at even steps from 0 to the Nyquist frequency."""
    volumes, locations = shape
    length = 2 * (len(density) - 1)
    sinusoids = np.fft.rfft(rng.standard_normal((length, locations)), axis=0)
    gains = np.sqrt(density / density.mean())
    return np.fft.irfft(sinusoids * gains[:, None], axis=0)[:volumes]


def rhythm(rng: np.random.Generator, shape: tuple[int, int], tr: float, hertz: float) -> Array:
    """A rhythm of variance 1, such as breathing, whose rate wanders. It may be aliased."""
    mean_step = 2 * np.pi * hertz * tr  # radians a volume
    step_sd = _PHASE_WANDER * np.sqrt(tr)
    steps = mean_step + step_sd * rng.standard_normal(shape)
    first_phases = rng.uniform(0, 2 * np.pi, shape[1])
    return np.sqrt(2) * np.cos(np.cumsum(steps, axis=0) + first_phases)


def scanner_noise(rng: np.random.Generator, shape: tuple[int, int], tr: float) -> Array:
    """White and 1/f noise in equal parts, of variance 1. Below one cycle a run it is level."""
    volumes = shape[0]
    hertz = np.fft.rfftfreq(_SERIES_LENGTH * volumes, tr)
    hertz = np.maximum(hertz, 1 / (volumes * tr))
    noise = shaped_noise(rng, shape, 1 / hertz) + rng.standard_normal(shape)
    return noise / np.sqrt(2)
