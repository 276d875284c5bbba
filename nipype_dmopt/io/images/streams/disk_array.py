"""A volumes × locations array on disk, for runs that are larger than memory."""

import os
from pathlib import Path

import numpy as np

from ....arrays import Array

FLOAT32_BYTES = 4


class DiskArray:
    """float32 rows in a file. It is read, not mapped, so it never counts as the job's memory.

    The rows start `stride` values apart, so the array can be the first columns of a wider one.
    """

    def __init__(self, path: Path, shape: tuple[int, int], stride: int | None = None) -> None:
        self.path = path
        self.shape = shape
        self.stride = stride or shape[1]

    def __setitem__(self, key: int | slice, values: Array) -> None:
        """Write one row, or a slice of rows."""
        rows = self._rows_in(key) if isinstance(key, slice) else [key]
        # No mode of `open` both creates a file and writes into the middle of one that exists.
        descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
        with open(descriptor, "r+b") as file:
            for row, row_values in zip(rows, np.atleast_2d(values), strict=True):
                file.seek(self._byte_offset(row))
                file.write(np.ascontiguousarray(row_values, np.float32).data)

    def __getitem__(self, key: int | slice | tuple[slice, slice | Array]) -> Array:
        """Read rows, or `[:, columns]` where the columns are a slice or sorted indices."""
        if isinstance(key, slice):
            return np.array([self[row] for row in self._rows_in(key)])
        if isinstance(key, tuple):
            all_columns = np.arange(self.shape[1])
            return self._read_columns(all_columns[key[1]])
        offset = self._byte_offset(key)
        return np.fromfile(self.path, np.float32, self.shape[1], offset=offset)

    def _rows_in(self, key: slice) -> range:
        return range(self.shape[0])[key]

    def _byte_offset(self, row: int, column: int = 0) -> int:
        return FLOAT32_BYTES * (row * self.stride + column)

    def _read_columns(self, columns: Array) -> Array:
        """Volumes × `columns`. Each row takes one read, from the first of them to the last."""
        first = int(columns[0])
        width = int(columns[-1]) - first + 1
        n_rows = self.shape[0]
        block = np.empty((n_rows, len(columns)), np.float32)
        with open(self.path, "rb") as file:
            for row in range(n_rows):
                offset = self._byte_offset(row, first)
                raw = os.pread(file.fileno(), FLOAT32_BYTES * width, offset)
                values = np.frombuffer(raw, np.float32)
                if width == len(columns):
                    block[row] = values
                else:
                    block[row] = values[columns - first]
        return block
