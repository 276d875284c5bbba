"""The report of `dmopt optimize`.

A *candidate* is a model that might be the true one. The *objective* G is the estimate's variance
plus its squared bias, over all candidates (Pendse et al. 2010, eq. 29; docs/methods.md,
"DesignOptimizer").
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..io.stored.designs import CandidatesSidecar
from ..io.stored.records import read_record
from ..io.tables.table import Table, read_table
from ..options.optimizer import SolverOptions
from .canvas import COLOURS, ONSET_AXIS, Picture, curves
from .methods_text import with_references
from .page import Page

# The title and the y axis's label for each column of diagnostics.tsv that is drawn.
_DIAGNOSTICS = {
    "contrast_bias": ("Bias of the contrast", "share of the truth"),
    "variance_change": ("Variance, beside the true model's", "relative change"),
    "variance_bias": ("Bias of the noise variance", "relative bias"),
    "t_bound": ("Expected t is at least", "t"),
}
_FIRST_ROC_COLUMN = 3  # from here on, roc.tsv has the true-positive rates


def _legend_name(column: str) -> str:
    """Name a column of roc.tsv by its SNR, and leave any other's name as it is."""
    name = column.replace("true_positive_rate_", "SNR ")
    return name.replace("SNR 1x", "SNR as given")


def _draw_as_points(axes: Any) -> None:
    axes.lines[0].set(linestyle="", marker=".", markersize=3)


def _columns_figure(
    table: Table,
    title: str,
    labels: tuple[str, str],
    y_columns: Sequence[str],
    x_column: str | None = None,
) -> Picture:
    """Plot a table's columns against another, or against the row's number.

    Of a table that has rows for each contrast, only the first contrast's are drawn.
    """
    rows: Any = slice(None)
    if table.names[0] == "contrast":
        rows = table.numbers("contrast") == 1
    x_values = table.numbers(x_column) if x_column else np.arange(len(table.rows))
    lines = {}
    for column in y_columns[: len(COLOURS)]:
        lines[_legend_name(column)] = (x_values[rows], table.numbers(column)[rows])
    if x_column == "candidate":  # candidates have no order that a line could follow
        return curves(title, labels, lines, _draw_as_points)
    return curves(title, labels, lines)


def _objective_figure(objective_by_columns: Mapping[int, float]) -> Picture:
    def mark_points(axes: Any) -> None:
        axes.lines[0].set(marker="o")

    column_counts = np.array(list(objective_by_columns))
    objectives = np.array(list(objective_by_columns.values()))
    lines = {"G": (column_counts, objectives)}
    return curves("Choosing the number of columns", ("columns", "objective G"), lines, mark_points)


def _add_design(page: Page, folder: Path, design: CandidatesSidecar) -> None:
    """Add the contrasts' weights, the columns, and how their number was chosen."""
    columns = design.columns
    rows = []
    for name, weights in zip(design.contrast_names, design.contrasts, strict=True):
        weights_by_column = dict(zip(columns, weights, strict=True))
        rows.append({"Contrast": name, **weights_by_column})
    section = page.add("Design", rows=rows)
    if (folder / "basis.tsv").exists():
        table = read_table(folder / "basis.tsv")
        labels = (ONSET_AXIS, "height (no unit)")
        section.draw(_columns_figure, table, "HRF basis", labels, columns, "time")
    else:
        table = read_table(folder / "design.tsv")
        labels = ("volume", "height (no unit)")
        section.draw(_columns_figure, table, "Columns", labels, columns)
    if len(design.objective_by_columns) > 1:
        section.draw(_objective_figure, design.objective_by_columns)


def _add_diagnostics(page: Page, diagnostics: Table) -> None:
    section = page.add(
        "Performance on each candidate", "For the first contrast. A bias of 0 is ideal."
    )
    for column, (title, y_label) in _DIAGNOSTICS.items():
        labels = ("candidate (number)", y_label)
        section.draw(_columns_figure, diagnostics, title, labels, [column], "candidate")


def _add_detection(page: Page, roc: Table, n_simulations: int) -> None:
    section = page.add(
        "Detection",
        f"The most biased candidate against its own null, from {n_simulations} simulations.",
    )
    labels = ("false-positive rate", "true-positive rate")
    rate_columns = roc.names[_FIRST_ROC_COLUMN:]
    section.draw(_columns_figure, roc, "ROC curves", labels, rate_columns, "false_positive_rate")


def optimize_page(folder: Path) -> Page:
    """Build the report of the optimized design that was written in `folder`."""
    design = read_record(folder / "design.json", CandidatesSidecar)
    options = design.settings.options[SolverOptions]
    n_columns = len(design.columns)
    subtitle = (
        f"{n_columns} columns. The objective is {design.objective:.7g}, and no such "
        f"design can go below {design.lower_bound:.7g}."
    )
    page = Page("Optimized design", subtitle, design.warnings or ())
    _add_design(page, folder, design)
    diagnostics = read_table(folder / "diagnostics.tsv")  # a row for each contrast and candidate
    _add_diagnostics(page, diagnostics)
    if options.simulations:
        _add_detection(page, read_table(folder / "roc.tsv"), options.simulations)

    solver = "projected gradient descent"
    if options.solver == "direct":
        solver = "a direct solution"
    n_candidates = len(diagnostics.rows) // len(design.contrast_names)
    sentence = (
        f"A design of {n_columns} columns was optimised by {solver} for the bias and variance "
        f"of its contrast over {n_candidates} candidate models (Pendse et al. 2010)."
    )
    page.add("Methods", *with_references([sentence]))
    return page
