"""The effects that a fit's contrasts need: as planned from the design, and as measured.

A *required* effect is the one at which a contrast reaches the critical t. The *effective regressor*
is the one regressor whose coefficient is the contrast. The *ordinary* design is the one before
optimising added columns to it. See "EffectiveRegressor" in docs/methods.md.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...io.stored.summaries import ContrastResult, PlannedContrast, RequiredEffect
from ...methods.effective.regressor import gls_efficiency
from ...model.design import DesignMatrix

# More than BOLD plausibly gives; see "EffectiveRegressor" in docs/methods.md.
_IMPLAUSIBLE_SWING = 5.0  # percent, of the effective regressor from trough to peak
_IMPLAUSIBLE_RESPONSE = 10.0  # percent, of the conditions' own responses


def _reach(design: DesignMatrix, weights: Array) -> Array:
    """How high the conditions' own responses are where each contrast has an effect of 1.

    It is the height, from trough to peak, of the tallest column that a contrast names, divided by
    the summed weights of the contrast's heavier side. `weights` are contrasts × columns.
    """
    positive_side = np.maximum(weights, 0).sum(axis=1)
    negative_side = np.maximum(-weights, 0).sum(axis=1)
    column_heights = np.ptp(design.matrix[design.kept], axis=0)
    named_heights = (weights != 0) * column_heights
    return named_heights.max(axis=1) / np.maximum(positive_side, negative_side)


def planned_errors(
    design: DesignMatrix, added_columns: Sequence[str], weights: Array, autocorrelation: float
) -> list[PlannedContrast]:
    """For each t contrast, what the design alone says of its precision under AR(1) noise.

    `weights` are contrasts × columns. Without its `added_columns`, the design is the ordinary one.
    """
    efficiency = gls_efficiency(design.matrix, weights, autocorrelation, design.kept)
    ordinary = efficiency
    if added_columns:
        is_ordinary = [name not in added_columns for name in design.names]
        ordinary = gls_efficiency(
            design.matrix[:, is_ordinary], weights[:, is_ordinary], autocorrelation, design.kept
        )
    reach = _reach(design, weights)
    rows = np.column_stack([efficiency.error, ordinary.error, efficiency.height, reach])
    return [PlannedContrast(*row) for row in rows.tolist()]


def _pooled_error(errors: Array, weights: Sequence[float] | None) -> float:
    """The standard error of a combination of independent runs, which have these `errors` e.

    For a sum with the `weights` w it is √(Σ w²·e²), and for fixed effects 1/√(Σ 1/e²).
    """
    if weights:
        return float(np.linalg.norm(errors * weights))
    return float(1 / np.linalg.norm(1 / errors))


def pool_errors(
    runs: Sequence[PlannedContrast], weights: Sequence[float] | None
) -> PlannedContrast:
    """A contrast's planned precision for fixed effects over runs, or for their weighted sum."""
    errors = np.array([run.error for run in runs])
    ordinary_errors = np.array([run.ordinary_error for run in runs])
    return PlannedContrast(
        error=_pooled_error(errors, weights),
        ordinary_error=_pooled_error(ordinary_errors, weights),
        height=float(np.mean([run.height for run in runs])),
        reach=float(np.mean([run.reach for run in runs])),
    )


def required_effects(
    entries: Sequence[ContrastResult], noise: float, *, in_percent: bool
) -> tuple[list[RequiredEffect], list[str]]:
    """A row of required_effects.tsv for each t contrast, and warnings about the implausible.

    `noise` is the assumed SD in percent. As in Smith et al. (2007), the required effect is the
    critical t × noise × the standard error × the effective regressor's height.
    """
    rows = []
    notes = []
    for entry in entries:
        planned = entry.planned
        if planned is None or entry.critical_t is None or entry.median_required is None:
            continue
        coefficient = entry.critical_t * noise * planned.error
        row = RequiredEffect(
            contrast=entry.name,
            required_effect=coefficient * planned.height,
            required_in_map_units=coefficient,
            median_of_map=entry.median_required,
            cost_of_robustness=planned.error / planned.ordinary_error,
            height=planned.height,
            critical_t=entry.critical_t,
        )
        rows.append(row)
        # The map says nothing of what is plausible unless it is in percent too.
        measured = entry.median_required if in_percent else 0.0
        largest = max(coefficient, measured)
        swing = largest * planned.height
        response = largest * planned.reach
        if swing > _IMPLAUSIBLE_SWING or response > _IMPLAUSIBLE_RESPONSE:
            notes.append(
                f"Contrast {entry.name!r} has an implausibly large required effect: "
                f"a response that peaks at {max(swing, response):.3g} % BOLD. "
                "An empty map says little about it."
            )
    return rows, notes
