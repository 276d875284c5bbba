"""Maps of volumes, as slices."""

from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import counted
from ...io.images.spaces import MaskedSpace
from ..canvas import BLUE, GREY, WIDTH, Picture, short
from .upright import UprightGrid, shades

_SLICES = 6
_SIDES = (("P", "A"), ("L", "R"), ("L", "R"))  # the ends of a slice along each axis


def colours_for(values: Array, *, signed: bool) -> tuple[str, tuple[float, float]]:
    real = values[np.isfinite(values)]
    if signed:
        top = float(np.abs(real).max(initial=1e-9))
        return "RdBu_r", (-top, top)
    low, high = np.percentile(real, [1, 98]) if len(real) else (0.0, 1.0)
    low = min(low, 0.0)  # or trifling differences would fill the scale
    return "viridis", (low, max(high, low + 1e-6))


def _mosaic(volume: Array, axis: int, levels: list[int], columns: int) -> Array:
    height = np.delete(volume.shape, axis)[1]
    margins = ((height // 6 + 1, 1), (1, 1))  # room above for the slice's label
    tiles = [
        np.pad(np.take(volume, level, axis).T[::-1], margins, constant_values=np.nan)
        for level in levels
    ]
    tiles += [np.full_like(tiles[0], np.nan)] * (-len(tiles) % columns)
    return np.block([tiles[at : at + columns] for at in range(0, len(tiles), columns)])


def _levels(inside: Array, strength: Array, axis: int, *, signed: bool) -> list[int]:
    """One slice from each stretch of the brain: where a thresholded map is strongest."""
    others = tuple(a for a in range(3) if a != axis)
    area = inside.sum(axis=others)
    best = np.nan_to_num(np.abs(strength)).max(axis=others) * signed
    usable = np.flatnonzero((area > 0.1 * area.max()) | ((best == best.max()) & (best > 0)))
    parts = np.array_split(usable, min(_SLICES, len(usable)))
    return [
        int(part[best[part].argmax() if best[part].any() else len(part) // 2]) for part in parts
    ]


def slices_figure(
    masked_space: MaskedSpace, values: Array, title: str, unit: str, background: Array | None = None
) -> Picture:
    """With a `background`, the values are signed and NaN where they are not shown."""
    signed, upright = background is not None, UprightGrid.around(masked_space)
    grey = np.zeros(len(values)) if background is None else background
    over, under = (upright(masked_space.spread(each, np.nan)) for each in (values, grey))
    affine, sizes = upright.affine, upright.sizes
    axis = int(np.argmin(over.shape)) if min(over.shape) < 3 <= over.shape[2] else 2
    levels = _levels(np.isfinite(under), over, axis, signed=signed)
    columns, (across, up) = min(len(levels), 3), (a for a in range(3) if a != axis)
    top, bottom = (_mosaic(volume, axis, levels, columns) for volume in (over, under))
    aspect, rows = sizes[up] / sizes[across], -(-len(levels) // columns)

    def paint(axes: Any) -> None:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize
        from matplotlib.ticker import MaxNLocator

        shade = 255 * shades(bottom, grey)
        colours, limits = colours_for(values, signed=signed)
        image = ScalarMappable(Normalize(*limits), colours)
        painted = image.to_rgba(np.nan_to_num(top), bytes=True)
        painted[np.isnan(top), :3] = shade[np.isnan(top), None]
        axes.imshow(painted, aspect=aspect, interpolation="nearest")
        for index, level in enumerate(levels):
            voxel = (np.array(over.shape) - 1) / 2
            voxel[axis] = level
            place = (index % columns / columns + 0.01, 1 - index // columns / rows - 0.015)
            label = f"{'xyz'[axis]} = {round((affine @ [*voxel, 1])[axis])} mm"
            backing = {"facecolor": "black", "alpha": 0.6, "pad": 1, "linewidth": 0}
            axes.text(
                *place,
                label,
                color="white",
                fontsize=8,
                va="top",
                transform=axes.transAxes,
                bbox=backing,
            )
        axes.set(
            title=short(title, 55),
            xticks=[-0.5, top.shape[1] - 0.5],
            xticklabels=_SIDES[axis],
            yticks=[],
        )
        axes.tick_params(length=0)
        if np.isfinite(values).any():
            bar = axes.inset_axes((1.03, 0, 0.035, 1))
            axes.figure.colorbar(image, cax=bar, label=unit, ticks=MaxNLocator(4, steps=[1, 2, 5]))

    height = float(np.clip((WIDTH - 1.1) * aspect * top.shape[0] / top.shape[1], 1.6, 3.4)) + 0.65
    return Picture(
        f"{title}: {counted(len(levels), 'slice')}, coloured by {unit}",
        paint,
        height,
        (0.1, 0.3, 1.0, 0.35),
    )


def row_figure(masked_space: MaskedSpace, values: Array, title: str, unit: str) -> Picture:
    """For an image that is one row of voxels, as series of regions are sometimes stored."""

    def paint(axes: Any) -> None:
        axes.scatter(masked_space.locations, values, 9, BLUE)
        axes.axhline(0, color=GREY, linewidth=0.5)
        axes.set(title=short(title, 55), xlabel="voxel", ylabel=unit)

    return Picture(f"{title}: {unit} against the voxel", paint, 2.4)
