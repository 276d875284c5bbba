"""Read a run's wanted locations on a thread of their own, ahead of whatever uses them.

It imports so little that a command can start it before its other imports.

A *location* is a voxel, vertex or region, given as an index into a *flat map*, which has one value
for each location of a space. A *chunk* is some consecutive volumes × the wanted locations, as
float32.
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
from .streams.disk_array import FLOAT32_BYTES

BRAIN_SHARE = 0.1  # of the bright voxels' intensity: FEAT's threshold for background
FWHM_TO_SD = 1 / np.sqrt(8 * np.log(2))  # of a Gaussian

_ROBUST_RANGE = (2, 98)  # percentiles of the intensities, as in FSL
# Data with a baseline hardly go below zero, while demeaned data go as far below as above.
_MOST_NEGATIVE_SHARE = 0.25  # of the bright level; a round choice between the two
# One volume is noisier than the mean, so its threshold is lower by this round factor.
_ONE_VOLUME_MARGIN = 4
_KERNEL_RADIUS_SDS = 4  # as in scipy

_CHUNK_BYTES = 1 << 24
_FEWEST_ROWS = 4  # in a chunk, however large a volume is
_CIFTI_CHUNK_FACTOR = 4  # a CIFTI file's chunks are this much larger, so that there are fewer


def bright_level(values: Array) -> float | None:
    """The intensity of bright tissue, or None where the data have no baseline."""
    nonzero = values[np.isfinite(values) & (values != 0)]
    if not len(nonzero):
        return None
    low, high = np.percentile(nonzero, _ROBUST_RANGE)
    if -low < _MOST_NEGATIVE_SHARE * high:
        return float(high)
    return None


def likely_brain(bold: Bold, volume_index: int) -> Array:
    """A generous mask from one volume, so that the run need not be read twice."""
    if isinstance(bold.space, Grid):
        volume = next(islice(bold.read(), volume_index, None))
        bright = bright_level(volume)
        if bright:
            is_background = volume <= bright * BRAIN_SHARE / _ONE_VOLUME_MARGIN
            return ~is_background  # NaN stays in, to be counted when it is left out
    return np.ones(bold.space.size, bool)


def kernel_sds(grid: Grid, fwhm: float | Sequence[float]) -> Array:
    """The smoothing kernel's SD along each axis, in voxels, for a `fwhm` in mm."""
    return np.asarray(fwhm) * FWHM_TO_SD / grid.voxel_sizes


def kernel_radii(grid: Grid, fwhm: float | Sequence[float]) -> Array:
    """How far the smoothing kernel reaches along each axis, to the nearest whole voxel."""
    radii = _KERNEL_RADIUS_SDS * kernel_sds(grid, fwhm)
    return (radii + 0.5).astype(int)


def locations_to_read(bold: Bold, mask: Array, options: DataOptions) -> Array:
    """The locations in a flat `mask`, and in a volume also those that smoothing draws on.

    A surface's mask is not widened, since it leaves out the medial wall.
    """
    if not options.smoothing_fwhm or not isinstance(bold.space, Grid):
        return np.flatnonzero(mask)
    dilated = bold.space.unflatten(mask.copy())
    radii = kernel_radii(bold.space, options.smoothing_fwhm)
    for axis, radius in enumerate(radii):
        slices = np.moveaxis(dilated, axis, 0)  # a view
        for _ in range(min(radius, len(slices))):
            slices[1:] |= slices[:-1]
            slices[:-1] |= slices[1:]
    return np.flatnonzero(dilated.ravel("F"))


@dataclass(frozen=True)
class _EarlyRead:
    """The `chunks` of a run that are being read before they were asked for."""

    paths: tuple[str, ...]
    volumes: int
    locations: Array
    chunks: Iterator[Array]

    def matches(self, bold: Bold, locations: Array) -> bool:
        if self.paths != bold.paths or self.volumes != bold.volumes:
            return False
        return np.array_equal(self.locations, locations)


_EARLY_READS: list[_EarlyRead] = []  # at most one


def rows_at_once(n_locations: int) -> int:
    """How many volumes make a chunk that stays in the cache."""
    return max(_CHUNK_BYTES // (FLOAT32_BYTES * n_locations), _FEWEST_ROWS)


def _rows_to_read(bold: Bold, n_locations: int, room: float) -> int:
    """How many volumes to read at a time, where a chunk may take `room` bytes.

    Each chunk of a CIFTI file visits all of its pages, so the run comes in one if it fits.
    """
    if not isinstance(bold.images[0], CiftiFile):
        return rows_at_once(n_locations)
    run_bytes = FLOAT32_BYTES * bold.volumes * n_locations
    if run_bytes <= room:
        return bold.volumes
    return _CIFTI_CHUNK_FACTOR * rows_at_once(n_locations)


def start_early(bold: Bold, mask: Array | None, options: DataOptions, room: float) -> None:
    """Start to read a run on a thread, up to `room` bytes ahead.

    The next `read_chunks` takes over, if it asks for the same run and locations.
    """
    if mask is None:
        mask = likely_brain(bold, 0)
    locations = locations_to_read(bold, mask, options)
    rows = _rows_to_read(bold, len(locations), room)
    chunk_bytes = FLOAT32_BYTES * rows * len(locations)
    chunks = ahead(bold.chunks(locations, rows, threaded=True), int(room / chunk_bytes))
    _EARLY_READS[:] = [_EarlyRead(bold.paths, bold.volumes, locations, chunks)]


def read_chunks(bold: Bold, locations: Array, threads: int, room: float = 0) -> Iterator[Array]:
    """The run's values at these locations, in chunks.

    A CIFTI run comes as one chunk if it fits in `room` bytes.
    """
    if _EARLY_READS:
        early_read = _EARLY_READS.pop()
        if early_read.matches(bold, locations):
            return early_read.chunks
    rows = _rows_to_read(bold, len(locations), room)
    return bold.chunks(locations, rows, threaded=threads > 1)
