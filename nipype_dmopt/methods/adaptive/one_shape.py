"""One HRF shape for many locations, as a posterior over a library of plausible HRFs.

The library (`model/library.py`) is a grid of delays × *forms*, and a *member* is one HRF in it. A
form is a width and a tail. A member's *excess* at a location is the χ² that it explains there, less
what noise would give. That is computed at whole seconds, the *scored delays*, and interpolated to
the library's. A `duration` is that of a trial, in seconds.

See "One shape" in docs/methods.md.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ...arrays import Array
from ...decompositions import eigh
from ...glm.evidence import Scorer
from ...glm.normal_equations import NormalEquations
from ...model import library
from ...model.hrf import Response
from ...model.splines import SplineBasis
from ...options.adaptive import AdaptiveOptions
from .alternate import TOLERANCE, ShapeEstimate
from .evidence import data_weight, location_log_factors, log_bayes_factor
from .mixture import LEAST_LOG_LIKELIHOOD, at_every_delay, learn_prior, posterior

_MOST_LOCATIONS = 1000  # of those most likely to respond; more would repeat them
_ROUNDS = 40  # of expectation-maximisation, until classes that no location has are empty
_CLEAR_PROBABILITY = 0.5  # a location responds clearly if that is more likely than not
_STRONGEST = 500  # locations, enough to compare conditions in
_MOST_CHI_SQUARED = 400.0  # no one shape is true of a whole brain, so precision levels off here
_NOISE_CHI_SQUARED = 10.0  # what the best of the members explains in noise now and then
_ONE_PEAK = 1.5  # seconds; a response further from the present one is another, not a better one
_BEYOND_THE_LIBRARY = 0.015  # of the peak: the SD of what real responses have and members lack
_WINDOW_MARGIN = 2  # seconds from a member's peak to the ends of the splines; a round choice
# SPM's tail at three widths, with which to ask whether a location responds at all.
_FEW_LOG_WIDTHS = (-0.3, 0, 0.3)
_FEW_FORMS = library.HAS_USUAL_TAIL & np.isin(library.FORM_LOG_WIDTHS.round(2), _FEW_LOG_WIDTHS)
_INSTANT_PEAKS = (-0.5, 2.5)  # seconds after the onset, which is too soon for blood to respond
_NARROWEST = 1.1  # times the least width; the library's next width is 1.16 times that

# These keep a divisor, or the argument of a logarithm, above zero.
_LEAST_EXCESS = 1e-6
_LEAST_WEIGHT = 1e-30
_TINY = 1e-300


@dataclass(frozen=True)
class PooledLocations:
    """What some locations say of one shape.

    `chi_squared` (delays × forms) is twice the members' log likelihood, up to a constant, and
    `trace` says how it converged. `log_factor` is the log Bayes factor that the locations hold a
    response. `responding` counts those that clearly do. `instant` counts those that change with
    the events themselves, too soon for blood. `strongest` indexes the locations of greatest excess.
    """

    chi_squared: Array
    trace: tuple[float, ...]
    log_factor: float
    responding: int
    instant: int
    strongest: Array


def prior_within(basis: SplineBasis, duration: float) -> Array:
    """The library's prior, over the members that peak well inside the basis's window."""
    peaks, _ = library.peaks_and_widths()
    earliest = basis.times[0] + _WINDOW_MARGIN
    latest = basis.times[-1] - _WINDOW_MARGIN
    is_inside = (earliest <= peaks) & (peaks <= latest)
    prior = library.prior(duration) * is_inside
    return prior / prior.sum()


def _mean_delay(probabilities: Array) -> float:
    """The mean delay in seconds, under the members' `probabilities` (delays × forms)."""
    return probabilities.sum(axis=1) @ library.DELAYS


def prior_around(whole: Array, prior: Array) -> Array:
    """The prior for a part of the data, such as a parcel: the `prior`, moved to the whole's delay.

    Half of the weight of the forms is as in the posterior of the `whole`. All are delays × forms.
    """
    delays = library.delay_prior(library.DELAYS - _mean_delay(whole))
    forms = (prior.sum(axis=0) + whole.sum(axis=0)) / 2
    moved = np.outer(delays, forms) * (prior > 0)
    return moved / moved.sum()


def posterior_of(chi_squared: Array, prior: Array) -> Array:
    """The members' posterior, in proportion to prior·exp(χ²/2). All three are delays × forms."""
    log_posterior = chi_squared / 2 + np.log(prior + _TINY)
    return softmax(np.where(prior > 0, log_posterior, -np.inf))


def _strength_posterior(log_factors: Array) -> Array:
    """Each location's probability of silence and of each strength of response (Efron 2008).

    `log_factors` are strengths × locations × shapes, and the result is (1 + strengths) × locations.

    It is the two-groups model. How common each strength and shape is, is learned from all
    locations. All shapes start equal, so that noise which looks like the usual one gets no more
    weight than other noise.
    """
    n_strengths, n_locations, n_shapes = log_factors.shape
    silent = np.zeros((1, n_locations), np.float32)
    log_likelihoods = np.vstack([silent, *log_factors.mT])  # classes × locations
    log_likelihoods -= log_likelihoods.max(axis=0)
    likelihoods = np.exp(np.maximum(log_likelihoods, LEAST_LOG_LIKELIHOOD))

    n_responding_classes = n_strengths * n_shapes
    half_silent = np.append(n_responding_classes, np.ones(n_responding_classes))
    prior = learn_prior(likelihoods, half_silent, _ROUNDS)
    by_class = posterior(likelihoods, prior)
    by_strength = by_class[1:].reshape(n_strengths, n_shapes, -1).sum(axis=1)
    return np.vstack([by_class[0], by_strength])


def _find_responders(
    excess: Array, n_conditions: int, share_independent: float
) -> tuple[float, Array, Array]:
    """Whether the locations respond, from their `excess` (scored delays × forms × locations).

    Returns the log Bayes factor for any response, each location's probability of responding, and
    whether it does so clearly.
    """
    n_locations = excess.shape[2]
    chi_squared = excess[:, _FEW_FORMS].reshape(-1, n_locations).T + n_conditions
    log_factors = location_log_factors(chi_squared, n_conditions)
    prior = np.outer(library.delay_prior(library.SCORED_DELAYS), library.form_prior())
    prior = prior[:, _FEW_FORMS]
    log_prior = np.log(prior / prior.sum()).ravel()
    log_factor = log_bayes_factor(log_factors, log_prior, share_independent)

    by_strength = _strength_posterior(log_factors)
    p_responds = 1 - by_strength[0]
    p_clear = by_strength[2:].sum(axis=0)  # the weakest strength cannot be told from noise
    return log_factor, p_responds, p_clear > _CLEAR_PROBABILITY


def _count_instant(excess: Array) -> int:
    """How many locations have a best member that is of the narrowest, and peaks with the event.

    `excess` is members × locations.
    """
    peaks, widths = library.peaks_and_widths()
    best_members = excess.argmax(axis=0)
    best_peaks = peaks.ravel()[best_members]
    best_widths = widths.ravel()[best_members]
    earliest, latest = _INSTANT_PEAKS
    is_narrowest = best_widths < _NARROWEST * widths.min()
    is_instant = is_narrowest & (earliest <= best_peaks) & (best_peaks <= latest)
    return int(is_instant.sum())


def _weighted_median(values: Array, weights: Array) -> float:
    """The value below which half of the `weights` lie."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return np.interp(weights.sum() / 2, cumulative, values[order])


def _starting_posterior(served: Array, p_responds: Array, prior: Array) -> Array:
    """A posterior (delays × forms) that is all on the member from which the search starts.

    That has the greatest product of the root of its `prior` and the responders that it serves,
    beyond those that the median member does, which are noise. `served` is members × locations.
    """
    support = served @ p_responds.astype(np.float32)
    beyond_noise = support - np.median(support)
    start = np.argmax(np.sqrt(prior.ravel()) * beyond_noise)
    probabilities = np.zeros(prior.shape)
    probabilities.flat[start] = 1.0
    return probabilities


def _average_scores(
    excess: Array,
    best: Array,
    p_responds: Array,
    share_independent: float,
    prior: Array,
    max_iterations: int,
) -> tuple[Array, tuple[float, ...]]:
    """The locations' pooled χ² (delays × forms), and the posterior's change in each round.

    `excess` is members × locations, and `best` is each location's greatest.

    A member *serves* a location by the share that it explains of what the location's best member
    does, to the fourth power. That is about a half at 1 s off, and nothing at 3 s. In each round,
    the locations' χ² are averaged with the weights

        P(responds) · served · 1/(1 + best χ²/(its median + 10))

    So a far minority, an artefact or a later event has no say, and no vein outweighs the tissue.
    """
    served = np.square(np.square(np.maximum(excess / best, 0)))
    typical_best = _weighted_median(best, p_responds) + _NOISE_CHI_SQUARED
    current = _starting_posterior(served, p_responds, prior)
    trace = []
    for _ in range(max_iterations):
        served_now = current.ravel().astype(np.float32) @ served
        weights = p_responds * served_now + _LEAST_WEIGHT
        n_independent = max(share_independent * weights.sum(), 1.0)
        weights /= 1 + best / typical_best
        mean_excess = excess @ (weights / weights.sum()).astype(np.float32)
        chi_squared = n_independent * mean_excess.reshape(prior.shape).astype(float)
        chi_squared /= 1 + max(chi_squared.max(), 0) / _MOST_CHI_SQUARED

        distances = np.abs(library.DELAYS - _mean_delay(current))
        beyond_one_peak = np.maximum(distances - _ONE_PEAK, 0)
        chi_squared -= _MOST_CHI_SQUARED * beyond_one_peak[:, None] ** 2

        updated = posterior_of(chi_squared, prior)
        change = float(np.abs(updated - current).sum())
        trace.append(change)
        current = updated
        if change < TOLERANCE:
            break
    return chi_squared, tuple(trace)


def pool_locations(
    equations: NormalEquations,
    independent: float,
    prior: Array,
    limit: int,
    conditions: Array | None = None,
) -> PooledLocations:
    """Pool what the locations say of one shape, in at most `limit` rounds of averaging.

    `equations` are in the principal curves, and amount to so many `independent` locations. The
    `prior` is delays × forms. Only some `conditions` may be asked to share the shape.
    """
    scorer = Scorer.of(equations, library.scored_members(), conditions)
    scored = scorer(equations)  # scored delays × forms × locations
    n_locations = equations.cross.shape[1]
    share_independent = min(independent / n_locations, 1.0)
    log_factor, p_responds, is_clear = _find_responders(
        scored, scorer.conditions, share_independent
    )

    likeliest = np.argsort(-p_responds, kind="stable")[:_MOST_LOCATIONS]
    excess = at_every_delay(scored[:, :, likeliest])
    excess = excess.reshape(prior.size, -1)  # members × the likeliest locations
    n_instant = _count_instant(excess[:, is_clear[likeliest]])
    # The scored delays reach further than the library's, so a location's best may be among either.
    best_scored = scored[:, :, likeliest].max(axis=(0, 1))
    best = np.maximum(best_scored, excess.max(axis=0))
    best = np.maximum(best, _LEAST_EXCESS)

    chi_squared, trace = _average_scores(
        excess, best, p_responds[likeliest], share_independent, prior, limit
    )
    n_responding = int(is_clear.sum()) - n_instant
    by_strength = np.argsort(-best, kind="stable")
    strongest = np.sort(likeliest[by_strength[:_STRONGEST]])
    return PooledLocations(chi_squared, trace, log_factor, n_responding, n_instant, strongest)


def cautious_posterior(pooled: PooledLocations, prior: Array) -> Array:
    """The posterior, in which the locations count as far as they show a response at all."""
    return posterior_of(data_weight(pooled.log_factor) * pooled.chi_squared, prior)


def members_in(basis: SplineBasis, duration: float) -> Array:
    """The library's members as coefficients of the splines: splines × members."""
    return basis.principal @ library.members_in_units(duration)


def member_moments(
    probabilities: Array, basis: SplineBasis, duration: float
) -> tuple[Array, Array]:
    """The members' mean and covariance in the splines, under `probabilities` (delays × forms)."""
    probabilities = probabilities.ravel()
    members = members_in(basis, duration)
    mean = members @ probabilities
    departures = members - mean[:, None]
    return mean, (departures * probabilities) @ departures.T


def shape_estimate(
    mean: Array, covariance: Array, basis: SplineBasis, trace: tuple[float, ...]
) -> ShapeEstimate:
    """A shape in the splines, whose band also allows for what no member has."""
    height = basis.curves(mean).max()
    added_variance = (_BEYOND_THE_LIBRARY * height) ** 2
    variances, directions = eigh(covariance + added_variance * np.eye(len(mean)))
    return ShapeEstimate(mean, trace, covariance_root=directions * np.sqrt(variances))


def posterior_shape(
    posterior: Array, basis: SplineBasis, duration: float, trace: tuple[float, ...]
) -> ShapeEstimate:
    """The mean of the members under a `posterior` (delays × forms), and its uncertainty."""
    mean, covariance = member_moments(posterior, basis, duration)
    return shape_estimate(mean, covariance, basis, trace)


def shape_of_sums(sums: NormalEquations, basis: SplineBasis, duration: float) -> Response | None:
    """The shape in whitened data of any units, or None where they show no response.

    The `sums` are in the splines of the `basis`. How their locations depend on each other is not
    known, so all count as one.
    """
    assert sums.squares is not None
    noise_sd = np.sqrt(np.maximum(sums.squares / sums.dof, _TINY))
    in_library = replace(sums, cross=sums.cross / noise_sd).in_curves(basis.principal)
    prior = prior_within(basis, duration)
    max_iterations = AdaptiveOptions().max_iterations
    pooled = pool_locations(in_library, independent=1.0, prior=prior, limit=max_iterations)
    if not data_weight(pooled.log_factor):
        return None
    probabilities = cautious_posterior(pooled, prior).ravel()
    return basis.response.combine(members_in(basis, duration) @ probabilities)
