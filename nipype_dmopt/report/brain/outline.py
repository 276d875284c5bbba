"""The mask's outline over the head."""

from typing import Any

import numpy as np

from ...arrays import Array
from ...io.images.spaces import Grid, MaskedSpace
from ..canvas import WIDTH, Margins, Picture
from .upright import UprightGrid

_OUTLINE_COLOUR = "#ff7a1a"
_GAP = 0.02  # between views, as a share of the grid's longest side
_GREY_PERCENTILES = [1, 99.9]  # of the volume, for black and white
_GAMMA = 0.7  # a power below 1 brightens the scalp, which is dim beside the brain


def _outline_segments(in_mask: Array) -> Array:
    """Return the edges between a 2D mask's pixels and the others: segments × 2 ends × (x, y)."""
    padded = np.pad(in_mask, 1)
    changes_across = np.argwhere(np.diff(padded, axis=0))
    changes_up = np.argwhere(np.diff(padded, axis=1))
    # A change lies half a pixel on from its index, and the padding added 1 to each index.
    vertical = changes_across[:, None] + [[-0.5, -1.5], [-0.5, -0.5]]
    horizontal = changes_up[:, None] + [[-1.5, -0.5], [-0.5, -0.5]]
    return np.concatenate([vertical, horizontal])


def _slicing_axes(shape: tuple[int, ...]) -> list[int]:
    """Return the axes whose slices are more than a line of voxels, or else the shortest axis."""
    axes = [axis for axis in range(3) if np.delete(shape, axis).min() > 1]
    return axes or [int(np.argmin(shape))]


def _view_boxes(extents: Array, slicing_axes: list[int]) -> list[Array]:
    """Return each view's left, bottom, width and height, in the millimetres of `extents`.

    The last view is beside the others, which pile up.
    """
    *piled_sizes, last_size = [np.delete(extents, axis) for axis in slicing_axes]
    gap = _GAP * extents.max()
    boxes = []
    bottom = 0.0
    last_left = 0.0
    for width, height in piled_sizes:
        boxes.append(np.array([0, bottom, width, height]))
        bottom += height + gap
        last_left = max(last_left, width + gap)
    boxes.append(np.array([last_left, 0, *last_size]))
    return boxes


def outline_figure(masked_space: MaskedSpace, volume: Array) -> Picture:
    """Draw the mask's outline on three slices through its middle.

    `volume` is a flat map of the whole grid, which shows the head.
    """
    assert isinstance(masked_space.space, Grid)
    upright = UprightGrid(masked_space.space)
    in_mask = upright.mask_of(masked_space)
    head = upright.volume_of(np.nan_to_num(volume))
    middle = np.median(np.argwhere(in_mask), axis=0).astype(int)
    slicing_axes = _slicing_axes(head.shape)
    boxes = _view_boxes(upright.voxel_sizes * head.shape, slicing_axes)
    top_right_corners = [box[:2] + box[2:] for box in boxes]
    total_size = np.max(top_right_corners, axis=0)
    black, white = np.percentile(head, _GREY_PERCENTILES)
    grey_range = (white - black) or 1

    def paint(axes: Any) -> None:
        from matplotlib.collections import LineCollection

        for axis, box in zip(slicing_axes, boxes, strict=True):
            panel = axes.inset_axes(box / np.tile(total_size, 2))
            voxel_width, voxel_height = np.delete(upright.voxel_sizes, axis)
            head_slice = head.take(middle[axis], axis)
            grey = np.clip((head_slice - black) / grey_range, 0, 1) ** _GAMMA
            aspect = voxel_height / voxel_width
            panel.imshow(grey.T, cmap="gray", clim=(0, 1), origin="lower", aspect=aspect)
            mask_slice = in_mask.take(middle[axis], axis)
            segments = list(_outline_segments(mask_slice))
            panel.add_collection(LineCollection(segments, colors=_OUTLINE_COLOUR, linewidths=1.1))
            panel.set_axis_off()
        axes.set(title="The voxels analysed, over the first volume")
        axes.set_axis_off()

    total_width, total_height = total_size
    axes_height = (WIDTH - 0.2) * total_height / total_width  # inches
    axes_height = float(np.clip(axes_height, 0.3, 4.0))
    return Picture(
        "The mask's outline over the head",
        paint,
        height=axes_height + 0.45,
        margins=Margins(left=0.1, bottom=0.1, right=0.1),
    )
