"""A contrast's estimate over a subject's runs, whether they are in memory or on disk."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...glm.estimates import Estimate, RunEstimate, fixed_effects, weighted_sum
from ...io.stored.estimates import terms_label
from ...model.contrasts import Contrast, term_weights
from ...model.design import DesignMatrix


@dataclass(frozen=True)
class RunEstimates:
    """One fitted run, which has the `contrasts` of these names. Its parts are read when needed."""

    contrasts: Collection[str]
    locations: Callable[[], Array]
    design: Callable[[], DesignMatrix]
    read: Callable[[str], RunEstimate]  # by a contrast's label, which stands for it in file names

    def at(self, estimate: RunEstimate, locations: Array) -> Estimate:
        """One of this run's estimates, at some of its `locations`."""
        places = np.searchsorted(self.locations(), locations)
        return estimate.at(places)


@dataclass(frozen=True)
class Combination:
    """How runs are combined for one contrast.

    `runs` are the indices of those that count. `weights` are theirs, or None for their precisions.
    `estimate_at` gives the estimate at some locations, holding one run's at a time.
    """

    runs: list[int]
    weights: list[float] | None
    estimate_at: Callable[[Array], Estimate]
    is_between_runs: bool = False


def _between_runs(contrast: Contrast, runs: Mapping[int, RunEstimates]) -> Combination | None:
    """The combination for a contrast whose conditions share no run; None if one is in no run.

    A contrast's *terms* are the conditions that it weights. A term's effect is its mean over the
    runs that have it. So every run contributes its terms' estimates, times the contrast's weights
    divided by the number of runs with that term.
    """
    terms = sorted(contrast.terms)
    has_terms_by_run = {}
    for index, run in runs.items():
        has_terms_by_run[index] = term_weights(contrast, run.design()).any(axis=1)
    runs_per_term = np.sum(list(has_terms_by_run.values()), axis=0)
    if not runs_per_term.all():
        return None
    rows = []
    for row_index in contrast.independent_rows():
        row = contrast.rows[row_index]
        rows.append([row.get(term, 0.0) for term in terms])
    weights = np.array(rows) / runs_per_term  # rows × terms
    indices = [index for index, has_terms in has_terms_by_run.items() if has_terms.any()]
    label = terms_label(contrast.label)

    def contribution(run: RunEstimates, locations: Array) -> Estimate:
        return run.at(run.read(label).combined(weights), locations)

    def estimate_at(locations: Array) -> Estimate:
        return weighted_sum((1.0, contribution(runs[index], locations)) for index in indices)

    return Combination(indices, None, estimate_at, is_between_runs=True)


def combination(
    contrast: Contrast, runs: Mapping[int, RunEstimates], run_weights: str
) -> Combination | None:
    """How to combine the runs that have the contrast and give it a weight; None if none can be.

    `run_weights` is "equal" or "precision", and yields to the contrast's own weights for the runs.
    The formulas are under "Combining runs" in docs/methods.md.
    """
    contrast_run_weights = contrast.run_weights
    indices = [index for index, run in runs.items() if contrast.name in run.contrasts]
    if contrast_run_weights is not None:
        indices = [index for index in indices if contrast_run_weights[index]]
    if not indices:
        if contrast_run_weights:
            return None
        return _between_runs(contrast, runs)
    weights = None
    if contrast_run_weights:
        weights = [contrast_run_weights[index] for index in indices]
    elif run_weights == "equal" and len(indices) > 1:
        weights = [1 / len(indices)] * len(indices)

    def estimate_at(locations: Array) -> Estimate:
        used_runs = [runs[index] for index in indices]
        estimates = (run.at(run.read(contrast.label), locations) for run in used_runs)
        if weights:
            return weighted_sum(zip(weights, estimates, strict=True))
        return fixed_effects(estimates)

    return Combination(indices, weights, estimate_at)
