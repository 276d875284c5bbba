"""Read a run's wanted locations on a thread of their own, ahead of whatever uses them.

It needs so little that a command can start it before its other imports.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...arrays import Array
from ...options.first_level import DataOptions
from .bold import Bold
from .cifti import CiftiFile
from .spaces import Grid
from .streams.ahead import ahead

BRAIN_SHARE = 0.1  # of the bright voxels' intensity: FEAT's threshold for background
FWHM_TO_SD = 1 / np.sqrt(8 * np.log(2))  # of a Gaussian
_CHUNK_BYTES = 1 << 24


def bright_level(values: Array) -> float | None:
    """The intensity of bright tissue, or None where the data have no baseline."""
    real = values[np.isfinite(values) & (values != 0)]
    if not len(real):
        return None
    low, high = np.percentile(real, [2, 98])
    return float(high) if -low < 0.25 * high else None


def likely_brain(bold: Bold, row: int) -> Array:
    """A generous mask from one volume, so that the run need not be read twice."""
    if isinstance(bold.space, Grid):
        volume = next(islice(bold.read(), row, None))
        if bright := bright_level(volume):
            return ~(volume <= bright * BRAIN_SHARE / 4)
    return np.ones(bold.space.size, bool)


def kernel_sds(grid: Grid, fwhm: float | Sequence[float]) -> Array:
    """In voxels, for each axis."""
    return np.asarray(fwhm) * FWHM_TO_SD / grid.voxel_sizes


def kernel_radii(grid: Grid, fwhm: float | Sequence[float]) -> Array:
    """In voxels: four SDs, as in scipy."""
    return (4 * kernel_sds(grid, fwhm) + 0.5).astype(int)


def drawn_on(bold: Bold, target: Array, options: DataOptions) -> Array:
    """The locations that the `target` draws on. A surface's mask leaves out the medial wall."""
    if not options.smoothing_fwhm or not isinstance(bold.space, Grid):
        return np.flatnonzero(target)
    wide = bold.space.unflatten(target.copy())
    for axis, radius in enumerate(kernel_radii(bold.space, options.smoothing_fwhm)):
        along = np.moveaxis(wide, axis, 0)
        for _ in range(min(radius, len(along))):
            along[1:] |= along[:-1]
            along[:-1] |= along[1:]
    return np.flatnonzero(wide.ravel("F"))


@dataclass(frozen=True)
class _Started:
    paths: tuple[str, ...]
    volumes: int
    locations: Array
    chunks: Iterator[Array]


_STARTED: list[_Started] = []


def rows_at_once(locations: int) -> int:
    """How many volumes make a chunk that stays in the cache."""
    return max(_CHUNK_BYTES // (4 * locations), 4)


def _rows_read(bold: Bold, locations: int, room: float) -> int:
    """Each chunk of a CIFTI file visits all of its pages, so with `room` it comes in one."""
    if not isinstance(bold.images[0], CiftiFile):
        return rows_at_once(locations)
    return bold.volumes if 4 * bold.volumes * locations <= room else 4 * rows_at_once(locations)


def start_early(bold: Bold, mask: Array | None, options: DataOptions, room: float) -> None:
    """Read up to `room` bytes now. The next `gathering` takes them, if it wants the same."""
    locations = drawn_on(bold, likely_brain(bold, 0) if mask is None else mask, options)
    rows = _rows_read(bold, len(locations), room)
    chunks = ahead(
        bold.chunks(locations, rows, threaded=True), int(room / (4 * rows * len(locations)))
    )
    _STARTED[:] = [_Started(bold.paths, bold.volumes, locations, chunks)]


def gathering(bold: Bold, locations: Array, threads: int, room: float = 0) -> Iterator[Array]:
    """The run's values at these locations, in chunks of volumes. One may take `room` bytes."""
    early = _STARTED.pop() if _STARTED else None
    is_this_run = early and (early.paths, early.volumes) == (bold.paths, bold.volumes)
    if early and is_this_run and np.array_equal(early.locations, locations):
        return early.chunks
    return bold.chunks(locations, _rows_read(bold, len(locations), room), threaded=threads > 1)
