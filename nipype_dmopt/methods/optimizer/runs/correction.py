"""Choose one correction for all of a run's regressors.

An *estimator* is the vector whose product with the whitened data is an estimate. A *shape* is a way
in which plausible HRFs depart from the expected one, such as by a delay.

Give each regressor k a few shape columns, and let sⱼₖ be the unbiased estimator of shape j's
coefficient, u′ₖ that of the regressor's own, and uₖ its ordinary estimator. The corrected one is

    uₖ + Σⱼ ξⱼ sⱼₖ + ζ (u′ₖ − uₖ),    0 ≤ ζ ≤ 1.

Within those shapes, sⱼₖ sees condition k's amplitude times a number that all conditions share, and
u′ₖ has no cross-talk. So with one ξ and ζ for all k, a contrast that is truly zero has 1 − ζ times
the ordinary design's bias. Weights of its own for each regressor would give it a bias that has the
same sign in every subject, which a group test finds.

These are items 4 and 5 under "Task designs" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from ....arrays import Array

_LEAST_CURVATURE = 1e-12  # keeps a divisor above zero, for a weight that changes nothing
# The error is near 1 and quadratic in a few unknowns, so it is solved almost to rounding.
_SLSQP_OPTIONS = {"ftol": 1e-13, "maxiter": 300}


@dataclass(frozen=True)
class Tradeoff:
    """What a correction gains and costs, as quadratic forms in (1, ξ, ζ).

    `error` (weights × weights, with the 1 among them) gives the variance plus the squared bias,
    over the ordinary variance. `variance_ratios` (contrasts × weights × weights) gives each
    *protected* contrast's variance over its ordinary one. Those are the contrasts whose loss of z
    is limited.
    """

    error: Array
    variance_ratios: Array

    def best_weights(self, keep_z: float | None = None) -> Array:
        """The (ξ, ζ) of least error.

        If `keep_z` is given, every protected contrast keeps at least that share of its z.
        """
        # The solver works in these units, in which the error has one curvature in each unknown.
        curvatures = np.maximum(self.error.diagonal()[1:], _LEAST_CURVATURE)
        units = 1 / np.sqrt(curvatures)
        allowed_rise = np.inf  # in variance
        if keep_z:
            allowed_rise = keep_z**-2 - 1

        def value(form: Array, scaled: Array) -> Array:
            weights = np.append(1, scaled * units)
            return form @ weights @ weights

        def gradient(form: Array, scaled: Array) -> Array:
            weights = np.append(1, scaled * units)
            return 2 * (form @ weights)[..., 1:] * units

        def prices(scaled: Array) -> Array:
            """Each protected contrast's rise in variance, as a share of what is allowed."""
            return (value(self.variance_ratios, scaled) - 1) / allowed_rise

        floor = {
            "type": "ineq",
            "fun": lambda scaled: 1 - prices(scaled),
            "jac": lambda scaled: -gradient(self.variance_ratios, scaled) / allowed_rise,
        }
        unbounded = [(None, None)] * (len(units) - 1)
        zeta_bounds = (0, 1 / units[-1])
        result = minimize(
            lambda scaled: (value(self.error, scaled), gradient(self.error, scaled)),
            np.zeros(len(units)),
            jac=True,
            method="SLSQP",
            bounds=[*unbounded, zeta_bounds],
            constraints=[floor] if keep_z else [],
            options=_SLSQP_OPTIONS,
        )
        # Prices are convex, so this holds the floor whatever the solver's tolerance.
        overshoot = prices(result.x).max(initial=1.0)
        return result.x * units / overshoot
