"""ARMA(1,1), AR(1) and white noise, fitted to the whole spectrum and whitened exactly.

What each model predicts for the residuals' bands is computed exactly, given the design and the
censoring, which removes the design's bias as REML does.
"""

import numpy as np
from scipy import fft

from ..arrays import Array, project_out
from .blend import Blend
from .noise import Candidates, band_edges, band_members, shares_of, waves_of
from .whiten import Whitener

_DECAYS = (0.0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.88, 0.94, 0.97)
_BANDS = 24
_PRIOR_ROUNDS = 40
_MEMORIES_A_RUN = 20
_MODELS_AT_ONCE = 32


def slowest_decay(volumes: int) -> float:
    """A run cannot pin down a memory, 1/(1 − decay) volumes, that is long beside its own length."""
    return max(1 - _MEMORIES_A_RUN / volumes, 0.4)


def at_the_limit(decay: Array) -> Array:
    """Which of a grid's models have the longest memory that it allows."""
    return decay >= max(each for each in _DECAYS if each <= max(decay.max(), _DECAYS[1]))


def model_grid(noise_model: str, volumes: int) -> tuple[Array, Array]:
    """The (lag1, decay) pairs to choose among."""
    lag1, decay = _whole_grid(noise_model)
    short = decay <= slowest_decay(volumes)
    return lag1[short], decay[short]


def _whole_grid(noise_model: str) -> tuple[Array, Array]:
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
    """Models × the frequencies of `count` cosines, for a variance of 1."""
    cosine, lag1, decay = np.cos(np.pi * np.arange(count) / count), lag1[:, None], decay[:, None]
    return 1 + 2 * lag1 * (cosine - decay) / (1 - 2 * decay * cosine + decay**2)


def _lag_weights(basis: Array, kept: Array, low: int, high: int) -> Array:
    """How much the noise covariance at each lag adds to one band of the residuals."""
    n = len(kept)
    padded = fft.next_fast_len(2 * n, real=True)
    total = np.zeros(padded // 2 + 1)
    for at in range(low, high, 256):
        frequency = np.arange(at, min(at + 256, high))
        waves = np.cos(np.pi / n * np.outer(np.arange(n) + 0.5, frequency))
        waves *= np.sqrt(np.where(frequency, 2, 1) / n) * kept[:, None]
        waves[kept] = project_out(waves[kept], basis)
        total += (np.abs(fft.rfft(waves.T, padded)) ** 2).sum(axis=0)
    return fft.irfft(total, padded)[:n]


class ArmaNoise:
    """`basis` is an orthonormal basis of the design, and `sample` some voxels' residuals."""

    def __init__(self, name: str, basis: Array, kept: Array, sample: Array) -> None:
        self.lag1, self.decay = model_grid(name, len(kept))
        self.basis, self.kept, self.dof = basis, kept, basis.shape[0] - basis.shape[1]
        self.spectra = arma_spectra(self.lag1, self.decay, len(kept))
        self.slowest = at_the_limit(self.decay)
        self._whitener, self._bases = Whitener.of(self.lag1, self.decay, kept), dict[int, Array]()
        self._roots: dict[int, Array] = {}
        if len(self.lag1) > 1:
            self._candidates, self._members = self._predict()
            self._prior = self._candidates.learn_prior(self._power(sample), _PRIOR_ROUNDS)

    def _predict(self) -> tuple[Candidates, Array]:
        count = len(self.kept)
        edges = band_edges(count, _BANDS)
        bands = zip(edges[:-1], edges[1:], strict=True)
        overlap = np.array([_lag_weights(self.basis, self.kept, *band) for band in bands])
        seen = overlap[:, 0] > 0.05
        dof, overlap = overlap[seen, 0], overlap[seen, 1:]
        decays, which = np.unique(self.decay, return_inverse=True)
        tails = (decays[:, None] ** np.arange(count - 1)) @ overlap.T
        expected = 1 + 2 * self.lag1[:, None] * tails[which] / dof
        return Candidates.of(dof, expected), band_members(edges, count)[seen]

    def _power(self, residuals: Array) -> Array:
        return shares_of(self._members @ np.square(waves_of(residuals, self.kept)))

    def transform(self, residuals: Array) -> Array:
        return residuals

    def choose(self, residuals: Array) -> tuple[Blend, Array | float]:
        if len(self.lag1) == 1:
            return Blend.of_one_model(residuals.shape[1]), 1.0
        return self._candidates.choose(self._power(residuals), self._prior, self.lag1)[0], 1.0

    def typical(self, chosen: Blend) -> tuple[float, float]:
        """Medians of valid models are a valid model."""
        lag1, decay = (float(np.median(chosen.pick(each))) for each in (self.lag1, self.decay))
        return lag1, decay

    def _prepare(self, models: Array) -> None:
        """For new models: a basis of the whitened design, and the map back to `basis`."""
        new = [int(model) for model in models if model not in self._roots]
        for at in range(0, len(new), _MODELS_AT_ONCE):
            some = new[at : at + _MODELS_AT_ONCE]
            white = self._whitener(self.basis[:, :, None], np.array(some))
            for model, each in zip(some, white.transpose(2, 0, 1).copy(), strict=True):
                root = np.linalg.inv(np.linalg.cholesky(each.T @ each)).T
                self._bases[model], self._roots[model] = (each @ root).astype(np.float32), root

    def covariance(self, model: int) -> Array:
        return self._roots[model] @ self._roots[model].T

    def refit(self, residuals: Array, models: Array) -> tuple[Array, Array]:
        order = np.argsort(models, kind="stable")
        present, starts = np.unique(models[order], return_index=True)
        self._prepare(present)
        white = self._whitener(residuals.take(order, axis=1), models[order])
        squares = np.einsum("tv,tv->v", white, white)
        changes = np.empty((self.basis.shape[1], len(order)))
        for model, low, high in zip(present, starts, [*starts[1:], len(order)], strict=True):
            correction = self._bases[model].T @ white[:, low:high]
            squares[low:high] -= np.einsum("pv,pv->v", correction, correction)
            changes[:, low:high] = self._roots[model] @ correction
        back = np.argsort(order)
        return changes.take(back, axis=1), squares[back] / self.dof
