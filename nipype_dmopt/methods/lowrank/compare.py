"""Compare two conditions' responses across subjects, and say in which direction they differ.

In the model of Zhang et al. (2018), a condition's responses are U·Vᵀ: a few *shapes* U, which are
sums of splines, and each voxel's *amplitudes* V. A design is *crowded* if its degrees of freedom
leave room for few shapes a condition. See "LowRankGLM" in docs/methods.md.
"""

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

# What few shapes miss biases all subjects alike, if they share a design. Both are round choices.
_CROWDED = 4  # shapes a condition, or fewer
_SAME_DESIGN = 0.15  # the relative difference of two subjects' XᵀX, or less
# For a latency to mean something, two responses must be alike. Both are round choices.
_LEAST_HEIGHT_RATIO = 0.4
_LEAST_WIDTH_RATIO = 0.6
_P_ROUNDING = 1e-12  # so that a p which equals alpha passes
_TINY = 1e-300  # keeps a divisor above zero


@dataclass(frozen=True)
class LowRankResult:
    """A comparison's selected voxels, its test if one was made, and the model that describes it."""

    selection: Selection
    test: FlipTest | None
    shapes: Array  # U: conditions × splines × rank
    amplitudes: Array  # V: voxels × conditions × rank
    clusters: Array  # each voxel's number, from 1 by falling size; 0 if it is not selected
    is_crowded: bool = False  # whether the design is crowded, and also alike in all subjects

    def coefficients(self, condition: int, voxels: Array | slice = slice(None)) -> Array:
        """A condition's spline coefficients (splines × voxels)."""
        return self.shapes[condition] @ self.amplitudes[voxels, condition].T


def _scores(subject: NormalEquations, basis: SplineBasis, delay: float | None = None) -> Array:
    """A subject's scores (Rao's) for the two conditions' difference: shapes × voxels."""
    weights = score_weights(subject.gram, subject.dof, basis, delay)
    return weights.astype(np.float32) @ subject.cross


def compare(
    subjects: Iterable[NormalEquations],
    basis: SplineBasis,
    graph: Neighbourhood,
    options: LowRankOptions,
    threads: int = 1,
) -> LowRankResult:
    """Find the voxels where the first two conditions' responses differ, and describe them.

    It holds one subject's statistics at a time, and may go through the `subjects` twice.
    """
    total = None
    scores = []
    n_shapes = ENOUGH_SHAPES  # for which every subject has room
    for subject in subjects:
        if total is None:
            total = subject
            first_gram = subject.gram
        else:
            total = total + subject
        last_gram = subject.gram
        n_shapes = min(n_shapes, shapes_with_room(subject.gram, subject.dof, basis))
        scores.append(_scores(subject, basis))
    if total is None:
        raise InputError("There are no subjects to compare.")
    if n_shapes < ENOUGH_SHAPES:  # so few shapes must be centred on the study's usual delay
        delay = usual_delay(total, basis)
        scores = [_scores(subject, basis, delay) for subject in subjects]

    test = None
    significant = None
    is_crowded = False
    if options.selection == "permutation":
        test = sign_flip_test(scores, graph, options, threads)
        significant = test.corrected_p <= options.fwe_alpha + _P_ROUNDING
        design_difference = np.linalg.norm(first_gram - last_gram)
        is_one_design = design_difference < _SAME_DESIGN * np.linalg.norm(first_gram)
        is_crowded = bool(is_one_design and n_shapes <= _CROWDED)
    selection = select(total, len(scores), basis, graph, options, significant)
    shapes, amplitudes = selection.model.factors(selection.state)
    clusters = graph.clusters(selection.selected)
    return LowRankResult(selection, test, shapes, amplitudes, clusters, is_crowded=is_crowded)


def _have_comparable_latencies(peaks: Array, above_half: Array) -> Array:
    """Whether a voxel's two responses have one peak each, of one sign and like height and width.

    `peaks` is 2 × voxels. `above_half` (2 × times × voxels) is the part above half of the peak.
    """
    heights = np.abs(peaks)
    widths = np.count_nonzero(above_half, axis=1)
    crossings = np.count_nonzero(np.diff(above_half > 0, axis=1), axis=1)
    has_one_sign = peaks[0] * peaks[1] > 0
    has_like_heights = heights.min(axis=0) > _LEAST_HEIGHT_RATIO * heights.max(axis=0)
    has_like_widths = widths.min(axis=0) > _LEAST_WIDTH_RATIO * widths.max(axis=0)
    has_single_peaks = (crossings <= 2).all(axis=0)
    return has_one_sign & has_like_heights & has_like_widths & has_single_peaks


def differences(result: LowRankResult, basis: SplineBasis, duration: float) -> tuple[Array, Array]:
    """First minus second condition, in peak height and in latency, of the response to a trial.

    Latency is the centre of the part above half the peak, in seconds, since a plateau has no clear
    time to peak. A deactivation's peak is its trough. Both are zero outside the selection.
    The latency is NaN unless the two responses have one peak each, of one sign and like size.
    """
    lags = basis.response.trial_lags(duration)
    trials = basis.response.trial(lags, duration)
    selected = np.flatnonzero(result.selection.selected)
    height, latency = np.zeros((2, len(result.amplitudes)))
    for block in column_blocks(len(lags), len(selected)):
        voxels = selected[block]
        responses = np.array([trials @ result.coefficients(index, voxels) for index in (0, 1)])
        peak_times = np.abs(responses).argmax(axis=1, keepdims=True)
        peaks = np.take_along_axis(responses, peak_times, axis=1)  # 2 × 1 × voxels
        above_half = np.maximum(responses * np.sign(peaks) - np.abs(peaks) / 2, 0)
        centres = lags @ above_half / np.maximum(above_half.sum(axis=1), _TINY)
        peaks = peaks[:, 0]
        is_comparable = _have_comparable_latencies(peaks, above_half)
        height[voxels] = peaks[0] - peaks[1]
        latency[voxels] = np.where(is_comparable, centres[0] - centres[1], np.nan)
    return height, latency
