"""The V step: a group lasso with a graph Laplacian, by FISTA or by the paper's ALPG.

V is voxels × KP, in coordinates whose first P columns are (V₁ − V₂)/√2 and next P (V₁ + V₂)/√2.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ...arrays import Array
from ...decompositions import eigh

NEVER = 1e30  # a μ that holds a voxel's difference at zero
_MAX_ITERATIONS = 5000  # a guard; the tolerance ends the search


@dataclass(frozen=True)
class Lasso:
    """Minimise ⟨V, V·hessian⟩ − 2⟨V, pull⟩ + ⟨V, laplacian·V⟩ + Σⱼ μⱼ‖V₁ⱼ − V₂ⱼ‖."""

    hessian: Array
    cross_term: Array
    laplacian: sparse.csr_array  # times τ
    rank: int

    def half_gradient(self, v: Array) -> Array:
        """Half the gradient of the smooth part."""
        half_gradient = self.laplacian @ v
        half_gradient += v @ self.hessian
        half_gradient -= self.cross_term
        return half_gradient

    def sizes(self, v: Array) -> Array:
        """‖V₁ⱼ − V₂ⱼ‖."""
        difference = v[:, : self.rank]
        return np.sqrt(2 * np.einsum("jp,jp->j", difference, difference))

    def value(self, v: Array, mu: Array | float) -> float:
        return float(
            np.vdot(v, self.half_gradient(v) - self.cross_term) + np.sum(mu * self.sizes(v))
        )

    def shrink(self, v: Array, threshold: Array | float) -> Array:
        """The share of each voxel's difference that survives a soft threshold on its size."""
        return np.maximum(1 - threshold / np.maximum(self.sizes(v), 1e-200), 0)[:, None]


def _settled(change: Array, v: Array, tolerance: float) -> bool:
    return bool(np.vdot(change, change) <= tolerance**2 * np.vdot(v, v))


def fista(lasso: Lasso, mu: Array | float, start: Array, tolerance: float) -> Array:
    """Accelerated proximal gradient with restarts, in a metric that holds the whole Hessian.

    Only the Laplacian is majorised, so collinear conditions cost few extra iterations.

    `start` and the result are voxels × KP. After Beck and Teboulle (2009, SIAM J Imaging Sci
    2:183).
    """
    p, size = lasso.rank, len(lasso.hessian)
    floor = 2 * lasso.laplacian.diagonal().max() + 1e-9 * np.trace(lasso.hessian)
    metric = lasso.hessian + floor * np.eye(size)
    follow = np.linalg.solve(metric[p:, p:], metric[p:, :p]).T
    schur = metric[:p, :p] - follow @ metric[p:, :p]
    level = eigh(schur)[0][-1]
    metric[:p, :p] += level * np.eye(p) - schur  # so that the proximal step has a closed form
    inverse, carry = np.linalg.inv(metric), np.column_stack([np.eye(p), -follow])
    v, ahead, momentum = start, start, 1.0
    for _ in range(_MAX_ITERATIONS):
        new = ahead - lasso.half_gradient(ahead) @ inverse
        kept = new[:, :p] * lasso.shrink(new, mu / level)
        new += (kept - new[:, :p]) @ carry
        new[:, :p] = kept
        step, change = new - ahead, new - v
        if _settled(step, new, tolerance):
            break
        momentum = 1.0 if np.vdot(step @ metric, change) < 0 else momentum
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        v, ahead, momentum = new, new + (momentum - 1) / following * change, following
    return new


def alpg(
    lasso: Lasso, mu: Array | float, start: Array, tolerance: float, rho: float = 1.0
) -> Array:
    """Alternating linearisation (eq. 6–9), with conjugate gradients for the smooth subproblem."""
    shape, p = start.shape, lasso.rank
    values, vectors = eigh(lasso.hessian + rho / 2 * np.eye(shape[1]))
    diagonal = (values + lasso.laplacian.diagonal()[:, None]).ravel()

    def apply(flat: Array) -> Array:
        return (lasso.laplacian @ flat.reshape(shape) + flat.reshape(shape) * values).ravel()

    system = LinearOperator((start.size,) * 2, apply, dtype=float)
    jacobi = LinearOperator((start.size,) * 2, lambda flat: flat / diagonal, dtype=float)
    centre, smooth, lowest = start, start, lasso.value(start, mu)
    first = 2 * lasso.half_gradient(smooth)
    for _ in range(_MAX_ITERATIONS):
        sparse_point = centre - first / rho
        sparse_point[:, :p] *= lasso.shrink(sparse_point, 2 * mu / rho)
        if _settled(sparse_point - smooth, sparse_point, tolerance) and _settled(
            sparse_point - centre, centre, tolerance
        ):
            break
        second = -first - rho * (sparse_point - centre)
        if (value := lasso.value(sparse_point, mu)) < lowest:
            centre, lowest = sparse_point, value
        right = (lasso.cross_term + (rho * centre - second) / 2) @ vectors
        solved = cg(
            system, right.ravel(), (smooth @ vectors).ravel(), rtol=tolerance / 10, M=jacobi
        )[0]
        smooth = solved.reshape(shape) @ vectors.T
        first = -second - rho * (smooth - centre)
        if (value := lasso.value(smooth, mu)) < lowest:
            centre, lowest = smooth, value
    return sparse_point


SOLVERS = {"fista": fista, "alpg": alpg}
