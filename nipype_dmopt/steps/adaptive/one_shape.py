"""Learn one shape for a subject or for each parcel, and for each run the shape from the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest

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
    for_a_parcel,
    instant_warnings,
    lag_warnings,
    learned_curve,
    why_not,
)
from .reduction import ReducedRuns
from .supplied import unit_duration


@dataclass(frozen=True)
class LearnedShape:
    """A `shape`, what its locations say, and the `posterior` of the library's members."""

    shape: ShapeEstimate
    pooled: PooledLocations
    posterior: Array

    def why_not(self, options: AdaptiveOptions) -> str | None:
        needs_evidence = options.inference != "same-data"
        return why_not(self.shape, self.pooled.log_factor, needs_evidence=needs_evidence)


@dataclass(frozen=True)
class ParcelShape:
    """What shape.json says of one parcel or of all, and the shape for each run."""

    curve: Curve
    shapes: Sequence[RunShape | None]
    warnings: Sequence[str] = ()


def _learn(
    equations: NormalEquations,
    share: float,
    is_brief: Array,
    prior: Array,
    basis: SplineBasis,
    duration: float,
    options: AdaptiveOptions,
) -> LearnedShape:
    """The `equations` are those of a `share` of all locations."""
    independent = max(share * equations.independent / equations.runs, 1.0)
    is_the_papers = options.shape_prior == "roughness"
    in_library = equations.in_curves(basis.principal) if is_the_papers else equations
    pool = partial(pool_locations, in_library, independent, prior, options.max_iterations)
    # A block's effect hardly depends on the shape, and its transients would distort that of events.
    pooled = pool(is_brief) if is_brief.any() and not is_brief.all() else None
    if pooled is None or data_weight(pooled.log_factor) < 1:
        pooled = pool()
    if options.inference == "same-data":
        posterior = posterior_of(pooled.chi_squared, prior)
    else:
        posterior = cautious_posterior(pooled, prior)
    if is_the_papers:
        shape = as_in_the_paper(equations, independent, basis, options)
    else:
        shape = posterior_shape(posterior, basis, duration, pooled.trace)
    return LearnedShape(shape, pooled, posterior)


def learn_parts(
    reduced: ReducedRuns,
    basis: SplineBasis,
    duration: float,
    options: AdaptiveOptions,
    *,
    hold_out: bool,
) -> Iterator[tuple[int, list[LearnedShape]]]:
    """The whole's shapes under the label 0, then each parcel's, which are shrunk towards those.

    Each has what all the data give, and then, to `hold_out`, what is learned without each fold.
    """
    readers = reduced.readers(hold_out=hold_out)
    is_brief = np.array([dynamics_of(a.duration) == "brief" for a in reduced.amplitudes])
    usual = prior_within(basis, duration)
    priors = [usual] * len(readers)
    for label, places, share in reduced.parcels():
        learned = [
            _learn(read(places), share, is_brief, prior, basis, duration, options)
            for read, prior in zip(readers, priors, strict=True)
        ]
        if not label:
            priors = [
                usual if whole.why_not(options) else prior_around(whole.posterior, usual)
                for whole in learned
            ]
        yield label, learned


def _for_each_run(
    runs: Sequence[Run], folds: Array, shapes: Sequence[Array | None], basis: SplineBasis
) -> list[RunShape | None]:
    """From one shape for all, or each fold's. None stands for the canonical HRF."""
    duration, usual = unit_duration(runs), basis.canonical(np.zeros(1))
    responses = [basis.response.combine(usual if shape is None else shape) for shape in shapes]
    if len(runs) == 1 and len(shapes) > 1:
        if all(shape is None for shape in shapes):
            return [None]
        return [RunShape(tuple(responses), quarter_starts(runs[0].experiment.kept), duration)]
    by_fold = [
        None if shape is None else RunShape((response,), (0,), duration)
        for shape, response in zip(shapes, responses, strict=True)
    ]
    return [by_fold[fold if len(shapes) > 1 else 0] for fold in folds]


def _warnings(whole: LearnedShape, reasons: Sequence[str | None]) -> list[str]:
    notes = instant_warnings(whole.pooled.instant, whole.pooled.responding)
    notes += echo_warnings(whole.posterior)
    if any(reasons) and not all(reasons):
        notes.append(
            f"{sum(map(bool, reasons))} of the {len(reasons)} runs, or quarters of a run, keep "
            "the canonical HRF, because the other data show too little of a response."
        )
    return notes


def lags_under(reduced: ReducedRuns, whole: LearnedShape) -> list[ConditionLag]:
    """The conditions that one shape for the `whole` does not suit."""
    _, sample, _ = next(reduced.parcels())
    datasets = [Dataset(reduced.amplitudes, reduced.whole)]
    return condition_lags(datasets, None, sample[whole.pooled.strongest], whole.posterior)


def learn_one_shape(
    runs: Sequence[Run],
    reduced: ReducedRuns,
    basis: SplineBasis,
    options: AdaptiveOptions,
    *,
    hold_out: bool,
) -> dict[int, ParcelShape]:
    """Whether a fold leaves the common shape is decided by its own training data, like all else."""
    outcomes, duration = dict[int, ParcelShape](), unit_duration(runs)
    common: list[Array | None] = []
    for label, (whole, *held_out) in learn_parts(
        reduced, basis, duration, options, hold_out=hold_out
    ):
        applied = held_out or [whole]
        reasons = [learned.why_not(options) for learned in applied]
        shapes = [
            fallback if reason else basis.orient(learned.shape.coefficients, duration)[0]
            for learned, reason, fallback in zip_longest(applied, reasons, common)
        ]
        common = common or shapes
        reason = reasons[0] if all(reasons) else None
        if label:
            reason, fallback = for_a_parcel(reason), outcomes[0].curve.response
        else:
            fallback = None
        curve = learned_curve(whole.shape, basis, duration, options, reason, fallback)
        evidence_z = as_z(whole.pooled.log_factor)
        notes = _warnings(whole, reasons)
        if not label and not reason and options.shape_prior != "roughness":
            notes += lag_warnings(lags_under(reduced, whole))
        outcomes[label] = ParcelShape(
            replace(curve, evidence_z=evidence_z, voxels=whole.pooled.responding),
            _for_each_run(runs, reduced.folds, shapes, basis),
            notes,
        )
    return outcomes
