"""Small, awkward problems for the optimizer, and its objective as docs/methods.md defines it."""

import numpy as np
from scipy import linalg, optimize

from nipype_dmopt.methods.optimizer.candidates import Candidates
from nipype_dmopt.methods.optimizer.problem import objective

VOLUMES = 11


def awkward_arrays(count=7, n_contrasts=1, volumes=VOLUMES, seed=0):
    """Candidates of three columns, which differ in everything, as `Candidates.of` takes them."""
    rng = np.random.default_rng(seed)
    usual_design = rng.normal(size=(volumes, 3))
    return {
        "designs": usual_design + 0.6 * rng.normal(size=(count, volumes, 3)),
        "snr": rng.normal(0.3, 0.8, size=(count, 3)),
        "contrast": np.eye(n_contrasts, 3) + 0.2 * rng.normal(size=(count, n_contrasts, 3)),
        "weights": rng.uniform(0.4, 1.9, count),
        "phi": rng.uniform(0.1, 0.9, count),
    }


def awkward_candidates(count=7, n_contrasts=1, volumes=VOLUMES, seed=0):
    return Candidates.of(**awkward_arrays(count, n_contrasts, volumes, seed))


def leftover(values, design):
    """What least squares on the `design` leaves of the `values`."""
    return values - design @ np.linalg.pinv(design) @ values


def projector(columns):
    """The same for any columns of one span, whatever their signs and sizes."""
    return columns @ np.linalg.pinv(columns)


def defined_objective(candidates, design, contrasts):
    """G, summed over one candidate and one contrast at a time."""
    volumes, columns = design.shape
    estimators = contrasts.T @ np.linalg.pinv(design)
    total = 0.0
    for index, (weight, phi) in enumerate(zip(candidates.weights, candidates.phi, strict=True)):
        signal = candidates.designs[index] @ candidates.snr[index]
        targets = candidates.contrasts[index] @ candidates.snr[index]
        inflation = 1 + np.sum(leftover(signal, design) ** 2) / (volumes - columns)
        for estimator, target in zip(estimators, targets, strict=True):
            total += weight * 2 * phi * inflation * (estimator @ estimator)
            total += weight * (2 - 2 * phi) * (estimator @ signal - target) ** 2
    return total


def least_by_scipy(problem, constraints, design, contrasts):
    """The least G that BFGS reaches from a design and contrasts that obey the constraints."""
    open_columns = linalg.null_space(constraints.mixing.T)
    open_weights = linalg.null_space(constraints.rules)
    n_in_design = len(design) * open_columns.shape[1]
    n_in_contrasts = open_weights.shape[1] * contrasts.shape[1]

    def value_and_gradient(moves):
        design_move = moves[:n_in_design].reshape(len(design), -1) @ open_columns.T
        contrast_move = open_weights @ moves[n_in_design:].reshape(-1, contrasts.shape[1])
        value, by_design, by_contrast = objective(
            problem, design + design_move, contrasts + contrast_move
        )
        return value, np.append(by_design @ open_columns, open_weights.T @ by_contrast)

    no_moves = np.zeros(n_in_design + n_in_contrasts)
    if not len(no_moves):
        return objective(problem, design, contrasts)[0]
    return optimize.minimize(value_and_gradient, no_moves, jac=True, method="BFGS").fun
