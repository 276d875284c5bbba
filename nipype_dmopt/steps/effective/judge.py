"""The effect that one run's design needs.

A contrast's *effective regressor* is the one regressor whose coefficient is that contrast (Smith et
al. 2007, "the paper"). Figures come in two units: that regressor's height, and the peak of one
trial's response. A *pilot* is the noise spectrum of a real run, which replaces AR(1) noise. See
"EffectiveRegressor" in docs/methods.md. The keys of a row are listed under "plan" in
docs/commands.md.
"""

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
from ...methods.effective.fitted import USUAL_POWER, PlannedFit
from ...methods.effective.regressor import Efficiency, feat_efficiency, gls_efficiency
from ...methods.effective.spectrum import Spectrum, ar1_spectrum
from ...methods.effective.thresholds import critical_t, length_factor, power_of, significant_t
from ...model.contrasts import blind_spots, contrast_weights
from ...model.design import DesignMatrix, build_design
from ...options.base import OptionsInForce
from ...options.effective import PlanOptions, ThresholdOptions
from ...options.first_level import BasisOptions
from .per_trial import AssumedEffects, length_figures, per_trial_figures, trial_peaks


def _feat_heights(files: RunFiles, names: list[str]) -> Array | None:
    """Read the heights in FEAT's design.con, which are from before its filtering.

    There are none unless that file has just the contrasts of these `names`.
    """
    path = files.design_contrasts
    if not path and files.design:
        path = str(Path(files.design).with_suffix(".con"))
    if not (path and Path(path).is_file() and is_vest(path)):
        return None
    vest = read_vest(path)
    if vest.names != names:
        return None
    return vest.heights()


def _efficiency(
    run: Run,
    design: DesignMatrix,
    t_contrasts: dict[str, Array],
    options: OptionsInForce,
    pilot: Spectrum | None,
    tr: float | None,
) -> Efficiency:
    """Return the paper's figures, or FEAT's, for t contrasts whose rows are given by name."""
    autocorrelation = options[ThresholdOptions].autocorrelation
    no_rows = np.empty((0, len(design.names)))  # so that there may be no t contrast
    weights = np.vstack([no_rows, *t_contrasts.values()])
    if options[PlanOptions].convention == "gls" or not t_contrasts:
        return gls_efficiency(design.matrix, weights, autocorrelation, design.kept, pilot, tr)

    # FEAT demeans and filters the design, and has no columns for a constant or for drift.
    matrix = design.matrix[design.kept]
    nuisance = run.experiment.nuisance
    is_drift = np.array([name.startswith("drift_") and name in nuisance for name in design.names])
    is_constant = (np.ptp(matrix, axis=0) == 0) & matrix.any(axis=0)
    is_in_feat = ~is_drift & ~is_constant
    heights = _feat_heights(run.inputs, list(t_contrasts))
    return feat_efficiency(
        matrix[:, is_in_feat], weights[:, is_in_feat], autocorrelation, matrix[:, is_drift], heights
    )


def _power_figures(
    expected_t: float, efficiency: Efficiency, thresholds: ThresholdOptions, tr: float | None
) -> dict[str, Any]:
    """Return the power for an expected t, and the length of scan that would give enough."""
    dof = efficiency.dof
    with_power = replace(thresholds, power=thresholds.power or USUAL_POWER)
    factor = length_factor(expected_t, with_power, dof)
    volumes = np.ceil(len(efficiency.regressors) * factor)
    power = power_of(expected_t, significant_t(thresholds, dof), dof)
    return {"power": power, **length_figures(volumes, tr)}


def _height_figures(
    index: int, efficiency: Efficiency, options: OptionsInForce, tr: float | None
) -> dict[str, Any]:
    """Return a t contrast's figures in the paper's unit, the height of its effective regressor.

    With D that height times the standard error in noise SDs, and the noise's SD in percent:

        required effect = t_c · D · noise    (Smith et al. 2007, eq. 5)
    """
    thresholds = options[ThresholdOptions]
    critical = critical_t(thresholds, efficiency.dof)
    is_estimable = bool(efficiency.estimable[index])
    if is_estimable:
        error = efficiency.error[index]
        d = efficiency.d[index]
    else:
        error = np.inf
        d = np.inf
    figures = {
        "required_effect": critical * d * thresholds.noise,
        "required_in_map_units": critical * error * thresholds.noise,
        "estimable": is_estimable,
        "height": efficiency.height[index],
        "efficiency": d,
        "variance_inflation": efficiency.inflation[index],
        "critical_t": critical,
        "dof": efficiency.dof,
    }
    effect = options[PlanOptions].effect
    if effect:
        expected_t = effect / (d * thresholds.noise)
        figures |= _power_figures(expected_t, efficiency, thresholds, tr)
    return figures


def _planned_weighting(
    run: Run, options: OptionsInForce, pilot: Spectrum | None, tr: float | None
) -> Weighting:
    """Return the weights that the fit will give the run. Without a TR, they whiten fully."""
    kept = run.experiment.kept
    if pilot:
        return pilot.weighting(kept, tr or pilot.tr)
    spectrum = ar1_spectrum(options[ThresholdOptions].autocorrelation, len(kept))
    return Weighting.planned(spectrum, kept, tr)


def _fitted_covariance(fit: PlannedFit, pilot: Spectrum | None, tr: float | None) -> Array:
    """Return the covariance (rows × rows) that the fit will report, in the noise's variance.

    That includes what it adds for not knowing the noise, as far as a pilot tells: the factor φ of
    the GLM's step 6 in docs/methods.md.
    """
    if not pilot or not pilot.uncertainty:
        return fit.covariance
    variance_by_frequency = fit.weighting.noise[:, None] * fit.estimators**2
    factors = pilot.uncertainty.factors(variance_by_frequency, tr or pilot.tr)
    return fit.covariance * factors.mean()


def _contrasts_by_kind(run: Run, design: DesignMatrix) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the t contrasts and the F contrasts: by name, their independent rows × columns."""
    by_kind: dict[str, dict[str, Array]] = {"t": {}, "F": {}}
    for contrast in run.contrasts:
        weights = contrast_weights(contrast, design)
        if weights is not None:
            row_indices = contrast.independent_rows() or [0]
            by_kind[contrast.kind][contrast.name] = weights[row_indices]
    if not by_kind["t"] and not by_kind["F"]:
        raise InputError("A required effect is defined for contrasts, and there is none.")
    return by_kind["t"], by_kind["F"]


def judge(
    run: Run, options: OptionsInForce, pilot: Spectrum | None = None, *, is_tr_known: bool = True
) -> tuple[list[dict[str, Any]], Array]:
    """Return a row of the plan's table for each contrast, and the effective regressors.

    Only t contrasts have effective regressors (volumes × contrasts). F contrasts come last, and
    only with a trial's effect or where there is no other.
    """
    basis = run.settings.options[BasisOptions]
    plan_options = options[PlanOptions]
    design = build_design(run.experiment, basis.hrf, basis.fir_length)
    tr = run.experiment.tr if is_tr_known else None
    t_contrasts, f_contrasts = _contrasts_by_kind(run, design)
    efficiency = _efficiency(run, design, t_contrasts, options, pilot, tr)
    weighting = _planned_weighting(run, options, pilot, tr)
    contrasts = dict(t_contrasts)
    if plan_options.trial_effect or not t_contrasts:
        contrasts |= f_contrasts

    table = []
    for index, (name, weights) in enumerate(contrasts.items()):
        is_t = name in t_contrasts
        fit = PlannedFit.of(design.matrix, weights, weighting)
        peaks = trial_peaks(run.experiment, design, weights)
        covariance = _fitted_covariance(fit, pilot, tr)
        row = {"name": name, "kind": "t" if is_t else "F", "required_trial_effect": np.inf}
        if is_t:
            row |= _height_figures(index, efficiency, options, tr)
            row["trial_peak"] = peaks[0]
            if plan_options.convention == "feat":
                covariance = efficiency.error[index] ** 2 * np.ones((1, 1))
        else:
            row["estimable"] = not blind_spots(design.matrix[design.kept], weights).any()
            row["dof"] = fit.dof
        if row["estimable"]:
            assumed = AssumedEffects.of(options, name, peaks[0], is_t=is_t)
            covariance_of_peaks = covariance * np.outer(peaks, peaks)
            row |= per_trial_figures(fit, covariance_of_peaks, assumed, options, pilot, tr)
        table.append(row)
    return with_every_column(table), efficiency.regressors


def with_every_column(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Give all rows the same columns. None stands for what a row lacks."""
    empty_row = dict.fromkeys(name for row in rows for name in row)
    return [empty_row | row for row in rows]
