"""Maps of regions, as sorted plots."""

from typing import Any

import numpy as np

from ...arrays import Array
from ...io.images.spaces import MaskedSpace, NamedRegions
from ..canvas import BLUE, GREY, Picture, short

_MOST_NAMED = 30


def regions_figure(
    masked_space: MaskedSpace,
    values: Array,
    title: str,
    unit: str,
    reach: Array | None = None,
    marked: Array | None = None,
) -> Picture:
    """With intervals of this `reach`. Those that are not `marked` are grey."""
    assert isinstance(masked_space.space, NamedRegions)
    order = np.argsort(values)[: np.isfinite(values).sum()]
    names, named = (
        np.array(masked_space.space.names)[masked_space.locations[order]],
        len(order) <= _MOST_NAMED,
    )
    colours = np.where(np.ones(len(order), bool) if marked is None else marked[order], BLUE, GREY)

    def paint(axes: Any) -> None:
        places, own = np.arange(len(order)), values[order]
        if reach is not None:
            axes.hlines(places, own - reach[order], own + reach[order], colours, linewidth=0.8)
        axes.scatter(own, places, 12 if named else 5, colours)
        axes.axvline(0, color=GREY, linewidth=0.5)
        axes.set(
            title=short(title, 45),
            xlabel=unit,
            ylabel="" if named else f"{len(order)} regions, sorted",
        )
        axes.set_yticks(
            places[: len(order) * named],
            [short(str(name), 18) for name in names[: len(order) * named]],
            fontsize=8,
        )

    height = 1.4 + 0.14 * len(order) if named else 3.4
    return Picture(
        f"{title}: {unit} of each region", paint, height, (1.4 if named else 0.45, 0.55, 0.15, 0.35)
    )
