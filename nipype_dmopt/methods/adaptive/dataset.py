"""One subject's data, or some of them, as scores of the library's members at any locations.

The library (`model/library.py`) is a fixed set of plausible HRFs, its *members*. Each has a delay
and a *form*, which is its width and its tail. A member's score, or *excess*, is the χ² that it
explains less what noise would give. It is computed at whole seconds, the *scored delays*. See "The
score" in docs/methods.md.

A condition's *kind* of dynamics is brief or sustained, by the duration of its trials. Each kind is
scored separately.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ...arrays import Array
from ...glm.evidence import Scorer
from ...glm.normal_equations import NormalEquations
from ...model import library
from ...model.local import dynamics_of
from .alignment import DelayScores
from .mixture import best_excess
from .reduction import Amplitude

# A subject's response at a location is not quite the one that is sought, however clear their data.
# So their χ² levels off here, where it fixes a delay to about 0.2 s. No one subject can take over.
_MOST_EXCESS = 100.0


class Dataset:
    """Data that share their `amplitudes`, such as a subject's runs, and the `group` they are in.

    An `Amplitude` is a coefficient that is fitted freely, usually one for each condition. `read`
    gives the normal equations at some sorted locations, with zeros where there are no data. `kinds`
    holds each amplitude's kind of dynamics.
    """

    def __init__(
        self,
        amplitudes: Sequence[Amplitude],
        read: Callable[[Array], NormalEquations],
        group: str = "",
    ) -> None:
        self.amplitudes = amplitudes
        self.read = read
        self.group = group
        self.kinds = np.array([dynamics_of(amplitude.duration) for amplitude in amplitudes])
        self._scorers: dict[tuple[str, bool], Scorer] = {}

    def _scorer(self, equations: NormalEquations, kind: str, *, every_form: bool) -> Scorer:
        """The scorer of one `kind` of dynamics. All locations share a design, so it is kept."""
        key = (kind, every_form)
        if key not in self._scorers:
            members = library.scored_members()
            if not every_form:
                members = members[:, :, library.CANONICAL_FORM]
            self._scorers[key] = Scorer.of(equations, members, self.kinds == kind)
        return self._scorers[key]

    def scores(
        self, equations: NormalEquations, kind: str, *, every_form: bool = True
    ) -> tuple[Array, Array]:
        """The excess χ² of the conditions of one `kind` of dynamics, and each location's dof.

        The excess is scored delays × forms × locations. If `every_form` is False, it is scored
        delays × locations, for the canonical form. It is levelled off: a location's is divided by 1
        + (its maximum)/100.
        """
        scorer = self._scorer(equations, kind, every_form=every_form)
        excess = scorer(equations)
        best = np.maximum(best_excess(excess), 0)
        excess *= _MOST_EXCESS / (_MOST_EXCESS + best)

        assert equations.noise_levels is not None
        has_data = equations.noise_levels.any(axis=0)
        dof = np.where(has_data, scorer.conditions, 0)
        return excess, dof.astype(np.float32)

    def delay_scores(self, anchors: Mapping[str, Array]) -> DelayScores:
        """The canonical form's scores at the `anchors`, with those of the kinds side by side.

        `anchors` maps each kind of dynamics to the locations that respond most.
        """
        excesses = []
        dofs = []
        for kind, locations in anchors.items():
            excess, dof = self.scores(self.read(locations), kind, every_form=False)
            excesses.append(excess)
            dofs.append(dof)
        return DelayScores(np.hstack(excesses), np.hstack(dofs))


def typical_durations(datasets: Sequence[Dataset]) -> dict[str, float]:
    """For each kind of dynamics that occurs, the duration of its typical trial, in seconds."""
    durations: dict[str, list[float]] = {}
    for dataset in datasets:
        for amplitude in dataset.amplitudes:
            kind = dynamics_of(amplitude.duration)
            durations.setdefault(kind, []).append(amplitude.duration)
    return {kind: float(np.median(durations[kind])) for kind in sorted(durations)}
