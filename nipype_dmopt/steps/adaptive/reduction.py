"""Reduce a subject's runs to the equations that AdaptiveSPM learns from, which wait on disk.

These are the normal equations XᵀWX and XᵀWY of "The score" in docs/methods.md, which add over runs.
X has columns for each *amplitude*: a free coefficient that one or more conditions share. A *fold*
is the runs that are held out together. The *whole* is all locations, as against one parcel.
"""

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

WHOLE = 0  # the label of the shape for all locations, and of the locations between the parcels
_NOT_LEARNED = -1  # the label of a location outside --learn-mask
_NO_LOCATION = -1  # no run stores it, so it reads as zeros

_SAMPLED_VOXELS = 20_000  # for one shape; neighbouring voxels repeat each other
_VOXELS_A_PARCEL = 300  # at least, so that many parcels do not thin each one's sample
_GOLDEN_FRACTION = (np.sqrt(5) - 1) / 2  # of the golden ratio; its multiples spread evenly mod 1


def check_learning(runs: Sequence[Run], options: LearningOptions) -> None:
    """Refuse what cannot be learned from, before any long work."""
    if not runs[0].bold:
        raise InputError("Learning a shape needs at least one BOLD run.")
    experiments = [run.experiment for run in runs]
    if not all(experiment.conditions for experiment in experiments):
        raise InputError(
            "Learning a shape needs events, not a ready design. Use --method canonical."
        )
    # These two are called for their refusals alone.
    shape_basis(experiments, options)
    learning_labels(open_run(runs[0]), options)


def learning_labels(bold: Bold, options: LearningOptions) -> Array:
    """Return a flat map of parcels, with 0 between them and -1 where nothing is to be learned."""
    labels = np.zeros(bold.space.size, int)
    if options.parcels:
        labels = read_atlas(options.parcels, bold.space, bold.paths[0]).labels
    mask_files = [options.learn_mask] if options.learn_mask else []
    is_allowed = read_mask(mask_files, bold)
    if is_allowed is None:
        return labels
    return np.where(is_allowed, labels, _NOT_LEARNED)


def _sample_places(locations: Array, labels: Array) -> Array:
    """Choose sorted places among the `locations`, from every parcel of their `labels`.

    A location's priority follows from its number alone, so all runs choose alike.
    """
    priorities = locations * _GOLDEN_FRACTION % 1
    parcels = np.unique(labels[labels >= 0])
    if not len(parcels):
        raise InputError(
            "--learn-mask shares no voxel with the analysis. Check that it is the right file."
        )
    quota = max(_SAMPLED_VOXELS // len(parcels), _VOXELS_A_PARCEL)
    samples = []
    for label in parcels:
        places = np.flatnonzero(labels == label)
        order = np.argsort(priorities[places])
        samples.append(places[order[:quota]])
    return np.sort(np.concatenate(samples))


def _read_sum(runs: Sequence[StoredEquations], locations: Array) -> NormalEquations:
    """Read the runs' equations at some locations, one run at a time, and sum them."""
    return reduce(add, (run.read(locations) for run in runs))


@dataclass(frozen=True)
class ReducedRuns:
    """One subject's equations at the `locations` that all runs have, whose parcels are `labels`.

    A location is an index into the whole space, and a *place* is an index into `locations`. `runs`
    has each run's equations. `quarters` is empty, or has a lone run's equations without each of its
    quarters in turn. `notes` are warnings.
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
        """The number of each run's fold."""
        no_groups = [""] * len(self.runs)
        return fold_numbers(no_groups)

    def read_all(self, places: Array) -> NormalEquations:
        """Read the sum of all runs, at some `places` among the locations."""
        return _read_sum(self.runs, self.locations[places])

    def read_at_locations(self, locations: Array) -> NormalEquations:
        """Read the sum of all runs at any `locations`, with zeros where a run has no data."""
        is_shared = np.isin(locations, self.locations)
        return _read_sum(self.runs, np.where(is_shared, locations, _NO_LOCATION))

    def read_without(self, fold: int, places: Array) -> NormalEquations:
        """Read the sum at some `places` without one fold of runs, or one quarter of a lone run."""
        locations = self.locations[places]
        if self.quarters:
            return self.quarters[fold].read(locations)
        other_runs = []
        for run, run_fold in zip(self.runs, self.folds, strict=True):
            if run_fold != fold:
                other_runs.append(run)
        return _read_sum(other_runs, locations)

    def readers(self, *, hold_out: bool) -> list[Callable[[Array], NormalEquations]]:
        """Return `read_all`, and then, if `hold_out`, `read_without` for each fold."""
        if not hold_out:
            return [self.read_all]
        n_folds = len(self.quarters) or int(self.folds.max()) + 1
        held_out = [partial(self.read_without, fold) for fold in range(n_folds)]
        return [self.read_all, *held_out]

    def parcels(self) -> Iterator[tuple[int, Array, float]]:
        """Yield the samples that one shape is learned from: the whole's, and then each parcel's.

        Each is a label, a sample of its places, and their share of the whole sample.
        """
        sample = _sample_places(self.locations, self.labels)
        yield WHOLE, sample, 1.0
        labels = self.labels[sample]
        for label in np.unique(labels[labels > 0]).tolist():
            places = sample[labels == label]
            yield label, places, len(places) / len(sample)


def _subfolder(folder: Path | None, name: str) -> Path | None:
    """Return a folder inside `folder`, or none for work that stays in memory."""
    if folder is None:
        return None
    return folder / name


def _store_quarters(
    reduction: Reduction, locations: Array, folder: Path | None
) -> list[StoredEquations]:
    """Store a lone run's equations without each of its quarters."""
    quarters = []
    for quarter, rest in enumerate(reduction.without_each_quarter()):
        quarter_folder = _subfolder(folder, f"quarter-{quarter}")
        quarters.append(StoredEquations.write(quarter_folder, locations, rest.at))
    return quarters


def reduce_runs(
    runs: Sequence[Run],
    series_files: Sequence[Kept],
    options: OptionsInForce,
    resources: Resources,
    folder: Path | None,
    *,
    everywhere: bool,
    hold_out: bool = False,
    splines: SplineBasis | None = None,
) -> ReducedRuns:
    """Read each run once, and store its equations in `folder`, or in memory if that is None.

    A run's entry in `series_files` has its data if they were read already. The equations are for
    all locations if `everywhere`, and else for a sample. With `hold_out`, a lone run is also
    reduced without each quarter. With `splines`, the equations are in those, as the method of Bai
    et al. (2010) needs, and not in the library's principal curves.
    """
    labels = learning_labels(open_run(runs[0]), options[LearningOptions])
    amplitudes = free_amplitudes([run.experiment for run in runs])
    stored_runs = []
    quarters = []
    notes: list[str] = []
    inputs = []
    for number, (run, kept) in enumerate(zip(runs, series_files, strict=True)):
        with series_of(run, options[DataOptions], resources, folder, kept) as series:
            data = series.data
            locations = series.masked_space.locations
            if not everywhere:
                places = _sample_places(locations, labels[locations])
                data = data[:, places]
                locations = locations[places]
            reduction = Reduction(
                run.experiment, amplitudes, data, options[NoiseOptions], resources.threads, splines
            )
            run_folder = _subfolder(folder, f"run-{number}")
            stored_runs.append(StoredEquations.write(run_folder, locations, reduction.whole().at))
            if hold_out and len(runs) == 1:
                quarters = _store_quarters(reduction, locations, folder)
            notes += series.notes
            inputs.append(run.signed(series.signature))
        del series, data, reduction  # before the next run is read
    shared = np.array(common(equations.locations for equations in stored_runs))
    if not len(shared):
        raise InputError("The runs share no voxel to learn a shape from. Check their alignment.")
    return ReducedRuns(amplitudes, shared, labels[shared], stored_runs, quarters, notes, inputs)
