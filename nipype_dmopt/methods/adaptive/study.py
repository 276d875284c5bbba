"""One shape for a study, from what each subject's locations say of it.

Each subject has a member of the library as their own response, from a distribution that is learned
from all of them. The study's shape is the mean of the subjects' responses. Unlike subjects thus
widen it, and no majority takes it over.

A *shape* is an HRF. The library (`model/library.py`) is a fixed set of plausible HRFs, its
*members*. Each has a delay and a *form*, which is its width and its tail. A subject's *warps* are
their delay and the log of their width, relative to the canonical HRF. See "For a study" under "One
shape" in docs/methods.md.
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
from .mixture import DELAY_ROUNDING, LOG_WIDTH_ROUNDING, learn_prior, posterior
from .one_shape import member_moments, posterior_of, shape_estimate

_MOST_FOLDS = 10  # each fold has responses to store, and is learned from 90 % of the data
_LEAST_VARIANCES = np.array([DELAY_ROUNDING, LOG_WIDTH_ROUNDING])  # of a group's warps
_LEAST_LOG_LIKELIHOOD = -60  # below a subject's best, so that no posterior is empty
_UNUSUAL_PERCENTILE = 10  # the least usual tenth of the subjects; a round choice
_TINY = 1e-100  # keeps a divisor above zero


def fold_numbers(groups: Sequence[str]) -> Array:
    """The fold in which each subject or run is held out, given the group of each.

    Up to ten, each has a fold of its own. Beyond that they share ten folds, so that the time taken
    stays linear in their number, and each of the `groups` is spread evenly over the folds.
    """
    order = np.argsort(groups, kind="stable")
    ranks = np.argsort(order, kind="stable")
    return ranks % _MOST_FOLDS


@dataclass(frozen=True)
class SubjectShapes:
    """Subjects' `posteriors` (members × subjects), and their `weights`, which sum to 1."""

    posteriors: Array
    weights: Array

    @classmethod
    def learn(cls, chi_squared: Array, log_factors: Array, prior: Array) -> "SubjectShapes | None":
        """Learn the subjects' responses, or return None where their `log_factors` show none.

        `chi_squared` is subjects × delays × forms, and `prior` is delays × forms. `log_factors` has
        each subject's log Bayes factor BF for any response. A subject counts by their probability
        of a response, BF/(1 + BF).
        """
        study_weight = data_weight(log_factors.sum())
        if not study_weight:
            return None
        p_responds = expit(log_factors)
        by_member = chi_squared.reshape(len(p_responds), -1).T
        log_likelihoods = by_member * (study_weight * p_responds / 2)
        below_best = log_likelihoods - log_likelihoods.max(axis=0)
        likelihoods = np.exp(np.maximum(below_best, _LEAST_LOG_LIKELIHOOD))
        learned_prior = learn_prior(likelihoods, prior.ravel())
        return cls(posterior(likelihoods, learned_prior), p_responds / p_responds.sum())

    @property
    def mean(self) -> Array:
        """The members' shares in the study's shape: delays × forms."""
        shares = self.posteriors @ self.weights
        return shares.reshape(len(library.DELAYS), -1)

    @property
    def delays(self) -> Array:
        """Each subject's delay, in seconds from the canonical HRF."""
        by_delay_and_form = self.posteriors.reshape(len(library.DELAYS), -1, len(self.weights))
        return library.DELAYS @ by_delay_and_form.sum(axis=1)

    def shape(self, basis: SplineBasis, duration: float) -> ShapeEstimate:
        """The study's shape, with the variance of a mean of subjects who differ and are uncertain.

        That is their scatter over n − 1, for the effective number of subjects n = 1/Σ weight².
        """
        mean, scatter = member_moments(self.mean, basis, duration)
        n_effective = 1 / np.sum(self.weights**2)
        dof = max(n_effective - 1, 1)
        return shape_estimate(mean, scatter / dof, basis, trace=(0.0,))

    def lowest_correlation(self, grams: Array, duration: float) -> float:
        """How well one shape serves the least usual subjects.

        That is the 10th percentile of the correlations between a subject's regressors under their
        own response and under the mean. `grams` (subjects × curves × curves) is each subject's XᵀX
        in the library's principal curves, so the result depends on the design, as the harm does.
        `duration` is the typical trial's, in seconds.
        """
        responses = (library.members_in_units(duration) @ self.posteriors).T
        means = np.broadcast_to(self.weights @ responses, responses.shape)
        pairs = np.stack([responses, means], axis=1)  # subjects × 2 × curves
        products = pairs @ grams @ pairs.mT
        squared_norms = products[:, 0, 0] * products[:, 1, 1]
        correlations = products[:, 0, 1] / np.sqrt(squared_norms + _TINY)
        return float(np.percentile(correlations, _UNUSUAL_PERCENTILE))


def subject_warps(chi_squared: Array, prior: Array) -> Array:
    """Each subject's delay in seconds and log width (subjects × 2), by their own data alone."""
    posteriors = np.array([posterior_of(subject, prior) for subject in chi_squared])
    delays = posteriors.sum(axis=2) @ library.DELAYS
    log_widths = posteriors.sum(axis=1) @ library.FORM_LOG_WIDTHS
    return np.column_stack([delays, log_widths])


def groups_differ(warps: Array, groups: Sequence[str]) -> float | None:
    """The p for equal mean `warps` (subjects × 2) in all groups, whose variances may differ.

    It is Welch's (1951, Biometrika 38:330) analysis of variance of the delays and of the widths,
    doubled for the two tests. For k groups, each of n subjects with the variance s²:

        w = n/s²,    Λ = Σ (1 − w/Σw)²/(n − 1) / (k² − 1)
        F = Σ w·(mean − weighted mean)²/(k − 1) / (1 + 2(k − 2)Λ),    on k − 1 and 1/(3Λ) dof

    It is None unless there are two groups or more, each of two subjects or more.
    """
    labels = np.array(groups)
    samples = [warps[labels == name] for name in dict.fromkeys(groups)]
    k = len(samples)
    if k < 2 or min(map(len, samples)) < 2:
        return None

    # A row for each group, and a column for each of the two tests.
    sizes = np.array([[len(sample)] for sample in samples])
    means = np.array([sample.mean(axis=0) for sample in samples])
    variances = [sample.var(axis=0, ddof=1) for sample in samples]
    weights = sizes / np.maximum(variances, _LEAST_VARIANCES)
    shares = weights / weights.sum(axis=0)

    weighted_mean = np.sum(shares * means, axis=0)
    squared_deviations = (means - weighted_mean) ** 2
    between = np.sum(weights * squared_deviations, axis=0) / (k - 1)
    by_group = (1 - shares) ** 2 / (sizes - 1)
    correction = np.sum(by_group, axis=0) / (k**2 - 1)  # Λ
    f = between / (1 + 2 * (k - 2) * correction)
    p = fdtrc(k - 1, 1 / (3 * correction), f)
    return float(min(2 * p.min(), 1))
