"""A run or a map whose values are an array already."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from .spaces import Grid, Space


@dataclass(frozen=True, eq=False)
class ArrayImage:
    """An array that passes for an image file.

    `values` have the axes of the `space`, and then time. `tr` is in seconds, or 0 if unknown.
    """

    values: Array
    space: Space
    tr: float = 0.0

    def get_filename(self) -> None:
        """None, as nibabel gives for an image in memory."""
        return None

    def rows(self, start: int, stop: int, locations: Array) -> Array:
        """Volumes × `locations`, as float32. Only these are copied, whatever the array's order."""
        if self.values.flags.f_contiguous or not isinstance(self.space, Grid):
            flat_volumes = self.values.reshape(self.space.size, -1, order="F").T
            rows = flat_volumes[start:stop].take(locations, axis=1)
        else:
            x, y, z = self.space.voxel_indices(locations)
            rows = self.values[x, y, z, start:stop].T
        with np.errstate(over="ignore"):
            return np.asarray(rows, np.float32, order="C")

    def volume(self, index: int) -> Array:
        """One volume as a flat map, in the array's own type."""
        return self.values[..., index].ravel(order="F")
