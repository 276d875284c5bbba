"""Maps of surface data: on the cortex, and in slices through the subcortex.

`values` and `background` have an entry for each location of the mask. A `full_map` has one for each
location of the whole space, and is NaN outside the mask. The meshes are rasterized here, with
numpy.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...io.images.spaces import MaskedSpace
from ...io.images.surfaces import Hemisphere, bundled_meshes, meshes_for, parts_of
from ...model.mesh import Mesh
from ..canvas import BLUE, Margins, Picture, shortened
from .slices import colour_scale, slices_figure

_PIXELS = 300  # along a hemisphere
_FROM_LEFT = -1
_FROM_RIGHT = 1
# A triangle is drawn as a lattice of points. More than one step a pixel leaves no holes, and the
# cap bounds the memory.
_STEPS_PER_PIXEL = 1.5
_FEWEST_STEPS = 2
_MOST_STEPS = 40
# The brightness of a triangle that is seen edge on, and what facing the viewer adds to it.
_AMBIENT_LIGHT = 0.45
_DIRECT_LIGHT = 0.55
_NO_VALUE_GREY = 0.8
_WHITE = 1
_TINY_LENGTH = 1e-30  # keeps a triangle with no area from dividing by zero


def _points_in_pixels(mesh: Mesh, side: int) -> Array:
    """Return the vertices as seen from one side: vertices × (nearness, across, up), from 0."""
    points = mesh.points * [side, side, 1]
    longest_extent = np.ptp(points[:, 1:], axis=0).max()
    return (points - points.min(axis=0)) * (_PIXELS - 1) / longest_extent


def _barycentric_lattice(corners: Array) -> Array:
    """Return the weights (points × 3 corners) of a lattice that is fine enough for most triangles.

    `corners` is triangles × 3 corners × (nearness, across, up), in pixels.
    """
    extents = np.ptp(corners[:, :, 1:], axis=1)
    large_extent = np.percentile(extents, 99)
    n_steps = int(np.clip(_STEPS_PER_PIXEL * large_extent, _FEWEST_STEPS, _MOST_STEPS))
    lattice = []
    for first in range(n_steps + 1):
        for second in range(n_steps + 1 - first):
            lattice.append((first, second, n_steps - first - second))
    return np.array(lattice) / n_steps


def _rasterize(mesh: Mesh, side: int) -> tuple[Array, Array]:
    """Return the vertex that shows at each pixel, or −1, and the brightness there.

    Both are rows × columns, for a view from the left or the right. Each triangle is sampled on a
    lattice, and of the samples that fall on a pixel, the nearest to the viewer is kept.
    """
    corners = _points_in_pixels(mesh, side)[mesh.faces]
    lattice = _barycentric_lattice(corners)
    # Each of these is triangles × lattice points.
    nearness = corners[:, :, 0] @ lattice.T
    across = corners[:, :, 1] @ lattice.T
    up = corners[:, :, 2] @ lattice.T

    height = int(up.max() + 1.5)  # the highest pixel's number, rounded, and one for pixel 0
    width = int(across.max() + 1.5)
    pixels = (height - 1 - up.round()) * width + across.round()
    pixels = pixels.astype(int).ravel()
    nearest = np.full(height * width, -np.inf)
    np.maximum.at(nearest, pixels, nearness.ravel())
    visible = np.flatnonzero(nearness.ravel() == nearest[pixels])
    triangles, lattice_points = np.divmod(visible, len(lattice))

    closest_corners = lattice.argmax(axis=1)[lattice_points]
    vertices = np.full(height * width, -1)
    vertices[pixels[visible]] = mesh.faces[triangles, closest_corners]

    normals = mesh.normals()
    lengths = np.linalg.norm(normals, axis=1) + _TINY_LENGTH
    facing = np.abs(normals[:, 0]) / lengths  # the cosine to the line of sight
    brightness = np.ones(height * width)
    brightness[pixels[visible]] = _AMBIENT_LIGHT + _DIRECT_LIGHT * facing[triangles]
    return vertices.reshape(height, width), brightness.reshape(height, width)


def _vertex_colours(hemisphere: Hemisphere, full_map: Array, scale: Any) -> Array:
    """Return each vertex's colour, as vertices × RGB. One that has no value is grey."""
    values = np.full(hemisphere.count, np.nan)
    values[hemisphere.vertices] = full_map[hemisphere.locations]
    colours = scale.to_rgba(np.nan_to_num(values))[:, :3]
    return np.where(np.isnan(values)[:, None], _NO_VALUE_GREY, colours)


def _draw_view(panel: Any, mesh: Mesh, side: int, vertex_colours: Array, title: str) -> None:
    vertices, brightness = _rasterize(mesh, side)
    lit_colours = vertex_colours[vertices] * brightness[..., None]
    is_empty = vertices[..., None] < 0
    panel.imshow(np.where(is_empty, _WHITE, lit_colours))
    panel.set_title(title, fontsize=8, pad=1)
    panel.set_axis_off()


def _cortex_figure(
    hemispheres: Sequence[Hemisphere],
    meshes: Sequence[Mesh],
    full_map: Array,
    title: str,
    unit: str,
    *,
    is_signed: bool,
) -> Picture:
    """Draw a row for each hemisphere, with its lateral and its medial view."""
    n_rows = len(hemispheres)

    def paint(axes: Any) -> None:
        scale = colour_scale(full_map, is_signed=is_signed)
        for row, (hemisphere, mesh) in enumerate(zip(hemispheres, meshes, strict=True)):
            colours = _vertex_colours(hemisphere, full_map, scale)
            lateral_side = _FROM_LEFT
            if hemisphere.structure == "CortexRight":
                lateral_side = _FROM_RIGHT
            views = [("lateral", lateral_side), ("medial", -lateral_side)]
            name = hemisphere.structure.removeprefix("Cortex")
            bottom = 1 - (row + 1) / n_rows
            for column, (view, side) in enumerate(views):
                panel = axes.inset_axes((column / 2, bottom, 0.49, 0.86 / n_rows))
                view_title = f"{name} {view}".strip().lower()
                _draw_view(panel, mesh, side, colours, view_title)
        axes.set(title=shortened(title, max_length=55))
        axes.set_axis_off()
        if np.isfinite(full_map).any():
            bar_axes = axes.inset_axes((1.03, 0.05, 0.035, 0.85))
            axes.figure.colorbar(scale, cax=bar_axes, label=unit)

    return Picture(
        f"{title}: the cortex, coloured by {unit}",
        paint,
        height=0.45 + 1.55 * n_rows,
        margins=Margins(left=0.1, bottom=0.1, right=1.0),
    )


def _locations_figure(
    hemispheres: Sequence[Hemisphere], full_map: Array, title: str, unit: str
) -> Picture:
    """Plot the values against their locations, for a cortex that has no mesh."""

    def paint(axes: Any) -> None:
        for hemisphere in hemispheres:
            locations = hemisphere.locations
            axes.plot(locations, full_map[locations], ".", color=BLUE, markersize=2)
        axes.set(
            title=shortened(title, max_length=60),
            xlabel="location; --surface would draw the cortex",
            ylabel=unit,
        )

    return Picture(f"{title}: {unit} at each surface location", paint)


def surface_figures(
    masked_space: MaskedSpace, values: Array, title: str, unit: str, background: Array | None
) -> list[Picture]:
    """Return a picture of the cortex and one of the subcortex, of those that the data have.

    With a `background`, the values are signed, and NaN where they are not shown.
    """
    hemispheres, nuclei = parts_of(masked_space.space)
    full_map = masked_space.spread(values, np.nan)
    if masked_space.meshes:
        meshes = meshes_for(hemispheres, masked_space.meshes)
    else:
        meshes = bundled_meshes(hemispheres, "infl")

    pictures = []
    if meshes:
        is_signed = background is not None
        cortex = _cortex_figure(hemispheres, meshes, full_map, title, unit, is_signed=is_signed)
        pictures.append(cortex)
    elif hemispheres and not nuclei:
        pictures.append(_locations_figure(hemispheres, full_map, title, unit))
    if nuclei:
        voxels = np.concatenate([nucleus.voxels for nucleus in nuclei])
        locations = np.concatenate([nucleus.locations for nucleus in nuclei])
        if background is not None:
            background = masked_space.spread(background)[locations]
        subcortex = MaskedSpace(nuclei[0].grid, voxels)
        pictures.append(
            slices_figure(subcortex, full_map[locations], f"{title}, subcortex", unit, background)
        )
    return pictures
