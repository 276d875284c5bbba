"""Gaussian smoothing over sound locations alone: in a volume, or along surfaces."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage, sparse

from ...arrays import Array
from ...model.mesh import kernel_in_space
from .spaces import Grid, Space
from .surfaces import meshes_for, parts_of

_FWHM_TO_SD = 1 / np.sqrt(8 * np.log(2))
_KERNEL_REACH = 4.0  # SDs; scipy's default


def drawn_on(space: Space, target: Array, fwhm: float) -> Array:
    """The locations that the `target` draws on. A surface's mask leaves out the medial wall."""
    if not fwhm or not isinstance(space, Grid):
        return target
    box = 2 * (_KERNEL_REACH * fwhm * _FWHM_TO_SD / space.voxel_sizes + 0.5).astype(int) + 1
    return ndimage.maximum_filter(target.reshape(space.shape[::-1]), box[::-1]).ravel()


def _in_a_volume(grid: Grid, sources: Array, targets: Array, sd: float) -> Callable[[Array], Array]:
    canvas, sds = np.zeros(grid.size, np.float32), sd / grid.voxel_sizes[::-1]

    def blur(values: Array | float) -> Array:
        canvas[sources] = values
        return ndimage.gaussian_filter(canvas.reshape(grid.shape[::-1]), sds).take(targets)

    weight = blur(1.0)
    return lambda values: blur(values) / weight


def surface_weights(
    space: Space, sources: Array, sd: float, meshes: Sequence[str]
) -> sparse.csr_array:
    """Sources × sources, with rows that sum to 1. Nothing passes between structures."""
    (sheets, nuclei), blocks, order = parts_of(space), [], []
    for sheet, mesh in zip(sheets, meshes_for(sheets, meshes), strict=True):
        if (own := np.isin(sheet.locations, sources)).any():
            blocks.append(mesh.kernel(sheet.vertices[own], sd))
            order.append(sheet.locations[own])
    for nucleus in nuclei:
        if (own := np.isin(nucleus.locations, sources)).any():
            voxels = np.transpose(
                np.unravel_index(nucleus.voxels[own], nucleus.grid.shape, order="F")
            )
            blocks.append(kernel_in_space(voxels @ nucleus.grid.affine[:3, :3].T, sd))
            order.append(nucleus.locations[own])
    back = np.argsort(np.concatenate(order))
    weights = sparse.csr_array(sparse.block_diag(blocks, "csr"))[back][:, back]
    return sparse.csr_array(weights / weights.sum(axis=1)[:, None])


def smoother(
    space: Space, sources: Array, targets: Array, fwhm: float, meshes: Sequence[str]
) -> Callable[[Array], Array]:
    """A function from the values at `sources` to smoothed ones at `targets` among them."""
    if isinstance(space, Grid):
        return _in_a_volume(space, sources, targets, fwhm * _FWHM_TO_SD)
    weights = surface_weights(space, sources, fwhm * _FWHM_TO_SD, meshes)[
        np.searchsorted(sources, targets)
    ]
    return lambda values: weights @ values
