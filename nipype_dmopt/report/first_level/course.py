"""A run over time: its events, its motion, its volumes' weights, and its residuals."""

from typing import Any

import numpy as np

from ...io.stored.estimates import Course
from ...io.stored.provenance import RunFacts
from ..canvas import BLUE, COLOURS, Picture, short

_CENSORED = "#E69F00"
_MOST_NAMED = 16
_CARPET, _TRACE, _ROW, _GAP = 1.6, 0.6, 0.16, 0.12  # heights, in inches
_DARKEST = 2.5  # SDs


def _events(axes: Any, course: Course, seconds: float) -> None:
    rows, onsets, durations = course.events.T
    count, ends = len(course.conditions), onsets + np.maximum(durations, seconds / 400)
    colours = [COLOURS[int(row) % len(COLOURS)] for row in rows]
    axes.hlines(rows, onsets, ends, colours, linewidth=7 * min(_MOST_NAMED / count, 1))
    named = range(0, count, -(-count // _MOST_NAMED))
    axes.set_yticks(named, [short(course.conditions[row], 14) for row in named], fontsize=8)
    axes.set_ylim(count - 0.5, -0.5)


def course_figure(course: Course, facts: RunFacts) -> Picture:
    from matplotlib.ticker import MaxNLocator

    tr, censored = facts.tr or 1.0, np.isnan(course.residuals[:, 0])
    times = facts.start_time + tr * np.arange(facts.volumes)
    span = times[0] - tr / 2, times[-1] + tr / 2
    traces = [each for each in (course.weights, course.displacement) if each is not None]
    events = _ROW * len(course.conditions[:_MOST_NAMED])
    top = len(traces) * (_TRACE + _GAP) + (events and events + _GAP)

    def panel(carpet: Any, bottom: float, height: float) -> Any:
        own = carpet.inset_axes((0, 1 + (bottom + _GAP) / _CARPET, 1, height / _CARPET))
        own.set(xlim=span, xticks=[])
        return own

    def paint(axes: Any) -> None:
        axes.set_facecolor(_CENSORED if censored.any() else "white")
        axes.imshow(
            course.residuals.T.astype(np.float32),
            cmap="gray",
            clim=(-_DARKEST, _DARKEST),
            aspect="auto",
            interpolation="nearest",
            extent=(*span, 0, 1),
            origin="lower",
        )
        axes.set(xlabel="time (s)", ylabel="residuals of\nsome locations", yticks=[])
        highest = axes
        if course.weights is not None:
            highest = panel(axes, 0, _TRACE)
            highest.plot(times, course.weights, color=BLUE, linewidth=0.8)
            highest.plot(times[censored], course.weights[censored], ".", color=_CENSORED)
            highest.set(ylabel="volume\nweight", ylim=(-0.08, 1.1), yticks=[0, 1])
        if course.displacement is not None:
            highest = panel(axes, (len(traces) - 1) * (_TRACE + _GAP), _TRACE)
            highest.plot(times, course.displacement, color=BLUE, linewidth=0.8)
            highest.plot(times[censored], course.displacement[censored], ".", color=_CENSORED)
            highest.set(ylabel="motion\n(mm)", ylim=(0, max(0.5, 1.1 * course.displacement.max())))
            highest.yaxis.set_major_locator(MaxNLocator(2))
        if course.conditions:
            highest = panel(axes, len(traces) * (_TRACE + _GAP), events)
            _events(highest, course, span[1] - span[0])
        highest.set(title="The run over time")

    alt = "The run's events, motion, volume weights, censored volumes and residuals, against time"
    return Picture(alt, paint, _CARPET + top + 0.9, (1.1, 0.55, 0.15, top + 0.35))
