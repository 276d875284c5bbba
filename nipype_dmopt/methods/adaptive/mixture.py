"""From scores to a posterior over the library's members, under a prior learned from many."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtri

from ...arrays import Array
from ...model import library

CLEAR_Z = 3.1  # of a location's response; noise reaches it in one of 1,000
_ROUNDS = 15  # of expectation-maximisation; stopping early keeps the prior smooth
_PRIOR_COUNT = 2.0  # the observations for which the starting prior counts
_CHANCE = 1.0  # SDs of χ², by which the best of many responses exceeds its mean in noise
LEAST_LOG_LIKELIHOOD = -30  # below the best; lower ones would be slow denormal numbers
_LOOKS = 20  # the independent tests that the library amounts to
_LEAST_P = 1e-300  # so that z stays finite
# Beforehand: that a group has the others' response, only their form, or one of its own.
_USUAL_SHARING = np.array([0.8, 0.15, 0.05])


def at_every_delay(excess: Array) -> Array:
    """From the `SCORED_DELAYS` to the library's `DELAYS`, along the first axis."""
    interpolated = library.interpolation(library.DELAYS) @ excess.reshape(len(excess), -1)
    return interpolated.reshape(-1, *excess.shape[1:])


def greatest(excess: Array) -> Array:
    """Each location's, of `excess` (delays × any × locations). Two steps are faster than one."""
    return excess.max(axis=0).reshape(-1, excess.shape[-1]).max(axis=0)


def reliability(best: Array, dof: Array | float) -> Array:
    """The share γ of the `best` χ² that is signal, given its excess over `dof`.

    Under Zellner's g-prior on the amplitudes, the log likelihood of a response is γ·χ²/2 with
    γ = g/(1 + g). For one response, 1 − dof/χ² is the γ of greatest likelihood (George and Foster
    2000, Biometrika 87:731). What the search finds by chance is taken off first, so that the
    likelihood of noise is nearly flat.
    """
    best = np.maximum(best, 0)
    signal = np.maximum(best - _CHANCE * np.sqrt(2 * dof), 0)
    return signal / (best + dof + np.float32(1e-30))


def likelihood(excess: Array, dof: Array | float) -> Array:
    """Responses × locations, each with a maximum of 1.

    `excess` is the excess χ² (delays × any × locations), and is overwritten.
    """
    best = greatest(excess)
    logarithm = excess.reshape(-1, len(best))
    logarithm -= best
    logarithm *= (reliability(best, dof) / 2).astype(np.float32)
    np.clip(logarithm, LEAST_LOG_LIKELIHOOD, 0, out=logarithm)
    return np.exp(logarithm, out=logarithm)


def evidence_z(best: Array, dof: Array) -> Array:
    """The z of a response of any shape, from the `best` excess χ² of the library's members."""
    p = _LOOKS * chdtrc(np.maximum(dof, 1), np.maximum(best + dof, 0, dtype=float))
    return -ndtri(np.clip(p, _LEAST_P, 0.5))


def posterior(likelihoods: Array, prior: Array) -> Array:
    """Responses × observations, for one `prior` (responses) or one for each observation."""
    joint = likelihoods * prior.reshape(len(likelihoods), -1).astype(likelihoods.dtype)
    joint /= joint.sum(axis=0)
    return joint


def posterior_means(values: Array, likelihoods: Array, prior: Array) -> Array:
    """Those of `values` (any × responses), as any × observations. The `prior` is as above."""
    if prior.ndim > 1:
        return values @ posterior(likelihoods, prior)
    sums = np.vstack([values * prior, prior]) @ likelihoods
    return sums[:-1] / sums[-1]


def learn_prior(likelihoods: Array, start: Array, rounds: int = _ROUNDS) -> Array:
    """How common each response is among some observations (Kiefer and Wolfowitz 1956).

    `likelihoods` are responses × observations. Each round sets the prior to the mean of their
    posteriors, among which the `start` counts as a few more.
    """
    prior = start = (start / start.sum()).astype(likelihoods.dtype)
    for _ in range(rounds):
        counts = prior * (likelihoods @ (1 / (prior @ likelihoods))) + _PRIOR_COUNT * start
        prior = counts / counts.sum()
    return prior


@dataclass(frozen=True)
class GroupPrior:
    """A group's prior at a location follows the other groups' posterior there.

    It mixes three cases, in `shares` that are learned from all locations: the group has the others'
    response; it has their form and a delay of its own; or it has any response that is `common` in
    the group. Where groups are alike, they therefore get one response.
    """

    common: Array
    shares: Array

    @classmethod
    def learn(cls, likelihoods: Array, others: Array, study_prior: Array) -> "GroupPrior":
        """The group's `likelihoods` and the `others`' posterior are members × locations."""
        common = learn_prior(likelihoods, study_prior)
        cases = (cls(common, shares).at(others) for shares in np.eye(len(_USUAL_SHARING)))
        marginals = np.array([np.sum(likelihoods * prior, axis=0, dtype=float) for prior in cases])
        return cls(common, learn_prior(marginals, _USUAL_SHARING))

    def at(self, others: Array) -> Array:
        """Members × locations, from the `others`' posterior."""
        same, same_form, unlike = self.shares.astype(np.float32)
        others = others.reshape(len(library.DELAYS), -1, others.shape[1])
        common = self.common.reshape(len(library.DELAYS), -1, 1)
        prior = same_form * common.sum(axis=1, keepdims=True) * others.sum(axis=0)
        prior += same * others
        prior += unlike * common
        return prior.reshape(-1, others.shape[2])
