"""Normal equations on disk, from which a few locations can be read at a time.

They hold a subject's XᵀWX and XᵀWY while a study's responses are learned. A *location* is an index
into a map of the whole space, and a *place* is an index into the sorted locations that are stored.
"""

import io
import mmap
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, ClassVar

import numpy as np

from ...arrays import Array
from ...glm.normal_equations import NormalEquations
from .lookup import places_among
from .records import read_record, write_record

_DESIGN = "equations.npz"
_LOCATIONS = "locations.i64"
_ROWS = "rows.f32"
_LOCATIONS_AT_ONCE = 4000  # limits memory alone


@dataclass(frozen=True)
class _Design:
    """The part of the equations that depends on the design alone. It has zero locations."""

    KIND: ClassVar[str] = "equations"

    equations: NormalEquations


def _memory_mapped(path: Path, dtype: type) -> Array:
    """A file's values, which count as memory only while the array lives."""
    with open(path, "rb") as file:
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return np.frombuffer(mapping, dtype)


def _write_rows(
    file: BinaryIO, n_locations: int, read: Callable[[Array], NormalEquations]
) -> NormalEquations:
    """Write a row for each location, a block at a time, and return the design's part."""
    for start in range(0, n_locations, _LOCATIONS_AT_ONCE):
        stop = min(start + _LOCATIONS_AT_ONCE, n_locations)
        block = read(np.arange(start, stop))
        parts = [block.cross, block.noise_levels, block.squares]
        by_location = np.vstack([part for part in parts if part is not None]).T
        file.write(np.ascontiguousarray(by_location, np.float32).data)
    no_locations = slice(0)
    return block.at(no_locations)


class StoredEquations:
    """A folder with the design's part, and a float32 row for each location.

    A row has the location's `cross`, its `noise_levels`, and any sum of `squares`.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._design = read_record(folder / _DESIGN, _Design).equations

    @classmethod
    def write(
        cls, folder: Path | None, locations: Array, read: Callable[[Array], NormalEquations]
    ) -> "StoredEquations":
        """Store the equations at the sorted `locations` in a `folder`, or with None in memory.

        `read` takes some places among the `locations`, and gives the equations there.
        """
        if not folder:
            with io.BytesIO() as buffer:
                design = _write_rows(buffer, len(locations), read)
                values = np.frombuffer(buffer.getvalue(), np.float32)
            return _EquationsInMemory(design, locations, values)

        folder.mkdir(parents=True, exist_ok=True)
        with open(folder / _ROWS, "wb") as file:
            design = _write_rows(file, len(locations), read)
        np.asarray(locations, np.int64).tofile(folder / _LOCATIONS)
        write_record(folder / _DESIGN, _Design(design))
        return cls(folder)

    @property
    def locations(self) -> Array:
        """The stored locations, memory-mapped so that a large study need not hold them all."""
        return _memory_mapped(self._folder / _LOCATIONS, np.int64)

    def _flat_rows(self) -> Array:
        return _memory_mapped(self._folder / _ROWS, np.float32)

    def read(self, locations: Array) -> NormalEquations:
        """The equations at some `locations`. Those that are not stored get zeros."""
        stored_locations = self.locations
        places, is_missing = places_among(stored_locations, locations)
        rows = self._flat_rows().reshape(len(stored_locations), -1)
        values = rows[places].T
        values[:, is_missing] = 0

        design = self._design
        assert design.noise_grams is not None
        n_columns = len(design.gram)
        n_bands = len(design.noise_grams)
        cross = values[:n_columns]
        noise_levels = values[n_columns : n_columns + n_bands]
        squares = None
        if design.squares is not None:
            squares = values[-1]
        return replace(design, cross=cross, noise_levels=noise_levels, squares=squares)


class _EquationsInMemory(StoredEquations):
    """The same rows as in a folder, held in one flat array of `values`."""

    def __init__(self, design: NormalEquations, locations: Array, values: Array) -> None:
        self._design = design
        self._locations = locations
        self._values = values

    @property
    def locations(self) -> Array:
        return self._locations

    def _flat_rows(self) -> Array:
        return self._values
