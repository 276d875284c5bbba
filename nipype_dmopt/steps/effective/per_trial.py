"""A contrast's required effect and power, as the peak of one trial's response.

The paper's unit, the height of the effective regressor, shrinks with a bad design and so hides its
cost. One trial's peak is the same under any design.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...methods.effective.fitted import (
    USUAL_POWER,
    PlannedFit,
    chance_to_pass,
    group_power,
    needed_for_f,
    subjects_needed,
)
from ...methods.effective.spectrum import Spectrum
from ...methods.effective.thresholds import critical_t, length_factor
from ...model.design import DesignMatrix, Experiment
from ...model.hrf import canonical
from ...options.base import OptionsInForce
from ...options.effective import PlanOptions, ThresholdOptions
from .earlier import read_earlier

_QUANTILES = 100  # of a pilot's locations, over which a power is averaged


def trial_peaks(experiment: Experiment, design: DesignMatrix, rows: Array) -> Array:
    """For each contrast row: the peak of one trial, where its estimate is 1.

    Where its conditions differ in duration, that is their mean peak. For a ready column, it is
    the height.
    """
    peaks = np.ptp(design.matrix[design.kept], axis=0)
    for condition in experiment.conditions:
        if condition.name in design.names:
            peaks[design.names.index(condition.name)] = canonical().peak(condition.median_duration)[
                0
            ]
    for condition in experiment.conditions:  # a contrast of FIR bins can give the usual amplitude
        for name in design.aliases.get(condition.name, ()):
            peaks[design.names.index(name)] = canonical().peak(condition.median_duration)[0]
    return np.abs(rows) @ peaks / np.maximum(np.abs(rows).sum(axis=1), 1e-300)


@dataclass(frozen=True)
class AssumedEffects:
    """In percent, with the effects as one trial's peak. `between_sd` is of subjects' true ones."""

    noise: float
    effect: float | None
    between_sd: float | None

    @classmethod
    def of(
        cls, options: OptionsInForce, contrast: str, peak: float, *, is_t: bool
    ) -> "AssumedEffects":
        """What the user gave, and else what an earlier study did."""
        plan, thresholds = options[PlanOptions], options[ThresholdOptions]
        if not plan.earlier or not is_t:
            return cls(thresholds.noise, plan.trial_effect, plan.between_sd if is_t else None)
        earlier = read_earlier(plan.earlier, contrast, plan.earlier_mask)
        return cls(
            thresholds.noise if "noise" in thresholds.changed() else earlier.noise,
            plan.trial_effect or earlier.effect * peak,
            earlier.between_sd * peak if plan.between_sd is None else plan.between_sd,
        )


def _relative_errors(fit: PlannedFit, pilot: Spectrum | None, tr: float) -> Array | None:
    """Quantiles of the standard errors of a pilot's locations, over that of its typical one."""
    if not pilot or not pilot.locations:
        return None
    errors = np.sqrt(pilot.locations.variances(fit, tr))
    return np.quantile(errors / np.median(errors), (np.arange(_QUANTILES) + 0.5) / _QUANTILES)


def _length(expected: float, thresholds: ThresholdOptions, fit: PlannedFit, rank: int) -> float:
    enough = replace(thresholds, power=thresholds.power or USUAL_POWER)
    if rank > 1:  # as the t test that needs as much
        expected *= critical_t(enough, fit.dof) / max(needed_for_f(enough, fit.dof, rank), 1e-9)
    return float(np.ceil(len(fit.weighting.kept) * length_factor(expected, enough, fit.dof)))


def per_trial(
    fit: PlannedFit,
    covariance: Array,
    assumed: AssumedEffects,
    options: OptionsInForce,
    pilot: Spectrum | None,
    tr: float | None,
) -> dict[str, Any]:
    """Part of a row of the plan. `covariance` is that of a contrast's rows, as trials' peaks.

    An F contrast's effect is one that each of its rows has.
    """
    thresholds, rank = options[ThresholdOptions], len(covariance)
    error = assumed.noise / np.sqrt(np.sum(np.linalg.inv(covariance)))
    needed = (
        critical_t(thresholds, fit.dof) if rank == 1 else needed_for_f(thresholds, fit.dof, rank)
    )
    row: dict[str, Any] = {"required_trial_effect": needed * error, "trial_error": error}
    spread = _relative_errors(fit, pilot, tr or (pilot.tr if pilot else 1.0))
    if spread is not None:
        lowest, highest = needed * error * np.quantile(spread, [0.1, 0.9])
        row |= {"required_in_quietest_tenth": lowest, "required_in_noisiest_tenth": highest}
    if not assumed.effect:
        return row

    expected = assumed.effect / error
    volumes = _length(expected, thresholds, fit, rank)
    row |= {
        "trial_effect": assumed.effect,
        "power": chance_to_pass(expected, thresholds, fit.dof, rank),
        "volumes_needed": int(volumes) if np.isfinite(volumes) else None,
        "seconds_needed": volumes * tr if tr else None,
    }
    if spread is not None:
        powers = [chance_to_pass(expected / ratio, thresholds, fit.dof, rank) for ratio in spread]
        row["power_over_locations"] = float(np.mean(powers))
    if assumed.between_sd is not None:
        sd, subjects = float(np.hypot(assumed.between_sd, error)), options[PlanOptions].subjects
        row |= {
            "between_sd": assumed.between_sd,
            "group_power": group_power(assumed.effect, sd, subjects, thresholds),
            "subjects_needed": subjects_needed(assumed.effect, sd, thresholds),
        }
    return row


def subjects_by_length(
    row: dict[str, Any], thresholds: ThresholdOptions, minutes: float
) -> list[dict[str, Any]]:
    """The subjects needed, where each is scanned for less or more than one run of `minutes`."""
    return [
        {
            "design": row["design"],
            "name": row["name"],
            "minutes": round(runs * minutes, 2),
            "subjects_needed": subjects_needed(
                row["trial_effect"],
                float(np.hypot(row["between_sd"], row["trial_error"] / runs**0.5)),
                thresholds,
            ),
        }
        for runs in (0.5, 0.75, 1, 1.5, 2, 3, 4, 6)
    ]
