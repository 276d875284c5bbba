"""Figures of designs, their robustness, and learned shapes.

A *shape* is an HRF. *Robustness* compares the optimized design with the ordinary one when the true
response is delayed, and *gain* is the estimate over the truth (docs/methods.md, "DesignOptimizer").
A design's `kept` marks the volumes that are not censored.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..io.stored.shapes import Shape
from ..methods.optimizer.runs.outcome import Robustness
from ..model.design import DesignMatrix
from .canvas import (
    AMBER,
    BLUE,
    COLOURS,
    GREY,
    RESPONSE_AXES,
    Margins,
    Picture,
    curves,
    draw_band,
    draw_zero_line,
    shortened,
)

_MOST_LABELS = 40  # columns that are named along an axis
_MOST_IN_LARGE_TYPE = 24  # columns; the names of more are set smaller
_LEAST_COLUMN_SIZE = 1e-12  # keeps a constant column from dividing by zero


def _column_ticks(names: Sequence[str]) -> tuple[range, list[str]]:
    """Return the positions and labels of as many evenly spaced columns as there is room for."""
    step = math.ceil(len(names) / _MOST_LABELS)
    positions = range(0, len(names), step)
    labels = [shortened(names[position], max_length=16) for position in positions]
    return positions, labels


def _tick_font_size(design: DesignMatrix) -> int:
    if len(design.names) <= _MOST_IN_LARGE_TYPE:
        return 8
    return 6


def design_figure(design: DesignMatrix, tr: float, title: str) -> Picture:
    """Draw a design matrix, with each column centred and scaled. Censored volumes are orange."""
    centred = design.matrix - design.matrix[design.kept].mean(axis=0)
    column_sizes = np.abs(centred[design.kept]).max(axis=0)
    scaled = centred / np.maximum(column_sizes, _LEAST_COLUMN_SIZE)
    n_columns = len(design.names)

    def paint(axes: Any) -> None:
        axes.set_facecolor(AMBER)  # shows where the image is NaN
        axes.imshow(
            np.where(design.kept[:, None], scaled, np.nan),
            cmap="gray",
            vmin=-1,
            vmax=1,
            aspect="auto",
            interpolation="nearest",
            extent=(-0.5, n_columns - 0.5, tr * len(scaled), 0),
        )
        positions, labels = _column_ticks(design.names)
        axes.set_xticks(positions, labels, rotation=90, fontsize=_tick_font_size(design))
        axes.set(ylabel="time (s)", title=title)

    alt = f"{title}: {n_columns} columns against time"
    return Picture(alt, paint, height=4.2, margins=Margins(bottom=1.15))


def correlation_figure(design: DesignMatrix, n_task_columns: int) -> Picture:
    """Draw the correlations between a design's task columns and the confounds that follow them.

    Drifts and constant columns are left out.
    """
    uncensored = design.matrix[design.kept]
    columns = []
    for column, name in enumerate(design.names):
        is_drift = column >= n_task_columns and name.startswith("drift_")
        if np.ptp(uncensored[:, column]) and not is_drift:
            columns.append(column)
    correlations = np.atleast_2d(np.corrcoef(uncensored[:, columns].T))
    positions, labels = _column_ticks([design.names[column] for column in columns])
    font_size = _tick_font_size(design)

    def paint(axes: Any) -> None:
        image = axes.imshow(correlations, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
        axes.set_xticks(positions, labels, rotation=90, fontsize=font_size)
        axes.set_yticks(positions, labels, fontsize=font_size)
        axes.set(title="Correlations between columns")
        bar_axes = axes.inset_axes((1.04, 0, 0.045, 1))
        axes.figure.colorbar(image, cax=bar_axes, label="correlation (r)")

    margins = Margins(left=1.2, bottom=1.15, right=1.0)
    return Picture("Correlations between the design's columns", paint, height=4.2, margins=margins)


def robustness_figure(robustness: Robustness, measure: str, ordinary_name: str) -> Picture:
    """Plot the optimized and the ordinary design's "gain" or "variance" against the true delay."""
    if measure == "gain":
        profiles = robustness.gain
        y_label = "estimate ÷ truth"
    else:
        profiles = robustness.variance
        y_label = f"variance ÷ {ordinary_name} design's"
    lines = {
        "optimized": (robustness.delay, profiles.optimized),
        ordinary_name: (robustness.delay, profiles.ordinary),
    }

    def draw_reference(axes: Any) -> None:
        axes.axhline(1, color=GREY, linewidth=0.5)
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, 0), 1.08 * high)

    labels = ("delay of the true response (s)", y_label)
    return curves(measure.capitalize(), labels, lines, draw_reference)


def shape_figure(shape: Shape) -> Picture:
    """Plot a learned or supplied shape, with any band, beside the canonical HRF."""
    if shape.inference == "supplied":
        name = "supplied"
    elif shape.used:
        name = "learned"
    else:
        name = "learned, not used"
    curve = shape.learned
    if curve is None:
        curve = shape.response
    lines = {name: (shape.times, curve), "canonical": (shape.times, shape.canonical)}

    def draw_interval(axes: Any) -> None:
        draw_zero_line(axes)
        if shape.lower is not None:
            draw_band(axes, shape.times, shape.lower, shape.upper, BLUE)

    return curves("Response shape", RESPONSE_AXES, lines, draw_interval)


def peak_figure(times: Array, series: Array, title: str, unit: str) -> Picture:
    """Plot one location's data and the model's fit, which are the two rows of `series`."""

    def fade_data(axes: Any) -> None:
        axes.lines[0].set(color=GREY, linewidth=0.6)
        axes.lines[1].set(color=BLUE, linestyle="-")

    lines = {"data": (times, series[0]), "model": (times, series[1])}
    return curves(title, ("time (s)", f"signal ({unit})"), lines, fade_data)


def sweep_figure(setting: str, rows: Sequence[Mapping[str, Any]]) -> Picture:
    """Plot each contrast's required effect of one trial against the `setting` that a plan swept.

    A row is one contrast at one value of the setting. It has the contrast's "name", its
    "required_effect" in percent, and that value in seconds under the key `setting`.
    """
    points_by_contrast = defaultdict(list)
    for row in rows:
        required_effect = row.get("required_trial_effect") or np.inf
        points_by_contrast[row["name"]].append((row[setting], required_effect))
    lines = {}
    for name in list(points_by_contrast)[: len(COLOURS)]:
        points = np.array(sorted(points_by_contrast[name]))
        lines[name] = (points[:, 0], points[:, 1])

    def mark_points(axes: Any) -> None:
        for line in axes.lines:
            line.set(marker="o", markersize=3)
        axes.set_ylim(bottom=0)

    setting_name = setting.replace("-period", " period")
    if setting == "tr":
        setting_name = "TR"
    labels = (f"{setting_name} (s)", "required effect of a trial (% BOLD)")
    return curves("Lower is better", labels, lines, mark_points)


def denoise_figure(held_out_z: Sequence[float], n_chosen: int) -> Picture:
    """Plot the mean z in held-out data against the number of noise regressors, from 0."""

    def mark_choice(axes: Any) -> None:
        axes.plot(n_chosen, held_out_z[n_chosen], "o", color=BLUE)
        axes.xaxis.get_major_locator().set_params(integer=True)

    labels = ("noise regressors", "mean z in held-out data")
    line = (np.arange(len(held_out_z)), np.array(held_out_z))
    return curves(f"Chosen: {n_chosen}", labels, {"z": line}, mark_choice)
