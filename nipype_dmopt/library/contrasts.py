"""Contrasts as nilearn takes them: an expression, weights, or a list with one for each run."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, counted, listing
from ..model.contrasts import Contrast, check_contrasts, parse_contrast
from ..model.design import DesignMatrix

_NAME = "contrast"


def _rows(
    definition: Any, design: DesignMatrix, names: Sequence[str]
) -> tuple[dict[str, float], ...]:
    """Weights that stop short of the design's last columns are 0 there, as in nilearn."""
    if isinstance(definition, str):
        parsed = parse_contrast(definition.replace("`", '"'), names)
        return tuple(map(dict, parsed.rows))
    try:
        weights = np.atleast_2d(np.asarray(definition, float))
    except (TypeError, ValueError):
        weights = np.empty((0, 0, 0))
    if weights.ndim != 2 or weights.shape[1] > len(design.names):
        raise InputError(
            "A contrast is an expression such as 'a - b', or at most one weight for each of the "
            f"design's {len(design.names)} columns: {listing(design.names, 8)}."
        )
    rows = ({name: w for name, w in zip(design.names, row, strict=False) if w} for row in weights)
    return tuple(row for row in rows if row)


def _for_each_run(definition: Any, runs: int) -> list[Any]:
    if not isinstance(definition, list | tuple):
        return [definition] * runs
    if all(np.isscalar(weight) and not isinstance(weight, str) for weight in definition):
        return [definition] * runs
    if len(definition) not in (1, runs):
        raise InputError(
            f"There are {len(definition)} contrasts for {counted(runs, 'run')}. Give one, or one "
            "for each run. The rows of an F contrast go in one array."
        )
    return list(definition) * (runs // len(definition))


def contrasts_of_runs(
    definition: Any, stat_type: str | None, designs: Sequence[DesignMatrix]
) -> list[Contrast | None]:
    """Each run's contrast, or None where its weights are all 0."""
    if stat_type not in (None, "t", "F"):
        raise InputError(f"stat_type must be 't', 'F' or None; it is {stat_type!r}.")
    names = [name for design in designs for name in (*design.names, *design.aliases)]
    definitions = _for_each_run(definition, len(designs))
    of_runs = [_rows(*pair, names) for pair in zip(definitions, designs, strict=True)]
    most = max(map(len, of_runs))
    if stat_type == "t" and most > 1:
        raise InputError(f"A t contrast has one row, and this has {most}. Use stat_type='F'.")
    kind = stat_type or ("F" if most > 1 else "t")
    contrasts = [Contrast(_NAME, rows, kind) for rows in of_runs]
    for contrast in [contrast for contrast in contrasts if contrast.rows] or contrasts:
        check_contrasts([contrast], names, len(designs))
    if len({len(c.independent_rows()) for c in contrasts if c.rows}) > 1:
        raise InputError("The runs' contrasts differ in their numbers of rows. Give them alike.")
    return [contrast if contrast.rows else None for contrast in contrasts]


def among(contrast: Contrast, known: Sequence[Contrast]) -> Contrast | None:
    """The one of the `known` contrasts that tests the same."""
    for other in known:
        if replace(contrast, name=other.name, own_label=other.own_label) == other:
            return other
    return None
