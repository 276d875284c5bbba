"""The penalised low-rank model (eq. 3–5) and the paper's alternating search.

Scale moves freely between U and V, so each U is held orthonormal in its design's metric and the
data are normalised. The three penalties then have no units.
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


@dataclass(frozen=True)
class State:
    """Orthonormal `shapes` (groups × L × P), the amplitudes V, and the objective's history."""

    shapes: Array
    amplitudes: Array
    trace: tuple[float, ...] = ()


def _polar(matrices: Array) -> Array:
    left, _, right = svd(matrices)
    return left @ right


class LowRankModel:
    """`gram` and `cross` are means over subjects, or one subject's own for eq. 3."""

    def __init__(
        self,
        gram: Array,
        cross: Array,
        basis: SplineBasis,
        graph: Neighbourhood,
        options: LowRankOptions,
    ) -> None:
        size, self.rank, self.options = basis.size, min(options.rank, basis.size), options
        count = len(gram) // size
        self.group = (
            np.arange(count) if options.separate_shapes else np.maximum(np.arange(count) - 1, 0)
        )
        blocks = np.einsum("aiaj->aij", gram.reshape(count, size, count, size))
        # The pair shares one metric, also with separate shapes, so that V₁ − V₂ has a meaning.
        blocks = np.concatenate([[blocks[:2].mean(axis=0)] * 2, blocks[2:]])
        rough = [
            options.roughness * np.trace(b) / np.trace(basis.roughness) * basis.roughness
            for b in blocks
        ]
        self.roots = np.array(
            [inverse_root(b + r, 0.0) for b, r in zip(blocks, rough, strict=True)]
        )
        self.rough = self.roots.transpose(0, 2, 1) @ np.array(rough) @ self.roots
        whiten = block_diag(*self.roots)
        self.gram, self.cross = whiten.T @ gram @ whiten, cross.T @ whiten
        self.unit = float(np.sqrt(np.mean(self.cross**2))) or 1.0
        self.cross /= self.unit
        self.laplacian = options.spatial * graph.laplacian
        pair = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
        self.rotation = np.kron(block_diag(pair, np.eye(count - 2)), np.eye(self.rank))
        self.start, self.energy = self._first_guess()
        self._last: tuple[Array, Lasso] | None = None

    def _first_guess(self) -> tuple[State, Array]:
        """The leading shapes of smooth, unconstrained responses, and the energy that they carry."""
        count, size = self.rough.shape[:2]
        inverse = np.linalg.inv(self.gram + block_diag(*self.rough) + 0.1 * np.eye(count * size))
        free = inverse @ (self.cross.T @ self.cross) @ inverse
        scatter = np.einsum("aiaj->aij", free.reshape(count, size, count, size))
        scatter[:2] = scatter[:2].mean(axis=0)
        values, vectors = eigh(scatter)
        firsts = np.unique(self.group, return_index=True)[1]
        shapes = vectors[firsts][:, :, ::-1][:, :, : self.rank]
        return State(shapes, np.zeros((len(self.cross), count * self.rank))), values[
            :, -self.rank :
        ].mean(axis=1)

    def lasso(self, shapes: Array) -> Lasso:
        if self._last is None or self._last[0] is not shapes:
            columns = block_diag(*shapes[self.group]) @ self.rotation
            hessian, cross_term = columns.T @ self.gram @ columns, self.cross @ columns
            self._last = shapes, Lasso(hessian, cross_term, self.laplacian, self.rank)
        return self._last[1]

    def objective(self, state: State, mu: Array | float) -> float:
        """Eq. 5, less the data's own sum of squares."""
        own = state.shapes[self.group]
        roughness = np.einsum("k,kip,kij,kjp->", self.energy, own, self.rough, own)
        return self.lasso(state.shapes).value(state.amplitudes, mu) + float(roughness)

    def fit_amplitudes(
        self, state: State, mu: Array | float, tolerance: float = TOLERANCE
    ) -> State:
        lasso = self.lasso(state.shapes)
        found = SOLVERS[self.options.lowrank_solver](lasso, mu, state.amplitudes, tolerance)
        return (
            State(state.shapes, found)
            if lasso.value(found, mu) <= lasso.value(state.amplitudes, mu)
            else state
        )

    def fit_shapes(self, state: State) -> State:
        """Majorise and minimise over orthonormal shapes, which never raises the objective."""
        (count, size), p = self.rough.shape[:2], self.rank
        v = state.amplitudes @ self.rotation.T
        outer = (v.T @ v).reshape(count, p, count, p)
        cross_term = np.einsum("aiap->aip", (self.cross.T @ v).reshape(count, size, count, p))
        hessian = np.einsum("apbq,aibj->aipbjq", outer, self.gram.reshape(count, size, count, size))
        hessian = hessian.reshape(count * size * p, -1)
        hessian = hessian + block_diag(
            *(np.kron(e * r, np.eye(p)) for e, r in zip(self.energy, self.rough, strict=True))
        )
        share = np.kron(np.eye(len(state.shapes))[self.group], np.eye(size * p))
        hessian, cross_term = share.T @ hessian @ share, share.T @ cross_term.ravel()
        # A step for each column of each U: constant down a column, so the polar factor is exact.
        own = np.sqrt(
            hessian.diagonal().reshape(state.shapes.shape).mean(axis=1, keepdims=True) + 1e-300
        )
        scale = np.broadcast_to(own, state.shapes.shape).ravel()
        bound = eigh(hessian / np.outer(scale, scale))[0][-1] * own**2
        shapes = state.shapes
        for _ in range(_SHAPE_STEPS):
            shapes = _polar(
                bound * shapes - (hessian @ shapes.ravel() - cross_term).reshape(shapes.shape)
            )
        return State(shapes, state.amplitudes)

    def fit(self, mu: Array | float, state: State | None = None) -> State:
        """Alternate until the objective falls by less than the paper's 1e-4, here relative."""
        state = self.fit_amplitudes(state or self.start, mu)
        trace = [self.objective(state, mu)]
        for _ in range(_ROUNDS):
            state = self.fit_amplitudes(self.fit_shapes(state), mu)
            trace.append(self.objective(state, mu))
            if trace[-2] - trace[-1] <= _IMPROVEMENT * abs(trace[-1]):
                break
        return State(state.shapes, state.amplitudes, tuple(trace))

    def no_difference(self, state: State) -> tuple[State, float]:
        """The fit with V₁ = V₂, and the least μ that gives it."""
        state = self.fit_amplitudes(state, NEVER)
        lasso = self.lasso(state.shapes)
        return state, float(lasso.sizes(lasso.half_gradient(state.amplitudes)).max())

    def differs(self, state: State) -> Array:
        return np.count_nonzero(state.amplitudes[:, : self.rank], axis=1) > 0

    def factors(self, state: State) -> tuple[Array, Array]:
        """U (K × L × P) in spline coefficients and V (J × K × P), in the data's units."""
        v = self.unit * state.amplitudes @ self.rotation.T
        return self.roots @ state.shapes[self.group], v.reshape(len(v), -1, self.rank)
