"""Regressors under a response that differs from location to location."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from .events import Condition, convolve_all
from .hrf import Response

# The response to longer activity has levelled off, and transients and adaptation shape it. So it is
# no sum of brief responses (Boynton et al. 1996, J Neurosci 16:4207), and is learned apart.
SUSTAINED_FROM = 8.0  # seconds
DYNAMICS = ("brief", "sustained")


def dynamics_of(duration: float) -> str:
    """The kind of response that a condition has, by the median `duration` of its trials.

    >>> dynamics_of(1.0), dynamics_of(20.0)
    ('brief', 'sustained')
    """
    return "brief" if duration < SUSTAINED_FROM else "sustained"


@dataclass(frozen=True)
class LocalRegressors:
    """Each condition's regressor is a mixture of its `columns` (conditions × curves × rows).

    `responses` (kinds × locations × curves) are the mixtures, and `kinds` says which of them each
    condition has.
    """

    columns: Array
    responses: Array
    kinds: Array

    @classmethod
    def of(
        cls,
        conditions: Sequence[Condition],
        frame_times: Array,
        curves: Response,
        responses: Sequence[Array],
        kinds: Array,
        starts: Sequence[int] = (0,),
    ) -> "LocalRegressors":
        """Each stretch of the run has its own `responses`, from the volume in `starts` on."""
        convolved = convolve_all(conditions, curves, frame_times).transpose(1, 2, 0)
        stretch_of = np.searchsorted(starts, np.arange(len(frame_times)), side="right") - 1
        columns = [convolved * (stretch_of == stretch) for stretch in range(len(starts))]
        return cls(np.concatenate(columns, axis=1), np.concatenate(responses, axis=2), kinds)

    @property
    def conditions(self) -> int:
        return len(self.kinds)

    def transformed(self, linear_map: Callable[[Array], Array]) -> "LocalRegressors":
        """After a `linear_map` from rows × columns to other rows × columns, such as whitening."""
        conditions, curves, rows = self.columns.shape
        mapped = linear_map(self.columns.reshape(-1, rows).T)
        return replace(self, columns=np.ascontiguousarray(mapped.T).reshape(conditions, curves, -1))

    def summed(self, groups: Array) -> "LocalRegressors":
        """One regressor for each of the conditions' `groups`, whose members are of one kind."""
        _, first, numbers = np.unique(groups, return_index=True, return_inverse=True)
        membership = 1.0 * (numbers == np.arange(len(first))[:, None])
        columns = np.tensordot(membership, self.columns, 1)
        return replace(self, columns=columns, kinds=self.kinds[first])

    def at(self, locations: Array) -> Array:
        """Locations × conditions × rows."""
        mixtures = self.responses[:, locations].astype(self.columns.dtype)[self.kinds]
        return (mixtures @ self.columns).swapaxes(0, 1)
