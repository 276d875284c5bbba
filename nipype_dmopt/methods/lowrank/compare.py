"""Compare two conditions across subjects, and say in which direction they differ."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, column_blocks
from ...errors import InputError
from ...model.splines import SplineBasis
from ...options.lowrank import LowRankOptions
from .graph import Graph
from .permutation import Test, score_weights, sign_flip_test
from .selection import Selection, select
from .statistics import Statistics


@dataclass(frozen=True)
class Comparison:
    """`shapes` U is K × L × P and `amplitudes` V is J × K × P."""

    selection: Selection
    test: Test | None
    shapes: Array
    amplitudes: Array
    clusters: Array

    def coefficients(self, condition: int, voxels: Array | slice = slice(None)) -> Array:
        """A condition's spline coefficients (L × voxels)."""
        return self.shapes[condition] @ self.amplitudes[voxels, condition].T


def compare(
    subjects: Iterable[Statistics],
    basis: SplineBasis,
    graph: Graph,
    options: LowRankOptions,
    threads: int = 1,
) -> Comparison:
    """Holds one subject's statistics at a time."""
    total, scores = None, []
    for subject in subjects:
        total = subject if total is None else total + subject
        scores.append(
            (score_weights(subject.gram, subject.dof, basis) @ subject.cross).astype(np.float32)
        )
    if total is None:
        raise InputError("There are no subjects to compare.")
    test = (
        sign_flip_test(scores, graph, options, threads)
        if options.selection == "permutation"
        else None
    )
    significant = None if test is None else test.corrected_p <= options.fwe_alpha + 1e-12
    chosen = select(total, len(scores), basis, graph, options, significant)
    return Comparison(
        chosen, test, *chosen.model.factors(chosen.state), graph.clusters(chosen.selected)
    )


def differences(found: Comparison, basis: SplineBasis, duration: float) -> tuple[Array, Array]:
    """First minus second condition, in peak height and in latency, of the response to a trial.

    Latency is the centre of the part above half the peak, since a plateau has no clear time to
    peak. A deactivation's peak is its trough. Both are zero outside the selection.
    """
    lags = basis.response.trial_lags(duration)
    trials, voxels = basis.response.trial(lags, duration), np.flatnonzero(found.selection.selected)
    height, latency = np.zeros((2, len(found.amplitudes)))
    for block in column_blocks(len(lags), len(voxels)):
        pair = np.array([trials @ found.coefficients(k, voxels[block]) for k in (0, 1)])
        peaks = np.take_along_axis(pair, np.abs(pair).argmax(axis=1)[:, None], axis=1)
        above = np.maximum(pair * np.sign(peaks) - np.abs(peaks) / 2, 0)
        centres = lags @ above / np.maximum(above.sum(axis=1), 1e-300)
        height[voxels[block]], latency[voxels[block]] = (
            peaks[0, 0] - peaks[1, 0],
            centres[0] - centres[1],
        )
    return height, latency
