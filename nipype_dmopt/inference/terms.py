"""The terms of a design with groups, a repeated measure and covariates.

A subject's levels become their mean, and each later level minus the first. Terms between subjects
are tests of the means, and the others of the changes. So a subject's data stay together, and no
sphericity is assumed (the multivariate approach; O'Brien and Kaiser 1985, Psychol Bull 97:316).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..arrays import Array
from .design import GroupDesign, Hypothesis, differences_from_the_first

FIXED_TERMS = ("mean", "groups", "within", "interaction")
# The rows of `mean_and_changes`.
_MEAN = slice(0, 1)
_CHANGES = slice(1, None)


@dataclass(frozen=True)
class Term:
    """One test of an analysis, such as that of the groups or of a covariate.

    `dimensions` picks the rows of `mean_and_changes` that are tested: a subject's mean, or their
    changes. `effects` has a name for each of the term's estimates.
    """

    name: str
    hypothesis: Hypothesis
    dimensions: slice
    effects: Sequence[str]


def mean_and_changes(levels: int) -> Array:
    """The matrix that takes a subject's levels to their mean, and each later one minus the first.

    >>> mean_and_changes(2).tolist()
    [[0.5, 0.5], [-1.0, 1.0]]
    """
    mean = np.full(levels, 1 / levels)
    return np.vstack([mean, differences_from_the_first(levels)])


def _difference_names(labels: Sequence[str]) -> list[str]:
    """The names of the rows of `differences_from_the_first`."""
    return [f"{label} − {labels[0]}" for label in labels[1:]]


def _covariate_terms(design: GroupDesign, covariates: Sequence[str]) -> list[Term]:
    """A term for each covariate, in which the columns of a factor's levels are tested together."""
    columns_by_variable: dict[str, list[int]] = {}
    for column, name in enumerate(covariates):
        variable, _, _ = name.partition(": ")
        columns_by_variable.setdefault(variable, []).append(column)
    terms = []
    for variable, columns in columns_by_variable.items():
        effects = []
        for column in columns:
            name = covariates[column]
            if name == variable:
                effects.append(f"the slope of {name}")
            else:
                effects.append(f"{name}, against the first level")
        terms.append(Term(variable, design.zero_slopes(columns), _MEAN, effects))
    return terms


def terms_of(
    design: GroupDesign, groups: Sequence[str], levels: Sequence[str], covariates: Sequence[str]
) -> list[Term]:
    """Every term that a `design` with these `groups` and repeated `levels` can test.

    `covariates` name the design's covariate columns. A categorical covariate has columns named
    `NAME: LEVEL`, which are tested together as one term.
    """
    between = _difference_names(groups)
    within = _difference_names(levels)
    terms = [Term("mean", design.zero_mean, _MEAN, ["the mean"])]
    if between:
        terms.append(Term("groups", design.equal_means, _MEAN, between))
    if within:
        terms.append(Term("within", design.zero_mean, _CHANGES, within))
    if between and within:
        effects = [f"({change}) in {pair}" for pair, change in product(between, within)]
        terms.append(Term("interaction", design.equal_means, _CHANGES, effects))
    return terms + _covariate_terms(design, covariates)
