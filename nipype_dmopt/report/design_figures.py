"""Figures of designs, their robustness, and learned shapes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..io.stored.shapes import Shape
from ..methods.optimizer.runs.outcome import Robustness
from ..model.design import DesignMatrix
from .canvas import BLUE, GREY, Picture, curves, short

_MOST_LABELS = 40
_MOST_LINES = 7


def _ticks(names: Sequence[str]) -> tuple[range, list[str]]:
    places = range(0, len(names), -(-len(names) // _MOST_LABELS))
    return places, [short(names[i], 16) for i in places]


def _size(design: DesignMatrix) -> int:
    return 8 if len(design.names) <= 24 else 6


def design_figure(design: DesignMatrix, tr: float, title: str) -> Picture:
    centred = design.matrix - design.matrix[design.kept].mean(axis=0)
    scaled = centred / np.maximum(np.abs(centred[design.kept]).max(axis=0), 1e-12)

    def paint(axes: Any) -> None:
        extent = (-0.5, len(design.names) - 0.5, tr * len(scaled), 0)
        axes.set_facecolor("#E69F00")
        axes.imshow(
            np.where(design.kept[:, None], scaled, np.nan),
            cmap="gray",
            vmin=-1,
            vmax=1,
            aspect="auto",
            interpolation="nearest",
            extent=extent,
        )
        axes.set_xticks(*_ticks(design.names), rotation=90, fontsize=_size(design))
        axes.set(ylabel="time (s)", title=title)

    return Picture(
        f"{title}: {len(design.names)} columns against time", paint, 4.2, (0.75, 1.15, 0.15, 0.35)
    )


def correlation_figure(design: DesignMatrix, count: int) -> Picture:
    """Of the first `count` columns, and the confounds that follow them."""
    chosen = [
        i
        for i, name in enumerate(design.names)
        if np.ptp(design.matrix[design.kept, i]) and (i < count or not name.startswith("drift_"))
    ]
    matrix = np.atleast_2d(np.corrcoef(design.matrix[design.kept][:, chosen].T))
    ticks = _ticks([design.names[i] for i in chosen])

    def paint(axes: Any) -> None:
        image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
        axes.set_xticks(*ticks, rotation=90, fontsize=_size(design))
        axes.set_yticks(*ticks, fontsize=_size(design))
        axes.set(title="Correlations between columns")
        axes.figure.colorbar(
            image, cax=axes.inset_axes((1.04, 0, 0.045, 1)), label="correlation (r)"
        )

    return Picture("Correlations between the design's columns", paint, 4.2, (1.2, 1.15, 1.0, 0.35))


def robustness_figure(profile: Robustness, what: str, ordinary: str) -> Picture:
    pair = profile.gain if what == "gain" else profile.variance
    lines = {"optimized": (profile.delay, pair.optimized), ordinary: (profile.delay, pair.ordinary)}
    label = "estimate ÷ truth" if what == "gain" else f"variance ÷ {ordinary} design's"

    def reference(axes: Any) -> None:
        axes.axhline(1, color=GREY, linewidth=0.5)
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, 0), 1.08 * high)

    return curves(what.capitalize(), ("delay of the true response (s)", label), lines, reference)


def shape_figure(shape: Shape) -> Picture:
    times, curve = shape.times, shape.response if shape.learned is None else shape.learned
    name = "learned" if shape.used else "learned, not used"
    name = "supplied" if shape.inference == "supplied" else name
    lines = {name: (times, curve), "canonical": (times, shape.canonical)}

    def band(axes: Any) -> None:
        axes.axhline(0, color=GREY, linewidth=0.5)
        if shape.lower is not None:
            axes.fill_between(times, shape.lower, shape.upper, color=BLUE, alpha=0.2, linewidth=0)

    return curves(
        "Response shape", ("time from onset (s)", "% BOLD for an effect of 1"), lines, band
    )


def peak_figure(times: Array, series: Array, title: str, unit: str) -> Picture:
    def soften(axes: Any) -> None:
        axes.lines[0].set(color=GREY, linewidth=0.6)
        axes.lines[1].set(color=BLUE, linestyle="-")

    return curves(
        title,
        ("time (s)", f"signal ({unit})"),
        {"data": (times, series[0]), "model": (times, series[1])},
        soften,
    )


def sweep_figure(setting: str, rows: Sequence[Mapping[str, Any]]) -> Picture:
    names = list(dict.fromkeys(row["name"] for row in rows))[:_MOST_LINES]
    points = {
        n: np.array(
            sorted((r[setting], r["required_effect"] or np.inf) for r in rows if r["name"] == n)
        )
        for n in names
    }

    def mark(axes: Any) -> None:
        for line in axes.lines:
            line.set(marker="o", markersize=3)
        axes.set_ylim(bottom=0)

    label = "TR" if setting == "tr" else setting.replace("-period", " period")
    return curves(
        "Lower is better",
        (f"{label} (s)", "required effect (% BOLD)"),
        {n: tuple(p.T) for n, p in points.items()},
        mark,
    )


def denoise_figure(z: Sequence[float], chosen: int) -> Picture:
    def mark(axes: Any) -> None:
        axes.plot(chosen, z[chosen], "o", color=BLUE)
        axes.xaxis.get_major_locator().set_params(integer=True)

    labels, line = ("noise regressors", "mean z in held-out data"), (np.arange(len(z)), np.array(z))
    return curves(f"Chosen: {chosen}", labels, {"z": line}, mark)
