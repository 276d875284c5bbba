"""Reduce a subject's runs to the equations that AdaptiveSPM learns from, which wait on disk."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from pathlib import Path

import numpy as np

from ...arrays import Array, common
from ...errors import InputError
from ...glm.normal_equations import NormalEquations
from ...io.images.atlas import read_atlas
from ...io.images.bold import Bold, read_mask
from ...io.stored.equations import StoredEquations
from ...io.stored.provenance import RunFiles
from ...io.stored.runs import Run
from ...methods.adaptive.reduction import Amplitude, Reduction, free_amplitudes, shape_basis
from ...methods.adaptive.study import fold_numbers
from ...model.splines import SplineBasis
from ...options.adaptive import LearningOptions
from ...options.base import OptionsInForce
from ...options.first_level import DataOptions, NoiseOptions
from ...resources import Resources
from ..runs.voxels import Kept, open_run, series_of

_VOXELS = 20_000  # for one shape; neighbouring voxels repeat each other
_VOXELS_A_PARCEL = 300  # at least, so that many parcels do not thin each one's sample


def check_learning(runs: Sequence[Run], options: LearningOptions) -> None:
    """Refuse what cannot be learned from, before any long work."""
    if not runs[0].bold:
        raise InputError("Learning a shape needs at least one BOLD run.")
    if not all(run.experiment.conditions for run in runs):
        raise InputError(
            "Learning a shape needs events, not a ready design. Use --method canonical."
        )
    shape_basis([run.experiment for run in runs], options)
    learning_labels(open_run(runs[0]), options)


def learning_labels(bold: Bold, options: LearningOptions) -> Array:
    """A flat map of parcels, with 0 between them and -1 where nothing is to be learned."""
    labels = np.zeros(bold.space.size, int)
    if options.parcels:
        labels = read_atlas(options.parcels, bold.space, bold.paths[0]).labels
    allowed = read_mask([options.learn_mask] if options.learn_mask else [], bold)
    return labels if allowed is None else np.where(allowed, labels, -1)


def _sample(locations: Array, labels: Array) -> Array:
    """Places among the `locations`, from every parcel. Runs choose alike, by location alone."""
    lots = locations * ((np.sqrt(5) - 1) / 2) % 1
    parcels = np.unique(labels[labels >= 0])
    if not len(parcels):
        raise InputError(
            "--learn-mask shares no voxel with the analysis. Check that it is the right file."
        )
    share = max(_VOXELS // len(parcels), _VOXELS_A_PARCEL)
    members = (np.flatnonzero(labels == label) for label in parcels)
    return np.sort(np.concatenate([parcel[np.argsort(lots[parcel])[:share]] for parcel in members]))


@dataclass(frozen=True)
class ReducedRuns:
    """One subject's equations at the `locations` that all runs have, whose parcels are `labels`.

    A lone run may also be stored without each of its `quarters`.
    """

    amplitudes: list[Amplitude]
    locations: Array
    labels: Array
    runs: list[StoredEquations]
    quarters: list[StoredEquations]
    notes: list[str]
    inputs: list[RunFiles]

    @property
    def folds(self) -> Array:
        """Each run's."""
        return fold_numbers([""] * len(self.runs))

    def whole(self, places: Array) -> NormalEquations:
        """The sum of all runs, at some `places` among the locations."""
        return reduce(add, (run.read(self.locations[places]) for run in self.runs))

    def at(self, locations: Array) -> NormalEquations:
        """The sum at any `locations` of the space, with zeros where a run has no data."""
        shared = np.where(np.isin(locations, self.locations), locations, -1)
        return reduce(add, (run.read(shared) for run in self.runs))

    def without(self, fold: int, places: Array) -> NormalEquations:
        """The same without one fold of runs, or one quarter of a lone run."""
        if self.quarters:
            return self.quarters[fold].read(self.locations[places])
        others = (run for run, number in zip(self.runs, self.folds, strict=True) if number != fold)
        return reduce(add, (run.read(self.locations[places]) for run in others))

    def readers(self, *, hold_out: bool) -> list[Callable[[Array], NormalEquations]]:
        """`whole`, and then, to `hold_out`, `without` each fold."""
        if not hold_out:
            return [self.whole]
        folds = len(self.quarters) or int(self.folds.max()) + 1
        return [self.whole, *(partial(self.without, fold) for fold in range(folds))]

    def parcels(self) -> Iterator[tuple[int, Array, float]]:
        """For one shape: the label 0 and then each parcel's, with a sample of its places, and their
        share of the whole sample.
        """
        sample = _sample(self.locations, self.labels)
        labels = self.labels[sample]
        for label in (0, *np.unique(labels[labels > 0]).tolist()):
            places = sample[labels == label] if label else sample
            yield label, places, len(places) / len(sample)


def reduce_runs(
    runs: Sequence[Run],
    series_files: Sequence[Kept],
    chosen: OptionsInForce,
    resources: Resources,
    folder: Path | None,
    *,
    everywhere: bool,
    hold_out: bool = False,
    splines: SplineBasis | None = None,
) -> ReducedRuns:
    """Read each run once, unless its data are kept, and store its equations in any `folder`.

    They are for all locations if `everywhere`, and else for a sample. To `hold_out` parts of a lone
    run, it is also reduced without each quarter. The paper's form needs `splines`.
    """
    labels = learning_labels(open_run(runs[0]), chosen[LearningOptions])
    amplitudes = free_amplitudes([run.experiment for run in runs])
    stored, quarters, notes, inputs = [], [], [], []
    for number, (run, kept) in enumerate(zip(runs, series_files, strict=True)):
        with series_of(run, chosen[DataOptions], resources, folder, kept) as series:
            data, locations = series.data, series.masked_space.locations
            if not everywhere:
                places = _sample(locations, labels[locations])
                data, locations = data[:, places], locations[places]
            noise = chosen[NoiseOptions]
            reduction = Reduction(
                run.experiment, amplitudes, data, noise, resources.threads, splines
            )
            run_folder = folder / f"run-{number}" if folder else None
            stored.append(StoredEquations.write(run_folder, locations, reduction.whole().at))
            if hold_out and len(runs) == 1:
                for quarter, rest in enumerate(reduction.without_each_quarter()):
                    quarter_folder = folder / f"quarter-{quarter}" if folder else None
                    quarters.append(StoredEquations.write(quarter_folder, locations, rest.at))
            notes += series.notes
            inputs.append(run.signed(series.signature))
        del series, data, reduction
    shared = np.array(common(equations.locations for equations in stored))
    if not len(shared):
        raise InputError("The runs share no voxel to learn a shape from. Check their alignment.")
    return ReducedRuns(amplitudes, shared, labels[shared], stored, quarters, notes, inputs)
