"""Maps of surface data: on the cortex, and in slices through the subcortex."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...io.images.spaces import MaskedSpace
from ...io.images.surfaces import Hemisphere, bundled_meshes, meshes_for, parts_of
from ...model.mesh import Mesh
from ..canvas import BLUE, Picture, short
from .slices import colours_for, slices_figure

_PIXELS = 300  # along a hemisphere


def _view(mesh: Mesh, side: int) -> tuple[Array, Array]:
    """From the left (−1) or the right (1): the vertex at each pixel or −1, and the light on it."""
    points = mesh.points * [side, side, 1]
    points = (points - points.min(axis=0)) * (_PIXELS - 1) / np.ptp(points[:, 1:], axis=0).max()
    normals = mesh.normals()
    light = np.abs(normals[:, 0]) / (np.linalg.norm(normals, axis=1) + 1e-30)
    corners = points[mesh.faces]
    steps = int(np.clip(1.5 * np.percentile(np.ptp(corners[:, :, 1:], axis=1), 99), 2, 40))
    mixtures = (
        np.array([(i, j, steps - i - j) for i in range(steps + 1) for j in range(steps + 1 - i)])
        / steps
    )
    depth, across, up = (corners[:, :, axis] @ mixtures.T for axis in range(3))
    height, width = (int(each.max() + 1.5) for each in (up, across))
    pixel = ((height - 1 - up.round()) * width + across.round()).astype(int).ravel()
    nearest = np.full(height * width, -np.inf)
    np.maximum.at(nearest, pixel, depth.ravel())
    face, mixture = np.divmod(
        front := np.flatnonzero(depth.ravel() == nearest[pixel]), len(mixtures)
    )
    vertex, shade = np.full(height * width, -1), np.ones(height * width)
    vertex[pixel[front]] = mesh.faces[face, mixtures.argmax(axis=1)[mixture]]
    shade[pixel[front]] = 0.45 + 0.55 * light[face]
    return vertex.reshape(height, width), shade.reshape(height, width)


def _on_meshes(
    sheets: Sequence[Hemisphere],
    meshes: Sequence[Mesh],
    whole: Array,
    title: str,
    unit: str,
    *,
    signed: bool,
) -> Picture:
    def paint(axes: Any) -> None:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        colours, limits = colours_for(whole, signed=signed)
        scale = ScalarMappable(Normalize(*limits), colours)
        for row, (sheet, mesh) in enumerate(zip(sheets, meshes, strict=True)):
            values = np.full(sheet.count, np.nan)
            values[sheet.vertices] = whole[sheet.locations]
            painted = np.where(
                np.isnan(values)[:, None], 0.8, scale.to_rgba(np.nan_to_num(values))[:, :3]
            )
            outward = 1 if sheet.structure == "CortexRight" else -1
            for column, (side, name) in enumerate(((outward, "lateral"), (-outward, "medial"))):
                vertex, shade = _view(mesh, side)
                own = axes.inset_axes(
                    (column / 2, 1 - (row + 1) / len(sheets), 0.49, 0.86 / len(sheets))
                )
                own.imshow(np.where(vertex[..., None] < 0, 1, painted[vertex] * shade[..., None]))
                own.set_title(
                    f"{sheet.structure.removeprefix('Cortex')} {name}".strip().lower(),
                    fontsize=8,
                    pad=1,
                )
                own.set_axis_off()
        axes.set(title=short(title, 55))
        axes.set_axis_off()
        if np.isfinite(whole).any():
            axes.figure.colorbar(scale, cax=axes.inset_axes((1.03, 0.05, 0.035, 0.85)), label=unit)

    return Picture(
        f"{title}: the cortex, coloured by {unit}",
        paint,
        0.45 + 1.55 * len(sheets),
        (0.1, 0.1, 1.0, 0.35),
    )


def _by_vertex(sheets: Sequence[Hemisphere], whole: Array, title: str, unit: str) -> Picture:
    def paint(axes: Any) -> None:
        for sheet in sheets:
            axes.plot(sheet.locations, whole[sheet.locations], ".", color=BLUE, markersize=2)
        axes.set(
            title=short(title, 60), xlabel="location; --surface would draw the cortex", ylabel=unit
        )

    return Picture(f"{title}: {unit} at each surface location", paint)


def surface_figures(
    masked_space: MaskedSpace, values: Array, title: str, unit: str, background: Array | None
) -> list[Picture]:
    (sheets, nuclei), whole, found = (
        parts_of(masked_space.space),
        masked_space.spread(values, np.nan),
        [],
    )
    meshes = (
        meshes_for(sheets, masked_space.meshes)
        if masked_space.meshes
        else bundled_meshes(sheets, "infl")
    )
    if meshes:
        found.append(_on_meshes(sheets, meshes, whole, title, unit, signed=background is not None))
    elif sheets and not nuclei:
        found.append(_by_vertex(sheets, whole, title, unit))
    if nuclei:
        voxels, locations = (
            np.concatenate([getattr(n, key) for n in nuclei]) for key in ("voxels", "locations")
        )
        grey = None if background is None else masked_space.spread(background)[locations]
        found.append(
            slices_figure(
                MaskedSpace(nuclei[0].grid, voxels),
                whole[locations],
                f"{title}, subcortex",
                unit,
                grey,
            )
        )
    return found
