"""Learn one subject's shape, and for each fold the shape from the other folds alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ...arrays import Array, inverse_root
from ...glm.flexible import responsive
from ...options.adaptive import AdaptiveOptions
from .alternate import Shape, learn_shape, penalty_matrix
from .evidence import data_weight, log_bayes_factor
from .folds import Fold, segments
from .pool import Pool
from .prior import Prior, most_probable, with_noise
from .responders import Responders, responders
from .scores import score_variance
from .units import Units

_MOST_ENERGY = 2000.0  # no one shape is true of a whole brain, so precision levels off here


@dataclass(frozen=True)
class Learned:
    """What some data say of the shape.

    `unit` is their likelihood, counted for what their noise allows, and `log_factor` the evidence
    that they hold a response. `responding` and `instant` count locations, as in `Responders`.
    """

    shape: Shape
    unit: Units
    log_factor: float
    responding: int
    instant: int


def _unit(pool: Pool, weights: Array, chance: Array | float, size: int) -> Units:
    return Units.of(pool.gram, (pool.cross * weights) @ pool.cross.T - chance, weights.sum(), size)


def _plausible(
    pool: Pool, sample: Fold, found: Responders, prior: Prior, weight: float, limit: int
) -> tuple[Shape, Units]:
    """Locations count as fewer by the factor by which the `sample`'s noise repeats across them."""
    unit = _unit(pool, found.weights, found.chance, prior.basis.size)
    rough = prior.moved(prior.locate(unit.energies(prior.members)[0])[None])[:, 0]
    slope = unit.slope(rough)
    expected = max(np.trace(slope.information), 1e-100)
    redundancy = score_variance(sample, pool, rough, found.weights) / expected
    discount = max(redundancy + slope.energy[0] * slope.share[0] / _MOST_ENERGY, 1e-100)
    unit = unit.scaled(1 / discount)
    believed = unit.scaled(weight or 1.0)  # with no weight it is not used, but is still shown
    shape = most_probable(believed, prior, limit)
    information = believed.slope(shape.coefficients).information
    return with_noise(shape, information, information * redundancy / discount), unit


def _as_in_the_paper(
    pool: Pool, sample: Fold, prior: Prior, options: AdaptiveOptions
) -> tuple[Shape, Units]:
    """A roughness penalty by GCV, which counts the voxels as fewer in the same way."""
    basis, members = prior.basis, responsive(pool.gram, pool.cross, prior.basis)
    weights = 1.0 * np.isin(np.arange(len(pool.squares)), members)
    moments, unit = pool.moments(members, basis.size), _unit(pool, weights, 0.0, basis.size)
    quick = replace(options, max_iterations=15, shape_smoothing="inside")
    rough = learn_shape(moments, basis, quick).coefficients
    apparent = max(np.trace(unit.slope(rough).apparent[0]), 1e-100)
    redundancy = max(score_variance(sample, pool, rough, weights) / apparent, 1.0)
    shape = learn_shape(replace(moments, redundancy=redundancy), basis, options)
    centre, information = shape.coefficients, unit.slope(shape.coefficients).information
    fixed_scale = np.outer(centre, centre) / max(centre @ centre, 1e-100)
    penalty = (shape.penalty or 0) * penalty_matrix(basis) + fixed_scale
    root = inverse_root((information + np.trace(information) * penalty) / redundancy)
    return replace(shape, spread=root - fixed_scale @ root), unit


def learn_from(pool: Pool, sample: Fold, prior: Prior, options: AdaptiveOptions) -> Learned:
    """`pool` sums over the data to learn from, and `sample` is some of those same data."""
    present = pool.conditions_present(prior.basis.size)
    pool, sample = pool.of_conditions(present), sample.of_conditions(present)
    found = responders(pool.gram, pool.cross, prior)
    log_factor = log_bayes_factor(found, sample)
    if options.shape_prior == "roughness":
        shape, unit = _as_in_the_paper(pool, sample, prior, options)
    else:
        weight = 1.0 if options.inference == "same-data" else data_weight(log_factor)
        shape, unit = _plausible(pool, sample, found, prior, weight, options.max_iterations)
    return Learned(shape, unit, log_factor, found.count, found.instant)


def training_sets(runs: Sequence[Fold]) -> Iterator[tuple[Pool, Fold]]:
    """For `learn_from`: all the data, and then all but each fold. One run is held at a time.

    The folds are the runs, or a lone run's segments.
    """
    pool = reduce(Pool.plus, map(Pool.of, runs))
    yield pool, runs[0]
    if len(runs) == 1:
        yield from ((Pool.of(rest), rest) for rest in segments(runs[0]))
        return
    for index, run in enumerate(runs):
        yield pool.plus(Pool.of(run), -1), runs[index - 1]
