"""Give less weight to volumes that are noisy in many locations at once.

Each volume's variance is estimated from the residuals of all locations (Diedrichsen and Shadmehr
2005), and shrunk towards the usual one by empirical Bayes (Smyth 2004). What has the pattern of the
task's own maps counts only where it is too brief for a trial that is stronger or weaker.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import fdtri, gammaln, softmax

from ..arrays import Array, decompose, project_out
from ..decompositions import svd
from ..model.design import USUAL_TR, DesignMatrix, cosine_drift, stack
from .least_squares import LeastSquares
from .redundancy import effective_locations

# In fewer, a noisy volume cannot be told from a large response, and weights would shrink effects.
FEWEST_LOCATIONS = 10
_ROUNDS = 3  # a noisy volume also raises the others' residuals, until it has less weight
_PRIOR_DOF = np.geomspace(2, 1e6, 40)[:, None]  # from wildly unequal volumes to equal ones
_LEAST_DOF = 1e-3  # a volume with less is fitted exactly, and says nothing of its noise
# A task's maps have few strong patterns. Each that is set aside takes some of the noise with it.
_MOST_PATTERNS = 8
_LOCATIONS_A_PATTERN = 5
_RESPONSE_HALF_WIDTH = 3.0  # seconds; no response is over sooner than twice this
_NOISE_REACH = 3.0  # median sizes, which is two SDs
_DRIFT_PERIOD = 128.0  # seconds, the usual high-pass
_ROUNDING = 1e-6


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


def _lengths(columns: Array) -> Array:
    return np.sqrt(np.einsum("tv,tv->v", columns, columns)) + np.float32(1e-30)


def _spikes(courses: Array, tr: float) -> Array:
    """What is too brief for a response and too large for noise, in `courses` (volumes × any).

    It is the departure from a running median, less the size of that median, so that the tip of a
    smooth peak is none; and less what noise reaches.
    """
    reach = max(int(_RESPONSE_HALF_WIDTH / tr), 1)
    padded = np.pad(courses, ((reach, reach), (0, 0)), mode="reflect")
    level = np.median(sliding_window_view(padded, 2 * reach + 1, axis=0), axis=-1)
    departure = courses - level
    explained = np.abs(level) + _NOISE_REACH * np.median(np.abs(courses), axis=0)
    return np.sign(departure) * np.maximum(np.abs(departure) - explained, 0)


def _patterns(coordinates: Array, solve: LeastSquares, design: DesignMatrix, tr: float) -> Array:
    """The leading right singular vectors (patterns × locations) of the fit, without its drift.

    A ready design does not say which columns are the task's, so all count that are not slow.
    """
    volumes = len(design.kept)
    slow = stack(cosine_drift(volumes, tr, _DRIFT_PERIOD) | {"": np.ones(volumes)}, volumes)
    slow_basis = decompose(slow[design.kept] * solve.scale[:, None])[0]
    _, sizes, axes = svd(project_out(solve.basis, slow_basis))
    is_fast = sizes > _ROUNDING
    if not is_fast.any():
        return np.empty((0, coordinates.shape[1]))
    fast_fit = sizes[is_fast, None] * axes[is_fast] @ coordinates
    count = min(_MOST_PATTERNS, coordinates.shape[1] // _LOCATIONS_A_PATTERN)
    return svd(fast_fit)[2][:count]


def _noise_beside_the_task(solve: LeastSquares, design: DesignMatrix, threads: int) -> Array:
    """The residuals (volumes × locations), with only spikes left in the fit's spatial patterns.

    Each location's are scaled to a length of 1, before and after.
    """
    tr, scale = design.tr or USUAL_TR, solve.scale[:, None]
    coordinates, residuals = solve.everywhere(threads)
    lengths = _lengths(residuals)
    residuals /= lengths
    patterns = _patterns(coordinates / lengths, solve, design, tr).astype(np.float32)
    courses = residuals @ patterns.T
    spikes = scale * _spikes(courses / scale, tr)
    residuals -= (courses - spikes).astype(np.float32) @ patterns
    return residuals / _lengths(residuals)


def volume_weights(sample: Array, design: DesignMatrix, threads: int = 1) -> tuple[Array, float]:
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
        residuals = _noise_beside_the_task(solve, design, threads)
        leverage = np.sum(solve.basis**2, axis=1)
        residual_dof = np.maximum(1 - leverage, 1e-12)
        variances = np.einsum("tv,tv->t", residuals, residuals) / (weights * residual_dof)
        locations = effective_locations(residuals, solve.basis, far_apart)
        variances, reliability = moderated_variances(variances, locations * residual_dof)
        weights = np.minimum(np.median(variances) / variances, 1)
    psi_derivatives = weights * (1 - np.minimum(2 * reliability * (weights < 1) / locations, 1))
    return weights, float(weights.sum() / psi_derivatives.sum()) ** 2
