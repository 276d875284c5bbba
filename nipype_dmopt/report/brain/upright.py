"""Volumes turned so that their axes run to the right, the front and the top.

A *flat map* has one value for each voxel of the whole grid, in a 1D array.
"""

from dataclasses import dataclass

import nibabel as nib
import numpy as np

from ...arrays import Array
from ...io.images.spaces import Grid, MaskedSpace

_GREY_PERCENTILES = [0, 98]  # so that a few bright voxels do not darken the others


@dataclass(frozen=True)
class UprightGrid:
    """A `box` of a grid that has been turned to RAS order. By default it is the whole grid."""

    grid: Grid
    box: tuple[slice, ...] = (slice(None),) * 3

    @classmethod
    def around(cls, masked_space: MaskedSpace, stride: int = 1) -> "UprightGrid":
        """Return the smallest box that holds a mask, with one voxel in `stride` along each axis."""
        assert isinstance(masked_space.space, Grid)
        in_mask = cls(masked_space.space).mask_of(masked_space)
        box = []
        for other_axes in ((1, 2), (0, 2), (0, 1)):
            occupied = np.flatnonzero(in_mask.any(axis=other_axes))
            box.append(slice(occupied[0], occupied[-1] + 1, stride))
        return cls(masked_space.space, tuple(box))

    def volume_of(self, flat_map: Array) -> Array:
        """Return the box's part of a flat map of the whole grid, as an upright 3D array."""
        orientation = nib.io_orientation(self.grid.affine)
        volume = self.grid.unflatten(flat_map)
        return nib.orientations.apply_orientation(volume, orientation)[self.box]

    def mask_of(self, masked_space: MaskedSpace) -> Array:
        """Return whether each voxel of the box is in the mask, as an upright 3D array."""
        return self.volume_of(masked_space.spread(1.0)) > 0

    @property
    def affine(self) -> Array:
        """The affine that takes the box's voxels to millimetres."""
        orientation = nib.io_orientation(self.grid.affine)
        upright_to_stored = nib.orientations.inv_ornt_aff(orientation, self.grid.shape)
        steps = [side.step or 1 for side in self.box]
        starts = [side.start or 0 for side in self.box]
        box_to_upright = nib.affines.from_matvec(np.diag(steps), starts)
        return self.grid.affine @ upright_to_stored @ box_to_upright

    @property
    def voxel_sizes(self) -> Array:
        """The millimetres from one of the box's voxels to the next, along each axis."""
        return nib.affines.voxel_sizes(self.affine)


def grey_levels(values: Array, background: Array) -> Array:
    """Return greys from 0 to 1 that stay darker than what is drawn over them. NaN is black.

    The range of the whole `background` runs from a grey of 0.2 to one of 0.6.
    """
    low, high = np.percentile(background, _GREY_PERCENTILES)
    spread = (high - low) or 1.0
    greys = (values - low + spread / 2) / (2.5 * spread)
    return np.nan_to_num(np.clip(greys, 0, 1))
