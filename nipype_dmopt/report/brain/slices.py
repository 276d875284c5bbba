"""Maps of volumes, as slices."""

from typing import Any

import nibabel as nib
import numpy as np

from ...arrays import Array
from ...io.images.spaces import Grid, Region
from ..canvas import WIDTH, Picture, picture, short

_SLICES = 6
_SIDES = (("P", "A"), ("L", "R"), ("L", "R"))  # the ends of a slice along each axis


def colours_for(values: Array, signed: bool) -> tuple[str, tuple[float, float]]:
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


def _levels(inside: Array, strength: Array, axis: int, signed: bool) -> list[int]:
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
    region: Region, values: Array, title: str, unit: str, background: Array | None = None
) -> Picture:
    """With a `background`, the values are signed and NaN where they are not shown."""
    signed, space = background is not None, region.space
    assert isinstance(space, Grid)
    turn = nib.io_orientation(space.affine)
    affine = space.affine @ nib.orientations.inv_ornt_aff(turn, space.shape)
    grey = np.zeros(len(values)) if background is None else background
    over, under = (
        nib.orientations.apply_orientation(space.unflatten(region.spread(v, np.nan)), turn)
        for v in (values, grey)
    )
    seen = [
        np.flatnonzero(np.isfinite(under).any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))
    ]
    box = tuple(slice(each[0], each[-1] + 1) for each in seen)
    over, under, sizes = over[box], under[box], np.linalg.norm(affine[:3, :3], axis=0)
    axis = int(np.argmin(over.shape)) if min(over.shape) < 3 <= over.shape[2] else 2
    levels = _levels(np.isfinite(under), over, axis, signed)
    columns, (across, up) = min(len(levels), 3), (a for a in range(3) if a != axis)
    top, bottom = (_mosaic(volume, axis, levels, columns) for volume in (over, under))
    aspect, rows = sizes[up] / sizes[across], -(-len(levels) // columns)

    def paint(axes: Any) -> None:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize
        from matplotlib.ticker import MaxNLocator

        low, high = np.percentile(grey, [0, 98])
        spread = (high - low) or 1.0
        shade = np.nan_to_num(np.clip((bottom - low + spread) / (3.5 * spread), 0, 1)) * 255
        colours, limits = colours_for(values, signed)
        image = ScalarMappable(Normalize(*limits), colours)
        painted = image.to_rgba(np.nan_to_num(top), bytes=True)
        painted[np.isnan(top), :3] = shade[np.isnan(top), None]
        axes.imshow(painted, aspect=aspect, interpolation="nearest")
        for index, level in enumerate(levels):
            voxel = np.array([each.mean() for each in seen])
            voxel[axis] = level + box[axis].start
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
    return picture(
        f"{title}: {len(levels)} slice(s), coloured by {unit}", paint, height, (0.1, 0.3, 1.0, 0.35)
    )
