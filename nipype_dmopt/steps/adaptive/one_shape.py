"""Learn one shape for a subject or for each parcel, and for each run the shape from the others.

This is --method adaptive; see "One shape" in docs/methods.md. A *shape* is one HRF that many
locations share, and the *whole* is all locations together. Priors and posteriors are over the
*members* of model/library.py, which are plausible responses. A *fold* is the runs that are held out
together, or a quarter of a lone run. `duration` is the typical trial's, in seconds. *The paper's
form* is the penalised splines of Bai et al. (2010), which --shape-prior roughness selects.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Array
from ...glm.normal_equations import NormalEquations
from ...io.stored.runs import Run
from ...io.stored.shapes import Curve
from ...methods.adaptive.alternate import ShapeEstimate, as_in_the_paper
from ...methods.adaptive.condition_lags import ConditionLag, condition_lags
from ...methods.adaptive.dataset import Dataset
from ...methods.adaptive.evidence import as_z, data_weight
from ...methods.adaptive.one_shape import (
    PooledLocations,
    cautious_posterior,
    pool_locations,
    posterior_of,
    posterior_shape,
    prior_around,
    prior_within,
)
from ...methods.adaptive.reduction import quarter_starts
from ...model.design import RunShape
from ...model.local import dynamics_of
from ...model.splines import SplineBasis
from ...options.adaptive import AdaptiveOptions
from .curves import (
    echo_warnings,
    fallback_reason,
    instant_warnings,
    lag_warnings,
    learned_curve,
    reason_for_a_parcel,
)
from .reduction import WHOLE, ReducedRuns
from .supplied import unit_duration


@dataclass(frozen=True)
class LearnedShape:
    """A `shape`, what its locations say, and the `posterior` of the library's members."""

    shape: ShapeEstimate
    pooled: PooledLocations
    posterior: Array

    def fallback_reason(self, options: AdaptiveOptions) -> str | None:
        """Say why the shape is not to be used, or return None if it is."""
        needs_evidence = options.inference != "same-data"
        return fallback_reason(self.shape, self.pooled.log_factor, needs_evidence=needs_evidence)


@dataclass(frozen=True)
class ParcelShape:
    """What shape.json says of one parcel or of all, and the shape for each run.

    In `shapes`, None stands for the canonical HRF.
    """

    curve: Curve
    shapes: Sequence[RunShape | None]
    warnings: Sequence[str] = ()


def _learn_shape(
    equations: NormalEquations,
    share: float,
    is_brief: Array,
    prior: Array,
    basis: SplineBasis,
    duration: float,
    options: AdaptiveOptions,
) -> LearnedShape:
    """Learn one shape from the `equations` of a `share` of all locations.

    An amplitude is a free coefficient of one or more conditions. `is_brief` marks those whose
    trials are events and not blocks, and `prior` is over the library.
    """
    # The equations' count of independent locations is summed over their runs.
    n_independent = max(share * equations.independent / equations.runs, 1.0)
    is_papers_form = options.shape_prior == "roughness"
    in_library = equations
    if is_papers_form:  # its equations are in the splines
        in_library = equations.in_curves(basis.principal)

    # A block's effect hardly depends on the shape, and its transients would distort that of events.
    # So where brief conditions respond clearly, they alone decide.
    pool = partial(pool_locations, in_library, n_independent, prior, options.max_iterations)
    pooled = None
    if is_brief.any() and not is_brief.all():
        pooled = pool(is_brief)
    if pooled is None or data_weight(pooled.log_factor) < 1:
        pooled = pool()

    if options.inference == "same-data":
        posterior = posterior_of(pooled.chi_squared, prior)
    else:
        posterior = cautious_posterior(pooled, prior)
    if is_papers_form:
        shape = as_in_the_paper(equations, n_independent, basis, options)
    else:
        shape = posterior_shape(posterior, basis, duration, pooled.trace)
    return LearnedShape(shape, pooled, posterior)


def _parcel_prior(whole: LearnedShape, library_prior: Array, options: AdaptiveOptions) -> Array:
    """Return the prior for a parcel: centred on the shape of the `whole`, if that is in use."""
    if whole.fallback_reason(options):
        return library_prior
    return prior_around(whole.posterior, library_prior)


def learn_parts(
    reduced: ReducedRuns,
    basis: SplineBasis,
    duration: float,
    options: AdaptiveOptions,
    *,
    hold_out: bool,
) -> Iterator[tuple[int, list[LearnedShape]]]:
    """Yield the label and the shapes of the whole, whose label is 0, and then of each parcel.

    The first shape of a list is learned from all data. With `hold_out`, one follows for each fold,
    learned without it. A parcel's shapes are shrunk towards the whole's.
    """
    readers = reduced.readers(hold_out=hold_out)
    dynamics = [dynamics_of(amplitude.duration) for amplitude in reduced.amplitudes]
    is_brief = np.array([kind == "brief" for kind in dynamics])
    library_prior = prior_within(basis, duration)
    priors = [library_prior] * len(readers)
    for label, places, share in reduced.parcels():
        learned_shapes = []
        for read, prior in zip(readers, priors, strict=True):
            learned = _learn_shape(read(places), share, is_brief, prior, basis, duration, options)
            learned_shapes.append(learned)
        if label == WHOLE:
            priors = [_parcel_prior(whole, library_prior, options) for whole in learned_shapes]
        yield label, learned_shapes


def _shapes_of_runs(
    runs: Sequence[Run], folds: Array, coefficients: Sequence[Array | None], basis: SplineBasis
) -> list[RunShape | None]:
    """Return each run's shape, from the spline `coefficients` of one for all or of each fold's.

    None stands for the canonical HRF. `folds` has the number of each run's fold.
    """
    duration = unit_duration(runs)
    canonical_coefficients = basis.canonical(np.zeros(1))  # with no shift
    responses = []
    for fold_coefficients in coefficients:
        if fold_coefficients is None:
            responses.append(basis.response.combine(canonical_coefficients))
        else:
            responses.append(basis.response.combine(fold_coefficients))

    has_folds = len(coefficients) > 1
    if has_folds and len(runs) == 1:  # the folds are its quarters
        if all(fold_coefficients is None for fold_coefficients in coefficients):
            return [None]
        starts = quarter_starts(runs[0].experiment.kept)
        return [RunShape(tuple(responses), starts, duration)]

    shapes: list[RunShape | None] = []
    for fold_coefficients, response in zip(coefficients, responses, strict=True):
        if fold_coefficients is None:
            shapes.append(None)
        else:
            shapes.append(RunShape((response,), unit_duration=duration))
    if has_folds:
        return [shapes[fold] for fold in folds]
    return shapes * len(folds)


def _warnings(all_data: LearnedShape, reasons: Sequence[str | None]) -> list[str]:
    """Warn of artefacts, of an echo, and of some folds having `reasons` to fall back."""
    notes = instant_warnings(all_data.pooled.instant, all_data.pooled.responding)
    notes += echo_warnings(all_data.posterior)
    n_fallbacks = len([reason for reason in reasons if reason])
    if 0 < n_fallbacks < len(reasons):
        notes.append(
            f"{n_fallbacks} of the {len(reasons)} runs, or quarters of a run, keep "
            "the canonical HRF, because the other data show too little of a response."
        )
    return notes


def lags_under(reduced: ReducedRuns, whole: LearnedShape) -> list[ConditionLag]:
    """Return the conditions that respond earlier or later than others that share the `whole`."""
    _, sample, _ = next(reduced.parcels())
    strongest = sample[whole.pooled.strongest]
    datasets = [Dataset(reduced.amplitudes, reduced.read_all)]
    return condition_lags(datasets, None, strongest, whole.posterior)


def learn_one_shape(
    runs: Sequence[Run],
    reduced: ReducedRuns,
    basis: SplineBasis,
    options: AdaptiveOptions,
    *,
    hold_out: bool,
) -> dict[int, ParcelShape]:
    """Learn a subject's shape for the whole and for each parcel, and return them by label.

    Whether a fold leaves the common shape is decided by its own training data, like all else.
    """
    duration = unit_duration(runs)
    parts: dict[int, ParcelShape] = {}
    common_coefficients: dict[int, Array | None] = {}  # the whole's, by fold
    for label, learned_shapes in learn_parts(reduced, basis, duration, options, hold_out=hold_out):
        all_data, *held_out = learned_shapes
        in_use = held_out or [all_data]
        reasons = [learned.fallback_reason(options) for learned in in_use]
        coefficients = []
        for fold, learned in enumerate(in_use):
            if reasons[fold]:  # a parcel falls back to the whole, and the whole to None
                coefficients.append(common_coefficients.get(fold))
            else:
                oriented, _ = basis.orient(learned.shape.coefficients, duration)
                coefficients.append(oriented)

        reason = reasons[0] if all(reasons) else None
        if label == WHOLE:
            common_coefficients = dict(enumerate(coefficients))
            fallback = None
        else:
            reason = reason_for_a_parcel(reason)
            fallback = parts[WHOLE].curve.response
        curve = learned_curve(all_data.shape, basis, duration, options, reason, fallback)
        pooled = all_data.pooled
        curve = replace(curve, evidence_z=as_z(pooled.log_factor), voxels=pooled.responding)
        notes = _warnings(all_data, reasons)
        if label == WHOLE and not reason and options.shape_prior != "roughness":
            notes += lag_warnings(lags_under(reduced, all_data))
        run_shapes = _shapes_of_runs(runs, reduced.folds, coefficients, basis)
        parts[label] = ParcelShape(curve, run_shapes, notes)
    return parts
