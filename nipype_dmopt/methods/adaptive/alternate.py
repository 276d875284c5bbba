"""The alternating fit of Bai et al. (2010, section 2), from sufficient statistics alone.

All voxels share a shape θ, which is a vector of spline coefficients. Each has its own amplitudes β,
one for each condition. The fit finds β for the present θ, then θ for those β, and so on.

A *shape* is an HRF, and "the paper" is that one. This is `--shape-prior roughness`; see "The
paper's form" under "One shape" in docs/methods.md. The penalty's weight λ is chosen by generalised
cross-validation (GCV).
"""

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
_PENALTIES = np.logspace(-7, 2, 19)  # the values of λ, relative to the size of the data term
_ROUNDS_OF_CHOICE = 30  # λ is then held, so that it cannot cycle between two values
_MOST_DOF_USED = 0.99  # as a share of all; keeps the denominator of GCV above zero

# The *core*, in which a curve's size is not penalised, runs from this long before a trial's start
# until this long after its end.
_CORE_BEFORE = 2.0  # seconds
_CORE_AFTER = 16.0  # seconds
_TAPER = 15.0  # ten seconds outside, size costs about what the canonical peak's curvature does

# Extrapolation is for speed alone, and its limits are round choices.
_LEAP_EVERY = 5  # rounds
_LEAST_COSINE = 0.99  # between two steps, for them to have one direction
_LONGEST_LEAP = 20.0  # steps; a longer extrapolation is not trusted

# Eigenvalues below these shares of the largest are taken for rounding.
_COLLINEAR_CONDITIONS = 1e-10
_UNPENALISED = 1e-14
# These keep a divisor above zero.
_TINY = 1e-300
_LEAST_SQUARED_NORM = 1e-100


@dataclass(frozen=True)
class Moments:
    """The sufficient statistics of the data Y (volumes × voxels) under a design X of splines.

    `gram` is XᵀX and `scatter` is (XᵀY)(XᵀY)ᵀ, both conditions × splines × conditions × splines.
    `total` is ‖Y‖². `count` is the paper's MN: here, the degrees of freedom times the voxels.
    `redundancy` is how many voxels count as one, since GCV assumes independent noise.
    """

    gram: Array
    scatter: Array
    total: float
    count: float
    redundancy: float = 1.0

    @classmethod
    def of(cls, equations: NormalEquations, n_splines: int, redundancy: float) -> "Moments":
        """The moments of `equations` that have `n_splines` columns for each condition."""
        assert equations.squares is not None
        cross = equations.cross.astype(float)
        n_columns, n_voxels = cross.shape
        n_conditions = n_columns // n_splines
        layout = (n_conditions, n_splines, n_conditions, n_splines)
        return cls(
            gram=equations.gram.reshape(layout),
            scatter=(cross @ cross.T).reshape(layout),
            total=float(equations.squares.sum()),
            count=equations.dof * n_voxels,
            redundancy=redundancy,
        )

    @property
    def n_conditions(self) -> int:
        return len(self.gram)

    def given(self, shape: Array) -> tuple[Array, Array]:
        """The normal equations Mθ = m of the next shape, at the amplitudes that fit this `shape`.

        They are those of the stacked regression (eq. 2.2), with β by least squares. With Xₐ the
        splines of condition a, and sums over the voxels v and the conditions a and b:

            M = Σ βₐᵥ·βᵦᵥ·XₐᵀXᵦ    (splines × splines),    m = Σ βₐᵥ·Xₐᵀyᵥ    (splines)
        """
        n_splines = len(shape)
        shape_products = np.outer(shape, shape).ravel()
        regressor_gram = self._gram_by_pairs @ shape_products
        regressor_gram = regressor_gram.reshape(self.n_conditions, -1)
        inverse = pinv(regressor_gram, _COLLINEAR_CONDITIONS, hermitian=True)

        cross = self.scatter.reshape(-1, n_splines) @ shape
        cross = cross.reshape(self.n_conditions, n_splines, self.n_conditions)
        amplitude_products = inverse @ (shape @ cross) @ inverse  # ββᵀ, summed over voxels
        matrix = amplitude_products.ravel() @ self._gram_by_pairs
        right_side = np.einsum("aib,ba->i", cross, inverse)
        return matrix.reshape(n_splines, -1), right_side

    @cached_property
    def _gram_by_pairs(self) -> Array:
        """The Gram matrix as pairs of conditions × pairs of splines."""
        return self.gram.transpose(0, 2, 1, 3).reshape(self.n_conditions**2, -1)

    def normalised(self, shape: Array) -> Array:
        """The shape, scaled so that the design's columns have a mean squared norm of 1."""
        squared_norms = np.einsum("i,aiaj,j->", shape, self.gram, shape)
        mean_square = max(squared_norms / self.n_conditions, _TINY)
        return shape / np.sqrt(mean_square)


@dataclass(frozen=True)
class ShapeEstimate:
    """Spline `coefficients`, and the `trace` of their relative change at each iteration.

    `covariance_root` (splines × any) times its transpose is their covariance. Only the paper's fit
    sets `penalty`, which is λ relative to the data term, and `gcv`, the score at that λ.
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
    """The penalty P on a shape (splines × splines), scaled to a trace of 1.

    It is on roughness, and on size far before or after the trial, where little is expected. With
    d(t) the seconds by which t lies outside the core, the curve f pays ∫ f″² + (f·d/taper)² dt.
    """
    times = basis.times
    step = times[1] - times[0]
    seconds_before = -_CORE_BEFORE - times
    seconds_after = times - basis.duration - _CORE_AFTER
    seconds_outside = np.maximum(np.maximum(seconds_before, seconds_after), 0)
    weighted = basis.response.curve(times) * (seconds_outside / _TAPER)[:, None]
    matrix = basis.roughness + weighted.T @ weighted * step
    return matrix / np.trace(matrix)


def _next_shape(
    moments: Moments, shape: Array, penalty_root: Array, penalties: Array
) -> tuple[Array, float, float]:
    """The shape θ = (M + λ·tr(M)·P)⁻¹m at the λ of least GCV, with that λ and GCV.

    M and m are the normal equations at the present amplitudes, and `penalty_root` is a root of P⁻¹.
    For the smoother matrix S, GCV = (RSS/MN)/(1 − tr S/MN)² (Bai et al. 2010, section 2).
    """
    matrix, right_side = moments.given(shape)
    # Along these directions both M and P are diagonal, so one decomposition serves every λ.
    eigenvalues, eigenvectors = eigh(penalty_root.T @ matrix @ penalty_root)
    eigenvalues = np.maximum(eigenvalues, 0)
    directions = penalty_root @ eigenvectors
    projections = directions.T @ right_side

    data_size = max(np.trace(matrix), _TINY)
    penalised = eigenvalues + penalties[:, None] * data_size  # penalties × directions
    solutions = projections / penalised
    fitted_squares = solutions**2 @ eigenvalues
    rss = moments.total - 2 * solutions @ projections + fitted_squares
    smoother_trace = np.sum(eigenvalues / penalised, axis=1)
    dof_used = np.minimum(moments.redundancy * smoother_trace / moments.count, _MOST_DOF_USED)
    gcv = rss / moments.count / (1 - dof_used) ** 2
    best = int(gcv.argmin())
    return directions @ solutions[best], float(penalties[best]), float(gcv[best])


def _leading_free_shape(moments: Moments, basis: SplineBasis) -> Array:
    """The first principal component of the voxels' smooth responses, each of any shape."""
    n_columns = moments.n_conditions * basis.size
    gram = moments.gram.reshape(n_columns, n_columns)
    scatter = moments.scatter.reshape(n_columns, n_columns)
    penalty = np.kron(np.eye(moments.n_conditions), penalty_matrix(basis))
    smoothing = penalty * np.trace(gram) / n_columns
    inverse = np.linalg.inv(gram + smoothing)
    response_scatter = (inverse @ scatter @ inverse).reshape(moments.gram.shape)
    _, components = eigh(np.einsum("aiaj->ij", response_scatter))
    return components[:, -1]


def _first_guess(moments: Moments, basis: SplineBasis, start: str) -> Array:
    """The canonical HRF, a flat curve, or the leading shape of the voxels' free responses."""
    if start == "canonical":
        return basis.canonical(np.zeros(1))[:, 0]
    if start == "flat":
        times = basis.times
        is_during_response = (times >= 0) & (times <= basis.duration + _CORE_AFTER)
        return basis.nearest(is_during_response.astype(float))
    return _leading_free_shape(moments, basis)


def _aitken_factor(step: Array, last_step: Array) -> float:
    """The sum of the steps to come, as a multiple of this one (Aitken's extrapolation).

    It is 0 unless the steps keep their direction and shrink steadily.
    """
    length = np.linalg.norm(step)
    last_length = np.linalg.norm(last_step)
    is_shrinking = length < last_length
    if not is_shrinking or step @ last_step < _LEAST_COSINE * length * last_length:
        return 0.0
    return min(float(length / (last_length - length)), _LONGEST_LEAP)


def _alternate(
    moments: Moments, start: Array, penalty_root: Array, penalties: Array, max_iterations: int
) -> ShapeEstimate:
    """Repeat the paper's two steps, with λ chosen among `penalties` in each round.

    Every fifth round is extrapolated, for speed.
    """
    shape = moments.normalised(start)
    last_step = np.zeros(len(start))
    trace = []
    for iteration in range(max_iterations):
        updated, penalty, gcv = _next_shape(moments, shape, penalty_root, penalties)
        if iteration >= _ROUNDS_OF_CHOICE:
            penalties = np.array([penalty])
        updated = moments.normalised(updated)
        step = updated - shape
        shape = updated
        change = float(np.linalg.norm(step) / (np.linalg.norm(shape) + _TINY))
        trace.append(change)
        if change < TOLERANCE:
            break
        if (iteration + 1) % _LEAP_EVERY == 0:
            leap = _aitken_factor(step, last_step) * step
            shape = moments.normalised(shape + leap)
        last_step = step
    return ShapeEstimate(shape, tuple(trace), penalty=penalty, gcv=gcv)


def learn_shape(moments: Moments, basis: SplineBasis, options: AdaptiveOptions) -> ShapeEstimate:
    """Alternate between the amplitudes and the shape until the shape stops changing.

    λ is chosen inside the loop, or else the loop runs once for each λ and the best fit is taken.
    """
    start = _first_guess(moments, basis, options.shape_start)
    penalty_root = inverse_root(penalty_matrix(basis), _UNPENALISED)

    def fit_with(penalties: Array) -> ShapeEstimate:
        return _alternate(moments, start, penalty_root, penalties, options.max_iterations)

    if options.shape_smoothing == "inside":
        return fit_with(_PENALTIES)
    fits = map(fit_with, _PENALTIES[:, None])
    return min(fits, key=lambda fit: fit.gcv)


def as_in_the_paper(
    equations: NormalEquations, independent: float, basis: SplineBasis, options: AdaptiveOptions
) -> ShapeEstimate:
    """The shape of the voxels that respond, with its uncertainty at their fitted amplitudes.

    `independent` is the number of independent voxels that all those of the `equations` amount to.
    """
    voxels = responsive(equations.gram, equations.cross, basis)
    n_voxels = equations.cross.shape[1]
    redundancy = float(np.clip(n_voxels / independent, 1, len(voxels)))
    moments = Moments.of(equations.at(voxels), basis.size, redundancy)
    estimate = learn_shape(moments, basis, options)

    shape = estimate.coefficients
    information, _ = moments.given(shape)
    # The amplitudes take up any change of scale. So that direction is held, and then projected out.
    along_shape = np.outer(shape, shape) / max(shape @ shape, _LEAST_SQUARED_NORM)
    penalty = (estimate.penalty or 0) * penalty_matrix(basis) + along_shape
    precision = (information + np.trace(information) * penalty) / redundancy
    root = inverse_root(precision)
    return replace(estimate, covariance_root=root - along_shape @ root)
