"""Fit one run's series. Nothing is written: commands, interfaces and the library all come here.

`plan_run` prepares the design, and `fit_series` fits it. `shapes` are the HRFs that were learned
for the run, if any. The *ordinary* design is one that is not optimised. A *label* names a set of
rows to estimate: a contrast's, by its name in files, or one of the extra sets of
`_weights_to_estimate`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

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
from ...model.contrasts import Contrast, every_row, resolve, row_weights, term_weights
from ...model.design import DesignMatrix
from ...options.base import OPTIMIZING, OptionsInForce
from ...options.first_level import CombineOptions, FamilyOptions, MethodOptions, NoiseOptions
from .design import make_design, stacked_rows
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
    `run_design` is still the ordinary one, and `weighting` is the noise's.
    """

    run_design: StoredRunDesign
    weighting: Weighting | None = None


@dataclass(frozen=True)
class FittedRun:
    """A run's fit, from which its contrasts' estimates are taken.

    `weights` (rows × columns) are those of the contrasts that the run has, by name. `estimate`
    gives the estimate of each of the `labels`.
    """

    designs: LocationDesigns
    fit: Fit
    weights: dict[str, Array]
    labels: list[str]
    estimate: Callable[[str], RunEstimate]

    @property
    def run_design(self) -> StoredRunDesign:
        return self.designs.run_design

    @property
    def is_optimistic(self) -> bool:
        """Whether the response was learned from the data that it was fitted to."""
        shapes = self.run_design.shapes
        return shapes is not None and shapes.inference == "same-data"


def plan_run(
    run: Run, shapes: RunShapes | None, series: Series, options: OptionsInForce, threads: int = 1
) -> PlannedRun:
    """Make the run's design, or measure the noise for which it is still to be optimised.

    A design is not optimised where each location has its own response.
    """
    is_local = bool(shapes and shapes.local)
    if options[MethodOptions].method not in OPTIMIZING or is_local:
        return PlannedRun(make_design(run, shapes))
    family_options = options[FamilyOptions]
    if not run.experiment.conditions:  # only a task's design waits for the noise
        return PlannedRun(make_design(run, shapes, family_options))
    ordinary = replace(make_design(run, shapes), family=family_options)
    noise = NoiseModel(
        series.data, ordinary.design, options[NoiseOptions], threads, weighting_alone=True
    )
    return PlannedRun(ordinary, noise.weighting)


def _weights_to_estimate(
    contrasts: Sequence[Contrast],
    weights: Mapping[str, Array],
    design: DesignMatrix,
    options: OptionsInForce,
    *,
    for_feat: bool,
) -> dict[str, Array]:
    """The weights (rows × columns) of all that the fit is to estimate, by label.

    `weights` are those of the `contrasts` that the run has, by name. For one that it lacks, each of
    its conditions is estimated instead. All t contrasts are estimated together if their covariance
    is to be written, and every row of every contrast if it is `for_feat`.
    """
    weights_by_label = {}
    t_weights = []
    for contrast in contrasts:
        if contrast.name not in weights:  # its terms are kept, for a contrast between runs
            weights_by_label[terms_label(contrast.label)] = term_weights(contrast, design)
            continue
        rows = weights[contrast.name]
        weights_by_label[contrast.label] = rows[contrast.independent_rows()]
        if contrast.kind == "t":
            t_weights.append(rows)
    if options[CombineOptions].write_covariance:
        weights_by_label[JOINTLY] = stacked_rows(t_weights, design)
    if for_feat:
        weights_by_label[EVERY_ROW] = row_weights(every_row(contrasts), design)
    return weights_by_label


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
    run_design = planned.run_design
    if planned.weighting is not None:
        run_design = make_design(run, run_design.shapes, run_design.family, planned.weighting)
    weights = resolve(run.contrasts, run_design.design)
    weights_by_label = _weights_to_estimate(
        run.contrasts, weights, run_design.design, options, for_feat=keep_coefficients
    )
    designs = LocationDesigns.of(run, run_design, series.masked_space)
    fit, estimate = designs.fit(
        series.data,
        weights_by_label,
        options[NoiseOptions],
        threads,
        keep_coefficients=keep_coefficients,
    )
    return FittedRun(designs, fit, weights, list(weights_by_label), estimate)


def fit_notes(run: Run, fitted: FittedRun, series: Series, options: OptionsInForce) -> list[str]:
    """All of a run's warnings."""
    notes = list(run.notes)
    if fitted.is_optimistic:
        notes.append(OPTIMISTIC)
    notes += series.notes
    outcome = fitted.run_design.outcome
    if outcome and outcome.lacked_room:
        notes.append(
            f"{run.bold[0]}: censoring and confounds leave no room for the optimized design, so "
            "this run has the ordinary one. An early or late response then looks smaller than in "
            "other runs. Use fewer confounds, or leave the run out."
        )
    design = fitted.run_design.design
    tested_rows = stacked_rows(fitted.weights.values(), design)
    noise_model = options[NoiseOptions].noise_model
    return notes + noise_warnings(run, series, design, fitted.fit, tested_rows, noise_model)
