"""A volumes × locations array on disk, for runs that are larger than memory."""

import os
from pathlib import Path

import numpy as np

from ....arrays import Array


class DiskArray:
    """float32 rows in a file. It is read, not mapped, so it never counts as the job's memory."""

    def __init__(self, path: Path, shape: tuple[int, int], stride: int | None = None) -> None:
        self.path, self.shape, self.stride = path, shape, stride or shape[1]

    def __setitem__(self, key: int | slice, values: Array) -> None:
        rows = range(self.shape[0])[key] if isinstance(key, slice) else [key]
        with open(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
            for row, own in zip(rows, np.atleast_2d(values), strict=True):
                file.seek(4 * row * self.stride)
                file.write(np.ascontiguousarray(own, np.float32).data)

    def __getitem__(self, key: int | slice | tuple[slice, slice | Array]) -> Array:
        """Rows, or `[:, columns]` where the columns are a slice or sorted indices."""
        if isinstance(key, slice):
            return np.array([self[row] for row in range(self.shape[0])[key]])
        if not isinstance(key, tuple):
            return np.fromfile(self.path, np.float32, self.shape[1], offset=4 * key * self.stride)
        columns = np.arange(self.shape[1])[key[1]]
        low, width = int(columns[0]), int(columns[-1] - columns[0] + 1)
        block = np.empty((self.shape[0], len(columns)), np.float32)
        with open(self.path, "rb") as file:
            for row in range(self.shape[0]):
                raw = os.pread(file.fileno(), 4 * width, 4 * (row * self.stride + low))
                values = np.frombuffer(raw, np.float32)
                block[row] = values if width == len(columns) else values[columns - low]
        return block
