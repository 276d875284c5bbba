"""Solve by the chosen solver, and choose the number of columns (Algorithms 2 and 3)."""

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


def enough_columns(objectives: Mapping[int, float], cutoff: float) -> int:
    """The fewest columns that give `cutoff` of the possible fall; the fewest of all if none helps.

    >>> enough_columns({2: 10.0, 3: 1.2, 4: 1.0}, 0.95), enough_columns({2: 1.0, 3: 1.1}, 0.95)
    (3, 2)
    """
    worst, best = max(objectives.values()), min(objectives.values())
    slack = (1 - cutoff) * (worst - best) + 1e-9 * worst
    return min(p for p, value in objectives.items() if value <= best + slack)


def _column_counts(options: SolverOptions, least: int, volumes: int) -> range:
    if options.columns == "auto":
        most = options.max_columns or min(least + _EXTRA_COLUMNS, volumes - 1)
        if most < least:
            raise InputError(f"{most} columns are too few: the constraints need {least}.")
        return range(least, most + 1)
    if not options.columns.isdecimal() or len(options.columns) > 9:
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


def optimize(
    candidates: Candidates,
    constrain: Callable[[int], Constraints],
    least: int,
    options: SolverOptions,
    start: Array | None = None,
) -> tuple[Solution, dict[int, float]]:
    """The solution, and the objective for each number of columns tried, from `least` up."""
    problem, rng = candidates.problem(), np.random.default_rng(options.seed)
    counts = _column_counts(options, least, problem.volumes)
    span = SpanProblem(problem, constrain(counts[0]).without_repeats().fixed)

    def solve(columns: int) -> Solution:
        rules = constrain(columns)
        if options.solver == "direct":
            return solve_direct(problem, rules, span=span)
        check_size(problem, rules)
        rules, shape = rules.without_repeats(), (problem.volumes, columns)
        if start is not None and (len(start) != shape[0] or start.shape[1] < columns):
            raise InputError(f"The start has the shape {start.shape}, where {shape} is needed.")
        if start is not None:
            first = start[:, :columns]
        else:
            first = (
                rng.uniform(size=shape)
                if options.start == "random"
                else automatic_start(candidates, rules)
            )
        found = solve_gradient(problem, rules, first)
        return replace(found, lower_bound=min(lower_bound(Ridge(span, rules))[1], found.objective))

    is_random = options.solver == "gradient" and options.start == "random" and start is None
    trials = [{p: solve(p) for p in counts} for _ in range(options.restarts if is_random else 1)]
    picks = [enough_columns({p: s.objective for p, s in t.items()}, options.cutoff) for t in trials]
    best = {p: min((trial[p] for trial in trials), key=lambda s: s.objective) for p in counts}
    return best[sorted(picks)[len(picks) // 2]], {p: s.objective for p, s in best.items()}
