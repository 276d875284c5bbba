"""Learn one subject's shape for each fold from the other folds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import cycle

import numpy as np

from ...arrays import Array, inverse_root, project_out
from ...glm.flexible import responsive
from ...options.adaptive import AdaptiveOptions
from . import evidence
from .alternate import Shape, learn_shape, penalty_matrix
from .folds import Fold, segment_starts, segments
from .pool import Pool
from .prior import Prior, most_probable, with_noise
from .scores import score_variance
from .units import Units, by_pairs
from .voices import Voices, responding

_MOST_ENERGY = 2000.0  # no one shape is true of a whole brain, so evidence levels off here


@dataclass(frozen=True)
class Witness:
    """Some data's chosen voxels, and those as a unit that counts for what its noise allows."""

    voices: Voices
    unit: Units
    shape: Shape  # if it is believed in full


@dataclass(frozen=True)
class Learned:
    """The shape from all data, and each fold's from the others.

    `evidence` is a z for a response in held-out data, and `trust` what follows from it.
    """

    shape: Shape
    held_out: tuple[Shape, ...]
    evidence: float
    trust: float
    witness: Witness


def _splits(runs: Sequence[Fold], pool: Pool) -> Iterator[tuple[Fold, Pool, Fold]]:
    """Each fold, the sums over everything else, and some of those other data."""
    if len(runs) > 1:
        return ((run, pool.plus(Pool.of(run), -1), runs[i - 1]) for i, run in enumerate(runs))
    return ((own, Pool.of(rest), rest) for own, rest in segments(runs[0]))


def _unit(pool: Pool, voices: Voices, size: int) -> Units:
    cross = pool.cross[:, voices.members].astype(float)
    scatter = (cross * voices.weights) @ cross.T - voices.chance
    return Units.of(pool.gram, scatter, voices.weights.sum(), size)


def _plausible(pool: Pool, sample: Fold, prior: Prior, options: AdaptiveOptions) -> Witness:
    """Voxels count as fewer by the factor by which the `sample`'s noise repeats across them."""
    voices = responding(pool.gram, pool.cross, prior)
    unit = _unit(pool, voices, prior.basis.size)
    rough = prior.moved(prior.locate(unit.energies(prior.members)[0])[None])[:, 0]
    slope = unit.slope(rough)
    expected = max(np.trace(slope.information), 1e-100)
    redundancy = score_variance(sample, pool, rough, voices) / expected
    discount = max(redundancy + slope.energy[0] * slope.share[0] / _MOST_ENERGY, 1e-100)
    unit = unit.scaled(1 / discount)
    shape = most_probable(unit, prior, options.max_iterations)
    information = unit.slope(shape.coefficients).information
    return Witness(
        voices, unit, with_noise(shape, information, information * redundancy / discount)
    )


def _as_in_the_paper(pool: Pool, sample: Fold, prior: Prior, options: AdaptiveOptions) -> Witness:
    """A roughness penalty by GCV, which counts the voxels as fewer in the same way."""
    basis, members = prior.basis, responsive(pool.gram, pool.cross, prior.basis)
    voices, moments = Voices(members, np.ones(len(members))), pool.moments(members, basis.size)
    quick = replace(options, max_iterations=15, shape_smoothing="inside")
    rough, unit = learn_shape(moments, basis, quick).coefficients, _unit(pool, voices, basis.size)
    apparent = max(np.trace(unit.slope(rough).apparent[0]), 1e-100)
    redundancy = max(score_variance(sample, pool, rough, voices) / apparent, 1.0)
    shape = learn_shape(replace(moments, redundancy=redundancy), basis, options)
    centre, information = shape.coefficients, unit.slope(shape.coefficients).information
    fixed_scale = np.outer(centre, centre) / max(centre @ centre, 1e-100)
    penalty = (shape.penalty or 0) * penalty_matrix(basis) + fixed_scale
    root = inverse_root((information + np.trace(information) * penalty) / redundancy)
    return Witness(voices, unit, replace(shape, spread=root - fixed_scale @ root))


def _likeness(pool: Pool, shape: Shape, prior: Prior) -> float:
    """The correlation of the shape's regressors with the centre's."""
    pair = np.column_stack([shape.coefficients, prior.home])
    products = pair.T @ np.trace(by_pairs(pool.gram, len(pair))) @ pair
    return float(products[0, 1] / max(np.sqrt(products[0, 0] * products[1, 1]), 1e-100))


def learn(
    runs: Sequence[Fold], priors: Sequence[Prior], options: AdaptiveOptions, repeated: bool = True
) -> Learned:
    """The folds are the runs, or a lone run's segments. One run is held at a time.

    `priors` are one for all, or one for all the data and then one for each fold. Where conditions
    are not `repeated`, their maps cannot replicate, and energy counts too.
    """
    in_paper_form = options.shape_prior == "roughness"
    fit = _as_in_the_paper if in_paper_form else _plausible
    pool = reduce(Pool.plus, map(Pool.of, runs))
    witnesses, replications = [fit(pool, runs[0], priors[0], options)], []
    moments = np.zeros((2, len(evidence.SHARES)))
    for number, (fold, others, sample) in enumerate(_splits(runs, pool), 1):
        prior = priors[number % len(priors)]
        witnesses.append(found := fit(others, sample, prior, options))
        shape, members = found.shape.coefficients, found.voices.members
        amplitudes = others.amplitudes(shape, members) * found.voices.weights
        data, learned = fold.data[:, members], fold.regressors @ shape
        replications += evidence.replication(data, fold.dof, learned, amplitudes)
        moments += evidence.path_moments(data, fold.regressors @ prior.home, learned, amplitudes)
    shapes, z = [each.shape for each in witnesses], evidence.pooled(replications)
    if not repeated:
        z = max(z, _energy(runs, shapes[1:], priors[0]))
    trust = 1.0 if options.inference == "same-data" else evidence.trust(z)
    if 0 < trust < 1 and not in_paper_form:
        pairs = zip(witnesses, cycle(priors), strict=False)
        shapes = [most_probable(w.unit.scaled(trust), p, options.max_iterations) for w, p in pairs]
    if repeated and not in_paper_form:
        share = evidence.share_earned(moments, _likeness(pool, shapes[0], priors[0]))
        shapes = [prior.towards(shape, share) for shape, prior in zip(shapes, cycle(priors))]
    return Learned(shapes[0], tuple(shapes[1:]), z, trust, witnesses[0])


def _energy(runs: Sequence[Fold], held_out: Sequence[Shape], prior: Prior) -> float:
    """The variance that held-out shapes explain beyond noise, in units of what noise gives."""
    shapes: list[Array] = [prior.basis.orient(each.coefficients, 0.0)[0] for each in held_out]
    shapes = [shape / prior.basis.response.combine(shape).peak(10.0) for shape in shapes]
    parts = []
    for index, run in enumerate(runs):
        own = shapes if len(runs) == 1 else [shapes[index]]
        pieces = np.split(run.regressors, segment_starts(len(run.data))[1 : len(own)])
        learned = np.vstack([piece @ shape for piece, shape in zip(pieces, own, strict=True)])
        parts.append(evidence.energy(run.data, run.nuisance, project_out(learned, run.nuisance)))
    gain, scale = np.sum(parts, axis=0)
    return float(gain / scale) if scale else 0.0
