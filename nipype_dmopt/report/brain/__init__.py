"""Maps in any space, their thresholds and their clusters."""

from ...arrays import Array
from ...io.images.spaces import Grid, Region, Regions
from ..canvas import Picture
from .clusters import cluster_rows, count_of, fdr_survivors, position
from .cortex import surface_figures
from .regions import regions_figure
from .slices import slices_figure

__all__ = ["cluster_rows", "count_of", "fdr_survivors", "map_figure", "position", "regions_figure"]


def map_figure(
    region: Region, values: Array, title: str, unit: str, background: Array | None = None
) -> list[Picture]:
    """With a `background`, the values are signed and NaN where they are not shown."""
    if isinstance(region.space, Grid):
        return [slices_figure(region, values, title, unit, background)]
    if isinstance(region.space, Regions):
        return [regions_figure(region, values, title, unit)]
    return surface_figures(region, values, title, unit, background)
