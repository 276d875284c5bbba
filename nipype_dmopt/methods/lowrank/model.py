"""The penalised low-rank model (eq. 3–5) and the paper's alternating search.

    meanᵢ ‖Yᵢ − Σₖ XᵢₖUₖVₖ‖² + λ·(roughness of U) + τ·(V's differences between neighbours)²
        + μ·Σⱼ ‖V₁ⱼ − V₂ⱼ‖

Scale moves freely between U and V, so each U is held orthonormal in its design's metric and the
data are normalised. The three penalties then have no units.

"The paper" is Zhang et al. (2018); see "LowRankGLM" in docs/methods.md. Yᵢ is subject i's data at J
voxels, and Xᵢₖ their regressors of condition k under L splines. Each of K conditions has P *shapes*
Uₖ (L × P), which are response curves, and *amplitudes* Vₖ, which say how much of each a voxel has.
P is the `rank`.

The first two conditions are the *pair* to compare. They share one *set* of shapes unless
`separate_shapes` is chosen, and every other condition has a set of its own. `mu` is μ, as one
number or one a voxel.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ...arrays import Array, inverse_root
from ...decompositions import eigh, svd
from ...inference.neighbours import Neighbourhood
from ...model.splines import SplineBasis
from ...options.lowrank import LowRankOptions
from .amplitudes import NEVER, SOLVERS, Lasso

_ROUNDS = 50  # a guard; `_IMPROVEMENT` ends the search
_SHAPE_STEPS = 100  # each is cheap, since it does not touch the voxels
_IMPROVEMENT = 1e-4  # the paper's
TOLERANCE = 1e-5  # of the V step; a tenth of that, so that its error does not end the search
_FIRST_RIDGE = 0.1  # steadies the first guess, beside a metric of 1; a round choice
_TINY = 1e-300  # keeps a divisor above zero


@dataclass(frozen=True)
class State:
    """A point of the search, and the `trace` of the objective that led to it."""

    shapes: Array  # U, orthonormal in the whitened splines: sets of shapes × L × P
    amplitudes: Array  # V: voxels × KP, in the coordinates of `Lasso`
    trace: tuple[float, ...] = ()


def _nearest_orthonormal(matrices: Array) -> Array:
    """The polar factor of each matrix: the nearest one with orthonormal columns."""
    left, _, right = svd(matrices)
    return left @ right


def _diagonal_blocks(matrix: Array, n_blocks: int) -> Array:
    """A view of the equal blocks along a matrix's diagonal: blocks × rows × columns."""
    n_rows = len(matrix) // n_blocks
    return np.einsum("aiaj->aij", matrix.reshape(n_blocks, n_rows, n_blocks, -1))


def _metrics(gram: Array, basis: SplineBasis, weight: float) -> tuple[Array, Array]:
    """Each condition's whitening of the splines, and its roughness penalty once they are whitened.

    Both are K × L × L. A condition's metric is its XᵀX plus the roughness, whose trace is scaled to
    `weight` times that of XᵀX. In the whitened splines that metric is the identity.
    """
    blocks = _diagonal_blocks(gram, len(gram) // basis.size)
    # The pair shares one metric, also with separate shapes, so that V₁ − V₂ has a meaning.
    of_pair = blocks[:2].mean(axis=0)
    blocks = np.concatenate([[of_pair, of_pair], blocks[2:]])
    penalties = []
    roots = []
    for block in blocks:
        penalty = weight * np.trace(block) / np.trace(basis.roughness) * basis.roughness
        penalties.append(penalty)
        roots.append(inverse_root(block + penalty, 0.0))
    whitenings = np.array(roots)
    return whitenings, whitenings.mT @ np.array(penalties) @ whitenings


class LowRankModel:
    """The model of some data's `gram` XᵀX (KL × KL) and `cross` XᵀY (KL × voxels).

    They are means over subjects, or one subject's own for eq. 3. `rotation` (KP × KP) takes
    amplitudes from the coordinates of `Lasso` to those of the conditions.
    """

    def __init__(
        self,
        gram: Array,
        cross: Array,
        basis: SplineBasis,
        graph: Neighbourhood,
        options: LowRankOptions,
    ) -> None:
        self.options = options
        self.rank = min(options.rank, basis.size)
        n_conditions = len(gram) // basis.size
        self._shape_set = np.arange(n_conditions)  # the set of shapes that each condition has
        if not options.separate_shapes:
            self._shape_set = np.maximum(self._shape_set - 1, 0)

        self._whitenings, self._roughness = _metrics(gram, basis, options.roughness)
        whitening = block_diag(*self._whitenings)
        self._gram = whitening.T @ gram @ whitening
        self._cross = cross.T @ whitening  # voxels × KL
        self._unit = float(np.sqrt(np.mean(self._cross**2))) or 1.0
        self._cross /= self._unit
        self._laplacian = options.spatial * graph.laplacian

        pair_rotation = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
        condition_rotation = block_diag(pair_rotation, np.eye(n_conditions - 2))
        self.rotation = np.kron(condition_rotation, np.eye(self.rank))
        self.start, self._energy = self._first_guess()
        self._last_lasso: tuple[Array, Lasso] | None = None

    def _first_guess(self) -> tuple[State, Array]:
        """The leading shapes of smooth, unconstrained responses, and the energy that they carry.

        A condition's energy weighs its roughness, since orthonormal shapes have no size.
        """
        n_conditions = len(self._roughness)
        ridge = _FIRST_RIDGE * np.eye(len(self._gram))
        inverse = np.linalg.inv(self._gram + block_diag(*self._roughness) + ridge)
        response_scatter = inverse @ (self._cross.T @ self._cross) @ inverse
        scatters = _diagonal_blocks(response_scatter, n_conditions)
        scatters[:2] = scatters[:2].mean(axis=0)
        eigenvalues, eigenvectors = eigh(scatters)

        _, first_of_set = np.unique(self._shape_set, return_index=True)
        largest_first = eigenvectors[first_of_set][:, :, ::-1]
        shapes = largest_first[:, :, : self.rank]
        amplitudes = np.zeros((len(self._cross), n_conditions * self.rank))
        energy = eigenvalues[:, -self.rank :].mean(axis=1)
        return State(shapes, amplitudes), energy

    def lasso(self, shapes: Array) -> Lasso:
        """The problem of the amplitudes under these `shapes`. The latest is cached."""
        if self._last_lasso is None or self._last_lasso[0] is not shapes:
            columns = block_diag(*shapes[self._shape_set]) @ self.rotation
            hessian = columns.T @ self._gram @ columns
            cross_term = self._cross @ columns
            self._last_lasso = (shapes, Lasso(hessian, cross_term, self._laplacian, self.rank))
        return self._last_lasso[1]

    def objective(self, state: State, mu: Array | float) -> float:
        """The objective of eq. 5, less the data's own sum of squares."""
        shapes = state.shapes[self._shape_set]
        roughness = np.einsum("k,kip,kij,kjp->", self._energy, shapes, self._roughness, shapes)
        return self.lasso(state.shapes).value(state.amplitudes, mu) + float(roughness)

    def fit_amplitudes(
        self, state: State, mu: Array | float, tolerance: float = TOLERANCE
    ) -> State:
        """The V step: the best amplitudes for the state's shapes. It never raises the objective."""
        lasso = self.lasso(state.shapes)
        solve = SOLVERS[self.options.lowrank_solver]
        amplitudes = solve(lasso, mu, state.amplitudes, tolerance)
        if lasso.value(amplitudes, mu) <= lasso.value(state.amplitudes, mu):
            return State(state.shapes, amplitudes)
        return state

    def _shape_quadratic(self, state: State) -> tuple[Array, Array]:
        """H and b of the objective uᵀHu − 2bᵀu in the flat shapes u, at the state's amplitudes."""
        n_conditions, n_splines, _ = self._roughness.shape
        rank = self.rank
        amplitudes = state.amplitudes @ self.rotation.T
        products = (amplitudes.T @ amplitudes).reshape(n_conditions, rank, n_conditions, rank)
        gram = self._gram.reshape(n_conditions, n_splines, n_conditions, n_splines)
        misfit = np.einsum("apbq,aibj->aipbjq", products, gram)
        penalties = []
        for energy, roughness in zip(self._energy, self._roughness, strict=True):
            penalties.append(np.kron(energy * roughness, np.eye(rank)))
        hessian = misfit.reshape(n_conditions * n_splines * rank, -1) + block_diag(*penalties)
        cross_term = _diagonal_blocks(self._cross.T @ amplitudes, n_conditions)

        # So far each condition has shapes of its own. Those that share a set are now summed.
        membership = np.eye(len(state.shapes))[self._shape_set]
        sharing = np.kron(membership, np.eye(n_splines * rank))
        return sharing.T @ hessian @ sharing, sharing.T @ cross_term.ravel()

    def fit_shapes(self, state: State) -> State:
        """The U step: majorise and minimise over orthonormal shapes.

        It never raises the objective.
        """
        hessian, cross_term = self._shape_quadratic(state)
        layout = state.shapes.shape
        # A step for each column of each U: constant down a column, so the polar factor is exact.
        curvatures = hessian.diagonal().reshape(layout).mean(axis=1, keepdims=True)
        column_scales = np.sqrt(curvatures + _TINY)
        scales = np.broadcast_to(column_scales, layout).ravel()
        eigenvalues, _ = eigh(hessian / np.outer(scales, scales))
        curvature_bound = eigenvalues[-1] * column_scales**2

        shapes = state.shapes
        for _ in range(_SHAPE_STEPS):
            half_gradient = (hessian @ shapes.ravel() - cross_term).reshape(layout)
            shapes = _nearest_orthonormal(curvature_bound * shapes - half_gradient)
        return State(shapes, state.amplitudes)

    def fit(self, mu: Array | float, state: State | None = None) -> State:
        """Alternate until the objective falls by less than the paper's 1e-4, here relative."""
        state = self.fit_amplitudes(state or self.start, mu)
        trace = [self.objective(state, mu)]
        for _ in range(_ROUNDS):
            state = self.fit_amplitudes(self.fit_shapes(state), mu)
            value = self.objective(state, mu)
            fall = trace[-1] - value
            trace.append(value)
            if fall <= _IMPROVEMENT * abs(value):
                break
        return State(state.shapes, state.amplitudes, tuple(trace))

    def no_difference(self, state: State) -> tuple[State, float]:
        """The fit with V₁ = V₂, and the least μ that gives it."""
        state = self.fit_amplitudes(state, NEVER)
        lasso = self.lasso(state.shapes)
        # A voxel's difference stays at zero while μ outweighs the gradient along it.
        gradient_sizes = lasso.sizes(lasso.half_gradient(state.amplitudes))
        return state, float(gradient_sizes.max())

    def differs(self, state: State) -> Array:
        """Whether each voxel's V₁ and V₂ differ."""
        return np.count_nonzero(state.amplitudes[:, : self.rank], axis=1) > 0

    def factors(self, state: State) -> tuple[Array, Array]:
        """U (K × L × P) in spline coefficients and V (J × K × P), in the data's units."""
        shapes = self._whitenings @ state.shapes[self._shape_set]
        amplitudes = self._unit * state.amplitudes @ self.rotation.T
        return shapes, amplitudes.reshape(len(amplitudes), -1, self.rank)
