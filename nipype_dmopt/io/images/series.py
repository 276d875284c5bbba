"""Turn a BOLD run into a masked, smoothed and scaled float32 array.

Three sets of locations take part, each within the one before:

- Those that are read: the mask, and in a volume whatever its smoothing draws on.
- Those that are stored: the mask. A volume is smoothed as it is read.
- Those that are analysed, which are known only once the whole run has been seen. They are then
  scaled, on a surface smoothed, and moved to the first columns of the stored array.

A location is *sound* if its values are finite and not constant. A *kept* volume is not censored.
"""

import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Array, in_threads
from ...errors import ExitCode, InputError
from ...options.first_level import DataOptions
from ...resources import Resources, memory_limit
from .bold import Bold
from .gather import FWHM_TO_SD, likely_brain, locations_to_read, read_chunks, rows_at_once
from .selection import LocationStatistics, select_locations
from .smoothing import Blur, surface_weights
from .spaces import Grid, MaskedSpace, Space
from .streams.disk_array import FLOAT32_BYTES, DiskArray

_MEMORY_SHARE = 0.5  # the most that a run may take, which leaves the rest for its fit
# These two affect speed and memory alone.
_SMOOTHED_AT_ONCE = 32  # volumes on a surface, which then share one pass over the weights
_SCALED_AT_ONCE = 200_000  # values


@dataclass(frozen=True)
class Series:
    """A run's values at the locations that are analysed.

    `data` is volumes × locations; censored volumes hold zeros. `mean` is before scaling.
    `notes` are warnings. `has_fault` says that one of them is about the whole series. `signature`
    recognises the same scan in another file. `steps/runs/voxels.py` sets these two.
    """

    data: Array | DiskArray
    masked_space: MaskedSpace
    mean: Array
    notes: list[str]
    has_fault: bool = False
    signature: str | None = None


@dataclass(frozen=True)
class _UnscaledRun:
    """A run's `data` (volumes × `stored_locations`), which have been through any `blur`.

    The `statistics` are of the locations that were read, before the blur.
    """

    data: Array | DiskArray
    stored_locations: Array
    statistics: LocationStatistics
    blur: Blur | None


def read_series(
    bold: Bold,
    mask: Array | None,
    kept: Array,
    options: DataOptions,
    spill: Path | None,
    resources: Resources,
) -> Series:
    """Read, mask, smooth and scale a run. `kept` says of each volume whether it is uncensored.

    If the run needs over half of the memory, it is kept in the file `spill`, if that is given.
    """
    is_automatic = mask is None
    if mask is None:
        first_kept = int(kept.argmax())
        mask = likely_brain(bold, first_kept)
    run = _read_unscaled(bold, mask, kept, options, spill, resources)
    is_selected, notes = select_locations(
        bold, mask, run.statistics, options, is_automatic=is_automatic
    )
    masked_space = MaskedSpace(bold.space, run.statistics.locations[is_selected])
    data, mean = _scale_in_place(run, masked_space, kept, options, resources.threads)
    return Series(data, masked_space, mean, notes)


def _allocate(shape: tuple[int, int], spill: Path | None, room: float) -> Array | DiskArray:
    """An empty float32 array, which lies in `spill`, if given, when it needs over `room` bytes."""
    n_volumes, n_locations = shape
    needed_bytes = FLOAT32_BYTES * n_volumes * n_locations
    if needed_bytes <= room or spill is None:
        return np.empty(shape, np.float32)
    if needed_bytes > shutil.disk_usage(spill.parent).free:
        raise InputError(
            f"The run needs {needed_bytes / 1e9:.1f} GB, more than memory allows and more than is "
            f"free in {spill.parent}. Choose another --work-dir.",
            ExitCode.CANNOT_WRITE,
        )
    spill.unlink(missing_ok=True)
    disk_array = DiskArray(spill, shape)
    disk_array[n_volumes - 1] = np.zeros(n_locations)  # or a censored last volume would be missing
    return disk_array


class _ReadingPass:
    """One reading of a run's kept volumes into `data`, from chunks of the values at `locations`.

    With a `blur`, the blurred values are stored. They leave out the locations where `is_skipped`:
    by default those that the first volumes show to be neither sound nor zero.
    """

    def __init__(
        self,
        data: Array | DiskArray,
        locations: Array,
        kept: Array,
        blur: Blur | None,
        is_skipped: Array | None = None,
    ) -> None:
        self.data = data
        self._locations = locations
        self._kept = kept
        self._blur = blur
        self._is_skipped = is_skipped

    def read(self, chunks: Iterable[Array]) -> LocationStatistics:
        """Store the kept volumes, and return each location's statistics over them."""
        total = np.zeros(1)
        low = np.full(1, np.inf, np.float32)
        high = np.full(1, -np.inf, np.float32)
        for rows, volumes in self._kept_volumes(chunks):
            total = total + volumes.sum(axis=0, dtype=float)
            low = np.minimum(low, volumes.min(axis=0))
            high = np.maximum(high, volumes.max(axis=0))
            if self._is_skipped is None:
                is_broken = ~np.isfinite(total)
                is_constant = (low == high) & (len(volumes) > 1)
                is_background = low == 0
                self._is_skipped = is_broken | (is_constant & ~is_background)
            self._store(rows, volumes)
        mean = total / self._kept.sum()
        extent = high - low
        is_sound = np.isfinite(mean) & (extent > 0)
        return LocationStatistics(self._locations, mean, extent, is_sound)

    def has_skipped_rightly(self, statistics: LocationStatistics) -> bool:
        """Whether just the unsound locations were skipped. Zeros add nothing either way."""
        is_zero = (statistics.extent == 0) & (statistics.mean == 0)
        is_right = self._is_skipped == ~statistics.is_sound
        return bool(np.all(is_right | is_zero))

    def _store(self, rows: list[int], volumes: Array) -> None:
        if self._blur:
            volumes[:, self._is_skipped] = 0
        for row, volume in zip(rows, volumes, strict=True):
            if self._blur:
                self.data[row] = self._blur(volume)
            else:
                self.data[row] = volume

    def _kept_volumes(self, chunks: Iterable[Array]) -> Iterator[tuple[list[int], Array]]:
        """The kept volumes, a few at a time: their rows in the run, and their values."""
        start = 0
        for piece in self._small_pieces(chunks):
            stop = start + len(piece)
            kept_rows = np.flatnonzero(self._kept[start:stop])
            rows_in_run = (start + kept_rows).tolist()
            start = stop
            if len(kept_rows) == len(piece):
                yield rows_in_run, piece  # without a copy
            elif len(kept_rows):
                yield rows_in_run, piece[kept_rows]

    def _small_pieces(self, chunks: Iterable[Array]) -> Iterator[Array]:
        """The chunks, in pieces that stay in the cache.

        A chunk that is the whole run becomes the `data`, so that it is not held twice.
        """
        for chunk in chunks:
            is_whole_run = chunk.shape == self.data.shape
            if is_whole_run and not self._blur and isinstance(self.data, np.ndarray):
                self.data = chunk
            step = rows_at_once(chunk.shape[1])
            for start in range(0, len(chunk), step):
                yield chunk[start : start + step]


def _read_unscaled(
    bold: Bold,
    mask: Array,
    kept: Array,
    options: DataOptions,
    spill: Path | None,
    resources: Resources,
) -> _UnscaledRun:
    """Read the kept volumes within a flat `mask`, and smooth them if they are on a grid."""
    read_locations = locations_to_read(bold, mask, options)
    stored_locations = np.flatnonzero(mask)
    if resources.memory_gb:
        room = _MEMORY_SHARE * resources.memory_gb * 2**30
    else:
        room = _MEMORY_SHARE * memory_limit()
    chunks = read_chunks(bold, read_locations, resources.threads, room)
    blur = None
    if options.smoothing_fwhm and isinstance(bold.space, Grid):
        blur = Blur(bold.space, read_locations, stored_locations, options.smoothing_fwhm)

    shape = (bold.volumes, len(stored_locations))
    first_pass = _ReadingPass(_allocate(shape, spill, room), read_locations, kept, blur)
    with np.errstate(invalid="ignore", over="ignore"):
        statistics = first_pass.read(chunks)
        data = first_pass.data
        if blur and not first_pass.has_skipped_rightly(statistics):
            # The first volumes misled it, so the blur has drawn on the wrong voxels.
            is_unsound = ~statistics.is_sound
            second_pass = _ReadingPass(data, read_locations, kept, blur, is_skipped=is_unsound)
            second_pass.read(read_chunks(bold, read_locations, resources.threads))
    return _UnscaledRun(data, stored_locations, statistics, blur)


def _selector(
    run: _UnscaledRun, space: Space, columns: Array, options: DataOptions, cores: int
) -> Callable[[Array], Array]:
    """A function from stored locations (× any) to their values at some `columns` of the data.

    On a surface it also does any smoothing, which draws on the sound locations alone.
    """
    if not options.smoothing_fwhm or isinstance(space, Grid):
        if len(columns) == len(run.stored_locations):
            return lambda values: values
        return lambda values: values.take(columns, axis=0)

    # On a surface, the locations that were read are the stored ones.
    sound_columns = np.flatnonzero(run.statistics.is_sound)
    sources = run.statistics.locations[sound_columns]
    sd = np.max(options.smoothing_fwhm) * FWHM_TO_SD
    weights = surface_weights(space, sources, sd, options.surface, cores)
    if len(columns) != len(sound_columns):
        weights = weights[np.searchsorted(sound_columns, columns)]
    return lambda values: weights @ values.take(sound_columns, axis=0)


def _first_columns(data: Array | DiskArray, count: int) -> Array | DiskArray:
    """The first columns of an array, in the same memory or file."""
    if isinstance(data, DiskArray):
        n_volumes, stride = data.shape
        return DiskArray(data.path, (n_volumes, count), stride)
    return data[:, :count]


def _scale_in_place(
    run: _UnscaledRun, masked_space: MaskedSpace, kept: Array, options: DataOptions, threads: int
) -> tuple[Array | DiskArray, Array]:
    """The scaled data (volumes × the locations of `masked_space`), and their mean before scaling.

    Let y be a location's smoothed value and b its mean over the kept volumes. Percent signal change
    is 100·(y − b)/b. Unscaled data are y/w, where w is the share of the blur's weight that fell on
    sound voxels, or 1 without a blur. In the percentages w cancels.
    """
    columns = np.searchsorted(run.stored_locations, masked_space.locations)
    mean = np.where(run.statistics.is_sound, run.statistics.mean, 0).astype(np.float32)
    sound_weight: Array | np.float32 = np.float32(1)
    if run.blur:
        sound_weight = run.blur(run.statistics.is_sound)[columns]
        mean = run.blur(mean)
    select = _selector(run, masked_space.space, columns, options, threads)
    baseline = select(mean)

    offset: Array | int = 0
    gain: Array | np.floating
    if options.scaling == "percent":
        offset = baseline
        gain = 100 / baseline
    else:
        gain = 1 / sound_weight
    if options.smoothing_fwhm and not run.blur:
        n_rows = _SMOOTHED_AT_ONCE
    else:
        n_rows = max(_SCALED_AT_ONCE // len(run.stored_locations), 1)
    scaled = _first_columns(run.data, len(columns))

    def scale_rows(start: int) -> None:
        rows = slice(start, start + n_rows)
        with np.errstate(invalid="ignore", over="ignore"):  # censored rows hold anything
            values = select(run.data[rows].T).T - offset
            values *= gain
        values[~kept[rows]] = 0
        scaled[rows] = values

    in_threads(scale_rows, range(0, scaled.shape[0], n_rows), threads)
    return scaled, baseline / sound_weight
