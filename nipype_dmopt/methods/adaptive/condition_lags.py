"""Find a condition that responds earlier or later than those with which it shares a response.

Conditions of one *kind* of dynamics, brief or sustained, are given one learned response. This check
of that leads to a warning; see "A response for each location" in docs/methods.md.

The library (`model/library.py`) is a fixed set of plausible HRFs, its *members*. Each has a delay
and a *form*, which is its width and its tail. A form with an *echo* has a second, later peak. An
*excess* is the χ² that a response explains, less what noise would give. It is computed at whole
seconds, the *scored delays*.
"""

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
# When a lag is worth a warning. All three are round choices.
_LEAST_SHARE = 0.2  # of the locations that respond clearly, or of a study's subjects
_FEWEST_LOCATIONS = 3
_MOST_NAMED = 3  # conditions


@dataclass(frozen=True)
class ConditionLag:
    """A `condition` that responds `seconds` later than the `others`; earlier if negative.

    `share` is the share of the responding locations at which it does so.
    """

    condition: str
    others: list[str]
    seconds: float
    share: float


def _shares_the_response(dataset: Dataset, kind: str | None) -> Array:
    """Which of a dataset's amplitudes have this `kind` of dynamics; with None, all of them."""
    if kind is None:
        return np.ones(len(dataset.kinds), bool)
    return dataset.kinds == kind


def _condition_names(datasets: Sequence[Dataset], kind: str | None) -> list[str]:
    """The conditions that share the response, in order of appearance and without modulators."""
    names = []
    for dataset in datasets:
        sharing = _shares_the_response(dataset, kind)
        for amplitude, is_sharing in zip(dataset.amplitudes, sharing, strict=True):
            if is_sharing and not amplitude.is_modulator:
                names.append(amplitude.conditions[0])
    return list(dict.fromkeys(names))


def _commonest_form(shares: Array) -> int:
    """The index of the commonest form without an echo, by the members' `shares`."""
    by_form = shares.reshape(len(library.DELAYS), -1).sum(axis=0)
    has_no_echo = library.ECHO_LAGS == 0
    return int(np.argmax(by_form * has_no_echo))


def _paired_scores(
    dataset: Dataset, kind: str | None, name: str, locations: Array, form: int
) -> tuple[Array, int]:
    """The excess χ² (the others' delay × the named condition's × locations), and its dof."""
    curves = library.scored_members()[:, :, form]  # principal curves × scored delays
    is_named = np.array([name in amplitude.conditions for amplitude in dataset.amplitudes])
    # The named condition's delay runs along the last axis, and the others' along the one before.
    of_named = curves[:, None, :]
    of_others = curves[:, :, None]
    responses = np.where(is_named[:, None, None, None], of_named, of_others)
    equations = dataset.read(locations)
    sharing = _shares_the_response(dataset, kind)
    scorer = Scorer.of(equations, responses, sharing, by_condition=True)
    return scorer(equations), scorer.conditions


def _lags_by_location(excess: Array, dof: int, n_datasets: int) -> Array:
    """For each location that responds, the named condition's lag if that is clear, and else 0.

    `excess` is the sum of the datasets' `_paired_scores`. Lags are in seconds.
    """
    spline = library.interpolation(library.DELAYS)
    excess = np.einsum("ai,bj,ijv->abv", spline, spline, excess, optimize=True)
    best_with_one_delay = np.einsum("aav->av", excess).max(axis=0)
    by_pair = excess.reshape(-1, excess.shape[2])
    best_with_two_delays = by_pair.max(axis=0)
    others_index, named_index = np.unravel_index(by_pair.argmax(axis=0), excess.shape[:2])
    lags = library.DELAYS[named_index] - library.DELAYS[others_index]

    chance_sd = np.sqrt(2 * n_datasets) + 1
    is_clear = best_with_two_delays - best_with_one_delay > _BEYOND_CHANCE * chance_sd
    is_responding = evidence_z(best_with_two_delays, np.array(dof)) > CLEAR_Z
    return np.where(is_clear, lags, 0.0)[is_responding]


def condition_lags(
    datasets: Sequence[Dataset], kind: str | None, locations: Array, shares: Array
) -> list[ConditionLag]:
    """The conditions that lag or lead the others at some `locations`, the most widespread first.

    They are sought among the conditions of one `kind` of dynamics, or among all if that is None.

    Each condition in turn gets a delay of its own, and the likelihood is compared with that of one
    delay for all. `shares` (delays × forms, or flat) says how common each member of the library is,
    and the commonest form is used.
    """
    form = _commonest_form(shares)
    names = _condition_names(datasets, kind)
    tested_names = names
    if len(names) <= 2:
        tested_names = names[1:]  # of two conditions, one's lag is the other's lead

    lagging = []
    for name in tested_names:
        excess = np.zeros(1)
        dof = 0
        for dataset in datasets:
            dataset_excess, dataset_dof = _paired_scores(dataset, kind, name, locations, form)
            excess = excess + dataset_excess
            dof += dataset_dof
        lags = _lags_by_location(excess, dof, len(datasets))
        late = lags[lags >= _APART]
        early = lags[lags <= -_APART]
        apart = max(late, early, key=len)
        fewest = min(_FEWEST_LOCATIONS, len(locations))
        if len(apart) >= max(_LEAST_SHARE * len(lags), fewest):
            others = [other for other in names if other != name]
            seconds = float(np.median(apart))
            share = len(apart) / len(lags)
            lagging.append(ConditionLag(name, others, seconds, share))
    lagging.sort(key=lambda lag: -lag.share)
    return lagging[:_MOST_NAMED]


def common_lags(by_subject: Sequence[Sequence[ConditionLag]]) -> list[ConditionLag]:
    """The lags that many subjects show, each at its median."""
    by_condition_and_sign: dict[tuple[str, bool], list[ConditionLag]] = {}
    for lag in chain.from_iterable(by_subject):
        is_late = lag.seconds > 0
        by_condition_and_sign.setdefault((lag.condition, is_late), []).append(lag)

    common = []
    for lags in by_condition_and_sign.values():
        if len(lags) > _LEAST_SHARE * len(by_subject):
            seconds = np.median([lag.seconds for lag in lags])
            share = np.median([lag.share for lag in lags])
            common.append(replace(lags[0], seconds=float(seconds), share=float(share)))
    return common
