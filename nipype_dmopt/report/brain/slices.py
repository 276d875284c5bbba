"""Maps of volumes, as slices.

`values` and `background` have an entry for each voxel of the mask, and the background is drawn in
grey. A `volume` is a 3D array whose axes run to the right, the front and the top.
"""

import math
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from ...arrays import Array
from ...errors import counted
from ...io.images.spaces import MaskedSpace
from ..canvas import BLUE, WIDTH, Margins, Picture, draw_zero_line, shortened
from .upright import UprightGrid, grey_levels

_MOST_SLICES = 6
_MOST_COLUMNS = 3
_AXIAL = 2  # the axis that axial slices are stacked along
_THIN = 3  # a volume with fewer voxels than this along an axis is sliced across that axis
_LEAST_AREA = 0.1  # of the largest slice's; a slice with less of the mask is not worth showing
_SIDE_LABELS = (("P", "A"), ("L", "R"), ("L", "R"))  # a slice's left and right, by slicing axis
_COLOUR_PERCENTILES = [1, 98]  # so that a few extreme values do not set an unsigned scale
# These keep the scale of a constant map from having no range.
_LEAST_SIGNED_LIMIT = 1e-9
_LEAST_UNSIGNED_RANGE = 1e-6


def colour_scale(values: Array, *, is_signed: bool) -> Any:
    """Return matplotlib's mapping from a map's values to colours. A signed one is centred on 0."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    finite = values[np.isfinite(values)]
    if is_signed:
        limit = float(np.abs(finite).max(initial=_LEAST_SIGNED_LIMIT))
        return ScalarMappable(Normalize(-limit, limit), "RdBu_r")
    low = 0.0
    high = 1.0
    if len(finite):
        low, high = np.percentile(finite, _COLOUR_PERCENTILES)
    low = min(low, 0.0)  # or trifling differences would fill the scale
    high = max(high, low + _LEAST_UNSIGNED_RANGE)
    return ScalarMappable(Normalize(low, high), "viridis")


def _slicing_axis(shape: tuple[int, ...]) -> int:
    """Return the axial axis, unless the volume is a thin sagittal or coronal slab."""
    if min(shape) < _THIN <= shape[_AXIAL]:
        return int(np.argmin(shape))
    return _AXIAL


def _choose_slices(in_mask: Array, volume: Array, axis: int, *, is_signed: bool) -> list[int]:
    """Return the index of one slice from each stretch of the brain along `axis`.

    It is the slice where a thresholded map is strongest, and otherwise the stretch's middle.
    """
    in_plane = tuple(other for other in range(3) if other != axis)
    areas = in_mask.sum(axis=in_plane)
    strengths = np.zeros(len(areas))
    if is_signed:
        strengths = np.nan_to_num(np.abs(volume)).max(axis=in_plane)
    is_large = areas > _LEAST_AREA * areas.max()
    has_peak = (strengths == strengths.max()) & (strengths > 0)
    candidates = np.flatnonzero(is_large | has_peak)
    n_slices = min(_MOST_SLICES, len(candidates))
    indices = []
    for stretch in np.array_split(candidates, n_slices):
        if strengths[stretch].any():
            index = stretch[strengths[stretch].argmax()]
        else:
            index = stretch[len(stretch) // 2]
        indices.append(int(index))
    return indices


def _mosaic(volume: Array, axis: int, indices: list[int], n_columns: int) -> Array:
    """Lay slices side by side in rows of `n_columns`, as one image with NaN between them."""
    slice_height = np.delete(volume.shape, axis)[1]
    room_for_label = slice_height // 6 + 1
    padding = ((room_for_label, 1), (1, 1))
    tiles = []
    for index in indices:
        top_row_first = np.take(volume, index, axis).T[::-1]
        tiles.append(np.pad(top_row_first, padding, constant_values=np.nan))
    while len(tiles) % n_columns:
        tiles.append(np.full_like(tiles[0], np.nan))
    starts = range(0, len(tiles), n_columns)
    return np.block([tiles[start : start + n_columns] for start in starts])


def _slice_labels(
    affine: Array, shape: tuple[int, ...], axis: int, indices: list[int]
) -> list[str]:
    """Return a label such as "z = 12 mm" for each slice, by the position of its centre."""
    labels = []
    for index in indices:
        centre = (np.array(shape) - 1) / 2
        centre[axis] = index
        millimetres = round(apply_affine(affine, centre)[axis])
        labels.append(f"{'xyz'[axis]} = {millimetres} mm")
    return labels


def _draw_slice_labels(axes: Any, labels: list[str], n_columns: int) -> None:
    """Write each label in the top left corner of its tile."""
    n_rows = math.ceil(len(labels) / n_columns)
    for tile, label in enumerate(labels):
        row, column = divmod(tile, n_columns)
        axes.text(
            column / n_columns + 0.01,
            1 - row / n_rows - 0.015,
            label,
            color="white",
            fontsize=8,
            va="top",
            transform=axes.transAxes,
            bbox={"facecolor": "black", "alpha": 0.6, "pad": 1, "linewidth": 0},
        )


def _over_grey(mosaic: Array, scale: Any, grey: Array) -> Array:
    """Return the mosaic in colour, as RGBA bytes, with the `grey` levels where it is NaN."""
    image = scale.to_rgba(np.nan_to_num(mosaic), bytes=True)
    is_hidden = np.isnan(mosaic)
    image[is_hidden, :3] = 255 * grey[is_hidden, None]
    return image


def _draw_colour_bar(axes: Any, scale: Any, unit: str) -> None:
    from matplotlib.ticker import MaxNLocator

    bar_axes = axes.inset_axes((1.03, 0, 0.035, 1))
    ticks = MaxNLocator(4, steps=[1, 2, 5])
    axes.figure.colorbar(scale, cax=bar_axes, label=unit, ticks=ticks)


def slices_figure(
    masked_space: MaskedSpace, values: Array, title: str, unit: str, background: Array | None = None
) -> Picture:
    """Draw a map of a volume as a mosaic of slices.

    With a `background`, the values are signed, and NaN where they are not shown.
    """
    is_signed = background is not None
    underlay = np.zeros(len(values)) if background is None else background
    upright = UprightGrid.around(masked_space)
    map_volume = upright.volume_of(masked_space.spread(values, np.nan))
    underlay_volume = upright.volume_of(masked_space.spread(underlay, np.nan))

    axis = _slicing_axis(map_volume.shape)
    indices = _choose_slices(np.isfinite(underlay_volume), map_volume, axis, is_signed=is_signed)
    n_columns = min(len(indices), _MOST_COLUMNS)
    map_mosaic = _mosaic(map_volume, axis, indices, n_columns)
    underlay_mosaic = _mosaic(underlay_volume, axis, indices, n_columns)
    labels = _slice_labels(upright.affine, map_volume.shape, axis, indices)
    mosaic_height, mosaic_width = map_mosaic.shape
    voxel_width, voxel_height = np.delete(upright.voxel_sizes, axis)
    aspect = voxel_height / voxel_width

    def paint(axes: Any) -> None:
        scale = colour_scale(values, is_signed=is_signed)
        image = _over_grey(map_mosaic, scale, grey_levels(underlay_mosaic, underlay))
        axes.imshow(image, aspect=aspect, interpolation="nearest")
        _draw_slice_labels(axes, labels, n_columns)
        axes.set(title=shortened(title, max_length=55))
        axes.set(xticks=[-0.5, mosaic_width - 0.5], xticklabels=_SIDE_LABELS[axis], yticks=[])
        axes.tick_params(length=0)
        if np.isfinite(values).any():
            _draw_colour_bar(axes, scale, unit)

    axes_height = (WIDTH - 1.1) * aspect * mosaic_height / mosaic_width  # inches
    height = float(np.clip(axes_height, 1.6, 3.4)) + 0.65
    alt = f"{title}: {counted(len(indices), 'slice')}, coloured by {unit}"
    return Picture(alt, paint, height, Margins(left=0.1, bottom=0.3, right=1.0))


def row_figure(masked_space: MaskedSpace, values: Array, title: str, unit: str) -> Picture:
    """Plot an image that is one row of voxels, as series of regions are sometimes stored."""

    def paint(axes: Any) -> None:
        axes.scatter(masked_space.locations, values, s=9, c=BLUE)
        draw_zero_line(axes)
        axes.set(title=shortened(title, max_length=55), xlabel="voxel", ylabel=unit)

    return Picture(f"{title}: {unit} against the voxel", paint, height=2.4)
