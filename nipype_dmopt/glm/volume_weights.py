"""Give less weight to volumes that are noisy in many locations at once.

Each volume's variance is estimated from the residuals of all locations (Diedrichsen and Shadmehr
2005), and shrunk towards the usual one by empirical Bayes (Smyth 2004).
"""

import numpy as np
from scipy.special import fdtri, gammaln, softmax

from ..arrays import Array
from ..model.design import Design
from .least_squares import LeastSquares
from .redundancy import effective_locations

# In fewer, a noisy volume cannot be told from a large response, and weights would shrink effects.
FEWEST_LOCATIONS = 10
_ROUNDS = 3  # a noisy volume also raises the others' residuals, until it has less weight
_PRIOR_DOF = np.geomspace(2, 1e6, 40)[:, None]  # from wildly unequal volumes to equal ones
_LEAST_DOF = 1e-3  # a volume with less is fitted exactly, and says nothing of its noise


def moderated_variances(variances: Array, dof: Array) -> tuple[Array, Array]:
    """The posterior variances (d₀s₀² + d·s²)/(d₀ + d), for estimates s² on d degrees of freedom.

    All arrays have one value a volume. Under the prior, s²/s₀² is F(d, d₀) (Smyth 2004, section 3,
    doi:10.2202/1544-6115.1027). The scale s₀² matches the median, and d₀ is averaged over its
    likelihood, so equal variances come out equal. Also returns the share of each that is its own
    estimate's.
    """
    informative = dof > _LEAST_DOF
    d, s2, d0 = dof[informative], variances[informative], _PRIOR_DOF
    prior = d0 * np.median(s2) / fdtri(np.median(d), d0, 0.5) + 1e-300  # d₀s₀²
    log_density = gammaln((d + d0) / 2) - gammaln(d0 / 2)
    log_density -= d0 / 2 * np.log1p(d * s2 / prior) + d / 2 * np.log(prior + d * s2)
    posterior = softmax(log_density.sum(axis=1))
    from_data = posterior @ (dof * variances / (d0 + dof))
    moderated = from_data + posterior @ (prior / (d0 + dof))
    return moderated, from_data / moderated


def volume_weights(sample: Array, design: Design, threads: int = 1) -> tuple[Array, float]:
    """Step 1: each kept volume's weight w = min(median(σ²)/σ², 1), for its noise variance σ².

    `sample` is volumes × locations. Also returns a factor κ for all variances. A weight falls a
    little with a location's own error, by 1/ν of it for ν effective locations, so the weighted
    residuals are too small. As for an M-estimator with ψ(r) = w·r, κ = (Σw/Σψ′)² (Huber 1981,
    Robust Statistics, ch. 7).
    """
    weights = np.ones(count := int(design.kept.sum()))
    if sample.shape[1] < FEWEST_LOCATIONS:
        return weights, 1.0
    far_apart = [count // parts for parts in (2, 3, 4, 5, 7)]
    for _ in range(_ROUNDS):
        solve = LeastSquares(sample, design, weights)
        residuals = solve.residuals(threads)
        residuals /= np.sqrt(np.einsum("tv,tv->v", residuals, residuals)) + np.float32(1e-30)
        leverage = np.sum(solve.basis**2, axis=1)
        residual_dof = np.maximum(1 - leverage, 1e-12)
        variances = np.einsum("tv,tv->t", residuals, residuals) / (weights * residual_dof)
        locations = effective_locations(residuals, solve.basis, far_apart)
        variances, reliability = moderated_variances(variances, locations * residual_dof)
        weights = np.minimum(np.median(variances) / variances, 1)
    psi_derivatives = weights * (1 - np.minimum(2 * reliability * (weights < 1) / locations, 1))
    return weights, float(weights.sum() / psi_derivatives.sum()) ** 2
