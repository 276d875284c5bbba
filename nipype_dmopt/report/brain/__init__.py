"""Maps in any space, their thresholds and their clusters.

A *space* is a grid of voxels, a surface, CIFTI's grayordinates or named regions, and a *location*
is one of its elements. A `MaskedSpace` adds the locations that were analysed.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...io.images.spaces import Grid, MaskedSpace, NamedRegions
from ...measures.cluster_table import SUBJECT_FDR, cluster_rows, passing
from ...measures.clusters import position
from ...measures.neighbours import is_a_row
from ..canvas import Picture
from .cortex import surface_figures
from .regions import regions_figure
from .slices import row_figure, slices_figure
from .viewer import Underlay, Viewer, brainsprite, make_viewer

__all__ = [
    "Underlay",
    "signed_figure",
    "cluster_rows",
    "SUBJECT_FDR",
    "passing",
    "map_figure",
    "position",
    "regions_figure",
]


def map_figure(
    masked_space: MaskedSpace, values: Array, title: str, unit: str, background: Array | None = None
) -> list[Picture]:
    """Return the pictures that suit a map's space: slices, the cortex, or a plot of regions.

    `values` has one entry for each location of the mask, as has any `background`, which is drawn
    in grey. With a background, the values are signed, and NaN where they are not shown.
    """
    if is_a_row(masked_space):
        return [row_figure(masked_space, values, title, unit)]
    if isinstance(masked_space.space, Grid):
        return [slices_figure(masked_space, values, title, unit, background)]
    if isinstance(masked_space.space, NamedRegions):
        return [regions_figure(masked_space, values, title, unit)]
    return surface_figures(masked_space, values, title, unit, background)


def signed_figure(
    underlay: Underlay, values: Array, is_shown: Array | None, title: str, quantity: str
) -> Sequence[Picture | Viewer]:
    """Return a viewer of a signed map if it is a volume, and otherwise its pictures.

    A location is left grey if its value is NaN, or if `is_shown` is false there.
    """
    masked_space = underlay.masked_space
    if isinstance(masked_space.space, Grid) and brainsprite():
        return [make_viewer(underlay, values, is_shown, title, quantity)]
    if is_shown is not None:
        values = np.where(is_shown, values, np.nan)
    return map_figure(masked_space, values, title, quantity, underlay.background)
