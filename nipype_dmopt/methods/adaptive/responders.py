"""Which locations have a haemodynamic response, and how much each counts towards the shape.

A location is silent, or responds with one of a few shapes, or changes in the instant of each
event, as speech and other movement make it. The shares of these classes are estimated from all
locations, and give each location its probability of responding (the two-groups model; Efron 2008).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ...arrays import Array
from ...decompositions import eigh
from .prior import Prior
from .units import by_pairs, inverse_of, under

_PLACES = np.array([(delay, stretch) for delay in range(-7, 8) for stretch in (-0.3, 0.1, 0.5)])
_INSTANTS = np.array([0.0, 0.75, 1.5, 2.25])  # seconds after the onset
_INSTANT_SD = 0.4  # seconds; about as sharp as the splines can follow
# Long blocks cannot tell an instant change from an early response, so it must fit clearly better.
_HANDICAP = 0.92
_STRENGTHS = np.array([1, 5, 30, 300], np.float32)  # g: the signal's energy over the noise's
_NULL_LOCATIONS = 4000
_ROUNDS = 40  # of expectation-maximisation
_LEVELS = (0.8, 1.5)  # of the noise; a higher one in the quietest locations is a response
_LEVEL_LOCATIONS = 50  # so many say as much of that level as the noise model does
_NOISE_ENERGY = 10.0  # what the best of the shapes explains in noise now and then


@dataclass(frozen=True)
class Responders:
    """`weights` multiply the locations' energies, and `chance` is what silent locations add to the
    scatter because the weights favour their luck.

    `count` is how many respond, and `instant` how many change instantly instead. `log_factors`
    (strengths × locations × shapes) are log Bayes factors against silence, and `log_prior` is the
    shapes' own.
    """

    weights: Array
    chance: Array
    count: int
    instant: int
    log_factors: Array
    log_prior: Array


def location_energies(gram: Array, cross: Array, shapes: Array) -> Array:
    """The χ² that each shape (splines × shapes) explains in each location, from XᵀX and XᵀY."""
    size = len(shapes)
    inverses = inverse_of(under(by_pairs(gram, size), shapes)).astype(np.float32)
    by_condition = cross.astype(np.float32).reshape(len(gram) // size, size, -1)
    products = (shapes.T.astype(np.float32) @ by_condition).swapaxes(0, 1)
    return np.einsum("mkv,mkv->vm", inverses @ products, products)


def _log_factors(energies: Array, conditions: int) -> Array:
    """Strengths × locations × shapes, under Zellner's g-prior on the amplitudes:

    log BF = ½·g/(1 + g)·χ² − ½·k·log(1 + g)
    """
    g = _STRENGTHS[:, None, None]
    return (g / (1 + g) * energies - conditions * np.log1p(g)) / 2


def _likelihoods(log_factors: Array) -> Array:
    """Locations × classes, each location's up to a factor. Silence is the first class."""
    logs = np.hstack([np.zeros((log_factors.shape[1], 1), np.float32), *log_factors])
    logs -= logs.max(axis=1, keepdims=True)
    return np.exp(np.maximum(logs, -40, out=logs), out=logs)


def _class_shares(likelihoods: Array, usual: Array) -> Array:
    """By expectation-maximisation. The `usual` shares count as one more location."""
    shares = usual = usual.astype(np.float32)
    for _ in range(_ROUNDS):
        counts = shares * (1 / (likelihoods @ shares) @ likelihoods) + usual
        shares = counts / counts.sum()
    return shares


def _by_shape(classes: Array) -> Array:
    """Shares of the classes (… × classes), without silence and summed over the strengths."""
    return classes[..., 1:].reshape(*classes.shape[:-1], len(_STRENGTHS), -1).sum(axis=-2)


def _posteriors(likelihoods: Array, shares: Array) -> Array:
    """Locations × shapes."""
    return _by_shape(likelihoods * shares) / (likelihoods @ shares)[:, None]


def _null_products(gram: Array) -> Array:
    """XᵀY for locations of white noise, through a root of XᵀX that is the same on every machine."""
    values, vectors = eigh(gram)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return root @ np.random.default_rng(0).standard_normal((len(gram), _NULL_LOCATIONS), np.float32)


def _instant_shapes(prior: Prior) -> Array:
    lags = prior.basis.times[:, None] - _INSTANTS
    beyond = lags - np.clip(lags, 0, prior.basis.duration)
    return prior.basis.nearest(np.exp(-((beyond / _INSTANT_SD) ** 2) / 2))


def _commonness(gram: Array, shapes: Array, shares: Array) -> Array:
    """For each shape, the squared share of responders with one like it, over the largest such."""
    products = shapes.T @ np.trace(by_pairs(gram, len(shapes))) @ shapes
    alike = products**2 / np.outer(products.diagonal(), products.diagonal()) @ shares
    return (alike / alike.max()) ** 2


def responders(gram: Array, cross: Array, prior: Prior) -> Responders:
    """From XᵀX and XᵀY, for data of about unit noise variance.

    A location's weight is its probability of responding with a common shape, reduced so that its
    energy is about the median responder's at most. So a few veins cannot outweigh the tissue.
    """
    places, conditions = _PLACES[prior.holds(_PLACES)], len(gram) // prior.basis.size
    shapes, slow = np.hstack([prior.moved(places), _instant_shapes(prior)]), len(places)
    noise = _null_products(gram)
    observed, null = (location_energies(gram, each, shapes) for each in (cross, noise))
    quiet, null_quiet = (each[:, :slow].mean(axis=1) for each in (observed, null))
    excess = np.percentile(quiet, 25) / np.percentile(null_quiet, 25) - 1
    level = np.clip(1 + excess * len(quiet) / (len(quiet) + _LEVEL_LOCATIONS), *_LEVELS)
    observed /= np.float32(level)
    for each in (observed, null):
        each[:, slow:] *= _HANDICAP

    log_prior = prior.log_density_at(places) - logsumexp(prior.log_density_at(places))
    usual = np.append(0.9 * np.exp(log_prior), [0.1 / len(_INSTANTS)] * len(_INSTANTS))
    usual = np.append(1, np.tile(usual, len(_STRENGTHS)) / len(_STRENGTHS)) / 2
    likelihoods = _likelihoods(log_factors := _log_factors(observed, conditions))
    shares = _class_shares(likelihoods, usual)
    common = _commonness(gram, shapes[:, :slow], _by_shape(shares)[:slow]).astype(np.float32)
    classes = _posteriors(likelihoods, shares)
    null_classes = _posteriors(_likelihoods(_log_factors(null, conditions)), shares)
    responds, best = classes[:, :slow].sum(axis=1), observed[:, :slow].max(axis=1)
    order = np.argsort(best)
    below = np.cumsum(responds[order], dtype=float) - responds[order] / 2
    most = np.interp(responds.sum() / 2, below, best[order]) + _NOISE_ENERGY
    weights, lucky = (
        posteriors[:, :slow] @ common * most / np.maximum(energies[:, :slow].max(axis=1), most)
        for posteriors, energies in ((classes, observed), (null_classes, null))
    )
    silent = min(2 * np.sum(quiet < level * np.median(null_quiet)), len(quiet))  # Storey's count
    return Responders(
        weights=weights.astype(float),
        chance=level * silent / len(lucky) * ((noise * lucky) @ noise.T - lucky.sum() * gram),
        count=int(np.sum(responds > 0.5)),
        instant=int(np.sum(classes[:, slow:].sum(axis=1) > 0.5)),
        log_factors=log_factors[:, :, :slow],
        log_prior=log_prior,
    )
