"""One shape for a study, from a small summary of each subject."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from . import evidence
from .alternate import Shape
from .prior import Prior, most_probable, with_noise
from .units import Units
from .voices import weigh

MIXTURES = 2  # of conditions, in a subject's summary
_MOST_FOLDS = 20


def fold_numbers(subjects: int) -> Array:
    """Each subject alone is held out, up to 20. Beyond that they share, so time stays linear."""
    return np.arange(subjects) % _MOST_FOLDS


def study_evidence(z: Array) -> float:
    """One z for a response, from the subjects' own."""
    return float(z.sum() / np.sqrt(len(z))) if len(z) else 0.0


def study_shape(units: Units, z: Array, prior: Prior, limit: int) -> Shape | None:
    """The shape of these subjects, or None where their evidence `z` shows no response.

    Subjects count for less in so far as they disagree more than their own noise explains.
    """
    if not (trust := evidence.trust(study_evidence(z))):
        return None
    energies = units.energies(prior.members)
    weights, count = weigh(energies, prior), len(units)
    units = units.scaled(weights)
    slope = units.slope(prior.moved(prior.locate(weights @ energies)[None])[:, 0])
    scatter = np.sum((slope.score - slope.score.mean(axis=0)) ** 2) * count / max(count - 1, 1)
    disagreement = max(scatter / max(np.trace(slope.information), 1e-100), 1.0)
    units = units.scaled(trust / disagreement)
    shape = most_probable(units, prior, limit)
    if count < 3:
        return shape
    slope = units.slope(shape.coefficients)  # the band follows the subjects' own scatter
    return with_noise(shape, slope.information, np.cov(slope.score.T, ddof=2) * count)


def own_places(units: Units, prior: Prior) -> Array:
    """Each subject's delay and log stretch from the prior's centre."""
    return np.array([prior.locate(each) for each in units.energies(prior.members)])


def groups_differ(places: Array, groups: Sequence[str]) -> float | None:
    """The p for equal mean delays and widths in all groups, whose variances may differ.

    Alexander and Govern's test of each, doubled. None unless every group has two subjects.
    """
    from scipy.stats import alexandergovern

    parts = [places[np.array(groups) == name] for name in dict.fromkeys(groups)]
    if len(parts) < 2 or min(map(len, parts)) < 2:
        return None
    testable = [k for k in range(2) if all(np.ptp(part[:, k]) > 1e-9 for part in parts)]
    p = [alexandergovern(*(part[:, k] for part in parts)).pvalue for k in testable]
    return float(min(2 * min(p), 1)) if p else None
