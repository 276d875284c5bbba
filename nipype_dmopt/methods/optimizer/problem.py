"""The optimisation problem and its objective (eq. 29 and 30).

"The paper" is Pendse et al. (2010). It seeks one design, of n volumes and p columns, that estimates
some contrasts well under each of m *candidates*: models y = Xᵢβᵢ + noise that might be true.
Candidate i has the noise SD σᵢ, the contrast cᵢ and the weight wᵢ. Its φᵢ, from 0 to 1, says how
much variance matters beside bias. See "The paper's problem" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array


@dataclass(frozen=True)
class Problem:
    """What the objective needs to know of the candidates."""

    signals: Array  # hᵢ = Xᵢβᵢ/σᵢ: n × m
    targets: Array  # ℓᵢ = cᵢᵀβᵢ/σᵢ: m × contrasts
    variance_weights: Array  # 2φᵢwᵢ: m
    bias_weights: Array  # (2 − 2φᵢ)wᵢ: m
    noise_weight: float  # in the paper, the sum of the variance weights
    volumes: int  # n, less any columns that were projected out


@dataclass(frozen=True)
class Solution:
    """A design Z (n × p), its contrasts (p × contrasts), and how good they are.

    `objective` is their G, and no design under the same constraints has one below `lower_bound`.
    """

    design: Array
    contrasts: Array
    objective: float
    lower_bound: float
    iterations: int = 0
    converged: bool = True


def objective(problem: Problem, design: Array, contrasts: Array) -> tuple[float, Array, Array]:
    """The objective G, and its gradients in the design Z (n × p) and contrasts c (p × contrasts).

        G = a·‖u‖² + Σ bias_weight·(uᵀh − ℓ)²,    u = Z(ZᵀZ)⁻¹c
        a = noise_weight + Σ variance_weight·‖what Z leaves of h‖²/(n − p)

    The sums are over the candidates. These are eq. 29, 40 and 41 of Pendse et al. (2010). All is in
    noise SDs.
    """
    inverse = np.linalg.inv(design.T @ design)
    coefficients = inverse @ (design.T @ problem.signals)  # p × m
    residuals = problem.signals - design @ coefficients

    # The variance term: the estimators' own variance, times what misfit adds to the noise.
    dof = problem.volumes - design.shape[1]
    misfit_weights = problem.variance_weights / dof
    misfits = np.einsum("tm,tm->m", residuals, residuals)
    inflation = problem.noise_weight + misfits @ misfit_weights  # a
    column_weights = inverse @ contrasts  # of the design's columns in the estimators
    estimators = design @ column_weights
    variance = float(np.sum(estimators**2))

    # The bias term.
    bias = coefficients.T @ contrasts - problem.targets
    weighted_bias = problem.bias_weights[:, None] * bias
    value = float(inflation * variance + np.sum(weighted_bias * bias))

    by_contrast = 2 * (inflation * column_weights + coefficients @ weighted_bias)  # eq. 41
    through_bias = weighted_bias @ column_weights.T
    through_misfit = variance * (coefficients * misfit_weights).T
    through_residuals = 2 * residuals @ (through_bias - through_misfit)
    by_design = through_residuals - estimators @ by_contrast.T  # eq. 40
    return value, by_design, by_contrast
