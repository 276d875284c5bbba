"""Learn one subject's shape, and for each fold the shape from the other folds alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ...arrays import Array, inverse_root
from ...glm.flexible import responsive
from ...options.adaptive import AdaptiveOptions
from .alternate import ShapeEstimate, learn_shape, penalty_matrix
from .evidence import data_weight, log_bayes_factor
from .folds import Fold, segments
from .likelihood import ShapeLikelihood
from .prior import Prior, posterior_mode, with_sandwich_covariance
from .responders import Responders, responders
from .scores import score_variance
from .sufficient_statistics import SufficientStatistics

_MOST_CHI_SQUARED = 2000.0  # no one shape is true of a whole brain, so precision levels off here


@dataclass(frozen=True)
class LearnedShape:
    """What some data say of the shape.

    Their `likelihood` is counted for what their noise allows, and `log_factor` is the log Bayes
    factor that they hold a response. `responding` and `instant` count locations, as in
    `Responders`.
    """

    shape: ShapeEstimate
    likelihood: ShapeLikelihood
    log_factor: float
    responding: int
    instant: int


def _likelihood(
    sums: SufficientStatistics, weights: Array, selection_bias: Array | float, size: int
) -> ShapeLikelihood:
    return ShapeLikelihood.of(
        sums.gram, (sums.cross * weights) @ sums.cross.T - selection_bias, weights.sum(), size
    )


def _under_the_prior(
    sums: SufficientStatistics,
    sample: Fold,
    locations: Responders,
    prior: Prior,
    weight: float,
    limit: int,
) -> tuple[ShapeEstimate, ShapeLikelihood]:
    """The posterior mode, and the likelihood that gave it.

    The likelihood is divided by a design effect: the variance of the score in the `sample`, divided
    by what independent locations would give. A second term keeps the χ² that counts below
    `_MOST_CHI_SQUARED`.
    """
    likelihood = _likelihood(sums, locations.weights, locations.selection_bias, prior.basis.size)
    rough = prior.warped(prior.mean_warp(likelihood.chi_squared(prior.grid_shapes)[0])[None])[:, 0]
    derivatives = likelihood.derivatives(rough)
    expected = max(np.trace(derivatives.information), 1e-100)
    redundancy = score_variance(sample, sums, rough, locations.weights) / expected
    discount = max(
        redundancy + derivatives.explained[0] * derivatives.reliability[0] / _MOST_CHI_SQUARED,
        1e-100,
    )
    likelihood = likelihood.scaled(1 / discount)
    weighted = likelihood.scaled(weight or 1.0)  # with no weight it is not used, but is still shown
    shape = posterior_mode(weighted, prior, limit)
    information = weighted.derivatives(shape.coefficients).information
    return with_sandwich_covariance(
        shape, information, information * redundancy / discount
    ), likelihood


def _as_in_the_paper(
    sums: SufficientStatistics, sample: Fold, prior: Prior, options: AdaptiveOptions
) -> tuple[ShapeEstimate, ShapeLikelihood]:
    """A roughness penalty by GCV, which counts the voxels as fewer in the same way."""
    basis, voxels = prior.basis, responsive(sums.gram, sums.cross, prior.basis)
    weights = 1.0 * np.isin(np.arange(len(sums.squares)), voxels)
    moments, likelihood = (
        sums.moments(voxels, basis.size),
        _likelihood(sums, weights, 0.0, basis.size),
    )
    quick = replace(options, max_iterations=15, shape_smoothing="inside")
    rough = learn_shape(moments, basis, quick).coefficients
    gauss_newton = max(np.trace(likelihood.derivatives(rough).gauss_newton[0]), 1e-100)
    redundancy = max(score_variance(sample, sums, rough, weights) / gauss_newton, 1.0)
    shape = learn_shape(replace(moments, redundancy=redundancy), basis, options)
    centre, information = shape.coefficients, likelihood.derivatives(shape.coefficients).information
    fixed_scale = np.outer(centre, centre) / max(centre @ centre, 1e-100)
    penalty = (shape.penalty or 0) * penalty_matrix(basis) + fixed_scale
    root = inverse_root((information + np.trace(information) * penalty) / redundancy)
    return replace(shape, covariance_root=root - fixed_scale @ root), likelihood


def learn_from(
    sums: SufficientStatistics, sample: Fold, prior: Prior, options: AdaptiveOptions
) -> LearnedShape:
    """`sums` sums over the data to learn from, and `sample` is some of those same data."""
    present = sums.conditions_present(prior.basis.size)
    sums, sample = sums.of_conditions(present), sample.of_conditions(present)
    locations = responders(sums.gram, sums.cross, prior)
    log_factor = log_bayes_factor(locations, sample)
    if options.shape_prior == "roughness":
        shape, likelihood = _as_in_the_paper(sums, sample, prior, options)
    else:
        weight = 1.0 if options.inference == "same-data" else data_weight(log_factor)
        shape, likelihood = _under_the_prior(
            sums, sample, locations, prior, weight, options.max_iterations
        )
    return LearnedShape(shape, likelihood, log_factor, locations.count, locations.instant)


def training_sets(runs: Sequence[Fold]) -> Iterator[tuple[SufficientStatistics, Fold]]:
    """For `learn_from`: all the data, and then all but each fold. One run is held at a time.

    The folds are the runs, or a lone run's segments.
    """
    sums = reduce(SufficientStatistics.plus, map(SufficientStatistics.of, runs))
    yield sums, runs[0]
    if len(runs) == 1:
        yield from ((SufficientStatistics.of(rest), rest) for rest in segments(runs[0]))
        return
    for index, run in enumerate(runs):
        yield sums.plus(SufficientStatistics.of(run), -1), runs[index - 1]
