"""A test that flips the sign of each subject's difference, and relearns the shapes each time.

Each subject gives, at each voxel, the score for a difference along a few plausible shapes, with
the common response and the other conditions fitted freely. If the two responses are equal, that
score is symmetric about zero.

The difference is the first condition's response less the second's. A *shape* is a response curve in
L splines, and the *plausible* ones span the leading principal curves of `model/library.py`. A
`gram` is a subject's XᵀX, with each condition's splines in turn as the columns. `rank` is the
number of shapes that a flip learns, as mixtures of the tested ones. See "The test" under
"LowRankGLM" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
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

_TESTED_SHAPES = 6  # enough for a difference in height, delay or width
ENOUGH_SHAPES = 8  # of the plausible ones, to hold any usual response
_FEWEST_SHAPES = 2  # a response, and a change of its delay
# Where there is room for few shapes, they are made from responses this much earlier or later than
# the usual one. Each has the weight exp(−(shift/scale)²). Both are round choices.
_SHIFTS = np.arange(-4, 4.1, 0.25)  # seconds
_SHIFT_SCALE = 2  # seconds
_CELLS_AT_ONCE = 8_000_000  # 32 MB a thread
_COLLINEAR = 1e-8  # of the largest eigenvalue of the free columns' XᵀX; less is rounding
_LEAST_VARIANCE = 1e-7  # of a voxel's sum of squares; less is the rounding of float32
_TINY = 1e-30  # keeps a divisor above zero


def check_subjects(subjects: int, options: LowRankOptions) -> None:
    """Refuse so few subjects or flips that no p could reach alpha."""
    remedy = "For a descriptive fit, pass --selection fixed."
    check_enough(subjects, options.fwe_alpha, options.permutations, remedy)


def shapes_with_room(gram: Array, dof: int, basis: SplineBasis) -> int:
    """How many shapes each condition of a subject can be given, with half of the `dof` left."""
    n_conditions = len(gram) // basis.size
    return int(np.clip(dof // (2 * n_conditions), _FEWEST_SHAPES, basis.size))


def usual_delay(equations: NormalEquations, basis: SplineBasis) -> float:
    """The delay at which the canonical response explains most, over all voxels and conditions."""
    in_library = equations.in_curves(basis.principal)
    scorer = Scorer.of(in_library, scored_members()[:, :, CANONICAL_FORM])
    total_excess = scorer(in_library).sum(axis=1, keepdims=True, dtype=float)
    delay, _ = estimate_delay(total_excess)
    return float(delay[0])


def _shapes_around(delay: float, n_shapes: int, basis: SplineBasis) -> Array:
    """The canonical response at this `delay`, and how nearby ones depart from it: L × shapes."""
    weights = np.exp(-((_SHIFTS / _SHIFT_SCALE) ** 2))
    nearby = basis.canonical(delay + _SHIFTS) * weights
    usual = basis.canonical(np.array([delay]))
    usual_basis, _ = decompose(usual)
    departures, _, _ = svd(project_out(nearby, usual_basis), full_matrices=True)
    leading = departures[:, : n_shapes - 1]
    return np.column_stack([usual / np.linalg.norm(usual), leading])


def score_weights(gram: Array, dof: int, basis: SplineBasis, delay: float | None = None) -> Array:
    """The matrix that turns a subject's XᵀY into scores for the difference.

    `delay`, if given, is the study's usual one in seconds. Where the `dof` leave room for few
    freely fitted shapes, those are centred on it.

    With D the tested shapes for the first condition minus the second, and N all other columns, it
    is (D − N(NᵀGN)⁺NᵀGD)ᵀ for the `gram` G: scores × columns. That is the efficient score of Rao's
    test.
    """
    n_other_conditions = len(gram) // basis.size - 2
    tested = basis.plausible(_TESTED_SHAPES)
    untouched = np.zeros((n_other_conditions * basis.size, tested.shape[1]))
    difference = np.vstack([tested, -tested, untouched])

    n_free = shapes_with_room(gram, dof, basis)
    if delay is not None and n_free < ENOUGH_SHAPES:
        free = _shapes_around(delay, n_free, basis)
    else:
        free = basis.plausible(n_free)
    common_response = np.vstack([free, free])
    other_conditions = [free] * n_other_conditions
    nuisance = block_diag(common_response, *other_conditions)
    nuisance = nuisance @ inverse_root(nuisance.T @ gram @ nuisance, _COLLINEAR)
    explained = nuisance @ (nuisance.T @ gram @ difference)
    return (difference - explained).T


def _standardise(scores: Array) -> Array:
    """Scale each voxel's `scores` in place, and return their second moments.

    `scores` is subjects × scores × voxels, and the moments are pairs of scores × voxels.

    Nothing here changes when a subject's sign is flipped. The shapes are left unwhitened, so that
    learning favours those that the design measures well, and fits less noise.
    """
    norms = np.sqrt(np.einsum("nrj,nrj->j", scores, scores, dtype=float))
    scores /= np.maximum(norms, _TINY).astype(np.float32)
    moments = []
    for first, second in combinations_with_replacement(range(scores.shape[1]), 2):
        moments.append(np.einsum("nj,nj->j", scores[:, first], scores[:, second]))
    return np.array(moments)


def _learn_shapes(sums: Array, rank: int) -> Array:
    """Each flip's leading shapes (flips × scores × rank), weighted towards its strong voxels.

    They are the leading eigenvectors of Σ ‖s‖⁴·ssᵀ, over the voxels' `sums` s.
    """
    strength = np.einsum("frj,frj->fj", sums, sums)
    scatter = (sums * np.square(strength)[:, None]) @ sums.mT
    _, eigenvectors = eigh(scatter.astype(float))
    largest_first = eigenvectors[:, :, ::-1]
    return largest_first[:, :, :rank].astype(np.float32)


def _covariance(shapes: Array, means: list[Array], moments: Array, average: Any) -> Symmetric:
    """The subjects' covariance in each flip's shapes, averaged over neighbouring voxels.

    That steadies it when subjects are few, and cannot leak signal across a border. It is a sum of
    products, not yet divided by n − 1. Each of its entries is flips × voxels, as are the `means`.

    `moments` are from `_standardise`, and `average` is the sparse matrix (voxels × voxels) that
    averages each voxel with its neighbours.
    """
    _, n_scores, rank = shapes.shape
    pairs = list(combinations_with_replacement(range(rank), 2))
    by_pair = []
    for first, second in pairs:
        by_pair.append(shapes[:, :, first, None] * shapes[:, None, :, second])
    outer = np.array(by_pair)  # pairs × flips × scores × scores
    # The moments hold one triangle, so each also takes the weight of its mirror image.
    rows, columns = np.triu_indices(n_scores)
    times_counted = np.where(rows == columns, 2, 1).astype(np.float32)
    weights = (outer + outer.mT)[:, :, rows, columns] / times_counted

    entries = weights.reshape(-1, len(rows)) @ moments  # (pairs and flips) × voxels
    entries -= np.concatenate([means[first] * means[second] for first, second in pairs])
    averaged = np.array([average @ entry for entry in entries])
    averaged = averaged.reshape(len(pairs), *means[0].shape)
    return dict(zip(pairs, averaged, strict=True))


def _quadratic_forms(sums: Array, moments: Array, rank: int, average: Any) -> Array:
    """Hotelling's T² over n − 1 (flips × voxels), in the shapes that each flip learns.

    `sums` (flips × scores × voxels) are over the n subjects, and divided by √n.
    """
    shapes = _learn_shapes(sums, rank)
    in_shapes = shapes.mT @ sums
    means = list(in_shapes.transpose(1, 0, 2))
    covariance = _covariance(shapes, means, moments, average)
    return quadratic_form(means, covariance, _LEAST_VARIANCE)


def sign_flip_test(
    scores: Array | Sequence[Array], graph: Neighbourhood, options: LowRankOptions, threads: int = 1
) -> FlipTest:
    """Test the `scores` (subjects × shapes × voxels), with family-wise corrected p values.

    The statistic is Hotelling's T² = n·mᵀS⁻¹m, in the shapes that each flip learns.
    """
    scores = np.array(scores, np.float32)
    n_subjects = len(scores)
    check_subjects(n_subjects, options)
    signs = sign_flips(n_subjects, options.permutations, options.seed)
    moments = _standardise(scores)
    average = graph.average()
    _, n_scores, n_voxels = scores.shape
    flat_scores = scores.reshape(n_subjects, -1)
    rank = min(options.rank, n_scores)
    flips_at_once = max(_CELLS_AT_ONCE // flat_scores.shape[1], 1)

    def hotelling(flips: Array) -> Array:
        """Hotelling's T, so that clusters add up what is about on the scale of z."""
        parts = []
        for start in range(0, len(flips), flips_at_once):
            weights = flips[start : start + flips_at_once] / n_subjects**0.5
            sums = (weights @ flat_scores).reshape(-1, n_scores, n_voxels)
            parts.append(_quadratic_forms(sums, moments, rank, average))
        return np.sqrt(np.vstack(parts) * (n_subjects - 1))

    threshold = chdtri(rank, options.cluster_threshold) ** 0.5
    correction = correction_named(options.correction, graph, threshold)
    test = flip_test(hotelling, signs, correction, threads)
    return replace(test, statistic=test.statistic**2)
