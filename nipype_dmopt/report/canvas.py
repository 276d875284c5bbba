"""The figures' common look."""

import io
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..arrays import Array

logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it remarks on a home it cannot write to

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"
COLOURS = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#000000")
STYLES = ("-", "--", "-.", ":")
WIDTH = 5.0  # inches; narrow enough to read on a phone
_STYLE: Any = {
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


@dataclass(frozen=True)
class Picture:
    """`paint` is called on new axes. `margins` (left, bottom, right, top) are in inches."""

    alt: str
    paint: Callable[[Any], object]
    height: float = 3.0
    margins: tuple[float, ...] = (0.75, 0.55, 0.15, 0.35)

    def png(self) -> bytes:
        return self._saved(format="png", dpi=130, pil_kwargs={"compress_level": 3})

    def svg(self) -> bytes:
        """Its text stays text, so that it can be edited."""
        return self._saved(format="svg", dpi=300, metadata={"Date": None})

    def _saved(self, **how: Any) -> bytes:
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        (left, bottom, right, top), height = self.margins, self.height
        with rc_context(_STYLE):
            figure, content = Figure((WIDTH, height)), io.BytesIO()
            size = 1 - (left + right) / WIDTH, 1 - (bottom + top) / height
            self.paint(figure.add_axes((left / WIDTH, bottom / height, *size)))
            figure.savefig(content, **how)
        return content.getvalue()


def short(name: str, most: int = 22) -> str:
    return name if len(name) <= most else name[: most - 1] + "…"


def curves(
    title: str,
    labels: tuple[str, str],
    lines: Mapping[str, tuple[Array, Array]],
    extra: Callable[[Any], object] | None = None,
) -> Picture:
    """Lines that differ in both colour and style, with the legend below the axes."""
    columns = 3 if max(map(len, lines)) < 14 else 2
    legend = 0.22 * -(-len(lines) // columns) * (len(lines) > 1)

    def paint(axes: Any) -> None:
        drawn = [
            axes.plot(
                *line,
                color=COLOURS[i % len(COLOURS)],
                linestyle=STYLES[i % len(STYLES)],
                linewidth=1.4,
            )[0]
            for i, line in enumerate(lines.values())
        ]
        axes.set(title=short(title, 60), xlabel=labels[0], ylabel=labels[1])
        if extra:
            extra(axes)
        if legend:
            axes.figure.legend(
                drawn,
                [short(name) for name in lines],
                loc="lower center",
                ncols=columns,
                borderaxespad=0,
            )

    alt = f"{title}: {labels[1]} against {labels[0]}, for {', '.join(lines)}"
    return Picture(alt, paint, 2.9 + legend, (0.75, 0.55 + legend, 0.15, 0.35))
