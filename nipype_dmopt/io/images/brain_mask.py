"""The brain in a mean image that was not skull-stripped."""

import numpy as np

from ...arrays import Array
from .spaces import Grid

_TISSUE_SHARE = 0.4  # of the median of the head's bright voxels
_LEAST_BODY = 0.2  # of the largest: in a slab the hemispheres may not touch
_NECK_MM = 6.0  # half the width of the widest bridge to the scalp that is cut


def brain_in(grid: Grid, mean: Array) -> Array:
    """A flat mask: the large, thick bodies of tissue, with their holes filled.

    In EPI the skull is dark and the scalp is thin, so an opening parts them from the brain.
    """
    from scipy import ndimage

    head = mean[mean > 0.5 * np.percentile(mean[mean > 0], 90)]
    volume = grid.unflatten(mean > _TISSUE_SHARE * np.median(head))
    sizes, tissue = grid.voxel_sizes[np.array(grid.shape) > 1], volume.squeeze()
    radius = max(_NECK_MM, sizes.min())
    # The field of view's edge is no boundary of the head, so a slab is not worn away.
    core = ndimage.distance_transform_edt(tissue, sizes) > radius
    parts = ndimage.label(core)[0]
    if tissue.all() or not core.any():
        return volume.ravel("F")
    volumes = np.bincount(parts.ravel())[1:]
    large = np.isin(parts, 1 + np.flatnonzero(volumes >= _LEAST_BODY * volumes.max()))
    near = ndimage.distance_transform_edt(~large, sizes) <= radius + sizes.min()
    # Holes are sought slice by slice, since in a slab a ventricle may run right through.
    in_plane = ndimage.generate_binary_structure(3, 1)
    np.moveaxis(in_plane, int(np.argmin(grid.shape)), 0)[[0, 2]] = False
    return ndimage.binary_fill_holes((near & tissue).reshape(grid.shape), in_plane).ravel("F")
