"""The plots of the validation page: a row for each case, and a mark for each method."""

from collections.abc import Mapping
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

# Okabe and Ito's colours, which colour-blind readers can tell apart. Peers are grey and hollow.
_OURS = (("#0072B2", "o"), ("#D55E00", "D"), ("#009E73", "s"), ("#CC79A7", "^"), ("#E69F00", "v"))
_PEERS = (("#555555", "s"), ("#555555", "^"), ("#555555", "v"))
_INCHES_A_ROW = 0.3
_LOG_TICKS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100)


def _styles(columns: pd.Index) -> dict[str, dict]:
    ours = cycle(_OURS)
    peers = cycle(_PEERS)
    styles = {}
    for name in columns:
        if name.startswith("nilearn"):
            colour, marker = next(peers)
            styles[name] = {"color": colour, "marker": marker, "markerfacecolor": "none"}
        else:
            colour, marker = next(ours)
            styles[name] = {"color": colour, "marker": marker}
    return styles


def draw_dots(
    path: Path,
    panels: Mapping[str, pd.DataFrame],
    axis: str,
    ideal: float | None = None,
    *,
    log: bool = False,
) -> None:
    """A panel for each title. Their tables share rows and columns. A line marks the `ideal`."""
    first = next(iter(panels.values()))
    rows = np.arange(len(first))
    # Each method has a track of its own within a row, so that equal values do not hide each other.
    offsets = np.linspace(-0.2, 0.2, first.shape[1] + 2)[1:-1] * 1.5
    figure = Figure((8, 1.3 + _INCHES_A_ROW * len(rows)), layout="constrained")
    (row_of_axes,) = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)
    for axes, (title, table) in zip(row_of_axes, panels.items(), strict=True):
        for offset, (name, style) in zip(offsets, _styles(table.columns).items(), strict=True):
            axes.plot(table[name], rows + offset, linestyle="", markersize=5, label=name, **style)
        for row in rows[::2]:
            axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
        if ideal is not None:
            axes.axvline(ideal, color="black", linewidth=0.8, zorder=1)
        axes.set_title(title, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    if log:
        axes.set_xscale("log")
        low, high = axes.get_xlim()
        axes.set_xticks([tick for tick in _LOG_TICKS if low <= tick <= high])
        axes.xaxis.set_major_formatter(ScalarFormatter())
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_yticks(rows, first.index)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    figure.supxlabel(axis, fontsize=10)
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False, fontsize=9)
    figure.savefig(path, dpi=100, metadata={"Software": None})
