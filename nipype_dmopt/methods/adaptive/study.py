"""One shape for a study, from what each subject's locations say of it.

Each subject has a member of the library as their own response, from a distribution that is learned
from all of them. The study's shape is the mean of the subjects' responses. Unlike subjects thus
widen it, and no majority takes it over.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, fdtrc

from ...arrays import Array
from ...model import library
from ...model.splines import SplineBasis
from .alternate import ShapeEstimate
from .evidence import data_weight
from .mixture import learn_prior, posterior
from .one_shape import members_in, posterior_of, shape_estimate

_MOST_FOLDS = 10  # each fold has responses to store, and is learned from 90 % of the data
_ROUNDING = np.array([0.25, 0.15]) ** 2 / 12  # variances from the library's delays and log widths
_LEAST_LOG_LIKELIHOOD = -60  # below a subject's best, so that no posterior is empty


def fold_numbers(groups: Sequence[str]) -> Array:
    """Each subject or run alone is held out, up to ten. Beyond that they share, so that time stays
    linear, and each of their `groups` is spread evenly over the folds.
    """
    places = np.argsort(np.argsort(groups, kind="stable"), kind="stable")
    return places % _MOST_FOLDS


@dataclass(frozen=True)
class SubjectShapes:
    """Subjects' `posteriors` (members × subjects), and their `weights`, which sum to 1."""

    posteriors: Array
    weights: Array

    @classmethod
    def learn(cls, chi_squared: Array, log_factors: Array, prior: Array) -> "SubjectShapes | None":
        """From each subject's `chi_squared` (subjects × delays × forms), or None where their
        `log_factors` show no response. A subject counts by their probability BF/(1 + BF) of one.
        """
        if not (weight := data_weight(log_factors.sum())):
            return None
        responds = expit(log_factors)
        logs = chi_squared.reshape(len(responds), -1).T * (weight * responds / 2)
        likelihoods = np.exp(np.maximum(logs - logs.max(axis=0), _LEAST_LOG_LIKELIHOOD))
        learned = learn_prior(likelihoods, prior.ravel())
        return cls(posterior(likelihoods, learned), responds / responds.sum())

    @property
    def mean(self) -> Array:
        """The members' shares in the study's shape: delays × forms."""
        return (self.posteriors @ self.weights).reshape(len(library.DELAYS), -1)

    @property
    def delays(self) -> Array:
        """Each subject's, in seconds from the canonical HRF."""
        by_delay = self.posteriors.reshape(len(library.DELAYS), -1, len(self.weights)).sum(axis=1)
        return library.DELAYS @ by_delay

    def shape(self, basis: SplineBasis, duration: float) -> ShapeEstimate:
        """Its variance is that of a mean of the subjects, who differ and are uncertain."""
        members = members_in(basis, duration)
        mean = members @ self.mean.ravel()
        departures = members - mean[:, None]
        scatter = departures * self.mean.ravel() @ departures.T
        others = max(1 / np.sum(self.weights**2) - 1, 1)
        return shape_estimate(mean, scatter / others, basis, trace=(0.0,))

    def lowest_correlation(self, grams: Array, duration: float) -> float:
        """How well one shape serves the least usual subjects.

        That is the 10th percentile of the correlations between a subject's regressors under their
        own response and under the mean. `grams` (subjects × curves × curves) are their designs', so
        it depends on the design, as the harm does.
        """
        responses = (library.members_in_units(duration) @ self.posteriors).T
        means = np.broadcast_to(self.weights @ responses, responses.shape)
        pairs = np.stack([responses, means], axis=1)
        products = pairs @ grams @ pairs.mT
        correlations = products[:, 0, 1] / np.sqrt(products[:, 0, 0] * products[:, 1, 1] + 1e-100)
        return float(np.percentile(correlations, 10))


def subject_warps(chi_squared: Array, prior: Array) -> Array:
    """Each subject's delay and log width (subjects × 2), by their own data alone."""
    posteriors = np.array([posterior_of(subject, prior) for subject in chi_squared])
    delays = posteriors.sum(axis=2) @ library.DELAYS
    log_widths = posteriors.sum(axis=1) @ library.FORM_LOG_WIDTHS
    return np.column_stack([delays, log_widths])


def groups_differ(warps: Array, groups: Sequence[str]) -> float | None:
    """The p for equal mean `warps` (subjects × 2) in all groups, whose variances may differ.

    It is Welch's (1951, Biometrika 38:330) analysis of variance of the delays and of the stretches,
    doubled for the two tests. For k groups of n subjects, with w = n/s² and Λ = Σ (1 − w/Σw)²/(n −
    1)/(k² − 1):

        F = Σ w·(mean − weighted mean)²/(k − 1) / (1 + 2(k − 2)Λ),    on k − 1 and 1/(3Λ) dof

    None unless every group has two subjects.
    """
    parts = [warps[np.array(groups) == name] for name in dict.fromkeys(groups)]
    if (count := len(parts)) < 2 or min(map(len, parts)) < 2:
        return None
    sizes, means = np.array([[len(part)] for part in parts]), np.array([p.mean(0) for p in parts])
    weights = sizes / np.maximum([part.var(axis=0, ddof=1) for part in parts], _ROUNDING)
    shares = weights / weights.sum(axis=0)
    between = np.sum(weights * (means - np.sum(shares * means, axis=0)) ** 2, axis=0) / (count - 1)
    correction = np.sum((1 - shares) ** 2 / (sizes - 1), axis=0) / (count**2 - 1)
    p = fdtrc(count - 1, 1 / (3 * correction), between / (1 + 2 * (count - 2) * correction))
    return float(min(2 * p.min(), 1))
