"""Learn each location's response across a study, and again without each subject.

This is --method local; see "A response for each location" in docs/methods.md. A *fold* is the
subjects who are held out together, and a *cell* is a subject's fold and group. Each subject is
fitted under the responses of their cell, which are learned from the other folds. `files` are the
subjects' stored `SubjectSummary` records, beside which lie their normal equations.
"""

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
from ...methods.adaptive.local import TrainedPriors, learn_responses, train
from ...options.adaptive import LearningOptions
from ...progress import StageProgress
from ..runs.voxels import as_analysed
from .local import DELAY_DECIMALS, LearnedLocally, response_sets, write_local
from .reduction import learning_labels
from .subject import EQUATIONS

# Subjects × locations, from which learning takes long enough to show progress.
_LONG_STUDY = 2_000_000

FoldAndGroup = tuple[int, str]  # of a subject; the group is "" where there are none


@dataclass(frozen=True)
class LocalStudy:
    """What was `learned`, and each subject's delay from the responses for them, in seconds."""

    learned: LearnedLocally
    offsets: list[float]


def no_progress(task: str, share: float) -> None:
    """Show no progress."""


def _first_run(summary: SubjectSummary) -> Bold:
    """Open a subject's first run, in the space in which it was analysed."""
    bold = open_bold(summary.inputs[0].bold or ())
    return as_analysed(bold, summary.data)


def unshared_space_warning(summaries: Sequence[SubjectSummary]) -> str | None:
    """Return a warning, unless all subjects lie in one space."""
    first = _first_run(summaries[0])
    for summary in summaries[1:]:
        other = _first_run(summary)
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
    """Return one subject's data, to be read by indices into the study's `locations`."""

    def read(places: Array) -> NormalEquations:
        return stored.read(locations[places])

    return Dataset(summary.amplitudes, read, group)


def _open_datasets(
    files: Sequence[FilePath], summaries: Sequence[SubjectSummary], cells: Sequence[FoldAndGroup]
) -> tuple[list[Dataset], Array]:
    """Open the equations beside each subject's file. Also returns the locations that any has."""
    stored = [StoredEquations(Path(path).with_name(EQUATIONS)) for path in files]
    subject_locations = (equations.locations for equations in stored)
    locations = np.array(reduce(np.union1d, subject_locations))
    datasets = []
    for equations, summary, (_, group) in zip(stored, summaries, cells, strict=True):
        datasets.append(_dataset(equations, summary, group, locations))
    return datasets, locations


def _training_sets(folds: Array) -> list[Array]:
    """Return the subjects without each fold in turn, and last all of them.

    A lone subject cannot be held out.
    """
    training_sets = []
    if len(folds) > 1:
        for fold in range(folds.max() + 1):
            training_sets.append(np.flatnonzero(folds != fold))
    training_sets.append(np.arange(len(folds)))
    return training_sets


def _subject_delays(
    datasets: Sequence[Dataset], folds: Array, trainings: Sequence[TrainedPriors]
) -> list[float]:
    """Return each subject's delay, in seconds, from what was learned without their fold."""
    delays = []
    for dataset, fold in zip(datasets, folds, strict=True):
        training = trainings[fold]
        scores = dataset.delay_scores(training.anchors)
        delays.append(round(training.reference.delay_of(scores), DELAY_DECIMALS))
    return delays


def learn_local_study(
    files: Sequence[FilePath],
    summaries: Sequence[SubjectSummary],
    cells: Sequence[FoldAndGroup],
    provenance: Provenance,
    threads: int,
    progress: StageProgress,
    folder: Path,
) -> LocalStudy:
    """Learn and write a study's responses for each location, and find each subject's delay.

    `cells` are each subject's fold and group. Each distinct one gets a set of responses. A location
    is learned from the subjects who have it, so no one's mask limits the others.
    """
    datasets, locations = _open_datasets(files, summaries, cells)
    n_locations = len(locations)
    bold = _first_run(summaries[0])
    labels = learning_labels(bold, provenance.settings.options[LearningOptions])
    eligible = np.flatnonzero(labels[locations] >= 0)
    if len(datasets) * n_locations < _LONG_STUDY:
        progress = no_progress
    folds = np.array([fold for fold, _ in cells])
    trainings = train(datasets, _training_sets(folds), n_locations, eligible, threads, progress)

    # A set of responses is asked for by its training set's number and its group, or None for all.
    held_out = []
    if len(cells) > 1:
        held_out = [(fold, group or None) for fold, group in dict.fromkeys(cells)]
    named_groups = dict.fromkeys(group for _, group in cells if group)
    mapped_groups = [None, *named_groups]
    from_everyone = [(len(trainings) - 1, group) for group in mapped_groups]
    requests = held_out + from_everyone
    responses = learn_responses(datasets, trainings, requests, n_locations, threads, progress)

    # Those from everyone are all mapped, but only the one for all groups is stored.
    by_group = dict(zip(mapped_groups, responses[len(held_out) :], strict=True))
    masked_space = MaskedSpace(bold.space, locations, summaries[0].data.surface)
    to_store = response_sets(masked_space, responses[: len(held_out) + 1], trainings[-1])
    learned = write_local(
        to_store, by_group, datasets, trainings[-1], masked_space, provenance, folder
    )
    return LocalStudy(learned, _subject_delays(datasets, folds, trainings))
