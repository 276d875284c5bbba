"""The paper's alternating fit (section 2), from sufficient statistics alone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Array, inverse_root
from ...decompositions import eigh, pinv
from ...glm.flexible import responsive
from ...glm.normal_equations import NormalEquations
from ...model.splines import SplineBasis
from ...options.adaptive import AdaptiveOptions

TOLERANCE = 1e-4  # the relative change at which a shape is final, far below its error
_PENALTIES = np.logspace(-7, 2, 19)  # relative to the size of the data term
_CORE = (-2.0, 16.0)  # seconds from a trial's start and end within which size is not penalised
_TAPER = 15.0  # ten seconds outside, size costs about what the canonical peak's curvature does
_LONGEST_LEAP = 20.0  # steps; a longer extrapolation is not trusted
_ROUNDS_OF_CHOICE = 30  # λ is then held, so that it cannot cycle between two values


@dataclass(frozen=True)
class Moments:
    """XᵀX and (XᵀY)(XᵀY)ᵀ, each conditions × basis × conditions × basis, with ‖Y‖² and MN.

    `redundancy` is how many voxels count as one, since GCV assumes independent noise.
    """

    gram: Array
    scatter: Array
    total: float
    count: float
    redundancy: float = 1.0

    @classmethod
    def of(cls, equations: NormalEquations, size: int, redundancy: float) -> "Moments":
        """From `equations` in `size` splines a condition."""
        assert equations.squares is not None
        cross = equations.cross.astype(float)
        blocks = (len(cross) // size, size) * 2
        return cls(
            equations.gram.reshape(blocks),
            (cross @ cross.T).reshape(blocks),
            float(equations.squares.sum()),
            equations.dof * cross.shape[1],
            redundancy,
        )

    def given(self, shape: Array) -> tuple[Array, Array]:
        """With β by least squares, the normal equations of the stacked regression (eq. 2.2)."""
        gram = (self._by_pairs @ np.outer(shape, shape).ravel()).reshape(len(self.gram), -1)
        inverse = pinv(gram, 1e-10, hermitian=True)
        cross = (self.scatter.reshape(-1, len(shape)) @ shape).reshape(self.scatter.shape[:3])
        amplitude_products = inverse @ (shape @ cross) @ inverse  # ββᵀ, summed over voxels
        matrix = (amplitude_products.ravel() @ self._by_pairs).reshape(len(shape), -1)
        return matrix, np.einsum("aib,ba->i", cross, inverse)

    @cached_property
    def _by_pairs(self) -> Array:
        """The Gram matrix as pairs of conditions × pairs of splines."""
        return self.gram.transpose(0, 2, 1, 3).reshape(len(self.gram) ** 2, -1)

    def unit_columns(self, shape: Array) -> Array:
        """The shape, scaled so that the design's columns have a mean squared norm of 1."""
        return shape / np.sqrt(
            max(np.einsum("i,aiaj,j->", shape, self.gram, shape) / len(self.gram), 1e-300)
        )


@dataclass(frozen=True)
class ShapeEstimate:
    """Spline `coefficients`, and the `trace` of their relative change at each iteration.

    `covariance_root` (splines × any) times its transpose is their covariance. The paper's fit has a
    relative `penalty` λ, and its `gcv`.
    """

    coefficients: Array
    trace: tuple[float, ...]
    covariance_root: Array | None = None
    penalty: float | None = None
    gcv: float = 0.0

    @property
    def converged(self) -> bool:
        return self.trace[-1] < TOLERANCE


def penalty_matrix(basis: SplineBasis) -> Array:
    """Roughness, and size far before or after the trial, where little is expected; trace 1."""
    times = basis.times
    outside = np.maximum(np.maximum(_CORE[0] - times, times - basis.duration - _CORE[1]), 0)
    weighted = basis.response.curve(times) * (outside / _TAPER)[:, None]
    matrix = basis.roughness + weighted.T @ weighted * (times[1] - times[0])
    return matrix / np.trace(matrix)


def _update(
    moments: Moments, shape: Array, whiten: Array, penalties: Array
) -> tuple[Array, float, float]:
    """The shape θ = (M + λ·tr(M)·P)⁻¹m at the λ of least GCV, with that λ and GCV.

    M and m are the normal equations at the present amplitudes, and `whiten` is a root of P⁻¹. For
    the smoother matrix S, GCV = (RSS/MN)/(1 − tr S/MN)² (Bai et al. 2010, section 2).
    """
    matrix, right = moments.given(shape)
    values, vectors = eigh(whiten.T @ matrix @ whiten)
    values, directions = np.maximum(values, 0), whiten @ vectors
    cross_products = directions.T @ right
    shrunk = values + penalties[:, None] * max(np.trace(matrix), 1e-300)
    solved = cross_products / shrunk
    rss = moments.total - 2 * solved @ cross_products + solved**2 @ values
    used = np.minimum(moments.redundancy * np.sum(values / shrunk, axis=1) / moments.count, 0.99)
    gcv = rss / moments.count / (1 - used) ** 2
    best = int(gcv.argmin())
    return directions @ solved[best], float(penalties[best]), float(gcv[best])


def _first_guess(moments: Moments, basis: SplineBasis, start: str) -> Array:
    """The canonical HRF, a flat curve, or the leading shape of the voxels' free responses."""
    if start == "canonical":
        return basis.canonical(np.zeros(1))[:, 0]
    if start == "flat":
        return basis.nearest(((basis.times >= 0) & (basis.times <= basis.duration + 16)) * 1.0)
    size = len(moments.gram) * basis.size
    gram = moments.gram.reshape(size, size)
    smoothing = np.kron(np.eye(len(moments.gram)), penalty_matrix(basis)) * np.trace(gram) / size
    inverse = np.linalg.inv(gram + smoothing)
    free = (inverse @ moments.scatter.reshape(size, size) @ inverse).reshape(moments.gram.shape)
    return eigh(np.einsum("aiaj->ij", free))[1][:, -1]


def _aitken_factor(step: Array, last: Array) -> float:
    """Where steps keep their direction and shrink steadily, the sum of those to come (Aitken)."""
    now, before = np.linalg.norm(step), np.linalg.norm(last)
    if not now < before or step @ last < 0.99 * now * before:
        return 0.0
    return min(float(now / (before - now)), _LONGEST_LEAP)


def _alternate(
    moments: Moments, shape: Array, whiten: Array, penalties: Array, limit: int
) -> ShapeEstimate:
    """At most `limit` rounds of the paper's two steps. Every fifth is extrapolated, for speed."""
    shape, trace, last = moments.unit_columns(shape), [], np.zeros(len(shape))
    for iteration in range(limit):
        new, penalty, gcv = _update(moments, shape, whiten, penalties)
        if iteration >= _ROUNDS_OF_CHOICE:
            penalties = np.array([penalty])
        new = moments.unit_columns(new)
        trace.append(float(np.linalg.norm(new - shape) / (np.linalg.norm(new) + 1e-300)))
        shape, step = new, new - shape
        if trace[-1] < TOLERANCE:
            break
        if iteration % 5 == 4:
            shape = moments.unit_columns(shape + _aitken_factor(step, last) * step)
        last = step
    return ShapeEstimate(shape, tuple(trace), penalty=penalty, gcv=gcv)


def learn_shape(moments: Moments, basis: SplineBasis, options: AdaptiveOptions) -> ShapeEstimate:
    """Alternate between the amplitudes and the shape until the shape stops changing."""
    start = _first_guess(moments, basis, options.shape_start)
    whiten = inverse_root(penalty_matrix(basis), 1e-14)
    sets = [_PENALTIES] if options.shape_smoothing == "inside" else _PENALTIES[:, None]
    fits = (_alternate(moments, start, whiten, each, options.max_iterations) for each in sets)
    return min(fits, key=lambda fit: fit.gcv)


def as_in_the_paper(
    equations: NormalEquations, independent: float, basis: SplineBasis, options: AdaptiveOptions
) -> ShapeEstimate:
    """The shape of the voxels that respond, with its uncertainty at their fitted amplitudes.

    All voxels of the `equations` amount to so many `independent` ones.
    """
    voxels = responsive(equations.gram, equations.cross, basis)
    redundancy = float(np.clip(equations.cross.shape[1] / independent, 1, len(voxels)))
    moments = Moments.of(equations.at(voxels), basis.size, redundancy)
    shape = learn_shape(moments, basis, options)
    centre = shape.coefficients
    information, _ = moments.given(centre)
    fixed_scale = np.outer(centre, centre) / max(centre @ centre, 1e-100)
    penalty = (shape.penalty or 0) * penalty_matrix(basis) + fixed_scale
    root = inverse_root((information + np.trace(information) * penalty) / redundancy)
    return replace(shape, covariance_root=root - fixed_scale @ root)
