"""The direct solver: a ridge solution, a lower bound, and polishing where they differ.

It finds the best span and estimators first (see `span.py`), and then a design that has them.

The problem and the equations are those of Pendse et al. (2010): minimise the objective G of
`problem.py` over a design Z (n volumes × p columns) and its contrasts c, under the constraints ZA =
B and Cc = d. See "The paper's problem" in docs/methods.md.

B holds the *fixed* columns, and the design's others are *free*. An *estimator* is the vector whose
product with the data estimates a contrast. *Misfit* is what the design leaves of the candidate
signals, and *scatter* is their weighted second moments outside B. *Polishing* is a local search by
L-BFGS.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from ...arrays import Array, decompose, independent_columns, project_out
from ...decompositions import matrix_rank, null_space, pinv, svd
from ...errors import InputError
from .constraints import Constraints
from .problem import Problem, Solution, objective
from .span import Ridge, SpanProblem

_CLOSE_ENOUGH = 1e-6  # a relative gap to the bound that polishing cannot usefully close
_RESTART_GAP = 5e-5  # with a smaller gap left, another start cannot gain enough
# L-BFGS works on G over its first value. Its tolerances lie far below those gaps.
_LBFGS_OPTIONS = {"maxiter": 2000, "ftol": 1e-11, "gtol": 1e-9}
_OUT_OF_ITERATIONS = 1  # SciPy's status
_LARGEST_MISMATCH = 1e-4  # of G, between the span and the design; more is no longer rounding
# Singular values below these shares of the largest are taken for rounding.
_NO_WEIGHT = 1e-9  # of the estimators on the fixed columns
_NO_SLACK = 1e-10  # of the contrasts along the fixed columns
_DEGENERATE = (
    "No design of full rank reaches the optimum with these contrasts: the candidates' targets are "
    "zero or repeat each other, or too few columns are free. Change one of them."
)


@dataclass(frozen=True)
class _FreeColumns:
    """Free columns in a `SpanProblem`'s coordinates, their G, and how the search for them went."""

    columns: Array
    objective: float
    iterations: int = 0
    converged: bool = True


def check_size(problem: Problem, constraints: Constraints) -> None:
    """Refuse too few or too many columns."""
    columns = constraints.columns
    n_fixed = constraints.fixed.shape[1]
    n_contrasts = problem.targets.shape[1]
    least = max(n_fixed, n_contrasts)
    if columns < least:
        raise InputError(
            f"{columns} columns are too few: the fixed columns and contrasts need {least}."
        )
    if columns >= problem.volumes:
        raise InputError(
            f"{columns} columns are too many for {problem.volumes} volumes: "
            "no degrees of freedom would be left."
        )


def lower_bound(ridge: Ridge) -> tuple[Array, float]:
    """The directions of the best estimators at the least possible misfit, and that bound on G.

    No span captures more scatter than the leading eigenvectors do (Eckart–Young).
    """
    most_captured = ridge.span.scatter_values[: ridge.n_free].sum()
    return ridge.best_directions(ridge.inflation(most_captured))


def solve_direct(
    problem: Problem,
    constraints: Constraints,
    span: SpanProblem | None = None,
    *,
    polish: bool = True,
) -> Solution:
    """Minimise G. A `span` may be passed, to reuse it for several numbers of columns."""
    check_size(problem, constraints)
    constraints = constraints.without_repeats()
    if span is None:
        span = SpanProblem(problem, constraints.fixed)
    ridge = Ridge(span, constraints)
    directions, bound = lower_bound(ridge)
    columns = ridge.complete(directions)
    fit = ridge.fit(columns)
    best = _FreeColumns(columns, fit.objective)
    if polish and ridge.n_free and best.objective > bound * (1 + _CLOSE_ENOUGH):
        best = _polish_from_each_start(ridge, best, bound)
        fit = ridge.fit(best.columns)

    estimators = ridge.estimators(fit.movable)
    orthonormal, _ = np.linalg.qr(best.columns)
    design, contrasts = _assemble(estimators, span.basis @ orthonormal, constraints)
    if len(independent_columns(design)) != constraints.columns:
        raise InputError(_DEGENERATE)
    reached, _, _ = objective(problem, design, contrasts)
    if abs(reached - best.objective) > _LARGEST_MISMATCH * best.objective:
        raise InputError(_DEGENERATE)
    bound = min(bound, best.objective)
    return Solution(
        design, contrasts, best.objective, bound, best.iterations, converged=best.converged
    )


def _starts(ridge: Ridge, direct: Array) -> list[Array]:
    """The `direct` solution, then starts that favour the residual, since G is not convex."""
    if ridge.n_free >= len(direct):  # the free columns span everything already
        return []
    at_most_misfit, _ = ridge.best_directions(ridge.inflation(0.0))
    no_directions = direct[:, :0]
    return [direct, ridge.complete(no_directions), ridge.complete(at_most_misfit)]


def _polish_from_each_start(ridge: Ridge, direct: _FreeColumns, bound: float) -> _FreeColumns:
    """The best of the `direct` solution and the polished starts, with all their iterations."""
    best = direct
    iterations = 0
    for start in _starts(ridge, direct.columns):
        polished = _polish(ridge, start)
        iterations += polished.iterations
        if polished.objective < best.objective:
            best = polished
        if best.objective <= bound * (1 + _RESTART_GAP):
            break
    return replace(best, iterations=iterations)


def _polish(ridge: Ridge, start: Array) -> _FreeColumns:
    """Improve the free columns by L-BFGS."""
    first = ridge.fit(start)
    # A change of scale for each coordinate, which evens out the curvature.
    curvatures = first.inflation + ridge.span.energy
    stretch = np.sqrt(first.inflation / curvatures)[:, None]
    start, _ = np.linalg.qr(start / stretch)

    def as_columns(flat: Array) -> Array:
        return stretch * flat.reshape(start.shape)

    def relative_objective(flat: Array) -> tuple[float, Array]:
        fit = ridge.fit(as_columns(flat))
        gradient = (stretch * fit.gradient).ravel()
        return fit.objective / first.objective, gradient / first.objective

    result = minimize(
        relative_objective, start.ravel(), jac=True, method="L-BFGS-B", options=_LBFGS_OPTIONS
    )
    return _FreeColumns(
        columns=as_columns(result.x),
        objective=result.fun * first.objective,
        iterations=result.nit,
        converged=result.status != _OUT_OF_ITERATIONS,
    )


def _pad_with_cosines(free: Array, fixed: Array, n_columns: int) -> Array:
    """Fill the `free` columns up to `n_columns`, where the candidates span too few directions.

    The fastest cosines are used, made orthogonal to the fixed and free columns.
    """
    n_missing = n_columns - free.shape[1]
    if not n_missing:
        return free
    n_volumes = len(free)
    known = np.column_stack([fixed, free])
    fastest = n_volumes - 1 - np.arange(fixed.shape[1] + n_columns)
    midpoints = np.arange(n_volumes) + 0.5
    cosines = np.cos(np.pi / n_volumes * np.outer(midpoints, fastest))
    cosines = cosines[:, independent_columns(cosines, known)[:n_missing]]
    known_basis, _ = decompose(known)
    padding, _ = np.linalg.qr(project_out(cosines, known_basis))
    return np.column_stack([free, padding])


def _assemble(estimators: Array, free: Array, constraints: Constraints) -> tuple[Array, Array]:
    """A design Z (n × p) and contrasts c (p × contrasts) whose estimators are U (n × contrasts).

    Z has the span of the fixed and `free` columns. Since c = ZᵀU, its columns are mixed until that
    obeys Cc = d.
    """
    mixing = constraints.mixing
    fixed = constraints.fixed
    # Z·free_mixing gives the free columns, as Z·mixing gives the fixed ones.
    free_mixing = null_space(mixing.T) if mixing.size else np.eye(len(mixing))
    free = _pad_with_cosines(free, fixed, free_mixing.shape[1])
    if fixed.size:
        free = free * np.linalg.norm(fixed, axis=0).mean()
    on_fixed = fixed.T @ estimators
    # Where no contrast weighs a fixed column, all of these are rounding, and none may count.
    largest_possible = np.outer(np.linalg.norm(fixed, axis=0), np.linalg.norm(estimators, axis=0))
    on_fixed[np.abs(on_fixed) < _NO_WEIGHT * largest_possible] = 0
    on_free = free.T @ estimators
    contrasts = _legal_contrasts(on_fixed, on_free, free_mixing, constraints)
    needed_on_free = free_mixing.T @ contrasts

    # Contrasts with no weight on the fixed columns are met by mixing the free ones among
    # themselves; all others, by adding fixed columns to the free ones.
    off_fixed = np.eye(on_fixed.shape[1])
    if on_fixed.size:
        off_fixed = null_space(on_fixed, _NO_WEIGHT)
    if off_fixed.size:
        free = free @ _invertible_map(on_free @ off_fixed, needed_on_free @ off_fixed).T
    if fixed.size:
        shortfall = needed_on_free - free.T @ estimators
        free = free + fixed @ (shortfall @ pinv(on_fixed, _NO_WEIGHT)).T

    unmixing = np.linalg.inv(np.column_stack([mixing, free_mixing]))  # so that ZA = B (eq. 19)
    return np.column_stack([fixed, free]) @ unmixing, contrasts


def _invertible_map(source: Array, target: Array) -> Array:
    """A square matrix of full rank that takes the columns of `source` to those of `target`."""
    if min(matrix_rank(source), matrix_rank(target)) < source.shape[1]:
        raise InputError(_DEGENERATE)
    within_span = target @ pinv(source)
    _, singular_values, _ = svd(within_span)
    # What is orthogonal to the source goes to what is orthogonal to the target, at a like size.
    outside_span = singular_values[0] * null_space(target.T) @ null_space(source.T).T
    return within_span + outside_span


def _legal_contrasts(
    on_fixed: Array, on_free: Array, free_mixing: Array, constraints: Constraints
) -> Array:
    """Contrasts with Cc = d and Aᵀc = BᵀU, as near as may be to the free columns' own weights.

    `on_fixed` is BᵀU, and `on_free` is the same product with the free columns.
    """
    slack = constraints.slack
    shortest = constraints.shortest_contrasts
    slack_on_fixed = constraints.mixing.T @ slack
    shortfall = on_fixed - constraints.mixing.T @ shortest
    contrasts = shortest + slack @ pinv(slack_on_fixed, _NO_SLACK) @ shortfall

    spare = slack  # the directions that are still open once Aᵀc is met
    if slack_on_fixed.size:
        spare = slack @ null_space(slack_on_fixed, _NO_SLACK)
    distance = on_free - free_mixing.T @ contrasts
    return contrasts + spare @ pinv(free_mixing.T @ spare) @ distance
