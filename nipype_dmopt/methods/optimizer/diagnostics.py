"""How a design performs on each candidate (eq. 31–39), in theory and by simulation."""

import numpy as np

from ...arrays import Array, decompose, project_out
from .candidates import Candidates


class Performance:
    """One contrast of a design, against a set of candidates."""

    def __init__(
        self, candidates: Candidates, design: Array, contrast: Array, which: int = 0
    ) -> None:
        self.candidates, self.which = candidates, which
        self.basis, back = decompose(design)
        self.estimator = self.basis @ (back.T @ contrast)
        self.variance = float(self.estimator @ self.estimator)
        self.dof = self.basis.shape[0] - self.basis.shape[1]

    def table(self) -> dict[str, Array]:
        """For each candidate: C_b, V_b, CV_Δ and the lower bound on E(T)."""
        signals, target = self.candidates.signals, self.candidates.targets[:, self.which]
        expected = self.estimator @ signals
        variance_bias = np.sum(project_out(signals, self.basis) ** 2, axis=0) / self.dof
        estimated = self.variance * (1 + variance_bias)
        with np.errstate(divide="ignore"):
            change = estimated / self.candidates.best_variance[:, self.which] - 1
        return {
            "target": target,
            "contrast_bias": (expected - target) / np.where(target != 0, target, 1),
            "variance_bias": variance_bias,
            "variance_change": change,
            "t_bound": expected / np.sqrt(estimated),
        }

    def simulate(self, signals: Array, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Estimates and t (draws × signals) from fitting each signal plus white noise."""
        misfit = project_out(signals, self.basis)
        estimates, ts = [], []
        for at in range(0, draws, 500):
            noise = rng.standard_normal((len(signals), min(500, draws - at)))
            left = project_out(noise, self.basis)
            squares = (
                np.sum(left**2, axis=0)[:, None] + 2 * left.T @ misfit + np.sum(misfit**2, axis=0)
            )
            estimates.append((self.estimator @ noise)[:, None] + self.estimator @ signals)
            ts.append(estimates[-1] / np.sqrt(self.variance * squares / self.dof))
        return np.vstack(estimates), np.vstack(ts)

    def monte_carlo(self, draws: int, rng: np.random.Generator) -> dict[str, Array]:
        estimates, ts = self.simulate(self.candidates.signals, draws, rng)
        return {
            "simulated_mean": estimates.mean(axis=0),
            "simulated_sd": estimates.std(axis=0),
            "simulated_t": ts.mean(axis=0),
        }

    def null_signals(self) -> Array:
        """Each candidate's signal (n × m) without the part that the contrast measures."""
        contrasts, snr = self.candidates.contrasts[:, self.which], self.candidates.snr
        along = np.sum(contrasts * snr, axis=1) / np.maximum(np.sum(contrasts**2, axis=1), 1e-300)
        return np.einsum("mnq,mq->nm", self.candidates.designs, snr - along[:, None] * contrasts)

    def roc(self, draws: int, rng: np.random.Generator) -> dict[str, Array]:
        """ROC curves of the most biased candidate against its own null, at 1 to 3 times its SNR."""
        table = self.table()
        worst = int(np.argmax(np.where(table["target"] != 0, np.abs(table["contrast_bias"]), -1)))
        null = self.null_signals()[:, worst]
        signals = null[:, None] + np.outer(self.candidates.signals[:, worst] - null, [1, 2, 3])
        sign = np.sign(table["target"][worst])
        under_null = sign * self.simulate(null[:, None], draws, rng)[1][:, 0]
        ts = sign * self.simulate(signals, draws, rng)[1]
        rates = np.linspace(0, 1, 101)
        thresholds = np.quantile(under_null, 1 - rates)
        hits = (ts[None] >= thresholds[:, None, None]).mean(axis=1)
        curves = {f"true_positive_rate_{k + 1}x": hits[:, k] for k in range(3)}
        return {"threshold": thresholds, "false_positive_rate": rates, **curves}

    def is_central(self) -> bool:
        """Whether t follows Student's t under every candidate's null (Proposition 9.3)."""
        null = self.null_signals()
        bias = self.estimator @ null / np.sqrt(self.variance)
        stray = np.sqrt(bias**2 + np.sum(project_out(null, self.basis) ** 2, axis=0))
        return bool((stray <= 1e-6 * (1 + np.linalg.norm(null, axis=0))).all())
