"""Find a condition that responds earlier or later than those with which it shares a response."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ...arrays import Array
from ...glm.evidence import Scorer
from ...model import library
from .dataset import Dataset
from .mixture import CLEAR_Z, evidence_z

_APART = 1.5  # seconds; one response for both then costs the weaker a third of its effect
_BEYOND_CHANCE = 6.0  # SDs of the χ² that a silent condition's free delay adds
_MANY, _FEWEST = 0.2, 3  # of the locations that respond clearly, as a share and as a count
_MOST_NAMED = 3  # conditions


@dataclass(frozen=True)
class ConditionLag:
    """A `condition` is so many `seconds` later than the `others`, in this `share` of locations."""

    condition: str
    others: list[str]
    seconds: float
    share: float


def _sharing(dataset: Dataset, kind: str | None) -> Array:
    return np.ones(len(dataset.kinds), bool) if kind is None else dataset.kinds == kind


def _paired_scores(
    dataset: Dataset, kind: str | None, name: str, locations: Array, form: int
) -> tuple[Array, int]:
    """The excess χ² (the others' delay × the named condition's × locations), and its dof."""
    curves = library.scored_members()[:, :, form]
    is_named = np.array([name in amplitude.conditions for amplitude in dataset.amplitudes])
    responses = np.where(is_named[:, None, None, None], curves[:, None, :], curves[:, :, None])
    equations = dataset.read(locations)
    scorer = Scorer.of(equations, responses, _sharing(dataset, kind), by_condition=True)
    return scorer(equations), scorer.conditions


def _lags(excess: Array, dof: int, datasets: int) -> Array:
    """For each location that responds, the named condition's lag if that is clear, and else 0."""
    spline = library.interpolation(library.DELAYS)
    excess = np.einsum("ai,bj,ijv->abv", spline, spline, excess, optimize=True)
    together = np.einsum("aav->av", excess).max(axis=0)
    pairs = excess.reshape(-1, excess.shape[2])
    others, named = np.unravel_index(pairs.argmax(axis=0), excess.shape[:2])
    is_clear = pairs.max(axis=0) - together > _BEYOND_CHANCE * (np.sqrt(2 * datasets) + 1)
    lags = np.where(is_clear, library.DELAYS[named] - library.DELAYS[others], 0.0)
    return lags[evidence_z(pairs.max(axis=0), np.array(dof)) > CLEAR_Z]


def condition_lags(
    datasets: Sequence[Dataset], kind: str | None, locations: Array, shares: Array
) -> list[ConditionLag]:
    """Among the conditions of one `kind` of dynamics, or among all, at some `locations`.

    Each condition in turn gets a delay of its own, and the likelihood is compared with that of one
    delay for all. The form is the commonest by the `shares` of the library's delays × forms.
    """
    by_form = shares.reshape(len(library.DELAYS), -1).sum(axis=0)
    form = int(np.argmax(by_form * (library.ECHO_LAGS == 0)))
    names: list[str] = []
    for dataset in datasets:
        for amplitude, is_sharing in zip(dataset.amplitudes, _sharing(dataset, kind), strict=True):
            if is_sharing and not amplitude.is_modulator and amplitude.conditions[0] not in names:
                names.append(amplitude.conditions[0])
    departures = []
    for name in names if len(names) > 2 else names[1:]:
        excess, dof = np.zeros(1), 0
        for dataset in datasets:
            scores, conditions = _paired_scores(dataset, kind, name, locations, form)
            excess = excess + scores
            dof += conditions
        lags = _lags(excess, dof, len(datasets))
        apart = max(lags[lags >= _APART], lags[lags <= -_APART], key=len)
        if len(apart) >= max(_MANY * len(lags), min(_FEWEST, len(locations))):
            others = [other for other in names if other != name]
            share = len(apart) / len(lags)
            departures.append(ConditionLag(name, others, float(np.median(apart)), share))
    return sorted(departures, key=lambda lag: -lag.share)[:_MOST_NAMED]


def common_lags(by_subject: Sequence[Sequence[ConditionLag]]) -> list[ConditionLag]:
    """The lags that many subjects show, each at its median."""
    alike: dict[tuple[str, bool], list[ConditionLag]] = {}
    for lag in chain.from_iterable(by_subject):
        alike.setdefault((lag.condition, lag.seconds > 0), []).append(lag)
    return [
        replace(
            lags[0],
            seconds=float(np.median([lag.seconds for lag in lags])),
            share=float(np.median([lag.share for lag in lags])),
        )
        for lags in alike.values()
        if len(lags) > _MANY * len(by_subject)
    ]
