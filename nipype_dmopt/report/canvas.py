"""The figures' common look: their colours, their size, and a plot of curves.

Sizes, margins and line widths in this package are matters of taste, and affect no result.
"""

import io
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..arrays import Array

logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it remarks on a home it cannot write to

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
AMBER = "#E69F00"
COLOURS = (BLUE, ORANGE, GREEN, "#CC79A7", AMBER, "#56B4E9", "#000000")
GREY = "#666666"
LINE_STYLES = ("-", "--", "-.", ":")

WIDTH = 5.0  # inches; narrow enough to read on a phone
ONSET_AXIS = "time from onset (s)"
RESPONSE_AXES = (ONSET_AXIS, "% BOLD for an effect of 1")

_CURVES_HEIGHT = 2.9  # inches, without the legend
_LEGEND_ROW_HEIGHT = 0.22  # inches
_LONG_LEGEND_NAME = 14  # characters; with a name this long, the legend has two columns, not three
_MATPLOTLIB_STYLE: Any = {
    "font.size": 10,
    "axes.titley": 1.0,  # searching for a title's place takes a third of the drawing time
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "svg.fonttype": "none",
    "svg.hashsalt": "dmopt",  # or each file would have other ids
}


class Margins(NamedTuple):
    """The room around a picture's axes, in inches. The defaults fit axis labels and a title."""

    left: float = 0.75
    bottom: float = 0.55
    right: float = 0.15
    top: float = 0.35


@dataclass(frozen=True)
class Picture:
    """A figure that is drawn only when it is saved, by calling `paint` on new axes.

    `alt` describes it in words, as "title: what is shown". `height` is in inches.
    """

    alt: str
    paint: Callable[[Any], object]
    height: float = 3.0
    margins: Margins = Margins()

    def png(self) -> bytes:
        """Draw the picture as a PNG file, for a page."""
        return self._render(format="png", dpi=130, pil_kwargs={"compress_level": 3})

    def svg(self) -> bytes:
        """Draw the picture as an SVG file, whose text stays text so that it can be edited."""
        return self._render(format="svg", dpi=300, metadata={"Date": None})

    def _axes_box(self) -> tuple[float, float, float, float]:
        """Return the axes' left, bottom, width and height, as shares of the figure."""
        left, bottom, right, top = self.margins
        width = 1 - (left + right) / WIDTH
        height = 1 - (bottom + top) / self.height
        return left / WIDTH, bottom / self.height, width, height

    def _render(self, **savefig_options: Any) -> bytes:
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        content = io.BytesIO()
        with rc_context(_MATPLOTLIB_STYLE):
            figure = Figure((WIDTH, self.height))
            axes = figure.add_axes(self._axes_box())
            self.paint(axes)
            figure.savefig(content, **savefig_options)
        return content.getvalue()


def shortened(name: str, max_length: int = 22) -> str:
    """Return a name that has at most `max_length` characters.

    >>> shortened("incongruent", max_length=6)
    'incon…'
    """
    if len(name) <= max_length:
        return name
    return name[: max_length - 1] + "…"


def nth_colour(index: int) -> str:
    """Return the colour of a line or a group, starting again when the colours run out."""
    return COLOURS[index % len(COLOURS)]


def draw_zero_line(axes: Any) -> None:
    """Draw a thin grey line across the axes at y = 0."""
    axes.axhline(0, color=GREY, linewidth=0.5)


def draw_band(axes: Any, times: Any, lower: Any, upper: Any, colour: str) -> None:
    """Shade the interval around a curve."""
    axes.fill_between(times, lower, upper, color=colour, alpha=0.2, linewidth=0)


def curves(
    title: str,
    labels: tuple[str, str],
    lines: Mapping[str, tuple[Array, Array]],
    decorate: Callable[[Any], object] | None = None,
) -> Picture:
    """Plot lines that differ in both colour and style, with any legend below the axes.

    `labels` are those of the x and y axes, and `lines` has the x and y values for each name.
    `decorate` is called on the axes once the lines are drawn, and before the legend is.
    """
    x_label, y_label = labels
    longest_name = max(map(len, lines))
    legend_columns = 3 if longest_name < _LONG_LEGEND_NAME else 2
    has_legend = len(lines) > 1
    legend_height = 0.0
    if has_legend:
        legend_height = _LEGEND_ROW_HEIGHT * math.ceil(len(lines) / legend_columns)

    def paint(axes: Any) -> None:
        handles = []
        for index, line in enumerate(lines.values()):
            style = LINE_STYLES[index % len(LINE_STYLES)]
            drawn = axes.plot(*line, color=nth_colour(index), linestyle=style, linewidth=1.4)
            handles.append(drawn[0])
        axes.set(title=shortened(title, max_length=60), xlabel=x_label, ylabel=y_label)
        if decorate:
            decorate(axes)
        if has_legend:
            names = [shortened(name) for name in lines]
            axes.figure.legend(
                handles, names, loc="lower center", ncols=legend_columns, borderaxespad=0
            )

    alt = f"{title}: {y_label} against {x_label}, for {', '.join(lines)}"
    margins = Margins(bottom=Margins().bottom + legend_height)
    return Picture(alt, paint, height=_CURVES_HEIGHT + legend_height, margins=margins)
