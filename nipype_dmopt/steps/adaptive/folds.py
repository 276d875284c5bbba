"""Reduce each run to what AdaptiveSPM learns from, and read that back one run at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.files import FilePath
from ...io.images.atlas import read_atlas
from ...io.images.bold import read_mask
from ...io.images.series import Series
from ...io.stored.records import read_record, write_record
from ...io.stored.runs import Run
from ...io.stored.shapes import FoldPlaces, StoredFold
from ...methods.adaptive.folds import Fold, reduce_run, shape_basis
from ...options.adaptive import LearningOptions
from ...options.base import Chosen
from ...options.first_level import DataOptions, NoiseOptions
from ...resources import Resources
from ..runs.voxels import keep_series, open_run, series_of

_VOXELS = 20_000  # a shape has some twenty numbers, and neighbouring voxels repeat each other
_VOXELS_A_PARCEL = 300  # at least, so that many parcels do not thin each one's sample
_VOXEL_FILE = "voxels.npy"


def check_learning(runs: Sequence[Run], options: LearningOptions) -> None:
    """Refuse what cannot be learned from, before any long work."""
    if not runs[0].bold:
        raise InputError("Learning a shape needs at least one BOLD run.")
    if not all(run.experiment.conditions for run in runs):
        raise InputError(
            "Learning a shape needs events, not a ready design. Use --method canonical."
        )
    shape_basis([run.experiment for run in runs], options)
    _labels(runs[0], options)


def _labels(run: Run, options: LearningOptions) -> Array:
    """A flat map of parcels, with 0 between them and -1 where nothing is to be learned."""
    bold = open_run(run)
    labels = np.zeros(bold.space.size, int)
    if options.parcels:
        labels = read_atlas(options.parcels, bold.space, bold.paths[0], exact=True).labels
    allowed = read_mask([options.learn_mask] if options.learn_mask else [], bold)
    return labels if allowed is None else np.where(allowed, labels, -1)


def _sample(locations: Array, labels: Array) -> Array:
    """Voxels from every parcel, chosen by their place alone so that runs choose the same."""
    lots = locations * ((np.sqrt(5) - 1) / 2) % 1
    parcels = np.unique(labels[labels >= 0])
    if not len(parcels):
        raise InputError(
            "--learn-mask shares no voxel with the analysis. Check that it is the right file."
        )
    share = max(_VOXELS // len(parcels), _VOXELS_A_PARCEL)
    members = (np.flatnonzero(labels == label) for label in parcels)
    return np.sort(np.concatenate([own[np.argsort(lots[own])[:share]] for own in members]))


def write_fold(run: Run, series: Series, chosen: Chosen, folder: Path) -> list[Path]:
    """Write the run's summary; the first file is the one to pass on."""
    options, noise = chosen[LearningOptions], chosen[NoiseOptions]
    labels = _labels(run, options)[series.region.locations]
    sample = _sample(series.region.locations, labels)
    names = [condition.name for condition in run.experiment.conditions]
    basis = shape_basis([run.experiment], options)
    fold = reduce_run(run.experiment, names, basis, series.data[:, sample], noise)
    np.save(folder / _VOXEL_FILE, np.ascontiguousarray(fold.data.T))
    places = series.region.locations[sample]
    stored = StoredFold(places, labels[sample], names, fold.regressors, fold.nuisance)
    return [write_record(folder / "fold.npz", stored), folder / _VOXEL_FILE]


@dataclass(frozen=True)
class ReadRun:
    """What a shape is learned from, the masked data, and the arrays that those two refer to."""

    fold_file: Path
    series_file: Path
    data_files: list[Path]


def read_for_learning(
    run: Run, options: Chosen, resources: Resources, folder: Path, kept: FilePath | None = None
) -> ReadRun:
    """Read a run, unless its data are `kept`, and keep what learning and the later fit need."""
    folder.mkdir(exist_ok=True)
    with series_of(run, options[DataOptions], resources, folder, kept) as series:
        fold, voxels = write_fold(run, series, options, folder)
        if kept:
            return ReadRun(fold, Path(kept), [voxels])
        index, data = keep_series(series, options[DataOptions], folder)
    return ReadRun(fold, index, [voxels, data])


def shared_voxels(files: Sequence[FilePath]) -> tuple[Array, Array]:
    """The locations that every run's summary has, and their labels."""
    first = read_record(files[0], FoldPlaces)
    locations, labels = first.locations, first.labels
    for path in files[1:]:
        shared = np.isin(locations, read_record(path, FoldPlaces).locations)
        locations, labels = locations[shared], labels[shared]
    if not len(locations):
        raise InputError("The runs share no voxel to learn a shape from. Check their alignment.")
    return locations, labels


class StoredRuns(Sequence[Fold]):
    """The runs' summaries at some locations, each loaded when it is asked for."""

    def __init__(
        self, files: Sequence[FilePath], names: Sequence[str], size: int, locations: Array
    ) -> None:
        self.files, self.names, self.size, self.locations = files, names, size, locations

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: Any) -> Any:
        path = Path(self.files[index])
        stored = read_record(path, StoredFold)
        own, nuisance, locations = stored.regressors, stored.nuisance, stored.locations
        if own.shape[2] != self.size:
            raise InputError(
                "--shape-form profile needs one TR in all runs. Use --shape-form convolved."
            )
        regressors = np.zeros((len(own), len(self.names), self.size))
        regressors[:, [self.names.index(n) for n in stored.names]] = own
        voxels = np.load(path.with_name(_VOXEL_FILE), mmap_mode="r")
        return Fold(regressors, voxels[np.searchsorted(locations, self.locations)].T, nuisance)
