"""Choose each voxel's noise among candidate spectra, from the power in its residuals' bands.

The candidates' prior is learned from all voxels (empirical Bayes), so a short run leans on the
other voxels and a long one does not.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..arrays import Array
from .blend import Blend

_IN_CACHE = 512  # voxels
_NEAR_TIE = 1e-4  # a relative gap in distance; about a thirtieth of that between AR(1) neighbours


def band_edges(count: int, bands: int) -> Array:
    """Edges among `count` frequencies, closer at the low end."""
    return np.unique(np.round(count * np.linspace(0, 1, bands + 1) ** 1.7).astype(int))


def band_members(edges: Array, count: int) -> Array:
    """Bands × frequencies."""
    every = np.arange(count)
    return ((every >= edges[:-1, None]) & (every < edges[1:, None])).astype(np.float32)


def waves_of(values: Array, kept: Array) -> Array:
    """The cosine transform of kept rows, with zeros for the censored ones."""
    if not kept.all():
        filled = np.zeros((len(kept), values.shape[1]), values.dtype)
        filled[kept] = values
        values = filled
    return fft.dct(values, axis=0, norm="ortho")


def shares_of(power: Array) -> Array:
    power = power + np.float32(1e-30)
    return power / power.sum(axis=0)


@dataclass(frozen=True)
class Candidates:
    """The power that each candidate predicts for a degree of freedom in each band."""

    dof: Array  # bands
    expected: Array  # models × bands, with a dof-weighted geometric mean of 1

    @classmethod
    def of(cls, dof: Array, expected: Array) -> "Candidates":
        return cls(dof, expected / np.exp(np.log(expected) @ dof / dof.sum())[:, None])

    def _likelihood(self, power: Array) -> tuple[Array, Array]:
        misfit = (1 / self.expected).astype(np.float32) @ power
        score = np.log(misfit)
        score -= score.min(axis=0)
        score *= np.float32(-self.dof.sum() / 2)
        return np.exp(np.maximum(score, -40, out=score), out=score), misfit

    def learn_prior(self, power: Array, rounds: int, start: Array | None = None) -> Array:
        """How common each model is among these voxels, by expectation-maximisation."""
        likelihood = self._likelihood(power)[0].astype(float)
        prior = np.full(len(likelihood), 1 / len(likelihood)) if start is None else start
        for _ in range(rounds):
            counts = prior * (likelihood @ (1 / (prior @ likelihood))) + 1 / len(prior)
            prior = counts / counts.sum()
        return prior

    def posterior_mean(self, power: Array, prior: Array, values: Array) -> Array:
        """Of the voxel's level times each model's row of `values`: voxels × values."""
        posterior, level = self._likelihood(power)
        total = prior.astype(np.float32) @ posterior
        posterior *= level
        return posterior.T @ (values * prior[:, None]).astype(np.float32) / total[:, None]

    def choose(self, power: Array, prior: Array, feature: Array) -> tuple[Blend, Array]:
        """For each voxel, the model nearest to its posterior mean spectrum, and any rival.

        Also the posterior variance of a `feature` of the models.
        """
        values = np.column_stack(
            [self.expected * self.dof, np.vander(feature - prior @ feature, 3)]
        )
        blends, doubts, precision = [], [], 1 / self.expected
        for at in range(0, power.shape[1], _IN_CACHE):
            means = self.posterior_mean(power[:, at : at + _IN_CACHE], prior, values)
            second, first = means[:, -3:-1].T / means[:, -1]
            blends.append(_nearest(means[:, :-3], precision))
            doubts.append(np.maximum(second - first**2, 0))
        return Blend.joined(blends), np.concatenate(doubts)


def _nearest(spectrum: Array, precision: Array) -> Blend:
    """For spectra (voxels × bands), the models of least `spectrum @ precision.T`.

    A model's weight is its lead on a cut-off: a near tie above the best, or else the third best.
    """
    distance = spectrum @ precision.T.astype(np.float32)
    voxels, first = np.arange(len(distance)), distance.argmin(axis=1)
    second, share = first.copy(), np.zeros(len(first), np.float32)
    least, distance[voxels, first] = distance[voxels, first], np.inf
    close = np.flatnonzero(
        distance[voxels, distance.argmin(axis=1)] < least * (1 + 1.1 * _NEAR_TIE)
    )
    exact = spectrum[close] @ precision.T  # in float64, since float32 gaps are mostly rounding
    ranked = np.argpartition(exact, (0, 1, 2), axis=1)[:, :3]
    best, rival, third = np.take_along_axis(exact, ranked, axis=1).T
    cutoff = np.minimum(best * (1 + _NEAR_TIE), third)
    lead = np.maximum(cutoff - rival, 0)
    first[close], second[close] = ranked[:, 0], np.where(lead > 0, ranked[:, 1], ranked[:, 0])
    share[close] = lead / np.maximum(lead + cutoff - best, 1e-300)
    return Blend(first, second, share)
