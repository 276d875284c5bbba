"""One page for a study, with a row a subject, on which the bad ones stand out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import counted
from ...measures.outliers import QualityMetric
from ...measures.overview import Overview, left_out, plain_number
from ..canvas import GREY, ORANGE, Picture, short
from ..page import Cell, Page

_MOST_LISTED, _FEWEST_TO_COMPARE = 10, 5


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
        each.heading: Cell(plain_number(each.values[index]), marked=marked)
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
    omissions = [
        {"Subject": name, "Run, and why": note}
        for index, name in names.items()
        for note in left_out(found.subjects[index])
    ]
    if omissions:
        page.add("Runs that were left out", rows=omissions)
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
