"""Fit one run's series. Nothing is written: commands, interfaces and the library all come here."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...glm.estimates import RunEstimate
from ...glm.fit import Fit
from ...glm.noise import NoiseModel
from ...glm.weighting import Weighting
from ...io.images.series import Series
from ...io.stored.designs import StoredRunDesign
from ...io.stored.estimates import EVERY_ROW, terms_label
from ...io.stored.runs import Run
from ...io.stored.shapes import RunShapes
from ...model.contrasts import every_row, resolve, row_weights, term_weights
from ...model.design import DesignMatrix
from ...options.base import OPTIMIZING, OptionsInForce
from ...options.first_level import CombineOptions, FamilyOptions, MethodOptions, NoiseOptions
from .design import make_design
from .locations import LocationDesigns
from .noise import noise_warnings

JOINTLY = "t-contrasts"  # the label of all t contrasts together; no contrast's label has a dash
OPTIMISTIC = (
    "The response shape was learned from the data that it is tested on, "
    "so these statistics are optimistic and their p-values are too small."
)


@dataclass(frozen=True)
class PlannedRun:
    """A run's design before any contrast is known.

    The best task design depends on the noise and on the contrasts. So where one is to be optimised,
    `made` is still the ordinary one, and `weighting` is the noise's.
    """

    made: StoredRunDesign
    weighting: Weighting | None = None


@dataclass(frozen=True)
class FittedRun:
    """`weights` are those of the contrasts that the run has, by name.

    `estimate` gives the estimate of each of the `labels`.
    """

    designs: LocationDesigns
    fit: Fit
    weights: dict[str, Array]
    labels: list[str]
    estimate: Callable[[str], RunEstimate]

    @property
    def made(self) -> StoredRunDesign:
        return self.designs.made

    @property
    def is_optimistic(self) -> bool:
        return self.made.shapes is not None and self.made.shapes.inference == "same-data"


def plan_run(
    run: Run, shapes: RunShapes | None, series: Series, options: OptionsInForce, threads: int = 1
) -> PlannedRun:
    """The design under any learned `shapes`. Each location's own response needs no optimising."""
    is_optimized = options[MethodOptions].method in OPTIMIZING and not (shapes and shapes.local)
    family = options[FamilyOptions] if is_optimized else None
    if family is None or not run.experiment.conditions:
        return PlannedRun(make_design(run, shapes, family))
    made = replace(make_design(run, shapes), family=family)
    noise = NoiseModel(
        series.data, made.design, options[NoiseOptions], threads, weighting_alone=True
    )
    return PlannedRun(made, noise.weighting)


def _wanted(
    run: Run, design: DesignMatrix, options: OptionsInForce, *, for_feat: bool
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The weights of the contrasts that the run has, by name; and by label, of all to estimate."""
    weights = resolve(run.contrasts, design)
    wanted, t_rows = {}, [np.empty((0, len(design.names)))]
    for contrast in run.contrasts:
        if contrast.name not in weights:  # for contrasts between runs
            wanted[terms_label(contrast.label)] = term_weights(contrast, design)
            continue
        wanted[contrast.label] = weights[contrast.name][contrast.independent_rows()]
        if contrast.kind == "t":
            t_rows.append(weights[contrast.name])
    if options[CombineOptions].write_covariance:
        wanted[JOINTLY] = np.vstack(t_rows)
    if for_feat:
        wanted[EVERY_ROW] = row_weights(every_row(run.contrasts), design)
    return weights, wanted


def fit_series(
    run: Run,
    planned: PlannedRun,
    series: Series,
    options: OptionsInForce,
    threads: int = 1,
    *,
    keep_coefficients: bool = False,
) -> FittedRun:
    """Estimate the run's contrasts. Residuals and a .feat folder need `keep_coefficients`."""
    made = planned.made
    if planned.weighting is not None:
        made = make_design(run, made.shapes, made.family, planned.weighting)
    weights, wanted = _wanted(run, made.design, options, for_feat=keep_coefficients)
    designs = LocationDesigns.of(run, made, series.masked_space)
    fit, estimate = designs.fit(
        series.data, wanted, options[NoiseOptions], threads, keep_coefficients=keep_coefficients
    )
    return FittedRun(designs, fit, weights, list(wanted), estimate)


def fit_notes(run: Run, fitted: FittedRun, series: Series, options: OptionsInForce) -> list[str]:
    """All of a run's warnings."""
    notes, made = list(run.notes), fitted.made
    if fitted.is_optimistic:
        notes.append(OPTIMISTIC)
    notes += series.notes
    if made.outcome and made.outcome.lacked_room:
        notes.append(
            f"{run.bold[0]}: censoring and confounds leave no room for the optimized design, so "
            "this run has the ordinary one. An early or late response then looks smaller than in "
            "other runs. Use fewer confounds, or leave the run out."
        )
    rows = np.vstack([np.empty((0, len(made.design.names))), *fitted.weights.values()])
    noise_model = options[NoiseOptions].noise_model
    return notes + noise_warnings(run, series, made.design, fitted.fit, rows, noise_model)
