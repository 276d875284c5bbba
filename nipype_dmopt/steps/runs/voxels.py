"""Read a run's voxels once, and keep them for a later step where there is one.

A `Series` is a run's masked data, as volumes × locations. To *keep* it is to store it on disk, so
that the image need not be read again. That is unrelated to `experiment.kept`, which marks the
uncensored volumes. Data *spill* to a file if they do not fit in memory.
"""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Array, common
from ...errors import InputError
from ...io.files import FilePath
from ...io.images.atlas import averaged
from ...io.images.bold import Bold, open_bold, open_censored, read_mask
from ...io.images.series import Series, read_series
from ...io.images.spaces import MaskedSpace
from ...io.images.streams.disk_array import DiskArray
from ...io.stored.records import read_record, write_record
from ...io.stored.runs import KeptSeries, Run
from ...measures.neighbours import check_correction
from ...options.base import OptionsInForce
from ...options.first_level import DataOptions
from ...options.lowrank import LowRankOptions
from ...resources import Resources
from .copies import signature_of
from .health import series_fault

KEPT = "series.npz"  # the record that describes the kept data
_KEPT_DATA = "series.f32"
Kept = FilePath | Series | None  # a run's data, where they were read already
# How much of a study's data may wait on disk. Both are round choices, and change no result.
_MOST_KEPT_GB = 10
_SHARE_OF_DISK = 0.2  # of the free space
_SHARE_IN_BRAIN = 0.5  # a guess at the share of locations analysed, where there is no mask
_BYTES_PER_VALUE = 4  # float32
_BYTES_PER_GB = 2**30


def open_run(run: Run) -> Bold:
    """Open a run as it is analysed: with an atlas, its locations are the regions."""
    bold = open_censored(run.bold, run.inputs.outliers)
    if not run.atlas:
        return bold
    return averaged(bold, run.atlas, read_mask(run.masks, bold))


def as_analysed(bold: Bold, options: DataOptions) -> Bold:
    """A run in the space in which it is analysed, whatever its mask."""
    if not options.atlas:
        return bold
    return averaged(bold, options.atlas, None)


def shared_by_runs(first: MaskedSpace, locations: Iterable[Array]) -> MaskedSpace:
    """The `locations` that all of a subject's runs have, in the space of the `first` run."""
    shared = common(locations)
    if not len(shared):
        raise InputError("The runs share no voxel that can be analysed. Check their alignment.")
    return MaskedSpace(first.space, shared)


def shared_region(
    bold: Sequence[str], options: DataOptions, locations: Iterable[Array]
) -> MaskedSpace:
    """The `locations` that all subjects have. `bold` is any one's run, which gives the space."""
    shared = common(locations)
    if not len(shared):
        raise InputError("The subjects share no voxel that can be analysed. Check their alignment.")
    space = as_analysed(open_bold(bold), options).space
    return MaskedSpace(space, shared, options.surface)


def require_neighbours(run: Run, options: OptionsInForce) -> None:
    """Refuse a comparison's correction by clusters where none can form, before data are read."""
    correction = options[LowRankOptions].correction
    if correction == "max":
        return
    # The mask is not known yet, so the first location stands for it.
    masked_space = shared_region(run.bold, options[DataOptions], [np.arange(1)])
    check_correction(correction, masked_space)


def data_gb(runs: Sequence[Run]) -> float:
    """The size of the largest run, masked and in float32."""
    bold = open_bold(runs[0].bold)
    mask = read_mask(runs[0].masks[:1], bold)
    n_locations = _SHARE_IN_BRAIN * bold.space.size
    if mask is not None:
        n_locations = int(mask.sum())
    n_volumes = max(len(run.experiment.kept) for run in runs)
    return _BYTES_PER_VALUE * n_locations * n_volumes / _BYTES_PER_GB


def has_room_for(runs: Sequence[Run], folder: Path) -> bool:
    """Whether a whole study's masked data may wait on disk, to spare reading them again."""
    free_gb = shutil.disk_usage(folder).free / _BYTES_PER_GB
    allowed_gb = min(_MOST_KEPT_GB, _SHARE_OF_DISK * free_gb)
    return len(runs) * data_gb(runs) < allowed_gb


def kept_series(run: Run, kept: FilePath | Series) -> Series:
    """A run's data that were read already: in memory, or in the files of `keep_series`."""
    if isinstance(kept, Series):
        return kept
    bold = open_run(run)
    record = read_record(kept, KeptSeries)
    shape = (bold.volumes, len(record.locations))
    data = DiskArray(Path(kept).with_name(_KEPT_DATA), shape, record.stride)
    masked_space = MaskedSpace(bold.space, record.locations)
    return Series(data, masked_space, record.mean, record.notes, record.has_fault, record.signature)


def read_run(run: Run, options: DataOptions, resources: Resources, spill: Path | None) -> Series:
    """The run's data, checked for faults. Without a file to `spill` to, they stay in memory."""
    bold = open_run(run)
    masks = () if run.atlas else run.masks  # `open_run` has averaged the regions inside them
    mask = read_mask(masks, bold)
    series = read_series(bold, mask, run.experiment.kept, options, spill, resources)
    series = replace(series, signature=signature_of(series))
    fault = series_fault(series, run.experiment, in_percent=options.scaling == "percent")
    if not fault:
        return series
    notes = [*series.notes, f"{run.bold[0]}: {fault}"]
    return replace(series, notes=notes, has_fault=True)


@contextmanager
def series_of(
    run: Run, options: DataOptions, resources: Resources, folder: Path | None, kept: Kept = None
) -> Iterator[Series]:
    """Yield the run's data, which are read unless they were `kept`.

    Data that do not fit in memory lie in the `folder` until the block ends.
    """
    if kept:
        yield kept_series(run, kept)
        return
    spill = None
    if folder:
        spill = folder / "spill.f32"
    try:
        yield read_run(run, options, resources, spill)
    finally:
        if spill:
            spill.unlink(missing_ok=True)


def keep_series(series: Series, options: DataOptions, folder: Path) -> tuple[Path, Path]:
    """Store the masked data, and return two paths: the record for `series_of`, and the raw data."""
    data = series.data
    data_path = folder / _KEPT_DATA
    if isinstance(data, DiskArray):
        stride = data.stride
        data.path.replace(data_path)
    else:
        stride = data.shape[1]
        with open(data_path, "wb") as file:
            file.writelines(row.data for row in data)
    record = KeptSeries(
        stride=stride,
        locations=series.masked_space.locations,
        mean=series.mean,
        notes=series.notes,
        options=options,
        has_fault=series.has_fault,
        signature=series.signature,
    )
    return write_record(folder / KEPT, record), data_path


def read_and_keep(
    run: Run, options: DataOptions, resources: Resources, folder: Path
) -> tuple[Path, Path]:
    """Read a run and store its masked data; returns the two files of `keep_series`."""
    folder.mkdir(exist_ok=True)
    with series_of(run, options, resources, folder) as series:
        return keep_series(series, options, folder)
