"""One shape for a study, from a small summary of each subject.

Each subject has a delay and a width of their own, from a distribution that is estimated from all of
them (empirical Bayes; Kiefer and Wolfowitz 1956). The study's shape is the mean of the subjects'
responses, plus a smooth departure that they share. Unlike subjects thus widen it, and none loses.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit, fdtrc, softmax

from ...arrays import Array
from .alternate import ShapeEstimate
from .evidence import data_weight
from .likelihood import ShapeLikelihood
from .prior import Prior, posterior_mode, with_sandwich_covariance

MIXTURES = 2  # of conditions, in a subject's summary
_MOST_FOLDS = 20  # each shape is then learned from 95 % of the subjects
_ROUNDING = np.array([0.5, 0.2]) ** 2 / 12  # variances from the grid of delays and log stretches
_ROUNDS = 50  # of expectation-maximisation


def fold_numbers(subjects: int) -> Array:
    """Each subject alone is held out, up to 20. Beyond that they share, so time stays linear."""
    return np.arange(subjects) % _MOST_FOLDS


def _evidence_weighted(likelihood: ShapeLikelihood, log_factors: Array) -> ShapeLikelihood:
    """A subject counts by their probability BF/(1 + BF) of showing a response."""
    return likelihood.scaled(expit(log_factors) * data_weight(log_factors.sum()))


def _shrunk_warps(chi_squared: Array, prior: Prior) -> Array:
    """Each subject's warp (subjects × 2), from their `chi_squared` (subjects × grid shapes).

    The warps' distribution is learned by expectation-maximisation, with the prior as one more
    subject.
    """
    shares = hyperprior = softmax(prior.log_density)
    for _ in range(_ROUNDS):
        posteriors = softmax(chi_squared / 2 + np.log(shares), axis=1)
        shares = (posteriors.sum(axis=0) + hyperprior) / (len(chi_squared) + 1)
    return np.array([prior.mean_warp(each, np.log(shares)) for each in chi_squared])


def lowest_correlation(
    likelihood: ShapeLikelihood, log_factors: Array, prior: Prior
) -> tuple[float, Array]:
    """How well one shape serves the least usual subjects, and each subject's shrunk delay.

    That is the 10th percentile of the correlations between a subject's regressors under their own
    warp and under the mean response. So it depends on the design, as the harm does.
    """
    warps = _shrunk_warps(
        _evidence_weighted(likelihood, log_factors).chi_squared(prior.grid_shapes), prior
    )
    own, grams = prior.warped(warps).T, np.einsum("uaaij->uij", likelihood.gram)
    pairs = np.stack([own, np.broadcast_to(own.mean(axis=0), own.shape)], axis=1)
    products = pairs @ grams @ pairs.mT
    correlations = products[:, 0, 1] / np.sqrt(products[:, 0, 0] * products[:, 1, 1] + 1e-100)
    return float(np.percentile(correlations, 10)), warps[:, 0]


def study_shape(
    likelihood: ShapeLikelihood, log_factors: Array, prior: Prior, limit: int
) -> ShapeEstimate | None:
    """The shape of these subjects, or None where their `log_factors` show no response.

    For the shared departure, none counts for more than the median one, and all count for less in
    so far as they disagree more than their own noise explains.
    """
    if not data_weight(log_factors.sum()):
        return None
    likelihood, count = _evidence_weighted(likelihood, log_factors), len(likelihood)
    chi_squared = likelihood.chi_squared(prior.grid_shapes)
    warps, strengths = _shrunk_warps(chi_squared, prior), chi_squared.max(axis=1)
    likelihood = likelihood.scaled(
        np.median(strengths) / np.maximum(strengths, np.median(strengths) + 1e-100)
    )
    derivatives = likelihood.derivatives(starts := prior.warped(warps).T)
    scatter = (
        np.sum((derivatives.score - derivatives.score.mean(axis=0)) ** 2)
        * count
        / max(count - 1, 1)
    )
    likelihood = likelihood.scaled(
        1 / max(scatter / max(np.trace(derivatives.information), 1e-100), 1.0)
    )
    shape = posterior_mode(likelihood, prior, limit, warps)
    if count < 3:
        return shape
    # The band follows the subjects' own scatter, about the departure and in their warps.
    offsets = starts - starts.mean(axis=0)
    derivatives = likelihood.derivatives(shape.coefficients + offsets)
    shape = with_sandwich_covariance(
        shape, derivatives.information, np.cov(derivatives.score.T, ddof=2) * count
    )
    assert shape.covariance_root is not None
    sampling = offsets.T / np.sqrt(count * (count - 1))
    return replace(shape, covariance_root=np.hstack([shape.covariance_root, sampling]))


def subject_warps(likelihood: ShapeLikelihood, prior: Prior) -> Array:
    """Each subject's delay and log stretch from the prior's centre, by their own data alone."""
    return np.array([prior.mean_warp(each) for each in likelihood.chi_squared(prior.grid_shapes)])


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
