"""The paper's Algorithm 1: projected gradient descent with an adaptive step."""

import numpy as np

from ...arrays import Array, decompose, independent_columns
from ...decompositions import svd
from ...errors import InputError
from .candidates import Candidates
from .constraints import Constraints
from .problem import Problem, Solution, objective


def automatic_start(candidates: Candidates, constraints: Constraints) -> Array:
    """Section III-B. The weights of eq. 43 are squared, so that it does minimise eq. 42."""
    sizes = candidates.targets[:, 0]
    primary = np.einsum("mnq,mq->nm", candidates.designs, candidates.contrasts[:, 0])
    centre = primary @ sizes**2 / (sizes @ sizes)
    residuals = (primary - centre[:, None]) * sizes
    wide = residuals.shape[1] >= constraints.columns
    others = svd(residuals, full_matrices=not wide)[0]
    return np.column_stack([centre, others[:, : constraints.columns - 1]])


def solve_gradient(
    problem: Problem,
    constraints: Constraints,
    start: Array,
    step: float = 1e-4,
    growth: float = 2.0,
    tolerance: float = 1e-8,
    max_iterations: int = 100_000,
) -> Solution:
    """Descend from `start`. `step`, `growth` and `tolerance` are α₀, θ, and η₁ = η₂.

    The solution's lower bound is 0, since the algorithm gives none.
    """
    count = problem.targets.shape[1]
    design, contrasts = constraints.enforce(start, np.eye(constraints.columns, count))
    if len(independent_columns(design)) < constraints.columns:
        raise InputError(
            "The start's columns are collinear once the constraints hold. Use another."
        )
    held = decompose(constraints.mixing)[0]
    across, along = np.eye(len(held)) - held @ held.T, constraints.slack @ constraints.slack.T
    value, by_design, by_contrast = objective(problem, design, contrasts)
    for iteration in range(1, max_iterations + 1):
        tried = step
        while True:
            trial = design - step * by_design @ across, contrasts - step * along @ by_contrast
            reached = objective(problem, *trial)
            if reached[0] < value:
                break
            step /= growth
            if step <= tolerance * 1e-6:
                return Solution(design, contrasts, value, 0.0, iteration)
        fall = value - reached[0]
        (design, contrasts), (value, by_design, by_contrast) = trial, reached
        # A small fall with a step that is still growing is a plateau, and not the end.
        settled, step = fall <= tolerance and step < tried, step * growth
        if settled or step <= tolerance:
            return Solution(design, contrasts, value, 0.0, iteration)
    return Solution(design, contrasts, value, 0.0, max_iterations, converged=False)
