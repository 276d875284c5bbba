"""The mask's outline over the head."""

from typing import Any

import numpy as np

from ...arrays import Array
from ...io.images.spaces import Grid, MaskedSpace
from ..canvas import WIDTH, Picture
from .upright import UprightGrid

_OUTLINE = "#ff7a1a"


def _around(inside: Array) -> Array:
    """The edges between a 2D mask's pixels and the others, as segments."""
    padded = np.pad(inside, 1)
    across = np.argwhere(np.diff(padded, axis=0))[:, None] + [[-0.5, -1.5], [-0.5, -0.5]]
    up = np.argwhere(np.diff(padded, axis=1))[:, None] + [[-1.5, -0.5], [-0.5, -0.5]]
    return np.concatenate([across, up])


def _boxes(extents: Array, planes: list[int]) -> list[Array]:
    """Each view's left, bottom, width and height. The last is beside the others, which pile up."""
    *piled, last = (np.delete(extents, axis) for axis in planes)
    gap, bottom, boxes = 0.02 * extents.max(), 0.0, []
    for size in piled:
        boxes.append(np.array([0, bottom, *size]))
        bottom += size[1] + gap
    return [*boxes, np.array([max((size[0] + gap for size in piled), default=0), 0, *last])]


def outline_figure(masked_space: MaskedSpace, volume: Array) -> Picture:
    """Three slices through the mask's middle. `volume` is a flat map of the whole grid."""
    assert isinstance(masked_space.space, Grid)
    upright = UprightGrid(masked_space.space)
    inside, head = upright(masked_space.spread(1.0)) > 0, upright(np.nan_to_num(volume))
    middle, extents = np.median(np.argwhere(inside), axis=0).astype(int), upright.sizes * head.shape
    planes = [axis for axis in range(3) if np.delete(head.shape, axis).min() > 1]
    planes = planes or [int(np.argmin(head.shape))]
    boxes = _boxes(extents, planes)
    size = np.max([(left + width, bottom + height) for left, bottom, width, height in boxes], 0)
    low, high = np.percentile(head, [1, 99.9])

    def paint(axes: Any) -> None:
        from matplotlib.collections import LineCollection

        for axis, box in zip(planes, boxes, strict=True):
            own = axes.inset_axes(box / np.tile(size, 2))
            across, up = np.delete(upright.sizes, axis)
            # The power brightens the scalp, which is dim beside the brain.
            grey = np.clip((head.take(middle[axis], axis) - low) / (high - low or 1), 0, 1) ** 0.7
            own.imshow(grey.T, "gray", clim=(0, 1), origin="lower", aspect=up / across)
            edges = list(_around(inside.take(middle[axis], axis)))
            own.add_collection(LineCollection(edges, colors=_OUTLINE, linewidths=1.1))
            own.set_axis_off()
        axes.set(title="The voxels analysed, over the first volume")
        axes.set_axis_off()

    height = float(np.clip((WIDTH - 0.2) * size[1] / size[0], 0.3, 4.0))
    return Picture("The mask's outline over the head", paint, height + 0.45, (0.1, 0.1, 0.1, 0.35))
