"""The objective as a function of the span of the free columns alone.

G depends on Z only through its span and the estimators U = Z(ZᵀZ)⁻¹c. Given the span, U is a
ridge solution. Coordinates here are orthonormal: first the fixed columns, then the eigenvectors
of what is left of the candidates.
"""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dpstrf

from ...arrays import Array, project_out
from ...decompositions import eigh, null_space
from .constraints import Constraints
from .problem import Problem


def _range(matrix: Array) -> Array:
    """Independent columns of the same span, by pivoted Cholesky on the smaller Gram matrix."""
    wide = matrix.shape[1] > len(matrix)
    gram = matrix @ matrix.T if wide else matrix.T @ matrix
    factor, pivots, rank, _ = dpstrf(gram, lower=1, tol=1e-13 * gram.diagonal().max())
    return np.tril(factor)[np.argsort(pivots), :rank] if wide else matrix[:, pivots[:rank] - 1]


class SpanProblem:
    """A problem reduced to the span of its candidates and fixed columns."""

    def __init__(self, problem: Problem, fixed: Array) -> None:
        self.problem = problem
        self.fixed_basis, self.triangle = np.linalg.qr(fixed)
        outside = project_out(problem.signals, self.fixed_basis)
        if np.linalg.norm(outside) > 1e-9 * np.linalg.norm(problem.signals):
            both = np.linalg.qr(np.hstack([self.fixed_basis, _range(outside)]))[0]
            basis = both[:, fixed.shape[1] :]
        else:
            basis = np.empty((len(fixed), 0))
        outside = basis.T @ outside
        self.energy, rotation = eigh((outside * problem.bias_weights) @ outside.T)
        self.energy = np.maximum(self.energy, 0)
        self.basis, self.outside = basis @ rotation, rotation.T @ outside
        self.inside = self.fixed_basis.T @ problem.signals
        self.scatter = (self.outside * problem.variance_weights) @ self.outside.T
        self.scatter_values = eigh(self.scatter)[0][::-1]

    def with_noise_weight(self, weight: float) -> "SpanProblem":
        other = copy(self)
        other.problem = replace(self.problem, noise_weight=weight)
        return other


class Ridge:
    """The best estimators for a span, under one set of constraints."""

    def __init__(self, span: SpanProblem, constraints: Constraints) -> None:
        self.span, problem = span, span.problem
        self.dof = problem.volumes - constraints.columns
        self.free = min(constraints.columns - len(span.triangle), len(span.energy))
        # Bᵀu = Aᵀc pins the estimators' coordinates in the fixed columns, up to `loose`.
        to_inside = np.linalg.solve(span.triangle.T, constraints.mixing.T)
        pinned = null_space((to_inside @ constraints.slack).T) if len(to_inside) else np.eye(0)
        self.loose = null_space(pinned.T) if pinned.size else np.eye(len(to_inside))
        self.pinned = project_out(to_inside @ constraints.particular, self.loose)
        self.signals = np.vstack([self.loose.T @ span.inside, span.outside])
        self.wanted = problem.targets - span.inside.T @ self.pinned
        weighted = self.signals * problem.bias_weights
        self.gram, self.cross_term = weighted @ self.signals.T, weighted @ self.wanted

    def inflation(self, captured: float) -> float:
        """The factor a on the variance, when the free columns capture this much of the scatter."""
        left = max(self.span.scatter_values.sum() - captured, 0.0)
        return self.span.problem.noise_weight + left / self.dof

    def _frame(self, columns: Array) -> Array:
        n_loose = self.loose.shape[1]
        frame = np.zeros((n_loose + len(columns), n_loose + columns.shape[1]))
        frame[:n_loose, :n_loose], frame[n_loose:, n_loose:] = np.eye(n_loose), columns
        return frame

    def _value(self, a: float, movable: Array) -> float:
        bias = self.signals.T @ movable - self.wanted
        variance = np.sum(self.pinned**2) + np.sum(movable**2)
        return float(a * variance + self.span.problem.bias_weights @ np.sum(bias**2, axis=1))

    def best_directions(self, a: float) -> tuple[Array, float]:
        """Directions that hold the best estimators for a given a, and their objective.

        With fewer free columns than contrasts, this is a reduced-rank ridge regression.
        """
        k = self.loose.shape[1]
        matrix = self.gram + a * np.eye(len(self.gram))
        solved = np.linalg.solve(matrix, self.cross_term)
        eliminated = np.linalg.solve(matrix[:k, :k], matrix[:k, k:])
        gain = solved[k:].T @ (matrix[k:, k:] - matrix[k:, :k] @ eliminated) @ solved[k:]
        values, vectors = eigh(gain)
        values, vectors = values[::-1], vectors[:, ::-1]
        useful = int(np.sum(values[: self.free] > 1e-14 * max(values[0], 1e-300)))
        return solved[k:] @ vectors[:, :useful], self._value(a, solved) + values[useful:].sum()

    def complete(self, directions: Array) -> Array:
        """Orthonormal free columns: `directions`, then what best captures the remaining scatter."""
        basis = np.linalg.qr(directions)[0]
        size, more = len(basis), self.free - basis.shape[1]
        if not more:
            return basis
        left = project_out(project_out(self.span.scatter, basis).T, basis)
        left -= (1 + np.trace(left)) * basis @ basis.T
        return np.column_stack([basis, eigh(left)[1][:, size - more :]])

    def evaluate(self, columns: Array) -> tuple[float, Array, Array, float]:
        """For any free columns: G, its gradient, the estimators' movable part, and a."""
        basis, triangle = np.linalg.qr(columns)
        scattered = self.span.scatter @ basis
        a = self.inflation(float(np.sum(basis * scattered)))
        frame, k = self._frame(basis), self.loose.shape[1]
        gram_times_frame = self.gram @ frame
        solved = np.linalg.solve(
            frame.T @ gram_times_frame + a * np.eye(frame.shape[1]), frame.T @ self.cross_term
        )
        movable = frame @ solved
        variance = np.sum(self.pinned**2) + np.sum(solved**2)
        of_the_bias = (gram_times_frame @ solved - self.cross_term)[k:] @ solved[k:].T
        gradient = of_the_bias - variance * scattered / self.dof
        gradient = 2 * np.linalg.solve(triangle, project_out(gradient, basis).T).T
        return self._value(a, movable), gradient, movable, a

    def estimators(self, movable: Array) -> Array:
        """U (n × contrasts)."""
        k = self.loose.shape[1]
        inside = self.pinned + self.loose @ movable[:k]
        return self.span.fixed_basis @ inside + self.span.basis @ movable[k:]
