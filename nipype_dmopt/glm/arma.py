"""ARMA(1,1) spectra: the correlation at lag k ≥ 1 is lag1 · decay^(k−1)."""

import numpy as np

from ..arrays import Array

# Each has up to twice the memory of the one before.
_DECAYS = (0.0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.88, 0.94, 0.97)
_MEMORIES_A_RUN = 20  # chosen on FILM's example of 45 volumes
_SLOWEST = 0.995  # keeps the fitted model stationary and invertible


def slowest_decay(volumes: int) -> float:
    """A run cannot pin down a memory, 1/(1 − decay) volumes, that is long beside its own length."""
    return max(1 - _MEMORIES_A_RUN / volumes, 0.4)


def model_grid(noise_model: str, volumes: int) -> tuple[Array, Array]:
    """The (lag1, decay) pairs to choose among."""
    lag1, decay = _whole_grid(noise_model)
    short = decay <= slowest_decay(volumes)
    return lag1[short], decay[short]


def _whole_grid(noise_model: str) -> tuple[Array, Array]:
    """Steps are even in Fisher's z. Pairs whose spectrum nearly vanishes somewhere are left out."""
    if noise_model == "ols":
        return np.zeros(1), np.zeros(1)
    if noise_model == "ar1":
        lag1 = np.tanh(np.arange(-40, 101) * 0.025)
        return lag1, lag1
    levels = np.tanh(np.arange(-10, 43) * 0.06)
    lag1, decay = (axis.ravel() for axis in np.meshgrid(levels, _DECAYS))
    lowest_power = np.minimum(1 + 2 * lag1 / (1 - decay), 1 - 2 * lag1 / (1 + decay))
    valid = (lowest_power > 0.02) & (lag1 != 0)
    return np.append(levels, lag1[valid]), np.append(levels, decay[valid])


def arma_spectra(lag1: Array, decay: Array, count: int) -> Array:
    """Models × the frequencies x = πk/`count` of a run's cosines, for a variance of 1.

        S(x) = 1 + 2·Σₖ ρₖ·cos(kx) = 1 + 2·lag1·(cos x − decay)/(1 − 2·decay·cos x + decay²)

    `lag1` and `decay` have one value a model. They are 3dREMLfit's λ and a.
    """
    cosine, lag1, decay = np.cos(np.pi * np.arange(count) / count), lag1[:, None], decay[:, None]
    return 1 + 2 * lag1 * (cosine - decay) / (1 - 2 * decay * cosine + decay**2)


def ar1_spectrum(rho: float, count: int) -> Array:
    return arma_spectra(np.array([rho]), np.array([rho]), count)[0]


def nearest_arma(spectrum: Array, weights: Array) -> tuple[float, float]:
    """The lag1 and decay whose log spectrum is nearest, with these `weights` on the frequencies.

    With a pole a and a zero b, the spectrum is |1 − b·eⁱˣ|²/|1 − a·eⁱˣ|², decay = a, and lag1 = (a
    − b)(1 − ab)/(1 − 2ab + b²) (Box and Jenkins 1976, Time Series Analysis, ch. 3).
    """
    from scipy.optimize import least_squares

    target, cosine = np.log(spectrum), np.cos(np.pi * np.arange(len(spectrum)) / len(spectrum))

    def misfit(pole_and_zero: Array) -> Array:
        below, above = 1 + pole_and_zero[:, None] ** 2 - 2 * pole_and_zero[:, None] * cosine
        error = np.log(above / below) - target
        error -= weights @ error / weights.sum()
        return np.append(np.sqrt(weights) * error, 0.05 * pole_and_zero)  # they may cancel

    bounds = ([0, -0.9], [_SLOWEST, _SLOWEST])
    pole, zero = least_squares(misfit, [0.6, 0.3], bounds=bounds, ftol=1e-12).x
    return (pole - zero) * (1 - pole * zero) / (1 - 2 * pole * zero + zero**2), pole
