"""How a design performs on each candidate (eq. 31–39), in theory and by simulation.

Equations and propositions are those of Pendse et al. (2010). Each of m *candidates* is a model that
might be true. It has a signal h over the n volumes, and a true contrast value ℓ, its *target*. Both
are in noise SDs. The design Z has p columns. See "The paper's problem" in docs/methods.md.
"""

import numpy as np

from ...arrays import Array, decompose, project_out
from .candidates import Candidates

_DRAWS_AT_ONCE = 500  # limits memory; another value would deal the same random numbers differently
_ROC_POINTS = 101  # false positive rates in steps of 1 %
_ROC_STRENGTHS = (1, 2, 3)  # multiples of the candidate's SNR
_NEGLIGIBLE = 1e-6  # of a null signal's size; a stray part this small is rounding
_TINY = 1e-300  # keeps a divisor above zero


class Performance:
    """One `contrast` (p) of a `design` (n × p), against a set of candidates.

    `contrast_index` says which of the candidates' contrasts it is meant to estimate. The
    `estimator` (n) is u = Z(ZᵀZ)⁻¹c, and its `variance` under white noise is ‖u‖².
    """

    def __init__(
        self, candidates: Candidates, design: Array, contrast: Array, contrast_index: int = 0
    ) -> None:
        self.candidates = candidates
        self.contrast_index = contrast_index
        self.basis, back = decompose(design)
        self.estimator = self.basis @ (back.T @ contrast)
        self.variance = float(self.estimator @ self.estimator)
        n_volumes, rank = self.basis.shape
        self.dof = n_volumes - rank

    def table(self) -> dict[str, Array]:
        """Each candidate's bias, variance and least expected t, for its signal h and target ℓ.

        contrast_bias    C_b  = (uᵀh − ℓ)/ℓ, or uᵀh where ℓ is 0                 (eq. 31)
        variance_bias    V_b  = ‖what Z leaves of h‖²/(n − p)                    (eq. 32)
        variance_change  CV_Δ = ‖u‖²·(1 + V_b)/(the true model's variance) − 1   (eq. 33)
        t_bound          E(T) ≥ uᵀh/√(‖u‖²·(1 + V_b))                            (eq. 39)
        """
        signals = self.candidates.signals
        target = self.candidates.targets[:, self.contrast_index]
        best_variance = self.candidates.best_variance[:, self.contrast_index]
        expected = self.estimator @ signals
        variance_bias = np.sum(project_out(signals, self.basis) ** 2, axis=0) / self.dof
        estimated_variance = self.variance * (1 + variance_bias)
        with np.errstate(divide="ignore"):
            variance_change = estimated_variance / best_variance - 1
        return {
            "target": target,
            "contrast_bias": (expected - target) / np.where(target != 0, target, 1),
            "variance_bias": variance_bias,
            "variance_change": variance_change,
            "t_bound": expected / np.sqrt(estimated_variance),
        }

    def simulate(self, signals: Array, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Estimates and t (draws × signals) for the `signals` (n × signals) plus white noise."""
        misfit = project_out(signals, self.basis)
        misfit_squares = np.sum(misfit**2, axis=0)
        expected = self.estimator @ signals
        estimates = []
        t_values = []
        for start in range(0, draws, _DRAWS_AT_ONCE):
            n_draws = min(_DRAWS_AT_ONCE, draws - start)
            noise = rng.standard_normal((len(signals), n_draws))
            residuals = project_out(noise, self.basis)
            # ‖residuals + misfit‖², expanded so that each draw serves all signals.
            noise_squares = np.sum(residuals**2, axis=0)[:, None]
            squares = noise_squares + 2 * residuals.T @ misfit + misfit_squares
            estimate = (self.estimator @ noise)[:, None] + expected
            estimates.append(estimate)
            t_values.append(estimate / np.sqrt(self.variance * squares / self.dof))
        return np.vstack(estimates), np.vstack(t_values)

    def monte_carlo(self, draws: int, rng: np.random.Generator) -> dict[str, Array]:
        """Each candidate's simulated mean and SD of the estimate, and its mean t."""
        estimates, t_values = self.simulate(self.candidates.signals, draws, rng)
        return {
            "simulated_mean": estimates.mean(axis=0),
            "simulated_sd": estimates.std(axis=0),
            "simulated_t": t_values.mean(axis=0),
        }

    def null_signals(self) -> Array:
        """Each candidate's signal (n × m) without the part that the contrast measures."""
        contrasts = self.candidates.contrasts[:, self.contrast_index]
        snr = self.candidates.snr
        squared_norms = np.maximum(np.sum(contrasts**2, axis=1), _TINY)
        along_contrast = np.sum(contrasts * snr, axis=1) / squared_norms
        null_snr = snr - along_contrast[:, None] * contrasts
        return np.einsum("mnq,mq->nm", self.candidates.designs, null_snr)

    def roc(self, draws: int, rng: np.random.Generator) -> dict[str, Array]:
        """ROC curves of the most biased candidate against its own null, at 1 to 3 times its SNR."""
        table = self.table()
        target = table["target"]
        bias = np.where(target != 0, np.abs(table["contrast_bias"]), -1)
        worst = int(np.argmax(bias))
        null = self.null_signals()[:, worst]
        effect = self.candidates.signals[:, worst] - null
        signals = null[:, None] + np.outer(effect, _ROC_STRENGTHS)

        sign = np.sign(target[worst])  # the test is one-sided, in the direction of the effect
        _, null_t = self.simulate(null[:, None], draws, rng)
        _, effect_t = self.simulate(signals, draws, rng)
        false_positive_rates = np.linspace(0, 1, _ROC_POINTS)
        thresholds = np.quantile(sign * null_t[:, 0], 1 - false_positive_rates)
        is_detected = sign * effect_t >= thresholds[:, None, None]
        true_positive_rates = is_detected.mean(axis=1)  # thresholds × strengths

        curves = {"threshold": thresholds, "false_positive_rate": false_positive_rates}
        for strength, rates in zip(_ROC_STRENGTHS, true_positive_rates.T, strict=True):
            curves[f"true_positive_rate_{strength}x"] = rates
        return curves

    def is_central(self) -> bool:
        """Whether t follows Student's t under every candidate's null (Proposition 9.3).

        That needs each null signal to reach neither the estimate nor the residuals.
        """
        null = self.null_signals()
        bias = self.estimator @ null / np.sqrt(self.variance)
        misfit_squares = np.sum(project_out(null, self.basis) ** 2, axis=0)
        stray = np.sqrt(bias**2 + misfit_squares)
        tolerance = _NEGLIGIBLE * (1 + np.linalg.norm(null, axis=0))
        return bool((stray <= tolerance).all())
