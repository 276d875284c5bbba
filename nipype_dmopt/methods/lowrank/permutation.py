"""A test that flips the sign of each subject's difference, and relearns the shapes each time.

Each subject gives, at each voxel, the score for a difference along a few plausible shapes, with
the common response and the other conditions fitted freely. If the two responses are equal, that
score is symmetric about zero.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri

from ...arrays import Array, decompose, inverse_root, project_out
from ...decompositions import eigh, svd
from ...glm.evidence import Scorer, estimate_delay
from ...glm.normal_equations import NormalEquations
from ...inference.corrections import correction_named
from ...inference.neighbours import Neighbourhood
from ...inference.sign_flips import FlipTest, check_enough, flip_test, sign_flips
from ...inference.sums import Symmetric
from ...inference.welch import quadratic_form
from ...model.library import CANONICAL_FORM, scored_members
from ...model.splines import SplineBasis
from ...options.lowrank import LowRankOptions

_SHAPES = 6  # enough for a difference in height, delay or width
ENOUGH_SHAPES = 8  # of the plausible ones, to hold any usual response
_CELLS_AT_ONCE = 8_000_000  # 32 MB a thread


def check_subjects(subjects: int, options: LowRankOptions) -> None:
    remedy = "For a descriptive fit, pass --selection fixed."
    check_enough(subjects, options.fwe_alpha, options.permutations, remedy)


def shapes_with_room(gram: Array, dof: int, basis: SplineBasis) -> int:
    """How many shapes each condition of a subject can be given."""
    return int(np.clip(dof * basis.size // (2 * len(gram)), 2, basis.size))


def usual_delay(equations: NormalEquations, basis: SplineBasis) -> float:
    """The delay at which the canonical response explains most, over all voxels and conditions."""
    in_library = equations.in_curves(basis.principal)
    excess = Scorer.of(in_library, scored_members()[:, :, CANONICAL_FORM])(in_library)
    delay, _ = estimate_delay(excess.sum(axis=1, keepdims=True, dtype=float))
    return float(delay[0])


def score_weights(gram: Array, dof: int, basis: SplineBasis, delay: float | None = None) -> Array:
    """The matrix that turns a subject's XᵀY into scores for the difference.

    Where there is room for few shapes, they must hold the usual response, which has this `delay`.

    With D the tested shapes for the first condition minus the second, and N all other columns, it
    is (D − N(NᵀGN)⁺NᵀGD)ᵀ for the `gram` G: scores × columns. That is the efficient score of Rao's
    test.
    """
    count, tested = len(gram) // basis.size, basis.plausible(_SHAPES)
    free = basis.plausible(room := shapes_with_room(gram, dof, basis))
    if delay is not None and room < ENOUGH_SHAPES:
        shifts = np.arange(-4, 4.1, 0.25)
        near = basis.canonical(delay + shifts) * np.exp(-((shifts / 2) ** 2))
        usual = basis.canonical(np.array([delay]))
        others = svd(project_out(near, decompose(usual)[0]), full_matrices=True)[0][:, : room - 1]
        free = np.column_stack([usual / np.linalg.norm(usual), others])
    difference = np.vstack(
        [tested, -tested, np.zeros((len(gram) - 2 * basis.size, tested.shape[1]))]
    )
    others = block_diag(np.vstack([free, free]), *[free] * (count - 2))
    others = others @ inverse_root(others.T @ gram @ others, 1e-8)
    return (difference - others @ (others.T @ gram @ difference)).T


def _standardise(scores: Array) -> Array:
    """Scale each voxel's scores in place, and return their second moments (pairs × voxels).

    Nothing here changes when a subject's sign is flipped. The shapes are left unwhitened, so that
    learning favours those that the design measures well, and fits less noise.
    """
    size = scores.shape[1]
    norms = np.sqrt(np.einsum("nrj,nrj->j", scores, scores, dtype=float))
    scores /= np.maximum(norms, 1e-30).astype(np.float32)
    pairs = zip(*np.triu_indices(size), strict=True)
    return np.array([np.einsum("nj,nj->j", scores[:, a], scores[:, b]) for a, b in pairs])


def _learn_shapes(sums: Array, rank: int) -> Array:
    """Each flip's leading shapes (flips × scores × rank), weighted towards its strong voxels."""
    strength = np.einsum("frj,frj->fj", sums, sums)
    scatter = (sums * np.square(strength)[:, None]) @ sums.transpose(0, 2, 1)
    return eigh(scatter.astype(float))[1][:, :, : -rank - 1 : -1].astype(np.float32)


def _covariance(shapes: Array, means: list[Array], moments: Array, average: Any) -> Symmetric:
    """The subjects' covariance in each flip's shapes, averaged over neighbouring voxels.

    That steadies it when subjects are few, and cannot leak signal across a border.
    """
    rank, (rows, columns) = shapes.shape[2], np.triu_indices(shapes.shape[1])
    pairs = [(a, b) for a in range(rank) for b in range(a, rank)]
    outer = np.array([shapes[:, :, a, None] * shapes[:, None, :, b] for a, b in pairs])
    counted = (1 + (rows == columns)).astype(np.float32)
    weights = (outer + outer.swapaxes(2, 3))[:, :, rows, columns] / counted
    entries = weights.reshape(-1, len(rows)) @ moments
    entries -= np.concatenate([means[a] * means[b] for a, b in pairs])
    averaged = np.array([average @ row for row in entries]).reshape(len(pairs), *means[0].shape)
    return dict(zip(pairs, averaged, strict=True))


def _statistics(sums: Array, moments: Array, rank: int, average: Any) -> Array:
    """For each flip, in its own shapes. `sums` (flips × scores × voxels) are over √subjects."""
    shapes = _learn_shapes(sums, rank)
    means = list((shapes.transpose(0, 2, 1) @ sums).transpose(1, 0, 2))
    return quadratic_form(means, _covariance(shapes, means, moments, average), 1e-7)


def sign_flip_test(
    scores: Array | Sequence[Array], graph: Neighbourhood, options: LowRankOptions, threads: int = 1
) -> FlipTest:
    """Family-wise corrected p values. `scores` is subjects × shapes × voxels.

    The statistic is Hotelling's T² = n·mᵀS⁻¹m, in the shapes that each flip learns.
    """
    scores = np.array(scores, np.float32)
    check_subjects(len(scores), options)
    signs = sign_flips(len(scores), options.permutations, options.seed)
    moments = _standardise(scores)
    average = graph.average()
    flat, rank = scores.reshape(len(scores), -1), min(options.rank, scores.shape[1])
    subjects = len(scores)

    def hotelling(batch: Array) -> Array:
        """T, so that clusters add up what is about on the scale of z."""
        step, parts = max(_CELLS_AT_ONCE // flat.shape[1], 1), []
        for start in range(0, len(batch), step):
            sums = (batch[start : start + step] / subjects**0.5) @ flat
            parts.append(_statistics(sums.reshape(-1, *scores.shape[1:]), moments, rank, average))
        return np.sqrt(np.vstack(parts) * (subjects - 1))

    threshold = chdtri(rank, options.cluster_threshold) ** 0.5
    correction = correction_named(options.correction, graph, threshold)
    test = flip_test(hotelling, signs, correction, threads)
    return replace(test, statistic=test.statistic**2)
