"""Turn a BOLD run into a masked, smoothed and scaled float32 array."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError, listing
from ...options.first_level import DataOptions
from ...resources import Resources, memory_limit
from .bold import Bold
from .disk_array import DiskArray
from .smoothing import drawn_on, smoother
from .spaces import Grid, Region, Regions

_BRAIN_SHARE = 0.1  # of the bright voxels' intensity: FEAT's threshold for background
_FIRST_VOLUMES, _BRIGHTER = 30, 0.025


@dataclass(frozen=True)
class Series:
    """`data` is volumes × locations; censored volumes hold zeros. `mean` is before scaling."""

    data: Array | DiskArray
    region: Region
    mean: Array
    notes: list[str]


def _bright(values: Array) -> float | None:
    """The intensity of bright tissue, or None where the data have no baseline."""
    real = values[np.isfinite(values) & (values != 0)]
    if not len(real):
        return None
    low, high = np.percentile(real, [2, 98])
    return float(high) if -low < 0.25 * high else None


def _likely_brain(volume: Array, bold: Bold) -> Array:
    """A generous mask from one volume, so that the run need not be read twice."""
    bright = _bright(volume) if isinstance(bold.space, Grid) else None
    if bright is None:
        return np.ones(len(volume), bool)
    return ~(volume <= bright * _BRAIN_SHARE / 4)


def _allocate(shape: tuple[int, int], spill: Path, memory: float | None) -> Array | DiskArray:
    size = 4 * shape[0] * shape[1]
    if size <= (memory_limit() if memory is None else memory) / 2:
        return np.empty(shape, np.float32)
    if size > shutil.disk_usage(spill.parent).free:
        raise InputError(
            f"The run needs {size / 1e9:.1f} GB, more than memory allows and more than is free in "
            f"{spill.parent}. Choose another --work-dir.",
            ExitCode.CANNOT_WRITE,
        )
    spill.unlink(missing_ok=True)
    return DiskArray(spill, shape)


def read_series(
    bold: Bold,
    mask: Array | None,
    kept: Array,
    options: DataOptions,
    spill: Path,
    resources: Resources,
) -> Series:
    """Read a run once. If it needs over half of the memory, it goes to the file `spill`."""
    threads, memory = resources.threads, resources.memory_gb and resources.memory_gb * 2**30
    volumes = ((row, volume) for row, volume in enumerate(bold.read(threads > 1)) if kept[row])
    first = next(volumes)
    target = _likely_brain(first[1], bold) if mask is None else mask
    read = np.flatnonzero(drawn_on(bold.space, target, options.smoothing_fwhm))
    data = _allocate((bold.volumes, len(read)), spill, memory)
    total, levels = np.zeros(len(read)), list[Array]()
    low, high = np.full(len(read), np.inf, np.float32), np.full(len(read), -np.inf, np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        for row, volume in chain([first], volumes):
            data[row] = values = volume.take(read).astype(np.float32, copy=False)
            total += values
            if len(levels) < _FIRST_VOLUMES:
                levels.append(values[:: len(values) // 2000 + 1].copy())
            np.minimum(low, values, out=low)
            np.maximum(high, values, out=high)
        mean, extent = total / kept.sum(), high - low
    sound = np.isfinite(mean) & (extent > 0)
    inside, notes = _choose(bold, target[read], mask is None, sound, mean, extent, options)
    notes += _unsteady(bold.paths[0], np.array(levels), np.flatnonzero(kept))
    prepare = _masker(bold, read, sound, inside, options)
    baseline = prepare(np.where(sound, mean, 0).astype(np.float32))
    offset, gain = (baseline, 100 / baseline) if options.scaling == "percent" else (0, 1)
    shape = (bold.volumes, int(inside.sum()))
    out = DiskArray(spill, shape, len(read)) if isinstance(data, DiskArray) else data[:, : shape[1]]
    for row in range(bold.volumes):
        out[row] = (prepare(data[row]) - offset) * gain if kept[row] else np.zeros(shape[1])
    return Series(out, Region(bold.space, read[inside]), baseline, notes)


def _unsteady(path: str, first: Array, rows: Array) -> list[str]:
    """Magnetisation that has not settled makes most voxels of the `first` kept volumes bright."""
    first = first[:, np.isfinite(first).all(axis=0) & (first.min(axis=0) > 0)]
    if len(first) < _FIRST_VOLUMES or not first.size:
        return []
    usual = np.median(first, axis=0)
    excess = np.median((first / usual)[:, usual >= np.median(usual)], axis=1) - 1
    noise = 1.5 * np.median(np.abs(excess))
    if excess[0] < max(_BRIGHTER, 6 * noise):
        return []
    count = int(np.argmax(excess < max(0.1 * _BRIGHTER, 3 * noise)))
    return [
        f"{path}: the run starts {excess[0]:.0%} brighter than it goes on, so its first volumes "
        f"are not in steady state, which distorts effects. Pass --dummy-scans {rows[count]}."
    ]


def _choose(
    bold: Bold,
    target: Array,
    automatic: bool,
    sound: Array,
    mean: Array,
    extent: Array,
    options: DataOptions,
) -> tuple[Array, list[str]]:
    """The voxels to analyse, and notes that count those left out."""
    path, notes = bold.paths[0], []
    if automatic and not isinstance(bold.space, Regions):
        bright = _bright(mean[sound]) if isinstance(bold.space, Grid) else None
        if bright and len(mean) == bold.space.size and np.median(extent[sound]) > bright:
            bright = None  # the means are only what rounding left of demeaned data
        target = target & ~(mean <= _BRAIN_SHARE * bright) if bright else target & (extent != 0)
    inside = target & sound
    if not inside.any():
        raise InputError(
            f"{path}: every voxel in the mask is constant, NaN or infinite. Check the run and mask."
        )
    if (bad := int((target & ~sound).sum())) and isinstance(bold.space, Regions):
        names = f": {listing(np.array(bold.space.names)[~sound], 5)}" if automatic else ""
        notes.append(f"{path}: left out {bad} empty, constant or incomplete region(s){names}.")
    elif bad:
        notes.append(f"{path}: left out {bad} constant, NaN or infinite voxel(s).")
    if options.scaling == "percent":
        no_baseline = inside & (mean <= 0.1 * extent)
        if 2 * no_baseline.sum() > inside.sum():
            raise InputError(
                f"{path} looks demeaned or z-scored: its voxels' means are near zero, so percent "
                "signal change has no meaning. Pass --scaling none."
            )
        if no_baseline.any():
            notes.append(f"{path}: left out {no_baseline.sum()} voxel(s) with a mean near zero.")
        inside &= ~no_baseline
    return inside, notes


def _masker(
    bold: Bold, read: Array, sound: Array, inside: Array, options: DataOptions
) -> Callable[[Array], Array]:
    """A function from a row as read to its values in the mask, smoothed over sound voxels alone."""
    keep, sources = np.flatnonzero(inside), np.flatnonzero(sound)
    if not options.smoothing_fwhm:
        return (lambda row: row) if inside.all() else (lambda row: row.take(keep))
    smooth = smoother(
        bold.space, read[sound], read[inside], options.smoothing_fwhm, options.surface
    )
    return lambda row: smooth(row.take(sources))
