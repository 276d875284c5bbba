"""Regressors under a response that differs from location to location.

A location's response is a mixture of a few *curves*, so its regressor is the same mixture of those
curves' regressors. It has one response for each *kind* of dynamics in `DYNAMICS`. *Rows* are
volumes, or frequencies once the regressors are whitened.
"""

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
    """The regressors of all locations, kept as a few columns and each location's mixture of them.

    Each condition's regressor is a mixture of its `columns` (conditions × curves × rows).
    `responses` (kinds × locations × curves) are the mixtures, and `kinds` has each condition's
    index into their first axis.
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
        """The regressors of `conditions` under `responses`, which are mixtures of the `curves`.

        Each stretch of the run has its own `responses`, from the volume in `starts` on. So it gets
        a copy of the curves' regressors that is zero in the other stretches.
        """
        convolved = convolve_all(conditions, curves, frame_times).transpose(1, 2, 0)
        volumes = np.arange(len(frame_times))
        stretch_of_volume = np.searchsorted(starts, volumes, side="right") - 1
        columns_by_stretch = []
        for stretch in range(len(starts)):
            in_stretch = stretch_of_volume == stretch
            columns_by_stretch.append(convolved * in_stretch)
        columns = np.concatenate(columns_by_stretch, axis=1)
        return cls(columns, np.concatenate(responses, axis=2), kinds)

    @property
    def conditions(self) -> int:
        """The number of conditions."""
        return len(self.kinds)

    def transformed(self, linear_map: Callable[[Array], Array]) -> "LocalRegressors":
        """The regressors after a `linear_map`, such as whitening.

        It takes rows × columns to other rows × columns.
        """
        conditions, curves, rows = self.columns.shape
        mapped = linear_map(self.columns.reshape(-1, rows).T)
        columns = np.ascontiguousarray(mapped.T).reshape(conditions, curves, -1)
        return replace(self, columns=columns)

    def summed(self, groups: Array) -> "LocalRegressors":
        """The regressors summed within groups of conditions, which must be of one kind.

        `groups` has a number for each condition.
        """
        _, first_members, group_numbers = np.unique(groups, return_index=True, return_inverse=True)
        is_member = group_numbers == np.arange(len(first_members))[:, None]
        columns = np.tensordot(is_member.astype(float), self.columns, axes=1)
        return replace(self, columns=columns, kinds=self.kinds[first_members])

    def at(self, locations: Array) -> Array:
        """The regressors of some locations: locations × conditions × rows."""
        by_kind = self.responses[:, locations].astype(self.columns.dtype)
        by_condition = by_kind[self.kinds]
        return (by_condition @ self.columns).swapaxes(0, 1)
