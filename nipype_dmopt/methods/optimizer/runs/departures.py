"""The few ways in which a family's responses depart from the expected one.

A *family* is a set of plausible HRFs, its *members*. The expected HRF is its *centre*. A `RunShape`
holds such curves for each stretch of a run.

This is item 3 under "Task designs" in docs/methods.md.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ....arrays import Array
from ....decompositions import svd
from ....model.design import RunShape

_STEP = 1.0  # seconds between the samples of a trial
_CORRELATION = 0.6  # of the noise at that step; whitening decides which departures matter most
_NEGLIGIBLE = 1e-3  # of the expected response's size


def _whitened_trials(shape: RunShape, lags: Array, duration: float) -> Array:
    """Each curve's response to one trial, whitened for AR(1) noise: samples × curves.

    Where a run's stretches have different responses, their samples follow each other.
    """
    whitened = []
    for response in shape.responses:
        trial = response.trial(lags, duration)
        whitened.append(trial[1:] - _CORRELATION * trial[:-1])
    return np.vstack(whitened)


@dataclass(frozen=True)
class Departures:
    """Member m of the family is about `centre_shares[m] * centre + shapes @ amounts[m]`.

    The shapes are the principal components of what the centre leaves of an isolated trial. They
    depend on no run's onsets or noise, so they are the same for every condition and subject.
    """

    mixtures: RunShape  # of the members; each is a shape plus `overlap` times the centre
    overlap: Array  # shapes
    centre_shares: Array  # members
    amounts: Array  # members × shapes

    @classmethod
    @lru_cache(4)  # a study's runs mostly have the same
    def of(
        cls, family: RunShape, centre: RunShape, duration: float, most_shapes: int
    ) -> "Departures":
        """The leading departures of a `family` from its `centre`, which are both scaled already.

        `duration` is that of the trial, in seconds. With x₀ the centre's whitened trial and X the
        members' (samples × members):

            centre_shares = x₀ᵀX/‖x₀‖²,    (X − x₀·centre_shares)/‖x₀‖ = UΣVᵀ,    amounts = VΣ
        """
        responses = (*family.responses, *centre.responses)
        start = min(response.start for response in responses)
        stop = max(response.stop for response in responses)
        duration = min(duration, stop - start)  # a longer trial only stays level for longer
        lags = np.arange(start - _STEP, stop + duration + _STEP, _STEP)
        members = _whitened_trials(family, lags, duration)
        expected = _whitened_trials(centre, lags, duration)[:, 0]

        size = np.linalg.norm(expected)
        centre_shares = expected @ members / size**2
        departures = (members - np.outer(expected, centre_shares)) / size
        _, singular_values, right = svd(departures)
        least_value = _NEGLIGIBLE * np.sqrt(len(centre_shares))
        n_shapes = min(most_shapes, int(np.sum(singular_values > least_value)))
        weights = right[:n_shapes].T / singular_values[:n_shapes]
        amounts = right[:n_shapes].T * singular_values[:n_shapes]

        mixtures = []
        if n_shapes:
            mixtures = [response.combine(weights) for response in family.responses]
        return cls(
            mixtures=replace(family, responses=tuple(mixtures)),
            overlap=centre_shares @ weights,
            centre_shares=centre_shares,
            amounts=amounts,
        )

    @property
    def n_shapes(self) -> int:
        return len(self.overlap)
