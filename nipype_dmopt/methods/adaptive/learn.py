"""Learn a shape for each fold from the other folds, and decide whether to use them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ...arrays import Array, project_out
from ...glm.flexible import responsive
from ...model.splines import SplineBasis
from ...options.adaptive import AdaptiveOptions
from . import evidence
from .alternate import Shape, learn_shape, penalty_matrix
from .folds import Fold, segment_starts, segments
from .pool import Pool

ENOUGH_EVIDENCE = 2.5
_BLOCK = 10  # volumes that the bootstrap resamples together


@dataclass(frozen=True)
class Learned:
    """The shape from all data with its bootstrap `draws`, and each fold's shape from the others."""

    shape: Shape
    draws: Array  # basis × resamples
    held_out: tuple[Shape, ...]
    evidence: float  # a z
    voxels: int


def _scores(
    folds: Sequence[Fold], pool: Pool, shape: Array, voxels: Array
) -> tuple[Array, Array, Array]:
    """Each block of volumes' pull on the shape, and the information about it: as it seems, and
    without what noise adds to the amplitudes. All allow for the amplitudes being estimated too.
    """
    beta, size = pool.amplitudes(shape, voxels), len(shape)
    columns = np.kron(np.eye(len(beta)), shape[:, None])
    inverse = np.linalg.pinv(columns.T @ pool.gram @ columns, 1e-10, hermitian=True)
    absorbed, outer = inverse @ columns.T @ pool.gram, beta @ beta.T
    scores = []
    for fold in folds:
        fitted = fold.regressors @ shape
        free = fold.regressors - (fitted @ absorbed).reshape(fold.regressors.shape)
        pulls = np.einsum(
            "tki,tk->ti", free, fold.data[:, voxels] @ beta.T.astype(np.float32) - fitted @ outer
        )
        scores.append(np.add.reduceat(pulls, np.arange(0, len(pulls), _BLOCK)))
    left = (pool.gram - pool.gram @ columns @ absorbed).reshape((len(beta), size) * 2)
    values, vectors = np.linalg.eigh(outer - len(voxels) * inverse)
    signal = (vectors * np.maximum(values, 0)) @ vectors.T + 1e-3 * outer
    apparent, real = (np.einsum("ab,aibj->ij", each, left) for each in (outer, signal))
    return np.vstack(scores), apparent, real


def _bootstrap(
    shape: Shape, scores: Array, information: Array, basis: SplineBasis, options: AdaptiveOptions
) -> Array:
    """A wild bootstrap of blocks of residuals, which keeps their correlation across voxels."""
    centre = shape.coefficients
    size = np.trace(information)
    matrix = information + shape.penalty * size * penalty_matrix(basis)
    matrix += size * np.outer(centre, centre) / (centre @ centre)  # the scale is not free
    signs = np.random.default_rng(options.seed).choice(
        [-1.0, 1.0], (len(scores), options.bootstrap)
    )
    return (
        centre[:, None]
        + np.linalg.pinv(matrix, hermitian=True) @ (scores - scores.mean(axis=0)).T @ signs
    )


def _splits(runs: Sequence[Fold], pool: Pool) -> Iterator[tuple[Fold, Pool, Fold]]:
    """Each fold, the sums over everything else, and some of those other data."""
    if len(runs) > 1:
        return ((run, pool.plus(Pool.of(run), -1), runs[i - 1]) for i, run in enumerate(runs))
    return ((own, Pool.of(rest), rest) for own, rest in segments(runs[0]))


def _fit(
    pool: Pool, sample: Fold, basis: SplineBasis, options: AdaptiveOptions
) -> tuple[Shape, Array]:
    """The shape and the voxels that it came from.

    A first fit shows how far the `sample`'s noise repeats itself across those voxels, and GCV
    then counts them as fewer by that factor.
    """
    voxels = responsive(pool.gram, pool.cross, basis)
    moments = pool.moments(voxels, basis.size)
    rough = learn_shape(
        moments, basis, replace(options, max_iterations=15, shape_smoothing="inside")
    )
    scores, apparent, _ = _scores([sample], pool, rough.coefficients, voxels)
    expected = np.trace(apparent) * sample.dof / max(pool.volumes, 1)
    redundancy = max(float(np.sum(scores**2) / max(expected, 1e-300)), 1.0)
    return learn_shape(replace(moments, redundancy=redundancy), basis, options), voxels


def learn(
    runs: Sequence[Fold], basis: SplineBasis, options: AdaptiveOptions, repeated: bool = True
) -> Learned:
    """The folds are the runs, or a lone run's segments. One run is held at a time.

    Where conditions are not `repeated`, their maps cannot replicate, and energy counts too.
    """
    pool = reduce(Pool.plus, map(Pool.of, runs))
    shape, voxels = _fit(pool, runs[0], basis, options)
    scores, _, information = _scores(runs, pool, shape.coefficients, voxels)
    draws = _bootstrap(shape, scores, information, basis, options)
    usual = basis.canonical(np.zeros(1))[:, 0]
    held_out, replications = [], []
    for fold, others, sample in _splits(runs, pool):
        trained, chosen = _fit(others, sample, basis, options)
        held_out.append(trained)
        ours, theirs = (
            (fold.regressors @ each, others.amplitudes(each, chosen))
            for each in (held_out[-1].coefficients, usual)
        )
        replications += evidence.replication(fold.data[:, chosen], fold.dof, ours, theirs)
    z = evidence.pooled_replication(replications)
    if not repeated:
        z = max(z, _energy(runs, held_out, basis))
    return Learned(shape, draws, tuple(held_out), z, len(voxels))


def _energy(runs: Sequence[Fold], held_out: Sequence[Shape], basis: SplineBasis) -> float:
    """The gain in explained variance over the canonical shape, in units of what noise gives."""
    usual = basis.canonical(np.zeros(1))[:, 0]
    shapes = [basis.orient(each.coefficients, 0.0)[0] for each in held_out]
    shapes = [shape / basis.response.combine(shape).peak(10.0) for shape in shapes]
    parts = []
    for index, run in enumerate(runs):
        own = shapes if len(runs) == 1 else [shapes[index]]
        pieces = np.split(run.regressors, segment_starts(len(run.data))[1 : len(own)])
        learned = np.vstack([piece @ shape for piece, shape in zip(pieces, own, strict=True)])
        learned = project_out(learned, run.nuisance)
        parts.append(evidence.energy(run.data, run.nuisance, learned, run.regressors @ usual))
    gain, scale = np.sum(parts, axis=0)
    return float(gain / scale) if scale else 0.0
