"""Choose one correction for all of a run's regressors.

Give each regressor k a few shape columns, and let sⱼₖ be the unbiased estimator of shape j's
coefficient, fₖ that of the regressor's own, and uₖ its ordinary estimator. The corrected one is

    uₖ + Σⱼ wⱼ sⱼₖ + λ (fₖ − uₖ),    0 ≤ λ ≤ 1.

Within those shapes, sⱼₖ sees condition k's amplitude times a number that all conditions share, and
fₖ has no cross-talk. So with one w and λ for all k, a contrast that is truly zero has 1 − λ times
the ordinary design's bias. Weights of its own for each regressor would give it a bias that has the
same sign in every subject, which a group test finds.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from ....arrays import Array


@dataclass(frozen=True)
class Tradeoff:
    """Quadratic forms in (1, w, λ): the expected `error`, and each protected contrast's variance
    over its ordinary one, `variance_ratios[i]`.
    """

    error: Array
    variance_ratios: Array

    def best(self, keep_z: float | None = None) -> Array:
        """The (w, λ) of least expected error at which every contrast keeps `keep_z` of its z."""
        unit = 1 / np.sqrt(np.maximum(self.error.diagonal()[1:], 1e-12))
        allowed = keep_z**-2 - 1 if keep_z else np.inf

        def value(form: Array, x: Array) -> Array:
            return form @ np.append(1, x * unit) @ np.append(1, x * unit)

        def gradient(form: Array, x: Array) -> Array:
            return 2 * (form @ np.append(1, x * unit))[..., 1:] * unit

        floor = {
            "type": "ineq",
            "fun": lambda x: 1 - (value(self.variance_ratios, x) - 1) / allowed,
            "jac": lambda x: -gradient(self.variance_ratios, x) / allowed,
        }
        found = minimize(
            lambda x: (value(self.error, x), gradient(self.error, x)),
            np.zeros(len(unit)),
            jac=True,
            method="SLSQP",
            bounds=[(None, None)] * (len(unit) - 1) + [(0, 1 / unit[-1])],
            constraints=[floor] if keep_z else [],
            options={"ftol": 1e-13, "maxiter": 300},
        ).x
        # Prices are convex, so this holds the floor whatever the solver's tolerance.
        return found * unit / ((value(self.variance_ratios, found) - 1) / allowed).max(initial=1.0)
