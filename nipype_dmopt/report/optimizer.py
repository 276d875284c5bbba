"""The report of `dmopt optimize`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..io.stored.designs import CandidatesSidecar
from ..io.stored.records import read_record
from ..io.tables.table import Table, read_table
from ..options.optimizer import SolverOptions
from .canvas import Picture, curves
from .methods_text import with_references
from .page import Page

_MOST_LINES = 7
_DIAGNOSTICS = {
    "contrast_bias": ("Bias of the contrast", "share of the truth"),
    "variance_change": ("Variance, beside the true model's", "relative change"),
    "variance_bias": ("Bias of the noise variance", "relative bias"),
    "t_bound": ("Expected t is at least", "t"),
}


def _columns(
    table: Table, title: str, labels: tuple[str, str], names: Sequence[str], x: str | None = None
) -> Picture:
    first = table.numbers("contrast") == 1 if table.names[0] == "contrast" else slice(None)
    along = table.numbers(x) if x else np.arange(len(table.rows))
    shown = {
        n.replace("true_positive_rate_", "SNR ").replace("SNR 1x", "SNR as given"): n
        for n in names[:_MOST_LINES]
    }
    lines = {label: (along[first], table.numbers(name)[first]) for label, name in shown.items()}
    return curves(title, labels, lines, _as_points if x == "candidate" else None)


def _as_points(axes: Any) -> None:
    axes.lines[0].set(linestyle="", marker=".", markersize=3)


def _objectives(values: Mapping[int, float]) -> Picture:
    line = np.array(list(values)), np.array(list(values.values()))
    return curves(
        "Choosing the number of columns",
        ("columns", "objective G"),
        {"G": line},
        lambda axes: axes.lines[0].set(marker="o"),
    )


def optimize_page(folder: Path) -> Page:
    design = read_record(folder / "design.json", CandidatesSidecar)
    settings, columns = design.settings.options[SolverOptions], design.columns
    about = (
        f"{len(columns)} columns. The objective is {design.objective:.7g}, and no such "
        f"design can go below {design.lower_bound:.7g}."
    )
    page = Page("Optimized design", about, design.warnings or ())
    rows = [
        {"Contrast": name, **dict(zip(columns, row, strict=True))}
        for name, row in zip(design.contrast_names, design.contrasts, strict=True)
    ]
    section = page.add("Design", rows=rows)
    if (folder / "basis.tsv").exists():
        table = read_table(folder / "basis.tsv")
        labels = ("time from onset (s)", "height (no unit)")
        section.draw(_columns, table, "HRF basis", labels, columns, "time")
    else:
        table = read_table(folder / "design.tsv")
        section.draw(_columns, table, "Columns", ("volume", "height (no unit)"), columns)
    if len(design.objective_by_columns) > 1:
        section.draw(_objectives, design.objective_by_columns)
    table = read_table(folder / "diagnostics.tsv")
    section = page.add(
        "Performance on each candidate", "For the first contrast. A bias of 0 is ideal."
    )
    for name, (title, unit) in _DIAGNOSTICS.items():
        section.draw(_columns, table, title, ("candidate (number)", unit), [name], "candidate")
    if settings.simulations:
        roc = read_table(folder / "roc.tsv")
        section = page.add(
            "Detection",
            f"The most biased candidate against its own null, "
            f"from {settings.simulations} simulations.",
        )
        section.draw(
            _columns,
            roc,
            "ROC curves",
            ("false-positive rate", "true-positive rate"),
            roc.names[3:],
            "false_positive_rate",
        )
    solver = "a direct solution" if settings.solver == "direct" else "projected gradient descent"
    text = (
        f"A design of {len(columns)} columns was optimised by {solver} for the bias and variance "
        f"of its contrast over {len(table.rows) // len(rows)} candidate models "
        "(Pendse et al. 2010)."
    )
    page.add("Methods", *with_references([text]))
    return page
