"""A run's trials as regressors, and how well they can be told apart.

Trials of one *group* share a column of the base design. Least squares separate (LSS) fits each
trial beside those columns. Least squares all (LSA) has a group for each trial. A trial's *kind*
comes from its timing alone, and its *label* is its condition's name.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, decompose, project_out
from ...glm.weighting import Weighting
from ...model.contrasts import blind_spots
from ...model.design import DesignMatrix, Experiment, RunShape
from ...model.events import Condition
from ...model.hrf import Response, canonical

_SEEN = 0.2  # of a response's energy, in kept volumes, for its trial to count; a round choice
_STEP = 0.25  # seconds between the samples of a whole response
_NO_ROW = -1  # for a trial that is from no table
_COLLINEAR = 1e-9  # of a trial's energy; where the base design leaves less, that is rounding
_TINY = 1e-100  # keeps a divisor above zero


def _table_rows(condition: Condition) -> Array:
    if condition.rows is None:
        return np.full(len(condition.onsets), _NO_ROW)
    return condition.rows


def in_order(conditions: Sequence[Condition]) -> tuple[Condition, list[str]]:
    """All trials as one condition in order of onset, and their labels.

    Ties keep the order of a table's rows.
    """
    onsets = np.concatenate([condition.onsets for condition in conditions])
    durations = np.concatenate([condition.durations for condition in conditions])
    rows = np.concatenate([_table_rows(condition) for condition in conditions])
    labels = []
    for condition in conditions:
        labels += [condition.name] * len(condition.onsets)
    order = np.lexsort([durations, rows, onsets])  # the last key comes first
    trials = Condition.of("trials", onsets[order], durations[order])
    return replace(trials, rows=rows[order]), [labels[index] for index in order]


def single_trials(experiment: Experiment) -> list[Condition]:
    """Each trial as a condition, as `in_order` lists them, under the name of the one it is from."""
    trials, names = in_order(experiment.conditions)
    first = experiment.conditions[0]
    conditions = []
    for name, onset, duration in zip(names, trials.onsets, trials.durations, strict=True):
        condition = Condition.of(name, onset, duration)
        conditions.append(replace(condition, band=first.band, breaks=first.breaks))
    return conditions


def _whole_sums_of_squares(response: Response, durations: Array) -> Array:
    """The sum of squares of each trial's whole response, sampled every `_STEP` seconds."""
    distinct, index_of_trial = np.unique(durations, return_inverse=True)
    sums = []
    for duration in distinct:
        lags = np.arange(response.start, response.stop + duration, _STEP)
        sums.append(np.sum(response.trial(lags, duration) ** 2))
    return np.array(sums)[index_of_trial]


@dataclass(frozen=True)
class TrialDesign:
    """The trials' regressors, and the `base` design beside which each is fitted.

    `base` has the sum of each group of trials' `regressors`, and then the other columns. With a
    group for each trial, it is the design of least squares all.
    """

    regressors: Array  # volumes × trials
    groups: Array  # each trial's group, numbered from 0
    base: DesignMatrix
    seen: Array  # for each trial, whether enough of its response lies in uncensored volumes
    estimable: Array  # for each trial, whether it is seen and its group's column can be estimated

    @classmethod
    def of(
        cls, experiment: Experiment, groups: Array, shape: RunShape | None = None
    ) -> "TrialDesign":
        """The design of an experiment's trials, under this `shape` or the canonical one.

        `groups` has a number for each of the experiment's events, as `in_order` lists them.
        """
        trials, _ = in_order(experiment.conditions)
        kept = experiment.kept
        if shape is None:
            shape = RunShape((canonical(),))
        shape = shape.in_units(experiment)
        regressors = shape.convolve(single_trials(experiment), experiment.frame_times)[:, :, 0]
        # An energy is a sum of squares times the seconds between its samples.
        kept_energy = np.sum(regressors[kept] ** 2, axis=0) * experiment.tr
        whole_squares = _whole_sums_of_squares(shape.responses[0], trials.durations)
        is_seen = kept_energy > _SEEN * _STEP * whole_squares

        n_groups = int(groups.max()) + 1
        membership = groups[:, None] == np.arange(n_groups)
        matrix = np.hstack([regressors @ membership, experiment.other_columns])
        n_columns = matrix.shape[1]
        base = DesignMatrix(matrix, ("",) * n_columns, kept, n_groups, tr=experiment.tr)
        is_group_hidden = blind_spots(matrix[kept], np.eye(n_groups, n_columns)).any(axis=1)
        is_hidden = np.asarray(is_group_hidden)[groups]
        return cls(regressors, groups, base, is_seen, is_seen & ~is_hidden)

    @property
    def is_separate(self) -> bool:
        """Whether this is least squares separate, in which trials share the base's columns."""
        return self.base.n_interest < len(self.groups)

    def by_kind(self, kinds: Array) -> DesignMatrix:
        """The design with one regressor for each of the trials' `kinds`, which no label informs."""
        membership = kinds[:, None] == np.unique(kinds)
        sums = self.regressors @ membership
        other_columns = self.base.matrix[:, self.base.n_interest :]
        matrix = np.hstack([sums, other_columns])
        names = ("",) * matrix.shape[1]
        return replace(self.base, matrix=matrix, names=names, n_interest=sums.shape[1])

    def estimators(self, whiten: Callable[[Array], Array]) -> Array:
        """The trials' estimators (whitened volumes × trials), as `step_from_group` derives them."""
        kept = self.base.kept
        trials = whiten(self.regressors[kept])
        basis, back = decompose(whiten(self.base.matrix[kept]))
        group_estimators = basis @ back[self.groups].T
        residuals = project_out(trials, basis)
        steps = step_from_group(
            absorbed=np.sum(group_estimators * trials, axis=0),
            residual_energy=np.sum(residuals**2, axis=0),
            energy=np.sum(trials**2, axis=0),
        )
        return group_estimators + residuals * steps

    def inflation(self) -> Array:
        """Each trial's least-squares variance, over that with the trial and a constant alone."""
        kept = self.base.kept
        precision_alone = np.var(self.regressors[kept], axis=0) * kept.sum()
        unwhitened = self.estimators(whiten=np.asarray)
        variance = np.sum(unwhitened**2, axis=0)
        return np.where(self.estimable, variance * precision_alone, np.nan)

    def next_correlation(self, weighting: Weighting) -> Array:
        """The correlation of each trial's error with the next one's; NaN for the last."""
        errors = self.estimators(weighting.whiten) * np.sqrt(weighting.noise)[:, None]
        sds = np.linalg.norm(errors, axis=0) + _TINY
        errors = np.where(self.estimable, errors / sds, np.nan)
        next_errors = errors[:, 1:]
        correlations = np.sum(errors[:, :-1] * next_errors, axis=0)
        return np.append(correlations, np.nan)


def step_from_group(absorbed: Array, residual_energy: Array, energy: Array) -> Array:
    """The factor (1 − a)/‖r‖² that leads from a group's estimate to that of one of its trials.

    A trial's model is the base design and one more column x, whose `energy` is ‖x‖². Let r be what
    the base leaves of x, and a the coefficient of x on its group, which is `absorbed`. The trial's
    estimate is then the group's plus this factor times rᵀy. It is 0 for a trial that is its group.
    """
    adds_to_base = residual_energy > _COLLINEAR * energy + _TINY
    return (1 - absorbed) / np.where(adds_to_base, residual_energy, np.inf)
