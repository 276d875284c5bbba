"""Maps of regions, as sorted plots."""

from typing import Any

import numpy as np

from ...arrays import Array
from ...io.images.spaces import MaskedSpace, NamedRegions
from ..canvas import BLUE, GREY, Margins, Picture, shortened

_MOST_NAMED = 30  # regions; each name takes a line of the picture


def regions_figure(
    masked_space: MaskedSpace,
    values: Array,
    title: str,
    unit: str,
    half_widths: Array | None = None,
    is_marked: Array | None = None,
) -> Picture:
    """Plot each region's value in rising order, with an interval if there are `half_widths`.

    Regions whose value is NaN are left out, and those for which `is_marked` is false are grey.

    The three arrays have an entry for each region of the mask.
    """
    assert isinstance(masked_space.space, NamedRegions)
    n_finite = np.isfinite(values).sum()
    order = np.argsort(values)[:n_finite]  # NaN sorts last
    n_regions = len(order)
    names = np.array(masked_space.space.names)[masked_space.locations[order]]
    has_names = n_regions <= _MOST_NAMED
    if is_marked is None:
        is_marked = np.ones(len(values), dtype=bool)
    colours = np.where(is_marked[order], BLUE, GREY)

    def paint(axes: Any) -> None:
        rows = np.arange(n_regions)
        sorted_values = values[order]
        if half_widths is not None:
            lower = sorted_values - half_widths[order]
            upper = sorted_values + half_widths[order]
            axes.hlines(rows, lower, upper, colours, linewidth=0.8)
        dot_size = 12 if has_names else 5
        axes.scatter(sorted_values, rows, s=dot_size, c=colours)
        axes.axvline(0, color=GREY, linewidth=0.5)
        axes.set(title=shortened(title, max_length=45), xlabel=unit)
        if has_names:
            labels = [shortened(str(name), max_length=18) for name in names]
            axes.set_yticks(rows, labels, fontsize=8)
        else:
            axes.set(ylabel=f"{n_regions} regions, sorted")
            axes.set_yticks([], [], fontsize=8)

    alt = f"{title}: {unit} of each region"
    if has_names:
        return Picture(alt, paint, height=1.4 + 0.14 * n_regions, margins=Margins(left=1.4))
    return Picture(alt, paint, height=3.4, margins=Margins(left=0.45))
