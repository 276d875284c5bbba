"""Each subject's delay: how much later they respond than the others do, at all locations alike.

It is judged at the *anchors*, which are the locations that respond most. This is step 2 under "A
response for each location" in docs/methods.md.

An *excess* is the χ² that the canonical HRF explains at some delay, less what noise would give. It
is computed at whole seconds, the *scored delays*. Plain *delays* are the finer `library.DELAYS`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...glm.evidence import estimate_delay
from ...model import library
from .mixture import at_every_delay, likelihood, posterior

_SUBJECT_SD = 0.6  # seconds; in real studies, subjects' delays have an SD of 0.3 to 0.8
_OFFSETS = np.arange(-3, 3.1, 0.5)  # seconds; the delays that are tried, out to five of those SDs
_ROUNDS = 3  # of aligning each subject to the others; the delays then move by under 0.05 s
_TINY = 1e-30  # keeps a divisor above zero where no anchor responds


@dataclass(frozen=True)
class DelayScores:
    """The canonical form's `excess` χ² (scored delays × anchors), and its `dof` at each anchor."""

    excess: Array
    dof: Array

    def earlier(self, delay: float) -> Array:
        """The excess, had the response come `delay` seconds earlier."""
        shift = library.interpolation(library.SCORED_DELAYS + delay)
        return shift @ self.excess


@dataclass(frozen=True)
class DelayReference:
    """Some subjects' `posterior` of the delay (delays × anchors), and the anchors' `weights`."""

    posterior: Array
    weights: Array

    @classmethod
    def of(cls, excess: Array, dof: Array) -> "DelayReference":
        """The reference that some subjects' summed `excess` (scored delays × anchors) gives.

        An anchor counts by its strength. The weights have a norm of 1. So V equal anchors count as
        √V, which allows for what they share, of their noise and of the subject's departure from
        the others.
        """
        excess = at_every_delay(excess)
        strength = np.maximum(excess.max(axis=0), 0)  # before `likelihood` overwrites the excess
        prior = library.delay_prior(library.DELAYS)
        delay_posterior = posterior(likelihood(excess, dof), prior)
        weights = strength / (np.linalg.norm(strength) + _TINY)
        return cls(delay_posterior, weights)

    def delay_of(self, subject: DelayScores) -> float:
        """The posterior mean of a subject's delay δ, in seconds.

        With Lᵥ the subject's likelihood at anchor v, and the inner sum over the delays d:

            ln p(δ) = Σᵥ weightᵥ·ln Σ posterior(d, v)·Lᵥ(d + δ) − δ²/(2·SD²)
        """
        shifted_delays = _OFFSETS[:, None] + library.DELAYS
        shifts = library.interpolation(shifted_delays.ravel())
        likelihoods = likelihood(shifts @ subject.excess, subject.dof)
        likelihoods = likelihoods.reshape(len(_OFFSETS), *self.posterior.shape)
        marginals = np.einsum("odv,dv->ov", likelihoods, self.posterior)  # offsets × anchors

        # Both terms are twice a logarithm, as `estimate_delay` takes them.
        from_data = 2 * np.log(marginals) @ self.weights
        from_prior = (_OFFSETS / _SUBJECT_SD) ** 2
        chi_squared = from_data - from_prior
        delay, _ = estimate_delay(chi_squared[:, None], _OFFSETS)
        return float(delay[0])


def align(subjects: Sequence[DelayScores]) -> tuple[Array, DelayReference]:
    """The subjects' delays in seconds, which have a mean of 0, and their reference once aligned."""
    delays = np.zeros(len(subjects))
    dof = np.sum([subject.dof for subject in subjects], axis=0)
    aligned = [subject.excess for subject in subjects]
    total = np.sum(aligned, axis=0)
    if len(subjects) <= 1:
        return delays, DelayReference.of(total, dof)

    for _ in range(_ROUNDS):
        for index, subject in enumerate(subjects):
            others = total - aligned[index]
            reference = DelayReference.of(others, dof - subject.dof)
            delays[index] = reference.delay_of(subject)
            aligned[index] = subject.earlier(delays[index])
            total = others + aligned[index]
        delays -= delays.mean()
        aligned = [subject.earlier(delay) for subject, delay in zip(subjects, delays, strict=True)]
        total = np.sum(aligned, axis=0)
    return delays, DelayReference.of(total, dof)
