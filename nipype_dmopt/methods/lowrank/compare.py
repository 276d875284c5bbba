"""Compare two conditions across subjects, and say in which direction they differ."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, column_blocks
from ...errors import InputError
from ...glm.normal_equations import NormalEquations
from ...inference.neighbours import Neighbourhood
from ...inference.sign_flips import FlipTest
from ...model.splines import SplineBasis
from ...options.lowrank import LowRankOptions
from .permutation import ENOUGH_SHAPES, score_weights, shapes_with_room, sign_flip_test, usual_delay
from .selection import Selection, select

_CROWDED, _ALIKE = 4, 0.15  # shapes a condition; and the relative difference of two subjects' XᵀX
_WEAKEST, _NARROWEST = 0.4, 0.6  # ratios of height and width, for a latency to mean something


@dataclass(frozen=True)
class LowRankResult:
    """`shapes` U is K × L × P and `amplitudes` V is J × K × P."""

    selection: Selection
    test: FlipTest | None
    shapes: Array
    amplitudes: Array
    clusters: Array
    is_crowded: bool = False  # and alike in all subjects

    def coefficients(self, condition: int, voxels: Array | slice = slice(None)) -> Array:
        """A condition's spline coefficients (L × voxels)."""
        return self.shapes[condition] @ self.amplitudes[voxels, condition].T


def compare(
    subjects: Iterable[NormalEquations],
    basis: SplineBasis,
    graph: Neighbourhood,
    options: LowRankOptions,
    threads: int = 1,
) -> LowRankResult:
    """Holds one subject's statistics at a time, and may go through them twice."""

    def score(subject: NormalEquations, delay: float | None = None) -> Array:
        return (
            score_weights(subject.gram, subject.dof, basis, delay).astype(np.float32)
            @ subject.cross
        )

    total, scores, grams, room = None, [], list[Array](), ENOUGH_SHAPES
    for subject in subjects:
        total = subject if total is None else total + subject
        room = min(room, shapes_with_room(subject.gram, subject.dof, basis))
        scores.append(score(subject))
        grams = [*grams[:1], subject.gram]
    if total is None:
        raise InputError("There are no subjects to compare.")
    if room < ENOUGH_SHAPES:
        delay = usual_delay(total, basis)
        scores = [score(subject, delay) for subject in subjects]
    alike = np.linalg.norm(grams[0] - grams[-1]) < _ALIKE * np.linalg.norm(grams[0])
    test = (
        sign_flip_test(scores, graph, options, threads)
        if options.selection == "permutation"
        else None
    )
    significant = None if test is None else test.corrected_p <= options.fwe_alpha + 1e-12
    chosen = select(total, len(scores), basis, graph, options, significant)
    return LowRankResult(
        chosen,
        test,
        *chosen.model.factors(chosen.state),
        graph.clusters(chosen.selected),
        bool(test and alike and room <= _CROWDED),
    )


def differences(found: LowRankResult, basis: SplineBasis, duration: float) -> tuple[Array, Array]:
    """First minus second condition, in peak height and in latency, of the response to a trial.

    Latency is the centre of the part above half the peak, since a plateau has no clear time to
    peak. A deactivation's peak is its trough. Both are zero outside the selection.
    The latency is NaN unless the two responses have one peak each, of one sign and like size.
    """
    lags = basis.response.trial_lags(duration)
    trials, voxels = basis.response.trial(lags, duration), np.flatnonzero(found.selection.selected)
    height, latency = np.zeros((2, len(found.amplitudes)))
    for block in column_blocks(len(lags), len(voxels)):
        pair = np.array([trials @ found.coefficients(k, voxels[block]) for k in (0, 1)])
        peaks = np.take_along_axis(pair, np.abs(pair).argmax(axis=1)[:, None], axis=1)
        above = np.maximum(pair * np.sign(peaks) - np.abs(peaks) / 2, 0)
        centres = lags @ above / np.maximum(above.sum(axis=1), 1e-300)
        sizes, widths = np.abs(peaks[:, 0]), np.count_nonzero(above, axis=1)
        alike = (peaks[0, 0] * peaks[1, 0] > 0) & (sizes.min(axis=0) > _WEAKEST * sizes.max(axis=0))
        alike &= widths.min(axis=0) > _NARROWEST * widths.max(axis=0)
        alike &= (np.count_nonzero(np.diff(above > 0, axis=1), axis=1) <= 2).all(axis=0)
        height[voxels[block]] = peaks[0, 0] - peaks[1, 0]
        latency[voxels[block]] = np.where(alike, centres[0] - centres[1], np.nan)
    return height, latency
