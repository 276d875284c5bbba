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
from .likelihood import as_blocks, quadratic_forms, ridge_inverse
from .prior import Prior

# The responding classes: delays in seconds, and log stretches. A coarse grid is enough to tell who
# responds.
_WARPS = np.array([(delay, stretch) for delay in range(-7, 8) for stretch in (-0.3, 0.1, 0.5)])
_INSTANTS = np.array([0.0, 0.75, 1.5, 2.25])  # seconds after the onset
_INSTANT_SD = 0.4  # seconds; about as sharp as the splines can follow
# Long blocks cannot tell an instant change from an early response, so it must fit clearly better.
_INSTANT_DISCOUNT = 0.92
_G_VALUES = np.array([1, 5, 30, 300], np.float32)  # g: the signal's χ² over the noise's
_NULL_LOCATIONS = 4000  # simulated, to measure the bias of the weights to a few percent
_ROUNDS = 40  # of expectation-maximisation
_LEVELS = (0.8, 1.5)  # of the noise; a higher one in the quietest locations is a response
_LEVEL_LOCATIONS = 50  # so many say as much of that level as the noise model does
_NOISE_CHI_SQUARED = 10.0  # what the best of the shapes explains in noise now and then


@dataclass(frozen=True)
class Responders:
    """`weights` (locations) multiply the locations' χ².

    The weights favour silent locations whose noise looks like a response. `selection_bias` (columns
    × columns) is what those add to the scatter. `count` is how many respond, and `instant` how many
    change instantly instead. `log_factors` (values of g × locations × shapes) are log Bayes factors
    against silence, and `log_prior` is the shapes' own.
    """

    weights: Array
    selection_bias: Array
    count: int
    instant: int
    log_factors: Array
    log_prior: Array


def location_chi_squared(gram: Array, cross: Array, shapes: Array) -> Array:
    """The χ² (locations × shapes) that each of `shapes` (splines × shapes) explains:
    yᵀXθ(XθᵀXθ)⁻¹Xθᵀy.
    """
    size = len(shapes)
    inverses = ridge_inverse(quadratic_forms(as_blocks(gram, size), shapes)).astype(np.float32)
    by_condition = cross.astype(np.float32).reshape(len(gram) // size, size, -1)
    products = (shapes.T.astype(np.float32) @ by_condition).swapaxes(0, 1)
    return np.einsum("mkv,mkv->vm", inverses @ products, products)


def _log_factors(chi_squared: Array, conditions: int) -> Array:
    """Values of g × locations × shapes, under Zellner's g-prior on the amplitudes of k conditions:

    ln BF = ½·g/(1 + g)·χ² − ½·k·ln(1 + g)    (Liang et al. 2008, JASA 103:410)
    """
    g = _G_VALUES[:, None, None]
    return (g / (1 + g) * chi_squared - conditions * np.log1p(g)) / 2


def _likelihoods(log_factors: Array) -> Array:
    """Locations × classes, each location's up to a factor. Silence is the first class."""
    logs = np.hstack([np.zeros((log_factors.shape[1], 1), np.float32), *log_factors])
    logs -= logs.max(axis=1, keepdims=True)
    return np.exp(np.maximum(logs, -40, out=logs), out=logs)


def _class_shares(likelihoods: Array, hyperprior: Array) -> Array:
    """By expectation-maximisation. The `hyperprior` shares count as one more location."""
    shares = hyperprior = hyperprior.astype(np.float32)
    for _ in range(_ROUNDS):
        counts = shares * (1 / (likelihoods @ shares) @ likelihoods) + hyperprior
        shares = counts / counts.sum()
    return shares


def _by_shape(classes: Array) -> Array:
    """Shares of the classes (… × classes), without silence and summed over the strengths."""
    return classes[..., 1:].reshape(*classes.shape[:-1], len(_G_VALUES), -1).sum(axis=-2)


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


def _prevalence(gram: Array, shapes: Array, shares: Array) -> Array:
    """For each shape, the squared share of responders with one like it, over the largest such."""
    products = shapes.T @ np.trace(as_blocks(gram, len(shapes))) @ shapes
    alike = products**2 / np.outer(products.diagonal(), products.diagonal()) @ shares
    return (alike / alike.max()) ** 2


def responders(gram: Array, cross: Array, prior: Prior) -> Responders:
    """From XᵀX (columns × columns) and XᵀY (columns × locations), at about unit noise variance.

        weight = Σ P(class | location)·prevalence(class) · min(cap/χ², 1)

    The sum is over the responding classes. The cap is about the median responder's χ², so a few
    veins cannot outweigh the tissue.
    """
    warps, conditions = _WARPS[prior.in_window(_WARPS)], len(gram) // prior.basis.size
    shapes, haemodynamic = np.hstack([prior.warped(warps), _instant_shapes(prior)]), len(warps)
    noise = _null_products(gram)
    observed, null = (location_chi_squared(gram, each, shapes) for each in (cross, noise))
    mean_fit, null_mean_fit = (each[:, :haemodynamic].mean(axis=1) for each in (observed, null))
    excess = np.percentile(mean_fit, 25) / np.percentile(null_mean_fit, 25) - 1
    level = np.clip(1 + excess * len(mean_fit) / (len(mean_fit) + _LEVEL_LOCATIONS), *_LEVELS)
    observed /= np.float32(level)
    for each in (observed, null):
        each[:, haemodynamic:] *= _INSTANT_DISCOUNT

    log_prior = prior.log_density_at(warps) - logsumexp(prior.log_density_at(warps))
    hyperprior = np.append(0.9 * np.exp(log_prior), [0.1 / len(_INSTANTS)] * len(_INSTANTS))
    hyperprior = np.append(1, np.tile(hyperprior, len(_G_VALUES)) / len(_G_VALUES)) / 2
    likelihoods = _likelihoods(log_factors := _log_factors(observed, conditions))
    shares = _class_shares(likelihoods, hyperprior)
    prevalence = _prevalence(
        gram, shapes[:, :haemodynamic], _by_shape(shares)[:haemodynamic]
    ).astype(np.float32)
    classes = _posteriors(likelihoods, shares)
    null_classes = _posteriors(_likelihoods(_log_factors(null, conditions)), shares)
    responds, best = classes[:, :haemodynamic].sum(axis=1), observed[:, :haemodynamic].max(axis=1)
    order = np.argsort(best)
    below = np.cumsum(responds[order], dtype=float) - responds[order] / 2
    cap = np.interp(responds.sum() / 2, below, best[order]) + _NOISE_CHI_SQUARED
    weights, null_weights = (
        posteriors[:, :haemodynamic]
        @ prevalence
        * cap
        / np.maximum(chi_squared[:, :haemodynamic].max(axis=1), cap)
        for posteriors, chi_squared in ((classes, observed), (null_classes, null))
    )
    silent = min(
        2 * np.sum(mean_fit < level * np.median(null_mean_fit)), len(mean_fit)
    )  # Storey's count
    return Responders(
        weights=weights.astype(float),
        selection_bias=level
        * silent
        / len(null_weights)
        * ((noise * null_weights) @ noise.T - null_weights.sum() * gram),
        count=int(np.sum(responds > 0.5)),
        instant=int(np.sum(classes[:, haemodynamic:].sum(axis=1) > 0.5)),
        log_factors=log_factors[:, :, :haemodynamic],
        log_prior=log_prior,
    )
