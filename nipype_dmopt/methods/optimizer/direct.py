"""The direct solver: a ridge solution, a lower bound, and polishing where they differ."""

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
_DEGENERATE = (
    "No design of full rank reaches the optimum with these contrasts: the candidates' targets are "
    "zero or repeat each other, or too few columns are free. Change one of them."
)


def check_size(problem: Problem, constraints: Constraints) -> None:
    """Refuse too few or too many columns."""
    columns, fixed = constraints.columns, constraints.fixed.shape[1]
    least = max(fixed, problem.targets.shape[1])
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
    """No span captures more scatter than the leading eigenvectors do (Eckart–Young)."""
    return ridge.best_directions(ridge.inflation(ridge.span.scatter_values[: ridge.free].sum()))


def solve_direct(
    problem: Problem,
    constraints: Constraints,
    span: SpanProblem | None = None,
    *,
    polish: bool = True,
) -> Solution:
    """Minimise G. Pass `span` to reuse the reduction for several numbers of columns."""
    check_size(problem, constraints)
    constraints = constraints.without_repeats()
    ridge = Ridge(span or SpanProblem(problem, constraints.fixed), constraints)
    directions, bound = lower_bound(ridge)
    columns = ridge.complete(directions)
    (value, _, movable, _), iterations, converged = ridge.evaluate(columns), 0, True
    if polish and ridge.free and value > bound * (1 + _CLOSE_ENOUGH):
        for start in _starts(ridge, columns):
            found, reached, steps, done = _polish(ridge, start)
            iterations += steps
            if reached < value:
                columns, value, converged = found, reached, done
                movable = ridge.evaluate(columns)[2]
            if value <= bound * (1 + _RESTART_GAP):
                break
    estimators = ridge.estimators(movable)
    free = ridge.span.basis @ np.linalg.qr(columns)[0]
    design, contrasts = _assemble(estimators, free, constraints)
    is_sound = len(independent_columns(design)) == constraints.columns
    if not is_sound or abs(objective(problem, design, contrasts)[0] - value) > 1e-4 * value:
        raise InputError(_DEGENERATE)
    return Solution(design, contrasts, value, min(bound, value), iterations, converged)


def _starts(ridge: Ridge, direct: Array) -> list[Array]:
    """The direct solution, then starts that favour the residual, since G is not convex."""
    if ridge.free >= len(direct):
        return []
    heavy = ridge.complete(ridge.best_directions(ridge.inflation(0.0))[0])
    return [direct, ridge.complete(direct[:, :0]), heavy]


def _polish(ridge: Ridge, start: Array) -> tuple[Array, float, int, bool]:
    """L-BFGS over the free columns. Returns them, G, the iterations, and whether it converged."""
    first, _, _, a = ridge.evaluate(start)
    stretch = np.sqrt(a / (a + ridge.span.energy))[:, None]  # evens out the curvature
    start = np.linalg.qr(start / stretch)[0]

    def scaled(flat: Array) -> tuple[float, Array]:
        value, gradient, _, _ = ridge.evaluate(stretch * flat.reshape(start.shape))
        return value / first, (stretch * gradient).ravel() / first

    options = {"maxiter": 2000, "ftol": 1e-11, "gtol": 1e-9}
    result = minimize(scaled, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return (
        stretch * result.x.reshape(start.shape),
        result.fun * first,
        result.nit,
        result.status != 1,
    )


def _pad(free: Array, fixed: Array, count: int) -> Array:
    """Fill up with the fastest cosines, where the candidates span too few directions."""
    if free.shape[1] == count:
        return free
    n, known = len(free), np.column_stack([fixed, free])
    fastest = n - 1 - np.arange(fixed.shape[1] + count)
    cosines = np.cos(np.pi / n * np.outer(np.arange(n) + 0.5, fastest))
    cosines = cosines[:, independent_columns(cosines, known)[: count - free.shape[1]]]
    return np.column_stack([free, np.linalg.qr(project_out(cosines, decompose(known)[0]))[0]])


def _assemble(estimators: Array, free: Array, constraints: Constraints) -> tuple[Array, Array]:
    """A design with the span of the fixed and free columns for which ZᵀU is a legal contrast."""
    mixing, fixed = constraints.mixing, constraints.fixed
    rest = null_space(mixing.T) if mixing.size else np.eye(len(mixing))
    free = _pad(free, fixed, rest.shape[1])
    if fixed.size:
        free = free * np.linalg.norm(fixed, axis=0).mean()
    on_fixed, natural = fixed.T @ estimators, free.T @ estimators
    contrasts = _legal_contrasts(on_fixed, natural, rest, constraints)
    wanted = rest.T @ contrasts
    # Contrasts with no weight on the fixed columns are met by mixing the free ones among
    # themselves; all others, by adding fixed columns to the free ones.
    unseen = null_space(on_fixed, 1e-9) if on_fixed.size else np.eye(on_fixed.shape[1])
    if unseen.size:
        source, target = natural @ unseen, wanted @ unseen
        if min(map(matrix_rank, (source, target))) < unseen.shape[1]:
            raise InputError(_DEGENERATE)
        change = target @ pinv(source)
        size = svd(change)[1][0]
        free = free @ (change + size * null_space(target.T) @ null_space(source.T).T).T
    if fixed.size:
        free = free + fixed @ ((wanted - free.T @ estimators) @ pinv(on_fixed, 1e-9)).T
    unmix = np.linalg.inv(np.column_stack([mixing, rest]))  # so that ZA = B (eq. 19)
    return np.column_stack([fixed, free]) @ unmix, contrasts


def _legal_contrasts(on_fixed: Array, natural: Array, rest: Array, rules: Constraints) -> Array:
    """Contrasts with Cc = d and Aᵀc = BᵀU, as near as may be to the free columns' own weights."""
    movable = rules.mixing.T @ rules.slack
    needed = on_fixed - rules.mixing.T @ rules.particular
    contrasts = rules.particular + rules.slack @ pinv(movable, 1e-10) @ needed
    spare = rules.slack @ null_space(movable, 1e-10) if movable.size else rules.slack
    return contrasts + spare @ pinv(rest.T @ spare) @ (natural - rest.T @ contrasts)
