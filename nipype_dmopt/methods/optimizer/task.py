"""Optimise a run's own design over a family of responses.

The result is the ordinary design plus a few columns. Its contrasts are unchanged, and it has
exact gain and no cross-talk when the response is the family's centre.
"""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, decompose, independent_columns, project_out
from ...glm.residualize import Residualizer
from ...glm.whiten import Whitener
from ...model.design import Design, Experiment, RunShape
from ...model.events import Condition
from ...model.families import delayed
from ...model.hrf import canonical
from ...options.first_level import FamilyOptions
from .constraints import Constraints
from .direct import lower_bound, solve_direct
from .problem import Problem
from .span import Ridge, SpanProblem

DELAYS = tuple(np.linspace(-4, 4, 17).tolist())
_TOGETHER = 0.5  # the correlation between conditions' amplitudes that the candidates allow for
_SHARE_OF_DOF = 0.2  # the most that added columns may take
_SNR_LADDER = [float(f"{snr:.3g}") for snr in np.geomspace(0.02, 2, 127)]


@dataclass(frozen=True)
class TaskSolution:
    """An optimised design. `z_kept` is each condition's z, relative to the ordinary design's."""

    design: Design
    snr: float
    z_kept: dict[str, float]
    objective: float
    lower_bound: float


def _trial_height(condition: Condition) -> float:
    size = np.sqrt(np.mean(condition.amplitudes**2))
    return float(canonical().peak(condition.median_duration)[0] * size)


def _compress(signals: Array) -> tuple[Array, Array]:
    """A few signals and targets with the same second moments as a whole family with target 1."""
    stacked = np.vstack([signals, np.ones(signals.shape[1])])
    wide = len(stacked) < stacked.shape[1]
    values, vectors = np.linalg.eigh(stacked @ stacked.T if wide else stacked.T @ stacked)
    keep = values > 1e-7 * values[-1]
    reduced = vectors[:, keep] * np.sqrt(values[keep]) if wide else stacked @ vectors[:, keep]
    reduced /= np.sqrt(signals.shape[1])
    return reduced[:-1], reduced[-1]


def _variances(covariance: Array) -> Array:
    """Of each coefficient (on the diagonal), and of each difference of two."""
    own = covariance.diagonal()
    return own[:, None] + own - 2 * covariance + np.diag(own)


class TaskOptimizer:
    """One run's candidates. The first columns of `design` are its conditions under `centre`.

    Each condition's candidates have target 1 for its own estimator and 0 for the others'. In
    further candidates all conditions respond at once, with one shape, as they do in a real voxel.
    """

    def __init__(
        self, experiment: Experiment, design: Design, family: RunShape, centre: RunShape
    ) -> None:
        self.experiment, self.design, self.others = experiment, design, experiment.other_columns
        kept, times = experiment.kept, experiment.frame_times
        raw = design.matrix[:, : len(experiment.conditions)]
        self.usable = independent_columns(raw[kept], self.others[kept])
        self.conditions = [experiment.conditions[index] for index in self.usable]
        self.heights = np.array([_trial_height(condition) for condition in self.conditions])
        self.fixed = raw[:, self.usable] / self.heights
        late = centre.map(lambda response: delayed(response, DELAYS))
        self.late = [late.regressors(condition, times) for condition in self.conditions]
        self.signals: list[Array] = []
        self.targets: list[Array] = []
        together = np.zeros(1)
        for condition, height, own in zip(
            self.conditions, self.heights, np.eye(len(self.usable)), strict=True
        ):
            members = family.regressors(condition, times) / height
            self._add(members, own, 1 - _TOGETHER)
            together = together + members
        if self.usable:
            self._add(together, np.ones(len(self.usable)), _TOGETHER)

    def _add(self, members: Array, targets: Array, weight: float) -> None:
        signal, target = _compress(members)
        self.signals.append(np.sqrt(weight) * signal)
        self.targets.append(np.sqrt(weight) * np.outer(target, targets))

    def solve(self, rho: float, options: FamilyOptions) -> TaskSolution:
        """The best design for AR(1) noise of coefficient `rho`.

        The SNR is one trial's peak over the noise SD. Where none is given, it is the highest at
        which every condition, and every difference of two, keeps `keep_z` of its z when the
        ordinary design is right.
        """
        kept, count = self.experiment.kept, len(self.usable)
        space = Residualizer(Whitener.of(rho, rho, kept), kept, self.others)
        fixed, signals = np.hsplit(space(np.hstack([self.fixed, *self.signals])), [count])
        weights = np.ones(signals.shape[1])
        span = SpanProblem(
            Problem(signals, np.vstack(self.targets), weights, weights, 1.0, space.volumes), fixed
        )
        room = min(
            options.added_columns * count,
            int(_SHARE_OF_DOF * (space.volumes - count)),
            len(span.energy),
        )
        constraints = Constraints.first_columns(fixed, count + room, np.eye(count))
        units = np.outer(self.heights, self.heights)
        ordinary = _variances(np.linalg.inv(fixed.T @ fixed) / units)

        def too_dear(snr: float) -> bool:
            ridge = Ridge(span.with_noise_weight(snr**-2), constraints)
            estimators = ridge.estimators(ridge.evaluate(lower_bound(ridge)[0])[2])
            return bool(
                (ordinary < options.keep_z**2 * _variances(estimators.T @ estimators / units)).any()
            )

        snr = options.snr or _SNR_LADDER[max(bisect_left(_SNR_LADDER, True, key=too_dear) - 1, 0)]
        scaled = span.with_noise_weight(snr**-2)  # the same optimum as scaling every signal
        found = solve_direct(scaled.problem, constraints, polish=False, span=scaled)
        variances = (
            np.linalg.inv(found.design.T @ found.design).diagonal()[:count] / units.diagonal()
        )
        shares = np.sqrt(ordinary.diagonal() / variances)
        return TaskSolution(
            self.design.with_columns(space.restore(found.design[:, count:]), "optimized"),
            snr,
            {c.name: float(share) for c, share in zip(self.conditions, shares, strict=True)},
            found.objective * snr**2,
            found.lower_bound * snr**2,
        )

    def profile(self, design: Design, rho: float, snr: float) -> tuple[Array, Array]:
        """The conditions' mean gain and expected estimated variance at each of `DELAYS`.

        The variance includes what the misfit adds at this `snr`.
        """
        white = Whitener.of(rho, rho, design.kept)(
            np.hstack([design.matrix, *self.late])[design.kept]
        )
        matrix, late = np.hsplit(white, [len(design.names)])
        basis, back = decompose(matrix)
        dof, gains, variances = basis.shape[0] - basis.shape[1], [], []
        for row, signals, height in zip(
            back[self.usable], np.hsplit(late, len(self.usable)), self.heights, strict=True
        ):
            misfit = np.sum(project_out(signals, basis) ** 2, axis=0) * (snr / height) ** 2
            gains.append(row @ basis.T @ signals)
            variances.append(row @ row * (1 + misfit / dof))
        return np.mean(gains, axis=0), np.mean(variances, axis=0)


def z_kept_under(design: Design, added: Array, columns: list[int], whiten: Whitener) -> Array:
    """The share of z that some columns keep under this noise, for having the `added` ones."""
    white = whiten(design.matrix[design.kept])
    plain, ours = (
        np.sum(decompose(matrix)[1][columns] ** 2, axis=1) for matrix in (white[:, ~added], white)
    )
    return np.sqrt(plain / ours)
