"""Contrasts that a higher node makes of several contrasts of one run, whose errors are correlated.

The nodes are those of a BIDS Stats Model. Each such contrast is traced back to the runs, and
estimated there as if the run node had defined it.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...decompositions import pinv
from ...errors import InputError
from ...glm.estimates import Estimate, fixed_effects, weighted_sum
from ...io.stored.estimates import COVARIANCE, Covariance
from ...io.stored.records import read_record
from ...io.stored.results import Results
from ...model.contrasts import blind_spots


@dataclass(frozen=True)
class RunCombination:
    """An estimate, written in terms of the t contrasts of some runs.

    `weights` has an array (rows × that run's t contrasts) for each run. If `is_averaged`, each run
    estimates the whole of it, and the runs are averaged by precision. Otherwise the runs' parts are
    added.
    """

    weights: Mapping[Results, Array]
    is_averaged: bool = True

    @classmethod
    def of_run(cls, run: Results, name: str) -> "RunCombination":
        """Return the combination that is just one t contrast of one run."""
        t_names = [contrast.name for contrast in run.contrasts if contrast.kind == "t"]
        is_named = [t_name == name for t_name in t_names]
        return cls({run: np.array([is_named], float)})

    def estimate(self, locations: Array) -> Estimate:
        """Estimate it at some locations, reading one run at a time."""
        estimates = (_run_estimate(run, rows, locations) for run, rows in self.weights.items())
        if self.is_averaged:
            return fixed_effects(estimates)
        return weighted_sum((1.0, estimate) for estimate in estimates)


def _run_estimate(run: Results, rows: Array, locations: Array) -> Estimate:
    """Estimate some `rows` of weights on one run's t contrasts, from their stored covariance."""
    path = run.path.with_name(run.prefix + COVARIANCE)
    if not path.is_file():
        raise InputError(
            f"The model combines several contrasts of one run, which needs their covariance, and "
            f"{path} is missing. Run the participant level again with this --model."
        )
    stored = read_record(path, Covariance)
    places = np.searchsorted(stored.locations, locations)
    return stored.estimate.combined(rows).at(places)


def share_a_run(inputs: Sequence[RunCombination]) -> bool:
    """Say whether any run has a part in two of the inputs, whose errors are then correlated."""
    runs = [run for combination in inputs for run in combination.weights]
    return len(set(runs)) < len(runs)


def trace_to_runs(
    inputs: Sequence[RunCombination], matrix: Array, weights: Array
) -> RunCombination:
    """Express a higher node's contrast as weights on the runs' own contrasts.

    The design `matrix` X has a row for each of the `inputs`, and the contrast's `weights` C are
    rows × its columns. Let Xᵣ be the rows whose inputs draw on run r, and Wᵣ those inputs' weights
    on it. Each run that can estimate the contrast alone gets the weights C·Xᵣ⁺·Wᵣ.

    If no run can, as for a change between sessions, the inputs get the weights C·X⁺ of least
    squares. An input that is an average shares its weight equally among its runs.
    """
    rows_by_run = defaultdict(list)
    for row, combination in enumerate(inputs):
        for run in combination.weights:
            rows_by_run[run].append(row)

    def input_weights(run: Results) -> Array:
        return np.vstack([inputs[row].weights[run] for row in rows_by_run[run]])

    run_weights = {}
    if all(combination.is_averaged for combination in inputs):
        for run, rows in rows_by_run.items():
            if not blind_spots(matrix[rows], weights).any():
                run_weights[run] = weights @ pinv(matrix[rows]) @ input_weights(run)
    if run_weights:
        return RunCombination(run_weights)

    divisors = []
    for combination in inputs:
        divisors.append(len(combination.weights) if combination.is_averaged else 1)
    shares = weights @ pinv(matrix) / divisors
    for run, rows in rows_by_run.items():
        run_weights[run] = shares[:, rows] @ input_weights(run)
    return RunCombination(run_weights, is_averaged=False)
