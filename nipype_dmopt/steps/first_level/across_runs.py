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
    read: Callable[[str], RunEstimate]

    def at(self, estimate: RunEstimate, locations: Array) -> Estimate:
        return estimate.at(np.searchsorted(self.locations(), locations))


@dataclass(frozen=True)
class Combination:
    """`at` gives the estimate at some locations, holding one run's at a time.

    `runs` are the indices of those that count. `weights` are theirs, or None for their precisions.
    """

    runs: list[int]
    weights: list[float] | None
    at: Callable[[Array], Estimate]
    is_between_runs: bool = False


def _between_runs(contrast: Contrast, runs: Mapping[int, RunEstimates]) -> Combination | None:
    """A contrast whose conditions share no run. Each is its mean over the runs that have it."""
    label, terms = terms_label(contrast.label), sorted(contrast.terms)
    has = {index: term_weights(contrast, run.design()).any(axis=1) for index, run in runs.items()}
    counts = np.sum(list(has.values()), axis=0)
    if not counts.all():
        return None
    rows = [contrast.rows[index] for index in contrast.independent_rows()]
    weights = np.array([[row.get(name, 0.0) for name in terms] for row in rows]) / counts
    having = [index for index, present in has.items() if present.any()]

    def at(locations: Array) -> Estimate:
        used = (runs[index] for index in having)
        return weighted_sum(
            (1.0, run.at(run.read(label).combined(weights), locations)) for run in used
        )

    return Combination(having, None, at, is_between_runs=True)


def combination(
    contrast: Contrast, runs: Mapping[int, RunEstimates], run_weights: str
) -> Combination | None:
    """Of the runs that have the contrast and give it a weight; None if it cannot be made."""
    given = contrast.run_weights
    having = [
        index
        for index, run in runs.items()
        if contrast.name in run.contrasts and (given is None or given[index])
    ]
    if not having:
        return None if given else _between_runs(contrast, runs)
    weights = None
    if given:
        weights = [given[index] for index in having]
    elif run_weights == "equal" and len(having) > 1:
        weights = [1 / len(having)] * len(having)

    def at(locations: Array) -> Estimate:
        used = (runs[index] for index in having)
        estimates = (run.at(run.read(contrast.label), locations) for run in used)
        if weights:
            return weighted_sum(zip(weights, estimates, strict=True))
        return fixed_effects(estimates)

    return Combination(having, weights, at)
