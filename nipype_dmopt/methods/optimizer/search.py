"""Solve by the chosen solver, and choose the number of columns (Algorithms 2 and 3).

The algorithms are those of Pendse et al. (2010), "the paper". G is its objective: a design's
variance plus its squared bias, summed over the *candidates*, which are the models that might be
true. The *fall* is by how much more columns lower G. See "The paper's problem" in docs/methods.md.

`objectives` map each number of columns to its G, and a `cutoff` is a share of the possible fall.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError
from ...options.optimizer import SolverOptions
from .candidates import Candidates
from .constraints import Constraints
from .direct import check_size, lower_bound, solve_direct
from .gradient import automatic_start, solve_gradient
from .problem import Solution
from .span import Ridge, SpanProblem

_EXTRA_COLUMNS = 12  # twice the most that the paper's examples choose
_ROUNDING = 1e-9  # of the objective; a smaller fall is none
_MOST_DIGITS = 9  # in a number of columns; far beyond any design


def enough_columns(objectives: Mapping[int, float], cutoff: float) -> int:
    """The fewest columns that give `cutoff` of the possible fall; the fewest of all if none helps.

    >>> enough_columns({2: 10.0, 3: 1.2, 4: 1.0}, 0.95), enough_columns({2: 1.0, 3: 1.1}, 0.95)
    (3, 2)
    """
    worst = max(objectives.values())
    best = min(objectives.values())
    allowance = (1 - cutoff) * (worst - best) + _ROUNDING * worst
    return min(columns for columns, value in objectives.items() if value <= best + allowance)


def _column_counts(options: SolverOptions, least: int, volumes: int) -> range:
    """The numbers of columns to try. Refuses those that cannot work."""
    if options.columns == "auto":
        most = options.max_columns or min(least + _EXTRA_COLUMNS, volumes - 1)
        if most < least:
            raise InputError(f"{most} columns are too few: the constraints need {least}.")
        return range(least, most + 1)
    if not options.columns.isdecimal() or len(options.columns) > _MOST_DIGITS:
        raise InputError(
            f"--columns must be a whole number or 'auto'; it is {options.columns!r}.",
            ExitCode.USAGE,
        )
    columns = int(options.columns)
    if columns < least:
        raise InputError(
            f"{columns} columns are too few: the fixed columns and contrasts need {least}."
        )
    if columns >= volumes:
        raise InputError(f"{columns} columns are too many for {volumes} volumes. Use fewer.")
    return range(columns, columns + 1)


def _leading_columns(start: Array, shape: tuple[int, int]) -> Array:
    """The first columns of a user's `start`, which must be large enough for this `shape`."""
    volumes, columns = shape
    if len(start) != volumes or start.shape[1] < columns:
        raise InputError(f"The start has the shape {start.shape}, where {shape} is needed.")
    return start[:, :columns]


def _objectives(solutions: Mapping[int, Solution]) -> dict[int, float]:
    return {columns: solution.objective for columns, solution in solutions.items()}


def _choose(
    restarts: list[dict[int, Solution]], cutoff: float
) -> tuple[Solution, dict[int, float]]:
    """The best solution at the restarts' median choice of columns, and the best G at each number.

    Each restart has a solution for every number of columns.
    """
    choices = sorted(enough_columns(_objectives(solutions), cutoff) for solutions in restarts)
    median_choice = choices[len(choices) // 2]
    best = {}
    for columns in restarts[0]:
        rivals = [solutions[columns] for solutions in restarts]
        best[columns] = min(rivals, key=lambda solution: solution.objective)
    return best[median_choice], _objectives(best)


def optimize(
    candidates: Candidates,
    constrain: Callable[[int], Constraints],
    least: int,
    options: SolverOptions,
    start: Array | None = None,
) -> tuple[Solution, dict[int, float]]:
    """The solution, and the objective for each number of columns tried, from `least` up.

    `constrain` gives the constraints for a number of columns. The gradient solver may be given a
    design to `start` from.
    """
    problem = candidates.problem()
    rng = np.random.default_rng(options.seed)
    counts = _column_counts(options, least, problem.volumes)
    fixed = constrain(counts[0]).without_repeats().fixed
    span = SpanProblem(problem, fixed)

    def first_design(constraints: Constraints, columns: int) -> Array:
        shape = (problem.volumes, columns)
        if start is not None:
            return _leading_columns(start, shape)
        if options.start == "random":
            return rng.uniform(size=shape)
        return automatic_start(candidates, constraints)

    def solve(columns: int) -> Solution:
        constraints = constrain(columns)
        if options.solver == "direct":
            return solve_direct(problem, constraints, span=span)
        check_size(problem, constraints)
        constraints = constraints.without_repeats()
        solution = solve_gradient(problem, constraints, first_design(constraints, columns))
        _, bound = lower_bound(Ridge(span, constraints))
        return replace(solution, lower_bound=min(bound, solution.objective))

    is_random = options.solver == "gradient" and options.start == "random" and start is None
    n_restarts = options.restarts if is_random else 1
    restarts = []
    for _ in range(n_restarts):
        restarts.append({columns: solve(columns) for columns in counts})
    return _choose(restarts, options.cutoff)
