"""ARMA(1,1) spectra: the correlation at lag k ≥ 1 is lag1 · decay^(k−1).

They are the candidates for the noise models other than the default ("Other noise models" in
docs/methods.md). A spectrum has one value for each row of a run's cosine transform, so `count` is
the number of volumes. A model's *memory* is 1/(1 − decay) volumes.
"""

import numpy as np

from ..arrays import Array

# Each decay has up to twice the memory of the one before.
_DECAYS = (0.0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.88, 0.94, 0.97)
_MEMORIES_A_RUN = 20  # a run spans at least so many; chosen on FILM's example of 45 volumes
_ALWAYS_ALLOWED_DECAY = 0.4  # a round choice, so that the shortest run has some memory
# The grids of lag1, in even steps of Fisher's z: from −0.76 to 0.99, and from −0.54 to 0.99.
# The second is coarser, since it is crossed with the decays.
_AR1_FISHER_Z = np.arange(-40, 101) * 0.025
_ARMA_FISHER_Z = np.arange(-10, 43) * 0.06
_LEAST_POWER = 0.02  # of the mean; a round margin above 0, below which a model is not valid

# For `nearest_arma`.
_SLOWEST = 0.995  # keeps the fitted model stationary and invertible
_LOWEST_ZERO = -0.9  # a round bound inside the −1 at which it stops being invertible
_FIRST_POLE_AND_ZERO = (0.6, 0.3)  # a round start, with a moderate positive correlation
_PULL_TO_WHITE = 0.05  # a pole and a zero may cancel, and this slight penalty then takes both to 0
_COST_TOLERANCE = 1e-12  # so small that the search stops only where it has converged


def slowest_decay(volumes: int) -> float:
    """The highest decay that a run of so many `volumes` may be given.

    A run cannot pin down a memory, 1/(1 − decay) volumes, that is long beside its own length.
    """
    return max(1 - _MEMORIES_A_RUN / volumes, _ALWAYS_ALLOWED_DECAY)


def model_grid(noise_model: str, volumes: int) -> tuple[Array, Array]:
    """The (lag1, decay) pairs to choose among, as two arrays with one value a model.

    `noise_model` is "ols", "ar1" or "arma11".
    """
    lag1, decay = _grid_for_any_length(noise_model)
    has_short_memory = decay <= slowest_decay(volumes)
    return lag1[has_short_memory], decay[has_short_memory]


def _grid_for_any_length(noise_model: str) -> tuple[Array, Array]:
    """All (lag1, decay) pairs of a noise model, but those whose spectrum nearly vanishes somewhere.

    AR(1) models have lag1 = decay, and are among the ARMA(1,1) models too.
    """
    if noise_model == "ols":
        return np.zeros(1), np.zeros(1)
    if noise_model == "ar1":
        correlations = np.tanh(_AR1_FISHER_Z)
        return correlations, correlations
    correlations = np.tanh(_ARMA_FISHER_Z)
    lag1_grid, decay_grid = np.meshgrid(correlations, _DECAYS)
    lag1 = lag1_grid.ravel()
    decay = decay_grid.ravel()
    # The spectrum is monotonic, so it is lowest at one of its ends.
    power_at_zero = 1 + 2 * lag1 / (1 - decay)
    power_at_nyquist = 1 - 2 * lag1 / (1 + decay)
    lowest_power = np.minimum(power_at_zero, power_at_nyquist)
    is_valid = (lowest_power > _LEAST_POWER) & (lag1 != 0)
    all_lag1 = np.append(correlations, lag1[is_valid])
    all_decay = np.append(correlations, decay[is_valid])
    return all_lag1, all_decay


def frequency_cosines(count: int) -> Array:
    """cos x, at the frequencies x = πk/`count` of a run's cosine transform."""
    return np.cos(np.pi * np.arange(count) / count)


def arma_spectra(lag1: Array, decay: Array, count: int) -> Array:
    """Spectra of variance 1, as models × the frequencies x = πk/`count` of a run's cosines.

        S(x) = 1 + 2·Σₖ ρₖ·cos(kx) = 1 + 2·lag1·(cos x − decay)/(1 − 2·decay·cos x + decay²)

    `lag1` and `decay` have one value a model. They are 3dREMLfit's λ and a.
    """
    cosine = frequency_cosines(count)
    lag1 = lag1[:, None]
    decay = decay[:, None]
    numerator = 2 * lag1 * (cosine - decay)
    denominator = 1 - 2 * decay * cosine + decay**2
    return 1 + numerator / denominator


def ar1_spectrum(rho: float, count: int) -> Array:
    """The spectrum of AR(1) noise of variance 1, at the frequencies of a run of `count` volumes."""
    correlation = np.array([rho])
    return arma_spectra(correlation, correlation, count)[0]


def nearest_arma(spectrum: Array, weights: Array) -> tuple[float, float]:
    """The lag1 and decay whose log spectrum is nearest, with these `weights` on the frequencies.

    Both arrays have one value a frequency x. With a pole a and a zero b (Box and Jenkins 1976, Time
    Series Analysis, ch. 3):

        S(x) ∝ |1 − b·eⁱˣ|²/|1 − a·eⁱˣ|²,    decay = a,    lag1 = (a − b)(1 − ab)/(1 − 2ab + b²)
    """
    from scipy.optimize import least_squares

    log_spectrum = np.log(spectrum)
    cosine = frequency_cosines(len(spectrum))

    def misfit(pole_and_zero: Array) -> Array:
        roots = pole_and_zero[:, None]
        denominator, numerator = 1 + roots**2 - 2 * roots * cosine
        error = np.log(numerator / denominator) - log_spectrum
        error -= weights @ error / weights.sum()  # the level is free
        return np.append(np.sqrt(weights) * error, _PULL_TO_WHITE * pole_and_zero)

    bounds = ([0, _LOWEST_ZERO], [_SLOWEST, _SLOWEST])
    solution = least_squares(misfit, _FIRST_POLE_AND_ZERO, bounds=bounds, ftol=_COST_TOLERANCE)
    pole, zero = solution.x
    autocovariance = (pole - zero) * (1 - pole * zero)
    variance = 1 - 2 * pole * zero + zero**2
    return autocovariance / variance, pole
