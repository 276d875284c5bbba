"""Maps in any space, their thresholds and their clusters."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...io.images.spaces import Grid, MaskedSpace, NamedRegions
from ...measures.cluster_table import SUBJECT_FDR, cluster_rows, passing
from ...measures.clusters import peaks, position
from ...measures.neighbours import is_a_row
from ..canvas import Picture
from .cortex import surface_figures
from .regions import regions_figure
from .slices import row_figure, slices_figure
from .viewer import Underlay, Viewer, brainsprite, viewer_of

__all__ = [
    "Ground",
    "signed_figure",
    "cluster_rows",
    "SUBJECT_FDR",
    "passing",
    "map_figure",
    "peaks",
    "position",
    "regions_figure",
]


def map_figure(
    masked_space: MaskedSpace, values: Array, title: str, unit: str, background: Array | None = None
) -> list[Picture]:
    """With a `background`, the values are signed and NaN where they are not shown."""
    if is_a_row(masked_space):
        return [row_figure(masked_space, values, title, unit)]
    if isinstance(masked_space.space, Grid):
        return [slices_figure(masked_space, values, title, unit, background)]
    if isinstance(masked_space.space, NamedRegions):
        return [regions_figure(masked_space, values, title, unit)]
    return surface_figures(masked_space, values, title, unit, background)


def signed_figure(
    ground: Underlay, values: Array, shown: Array | None, title: str, quantity: str
) -> Sequence[Picture | Viewer]:
    """A viewer for a volume, and else pictures. What is not `shown`, or is NaN, is left grey."""
    if isinstance(ground.masked_space.space, Grid) and brainsprite():
        return [viewer_of(ground, values, shown, title, quantity)]
    values = values if shown is None else np.where(shown, values, np.nan)
    return map_figure(ground.masked_space, values, title, quantity, ground.background)
