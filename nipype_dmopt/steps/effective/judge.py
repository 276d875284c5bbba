"""The effect that one run's design needs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...glm.weighting import Weighting
from ...io.fsl.vest import is_vest, read_vest
from ...io.stored.provenance import RunFiles
from ...io.stored.runs import Run
from ...methods.effective.fitted import PlannedFit
from ...methods.effective.regressor import Efficiency, feat_efficiency, gls_efficiency
from ...methods.effective.spectrum import Spectrum, ar1_spectrum
from ...methods.effective.thresholds import critical_t, length_factor, power_of, significant_t
from ...model.contrasts import blind_spots, contrast_weights
from ...model.design import DesignMatrix, build_design
from ...options.base import OptionsInForce
from ...options.effective import PlanOptions, ThresholdOptions
from ...options.first_level import BasisOptions
from .per_trial import AssumedEffects, per_trial, trial_peaks


def _feat_heights(files: RunFiles, names: list[str]) -> Array | None:
    """The heights in FEAT's design.con, which are from before its filtering."""
    stored = files.design_contrasts or (
        files.design and str(Path(files.design).with_suffix(".con"))
    )
    if not (stored and Path(stored).is_file() and is_vest(stored)):
        return None
    vest = read_vest(stored)
    return vest.heights() if vest.names == names else None


def _efficiency(
    run: Run,
    design: DesignMatrix,
    rows: dict[str, Array],
    options: OptionsInForce,
    pilot: Spectrum | None,
    tr: float | None,
) -> Efficiency:
    """The paper's figures, or FEAT's, for the t contrasts whose `rows` are given by name."""
    convention, rho = options[PlanOptions].convention, options[ThresholdOptions].autocorrelation
    names, weights = list(rows), np.vstack([np.empty((0, len(design.names))), *rows.values()])
    if convention == "gls" or not names:
        return gls_efficiency(design.matrix, weights, rho, design.kept, pilot, tr)
    matrix, nuisance = design.matrix[design.kept], run.experiment.nuisance
    drift = np.array([name.startswith("drift_") and name in nuisance for name in design.names])
    constant = (np.ptp(matrix, axis=0) == 0) & matrix.any(axis=0)
    own, heights = ~drift & ~constant, _feat_heights(run.inputs, names)
    return feat_efficiency(matrix[:, own], weights[:, own], rho, matrix[:, drift], heights)


def _for_an_effect(
    t: float, found: Efficiency, thresholds: ThresholdOptions, tr: float | None
) -> dict[str, Any]:
    """The power for an expected `t`, and the length of scan that would give enough."""
    enough = replace(thresholds, power=thresholds.power or 0.8)
    volumes = np.ceil(len(found.regressors) * length_factor(t, enough, found.dof))
    return {
        "power": power_of(t, significant_t(thresholds, found.dof), found.dof),
        "volumes_needed": int(volumes) if np.isfinite(volumes) else None,
        "seconds_needed": volumes * tr if tr else None,
    }


def _by_height(
    index: int, found: Efficiency, options: OptionsInForce, tr: float | None
) -> dict[str, Any]:
    """Part of a t contrast's row: what is given in the paper's unit."""
    thresholds, effect = options[ThresholdOptions], options[PlanOptions].effect
    critical, is_estimable = critical_t(thresholds, found.dof), bool(found.estimable[index])
    error, d = (found.error[index], found.d[index]) if is_estimable else (np.inf, np.inf)
    row = {
        "required_effect": critical * d * thresholds.noise,
        "required_in_map_units": critical * error * thresholds.noise,
        "estimable": is_estimable,
        "height": found.height[index],
        "efficiency": d,
        "variance_inflation": found.inflation[index],
        "critical_t": critical,
        "dof": found.dof,
    }
    if effect:
        row |= _for_an_effect(effect / (d * thresholds.noise), found, thresholds, tr)
    return row


def _weighting(
    run: Run, options: OptionsInForce, pilot: Spectrum | None, tr: float | None
) -> Weighting:
    """As the fit will weight the run. Without a TR, that is taken to be full whitening."""
    kept = run.experiment.kept
    if pilot:
        return pilot.weighting(kept, tr or pilot.tr)
    spectrum = ar1_spectrum(options[ThresholdOptions].autocorrelation, len(kept))
    return Weighting.planned(spectrum, kept, tr)


def _fitted_covariance(fit: PlannedFit, pilot: Spectrum | None, tr: float | None) -> Array:
    """With what the fit will add for not knowing the noise, as far as a pilot tells."""
    if not pilot or not pilot.uncertainty:
        return fit.covariance
    parts = fit.weighting.noise[:, None] * fit.estimators**2
    return fit.covariance * pilot.uncertainty.factors(parts, tr or pilot.tr).mean()


def judge(
    run: Run, options: OptionsInForce, pilot: Spectrum | None = None, *, tr_known: bool = True
) -> tuple[list[dict[str, Any]], Array]:
    """A row of the plan's table for each contrast, and the t contrasts' effective regressors.

    F contrasts come last, and only with a trial's effect or where there is no other.
    """
    basis, plan = run.settings.options[BasisOptions], options[PlanOptions]
    design = build_design(run.experiment, basis.hrf, basis.fir_length)
    tr = run.experiment.tr if tr_known else None
    weights: dict[str, dict[str, Array]] = {"t": {}, "F": {}}
    for contrast in run.contrasts:
        if (rows := contrast_weights(contrast, design)) is not None:
            weights[contrast.kind][contrast.name] = rows[contrast.independent_rows() or [0]]
    if not weights["t"] and not weights["F"]:
        raise InputError("A required effect is defined for contrasts, and there is none.")
    efficiency = _efficiency(run, design, weights["t"], options, pilot, tr)
    weighting, table = _weighting(run, options, pilot, tr), []
    wanted = weights["t"] | (weights["F"] if plan.trial_effect or not weights["t"] else {})
    for index, (name, rows) in enumerate(wanted.items()):
        is_t = name in weights["t"]
        fit, peaks = (
            PlannedFit.of(design.matrix, rows, weighting),
            trial_peaks(run.experiment, design, rows),
        )
        row = {"name": name, "kind": "t" if is_t else "F", "required_trial_effect": np.inf}
        covariance = _fitted_covariance(fit, pilot, tr)
        if is_t:
            row |= _by_height(index, efficiency, options, tr) | {"trial_peak": peaks[0]}
            if plan.convention == "feat":
                covariance = efficiency.error[index] ** 2 * np.ones((1, 1))
        else:
            is_estimable = not blind_spots(design.matrix[design.kept], rows).any()
            row |= {"estimable": is_estimable, "dof": fit.dof}
        if row["estimable"]:
            assumed = AssumedEffects.of(options, name, peaks[0], is_t=is_t)
            row |= per_trial(fit, covariance * np.outer(peaks, peaks), assumed, options, pilot, tr)
        table.append(row)
    return with_every_column(table), efficiency.regressors


def with_every_column(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """None stands for what a row lacks."""
    columns = dict.fromkeys(name for row in rows for name in row)
    return [columns | row for row in rows]
