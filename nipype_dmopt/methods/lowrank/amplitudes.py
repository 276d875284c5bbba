"""The V step: a group lasso with a graph Laplacian, by FISTA or by the paper's ALPG.

"The paper" is Zhang et al. (2018); see "LowRankGLM" in docs/methods.md. Each of K conditions has P
response shapes, where P is the `rank`, and V says how much of each a voxel has. The first two
conditions are the *pair* to compare. This step finds V while the shapes are held. τ weighs the
penalty on differences between neighbours, and μ that on the pair's difference. ALPG is the paper's
solver, by alternating linearisation.

The amplitudes V are voxels × KP, in coordinates whose first P columns are (V₁ − V₂)/√2 and next P
(V₁ + V₂)/√2. So the penalty on the pair's difference touches the first P columns alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ...arrays import Array
from ...decompositions import eigh

NEVER = 1e30  # a μ that holds a voxel's difference at zero
_MAX_ITERATIONS = 5000  # a guard; the tolerance ends the search
_RIDGE = 1e-9  # of the Hessian's trace; keeps FISTA's metric invertible without a Laplacian
_CG_TIGHTER = 10  # divides the tolerance, so that the error of a subproblem is small beside it
_LEAST_SIZE = 1e-200  # keeps a divisor above zero, and `NEVER` over it finite


@dataclass(frozen=True)
class Lasso:
    """Minimise ⟨V, V·hessian⟩ − 2⟨V, cross_term⟩ + ⟨V, laplacian·V⟩ + Σⱼ μⱼ‖V₁ⱼ − V₂ⱼ‖."""

    hessian: Array  # KP × KP
    cross_term: Array  # voxels × KP
    laplacian: sparse.csr_array  # voxels × voxels, times τ
    rank: int

    def half_gradient(self, amplitudes: Array) -> Array:
        """Half the gradient of the smooth part, which is all but the last term."""
        half_gradient = self.laplacian @ amplitudes
        half_gradient += amplitudes @ self.hessian
        half_gradient -= self.cross_term
        return half_gradient

    def sizes(self, amplitudes: Array) -> Array:
        """The size ‖V₁ⱼ − V₂ⱼ‖ of each voxel's difference."""
        difference = amplitudes[:, : self.rank]
        return np.sqrt(2 * np.einsum("jp,jp->j", difference, difference))

    def value(self, amplitudes: Array, mu: Array | float) -> float:
        """The objective, for one μ or one for each voxel."""
        smooth_part = np.vdot(amplitudes, self.half_gradient(amplitudes) - self.cross_term)
        penalty = np.sum(mu * self.sizes(amplitudes))
        return float(smooth_part + penalty)

    def surviving_share(self, amplitudes: Array, threshold: Array | float) -> Array:
        """The share of each voxel's difference that survives a soft threshold on its size."""
        sizes = np.maximum(self.sizes(amplitudes), _LEAST_SIZE)
        return np.maximum(1 - threshold / sizes, 0)[:, None]


def _is_negligible(change: Array, amplitudes: Array, tolerance: float) -> bool:
    """Whether the norm of a `change` is within a relative `tolerance` of the amplitudes'."""
    squared_change = np.vdot(change, change)
    squared_size = np.vdot(amplitudes, amplitudes)
    return bool(squared_change <= tolerance**2 * squared_size)


def _fista_metric(lasso: Lasso) -> tuple[Array, float, Array]:
    """A metric (KP × KP) that majorises the smooth part, and gives the proximal step a closed form.

    Also returns its curvature along the difference, which is the same in every direction once the
    other columns follow, and the matrix (P × KP) that carries a change of the difference to all.
    """
    difference = slice(None, lasso.rank)
    rest = slice(lasso.rank, None)
    laplacian_bound = 2 * lasso.laplacian.diagonal().max()  # on its eigenvalues, by Gershgorin
    floor = laplacian_bound + _RIDGE * np.trace(lasso.hessian)
    metric = lasso.hessian + floor * np.eye(len(lasso.hessian))

    on_rest = np.linalg.solve(metric[rest, rest], metric[rest, difference]).T
    schur = metric[difference, difference] - on_rest @ metric[rest, difference]
    eigenvalues, _ = eigh(schur)
    curvature = eigenvalues[-1]
    identity = np.eye(lasso.rank)
    metric[difference, difference] += curvature * identity - schur
    return metric, curvature, np.column_stack([identity, -on_rest])


def fista(lasso: Lasso, mu: Array | float, start: Array, tolerance: float) -> Array:
    """Solve the lasso by accelerated proximal gradient with restarts.

    The metric holds the whole Hessian. Only the Laplacian is majorised, so collinear conditions
    cost few extra iterations.

    `start` and the result are voxels × KP. After Beck and Teboulle (2009, SIAM J Imaging Sci
    2:183).
    """
    rank = lasso.rank
    metric, curvature, carry = _fista_metric(lasso)
    inverse_metric = np.linalg.inv(metric)
    previous = start
    extrapolated = start
    momentum = 1.0
    for _ in range(_MAX_ITERATIONS):
        amplitudes = extrapolated - lasso.half_gradient(extrapolated) @ inverse_metric
        shrunk = amplitudes[:, :rank] * lasso.surviving_share(amplitudes, mu / curvature)
        amplitudes += (shrunk - amplitudes[:, :rank]) @ carry
        amplitudes[:, :rank] = shrunk  # exactly, so that a zero is no rounding error

        step = amplitudes - extrapolated
        if _is_negligible(step, amplitudes, tolerance):
            break
        change = amplitudes - previous
        if np.vdot(step @ metric, change) < 0:  # the momentum has overshot, so it restarts
            momentum = 1.0
        next_momentum = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        extrapolated = amplitudes + (momentum - 1) / next_momentum * change
        previous = amplitudes
        momentum = next_momentum
    return amplitudes


class _SmoothSubproblem:
    """Solves laplacian·V + V·(hessian + ρ/2·I) = R by conjugate gradients (eq. 8).

    It works along the eigenvectors of the bracket, in which the columns of V are independent.
    """

    def __init__(self, lasso: Lasso, rho: float, shape: tuple[int, ...]) -> None:
        ridge = rho / 2 * np.eye(len(lasso.hessian))
        eigenvalues, self._eigenvectors = eigh(lasso.hessian + ridge)
        diagonal = (eigenvalues + lasso.laplacian.diagonal()[:, None]).ravel()

        def multiply(flat: Array) -> Array:
            amplitudes = flat.reshape(shape)
            return (lasso.laplacian @ amplitudes + amplitudes * eigenvalues).ravel()

        square = (len(diagonal), len(diagonal))
        self._system = LinearOperator(square, multiply, dtype=float)
        self._jacobi = LinearOperator(square, lambda flat: flat / diagonal, dtype=float)

    def solve(self, right_side: Array, guess: Array, tolerance: float) -> Array:
        """V for this `right_side` R, starting from a `guess`. All are voxels × KP."""
        flat_right_side = (right_side @ self._eigenvectors).ravel()
        flat_guess = (guess @ self._eigenvectors).ravel()
        solution, _ = cg(self._system, flat_right_side, flat_guess, rtol=tolerance, M=self._jacobi)
        return solution.reshape(guess.shape) @ self._eigenvectors.T


def alpg(
    lasso: Lasso, mu: Array | float, start: Array, tolerance: float, rho: float = 1.0
) -> Array:
    """Solve the lasso by the paper's alternating linearisation (eq. 6–9).

    The smooth part and the penalty are made linear in turn, and the other is minimised near the
    `best` point so far, at a cost of ρ/2 times the squared distance. In the paper that point is V*,
    the smooth and sparse points are Z₁ and Z₂, and the two gradients are G₁ and G₂.

    `start` and the result are voxels × KP.
    """
    subproblem = _SmoothSubproblem(lasso, rho, start.shape)
    best = start
    best_value = lasso.value(start, mu)
    smooth_point = start
    smooth_gradient = 2 * lasso.half_gradient(smooth_point)
    for _ in range(_MAX_ITERATIONS):
        sparse_point = best - smooth_gradient / rho  # eq. 6
        sparse_point[:, : lasso.rank] *= lasso.surviving_share(sparse_point, 2 * mu / rho)
        have_met = _is_negligible(sparse_point - smooth_point, sparse_point, tolerance)
        if have_met and _is_negligible(sparse_point - best, best, tolerance):
            break
        penalty_gradient = -smooth_gradient - rho * (sparse_point - best)  # eq. 7
        value = lasso.value(sparse_point, mu)
        if value < best_value:
            best = sparse_point
            best_value = value

        right_side = lasso.cross_term + (rho * best - penalty_gradient) / 2
        smooth_point = subproblem.solve(right_side, smooth_point, tolerance / _CG_TIGHTER)
        smooth_gradient = -penalty_gradient - rho * (smooth_point - best)  # eq. 9
        value = lasso.value(smooth_point, mu)
        if value < best_value:
            best = smooth_point
            best_value = value
    return sparse_point


SOLVERS = {"fista": fista, "alpg": alpg}
