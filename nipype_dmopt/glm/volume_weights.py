"""Give less weight to volumes that are noisy in many locations at once.

Each volume's variance is estimated from the residuals of all locations (Diedrichsen and Shadmehr
2005), and shrunk towards the usual one by empirical Bayes (Smyth 2004). What has the pattern of the
task's own maps counts only where it is too brief for a trial that is stronger or weaker.

The formulas are under "Step 1: weights for the volumes" in docs/methods.md.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import fdtri, gammaln, softmax

from ..arrays import TINY_FLOAT32, TINY_FLOAT64, Array, decompose, project_out
from ..decompositions import svd
from ..model.design import USUAL_TR, DesignMatrix, cosine_drift, stack
from .least_squares import LeastSquares
from .redundancy import LEAST_RESIDUAL_DOF, effective_locations

# In fewer, a noisy volume cannot be told from a large response, and weights would shrink effects.
FEWEST_LOCATIONS = 10
_ROUNDS = 3  # a noisy volume also raises the others' residuals, until it has less weight
_PRIOR_DOF = np.geomspace(2, 1e6, 40)[:, None]  # from wildly unequal volumes to equal ones
# Volumes that lie a half, a third, … of the run apart are taken to be independent.
_LAG_DIVISORS = (2, 3, 4, 5, 7)
_LEAST_DOF = 1e-3  # a volume with less is fitted exactly, and says nothing of its noise
# A task's maps have few strong patterns. Each that is set aside takes some of the noise with it.
_MOST_PATTERNS = 8
_LOCATIONS_A_PATTERN = 5
_RESPONSE_HALF_WIDTH = 3.0  # seconds; no response is over sooner than twice this
_NOISE_REACH = 3.0  # times a course's median absolute value, which makes two SDs
_DRIFT_PERIOD = 128.0  # seconds, the usual high-pass
_ROUNDING = 1e-6  # of a direction of length 1; if the drift leaves less, it is all drift


def moderated_variances(variances: Array, dof: Array) -> tuple[Array, Array]:
    """The posterior variances (d₀s₀² + d·s²)/(d₀ + d), for estimates s² on d degrees of freedom.

    All arrays have one value a volume. Under the prior, s²/s₀² is F(d, d₀) (Smyth 2004, section 3,
    doi:10.2202/1544-6115.1027). The scale s₀² matches the median, and d₀ is averaged over its
    likelihood, so equal variances come out equal. Also returns the share of each that is its own
    estimate's.
    """
    is_informative = dof > _LEAST_DOF
    d = dof[is_informative]
    s2 = variances[is_informative]
    d0 = _PRIOR_DOF  # a column, so what follows is its values × volumes
    median_of_f = fdtri(np.median(d), d0, 0.5)
    prior_squares = d0 * np.median(s2) / median_of_f + TINY_FLOAT64  # d₀s₀²
    data_squares = d * s2

    # The log density of each s², less the terms that do not depend on d₀.
    log_gammas = gammaln((d + d0) / 2) - gammaln(d0 / 2)
    prior_term = d0 / 2 * np.log1p(data_squares / prior_squares)
    data_term = d / 2 * np.log(prior_squares + data_squares)
    log_density = log_gammas - (prior_term + data_term)
    posterior = softmax(log_density.sum(axis=1))

    posterior_dof = d0 + dof
    from_data = posterior @ (dof * variances / posterior_dof)
    from_prior = posterior @ (prior_squares / posterior_dof)
    moderated = from_data + from_prior
    return moderated, from_data / moderated


def _lengths(columns: Array) -> Array:
    """Each column's length, which is never 0."""
    squares = np.einsum("tv,tv->v", columns, columns)
    return np.sqrt(squares) + np.float32(TINY_FLOAT32)


def _spikes(courses: Array, tr: float) -> Array:
    """What is too brief for a response and too large for noise, in `courses` (volumes × any).

    It is the departure from a running median, less the size of that median, so that the tip of a
    smooth peak is none; and less what noise reaches.
    """
    half_width = max(int(_RESPONSE_HALF_WIDTH / tr), 1)  # volumes
    padded = np.pad(courses, ((half_width, half_width), (0, 0)), mode="reflect")
    windows = sliding_window_view(padded, 2 * half_width + 1, axis=0)
    running_median = np.median(windows, axis=-1)
    departure = courses - running_median
    noise_reach = _NOISE_REACH * np.median(np.abs(courses), axis=0)
    explained = np.abs(running_median) + noise_reach
    excess = np.maximum(np.abs(departure) - explained, 0)
    return np.sign(departure) * excess


def _task_patterns(
    coordinates: Array, least_squares: LeastSquares, design: DesignMatrix, tr: float
) -> Array:
    """The leading right singular vectors (patterns × locations) of the fit, without its drift.

    `coordinates` (rank × locations) are the fit's, in the basis of `least_squares`. A design that
    was given as a matrix does not say which columns are the task's, so all count that are not slow.
    """
    volumes = len(design.kept)
    n_locations = coordinates.shape[1]
    slow_columns = cosine_drift(volumes, tr, _DRIFT_PERIOD) | {"constant": np.ones(volumes)}
    slow = stack(slow_columns, volumes)[design.kept]
    slow_basis, _ = decompose(slow * least_squares.scale[:, None])
    _, lengths, directions = svd(project_out(least_squares.basis, slow_basis))
    is_fast = lengths > _ROUNDING
    if not is_fast.any():
        return np.empty((0, n_locations))

    # It has the right singular vectors of the fitted values without drift, and far fewer rows.
    fast_fit = (lengths[is_fast, None] * directions[is_fast]) @ coordinates
    _, _, patterns = svd(fast_fit)
    count = min(_MOST_PATTERNS, n_locations // _LOCATIONS_A_PATTERN)
    return patterns[:count]


def _noise_beside_the_task(
    least_squares: LeastSquares, design: DesignMatrix, threads: int
) -> Array:
    """The residuals (volumes × locations), with only spikes left in the fit's spatial patterns.

    Each location's are scaled to a length of 1, before and after.
    """
    tr = design.tr or USUAL_TR
    coordinates, residuals = least_squares.everywhere(threads)
    lengths = _lengths(residuals)
    residuals /= lengths
    patterns = _task_patterns(coordinates / lengths, least_squares, design, tr)
    patterns = patterns.astype(np.float32)
    courses = residuals @ patterns.T
    # Spikes are sought without the weights, which would hide those that were found before.
    scale = least_squares.scale[:, None]  # √w
    spikes = scale * _spikes(courses / scale, tr)
    residuals -= (courses - spikes).astype(np.float32) @ patterns
    return residuals / _lengths(residuals)


def volume_weights(sample: Array, design: DesignMatrix, threads: int = 1) -> tuple[Array, float]:
    """Each kept volume's weight w = min(median(σ²)/σ², 1), for its noise variance σ² (step 1).

    `sample` is volumes × locations. Also returns a factor κ for all variances. A weight falls a
    little with a location's own error, by 1/ν of it for ν effective locations, so the weighted
    residuals are too small. As for an M-estimator with ψ(r) = w·r, κ = (Σw/Σψ′)² (Huber 1981,
    Robust Statistics, ch. 7).
    """
    kept_volumes = int(design.kept.sum())
    weights = np.ones(kept_volumes)
    if sample.shape[1] < FEWEST_LOCATIONS:
        return weights, 1.0

    lags = [kept_volumes // divisor for divisor in _LAG_DIVISORS]
    for _ in range(_ROUNDS):
        least_squares = LeastSquares(sample, design, weights)
        residuals = _noise_beside_the_task(least_squares, design, threads)
        leverage = np.sum(least_squares.basis**2, axis=1)
        residual_dof = np.maximum(1 - leverage, LEAST_RESIDUAL_DOF)
        squares = np.einsum("tv,tv->t", residuals, residuals)
        raw_variances = squares / (weights * residual_dof)
        independent_locations = effective_locations(residuals, least_squares.basis, lags)
        dof = independent_locations * residual_dof
        variances, data_shares = moderated_variances(raw_variances, dof)
        weights = np.minimum(np.median(variances) / variances, 1)

    # A weight that is held at 1 does not follow a location's error.
    relative_fall = np.where(weights < 1, 2 * data_shares / independent_locations, 0.0)
    psi_derivatives = weights * (1 - np.minimum(relative_fall, 1))
    variance_factor = float(weights.sum() / psi_derivatives.sum()) ** 2
    return weights, variance_factor
