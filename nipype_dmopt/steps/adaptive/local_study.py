"""Learn each location's response across a study, and for each subject those without them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...glm.normal_equations import NormalEquations
from ...io.files import FilePath
from ...io.images.bold import Bold, open_bold
from ...io.images.spaces import MaskedSpace
from ...io.stored.equations import StoredEquations
from ...io.stored.provenance import Provenance
from ...io.stored.shapes import SubjectSummary
from ...methods.adaptive.dataset import Dataset
from ...methods.adaptive.local import LocalResponses, Progress, learn_responses, train
from ...options.adaptive import LearningOptions
from ..runs.voxels import as_analysed
from .local import LearnedLocally, response_sets, write_local
from .reduction import learning_labels
from .subject import EQUATIONS

_LONG = 2_000_000  # subjects × locations, from which learning takes long enough to show progress


@dataclass(frozen=True)
class LocalStudy:
    """What was `learned`, and each subject's delay from the responses that serve them."""

    learned: LearnedLocally
    offsets: list[float]


def _first_run(summary: SubjectSummary) -> Bold:
    return as_analysed(open_bold(summary.inputs[0].bold or ()), summary.data)


def unshared_space(summaries: Sequence[SubjectSummary]) -> str | None:
    """The warning, unless all subjects lie in one space."""
    first = _first_run(summaries[0])
    for other in map(_first_run, summaries[1:]):
        if not first.space.matches(other.space):
            return (
                f"The subjects share no space: {first.paths[0]} has {first.space}, and "
                f"{other.paths[0]} has {other.space}. So they get one shape for all locations. For "
                "a response in each, give data in a standard space, or regions with --atlas."
            )
    return None


def _dataset(
    stored: StoredEquations, summary: SubjectSummary, group: str, locations: Array
) -> Dataset:
    def read(places: Array) -> NormalEquations:
        return stored.read(locations[places])

    return Dataset(summary.amplitudes, read, group)


def learn_local_study(
    files: Sequence[FilePath],
    summaries: Sequence[SubjectSummary],
    keys: Sequence[tuple[int, str]],
    provenance: Provenance,
    threads: int,
    progress: Progress,
    folder: Path,
) -> LocalStudy:
    """`keys` are each subject's fold and group. Each distinct one gets a set of responses.

    A location is learned from the subjects who have it, so no one's mask limits the others.
    """
    stored = [StoredEquations(Path(path).with_name(EQUATIONS)) for path in files]
    locations = np.array(reduce(np.union1d, (equations.locations for equations in stored)))
    bold, count = _first_run(summaries[0]), len(locations)
    labels = learning_labels(bold, provenance.settings.options[LearningOptions])
    datasets = [
        _dataset(equations, summary, group, locations)
        for equations, summary, (_, group) in zip(stored, summaries, keys, strict=True)
    ]
    if len(datasets) * count < _LONG:
        progress = lambda *_: None  # noqa: E731

    folds = np.array([fold for fold, _ in keys])
    held_out = list(dict.fromkeys(keys)) if len(keys) > 1 else []
    sets = [np.flatnonzero(folds != fold) for fold in range(folds.max() + 1) if held_out]
    sets.append(np.arange(len(keys)))
    eligible = np.flatnonzero(labels[locations] >= 0)
    trainings = train(datasets, sets, count, eligible, threads, progress)

    groups = [group for group in dict.fromkeys(group for _, group in keys) if group]
    everyone = [(len(sets) - 1, group) for group in (None, *groups)]
    wanted = [*((fold, group or None) for fold, group in held_out), *everyone]
    responses = learn_responses(datasets, trainings, wanted, count, threads, progress)
    mapped: dict[str | None, LocalResponses] = dict(
        zip((None, *groups), responses[len(held_out) :], strict=True)
    )

    masked_space = MaskedSpace(bold.space, locations, summaries[0].data.surface)
    to_store = response_sets(masked_space, responses[: len(held_out) + 1], trainings[-1])
    learned = write_local(
        to_store, mapped, datasets, trainings[-1], masked_space, provenance, folder
    )
    offsets = []
    for dataset, fold in zip(datasets, folds, strict=True):
        scores = dataset.delay_scores(trainings[fold].anchors)
        offsets.append(round(trainings[fold].reference.delay_of(scores), 3))
    return LocalStudy(learned, offsets)
