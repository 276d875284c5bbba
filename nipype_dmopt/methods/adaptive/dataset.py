"""One subject's data, or some of them, as scores of the library's members at any locations."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ...arrays import Array
from ...glm.evidence import Scorer
from ...glm.normal_equations import NormalEquations
from ...model import library
from ...model.local import dynamics_of
from .alignment import DelayScores
from .mixture import greatest
from .reduction import Amplitude

# A subject's response at a location is not quite the one that is sought, however clear their data.
# So their χ² levels off here, where it fixes a delay to about 0.2 s. No one subject can take over.
_MOST_EXCESS = 100.0


class Dataset:
    """`read` gives the equations at some sorted locations, with zeros where there are no data."""

    def __init__(
        self,
        amplitudes: Sequence[Amplitude],
        read: Callable[[Array], NormalEquations],
        group: str = "",
    ) -> None:
        self.amplitudes, self.read, self.group = amplitudes, read, group
        self.kinds = np.array([dynamics_of(amplitude.duration) for amplitude in amplitudes])
        self._scorers: dict[tuple[str, bool], Scorer] = {}

    def scores(
        self, equations: NormalEquations, kind: str, *, every_form: bool = True
    ) -> tuple[Array, Array]:
        """For the conditions of one `kind` of dynamics: the excess χ², and each location's dof.

        The excess is scored delays × forms × locations, or has the canonical form alone.
        """
        if (kind, every_form) not in self._scorers:
            forms = slice(None) if every_form else library.CANONICAL_FORM
            members = library.scored_members()[:, :, forms]
            self._scorers[kind, every_form] = Scorer.of(equations, members, self.kinds == kind)
        scorer = self._scorers[kind, every_form]
        excess = scorer(equations)
        excess *= _MOST_EXCESS / (_MOST_EXCESS + np.maximum(greatest(excess), 0))
        assert equations.noise_levels is not None
        has_data = equations.noise_levels.any(axis=0)
        return excess, np.where(has_data, scorer.conditions, 0).astype(np.float32)

    def delay_scores(self, anchors: Mapping[str, Array]) -> DelayScores:
        """At each kind's `anchors` in turn."""
        parts = [
            self.scores(self.read(locations), kind, every_form=False)
            for kind, locations in anchors.items()
        ]
        excess, dof = zip(*parts, strict=True)
        return DelayScores(np.hstack(excess), np.hstack(dof))


def typical_durations(datasets: Sequence[Dataset]) -> dict[str, float]:
    """For each kind of dynamics that occurs, the duration of its typical trial."""
    durations: dict[str, list[float]] = {}
    for dataset in datasets:
        for amplitude in dataset.amplitudes:
            durations.setdefault(dynamics_of(amplitude.duration), []).append(amplitude.duration)
    return {kind: float(np.median(durations[kind])) for kind in sorted(durations)}
