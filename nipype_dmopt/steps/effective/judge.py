"""The effect that one run's design needs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.fsl.vest import is_vest, read_vest
from ...io.stored.provenance import RunFiles
from ...io.stored.runs import Run
from ...methods.effective.regressor import Efficiency, feat_efficiency, gls_efficiency
from ...methods.effective.spectrum import Spectrum
from ...methods.effective.thresholds import critical_t, length_factor, power_of, significant_t
from ...model.contrasts import contrast_weights
from ...model.design import build_design
from ...options.base import Chosen
from ...options.effective import PlanOptions, ThresholdOptions
from ...options.first_level import BasisOptions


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
    run: Run, convention: str, rho: float, pilot: Spectrum | None, tr: float | None
) -> tuple[list[str], Efficiency]:
    basis = run.settings.options[BasisOptions]
    design = build_design(run.experiment, basis.hrf, basis.fir_length)
    contrasts = [
        contrast
        for contrast in run.contrasts
        if contrast.kind == "t" and contrast_weights(contrast, design) is not None
    ]
    if not contrasts:
        raise InputError("A required effect is defined for t contrasts, and there is none.")
    names = [contrast.name for contrast in contrasts]
    weights = np.vstack([w for c in contrasts if (w := contrast_weights(c, design)) is not None])
    if convention == "gls":
        return names, gls_efficiency(design.matrix, weights, rho, design.kept, pilot, tr)
    matrix, nuisance = design.matrix[design.kept], run.experiment.nuisance
    drift = np.array([name.startswith("drift_") and name in nuisance for name in design.names])
    constant = (np.ptp(matrix, axis=0) == 0) & matrix.any(axis=0)
    own, heights = ~drift & ~constant, _feat_heights(run.inputs, names)
    return names, feat_efficiency(matrix[:, own], weights[:, own], rho, matrix[:, drift], heights)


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


def judge(
    run: Run, options: Chosen, pilot: Spectrum | None = None, tr_known: bool = True
) -> tuple[list[dict[str, Any]], Array]:
    """A row of the plan's table for each t contrast, and their effective regressors."""
    plan, thresholds = options[PlanOptions], options[ThresholdOptions]
    tr = run.experiment.tr if tr_known else None
    names, found = _efficiency(run, plan.convention, thresholds.autocorrelation, pilot, tr)
    critical, rows = critical_t(thresholds, found.dof), []
    for i, name in enumerate(names):
        estimable = bool(found.estimable[i])
        error, d = (
            (found.error[i], found.height[i] * found.error[i]) if estimable else (np.inf, np.inf)
        )
        row = {
            "name": name,
            "required_effect": critical * d * thresholds.noise,
            "required_in_map_units": critical * error * thresholds.noise,
            "estimable": estimable,
            "height": found.height[i],
            "efficiency": d,
            "variance_inflation": found.inflation[i],
            "critical_t": critical,
            "dof": found.dof,
        }
        if plan.effect:
            row |= _for_an_effect(plan.effect / (d * thresholds.noise), found, thresholds, tr)
        rows.append(row)
    return rows, found.regressors
