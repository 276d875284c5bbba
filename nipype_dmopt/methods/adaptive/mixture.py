"""From scores to a posterior over the library's members, under a prior learned from many.

The library (`model/library.py`) is a fixed set of plausible HRFs, its *members*. Each has a delay
and a *form*, which is its width and its tail. Arrays list them as delays × forms, flattened where
there is one axis of members or responses.

A score, or *excess*, is a member's χ² less what noise would give. An *observation* is a location or
a subject. These are steps 3 to 5 under "A response for each location" in docs/methods.md.
"""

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
_GREATEST_P = 0.5  # so that z is never negative
_TINY = np.float32(1e-30)  # keeps a divisor above zero where there are no data
# Beforehand: that a group has the others' response, only their form, or one of its own.
_USUAL_SHARING = np.array([0.8, 0.15, 0.05])
# The variance of rounding to the library's steps is a step's square over 12.
DELAY_ROUNDING = 0.25**2 / 12  # in the delay, in seconds²
LOG_WIDTH_ROUNDING = 0.15**2 / 12  # in the log of the width


def at_every_delay(excess: Array) -> Array:
    """Interpolate `excess` from the `SCORED_DELAYS` to the library's `DELAYS`, along axis 0."""
    spline = library.interpolation(library.DELAYS)
    interpolated = spline @ excess.reshape(len(excess), -1)
    return interpolated.reshape(-1, *excess.shape[1:])


def best_excess(excess: Array) -> Array:
    """Each location's greatest `excess` (delays × any × locations)."""
    n_locations = excess.shape[-1]
    over_delays = excess.max(axis=0)  # two steps are faster than one
    return over_delays.reshape(-1, n_locations).max(axis=0)


def _signal_share(best: Array, dof: Array | float) -> Array:
    """The share γ of each location's best χ² that is signal, given its excess `best` over `dof`.

        γ = max(best − √(2·dof), 0)/(best + dof)

    Under Zellner's g-prior on the amplitudes, the log likelihood of a response is γ·χ²/2 with
    γ = g/(1 + g). For one response, 1 − dof/χ² is the γ of greatest likelihood (George and Foster
    2000, Biometrika 87:731). What the search finds by chance is taken off first, so that the
    likelihood of noise is nearly flat.
    """
    best = np.maximum(best, 0)
    by_chance = _CHANCE * np.sqrt(2 * dof)
    signal = np.maximum(best - by_chance, 0)
    return signal / (best + dof + _TINY)


def likelihood(excess: Array, dof: Array | float) -> Array:
    """The likelihoods exp(γ·χ²/2), as responses × locations, with a maximum of 1 at each location.

    `excess` is the excess χ² (delays × any × locations), and is overwritten.
    """
    best = best_excess(excess)
    half_share = _signal_share(best, dof) / 2
    logarithm = excess.reshape(-1, len(best))
    logarithm -= best
    logarithm *= half_share.astype(np.float32)
    np.clip(logarithm, LEAST_LOG_LIKELIHOOD, 0, out=logarithm)
    return np.exp(logarithm, out=logarithm)


def evidence_z(best: Array, dof: Array) -> Array:
    """The z of a response of any shape, from the `best` excess χ² of the library's members."""
    chi_squared = np.maximum(best + dof, 0, dtype=float)
    p = _LOOKS * chdtrc(np.maximum(dof, 1), chi_squared)  # Bonferroni's correction
    return -ndtri(np.clip(p, _LEAST_P, _GREATEST_P))


def posterior(likelihoods: Array, prior: Array) -> Array:
    """The posterior by Bayes' rule. It and the `likelihoods` are responses × observations.

    There is one `prior` (responses), or one for each observation.
    """
    prior = prior.reshape(len(likelihoods), -1)
    joint = likelihoods * prior.astype(likelihoods.dtype)
    joint /= joint.sum(axis=0)
    return joint


def posterior_means(values: Array, likelihoods: Array, prior: Array) -> Array:
    """The posterior means of `values` (any × responses), as any × observations.

    The `likelihoods` and the `prior` are as for `posterior`.
    """
    if prior.ndim > 1:
        return values @ posterior(likelihoods, prior)
    # With one prior no posterior need be formed: the last row gives its normalising sum.
    sums = np.vstack([values * prior, prior]) @ likelihoods
    return sums[:-1] / sums[-1]


def learn_prior(likelihoods: Array, start: Array, rounds: int = _ROUNDS) -> Array:
    """How common each response is among some observations (Kiefer and Wolfowitz 1956).

    `likelihoods` are responses × observations. Each round sets the prior to the mean of their
    posteriors, among which the `start` counts as a few more.
    """
    start = (start / start.sum()).astype(likelihoods.dtype)
    prior = start
    for _ in range(rounds):
        marginals = prior @ likelihoods
        summed_posteriors = prior * (likelihoods @ (1 / marginals))
        counts = summed_posteriors + _PRIOR_COUNT * start
        prior = counts / counts.sum()
    return prior


@dataclass(frozen=True)
class GroupPrior:
    """A group's prior at a location follows the other groups' posterior there.

    It mixes three cases, in `shares` that are learned from all locations: the group has the others'
    response; it has their form and a delay of its own; or it has any response that is `common` in
    the group. Where groups are alike, they therefore get one response.

    `common` has a probability for each member, and `shares` one for each case, in that order.
    """

    common: Array
    shares: Array

    @classmethod
    def learn(cls, likelihoods: Array, others: Array, study_prior: Array) -> "GroupPrior":
        """Learn what is common in a group, and the shares of the three cases.

        The group's `likelihoods` and the `others`' posterior are members × locations.
        """
        common = learn_prior(likelihoods, study_prior)
        marginals = []
        for one_case in np.eye(len(_USUAL_SHARING)):
            prior = cls(common, one_case).beside(others)
            marginals.append(np.sum(likelihoods * prior, axis=0, dtype=float))
        shares = learn_prior(np.array(marginals), _USUAL_SHARING)
        return cls(common, shares)

    def beside(self, others: Array) -> Array:
        """The group's prior, given the `others`' posterior. Both are members × locations."""
        same_response, same_form, unlike = self.shares.astype(np.float32)
        n_delays = len(library.DELAYS)
        n_locations = others.shape[1]
        others = others.reshape(n_delays, -1, n_locations)  # delays × forms × locations
        common = self.common.reshape(n_delays, -1, 1)

        common_delays = common.sum(axis=1, keepdims=True)
        others_forms = others.sum(axis=0)
        prior = same_form * common_delays * others_forms
        prior += same_response * others
        prior += unlike * common
        return prior.reshape(-1, n_locations)
