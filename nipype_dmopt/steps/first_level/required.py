"""The effects that a fit's contrasts need: as planned from the design, and as measured."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...io.stored.summaries import ContrastResult, PlannedContrast, RequiredEffect
from ...methods.effective.regressor import gls_efficiency
from ...model.design import DesignMatrix

_IMPLAUSIBLE_SWING = 5.0  # percent, of the effective regressor from trough to peak
_IMPLAUSIBLE_RESPONSE = 10.0  # percent, of the conditions' own responses


def planned_errors(
    design: DesignMatrix, added: Sequence[str], weights: Array, rho: float
) -> list[PlannedContrast]:
    """For each t contrast, what the design alone says of its precision."""
    usual = ours = gls_efficiency(design.matrix, weights, rho, design.kept)
    if added:
        plain = [name not in added for name in design.names]
        usual = gls_efficiency(design.matrix[:, plain], weights[:, plain], rho, design.kept)
    sides = np.maximum(np.maximum(weights, 0).sum(axis=1), np.maximum(-weights, 0).sum(axis=1))
    reach = ((weights != 0) * np.ptp(design.matrix[design.kept], axis=0)).max(axis=1) / sides
    rows = np.column_stack([ours.error, usual.error, ours.height, reach])
    return [PlannedContrast(*row) for row in rows.tolist()]


def pool_errors(
    runs: Sequence[PlannedContrast], weights: Sequence[float] | None
) -> PlannedContrast:
    """`planned_errors` for fixed effects over runs, or for their weighted sum."""

    def pooled(errors: Array) -> float:
        return float(
            np.linalg.norm(errors * weights) if weights else 1 / np.linalg.norm(1 / errors)
        )

    return PlannedContrast(
        error=pooled(np.array([run.error for run in runs])),
        ordinary_error=pooled(np.array([run.ordinary_error for run in runs])),
        height=float(np.mean([run.height for run in runs])),
        reach=float(np.mean([run.reach for run in runs])),
    )


def required_effects(
    entries: Sequence[ContrastResult], noise: float, *, in_percent: bool
) -> tuple[list[RequiredEffect], list[str]]:
    """A row for each t contrast, and warnings about the implausible."""
    rows, notes = [], []
    for entry in entries:
        planned, critical, measured = entry.planned, entry.critical_t, entry.median_required
        if planned is None or critical is None or measured is None:
            continue
        coefficient = critical * noise * planned.error
        row = RequiredEffect(
            contrast=entry.name,
            required_effect=coefficient * planned.height,
            required_in_map_units=coefficient,
            median_of_map=measured,
            cost_of_robustness=planned.error / planned.ordinary_error,
            height=planned.height,
            critical_t=critical,
        )
        rows.append(row)
        worst = max(coefficient, measured * in_percent)
        swing, response = worst * planned.height, worst * planned.reach
        if swing > _IMPLAUSIBLE_SWING or response > _IMPLAUSIBLE_RESPONSE:
            notes.append(
                f"Contrast {entry.name!r} has an implausibly large required effect: "
                f"a response that peaks at {max(swing, response):.3g} % BOLD. "
                "An empty map says little about it."
            )
    return rows, notes
