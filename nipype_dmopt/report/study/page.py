"""One page for a study, with a row a subject, on which the bad ones stand out."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import LEFT_OUT, counted
from ...io.stored.summaries import FirstLevel
from ...options.first_level import DataOptions
from ..canvas import GREY, ORANGE, Picture, short
from ..page import Cell, Page
from .outliers import QualityMetric, rare_warnings

_MOST_CONTRASTS, _MOST_LISTED, _FEWEST_TO_COMPARE = 3, 10, 5


def _censored(subject: FirstLevel) -> int:
    return sum(len(run.censored_volumes) for run in subject.settings.runs)


def _volumes(subject: FirstLevel) -> int:
    return sum(run.volumes for run in subject.settings.runs)


def _measures(subjects: Sequence[FirstLevel]) -> list[QualityMetric]:
    def of(value: Callable[[FirstLevel], Any]) -> Any:
        return np.array(list(map(value, subjects)), float)

    def required(name: str) -> QualityMetric:
        values = of(
            lambda s: next((c.median_required for c in s.contrasts if c.name == name), None)
        )
        words = {"high": "a large required effect", "missing": f"no contrast {name!r}"}
        heading = f"Required effect: {short(name)}"
        return QualityMetric(f"required_{name}", heading, values, 1.4, as_ratio=True, **words)

    unit = "%" if subjects[0].options()[DataOptions].scaling == "percent" else "data units"
    contrasts = Counter(c.name for each in subjects for c in each.contrasts if c.kind == "t")
    censored = of(lambda s: 100 * _censored(s) / _volumes(s))
    motion = of(lambda s: s.quality and s.quality.motion)
    noise = of(lambda s: s.quality and s.quality.noise)
    delay = of(lambda s: s.delay and s.delay.median)
    timing = "a late response", "an early response", "no clear response"
    ratio = partial(QualityMetric, as_ratio=True)
    every = [
        QualityMetric("runs", "Runs", of(lambda s: len(s.runs)), 0.9, low="few runs"),
        ratio("volumes", "Volumes", of(_volumes), 1.25, low="few volumes"),
        QualityMetric("censored_percent", "Censored (%)", censored, 8, "many censored volumes"),
        ratio("motion", "Mean motion (mm)", motion, 2, "much motion"),
        ratio("noise", f"Noise SD ({unit})", noise, 1.4, "much noise", "oddly little noise"),
        QualityMetric("delay", "Response delay (s)", delay, 1.5, *timing),
        *(required(name) for name, _ in contrasts.most_common(_MOST_CONTRASTS)),
        ratio(
            "locations", "Locations", of(lambda s: s.voxels), 1.15, "a large mask", "a small mask"
        ),
    ]
    return [each for each in every if each.name != "motion" or np.isfinite(motion).any()]


def _number(value: float) -> float | None:
    return None if np.isnan(value) else int(value) if value == int(value) else float(value)


class Overview:
    """Subjects by their labels. `order` starts with those that stand out the most."""

    def __init__(self, subjects: Mapping[str, FirstLevel]) -> None:
        self.labels, self.subjects = list(subjects), list(subjects.values())
        self.measures = _measures(self.subjects)
        self.departures = np.column_stack([each.departures() for each in self.measures])
        self.marked = np.abs(self.departures) >= 1
        self.rare_warnings = rare_warnings([each.warnings for each in self.subjects])
        self.is_warned = list(map(bool, self.rare_warnings))
        worst = np.max(np.abs(self.departures) * self.marked, axis=1)
        worst += 0.5 * np.array(self.is_warned)
        self.order = np.argsort(-worst, kind="stable").tolist()

    def matters(self, index: int) -> str:
        """What a subject stands out for, the worst first."""
        own = self.departures[index]
        words = [
            self.measures[k].matter(index, own[k])
            for k in np.argsort(-np.abs(own))
            if self.marked[index, k]
        ]
        return ", ".join(dict.fromkeys([*words, *["a rare warning"] * self.is_warned[index]]))

    def records(self) -> list[dict[str, Any]]:
        return [
            {
                "participant_id": label,
                **{each.name: _number(each.values[index]) for each in self.measures},
                "censored_volumes": _censored(subject),
                "warnings": len(subject.warnings),
                "left_out": " ".join(_left_out(subject)) or None,
                "stands_out_for": self.matters(index) or None,
                "rare_warnings": " ".join(self.rare_warnings[index]) or None,
            }
            for index, (label, subject) in enumerate(zip(self.labels, self.subjects, strict=True))
        ]


def _left_out(subject: FirstLevel) -> list[str]:
    return [note for note in subject.warnings if note.startswith((LEFT_OUT, "Skipped"))]


def _named(measure: QualityMetric, departures: Array) -> list[int]:
    """The furthest subjects, as long as their labels would not run into each other."""
    values, named = measure.values, list[int]()
    line = 0.12 * (np.nanmax(values) - np.nanmin(values))
    for index in np.argsort(-np.abs(departures))[:3]:
        is_clear = all(abs(values[index] - values[other]) > line for other in named)
        if abs(departures[index]) >= 1 and np.isfinite(values[index]) and is_clear:
            named.append(index)
    return named


def _spread_figure(found: Overview, column: int) -> Picture:
    measure, marked = found.measures[column], found.marked[:, column]
    places, named = np.arange(len(marked)), _named(measure, found.departures[:, column])

    def paint(axes: Any) -> None:
        axes.scatter(
            places, measure.values, np.where(marked, 28, 9), np.where(marked, ORANGE, GREY)
        )
        for index in named:
            side = -1 if 2 * index > len(places) else 1
            axes.annotate(
                short(found.labels[index], 14),
                (index, measure.values[index]),
                (5 * side, 0),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize=8,
            )
        axes.set(title=measure.heading, xlabel="subjects, by label", xticks=[])
        axes.margins(y=0.12)

    return Picture(f"{measure.heading}, for each subject", paint, 1.9, (0.75, 0.3, 0.15, 0.35))


def _row(found: Overview, index: int, name: Cell) -> dict[str, Cell]:
    warnings, marks = found.subjects[index].warnings, found.marked[index].tolist()
    cells = {
        each.heading: Cell(_number(each.values[index]), marked=marked)
        for each, marked in zip(found.measures, marks, strict=True)
    }
    warned = Cell(len(warnings), marked=found.is_warned[index], details=warnings)
    return {"Subject": name, **cells, "Warnings": warned}


def study_page(
    found: Overview, title: str, reports: Mapping[str, str], warnings: Sequence[str] = ()
) -> Page:
    """`reports` are links, for the subjects that have one."""
    about = f"{counted(len(found.labels), 'subject')}."
    page = Page(f"The study's subjects: {title}", about, warnings or None)
    names = {
        index: Cell(found.labels[index], reports.get(found.labels[index])) for index in found.order
    }
    odd = [
        {"Subject": name, "Stands out for": Cell(words, details=found.rare_warnings[k])}
        for k, name in names.items()
        if (words := found.matters(k))
    ]
    if odd:
        more = f" Here are the first {_MOST_LISTED}." * (len(odd) > _MOST_LISTED)
        verb = "stands" if len(odd) == 1 else "stand"
        text = f"{counted(len(odd), 'subject')} {verb} out, the furthest first.{more}"
        page.add("Look at these first", text, rows=odd[:_MOST_LISTED])
    elif len(names) < _FEWEST_TO_COMPARE:
        page.subtitle += " That is too few for one to stand out, so read each report."
    elif not warnings:
        page.good_news = "No subject stands out from the others."
    left_out = [
        {"Subject": name, "Run, and why": note}
        for index, name in names.items()
        for note in _left_out(found.subjects[index])
    ]
    if left_out:
        page.add("Runs that were left out", rows=left_out)
    section = page.add(
        "All subjects",
        "A marked value is far from the study's median. That is a reason to open the report, not "
        "to exclude: set such rules before you see the effects. Click a heading to sort.",
        "Noise and required effects are the median location's, and the latter are in the maps' "
        "units. The delay is from the canonical HRF, where the response is clear."
        + " The participant level wrote no report for those without a link."
        * (len(reports) < len(names)),
        rows=[_row(found, index, name) for index, name in names.items()],
    )
    section.sortable = True
    section = page.add("How the values spread")
    for column, measure in enumerate(found.measures):
        if len(set(measure.values[np.isfinite(measure.values)])) > 1:
            section.draw(_spread_figure, found, column)
    if not section.pictures and not section.paragraphs:
        page.sections.pop()
    return page
