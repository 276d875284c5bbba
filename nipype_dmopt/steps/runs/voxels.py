"""Read a run's voxels once, and keep them for a later step where there is one."""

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

KEPT, _DATA = "series.npz", "series.f32"
Kept = FilePath | Series | None  # a run's data, where they were read already
_MOST_KEPT_GB, _SHARE_OF_DISK = 10, 0.2


def open_run(run: Run) -> Bold:
    """As it is analysed: with an atlas, its locations are the regions."""
    bold = open_censored(run.bold, run.inputs.outliers)
    return averaged(bold, run.atlas, read_mask(run.masks, bold)) if run.atlas else bold


def as_analysed(bold: Bold, options: DataOptions) -> Bold:
    """A run in the space in which it is analysed, whatever its mask."""
    return averaged(bold, options.atlas, None) if options.atlas else bold


def shared_region(
    bold: Sequence[str], options: DataOptions, locations: Iterable[Array]
) -> MaskedSpace:
    """The `locations` that all subjects have, in the space in which one's `bold` is analysed."""
    if not len(shared := common(locations)):
        raise InputError("The subjects share no voxel that can be analysed. Check their alignment.")
    return MaskedSpace(as_analysed(open_bold(bold), options).space, shared, options.surface)


def require_neighbours(run: Run, options: OptionsInForce) -> None:
    """Refuse a comparison's correction by clusters where none can form, before data are read."""
    if (correction := options[LowRankOptions].correction) != "max":
        check_correction(correction, shared_region(run.bold, options[DataOptions], [np.arange(1)]))


def data_gb(runs: Sequence[Run]) -> float:
    """The size of the largest run, masked and in float32."""
    bold = open_bold(runs[0].bold)
    mask = read_mask(runs[0].masks[:1], bold)
    voxels = bold.space.size / 2 if mask is None else int(mask.sum())
    return 4 * voxels * max(len(run.experiment.kept) for run in runs) / 2**30


def has_room_for(runs: Sequence[Run], folder: Path) -> bool:
    """Whether a whole study's masked data may wait on disk, to spare reading them again."""
    free = shutil.disk_usage(folder).free / 2**30
    return len(runs) * data_gb(runs) < min(_MOST_KEPT_GB, _SHARE_OF_DISK * free)


def kept_series(run: Run, path: FilePath | Series) -> Series:
    if isinstance(path, Series):
        return path
    bold, kept = open_run(run), read_record(path, KeptSeries)
    data = DiskArray(Path(path).with_name(_DATA), (bold.volumes, len(kept.locations)), kept.stride)
    masked_space = MaskedSpace(bold.space, kept.locations)
    return Series(data, masked_space, kept.mean, kept.notes, kept.has_fault, kept.signature)


def read_run(run: Run, options: DataOptions, resources: Resources, spill: Path | None) -> Series:
    """The run's data, checked for faults. Without a file to `spill` to, they stay in memory."""
    bold = open_run(run)
    mask = read_mask(() if run.atlas else run.masks, bold)
    series = read_series(bold, mask, run.experiment.kept, options, spill, resources)
    series = replace(series, signature=signature_of(series))
    if fault := series_fault(series, run.experiment, in_percent=options.scaling == "percent"):
        return replace(series, notes=[*series.notes, f"{run.bold[0]}: {fault}"], has_fault=True)
    return series


@contextmanager
def series_of(
    run: Run, options: DataOptions, resources: Resources, folder: Path | None, kept: Kept = None
) -> Iterator[Series]:
    """The run's data, which are read unless they were `kept`."""
    if kept:
        yield kept_series(run, kept)
        return
    spill = folder / "spill.f32" if folder else None
    try:
        yield read_run(run, options, resources, spill)
    finally:
        if spill:
            spill.unlink(missing_ok=True)


def keep_series(series: Series, options: DataOptions, folder: Path) -> tuple[Path, Path]:
    """Store the masked data; returns the file to pass to `series_of`, and the data's own."""
    data, path = series.data, folder / _DATA
    if isinstance(data, DiskArray):
        stride = data.stride
        data.path.replace(path)
    else:
        stride = data.shape[1]
        with open(path, "wb") as file:
            file.writelines(row.data for row in data)
    kept = KeptSeries(
        stride,
        series.masked_space.locations,
        series.mean,
        series.notes,
        options,
        series.has_fault,
        series.signature,
    )
    return write_record(folder / KEPT, kept), path


def read_and_keep(
    run: Run, options: DataOptions, resources: Resources, folder: Path
) -> tuple[Path, Path]:
    folder.mkdir(exist_ok=True)
    with series_of(run, options, resources, folder) as series:
        return keep_series(series, options, folder)
