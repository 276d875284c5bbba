"""The automatic brain mask, against SciPy's morphology with balls, and heads built by hand."""

import numpy as np
import pytest
from scipy import ndimage

from nipype_dmopt.io.images.brain_mask import brain_in
from nipype_dmopt.io.images.spaces import Grid


def brain_of(volume, voxel_sizes):
    grid = Grid(volume.shape, np.diag([*voxel_sizes, 1.0]))
    return brain_in(grid, volume.ravel("F")).reshape(volume.shape, order="F")


def ball(radius, voxel_sizes):
    offsets = np.moveaxis(np.indices((9, 9, 9)) - 4, 0, -1) * voxel_sizes
    return np.linalg.norm(offsets, axis=-1) <= radius


@pytest.mark.parametrize(
    ("shape", "voxel_sizes"),
    [
        ((23, 19, 7), (3.0, 3.5, 4.5)),
        ((21, 6, 24), (4.5, 5.0, 3.25)),
        ((2, 25, 22), (7.0, 8.5, 9.5)),
        ((27, 31, 1), (3.0, 4.0, 1.0)),
    ],
)
def test_the_brain_is_the_tissue_near_large_thick_bodies_with_holes_filled(shape, voxel_sizes):
    rng = np.random.default_rng(0)
    is_head = ndimage.gaussian_filter(rng.normal(size=shape), 1.6) > -0.01
    is_head &= rng.random(shape) > 0.015
    volume = 1.0 * is_head
    finest = min(size for size, length in zip(voxel_sizes, shape, strict=True) if length > 1)
    radius = max(6.0, finest)
    cores, _ = ndimage.label(
        ndimage.binary_erosion(is_head, ball(radius, voxel_sizes), border_value=1)
    )
    sizes = ndimage.sum_labels(volume, cores, cores) * (cores > 0)
    is_large = sizes >= sizes.max() / 5
    expected = is_head & ndimage.binary_dilation(is_large, ball(radius + finest, voxel_sizes))
    for plane in np.moveaxis(expected, np.argmin(shape), 0):
        plane[:] = ndimage.binary_fill_holes(plane)
    assert (is_head & ~expected).any() and (expected & ~is_head).any()
    assert np.array_equal(brain_of(volume, voxel_sizes), expected)


def test_a_body_needs_a_fifth_of_the_largest_ones_core():
    """Erosion takes a voxel of 6 mm from each end, which leaves cores of 2, 15 and 3 voxels."""
    bodies = np.repeat([0, 1, 0, 2, 0, 3, 0], [30, 4, 3, 17, 3, 5, 1])
    brain = brain_of(700.0 * (bodies > 0)[:, None, None], (6.0, 2.0, 2.0))
    assert brain.ravel().tolist() == (bodies > 1).tolist()


def test_tissue_has_over_two_fifths_of_the_median_of_the_bright_voxels():
    """The 90th percentile of what is above zero is 1000. What is above 500 has the median 750."""
    head = [1000, 1000, 1000, 750, 600, 600, 501, 500, 500, 301, 300, 299]
    volume = np.zeros(150)
    volume[::2][: len(head)] = head  # no body is thick enough to be told from a scalp
    brain = brain_of(volume.reshape(50, 3, 1, order="F"), (2.0, 2.0, 2.0))
    assert brain.ravel("F").tolist() == (volume > 300).tolist()


def test_a_field_of_view_that_is_all_tissue_is_all_brain():
    volume = np.random.default_rng(0).uniform(800, 1000, (9, 8, 5))
    assert brain_of(volume, (3.0, 3.5, 4.0)).all()
