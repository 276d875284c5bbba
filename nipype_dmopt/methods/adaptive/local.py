"""A response for each location, from the data of other subjects or of other runs.

A *training set* is the datasets that one set of responses may be learned from. Their delays and the
prior are settled first, at the locations that respond most. Each location's response is then its
posterior mean over the library. Nothing in either step depends on a dataset outside the set.

A *dataset* is one subject's data, or a part of them. A *kind* is a kind of dynamics: brief or
sustained. See "A response for each location" in docs/methods.md.

The library (`model/library.py`) is a fixed set of plausible HRFs, its *members*. Each has a delay
and a *form*, which is its width and its tail. A training set's *members*, in contrast, are its
datasets. An *excess* is the χ² that an HRF explains, less what noise would give. It is computed at
whole seconds, the *scored delays*, and interpolated to the library's finer delays.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from ...arrays import Array, in_threads
from ...model import library
from ...progress import StageProgress
from .alignment import DelayReference, align
from .dataset import Dataset, typical_durations
from .mixture import (
    DELAY_ROUNDING,
    LOG_WIDTH_ROUNDING,
    GroupPrior,
    at_every_delay,
    best_excess,
    evidence_z,
    learn_prior,
    likelihood,
    posterior,
    posterior_means,
)

FEATURES = ("timeToPeak", "timeToPeakSD", "width", "widthSD", "evidence")
# So many of the strongest locations are used; more would repeat them.
_LOCATIONS_FOR_THE_PRIOR = 2000
_LOCATIONS_FOR_DELAYS = 500
_BLOCK = 512  # locations at a time, with every form
_WIDE_BLOCK = 8192  # locations at a time, with the canonical form alone
_DATASETS_AT_ONCE = 16  # limits memory alone


@dataclass(frozen=True)
class TrainedPriors:
    """What is settled for a training set.

    `delays` maps each of its datasets, by its index among all, to its delay in seconds. They were
    judged at the `anchors`, the locations that respond most for each kind. Another dataset's delay
    can be judged against the `reference`.

    `priors` maps each kind to the probabilities of the library's members. `group_priors` are by
    kind and group, and are empty if there is one group.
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
    """The learned responses, as `coefficients` of the library's principal curves.

    `coefficients` is kinds × locations × curves. `typical` (kinds × curves) is the prior's mean,
    which a location without data gets. `features` is kinds × `FEATURES` × locations, with times in
    seconds and the evidence as a z.
    """

    coefficients: Array
    typical: Array
    features: Array


def _blocks(n_locations: int, width: int) -> list[Array]:
    """All locations, in blocks of at most `width`."""
    blocks = []
    for start in range(0, n_locations, width):
        stop = min(start + width, n_locations)
        blocks.append(np.arange(start, stop))
    return blocks


def _strengths(
    datasets: Sequence[Dataset],
    sets: Sequence[Array],
    kinds: list[str],
    n_locations: int,
    threads: int,
) -> Array:
    """The greatest excess χ² of the canonical form: training sets × kinds × locations."""

    def block_strengths(locations: Array) -> Array:
        layout = (len(sets), len(kinds), len(library.SCORED_DELAYS), len(locations))
        totals = np.zeros(layout, np.float32)
        for index, dataset in enumerate(datasets):
            equations = dataset.read(locations)
            by_kind = [dataset.scores(equations, kind, every_form=False)[0] for kind in kinds]
            excess = np.array(by_kind)
            for total, members in zip(totals, sets, strict=True):
                if index in members:
                    total += excess
        return totals.max(axis=2)

    by_block = in_threads(block_strengths, _blocks(n_locations, _WIDE_BLOCK), threads)
    return np.concatenate(by_block, axis=2)


def _strongest(strength: Array, count: int, eligible: Array) -> Array:
    """The `count` strongest of the `eligible` locations, sorted by location."""
    order = np.argsort(-strength[eligible], kind="stable")
    return np.sort(eligible[order[:count]])


def _shifts_and_membership(
    delays_by_set: Sequence[Mapping[int, float]], batch: list[int]
) -> tuple[Array, Array]:
    """The matrices that shift a `batch` of datasets by their delays, and which sets hold them.

    The shifts are sets × scored delays × batch × scored delays, and zero for a dataset outside a
    set. The membership is sets × batch, in ones and zeros.
    """
    membership = np.zeros((len(delays_by_set), len(batch)), np.float32)
    offsets = np.zeros(membership.shape)
    for row, delays in enumerate(delays_by_set):
        membership[row] = [index in delays for index in batch]
        offsets[row] = [delays.get(index, 0.0) for index in batch]
    shifts = library.interpolation(offsets[:, None] + library.SCORED_DELAYS[:, None])
    shifts *= membership[:, None, :, None]
    return shifts, membership


class _AlignedTotals:
    """Each group's summed scores at some `locations`, once each dataset is moved by its delay.

    There is a sum for each training set. `delays_by_set` has the delays of each set's members.
    """

    def __init__(
        self,
        datasets: Sequence[Dataset],
        delays_by_set: Sequence[Mapping[int, float]],
        kind: str,
        locations: Array,
    ) -> None:
        self.groups = list(dict.fromkeys(dataset.group for dataset in datasets))
        self._excess: dict[str, Array] = {}  # sets × scored delays × (forms and locations)
        self._dof: dict[str, Array] = {}  # sets × locations
        n_sets = len(delays_by_set)
        n_delays = len(library.SCORED_DELAYS)
        n_columns = len(library.FORM_LOG_WIDTHS) * len(locations)
        in_any_set = sorted(set().union(*delays_by_set))

        for group in self.groups:
            indices = [index for index in in_any_set if datasets[index].group == group]
            excess = np.zeros((n_sets * n_delays, n_columns), np.float32)
            dof = np.zeros((n_sets, len(locations)), np.float32)
            for start in range(0, len(indices), _DATASETS_AT_ONCE):
                batch = indices[start : start + _DATASETS_AT_ONCE]
                batch_excess, batch_dof = _stacked_scores(datasets, batch, kind, locations)
                shifts, membership = _shifts_and_membership(delays_by_set, batch)
                # One product shifts and sums the whole batch, for every training set.
                excess += shifts.reshape(len(excess), -1) @ batch_excess.reshape(-1, n_columns)
                dof += membership @ batch_dof
            self._excess[group] = excess.reshape(n_sets, n_delays, n_columns)
            self._dof[group] = dof

    def pooled(self, set_index: int, groups: Sequence[str]) -> tuple[Array, Array]:
        """The excess (delays × forms × locations) and dof of some `groups` in one training set."""
        excess = reduce(add, (self._excess[group][set_index] for group in groups))
        dof = np.sum([self._dof[group][set_index] for group in groups], axis=0)
        excess = at_every_delay(excess)
        return excess.reshape(len(library.DELAYS), -1, len(dof)), dof

    def likelihoods(self, set_index: int, groups: Sequence[str]) -> Array:
        """The likelihoods (members × locations) of some `groups` in one training set."""
        return likelihood(*self.pooled(set_index, groups))

    def posterior_without(self, set_index: int, group: str, prior: Array) -> Array:
        """The posterior (members × locations) of all groups but one."""
        others = [name for name in self.groups if name != group]
        return posterior(self.likelihoods(set_index, others), prior)


def _stacked_scores(
    datasets: Sequence[Dataset], batch: list[int], kind: str, locations: Array
) -> tuple[Array, Array]:
    """The excess ((batch × scored delays) × forms × locations) and dof (batch × locations)."""
    excesses = []
    dofs = []
    for index in batch:
        dataset = datasets[index]
        excess, dof = dataset.scores(dataset.read(locations), kind)
        excesses.append(excess)
        dofs.append(dof)
    return np.concatenate(excesses), np.array(dofs)


def _train_on_set(
    datasets: Sequence[Dataset], members: Array, strengths: Mapping[str, Array], eligible: Array
) -> TrainedPriors:
    """Align one training set's `members` and learn their priors. `strengths` are by kind."""
    anchors = {}
    for kind, strength in strengths.items():
        anchors[kind] = _strongest(strength, _LOCATIONS_FOR_DELAYS, eligible)
    offsets, reference = align([datasets[index].delay_scores(anchors) for index in members])
    delays = dict(zip(members.tolist(), offsets.tolist(), strict=True))

    durations = typical_durations(datasets)
    priors = {}
    group_priors = {}
    for kind, strength in strengths.items():
        locations = _strongest(strength, _LOCATIONS_FOR_THE_PRIOR, eligible)
        totals = _AlignedTotals(datasets, [delays], kind, locations)  # of one set, whose index is 0
        likelihoods = totals.likelihoods(0, totals.groups)
        library_prior = library.prior(durations[kind]).ravel()
        prior = learn_prior(likelihoods, library_prior)
        priors[kind] = prior
        if len(totals.groups) > 1:
            for group in totals.groups:
                likelihoods = totals.likelihoods(0, [group])
                others = totals.posterior_without(0, group, prior)
                group_priors[kind, group] = GroupPrior.learn(likelihoods, others, prior)
    return TrainedPriors(delays, anchors, reference, priors, group_priors)


def train(
    datasets: Sequence[Dataset],
    sets: Sequence[Array],
    count: int,
    eligible: Array,
    threads: int = 1,
    progress: StageProgress = lambda *_: None,
) -> list[TrainedPriors]:
    """Settle the delays and the priors of each training set.

    The `sets` hold indices into the datasets. `count` is the number of locations, and `eligible`
    holds the indices of those that may be learned from.
    """
    kinds = list(typical_durations(datasets))
    strengths = _strengths(datasets, sets, kinds, count, threads)

    def train_set(set_index: int) -> TrainedPriors:
        by_kind = dict(zip(kinds, strengths[set_index], strict=True))
        training = _train_on_set(datasets, sets[set_index], by_kind, eligible)
        progress("Aligning the subjects", (set_index + 1) / len(sets))
        return training

    return in_threads(train_set, range(len(sets)), threads)


def _member_values(duration: float) -> Array:
    """What is averaged over the library's members, as rows × members.

    The rows are their coefficients, and then their time to peak and width, each with its square.
    """
    peaks, widths = library.peaks_and_widths()
    peaks = peaks.ravel()
    widths = widths.ravel()
    rows = [library.members_in_units(duration), peaks, peaks**2, widths, widths**2]
    return np.vstack(rows).astype(np.float32)


def _features(means: Array, evidence: Array, delay: float) -> Array:
    """`FEATURES` × locations, from the posterior `means` of the last four `_member_values`.

    Times are in seconds. The scores were aligned, so the group's mean `delay` is put back.
    """
    peak, squared_peak, width, squared_width = means
    peak_variance = np.maximum(squared_peak - peak**2, 0) + DELAY_ROUNDING
    width_rounding = LOG_WIDTH_ROUNDING * width**2
    width_variance = np.maximum(squared_width - width**2, 0) + width_rounding
    return np.array([peak + delay, peak_variance**0.5, width, width_variance**0.5, evidence])


def _unfilled_responses(
    training: TrainedPriors, member_values: Mapping[str, Array], n_locations: int
) -> LocalResponses:
    """The typical response of each kind, with room for those of the locations."""
    typical = []
    for kind, values in member_values.items():
        typical.append(values[: library.CURVES] @ training.priors[kind])
    n_kinds = len(member_values)
    coefficients = np.empty((n_kinds, n_locations, library.CURVES), np.float16)
    features = np.empty((n_kinds, len(FEATURES), n_locations), np.float32)
    return LocalResponses(coefficients, np.array(typical), features)


def _mean_delay(datasets: Sequence[Dataset], training: TrainedPriors, group: str | None) -> float:
    """The mean delay of a group's training datasets in seconds, or 0 where it has none."""
    delays = []
    for index, delay in training.delays.items():
        if datasets[index].group == group:
            delays.append(delay)
    if not delays:
        return 0.0
    return float(np.mean(delays))


def learn_responses(
    datasets: Sequence[Dataset],
    trainings: Sequence[TrainedPriors],
    requests: Sequence[tuple[int, str | None]],
    count: int,
    threads: int = 1,
    progress: StageProgress = lambda *_: None,
) -> list[LocalResponses]:
    """Learn the responses at all `count` locations, once for each of the `requests`.

    A request is a training set's index, and a group or None for all groups.

    A response is the posterior mean over the library, and is not scaled again. Regressing on the
    expected response gives the right amplitude on average, also where it is uncertain.
    """
    durations = typical_durations(datasets)
    member_values = {kind: _member_values(duration) for kind, duration in durations.items()}
    delays_by_set = [training.delays for training in trainings]
    results = []
    mean_delays = []
    for set_index, group in requests:
        results.append(_unfilled_responses(trainings[set_index], member_values, count))
        mean_delays.append(_mean_delay(datasets, trainings[set_index], group))

    def learn_block(locations: Array) -> None:
        for kind_index, kind in enumerate(durations):
            totals = _AlignedTotals(datasets, delays_by_set, kind, locations)
            for request, result, delay in zip(requests, results, mean_delays, strict=True):
                set_index, group = request
                training = trainings[set_index]
                prior = training.priors[kind]
                groups = totals.groups
                if group is not None and len(groups) > 1:
                    others = totals.posterior_without(set_index, group, prior)
                    prior = training.group_priors[kind, group].beside(others)
                    groups = [group]
                excess, dof = totals.pooled(set_index, groups)
                evidence = evidence_z(best_excess(excess), dof)  # before the excess is overwritten
                means = posterior_means(member_values[kind], likelihood(excess, dof), prior)
                result.coefficients[kind_index, locations] = means[: library.CURVES].T
                features = _features(means[library.CURVES :], evidence, delay)
                result.features[kind_index][:, locations] = features
        progress("Learning the responses", (locations[-1] + 1) / count)

    in_threads(learn_block, _blocks(count, _BLOCK), threads)
    return results
