"""Estimate each voxel's noise model from least-squares residuals.

Residuals are summarised as power in frequency bands. What each model on a grid predicts for those
bands is computed exactly, given the design and the censoring, which removes the design's bias as
REML does. The grid's prior is learned from all voxels (empirical Bayes), so a short run leans on
the other voxels and a long one does not.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..arrays import Array, project_out
from .blend import Blend

_BANDS = 24
_PRIOR_ROUNDS = 40
_MEMORIES_A_RUN = 20
_NEAR_TIE = 1e-4  # a relative gap in distance; about a thirtieth of that between AR(1) neighbours


def slowest_decay(volumes: int) -> float:
    """A run cannot pin down a memory, 1/(1 − decay) volumes, that is long beside its own length."""
    return max(1 - _MEMORIES_A_RUN / volumes, 0.4)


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
    decays = [0.0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.88, 0.94, 0.97]
    lag1, decay = (axis.ravel() for axis in np.meshgrid(levels, decays))
    lowest_power = np.minimum(1 + 2 * lag1 / (1 - decay), 1 - 2 * lag1 / (1 + decay))
    valid = (lowest_power > 0.02) & (lag1 != 0)
    return np.append(levels, lag1[valid]), np.append(levels, decay[valid])


@dataclass(frozen=True)
class Spectra:
    """Frequency bands of a run's residuals, and the power that each noise model predicts."""

    kept: Array
    members: Array  # bands × frequencies
    dof: Array  # bands
    expected: Array  # models × bands, with a dof-weighted geometric mean of 1

    @classmethod
    def of(cls, basis: Array, kept: Array, lag1: Array, decay: Array) -> "Spectra":
        """`basis` is an orthonormal basis of the design on the kept volumes."""
        n = len(kept)
        edges = np.unique(np.round(n * np.linspace(0, 1, _BANDS + 1) ** 1.7).astype(int))
        bands = list(zip(edges[:-1], edges[1:], strict=True))
        overlap = np.array([_lag_weights(basis, kept, low, high) for low, high in bands])
        members = np.array([(np.arange(n) >= low) & (np.arange(n) < high) for low, high in bands])
        seen = overlap[:, 0] > 0.05
        dof, overlap = overlap[seen, 0], overlap[seen, 1:]
        decays, which = np.unique(decay, return_inverse=True)
        tails = (decays[:, None] ** np.arange(n - 1)) @ overlap.T
        expected = 1 + 2 * lag1[:, None] * tails[which] / dof
        expected /= np.exp(np.log(expected) @ dof / dof.sum())[:, None]
        return cls(kept, members[seen].astype(np.float32), dof, expected)

    def power(self, residuals: Array) -> Array:
        """The share of power (bands × voxels) in residuals (kept × voxels)."""
        if not self.kept.all():
            filled = np.zeros((len(self.kept), residuals.shape[1]), residuals.dtype)
            filled[self.kept] = residuals
            residuals = filled
        waves = fft.dct(residuals, axis=0, norm="ortho")
        power = self.members @ np.square(waves, out=waves) + np.float32(1e-30)
        return power / power.sum(axis=0)

    def _likelihood(self, power: Array) -> tuple[Array, Array]:
        misfit = (1 / self.expected).astype(np.float32) @ power
        score = np.log(misfit)
        score -= score.min(axis=0)
        score *= np.float32(-self.dof.sum() / 2)
        return np.exp(np.maximum(score, -40, out=score), out=score), misfit

    def learn_prior(self, power: Array) -> Array:
        """How common each model is among these voxels, by expectation-maximisation."""
        likelihood = self._likelihood(power)[0].astype(float)
        prior = np.full(len(likelihood), 1 / len(likelihood))
        for _ in range(_PRIOR_ROUNDS):
            counts = prior * (likelihood @ (1 / (prior @ likelihood))) + 1 / len(prior)
            prior = counts / counts.sum()
        return prior

    def choose(self, power: Array, prior: Array) -> Blend:
        """For each voxel, the model nearest to its posterior mean spectrum, and any rival."""
        posterior, level = self._likelihood(power)
        posterior *= level
        spectrum = posterior.T @ (self.expected * self.dof * prior[:, None]).astype(np.float32)
        return _nearest(spectrum, 1 / self.expected)


def _nearest(spectrum: Array, precision: Array) -> Blend:
    """For spectra (voxels × bands), the models of least `spectrum @ precision.T`.

    A model's weight is its lead on a cut-off: a near tie above the best, or else the third best.
    """
    distance = spectrum @ precision.T.astype(np.float32)
    first = distance.argmin(axis=1)
    second, share = first.copy(), np.zeros(len(first), np.float32)
    least = np.take_along_axis(distance, first[:, None], axis=1)
    close = np.flatnonzero(np.count_nonzero(distance < least * (1 + 1.1 * _NEAR_TIE), axis=1) > 1)
    exact = spectrum[close] @ precision.T  # in float64, since float32 gaps are mostly rounding
    ranked = np.argpartition(exact, (0, 1, 2), axis=1)[:, :3]
    best, rival, third = np.take_along_axis(exact, ranked, axis=1).T
    cutoff = np.minimum(best * (1 + _NEAR_TIE), third)
    lead = np.maximum(cutoff - rival, 0)
    first[close], second[close] = ranked[:, 0], np.where(lead > 0, ranked[:, 1], ranked[:, 0])
    share[close] = lead / np.maximum(lead + cutoff - best, 1e-300)
    return Blend(first, second, share)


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
