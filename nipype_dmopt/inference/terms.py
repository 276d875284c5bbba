"""The terms of a design with groups, a repeated measure and covariates.

A subject's levels become their mean, and each later level minus the first. Terms between subjects
are tests of the means, and the others of the changes. So a subject's data stay together, and no
sphericity is assumed (the multivariate approach; O'Brien and Kaiser 1985, Psychol Bull 97:316).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .design import GroupDesign, Hypothesis, differences_from_the_first

FIXED_TERMS = ("mean", "groups", "within", "interaction")


@dataclass(frozen=True)
class Term:
    """It tests the `dimensions` of what `mean_and_changes` gives. `effects` name its estimates."""

    name: str
    hypothesis: Hypothesis
    dimensions: slice
    effects: Sequence[str]


def mean_and_changes(levels: int) -> Array:
    """
    >>> mean_and_changes(2).tolist()
    [[0.5, 0.5], [-1.0, 1.0]]
    """
    return np.vstack([np.full(levels, 1 / levels), differences_from_the_first(levels)])


def _from_the_first(labels: Sequence[str]) -> list[str]:
    return [f"{label} − {labels[0]}" for label in labels[1:]]


def terms_of(
    design: GroupDesign, groups: Sequence[str], levels: Sequence[str], covariates: Sequence[str]
) -> list[Term]:
    """`covariates` name the design's columns. Those of a factor are `NAME: LEVEL`, and one term."""
    mean, changes = slice(0, 1), slice(1, None)
    between, within = _from_the_first(groups), _from_the_first(levels)
    terms = [Term("mean", design.zero_mean, mean, ["the mean"])]
    if between:
        terms.append(Term("groups", design.equal_means, mean, between))
    if within:
        terms.append(Term("within", design.zero_mean, changes, within))
    if between and within:
        effects = [f"({change}) in {pair}" for pair in between for change in within]
        terms.append(Term("interaction", design.equal_means, changes, effects))
    variables = [name.partition(": ")[0] for name in covariates]
    for variable in dict.fromkeys(variables):
        columns = [index for index, name in enumerate(variables) if name == variable]
        effects = [
            f"the slope of {name}" if name == variable else f"{name}, against the first level"
            for name in (covariates[index] for index in columns)
        ]
        terms.append(Term(variable, design.zero_slopes(columns), mean, effects))
    return terms
