"""The optimisation problem and its objective (eq. 29 and 30)."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array


@dataclass(frozen=True)
class Problem:
    """What the objective needs to know of the candidates.

    `signals` are hᵢ = Xᵢβᵢ/σᵢ (n × m), `targets` are ℓᵢ = cᵢᵀβᵢ/σᵢ (m × contrasts),
    `variance_weights` are 2φᵢwᵢ and `bias_weights` are (2 − 2φᵢ)wᵢ. `noise_weight` is the sum of
    the variance weights in the paper. `volumes` is n, less any columns that were projected out.
    """

    signals: Array
    targets: Array
    variance_weights: Array
    bias_weights: Array
    noise_weight: float
    volumes: int


@dataclass(frozen=True)
class Solution:
    """A design Z (n × p), its contrasts (p × contrasts), and how good they are."""

    design: Array
    contrasts: Array
    objective: float
    lower_bound: float
    iterations: int = 0
    converged: bool = True


def objective(problem: Problem, design: Array, contrasts: Array) -> tuple[float, Array, Array]:
    """G, and its gradients in the design Z (n × p) and the contrasts c (p × contrasts).

        G = a·‖u‖² + Σ bias_weight·(uᵀh − ℓ)²,    u = Z(ZᵀZ)⁻¹c
        a = noise_weight + Σ variance_weight·‖what Z leaves of h‖²/(n − p)

    These are eq. 29, 40 and 41 of Pendse et al. (2010). All is in noise SDs.
    """
    inverse = np.linalg.inv(design.T @ design)
    coefficients = inverse @ (design.T @ problem.signals)
    residuals = problem.signals - design @ coefficients
    # The variance term: the estimators' own variance, times what misfit adds to the noise.
    misfit_weights = problem.variance_weights / (problem.volumes - design.shape[1])
    inflation = problem.noise_weight + np.einsum("tm,tm->m", residuals, residuals) @ misfit_weights
    solved = inverse @ contrasts
    estimators = design @ solved
    variance = float(np.sum(estimators**2))
    # The bias term.
    bias = coefficients.T @ contrasts - problem.targets
    weighted = problem.bias_weights[:, None] * bias
    by_contrast = 2 * (inflation * solved + coefficients @ weighted)  # eq. 41
    through_residuals = weighted @ solved.T - variance * (coefficients * misfit_weights).T
    by_design = 2 * residuals @ through_residuals - estimators @ by_contrast.T  # eq. 40
    return float(inflation * variance + np.sum(weighted * bias)), by_design, by_contrast
