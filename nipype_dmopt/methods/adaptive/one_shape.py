"""One shape for many locations: the library's members, weighed by the locations that they serve."""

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
_STRONGEST = 500  # locations, enough to compare conditions in
_MOST_CHI_SQUARED = 400.0  # no one shape is true of a whole brain, so precision levels off here
_NOISE_CHI_SQUARED = 10.0  # what the best of the members explains in noise now and then
_ONE_PEAK = 1.5  # seconds; a response further from the present one is another, not a better one
_BEYOND_THE_LIBRARY = 0.015  # of the peak: the SD of what real responses have and members lack
_FEW_FORMS = library.HAS_USUAL_TAIL & np.isin(library.FORM_LOG_WIDTHS.round(2), (-0.3, 0, 0.3))
_INSTANT_PEAKS = (-0.5, 2.5)  # seconds after the onset, which is too soon for blood to respond


@dataclass(frozen=True)
class PooledLocations:
    """What some locations say of one shape.

    `chi_squared` (delays × forms) is twice the members' log likelihood, up to a constant, and
    `trace` says how it converged. `log_factor` is the log Bayes factor that the locations hold a
    response. So many are `responding`, and so many change in the `instant` of the events instead.
    The `strongest` are by their places.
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
    is_inside = (basis.times[0] + 2 <= peaks) & (peaks <= basis.times[-1] - 2)
    prior = library.prior(duration) * is_inside
    return prior / prior.sum()


def prior_around(whole: Array, prior: Array) -> Array:
    """For a part of the data, such as a parcel: the `prior`, moved to the whole's delay.

    Half of the weight of the forms is as in the posterior of the `whole`.
    """
    delay = whole.sum(axis=1) @ library.DELAYS
    forms = (prior.sum(axis=0) + whole.sum(axis=0)) / 2
    moved = np.outer(library.delay_prior(library.DELAYS - delay), forms) * (prior > 0)
    return moved / moved.sum()


def posterior_of(chi_squared: Array, prior: Array) -> Array:
    """Over the members. All three are delays × forms."""
    return softmax(np.where(prior > 0, chi_squared / 2 + np.log(prior + 1e-300), -np.inf))


def _strength_posterior(log_factors: Array) -> Array:
    """Silence and each strength of response × locations, by the two-groups model (Efron 2008).

    How common each strength and shape is, is learned from all locations. All shapes start equal,
    so that noise which looks like the usual one gets no more weight than other noise.
    """
    strengths, locations, shapes = log_factors.shape
    logs = np.vstack([np.zeros((1, locations), np.float32), *log_factors.mT])
    likelihoods = np.exp(np.maximum(logs - logs.max(axis=0), LEAST_LOG_LIKELIHOOD))
    half_silent = np.append(strengths * shapes, np.ones(strengths * shapes))
    classes = posterior(likelihoods, learn_prior(likelihoods, half_silent, _ROUNDS))
    return np.vstack([classes[0], classes[1:].reshape(strengths, shapes, -1).sum(axis=1)])


def _count_instant(excess: Array) -> int:
    """Locations whose best member is among the narrowest, and peaks as the event happens."""
    best = excess.argmax(axis=0)
    peaks, widths = (values.ravel()[best] for values in library.peaks_and_widths())
    is_narrowest = widths < 1.1 * library.peaks_and_widths()[1].min()
    is_instant = is_narrowest & (_INSTANT_PEAKS[0] <= peaks) & (peaks <= _INSTANT_PEAKS[1])
    return int(is_instant.sum())


def pool_locations(
    equations: NormalEquations,
    independent: float,
    prior: Array,
    limit: int,
    conditions: Array | None = None,
) -> PooledLocations:
    """`equations` are in the principal curves, and amount to so many `independent` locations.
    Only some `conditions` may be asked to share the shape.

    A member *serves* a location by the share that it explains of what the location's best member
    does, to the fourth power. That is about a half at 1 s off, and nothing at 3 s. The search
    starts at the member with the greatest product of the root of its `prior` and the responders
    that it serves, beyond those that the median member does, which are noise. Then, at most `limit`
    times, the locations' χ² are averaged with weights

        P(responds) · served · 1/(1 + χ²/median χ²)

    So a far minority, an artefact or a later event has no say, and no vein outweighs the tissue.
    """
    scorer = Scorer.of(equations, library.scored_members(), conditions)
    scored, count = scorer(equations), equations.cross.shape[1]
    share_independent = min(independent / count, 1.0)
    coarse = scored[:, _FEW_FORMS].reshape(-1, count).T + scorer.conditions
    factors = location_log_factors(coarse, scorer.conditions)
    coarse_prior = np.outer(library.delay_prior(library.SCORED_DELAYS), library.form_prior())
    log_prior = np.log(coarse_prior[:, _FEW_FORMS] / coarse_prior[:, _FEW_FORMS].sum()).ravel()
    log_factor = log_bayes_factor(factors, log_prior, share_independent)
    strengths = _strength_posterior(factors)
    responds = 1 - strengths[0]
    clearly = strengths[2:].sum(axis=0)  # the weakest strength cannot be told from noise
    is_clear = clearly > 0.5

    likeliest = np.argsort(-responds, kind="stable")[:_MOST_LOCATIONS]
    excess, responds = at_every_delay(scored[:, :, likeliest]), responds[likeliest]
    excess = excess.reshape(prior.size, -1)
    instant = _count_instant(excess[:, is_clear[likeliest]])
    best = np.maximum(scored[:, :, likeliest].max(axis=(0, 1)), excess.max(axis=0))
    best = np.maximum(best, 1e-6)
    served = np.square(np.square(np.maximum(excess / best, 0)))
    order = np.argsort(best)
    median = np.interp(responds.sum() / 2, np.cumsum(responds[order]), best[order])

    support = served @ responds.astype(np.float32)
    start = np.argmax(np.sqrt(prior.ravel()) * (support - np.median(support)))
    current = 1.0 * (np.arange(prior.size) == start).reshape(prior.shape)
    trace: list[float] = []
    while len(trace) < limit and not (trace and trace[-1] < TOLERANCE):
        weights = responds * (current.ravel().astype(np.float32) @ served) + 1e-30
        effective = max(share_independent * weights.sum(), 1.0)
        weights /= 1 + best / (median + _NOISE_CHI_SQUARED)
        mean_excess = excess @ (weights / weights.sum()).astype(np.float32)
        chi_squared = effective * mean_excess.reshape(prior.shape).astype(float)
        chi_squared /= 1 + max(chi_squared.max(), 0) / _MOST_CHI_SQUARED
        distances = np.abs(library.DELAYS - current.sum(axis=1) @ library.DELAYS)
        chi_squared -= _MOST_CHI_SQUARED * np.maximum(distances - _ONE_PEAK, 0)[:, None] ** 2
        updated = posterior_of(chi_squared, prior)
        trace.append(float(np.abs(updated - current).sum()))
        current = updated
    responding = int(is_clear.sum()) - instant
    strongest = np.sort(likeliest[np.argsort(-best, kind="stable")[:_STRONGEST]])
    return PooledLocations(chi_squared, tuple(trace), log_factor, responding, instant, strongest)


def cautious_posterior(pooled: PooledLocations, prior: Array) -> Array:
    """The posterior, in which the locations count as far as they show a response at all."""
    return posterior_of(data_weight(pooled.log_factor) * pooled.chi_squared, prior)


def members_in(basis: SplineBasis, duration: float) -> Array:
    """The library's members as coefficients of the splines: splines × members."""
    return basis.principal @ library.members_in_units(duration)


def shape_estimate(
    mean: Array, covariance: Array, basis: SplineBasis, trace: tuple[float, ...]
) -> ShapeEstimate:
    """A shape in the splines, whose band also allows for what no member has."""
    height = basis.curves(mean).max()
    variances, directions = eigh(
        covariance + (_BEYOND_THE_LIBRARY * height) ** 2 * np.eye(len(mean))
    )
    return ShapeEstimate(mean, trace, covariance_root=directions * np.sqrt(variances))


def posterior_shape(
    posterior: Array, basis: SplineBasis, duration: float, trace: tuple[float, ...]
) -> ShapeEstimate:
    """The mean of the members under a `posterior` (delays × forms), and its uncertainty."""
    members = members_in(basis, duration)
    mean = members @ posterior.ravel()
    departures = members - mean[:, None]
    return shape_estimate(mean, departures * posterior.ravel() @ departures.T, basis, trace)


def shape_of_sums(sums: NormalEquations, basis: SplineBasis, duration: float) -> Response | None:
    """The shape in whitened data of any units, or None where they show no response.

    The `sums` are in the splines of the `basis`. How their locations depend on each other is not
    known, so all count as one.
    """
    assert sums.squares is not None
    noise = np.sqrt(np.maximum(sums.squares / sums.dof, 1e-300))
    in_library = replace(sums, cross=sums.cross / noise).in_curves(basis.principal)
    prior = prior_within(basis, duration)
    pooled = pool_locations(in_library, 1.0, prior, AdaptiveOptions().max_iterations)
    if not data_weight(pooled.log_factor):
        return None
    return basis.response.combine(
        members_in(basis, duration) @ cautious_posterior(pooled, prior).ravel()
    )
