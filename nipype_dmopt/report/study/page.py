"""One page for a study, with a row a subject, on which the bad ones stand out.

A *metric* is a figure of quality, such as motion, and a `column` is its index in
`overview.measures`. A `subject` is an index too. A *departure* is a subject's distance from the
study's median, scaled so that ±1 or more stands out, and is then *marked*.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import counted
from ...measures.outliers import QualityMetric
from ...measures.overview import Overview, left_out, plain_number
from ..canvas import GREY, ORANGE, Margins, Picture, shortened
from ..page import Cell, Page

_MOST_LISTED = 10  # subjects under "Look at these first"
_FEWEST_TO_COMPARE = 5  # with fewer subjects, that none stands out is no good news
_MOST_LABELLED = 3  # subjects in one plot
_LABEL_HEIGHT = 0.12  # as a share of a plot's range of values


def _subjects_to_label(metric: QualityMetric, departures: Array) -> list[int]:
    """Return the furthest subjects, as long as their labels would not run into each other."""
    values = metric.values
    label_height = _LABEL_HEIGHT * (np.nanmax(values) - np.nanmin(values))
    furthest = np.argsort(-np.abs(departures))[:_MOST_LABELLED]
    labelled: list[int] = []
    for subject in furthest:
        value = values[subject]
        stands_out = abs(departures[subject]) >= 1  # departures are in units of the limit
        has_room = all(abs(value - values[other]) > label_height for other in labelled)
        if stands_out and np.isfinite(value) and has_room:
            labelled.append(subject)
    return labelled


def _spread_figure(overview: Overview, column: int) -> Picture:
    """Plot one metric for every subject, and label those who stand out the most."""
    metric = overview.measures[column]
    is_marked = overview.marked[:, column]
    n_subjects = len(is_marked)
    labelled = _subjects_to_label(metric, overview.departures[:, column])

    def paint(axes: Any) -> None:
        sizes = np.where(is_marked, 28, 9)
        colours = np.where(is_marked, ORANGE, GREY)
        axes.scatter(np.arange(n_subjects), metric.values, s=sizes, c=colours)
        for subject in labelled:
            # A label points to the middle, so that it stays inside the axes.
            offset = 5
            alignment = "left"
            if 2 * subject > n_subjects:
                offset = -5
                alignment = "right"
            axes.annotate(
                shortened(overview.labels[subject], max_length=14),
                xy=(subject, metric.values[subject]),
                xytext=(offset, 0),
                textcoords="offset points",
                ha=alignment,
                va="center",
                fontsize=8,
            )
        axes.set(title=metric.heading, xlabel="subjects, by label", xticks=[])
        axes.margins(y=0.12)

    alt = f"{metric.heading}, for each subject"
    return Picture(alt, paint, height=1.9, margins=Margins(bottom=0.3))


def _subject_row(overview: Overview, subject: int, name: Cell) -> dict[str, Cell]:
    row = {"Subject": name}
    marks = overview.marked[subject].tolist()
    for metric, is_marked in zip(overview.measures, marks, strict=True):
        row[metric.heading] = Cell(plain_number(metric.values[subject]), is_marked=is_marked)
    warnings = overview.subjects[subject].warnings
    row["Warnings"] = Cell(len(warnings), is_marked=overview.is_warned[subject], details=warnings)
    return row


def _outlier_rows(overview: Overview, names: Mapping[int, Cell]) -> list[dict[str, Cell]]:
    rows = []
    for subject, name in names.items():
        reasons = overview.matters(subject)
        if reasons:
            reasons_cell = Cell(reasons, details=overview.rare_warnings[subject])
            rows.append({"Subject": name, "Stands out for": reasons_cell})
    return rows


def _add_outliers(page: Page, rows: list[dict[str, Cell]]) -> None:
    verb = "stands" if len(rows) == 1 else "stand"
    text = f"{counted(len(rows), 'subject')} {verb} out, the furthest first."
    if len(rows) > _MOST_LISTED:
        text += f" Here are the first {_MOST_LISTED}."
    page.add("Look at these first", text, rows=rows[:_MOST_LISTED])


def _add_left_out_runs(page: Page, overview: Overview, names: Mapping[int, Cell]) -> None:
    rows = []
    for subject, name in names.items():
        for note in left_out(overview.subjects[subject]):
            rows.append({"Subject": name, "Run, and why": note})
    if rows:
        page.add("Runs that were left out", rows=rows)


def _add_all_subjects(
    page: Page, overview: Overview, names: Mapping[int, Cell], n_reports: int
) -> None:
    legend = (
        "Noise and required effects are the median location's, and the latter are in the maps' "
        "units. The delay is from the canonical HRF, where the response is clear."
    )
    if n_reports < len(names):
        legend += " The participant level wrote no report for those without a link."
    section = page.add(
        "All subjects",
        "A marked value is far from the study's median. That is a reason to open the report, not "
        "to exclude: set such rules before you see the effects. Click a heading to sort.",
        legend,
        rows=[_subject_row(overview, subject, name) for subject, name in names.items()],
    )
    section.is_sortable = True


def _add_spreads(page: Page, overview: Overview) -> None:
    """Add a plot of each metric in which the subjects differ, if there is one."""
    varying_columns = []
    for column, metric in enumerate(overview.measures):
        distinct_values = set(metric.values[np.isfinite(metric.values)])
        if len(distinct_values) > 1:
            varying_columns.append(column)
    if varying_columns:
        section = page.add("How the values spread")
        for column in varying_columns:
            section.draw(_spread_figure, overview, column)


def study_page(
    overview: Overview, title: str, reports: Mapping[str, str], warnings: Sequence[str] = ()
) -> Page:
    """Build the page that compares a study's subjects, with those who stand out at the top.

    `reports` has the address of each subject's report by their label, for those who have one.
    """
    subtitle = f"{counted(len(overview.labels), 'subject')}."
    page = Page(f"The study's subjects: {title}", subtitle, warnings or None)
    names = {}  # each subject's linked name by their index, the furthest first
    for subject in overview.order:
        label = overview.labels[subject]
        names[subject] = Cell(label, link=reports.get(label))
    outliers = _outlier_rows(overview, names)
    if outliers:
        _add_outliers(page, outliers)
    elif len(names) < _FEWEST_TO_COMPARE:
        page.subtitle += " That is too few for one to stand out, so read each report."
    elif not warnings:
        page.good_news = "No subject stands out from the others."
    _add_left_out_runs(page, overview, names)
    _add_all_subjects(page, overview, names, len(reports))
    _add_spreads(page, overview)
    return page
