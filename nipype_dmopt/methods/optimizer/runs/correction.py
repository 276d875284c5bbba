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
    """For weights x = (w, λ), the expected error `x @ error @ x - 2 * pull @ x` and a constant,
    and each protected contrast's relative rise in variance, `x @ prices[i] @ x`.
    """

    error: Array
    pull: Array
    prices: Array

    def best(self, keep_z: float | None = None) -> Array:
        """The weights of least expected error at which every contrast keeps `keep_z` of its z."""
        unit = 1 / np.sqrt(np.maximum(self.error.diagonal(), 1e-12))
        error, pull = self.error * np.outer(unit, unit), self.pull * unit
        allowed = keep_z**-2 - 1 if keep_z else np.inf
        prices = self.prices * np.outer(unit, unit) / allowed
        floor = {
            "type": "ineq",
            "fun": lambda x: 1 - prices @ x @ x,
            "jac": lambda x: -2 * prices @ x,
        }
        found = minimize(
            lambda x: (x @ error @ x - 2 * pull @ x, 2 * (error @ x - pull)),
            np.zeros(len(unit)),
            jac=True,
            method="SLSQP",
            bounds=[(None, None)] * (len(unit) - 1) + [(0, 1 / unit[-1])],
            constraints=[floor] if keep_z else [],
            options={"ftol": 1e-13, "maxiter": 300},
        ).x
        # Whatever the solver's tolerance, the floor holds.
        return found * unit / np.sqrt((prices @ found @ found).max(initial=1.0))

    def worthwhile(self, keep_z: float, cost: float) -> Array:
        """The best weights, or none where the error would not fall by more than a fixed `cost`.

        They fade in up to twice the cost, so that like designs get like corrections.
        """
        weights = self.best(keep_z)
        fall = 2 * self.pull @ weights - weights @ self.error @ weights
        return weights * np.clip(fall / max(cost, 1e-9) - 1, 0, 1)
