"""Items 3 to 5 of "Task designs" in docs/methods.md, with dense matrices and every option."""

from itertools import combinations

import numpy as np
from scipy import linalg, optimize

from nipype_dmopt.model.events import convolve_all, typical_duration
from nipype_dmopt.model.hrf import canonical, in_units

from .optimizer_cases import leftover


def main_departures(members, centre, most):
    """Item 3, from samples × members and samples: a, b, and the members' weights in ψ."""
    shares = centre @ members / (centre @ centre)
    departures = (members - np.outer(centre, shares)) / np.linalg.norm(centre)
    _, sizes, right = linalg.svd(departures, full_matrices=False)
    count = min(most, np.sum(sizes > 0.001 * np.sqrt(len(shares))))
    return shares, right[:count].T * sizes[:count], right[:count].T / sizes[:count]


def whitened_trial(response, duration):
    """One trial's response at each second, less 0.6 times that of the second before."""
    seconds = np.arange(-20.0, 60 + duration)
    return response.trial(seconds, duration) - 0.6 * response.trial(seconds - 1, duration)


class DenseTask:
    """One run's ordinary and corrected estimators, as rows that multiply whitened data."""

    def __init__(self, experiment, design, family, weighting, n_free=2):
        conditions = experiment.conditions
        self.count = len(conditions)
        self.noise = weighting.noise
        self.whitening = weighting.whiten(np.eye(len(design.kept))[design.kept])
        self.design = self.whitening @ design.matrix
        self.ordinary = np.linalg.pinv(self.design)

        duration = typical_duration(conditions)
        family = in_units(family, duration)
        members = whitened_trial(family, duration)
        centre = whitened_trial(canonical(), duration)[:, 0]
        shares, self.amounts, weights = main_departures(members, centre, max(n_free, 8))
        by_member = convolve_all(conditions, family, experiment.frame_times)
        by_member = np.tensordot(self.whitening, by_member, 1)
        of_centre = self.design[:, : self.count, None] * shares
        shapes = (by_member - of_centre) @ weights
        self.signals = of_centre + shapes @ self.amounts.T  # rows × conditions × members
        self.free = np.hstack([shapes[:, :, shape] for shape in range(n_free)])

        larger = np.linalg.pinv(np.hstack([self.design, self.free]))
        of_shapes = np.split(larger[len(self.ordinary) :], n_free)
        to_unbiased = larger[: self.count] - self.ordinary[: self.count]
        self.directions = np.stack([*of_shapes, to_unbiased], axis=-1)

        self.rho = np.array([np.sqrt(np.mean(kind.amplitudes**2)) for kind in conditions])
        self.tau = np.array([kind.amplitudes.mean() for kind in conditions]) / self.rho**2
        peaks = [canonical().peak(np.median(kind.durations))[0] for kind in conditions]
        self.heights = self.rho * peaks

    def standard_errors(self, estimators):
        return np.sqrt(estimators**2 @ self.noise)

    def z_at(self, snr):
        """Each condition's ordinary z, if one trial peaks at `snr` noise SDs."""
        return snr / self.heights / self.standard_errors(self.ordinary[: self.count])

    def corrected(self, numbers):
        """Item 4: all columns' estimators, of which only the conditions' change."""
        estimators = self.ordinary.copy()
        estimators[: self.count] += self.directions @ numbers
        return estimators

    def cases(self, k):
        """Condition k's signals alone and together, and what its estimate should be in them."""
        together = self.rho[k] * np.einsum("tcm,c->tm", self.signals, self.tau)
        truth = np.repeat([1, self.rho[k] * self.tau[k]], together.shape[1])
        return np.hstack([self.signals[:, k], together]), truth

    def squared_error(self, k, estimator):
        signals, truth = self.cases(k)
        return np.mean((estimator @ signals - truth) ** 2)

    def objective(self, k, estimator, z):
        variance_ratio = np.sum(estimator**2) / np.sum(self.ordinary[k] ** 2)
        return variance_ratio + z**2 * self.squared_error(k, estimator)

    def least_objective(self, k, z):
        """The objective of the best change to condition k's estimator that keeps it unbiased."""
        signals, truth = self.cases(k)
        ordinary = self.ordinary[k]
        visible = leftover(signals, self.design)
        penalty = len(truth) / z**2 / np.sum(ordinary**2)
        normal_matrix = visible @ visible.T + penalty * np.eye(len(visible))
        change = np.linalg.solve(normal_matrix, visible @ (truth - ordinary @ signals))
        return self.objective(k, ordinary + change, z)

    def best_numbers(self, z, named, contrast_rows=(), keep_z=None):
        """Item 5: the ξs and ζ."""
        alone = np.eye(len(self.ordinary))[named]
        differences = [first - second for first, second in combinations(alone, 2)]
        protected = np.array([*contrast_rows, *alone, *differences])
        usual_errors = self.standard_errors(protected @ self.ordinary)

        def mean_objective(numbers):
            estimators = self.corrected(numbers)
            return np.mean([self.objective(k, estimators[k], z[k]) for k in named])

        def z_to_spare(numbers):
            errors = self.standard_errors(protected @ self.corrected(numbers))
            return usual_errors / errors - (keep_z or 0)

        n_shapes = self.directions.shape[2] - 1
        return optimize.minimize(
            mean_objective,
            np.zeros(n_shapes + 1),
            method="SLSQP",
            bounds=[(None, None)] * n_shapes + [(0, 1)],
            constraints={"type": "ineq", "fun": z_to_spare},
            options={"ftol": 1e-12},
        ).x
