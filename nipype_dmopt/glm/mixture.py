"""Each location's own noise spectrum, as a posterior mean over candidate shapes.

How common each candidate is, is learned from all locations (empirical Bayes with a free mixture;
Kiefer and Wolfowitz 1956). So a short run leans on the others, and a minority keeps its own noise.
"""

import numpy as np

from ..arrays import Array

_IN_CACHE = 512  # locations
_ROUNDS = 60  # of expectation-maximisation; more change no variance by 1 %
_LEAST_LOG_LIKELIHOOD = -40  # below the best; lower ones would be slow denormal numbers


class Mixture:
    """A mixture of candidate spectra, each with a free level (step 5).

    `gains` (candidates × bands) are their factors on a reference spectrum. At a level of 1,
    candidate j predicts the power e = `expected[j]` for each of the d = `dof` degrees of freedom in
    some bands, which count by their `relevance` η. A location with the power P in those bands has
    the Whittle likelihood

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
        self.dof = float(np.sum(dof * relevance))
        # With a geometric mean of 1, the candidates' determinants drop out of the likelihood.
        scale = np.exp(np.log(expected) @ (dof * relevance) / self.dof)[:, None]
        self.gains = gains / scale
        self._precision = (relevance * scale / expected / self.dof).astype(np.float32)
        likelihood, level = (each.astype(float) for each in self._likelihood(sample))
        self.prior = hyperprior = hyperprior / hyperprior.sum()
        for _ in range(_ROUNDS):
            counts = self.prior * (likelihood @ (1 / (self.prior @ likelihood))) + hyperprior
            self.prior = counts / counts.sum()
        posterior = likelihood * self.prior[:, None] / (self.prior @ likelihood)
        self.log_covariance = self._mean_log_covariance(posterior, np.log(level))

    def _likelihood(self, power: Array) -> tuple[Array, Array]:
        """Whittle's, at the best level, and that level. Both are candidates × locations."""
        level = self._precision @ (power / power.sum(axis=0))
        score = np.log(level)
        score -= score.min(axis=0)
        score *= np.float32(-self.dof / 2)
        return np.exp(np.maximum(score, _LEAST_LOG_LIKELIHOOD, out=score), out=score), level

    def _mean_log_covariance(self, posterior: Array, log_level: Array) -> Array:
        """The posterior covariance of a location's log `levels`, averaged over the locations."""
        log_level = log_level - np.sum(posterior * log_level, axis=0)
        logs, count = np.log(self.gains), posterior.shape[1]
        means, cross = logs.T @ posterior, logs.T @ np.mean(posterior * log_level, axis=1)
        between = logs.T * posterior.mean(axis=1) @ logs - means @ means.T / count
        level = np.sum(posterior * log_level**2) / count + 2 / self.dof
        return between + cross + cross[:, None] + level

    def levels(self, power: Array) -> Array:
        """Each location's posterior mean spectrum, Σⱼ posterior·σ²·gains: locations × bands.

        `power` is the judging bands × locations.
        """
        prior, parts = self.prior.astype(np.float32), []
        gains = (self.gains * self.prior[:, None]).astype(np.float32)
        for at in range(0, power.shape[1], _IN_CACHE):
            block = power[:, at : at + _IN_CACHE]
            likelihood, level = self._likelihood(block)
            scale = block.sum(axis=0) / (prior @ likelihood)
            likelihood *= level
            parts.append(likelihood.T @ gains * scale[:, None])
        return np.vstack(parts)
