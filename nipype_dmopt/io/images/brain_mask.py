"""The brain in a mean image that was not skull-stripped, for `--auto-mask brain`.

A *flat* image has one value a voxel, in the order of a NIfTI file.
"""

import numpy as np

from ...arrays import Array
from .spaces import Grid

# These are round values, tuned to human EPI.
_BRIGHT_PERCENTILE = 90  # of the positive voxels
_HEAD_SHARE = 0.5  # of that percentile, above which a voxel is one of the head's bright ones
_TISSUE_SHARE = 0.4  # of the median of the head's bright voxels
_LEAST_BODY = 0.2  # of the largest body's size; in a slab the hemispheres may not touch
_NECK_MM = 6.0  # half the width of the widest bridge to the scalp that is cut


def brain_in(grid: Grid, mean: Array) -> Array:
    """A flat mask of the large, thick bodies of tissue in a flat `mean`, with their holes filled.

    In EPI the skull is dark and the scalp is thin, so an opening (an erosion, and then a dilation)
    parts them from the brain.
    """
    from scipy import ndimage

    bright = np.percentile(mean[mean > 0], _BRIGHT_PERCENTILE)
    head_values = mean[mean > _HEAD_SHARE * bright]
    is_tissue = mean > _TISSUE_SHARE * np.median(head_values)

    # Distances are taken along the axes that have more than one voxel.
    tissue = grid.unflatten(is_tissue).squeeze()
    voxel_sizes = grid.voxel_sizes[np.array(grid.shape) > 1]
    radius = max(_NECK_MM, voxel_sizes.min())
    # The field of view's edge is no boundary of the head, so a slab is not worn away.
    eroded = ndimage.distance_transform_edt(tissue, voxel_sizes) > radius
    body_labels, _ = ndimage.label(eroded)
    if tissue.all() or not eroded.any():
        return is_tissue

    body_sizes = np.bincount(body_labels.ravel())[1:]  # label 0 is the background
    is_large = body_sizes >= _LEAST_BODY * body_sizes.max()
    large_bodies = np.isin(body_labels, 1 + np.flatnonzero(is_large))
    reach = radius + voxel_sizes.min()
    dilated = ndimage.distance_transform_edt(~large_bodies, voxel_sizes) <= reach
    brain = (dilated & tissue).reshape(grid.shape)

    # Holes are sought slice by slice, since in a slab a ventricle may run right through.
    slice_axis = int(np.argmin(grid.shape))
    in_plane = ndimage.generate_binary_structure(rank=3, connectivity=1)
    planes = np.moveaxis(in_plane, slice_axis, 0)  # a view
    planes[0] = False
    planes[2] = False
    return ndimage.binary_fill_holes(brain, in_plane).ravel("F")
