"""A run's trials as regressors, and how well they can be told apart."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, decompose, project_out
from ...glm.weighting import Weighting
from ...model.contrasts import blind_spots
from ...model.design import DesignMatrix, Experiment, RunShape
from ...model.events import Condition
from ...model.hrf import canonical

_SEEN = 0.2  # of a response's energy, in kept volumes


def in_order(conditions: Sequence[Condition]) -> tuple[Condition, list[str]]:
    """All trials as one condition, and their labels. Ties keep the order of a table's rows."""
    onsets, durations = (
        np.concatenate([getattr(c, name) for c in conditions]) for name in ("onsets", "durations")
    )
    rows = np.concatenate(
        [np.full(len(c.onsets), -1) if c.rows is None else c.rows for c in conditions]
    )
    order = np.lexsort([durations, rows, onsets])
    labels = [c.name for c in conditions for _ in c.onsets]
    every = Condition.of("trials", onsets[order], durations[order])
    return replace(every, rows=rows[order]), [labels[index] for index in order]


def single_trials(experiment: Experiment) -> list[Condition]:
    """Each trial as a condition, as `in_order` lists them, under the name of the one it is from."""
    every, names = in_order(experiment.conditions)
    first = experiment.conditions[0]
    return [
        replace(Condition.of(name, onset, duration), band=first.band, breaks=first.breaks)
        for name, onset, duration in zip(names, every.onsets, every.durations, strict=True)
    ]


@dataclass(frozen=True)
class TrialDesign:
    """`base` has the sum of each group of trials' `regressors`, and then the other columns.

    With a group for each trial, it is the design of least squares all.
    """

    regressors: Array
    groups: Array
    base: DesignMatrix
    seen: Array  # whether enough of its response lies in kept volumes
    estimable: Array

    @classmethod
    def of(
        cls, experiment: Experiment, groups: Array, shape: RunShape | None = None
    ) -> "TrialDesign":
        """`groups` has a number for each of the experiment's events, as `in_order` lists them."""
        every, kept, tr = in_order(experiment.conditions)[0], experiment.kept, experiment.tr
        shape = (shape or RunShape((canonical(),))).in_units(experiment)
        regressors = shape.convolve(single_trials(experiment), experiment.frame_times)[:, :, 0]
        response = shape.responses[0]
        lengths, which = np.unique(every.durations, return_inverse=True)
        whole = np.array(
            [
                np.sum(response.trial(np.arange(response.start, response.stop + d, 0.25), d) ** 2)
                for d in lengths
            ]
        )
        seen = np.sum(regressors[kept] ** 2, axis=0) * tr > _SEEN * 0.25 * whole[which]
        sums = regressors @ (groups[:, None] == np.arange(groups.max() + 1))
        matrix = np.hstack([sums, experiment.other_columns])
        base = DesignMatrix(matrix, ("",) * matrix.shape[1], kept, sums.shape[1], tr=tr)
        hidden = blind_spots(matrix[kept], np.eye(sums.shape[1], matrix.shape[1])).any(axis=1)
        return cls(regressors, groups, base, seen, seen & ~np.asarray(hidden)[groups])

    @property
    def is_separate(self) -> bool:
        return self.base.n_interest < len(self.groups)

    def by_kind(self, kinds: Array) -> DesignMatrix:
        """The design with one regressor for each of the trials' `kinds`, which no label informs."""
        sums = self.regressors @ (kinds[:, None] == np.unique(kinds))
        matrix = np.hstack([sums, self.base.matrix[:, self.base.n_interest :]])
        names = ("",) * matrix.shape[1]
        return replace(self.base, matrix=matrix, names=names, n_interest=sums.shape[1])

    def estimators(self, whiten: Callable[[Array], Array]) -> Array:
        """Whitened volumes × trials."""
        trials = whiten(self.regressors[self.base.kept])
        basis, back = decompose(whiten(self.base.matrix[self.base.kept]))
        of_group, left = basis @ back[self.groups].T, project_out(trials, basis)
        return of_group + left * step_from_group(
            np.sum(of_group * trials, 0), np.sum(left**2, 0), np.sum(trials**2, 0)
        )

    def inflation(self) -> Array:
        """Each least-squares variance, over that with the trial and a constant alone."""
        kept = self.base.kept
        alone = np.var(self.regressors[kept], axis=0) * kept.sum()
        variance = np.sum(self.estimators(np.asarray) ** 2, axis=0)
        return np.where(self.estimable, variance * alone, np.nan)

    def next_correlation(self, weighting: Weighting) -> Array:
        """Of each trial's error with the next one's."""
        own = self.estimators(weighting.whiten) * np.sqrt(weighting.noise)[:, None]
        own = np.where(self.estimable, own / (np.linalg.norm(own, axis=0) + 1e-100), np.nan)
        return np.append(np.sum(own[:, :-1] * own[:, 1:], axis=0), np.nan)


def step_from_group(absorbed: Array, left: Array, energy: Array) -> Array:
    """(1 − a)/‖r‖², or 0 for a trial that is its group.

    A trial's model is the base design and one more column, x. With r what the base leaves of x,
    and a the coefficient of x on its group, the trial's estimate is the group's plus this times
    rᵀy.
    """
    return (1 - absorbed) / np.where(left > 1e-9 * energy + 1e-100, left, np.inf)
