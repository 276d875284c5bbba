"""A response for each location, from the data of other subjects or of other runs.

A *training set* is the datasets that one set of responses may be learned from. Their delays and the
prior are settled first, at the locations that respond most. Each location's response is then its
posterior mean over the library. Nothing in either step depends on a dataset outside the set.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from ...arrays import Array, in_threads
from ...model import library
from .alignment import DelayReference, align
from .dataset import Dataset, typical_durations
from .mixture import (
    GroupPrior,
    at_every_delay,
    evidence_z,
    greatest,
    learn_prior,
    likelihood,
    posterior,
    posterior_means,
)

FEATURES = ("timeToPeak", "timeToPeakSD", "width", "widthSD", "evidence")
_FOR_THE_PRIOR, _FOR_DELAYS = 2000, 500  # of the strongest locations; more would repeat them
_BLOCK, _WIDE_BLOCK = 512, 8192  # locations at a time, with every form and with the canonical one
_DATASETS_AT_ONCE = 16  # limits memory alone
# The variances of rounding to the library's steps: in delay, and in the log of the width.
_DELAY_ROUNDING, _WIDTH_ROUNDING = 0.25**2 / 12, 0.15**2 / 12

Progress = Callable[[str, float], None]


@dataclass(frozen=True)
class TrainedPriors:
    """What is settled for a training set. `anchors` and `priors` are by kind of dynamics.

    `delays` are those of its `members`, by their index among all datasets. `group_priors` are by
    kind and group.
    """

    delays: Mapping[int, float]
    anchors: dict[str, Array]
    reference: DelayReference
    priors: Mapping[str, Array]
    group_priors: Mapping[tuple[str, str], GroupPrior]

    @property
    def members(self) -> list[int]:
        return list(self.delays)


@dataclass(frozen=True)
class LocalResponses:
    """`coefficients` of the principal curves: kinds × locations × curves.

    `typical` (kinds × curves) is the prior's mean, which a location without data gets. `features`
    are kinds × `FEATURES` × locations.
    """

    coefficients: Array
    typical: Array
    features: Array


def _blocks(count: int, width: int) -> list[Array]:
    return [np.arange(start, min(start + width, count)) for start in range(0, count, width)]


def _strengths(
    datasets: Sequence[Dataset], sets: Sequence[Array], kinds: list[str], count: int, threads: int
) -> Array:
    """The greatest excess χ² of the canonical form: sets × kinds × locations."""

    def of_block(locations: Array) -> Array:
        shape = (len(sets), len(kinds), len(library.SCORED_DELAYS), len(locations))
        totals = np.zeros(shape, np.float32)
        for index, dataset in enumerate(datasets):
            equations = dataset.read(locations)
            excess = np.array([dataset.scores(equations, k, every_form=False)[0] for k in kinds])
            for total, members in zip(totals, sets, strict=True):
                if index in members:
                    total += excess
        return totals.max(axis=2)

    return np.concatenate(in_threads(of_block, _blocks(count, _WIDE_BLOCK), threads), axis=2)


def _strongest(strength: Array, count: int, eligible: Array) -> Array:
    order = np.argsort(-strength[eligible], kind="stable")
    return np.sort(eligible[order[:count]])


def _aligned_totals(
    datasets: Sequence[Dataset], delays: Sequence[Mapping[int, float]], kind: str, locations: Array
) -> dict[str, tuple[Array, Array]]:
    """For each group, its members' scores summed, once each is moved by its delay.

    `delays` has the members of each training set. The excess is sets × scored delays × (forms and
    locations), and the dof are sets × locations.
    """
    steps, totals = len(library.SCORED_DELAYS), {}
    for group in dict.fromkeys(dataset.group for dataset in datasets):
        indices = [
            index
            for index, dataset in enumerate(datasets)
            if dataset.group == group and any(index in members for members in delays)
        ]
        columns = len(library.FORM_LOG_WIDTHS) * len(locations)
        excess = np.zeros((len(delays) * steps, columns), np.float32)
        dof = np.zeros((len(delays), len(locations)), np.float32)
        for start in range(0, len(indices), _DATASETS_AT_ONCE):
            batch = indices[start : start + _DATASETS_AT_ONCE]
            scores = [datasets[i].scores(datasets[i].read(locations), kind) for i in batch]
            is_member = np.array([[i in members for i in batch] for members in delays], np.float32)
            offsets = np.array([[members.get(i, 0.0) for i in batch] for members in delays])
            shifts = library.interpolation(offsets[:, None] + library.SCORED_DELAYS[:, None])
            shifts *= is_member[:, None, :, None]
            stacked = np.concatenate([values for values, _ in scores]).reshape(-1, columns)
            excess += shifts.reshape(len(excess), -1) @ stacked
            dof += is_member @ np.array([counts for _, counts in scores])
        totals[group] = excess.reshape(len(delays), steps, columns), dof
    return totals


def _pooled(
    totals: Mapping[str, tuple[Array, Array]], number: int, groups: Sequence[str]
) -> tuple[Array, Array]:
    """The excess (delays × forms × locations) and dof of some `groups` in one training set."""
    excess = reduce(add, (totals[group][0][number] for group in groups))
    dof = np.sum([totals[group][1][number] for group in groups], axis=0)
    return at_every_delay(excess).reshape(len(library.DELAYS), -1, len(dof)), dof


def _beside_the_others(
    totals: Mapping[str, tuple[Array, Array]], number: int, group: str, prior: Array
) -> Array:
    """The posterior of all groups but one."""
    others = [name for name in totals if name != group]
    return posterior(likelihood(*_pooled(totals, number, others)), prior)


def _train(
    datasets: Sequence[Dataset], members: Array, strengths: Mapping[str, Array], eligible: Array
) -> TrainedPriors:
    anchors = {k: _strongest(strength, _FOR_DELAYS, eligible) for k, strength in strengths.items()}
    offsets, reference = align([datasets[index].delay_scores(anchors) for index in members])
    delays = dict(zip(members.tolist(), offsets.tolist(), strict=True))
    durations = typical_durations(datasets)
    priors, group_priors = {}, {}
    for kind, strength in strengths.items():
        locations = _strongest(strength, _FOR_THE_PRIOR, eligible)
        totals = _aligned_totals(datasets, [delays], kind, locations)
        likelihoods = likelihood(*_pooled(totals, 0, list(totals)))
        priors[kind] = prior = learn_prior(likelihoods, library.prior(durations[kind]).ravel())
        for group in totals if len(totals) > 1 else ():
            likelihoods = likelihood(*_pooled(totals, 0, [group]))
            others = _beside_the_others(totals, 0, group, prior)
            group_priors[kind, group] = GroupPrior.learn(likelihoods, others, prior)
    return TrainedPriors(delays, anchors, reference, priors, group_priors)


def train(
    datasets: Sequence[Dataset],
    sets: Sequence[Array],
    count: int,
    eligible: Array,
    threads: int = 1,
    progress: Progress = lambda *_: None,
) -> list[TrainedPriors]:
    """For `sets` of indices into the datasets. Of `count` locations, the `eligible` are used."""
    kinds = list(typical_durations(datasets))
    strengths = _strengths(datasets, sets, kinds, count, threads)

    def train_one(number: int) -> TrainedPriors:
        by_kind = dict(zip(kinds, strengths[number], strict=True))
        training = _train(datasets, sets[number], by_kind, eligible)
        progress("Aligning the subjects", (number + 1) / len(sets))
        return training

    return in_threads(train_one, range(len(sets)), threads)


def _moments(duration: float) -> Array:
    """What is averaged over the members: their coefficients, and their features and squares."""
    peaks, widths = (values.ravel() for values in library.peaks_and_widths())
    rows = [library.members_in_units(duration), peaks, peaks**2, widths, widths**2]
    return np.vstack(rows).astype(np.float32)


def _features(means: Array, evidence: Array, delay: float) -> Array:
    peak, squared_peak, width, squared_width = means
    peak_variance = np.maximum(squared_peak - peak**2, 0) + _DELAY_ROUNDING
    width_variance = np.maximum(squared_width - width**2, 0) + _WIDTH_ROUNDING * width**2
    return np.array([peak + delay, peak_variance**0.5, width, width_variance**0.5, evidence])


def learn_responses(
    datasets: Sequence[Dataset],
    trainings: Sequence[TrainedPriors],
    wanted: Sequence[tuple[int, str | None]],
    count: int,
    threads: int = 1,
    progress: Progress = lambda *_: None,
) -> list[LocalResponses]:
    """For each `wanted` pair of a training set's number and a group, or None for all groups.

    A response is the members' mean, and is not scaled again. Regressing on the expected response
    gives the right amplitude on average, also where it is uncertain.
    """
    durations = typical_durations(datasets)
    moments = {kind: _moments(duration) for kind, duration in durations.items()}
    delays = [training.delays for training in trainings]
    results, mean_delays = [], []
    for number, group in wanted:
        typical = [moments[k][: library.CURVES] @ trainings[number].priors[k] for k in durations]
        coefficients = np.empty((len(durations), count, library.CURVES), np.float16)
        features = np.empty((len(durations), len(FEATURES), count), np.float32)
        results.append(LocalResponses(coefficients, np.array(typical), features))
        in_group = [d for i, d in delays[number].items() if datasets[i].group == group]
        mean_delays.append(float(np.mean(in_group or 0.0)))

    def learn_block(locations: Array) -> None:
        for place, kind in enumerate(durations):
            totals = _aligned_totals(datasets, delays, kind, locations)
            for (number, group), result, delay in zip(wanted, results, mean_delays, strict=True):
                prior = trainings[number].priors[kind]
                groups = list(totals)
                if group is not None and len(groups) > 1:
                    others = _beside_the_others(totals, number, group, prior)
                    prior, groups = trainings[number].group_priors[kind, group].at(others), [group]
                excess, dof = _pooled(totals, number, groups)
                evidence = evidence_z(greatest(excess), dof)
                means = posterior_means(moments[kind], likelihood(excess, dof), prior)
                result.coefficients[place, locations] = means[: library.CURVES].T
                result.features[place][:, locations] = _features(
                    means[library.CURVES :], evidence, delay
                )
        progress("Learning the responses", (locations[-1] + 1) / count)

    in_threads(learn_block, _blocks(count, _BLOCK), threads)
    return results
