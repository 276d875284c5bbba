"""Volumes turned so that their axes run to the right, the front and the top."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np

from ...arrays import Array
from ...io.images.spaces import Grid, MaskedSpace


@dataclass(frozen=True)
class UprightGrid:
    """A `box` of the turned grid, whose voxels `affine` takes to millimetres."""

    grid: Grid
    box: tuple[slice, ...] = (slice(None),) * 3

    @classmethod
    def around(cls, masked_space: MaskedSpace, stride: int = 1) -> "UprightGrid":
        """The smallest box that holds a region."""
        assert isinstance(masked_space.space, Grid)
        inside = cls(masked_space.space)(masked_space.spread(1.0)) > 0
        seen = [np.flatnonzero(inside.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        return cls(masked_space.space, tuple(slice(each[0], each[-1] + 1, stride) for each in seen))

    def __call__(self, flat: Array) -> Array:
        turn = nib.io_orientation(self.grid.affine)
        return nib.orientations.apply_orientation(self.grid.unflatten(flat), turn)[self.box]

    @property
    def affine(self) -> Array:
        back = nib.orientations.inv_ornt_aff(nib.io_orientation(self.grid.affine), self.grid.shape)
        steps, starts = [s.step or 1 for s in self.box], [s.start or 0 for s in self.box]
        return self.grid.affine @ back @ nib.affines.from_matvec(np.diag(steps), starts)

    @property
    def sizes(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)


def shades(values: Array, among: Array) -> Array:
    """Greys from 0 to 1 that stay darker than what is drawn over them. NaN is black."""
    low, high = np.percentile(among, [0, 98])
    spread = (high - low) or 1.0
    return np.nan_to_num(np.clip((values - low + spread / 2) / (2.5 * spread), 0, 1))
