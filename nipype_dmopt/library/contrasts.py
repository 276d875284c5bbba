"""Contrasts as nilearn takes them: an expression, weights, or a list with one for each run."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, counted, listing
from ..model.contrasts import Contrast, check_contrasts, parse_contrast
from ..model.design import DesignMatrix

_NAME = "contrast"  # of every contrast, since nilearn's have no names
_MOST_COLUMNS_LISTED = 8  # in a refusal

Rows = tuple[dict[str, float], ...]  # each has its weights by the columns' names


def _rows_of_weights(definition: Any, design: DesignMatrix) -> Rows:
    """The rows of an array of weights, without its zeros and its rows of zeros.

    Weights that stop short of the design's last columns are 0 there, as in nilearn.
    """
    try:
        weights = np.atleast_2d(np.asarray(definition, float))
    except (TypeError, ValueError):
        weights = None
    if weights is None or weights.ndim != 2 or weights.shape[1] > len(design.names):
        raise InputError(
            "A contrast is an expression such as 'a - b', or at most one weight for each of the "
            f"design's {len(design.names)} columns: {listing(design.names, _MOST_COLUMNS_LISTED)}."
        )
    rows = []
    for row in weights:
        named_weights = zip(design.names, row, strict=False)
        nonzero = {name: weight for name, weight in named_weights if weight}
        if nonzero:
            rows.append(nonzero)
    return tuple(rows)


def _contrast_rows(definition: Any, design: DesignMatrix, names: Sequence[str]) -> Rows:
    """One run's rows, from an expression in the `names` or from weights for its `design`."""
    if not isinstance(definition, str):
        return _rows_of_weights(definition, design)
    expression = definition.replace("`", '"')  # nilearn quotes names in backticks
    return tuple(dict(row) for row in parse_contrast(expression, names).rows)


def _is_number(value: Any) -> bool:
    return np.isscalar(value) and not isinstance(value, str)


def _definitions_by_run(definition: Any, n_runs: int) -> list[Any]:
    """Each run's definition, from one for all runs or from a list with one for each."""
    if not isinstance(definition, list | tuple) or all(map(_is_number, definition)):
        return [definition] * n_runs
    if len(definition) == 1:
        return [definition[0]] * n_runs
    if len(definition) != n_runs:
        raise InputError(
            f"There are {len(definition)} contrasts for {counted(n_runs, 'run')}. Give one, or one "
            "for each run. The rows of an F contrast go in one array."
        )
    return list(definition)


def contrasts_of_runs(
    definition: Any, stat_type: str | None, designs: Sequence[DesignMatrix]
) -> list[Contrast | None]:
    """Each run's contrast, or None where its weights are all 0."""
    if stat_type not in (None, "t", "F"):
        raise InputError(f"stat_type must be 't', 'F' or None; it is {stat_type!r}.")
    names: list[str] = []
    for design in designs:
        names += [*design.names, *design.aliases]
    definitions = _definitions_by_run(definition, len(designs))
    rows_by_run = [
        _contrast_rows(run_definition, design, names)
        for run_definition, design in zip(definitions, designs, strict=True)
    ]
    most_rows = max(len(rows) for rows in rows_by_run)
    if stat_type == "t" and most_rows > 1:
        raise InputError(f"A t contrast has one row, and this has {most_rows}. Use stat_type='F'.")
    kind = stat_type or "t"
    if most_rows > 1:
        kind = "F"
    contrasts = [Contrast(_NAME, rows, kind) for rows in rows_by_run]
    with_rows = [contrast for contrast in contrasts if contrast.rows]
    # Where no run has weights, the empty contrasts are checked, and so refused.
    for contrast in with_rows or contrasts:
        check_contrasts([contrast], names, len(designs))
    ranks = {len(contrast.independent_rows()) for contrast in with_rows}
    if len(ranks) > 1:
        raise InputError("The runs' contrasts differ in their numbers of rows. Give them alike.")
    return [contrast if contrast.rows else None for contrast in contrasts]


def find_equivalent(contrast: Contrast, known: Sequence[Contrast]) -> Contrast | None:
    """The one of the `known` contrasts that tests the same, whatever its name."""
    for other in known:
        if replace(contrast, name=other.name, own_label=other.own_label) == other:
            return other
    return None
