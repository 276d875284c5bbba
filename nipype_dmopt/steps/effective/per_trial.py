"""A contrast's required effect and power, as the peak of one trial's response.

The unit of Smith et al. (2007) is the height of the effective regressor, whose coefficient is the
contrast. That shrinks with a bad design and so hides its cost. One trial's peak is the same under
any design.

A *pilot* is the noise of a real run, and `rank` is the number of a contrast's independent rows. The
keys of the figures are listed under "plan" in docs/commands.md.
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

_QUANTILES = 100  # of a pilot's locations, over which a power is averaged; a round choice
_OUTER_TENTHS = (0.1, 0.9)  # the quantiles that bound the quietest and the noisiest tenth
_SCAN_LENGTHS = (0.5, 0.75, 1, 1.5, 2, 3, 4, 6)  # in planned runs; round choices for a table
_LEAST_WEIGHT = 1e-300  # keeps a contrast of zeros from dividing by zero
_LEAST_NEEDED = 1e-9  # keeps an F test that needs no effect at all from dividing by zero


def trial_peaks(experiment: Experiment, design: DesignMatrix, rows: Array) -> Array:
    """Return, for each of the `rows` (rows × columns), one trial's peak where its estimate is 1.

    Where a row's conditions differ in duration, that is their mean peak: Σ|c|·peak / Σ|c| for the
    weights c. For a ready column, the peak is its height.
    """
    peaks = np.ptp(design.matrix[design.kept], axis=0)
    for condition in experiment.conditions:
        if condition.name in design.names:
            column = design.names.index(condition.name)
            peaks[column] = canonical().peak(condition.median_duration)[0]
    for condition in experiment.conditions:  # a contrast of FIR bins can give the usual amplitude
        for name in design.aliases.get(condition.name, ()):
            column = design.names.index(name)
            peaks[column] = canonical().peak(condition.median_duration)[0]
    sizes = np.abs(rows)
    total_sizes = np.maximum(sizes.sum(axis=1), _LEAST_WEIGHT)
    return sizes @ peaks / total_sizes


@dataclass(frozen=True)
class AssumedEffects:
    """The noise's SD and the effect that a plan assumes, in percent.

    Effects are one trial's peak. `between_sd` is the SD of subjects' true ones.
    """

    noise: float
    effect: float | None
    between_sd: float | None

    @classmethod
    def of(
        cls, options: OptionsInForce, contrast: str, peak: float, *, is_t: bool
    ) -> "AssumedEffects":
        """Take what the user gave, and else what an earlier study did.

        `peak` turns the earlier study's unit, that of an effect map, into one trial's peak.
        """
        plan_options = options[PlanOptions]
        thresholds = options[ThresholdOptions]
        noise = thresholds.noise
        effect = plan_options.trial_effect
        between_sd = plan_options.between_sd
        if not is_t:  # an F contrast has no group test
            return cls(noise, effect, between_sd=None)
        if plan_options.earlier:
            earlier = read_earlier(plan_options.earlier, contrast, plan_options.earlier_mask)
            if "noise" not in thresholds.changed():
                noise = earlier.noise
            if not effect:
                effect = earlier.effect * peak
            if between_sd is None:
                between_sd = earlier.between_sd * peak
        return cls(noise, effect, between_sd)


def _relative_errors(fit: PlannedFit, pilot: Spectrum | None, tr: float | None) -> Array | None:
    """Return quantiles of the standard errors of a pilot's locations, over their median."""
    if not pilot or not pilot.locations:
        return None
    errors = np.sqrt(pilot.locations.variances(fit, tr or pilot.tr))
    probabilities = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    return np.quantile(errors / np.median(errors), probabilities)


def _volumes_needed(
    expected_t: float, thresholds: ThresholdOptions, fit: PlannedFit, rank: int
) -> float:
    """Return the length of run that gives enough power, or infinity if none does."""
    with_power = replace(thresholds, power=thresholds.power or USUAL_POWER)
    if rank > 1:  # an F test is taken as the t test that needs as much
        needed_t = critical_t(with_power, fit.dof)
        needed_f = needed_for_f(with_power, fit.dof, rank)
        expected_t *= needed_t / max(needed_f, _LEAST_NEEDED)
    factor = length_factor(expected_t, with_power, fit.dof)
    return float(np.ceil(len(fit.weighting.kept) * factor))


def length_figures(volumes: float, tr: float | None) -> dict[str, Any]:
    """Return the plan's columns for the length of scan that is needed."""
    figures: dict[str, Any] = {"volumes_needed": None, "seconds_needed": None}
    if np.isfinite(volumes):
        figures["volumes_needed"] = int(volumes)
    if tr:
        figures["seconds_needed"] = volumes * tr
    return figures


def _group_figures(
    effect: float, between_sd: float, error: float, options: OptionsInForce
) -> dict[str, Any]:
    """Return the plan's columns for a one-sample test of subjects with this standard `error`."""
    thresholds = options[ThresholdOptions]
    total_sd = float(np.hypot(between_sd, error))
    return {
        "between_sd": between_sd,
        "group_power": group_power(effect, total_sd, options[PlanOptions].subjects, thresholds),
        "subjects_needed": subjects_needed(effect, total_sd, thresholds),
    }


def per_trial_figures(
    fit: PlannedFit,
    covariance: Array,
    assumed: AssumedEffects,
    options: OptionsInForce,
    pilot: Spectrum | None,
    tr: float | None,
) -> dict[str, Any]:
    """Return the plan's columns for one contrast that are in percent at one trial's peak.

    `covariance` Σ (rows × rows) is that of the contrast's rows, as trials' peaks under noise of
    variance 1. An F contrast's effect is one that each of its rows has. Its non-centrality is then
    (effect/error)², as that of t is effect/error (docs/methods.md, "One trial's effect"), with

        error = noise/√(1ᵀΣ⁻¹1)
    """
    thresholds = options[ThresholdOptions]
    rank = len(covariance)
    precision = np.sum(np.linalg.inv(covariance))
    error = assumed.noise / np.sqrt(precision)
    if rank == 1:
        needed_t = critical_t(thresholds, fit.dof)
    else:
        needed_t = needed_for_f(thresholds, fit.dof, rank)
    required_effect = needed_t * error
    figures: dict[str, Any] = {"required_trial_effect": required_effect, "trial_error": error}
    relative_errors = _relative_errors(fit, pilot, tr)
    if relative_errors is not None:
        lowest, highest = required_effect * np.quantile(relative_errors, _OUTER_TENTHS)
        figures["required_in_quietest_tenth"] = lowest
        figures["required_in_noisiest_tenth"] = highest
    if not assumed.effect:
        return figures

    expected_t = assumed.effect / error
    volumes = _volumes_needed(expected_t, thresholds, fit, rank)
    figures["trial_effect"] = assumed.effect
    figures["power"] = chance_to_pass(expected_t, thresholds, fit.dof, rank)
    figures |= length_figures(volumes, tr)
    if relative_errors is not None:
        powers = []
        for ratio in relative_errors:
            powers.append(chance_to_pass(expected_t / ratio, thresholds, fit.dof, rank))
        figures["power_over_locations"] = float(np.mean(powers))
    if assumed.between_sd is not None:
        figures |= _group_figures(assumed.effect, assumed.between_sd, error, options)
    return figures


def subjects_by_length(
    row: dict[str, Any], thresholds: ThresholdOptions, minutes: float
) -> list[dict[str, Any]]:
    """Return the subjects needed, if each is scanned for less or more than one run of `minutes`.

    `row` is a contrast's row of the plan's table. A subject's standard error falls with the root of
    the scan's length.
    """
    table = []
    for n_runs in _SCAN_LENGTHS:
        error = row["trial_error"] / n_runs**0.5
        total_sd = float(np.hypot(row["between_sd"], error))
        entry = {
            "design": row["design"],
            "name": row["name"],
            "minutes": round(n_runs * minutes, 2),
            "subjects_needed": subjects_needed(row["trial_effect"], total_sd, thresholds),
        }
        table.append(entry)
    return table
