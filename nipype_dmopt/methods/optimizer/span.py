"""The objective as a function of the span of the free columns alone.

G is the objective of Pendse et al. (2010), for a design Z of n volumes, its contrasts c, and the
signals h of m candidate models. The constraint ZA = B gives Z k *fixed* columns, and the others are
*free*. A contrast's *slack* is the directions in which its constraints let it move. See "The
paper's problem" in docs/methods.md.

G depends on Z only through its span and the estimators U = Z(ZᵀZ)⁻¹c. Given the span, U is a ridge
solution, whose penalty is the factor a on the variance (see `problem.objective`). That factor, the
*inflation*, grows with the *misfit*, which is what Z leaves of the signals.

Coordinates here are orthonormal: first those *inside* the span of the fixed columns, then those
*outside* it, which are the eigenvectors of what is left of the candidates.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpstrf

from ...arrays import Array, project_out
from ...decompositions import eigh, null_space
from .constraints import Constraints
from .problem import Problem

# Below these shares, a quantity is taken for rounding.
_NO_PIVOT = 1e-13  # of a Gram matrix's largest diagonal entry
_NOTHING_OUTSIDE = 1e-9  # of the norm of all signals
_NO_GAIN = 1e-14  # of the largest gain in G
_TINY = 1e-300  # keeps that largest gain above zero


def _spanning_columns(matrix: Array) -> Array:
    """Independent columns of the same span, by pivoted Cholesky on the smaller Gram matrix."""
    is_wide = matrix.shape[1] > len(matrix)
    gram = matrix @ matrix.T if is_wide else matrix.T @ matrix
    tolerance = _NO_PIVOT * gram.diagonal().max()
    factor, pivots, rank, _ = dpstrf(gram, lower=True, tol=tolerance)
    if is_wide:
        return np.tril(factor)[np.argsort(pivots), :rank]
    return matrix[:, pivots[:rank] - 1]  # LAPACK counts from 1


class SpanProblem:
    """A problem reduced to the span of its candidates and of the `fixed` columns B (n × k).

    With r the number of directions that the candidates' signals have outside B:

    - `fixed_basis` (n × k) and `triangle` (k × k) are the QR factors of B.
    - `basis` (n × r) holds the outside directions.
    - `inside` (k × m) and `outside` (r × m) are the signals' coordinates.
    - `energy` (r) is Σ bias_weight·h² along each outside direction. They have no cross products.
    - `scatter` (r × r) is Σ variance_weight·hhᵀ outside, which is misfit unless a column captures
      it. `scatter_values` are its eigenvalues, the largest first.
    """

    def __init__(self, problem: Problem, fixed: Array) -> None:
        self.problem = problem
        self.fixed_basis, self.triangle = np.linalg.qr(fixed)
        outside = project_out(problem.signals, self.fixed_basis)
        if np.linalg.norm(outside) > _NOTHING_OUTSIDE * np.linalg.norm(problem.signals):
            all_columns = np.hstack([self.fixed_basis, _spanning_columns(outside)])
            whole_basis, _ = np.linalg.qr(all_columns)
            basis = whole_basis[:, fixed.shape[1] :]
        else:
            basis = np.empty((len(fixed), 0))
        outside = basis.T @ outside

        energy, rotation = eigh((outside * problem.bias_weights) @ outside.T)
        self.energy = np.maximum(energy, 0)
        self.basis = basis @ rotation
        self.outside = rotation.T @ outside
        self.inside = self.fixed_basis.T @ problem.signals
        self.scatter = (self.outside * problem.variance_weights) @ self.outside.T
        rising_values, _ = eigh(self.scatter)
        self.scatter_values = rising_values[::-1]


@dataclass(frozen=True)
class RidgeFit:
    """The best estimators beside some free columns, and the G that they reach."""

    objective: float
    gradient: Array  # of G in the free columns: outside coordinates × free columns
    movable: Array  # the estimators' movable part (see `Ridge`): coordinates × contrasts
    inflation: float  # the factor a on the variance


class Ridge:
    """The best estimators for a span, under one set of constraints.

    Bᵀu = Aᵀc pins an estimator's inside coordinates, up to the *loose* directions in which the
    contrast's slack lets them move. So its *movable* part has the loose coordinates, and then the
    outside ones. With H the signals in those coordinates, W their bias weights, and ℓ′ the targets
    less what the pinned part gives:

        movable = (HWHᵀ + a·I)⁻¹·HWℓ′    (coordinates × contrasts)

    `n_free` is the number of free columns that can be of any use.
    """

    def __init__(self, span: SpanProblem, constraints: Constraints) -> None:
        problem = span.problem
        n_fixed = len(span.triangle)
        self.span = span
        self.dof = problem.volumes - constraints.columns
        self.n_free = min(constraints.columns - n_fixed, len(span.energy))

        contrast_to_inside = np.linalg.solve(span.triangle.T, constraints.mixing.T)
        self._loose = _loose_directions(contrast_to_inside, constraints.slack)
        self._n_loose = self._loose.shape[1]
        shortest_inside = contrast_to_inside @ constraints.shortest_contrasts
        self._pinned = project_out(shortest_inside, self._loose)

        self._signals = np.vstack([self._loose.T @ span.inside, span.outside])  # H
        self._targets = problem.targets - span.inside.T @ self._pinned  # ℓ′
        weighted_signals = self._signals * problem.bias_weights
        self._gram = weighted_signals @ self._signals.T
        self._cross_term = weighted_signals @ self._targets

    def inflation(self, captured: float) -> float:
        """The factor a on the variance, when the free columns capture this much of the scatter."""
        misfit = max(self.span.scatter_values.sum() - captured, 0.0)
        return self.span.problem.noise_weight + misfit / self.dof

    def _frame(self, columns: Array) -> Array:
        """A basis of the movable coordinates that the loose directions and free `columns` reach."""
        n_loose = self._n_loose
        n_outside, n_columns = columns.shape
        frame = np.zeros((n_loose + n_outside, n_loose + n_columns))
        frame[:n_loose, :n_loose] = np.eye(n_loose)
        frame[n_loose:, n_loose:] = columns
        return frame

    def _objective(self, inflation: float, movable: Array) -> float:
        """G, for estimators with this `movable` part and this factor a on their variance."""
        bias = self._signals.T @ movable - self._targets
        weighted_bias = self.span.problem.bias_weights @ np.sum(bias**2, axis=1)
        variance = np.sum(self._pinned**2) + np.sum(movable**2)
        return float(inflation * variance + weighted_bias)

    def best_directions(self, inflation: float) -> tuple[Array, float]:
        """Outside directions that hold the best estimators for a given factor a, and their G.

        With fewer free columns than contrasts, this is a reduced-rank ridge regression.
        """
        loose = slice(None, self._n_loose)
        outside = slice(self._n_loose, None)
        penalised = self._gram + inflation * np.eye(len(self._gram))
        movable = np.linalg.solve(penalised, self._cross_term)

        # What the outside coordinates gain in G, once the loose ones are refitted without them.
        eliminated = np.linalg.solve(penalised[loose, loose], penalised[loose, outside])
        schur = penalised[outside, outside] - penalised[outside, loose] @ eliminated
        gains, mixtures = eigh(movable[outside].T @ schur @ movable[outside])
        gains = gains[::-1]
        mixtures = mixtures[:, ::-1]

        least_gain = _NO_GAIN * max(gains[0], _TINY)
        n_useful = int(np.sum(gains[: self.n_free] > least_gain))
        directions = movable[outside] @ mixtures[:, :n_useful]
        forgone = gains[n_useful:].sum()
        return directions, self._objective(inflation, movable) + forgone

    def complete(self, directions: Array) -> Array:
        """Orthonormal free columns: `directions`, then what best captures the remaining scatter."""
        basis, _ = np.linalg.qr(directions)
        n_missing = self.n_free - basis.shape[1]
        if not n_missing:
            return basis
        remaining = project_out(project_out(self.span.scatter, basis).T, basis)
        # The basis's own eigenvalues are made negative, so that it cannot be taken again.
        remaining -= (1 + np.trace(remaining)) * basis @ basis.T
        _, eigenvectors = eigh(remaining)
        leading = eigenvectors[:, len(basis) - n_missing :]
        return np.column_stack([basis, leading])

    def fit(self, columns: Array) -> RidgeFit:
        """The ridge solution within any free `columns` (outside coordinates × `n_free`)."""
        outside = slice(self._n_loose, None)
        basis, triangle = np.linalg.qr(columns)
        scattered = self.span.scatter @ basis
        captured = float(np.sum(basis * scattered))
        inflation = self.inflation(captured)

        frame = self._frame(basis)
        gram_times_frame = self._gram @ frame
        penalised = frame.T @ gram_times_frame + inflation * np.eye(frame.shape[1])
        in_frame = np.linalg.solve(penalised, frame.T @ self._cross_term)
        movable = frame @ in_frame

        # The estimators are optimal, so G changes with the span only by its bias and its misfit.
        variance = np.sum(self._pinned**2) + np.sum(in_frame**2)
        bias_slope = gram_times_frame @ in_frame - self._cross_term
        through_bias = bias_slope[outside] @ in_frame[outside].T
        through_misfit = variance * scattered / self.dof
        by_basis = project_out(through_bias - through_misfit, basis)
        gradient = 2 * np.linalg.solve(triangle, by_basis.T).T
        return RidgeFit(self._objective(inflation, movable), gradient, movable, inflation)

    def estimators(self, movable: Array) -> Array:
        """The estimators U (n × contrasts) that have this `movable` part."""
        inside = self._pinned + self._loose @ movable[: self._n_loose]
        outside = movable[self._n_loose :]
        return self.span.fixed_basis @ inside + self.span.basis @ outside


def _loose_directions(contrast_to_inside: Array, slack: Array) -> Array:
    """An orthonormal basis of the inside directions that a contrast's `slack` can reach."""
    n_fixed = len(contrast_to_inside)
    if not n_fixed:
        return np.eye(0)
    pinned = null_space((contrast_to_inside @ slack).T)
    if not pinned.size:
        return np.eye(n_fixed)
    return null_space(pinned.T)
