"""The few ways in which a family's responses depart from the expected one."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ....arrays import Array
from ....decompositions import svd
from ....model.design import RunShape
from ....model.hrf import Response

_STEP = 1.0  # seconds between the samples of a trial
_CORRELATION = 0.6  # of the noise at that step; whitening decides which departures matter most
_NEGLIGIBLE = 1e-3  # of the expected response's size


@dataclass(frozen=True)
class Departures:
    """Member m of the family is about `along[m] * centre + shapes @ amounts[m]`.

    The shapes are the principal components of what the centre leaves of an isolated trial. They
    depend on no run's onsets or noise, so they are the same for every condition and subject.
    """

    mixtures: RunShape  # of the members; each still holds `overlap` times the centre
    overlap: Array  # shapes
    along: Array  # members
    amounts: Array  # members × shapes

    @classmethod
    @lru_cache(4)  # a study's runs mostly have the same
    def of(cls, family: RunShape, centre: RunShape, duration: float, most: int) -> "Departures":
        """`family` and `centre` are scaled already; `duration` is that of the trial, in seconds.

        With x₀ the centre's whitened trial and X the members' (samples × members):

            along = x₀ᵀX/‖x₀‖²,    (X − x₀·along)/‖x₀‖ = UΣVᵀ,    amounts = VΣ
        """
        every = (*family.responses, *centre.responses)
        start, stop = min(each.start for each in every), max(each.stop for each in every)
        duration = min(duration, stop - start)
        lags = np.arange(start - _STEP, stop + duration + _STEP, _STEP)

        def white_trial(response: Response) -> Array:
            trial = response.trial(lags, duration)
            return trial[1:] - _CORRELATION * trial[:-1]

        members = np.vstack([white_trial(each) for each in family.responses])
        expected = np.vstack([white_trial(each) for each in centre.responses])[:, 0]
        size = np.linalg.norm(expected)
        along = expected @ members / size**2
        _, values, vectors = svd((members - np.outer(expected, along)) / size)
        count = min(most, int(np.sum(values > _NEGLIGIBLE * np.sqrt(len(along)))))
        weights = vectors[:count].T / values[:count]
        mixtures = tuple(each.combine(weights) for each in family.responses) if count else ()
        amounts = vectors[:count].T * values[:count]
        return cls(replace(family, responses=mixtures), along @ weights, along, amounts)

    @property
    def count(self) -> int:
        return len(self.overlap)
