"""Contrasts that a higher node makes of several contrasts of one run, whose errors are correlated.

Each is traced back to the runs, and estimated there as if the run node had defined it.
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
    """An estimate as `weights` (rows × its t contrasts) on each of some runs.

    Either `each_run` estimates it alone, and they are averaged by precision; or they add up to it.
    """

    weights: Mapping[Results, Array]
    each_run: bool = True

    @classmethod
    def of_run(cls, run: Results, name: str) -> "RunCombination":
        return cls(
            {run: np.array([[1.0 * (c.name == name) for c in run.contrasts if c.kind == "t"]])}
        )

    def at(self, locations: Array) -> Estimate:
        runs = (_estimate(run, rows, locations) for run, rows in self.weights.items())
        return fixed_effects(runs) if self.each_run else weighted_sum((1.0, run) for run in runs)


def _estimate(run: Results, rows: Array, locations: Array) -> Estimate:
    if not (path := run.path.with_name(run.prefix + COVARIANCE)).is_file():
        raise InputError(
            f"The model combines several contrasts of one run, which needs their covariance, and "
            f"{path} is missing. Run the participant level again with this --model."
        )
    stored = read_record(path, Covariance)
    return stored.estimate.combined(rows).at(np.searchsorted(stored.locations, locations))


def share_a_run(inputs: Sequence[RunCombination]) -> bool:
    runs = [run for each in inputs for run in each.weights]
    return len(set(runs)) < len(runs)


def trace(inputs: Sequence[RunCombination], matrix: Array, weights: Array) -> RunCombination:
    """The contrast `weights` of a design `matrix` that has a row for each of the `inputs`."""
    rows_of = defaultdict(list)
    for row, each in enumerate(inputs):
        for run in each.weights:
            rows_of[run].append(row)
    if all(each.each_run for each in inputs):
        alone = {
            run: weights @ pinv(matrix[rows]) @ np.vstack([inputs[r].weights[run] for r in rows])
            for run, rows in rows_of.items()
            if not blind_spots(matrix[rows], weights).any()
        }
        if alone:
            return RunCombination(alone)
    # No run has it all, as for a change between sessions, so the weights are least squares'.
    shares = weights @ pinv(matrix) / [len(each.weights) if each.each_run else 1 for each in inputs]
    parts = {
        run: shares[:, rows] @ np.vstack([inputs[r].weights[run] for r in rows])
        for run, rows in rows_of.items()
    }
    return RunCombination(parts, each_run=False)
