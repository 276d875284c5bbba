"""Each location's own noise spectrum, as a posterior mean over candidate spectra.

How common each candidate is, is learned from all locations (empirical Bayes with a free mixture;
Kiefer and Wolfowitz 1956). So a short run leans on the others, and a minority keeps its own noise.

This is step 5 of "The GLM" in docs/methods.md. A *band* is a range of frequencies. The *judging*
bands are those whose power enters the likelihood; the result covers all bands.
"""

import numpy as np

from ..arrays import Array, consecutive_slices

_LOCATIONS_AT_ONCE = 512  # which then stay in the cache
_ROUNDS = 60  # of expectation-maximisation; more change no variance by 1 %
_LEAST_LOG_LIKELIHOOD = -40  # below the best; lower ones would be slow denormal numbers


def _learn_prior(likelihood: Array, hyperprior: Array) -> Array:
    """How common each candidate is, from their `likelihood` (candidates × locations).

    Each round of expectation-maximisation sets prior[j] ∝ hyperprior[j] + Σᵥ posterior[j, v].
    """
    hyperprior = hyperprior / hyperprior.sum()
    prior = hyperprior
    for _ in range(_ROUNDS):
        evidence = prior @ likelihood
        summed_posterior = prior * (likelihood @ (1 / evidence))
        counts = summed_posterior + hyperprior
        prior = counts / counts.sum()
    return prior


class Mixture:
    """A mixture of candidate spectra, each with a free level σ².

    `gains` (candidates × bands) are their factors on a reference spectrum. `expected` (candidates ×
    judging bands) is the power e that each predicts for one degree of freedom, at a level of 1. A
    judging band has d = `dof` degrees of freedom, and counts by its `relevance` η. A location with
    the power P in those bands has the Whittle likelihood

        σ² = Σ η·P/e / D,    ln L = −(D/2)·ln σ² − ½·Σ η·d·ln e,    D = Σ η·d

    `sample` (those bands × locations) is the power of the locations to learn the `prior` from. The
    `hyperprior` says how common the candidates are beforehand, and counts as one more location.
    """

    def __init__(
        self,
        gains: Array,
        expected: Array,
        dof: Array,
        relevance: Array | float,
        sample: Array,
        hyperprior: Array,
    ) -> None:
        relevant_dof = dof * relevance
        self.dof = float(np.sum(relevant_dof))
        # With a geometric mean of 1, the candidates' determinants drop out of the likelihood.
        mean_log_power = np.log(expected) @ relevant_dof / self.dof
        geometric_mean = np.exp(mean_log_power)[:, None]
        self.gains = gains / geometric_mean
        precision = relevance * geometric_mean / expected / self.dof
        self._precision = precision.astype(np.float32)

        likelihood, level = self._likelihood(sample)
        likelihood = likelihood.astype(float)
        level = level.astype(float)
        self.prior = _learn_prior(likelihood, hyperprior)
        evidence = self.prior @ likelihood
        posterior = likelihood * self.prior[:, None] / evidence
        self.log_covariance = self._mean_log_covariance(posterior, np.log(level))

    def _likelihood(self, power: Array) -> tuple[Array, Array]:
        """Whittle's likelihood at the best level, and that level σ²: both candidates × locations.

        `power` is the judging bands × locations. The likelihood is relative to a location's best
        candidate, and the level to its summed power.
        """
        level = self._precision @ (power / power.sum(axis=0))
        log_likelihood = np.log(level)
        log_likelihood -= log_likelihood.min(axis=0)
        log_likelihood *= np.float32(-self.dof / 2)
        np.maximum(log_likelihood, _LEAST_LOG_LIKELIHOOD, out=log_likelihood)
        likelihood = np.exp(log_likelihood, out=log_likelihood)
        return likelihood, level

    def _mean_log_covariance(self, posterior: Array, log_level: Array) -> Array:
        """The posterior covariance of a location's log `levels`, averaged over the locations.

        Both arguments are candidates × locations, and the result is bands × bands. A log level is
        ln g + ln σ², for the gain g. So between the bands a and b (Ω₂ in step 5):

            Cov(ln gₐ, ln g_b) + Cov(ln gₐ, ln σ²) + Cov(ln g_b, ln σ²) + Var(ln σ²) + 2/D

        The logarithm of a variance on D degrees of freedom varies by about 2/D.
        """
        n_locations = posterior.shape[1]
        log_level = log_level - np.sum(posterior * log_level, axis=0)
        log_gains = np.log(self.gains)

        mean_log_gains = log_gains.T @ posterior  # bands × locations
        second_moments = (log_gains.T * posterior.mean(axis=1)) @ log_gains
        gain_covariance = second_moments - mean_log_gains @ mean_log_gains.T / n_locations
        gain_with_level = log_gains.T @ np.mean(posterior * log_level, axis=1)
        between_candidates = np.sum(posterior * log_level**2) / n_locations
        level_variance = between_candidates + 2 / self.dof
        return gain_covariance + gain_with_level + gain_with_level[:, None] + level_variance

    def levels(self, power: Array) -> Array:
        """Each location's posterior mean spectrum, Σⱼ posterior·σ²·gains: locations × bands.

        `power` is the judging bands × locations.
        """
        prior = self.prior.astype(np.float32)
        weighted_gains = (self.gains * self.prior[:, None]).astype(np.float32)
        levels_by_block = []
        for block in consecutive_slices(power.shape[1], _LOCATIONS_AT_ONCE):
            block_power = power[:, block]
            likelihood, level = self._likelihood(block_power)
            evidence = prior @ likelihood
            scale = block_power.sum(axis=0) / evidence  # `level` is relative to that sum
            likelihood *= level
            levels_by_block.append((likelihood.T @ weighted_gains) * scale[:, None])
        return np.vstack(levels_by_block)
