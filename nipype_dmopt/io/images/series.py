"""Turn a BOLD run into a masked, smoothed and scaled float32 array."""

import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Array, in_threads
from ...errors import ExitCode, InputError, counted, listing
from ...options.first_level import DataOptions
from ...resources import Resources, memory_limit
from .bold import Bold
from .brain_mask import brain_in
from .gather import (
    BRAIN_SHARE,
    FWHM_TO_SD,
    bright_level,
    drawn_on,
    gathering,
    likely_brain,
    rows_at_once,
)
from .smoothing import Blur, surface_weights
from .spaces import Grid, MaskedSpace, NamedRegions
from .streams.disk_array import DiskArray

_SMOOTHED_AT_ONCE = 32  # volumes on a surface, which then share one pass over the weights
_SCALED_AT_ONCE = 200_000  # values
_NOISIER = 3.0  # times the usual range of a voxel's values, in percent
_EMPTY = 0.03  # of the usual brightness: the level of the air around a head
_STRAY = 0.01  # of a mask
_USUAL_BRAIN = 0.6  # the least share of a head's bright voxels


@dataclass(frozen=True)
class Series:
    """`data` is volumes × locations; censored volumes hold zeros. `mean` is before scaling.

    `has_fault` says that a note names a fault of the whole series. `signature` tells its copies.
    """

    data: Array | DiskArray
    masked_space: MaskedSpace
    mean: Array
    notes: list[str]
    has_fault: bool = False
    signature: str | None = None


def _allocate(shape: tuple[int, int], spill: Path | None, room: float) -> Array | DiskArray:
    if (size := 4 * shape[0] * shape[1]) <= room or spill is None:
        return np.empty(shape, np.float32)
    if size > shutil.disk_usage(spill.parent).free:
        raise InputError(
            f"The run needs {size / 1e9:.1f} GB, more than memory allows and more than is free in "
            f"{spill.parent}. Choose another --work-dir.",
            ExitCode.CANNOT_WRITE,
        )
    spill.unlink(missing_ok=True)
    disk = DiskArray(spill, shape)
    disk[shape[0] - 1] = np.zeros(shape[1])  # or a censored last volume would be missing
    return disk


class _Pass:
    """One reading of a run into `data`, with each location's statistics over the kept volumes.

    With a `blur`, the blurred values are stored. They leave out the locations that are `skipped`:
    by default those that the first volumes show to be neither sound nor zero.
    """

    def __init__(
        self,
        chunks: Iterable[Array],
        data: Array | DiskArray,
        kept: Array,
        blur: Blur | None,
        skipped: Array | None = None,
    ) -> None:
        total, low, high = np.zeros(1), np.full(1, np.inf, "f4"), np.full(1, -np.inf, "f4")
        self.data, self.skipped, start = data, skipped, 0
        for chunk in self._pieces(chunks, may_keep=not blur):
            wanted = np.flatnonzero(kept[start : start + len(chunk)])
            rows, start = (start + wanted).tolist(), start + len(chunk)
            if not len(own := chunk if len(rows) == len(chunk) else chunk[wanted]):
                continue
            total = total + own.sum(axis=0, dtype=float)
            low, high = np.minimum(low, own.min(axis=0)), np.maximum(high, own.max(axis=0))
            if self.skipped is None:
                self.skipped = ~np.isfinite(total) | (low == high) & (low != 0) & (len(own) > 1)
            if blur:
                own[:, self.skipped] = 0
            for row, values in zip(rows, own, strict=True):
                self.data[row] = blur(values) if blur else values
        self.mean, self.extent = total / kept.sum(), high - low
        self.sound = np.isfinite(self.mean) & (self.extent > 0)

    def _pieces(self, chunks: Iterable[Array], *, may_keep: bool) -> Iterator[Array]:
        """A chunk that is the whole run becomes the `data`, so that it is not held twice."""
        for chunk in chunks:
            if may_keep and chunk.shape == self.data.shape and isinstance(self.data, np.ndarray):
                self.data = chunk
            step = rows_at_once(chunk.shape[1])
            yield from (chunk[at : at + step] for at in range(0, len(chunk), step))

    def skipped_rightly(self) -> bool:
        is_zero = (self.extent == 0) & (self.mean == 0)
        return bool(np.all((self.skipped != self.sound) | is_zero))


def read_series(
    bold: Bold,
    mask: Array | None,
    kept: Array,
    options: DataOptions,
    spill: Path | None,
    resources: Resources,
) -> Series:
    """If the run needs over half of the memory, it goes to any file `spill`."""
    space, fwhm, threads = bold.space, options.smoothing_fwhm, resources.threads
    target = likely_brain(bold, int(kept.argmax())) if mask is None else mask
    read, stored = drawn_on(bold, target, options), np.flatnonzero(target)
    room = (resources.memory_gb * 2**30 if resources.memory_gb else memory_limit()) / 2
    chunks = gathering(bold, read, threads, room)
    blur = Blur(space, read, stored, fwhm) if fwhm and isinstance(space, Grid) else None
    with np.errstate(invalid="ignore", over="ignore"):
        found = _Pass(chunks, _allocate((bold.volumes, len(stored)), spill, room), kept, blur)
        data = found.data
        if blur and not found.skipped_rightly():
            _Pass(gathering(bold, read, threads), data, kept, blur, ~found.sound)
    inside, notes = _choose(
        bold, target[read], found.sound, found.mean, found.extent, options, automatic=mask is None
    )
    if mask is None and options.auto_mask == "brain" and isinstance(space, Grid):
        brain = _in_the_brain(bold, MaskedSpace(space, read[found.sound]), found.mean[found.sound])
        if (share := brain[read[inside]].mean()) < _USUAL_BRAIN:
            notes.append(
                f"{bold.paths[0]}: --auto-mask brain keeps only {share:.0%} of the bright voxels. "
                "Check its outline in the report, or give a --mask."
            )
        inside &= brain[read]

    keep = np.searchsorted(stored, read[inside])
    mean = np.where(found.sound, found.mean, 0).astype(np.float32)
    weight = blur(found.sound)[keep] if blur else np.float32(1)
    select = _selector(bold, read, found.sound, keep, len(stored), options, threads)
    baseline = select(blur(mean) if blur else mean)
    offset, gain = (baseline, 100 / baseline) if options.scaling == "percent" else (0, 1 / weight)
    shape = (bold.volumes, len(keep))
    out = (
        DiskArray(data.path, shape, len(stored))
        if isinstance(data, DiskArray)
        else data[:, : len(keep)]
    )

    def finish(start: int) -> None:
        rows = slice(start, start + at_once)
        with np.errstate(invalid="ignore", over="ignore"):  # censored rows hold anything
            values = select(data[rows].T).T - offset
            values *= gain
        values[~kept[rows]] = 0
        out[rows] = values

    at_once = _SMOOTHED_AT_ONCE if fwhm and not blur else max(_SCALED_AT_ONCE // len(stored), 1)
    in_threads(finish, range(0, bold.volumes, at_once), threads)
    return Series(out, MaskedSpace(space, read[inside]), baseline / weight, notes)


def _in_the_brain(bold: Bold, masked_space: MaskedSpace, mean: Array) -> Array:
    if not bright_level(mean):
        raise InputError(f"{bold.paths[0]} has no baseline to find the brain by. Give a --mask.")
    assert isinstance(masked_space.space, Grid)
    return brain_in(masked_space.space, masked_space.spread(mean))


def _selector(
    bold: Bold,
    read: Array,
    sound: Array,
    keep: Array,
    stored: int,
    options: DataOptions,
    cores: int,
) -> Callable[[Array], Array]:
    """A function from stored locations (× any) to the values at `keep`; smoothed, on a surface."""
    if not options.smoothing_fwhm or isinstance(bold.space, Grid):
        return (
            (lambda values: values)
            if len(keep) == stored
            else (lambda values: values.take(keep, 0))
        )
    sources, sd = np.flatnonzero(sound), np.max(options.smoothing_fwhm) * FWHM_TO_SD
    weights = surface_weights(bold.space, read[sources], sd, options.surface, cores)
    weights = weights if len(keep) == len(sources) else weights[np.searchsorted(sources, keep)]
    return lambda values: weights @ values.take(sources, 0)


def _nearly_empty(inside: Array, mean: Array, extent: Array) -> Array:
    """Voxels with next to no signal, whose percent changes are noise, and large enough to decide a
    group's mean. A sound mask has a few dim ones along its edge.
    """
    brightness = mean / np.median(mean[inside])
    with np.errstate(divide="ignore", invalid="ignore"):
        swing = extent / mean
    is_noise = inside & (swing > _NOISIER * np.median(swing[inside]))
    is_dim = is_noise & (brightness < BRAIN_SHARE)
    return is_dim if is_dim.sum() > _STRAY * inside.sum() else is_noise & (brightness < _EMPTY)


def _choose(
    bold: Bold,
    target: Array,
    sound: Array,
    mean: Array,
    extent: Array,
    options: DataOptions,
    *,
    automatic: bool,
) -> tuple[Array, list[str]]:
    """The voxels to analyse, and notes that count those left out."""
    path, notes = bold.paths[0], []
    if automatic and not isinstance(bold.space, NamedRegions):
        bright = bright_level(mean[sound]) if isinstance(bold.space, Grid) else None
        if bright and len(mean) == bold.space.size and np.median(extent[sound]) > bright:
            bright = None  # the means are only what rounding left of demeaned data
        target = target & ~(mean <= BRAIN_SHARE * bright) if bright else target & (extent != 0)
    inside = target & sound
    if not inside.any():
        raise InputError(
            f"{path}: every voxel in the mask is constant, NaN or infinite. Check the run and mask."
        )
    if (bad := int((target & ~sound).sum())) and isinstance(bold.space, NamedRegions):
        names = f": {listing(np.array(bold.space.names)[~sound], 5)}" if automatic else ""
        notes.append(
            f"{path}: left out {counted(bad, 'empty, constant or incomplete region')}{names}."
        )
    elif bad:
        notes.append(f"{path}: left out {counted(bad, 'constant, NaN or infinite voxel')}.")
    if options.scaling == "percent":
        no_baseline = inside & (mean <= 0.1 * extent)
        if 2 * no_baseline.sum() > inside.sum():
            raise InputError(
                f"{path} looks demeaned or z-scored: its voxels' means are near zero, so percent "
                "signal change has no meaning. Pass --scaling none."
            )
        if no_baseline.any():
            notes.append(
                f"{path}: left out {counted(no_baseline.sum(), 'voxel')} with a mean near zero."
            )
        inside &= ~no_baseline
        is_empty = _nearly_empty(inside, mean, extent)
        if is_empty.any():
            notes.append(
                f"{path}: left out {counted(is_empty.sum(), 'nearly empty voxel')}, with under a "
                "tenth of the usual signal, as in a dropout or outside the field of view."
            )
        inside &= ~is_empty
    return inside, notes
