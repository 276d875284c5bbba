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
from .alternate import Shape
from .evidence import data_weight
from .prior import Prior, most_probable, with_noise
from .units import Units

MIXTURES = 2  # of conditions, in a subject's summary
_MOST_FOLDS = 20
_ROUNDING = np.array([0.5, 0.2]) ** 2 / 12  # variances from the grid of delays and log stretches
_ROUNDS = 50  # of expectation-maximisation


def fold_numbers(subjects: int) -> Array:
    """Each subject alone is held out, up to 20. Beyond that they share, so time stays linear."""
    return np.arange(subjects) % _MOST_FOLDS


def _believed(units: Units, log_factors: Array) -> Units:
    """A subject counts by their probability of showing a response, at even odds beforehand."""
    return units.scaled(expit(log_factors) * data_weight(log_factors.sum()))


def _shrunk_places(energies: Array, prior: Prior) -> Array:
    """Each subject's place, under the distribution that they share; the prior is one more."""
    shares = usual = softmax(prior.log_density)
    for _ in range(_ROUNDS):
        posteriors = softmax(energies / 2 + np.log(shares), axis=1)
        shares = (posteriors.sum(axis=0) + usual) / (len(energies) + 1)
    return np.array([prior.locate(each, np.log(shares)) for each in energies])


def worst_served(units: Units, log_factors: Array, prior: Prior) -> tuple[float, Array]:
    """How well one shape serves the least usual subjects, and each subject's shrunk delay.

    That is the 10th percentile of the correlations between a subject's regressors under their own
    place and under the mean response. So it depends on the design, as the harm does.
    """
    places = _shrunk_places(_believed(units, log_factors).energies(prior.members), prior)
    own, grams = prior.moved(places).T, np.einsum("uaaij->uij", units.gram)
    pairs = np.stack([own, np.broadcast_to(own.mean(axis=0), own.shape)], axis=1)
    products = pairs @ grams @ pairs.mT
    alike = products[:, 0, 1] / np.sqrt(products[:, 0, 0] * products[:, 1, 1] + 1e-100)
    return float(np.percentile(alike, 10)), places[:, 0]


def study_shape(units: Units, log_factors: Array, prior: Prior, limit: int) -> Shape | None:
    """The shape of these subjects, or None where their `log_factors` show no response.

    For the shared departure, none counts for more than the median one, and all count for less in
    so far as they disagree more than their own noise explains.
    """
    if not data_weight(log_factors.sum()):
        return None
    units, count = _believed(units, log_factors), len(units)
    energies = units.energies(prior.members)
    places, strengths = _shrunk_places(energies, prior), energies.max(axis=1)
    units = units.scaled(
        np.median(strengths) / np.maximum(strengths, np.median(strengths) + 1e-100)
    )
    slope = units.slope(starts := prior.moved(places).T)
    scatter = np.sum((slope.score - slope.score.mean(axis=0)) ** 2) * count / max(count - 1, 1)
    units = units.scaled(1 / max(scatter / max(np.trace(slope.information), 1e-100), 1.0))
    shape = most_probable(units, prior, limit, places)
    if count < 3:
        return shape
    # The band follows the subjects' own scatter, about the departure and in their places.
    offsets = starts - starts.mean(axis=0)
    slope = units.slope(shape.coefficients + offsets)
    shape = with_noise(shape, slope.information, np.cov(slope.score.T, ddof=2) * count)
    assert shape.spread is not None
    sampling = offsets.T / np.sqrt(count * (count - 1))
    return replace(shape, spread=np.hstack([shape.spread, sampling]))


def own_places(units: Units, prior: Prior) -> Array:
    """Each subject's delay and log stretch from the prior's centre, by their own data alone."""
    return np.array([prior.locate(each) for each in units.energies(prior.members)])


def groups_differ(places: Array, groups: Sequence[str]) -> float | None:
    """The p for equal mean delays and widths in all groups, whose variances may differ.

    Welch's (1951) analysis of variance of each, doubled. None unless every group has two subjects.
    """
    parts = [places[np.array(groups) == name] for name in dict.fromkeys(groups)]
    if (count := len(parts)) < 2 or min(map(len, parts)) < 2:
        return None
    sizes, means = np.array([[len(part)] for part in parts]), np.array([p.mean(0) for p in parts])
    weights = sizes / np.maximum([part.var(axis=0, ddof=1) for part in parts], _ROUNDING)
    shares = weights / weights.sum(axis=0)
    between = np.sum(weights * (means - np.sum(shares * means, axis=0)) ** 2, axis=0) / (count - 1)
    spread = np.sum((1 - shares) ** 2 / (sizes - 1), axis=0) / (count**2 - 1)
    p = fdtrc(count - 1, 1 / (3 * spread), between / (1 + 2 * (count - 2) * spread))
    return float(min(2 * p.min(), 1))
