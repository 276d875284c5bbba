"""Algorithm 1 of Pendse et al. (2010): projected gradient descent with an adaptive step.

It minimises G, the estimates' variance plus squared bias over the candidate models (`objective`),
in a design of n volumes × p columns and its contrasts. Candidate i has the design Xᵢ, the contrast
cᵢ and the true contrast value ℓᵢ. Sections and equations are that paper's.
"""

import numpy as np

from ...arrays import Array, decompose, independent_columns
from ...decompositions import svd
from ...errors import InputError
from .candidates import Candidates
from .constraints import Constraints
from .problem import Problem, Solution, objective

_NO_BOUND = 0.0  # the algorithm gives no lower bound on G
_SMALLEST_STEP = 1e-6  # times the tolerance, at which the search for a fall ends; a round choice


def automatic_start(candidates: Candidates, constraints: Constraints) -> Array:
    """A design (n × p) from which to start the descent, as in section III-B.

    The first column is the mean of the candidates' regressors Xᵢcᵢ, with the weights ℓᵢ². The
    others are the principal components of how those depart from it. The weights of eq. 43 are
    squared here, so that it does minimise eq. 42.
    """
    targets = candidates.targets[:, 0]
    regressors = np.einsum("mnq,mq->nm", candidates.designs, candidates.contrasts[:, 0])
    centre = regressors @ targets**2 / (targets @ targets)
    departures = (regressors - centre[:, None]) * targets
    has_few_candidates = departures.shape[1] < constraints.columns
    components, _, _ = svd(departures, full_matrices=has_few_candidates)
    return np.column_stack([centre, components[:, : constraints.columns - 1]])


def solve_gradient(
    problem: Problem,
    constraints: Constraints,
    start: Array,
    step: float = 1e-4,
    growth: float = 2.0,
    tolerance: float = 1e-8,
    max_iterations: int = 100_000,
) -> Solution:
    """Minimise G by descent from the design `start` (n × p).

    `step`, `growth` and `tolerance` are the paper's α₀, θ, and η₁ = η₂. The solution's lower bound
    is 0, since the algorithm gives none.
    """
    n_contrasts = problem.targets.shape[1]
    design, contrasts = constraints.enforce(start, np.eye(constraints.columns, n_contrasts))
    if len(independent_columns(design)) < constraints.columns:
        raise InputError(
            "The start's columns are collinear once the constraints hold. Use another."
        )
    # A step that is projected by these keeps the constraints.
    mixing_basis, _ = decompose(constraints.mixing)
    design_projector = np.eye(len(mixing_basis)) - mixing_basis @ mixing_basis.T
    contrast_projector = constraints.slack @ constraints.slack.T

    value, design_gradient, contrast_gradient = objective(problem, design, contrasts)
    for iteration in range(1, max_iterations + 1):
        first_step = step
        while True:
            new_design = design - step * design_gradient @ design_projector
            new_contrasts = contrasts - step * contrast_projector @ contrast_gradient
            new_value, *new_gradients = objective(problem, new_design, new_contrasts)
            if new_value < value:
                break
            step /= growth
            if step <= tolerance * _SMALLEST_STEP:
                return Solution(design, contrasts, value, _NO_BOUND, iteration)

        # A small fall with a step that is still growing is a plateau, and not the end.
        is_settled = value - new_value <= tolerance and step < first_step
        design = new_design
        contrasts = new_contrasts
        value = new_value
        design_gradient, contrast_gradient = new_gradients
        step *= growth
        if is_settled or step <= tolerance:
            return Solution(design, contrasts, value, _NO_BOUND, iteration)
    return Solution(design, contrasts, value, _NO_BOUND, max_iterations, converged=False)
