"""Normal equations on disk, from which a few locations can be read at a time."""

import io
import mmap
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

from ...arrays import Array
from ...glm.normal_equations import NormalEquations
from .records import read_record, write_record

_DESIGN, _LOCATIONS, _ROWS = "equations.npz", "locations.i64", "rows.f32"
_LOCATIONS_AT_ONCE = 4000  # limits memory alone


@dataclass(frozen=True)
class _Design:
    """The `equations` at no location."""

    KIND: ClassVar[str] = "equations"

    equations: NormalEquations


def _mapped(path: Path, dtype: type) -> Array:
    """A file's values, which count as memory only while the array lives."""
    with open(path, "rb") as file:
        return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), dtype)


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
        """`read` gives the equations at some places among the `locations`.

        Without a `folder`, they stay in memory.
        """
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        with open(folder / _ROWS, "wb") if folder else io.BytesIO() as file:
            for start in range(0, len(locations), _LOCATIONS_AT_ONCE):
                block = read(np.arange(start, min(start + _LOCATIONS_AT_ONCE, len(locations))))
                parts = [block.cross, block.noise_levels, block.squares]
                rows = np.vstack([part for part in parts if part is not None])
                file.write(np.ascontiguousarray(rows.T, np.float32).data)
            if isinstance(file, io.BytesIO):
                values = np.frombuffer(file.getvalue(), np.float32)
                return _HeldEquations(block.at(slice(0)), locations, values)
        assert folder
        np.asarray(locations, np.int64).tofile(folder / _LOCATIONS)
        write_record(folder / _DESIGN, _Design(block.at(slice(0))))
        return cls(folder)

    @property
    def locations(self) -> Array:
        """They are mapped, so that a study of any size holds none for long."""
        return _mapped(self._folder / _LOCATIONS, np.int64)

    def _values(self) -> Array:
        return _mapped(self._folder / _ROWS, np.float32)

    def read(self, locations: Array) -> NormalEquations:
        """Those of the `locations` that are not stored get zeros."""
        stored, design = self.locations, self._design
        places = np.minimum(np.searchsorted(stored, locations), len(stored) - 1)
        rows = self._values().reshape(len(stored), -1)
        values = rows[places].T
        values[:, stored[places] != locations] = 0
        assert design.noise_grams is not None
        columns, bands = len(design.gram), len(design.noise_grams)
        return replace(
            design,
            cross=values[:columns],
            noise_levels=values[columns : columns + bands],
            squares=None if design.squares is None else values[-1],
        )


class _HeldEquations(StoredEquations):
    def __init__(self, design: NormalEquations, locations: Array, values: Array) -> None:
        self._design, self._locations, self._held = design, locations, values

    @property
    def locations(self) -> Array:
        return self._locations

    def _values(self) -> Array:
        return self._held
