"""A run over time: its events, its motion, its volumes' weights, and its residuals.

The *carpet* is an image of the residuals, with time across and a row for each of some locations. A
*trace* is a line plot above it, of the weights or the motion. `span` is the time axis's limits in
seconds.
"""

import math
from typing import Any

import numpy as np

from ...arrays import Array
from ...io.stored.estimates import Course
from ...io.stored.provenance import RunFacts
from ..canvas import AMBER, BLUE, Margins, Picture, nth_colour, shortened

_CENSORED_COLOUR = AMBER
_MOST_NAMED = 16  # conditions; more share the room of this many
_SHORTEST_EVENT = 400  # an event's bar is at least the run's length divided by this
_DARKEST = 2.5  # SDs; the residuals' greys run from black at minus this to white at plus this
_LEAST_MOTION_RANGE = 0.5  # mm, so that a still subject's motion looks small
# Heights, in inches.
_CARPET_HEIGHT = 1.6
_TRACE_HEIGHT = 0.6
_CONDITION_HEIGHT = 0.16
_GAP = 0.12
_TRACE_PITCH = _TRACE_HEIGHT + _GAP


def _draw_carpet(axes: Any, residuals: Array, span: tuple[float, float]) -> None:
    """Draw the residuals (volumes × locations) in grey. They are NaN where censored."""
    axes.imshow(
        residuals.T.astype(np.float32),
        cmap="gray",
        clim=(-_DARKEST, _DARKEST),
        aspect="auto",
        interpolation="nearest",
        extent=(*span, 0, 1),
        origin="lower",
    )
    axes.set(xlabel="time (s)", ylabel="residuals of\nsome locations", yticks=[])


def _add_panel(carpet: Any, n_traces_below: int, height: float, span: tuple[float, float]) -> Any:
    """Return new axes of a `height` in inches, above the carpet and some traces."""
    bottom = n_traces_below * _TRACE_PITCH + _GAP
    panel = carpet.inset_axes((0, 1 + bottom / _CARPET_HEIGHT, 1, height / _CARPET_HEIGHT))
    panel.set(xlim=span, xticks=[])
    return panel


def _draw_trace(panel: Any, times: Array, values: Array, is_censored: Array) -> None:
    panel.plot(times, values, color=BLUE, linewidth=0.8)
    panel.plot(times[is_censored], values[is_censored], ".", color=_CENSORED_COLOUR)


def _scale_for_motion(panel: Any, displacement: Array) -> None:
    from matplotlib.ticker import MaxNLocator

    top = max(_LEAST_MOTION_RANGE, 1.1 * displacement.max())
    panel.set(ylabel="motion\n(mm)", ylim=(0, top))
    panel.yaxis.set_major_locator(MaxNLocator(2))


def _draw_events(panel: Any, course: Course, run_seconds: float) -> None:
    """Draw each event as a bar, in a row for its condition."""
    rows, onsets, durations = course.events.T
    n_conditions = len(course.conditions)
    ends = onsets + np.maximum(durations, run_seconds / _SHORTEST_EVENT)
    colours = [nth_colour(int(row)) for row in rows]
    thickness = 7 * min(_MOST_NAMED / n_conditions, 1)
    panel.hlines(rows, onsets, ends, colours, linewidth=thickness)
    named_rows = range(0, n_conditions, math.ceil(n_conditions / _MOST_NAMED))
    labels = [shortened(course.conditions[row], max_length=14) for row in named_rows]
    panel.set_yticks(named_rows, labels, fontsize=8)
    panel.set_ylim(n_conditions - 0.5, -0.5)


def course_figure(course: Course, facts: RunFacts) -> Picture:
    """Draw a carpet of a run's residuals, under any volume weights, motion and events."""
    tr = facts.tr or 1.0
    is_censored = np.isnan(course.residuals[:, 0])
    times = facts.start_time + tr * np.arange(facts.volumes)
    span = (times[0] - tr / 2, times[-1] + tr / 2)
    n_traces = sum(trace is not None for trace in (course.weights, course.displacement))
    events_height = _CONDITION_HEIGHT * min(len(course.conditions), _MOST_NAMED)
    panels_height = n_traces * _TRACE_PITCH
    if course.conditions:
        panels_height += events_height + _GAP

    def paint(axes: Any) -> None:
        axes.set_facecolor(_CENSORED_COLOUR if is_censored.any() else "white")
        _draw_carpet(axes, course.residuals, span)
        top_panel = axes
        if course.weights is not None:
            top_panel = _add_panel(axes, 0, _TRACE_HEIGHT, span)
            _draw_trace(top_panel, times, course.weights, is_censored)
            top_panel.set(ylabel="volume\nweight", ylim=(-0.08, 1.1), yticks=[0, 1])
        if course.displacement is not None:
            top_panel = _add_panel(axes, n_traces - 1, _TRACE_HEIGHT, span)
            _draw_trace(top_panel, times, course.displacement, is_censored)
            _scale_for_motion(top_panel, course.displacement)
        if course.conditions:
            top_panel = _add_panel(axes, n_traces, events_height, span)
            _draw_events(top_panel, course, span[1] - span[0])
        top_panel.set(title="The run over time")

    alt = "The run's events, motion, volume weights, censored volumes and residuals, against time"
    margins = Margins(left=1.1, top=panels_height + 0.35)  # the panels lie in the carpet's margin
    return Picture(alt, paint, height=_CARPET_HEIGHT + panels_height + 0.9, margins=margins)
