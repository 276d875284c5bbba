"""The reports of `dmopt plan` and `dmopt optimize`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..io.documents import read_document
from ..io.stored.results import SUMMARY
from ..io.tables.table import Table, read_table
from .canvas import Picture, curves
from .design_figures import sweep_figure
from .methods_text import threshold_sentence, with_references
from .page import Page, renamed

_MOST_LINES = 7
_PLAN = {
    "design": "Design",
    "name": "Contrast",
    "required_effect": "Required effect (% BOLD)",
    "required_in_map_units": "In map units",
    "efficiency": "D",
    "variance_inflation": "Variance inflation",
    "estimable": "Estimable",
    "power": "Power",
    "volumes_needed": "Volumes needed",
}
_DIAGNOSTICS = {
    "contrast_bias": ("Bias of the contrast", "share of the truth"),
    "variance_change": ("Variance, beside the true model's", "relative change"),
    "variance_bias": ("Bias of the noise variance", "relative bias"),
    "t_bound": ("Expected t is at least", "t"),
}


def _columns(
    table: Table, title: str, labels: tuple[str, str], names: Sequence[str], x: str | None = None
) -> Picture:
    first = (
        table.numbers("contrast") == 1
        if table.names[0] == "contrast" and x
        else np.ones(len(table.rows), bool)
    )
    along = table.numbers(x) if x else np.arange(len(table.rows))
    shown = {
        n.replace("true_positive_rate_", "SNR ").replace("SNR 1x", "SNR as given"): n
        for n in names[:_MOST_LINES]
    }
    lines = {label: (along[first], table.numbers(name)[first]) for label, name in shown.items()}
    return curves(title, labels, lines, _as_points if x == "candidate" else None)


def _as_points(axes: Any) -> None:
    axes.lines[0].set(linestyle="", marker=".", markersize=3)


def _objectives(values: Mapping[str, float]) -> Picture:
    line = np.array([int(key) for key in values]), np.array(list(values.values()))
    return curves(
        "Choosing the number of columns",
        ("columns", "objective G"),
        {"G": line},
        lambda axes: axes.lines[0].set(marker="o"),
    )


def plan_page(folder: Path) -> Page:
    content = read_document(folder / SUMMARY, "plan")
    settings = content["settings"]
    noise = (
        f"noise of {settings['noise']:.3g} % with an AR(1) coefficient of "
        f"{settings['autocorrelation']:.2f}"
    )
    page = Page("What this design can detect", f"For {noise}.", content["warnings"])
    page.add(
        "Required effects",
        "The required effect is the peak-to-peak change in BOLD that the contrast's effective "
        "regressor must show. "
        "'In map units' is the same effect as an effect map would give it. Lower is better.",
        rows=renamed(
            content["contrasts"], dict(list(_PLAN.items())[len(content["inputs"]) == 1 :])
        ),
    )
    if content["sweep"]:
        headings = {
            settings["sweep"]: f"{settings['sweep']} (s)",
            "name": "Contrast",
            "required_effect": _PLAN["required_effect"],
        }
        page.add("Sweep", rows=renamed(content["sweep"], headings)).draw(
            sweep_figure, settings["sweep"], content["sweep"]
        )
    table = read_table(folder / "effective_regressors.tsv")
    section = page.add(
        "Effective regressors", "The single regressor whose coefficient is the contrast."
    )
    for name in table.names[:6]:
        section.draw(_columns, table, name, ("volume", "height (no unit)"), [name])
    convention = (
        "FSL FEAT's convention" if settings["convention"] == "feat" else "a prewhitened fit"
    )
    page.add(
        "Methods",
        *with_references([threshold_sentence(settings), f"They assume {noise}, and {convention}."]),
    )
    return page


def optimize_page(folder: Path) -> Page:
    content = read_document(folder / "design.json", "design")
    settings, columns = content["settings"], content["columns"]
    about = (
        f"{len(columns)} columns. The objective is {content['objective']:.7g}, and no such "
        f"design can go below {content['lower_bound']:.7g}."
    )
    page = Page("Optimized design", about, content["warnings"])
    rows = [
        {"Contrast": name, **dict(zip(columns, row, strict=True))}
        for name, row in zip(content["contrast_names"], content["contrasts"], strict=True)
    ]
    section = page.add("Design", rows=rows)
    if (folder / "basis.tsv").exists():
        section.draw(
            _columns,
            read_table(folder / "basis.tsv"),
            "HRF basis",
            ("time from onset (s)", "height (no unit)"),
            columns,
            "time",
        )
    else:
        section.draw(
            _columns,
            read_table(folder / "design.tsv"),
            "Columns",
            ("volume", "height (no unit)"),
            columns,
        )
    if len(content["objective_by_columns"]) > 1:
        section.draw(_objectives, content["objective_by_columns"])
    table = read_table(folder / "diagnostics.tsv")
    section = page.add(
        "Performance on each candidate", "For the first contrast. A bias of 0 is ideal."
    )
    for name, (title, unit) in _DIAGNOSTICS.items():
        section.draw(_columns, table, title, ("candidate (number)", unit), [name], "candidate")
    if settings["simulations"]:
        roc = read_table(folder / "roc.tsv")
        section = page.add(
            "Detection",
            f"The most biased candidate against its own null, from {settings['simulations']} "
            "simulations.",
        )
        section.draw(
            _columns,
            roc,
            "ROC curves",
            ("false-positive rate", "true-positive rate"),
            roc.names[3:],
            "false_positive_rate",
        )
    solver = "a direct solution" if settings["solver"] == "direct" else "projected gradient descent"
    text = (
        f"A design of {len(columns)} columns was optimised by {solver} for the bias and variance "
        "of its contrast over "
        f"{len(table.rows) // len(rows)} candidate models (Pendse et al. 2010)."
    )
    page.add("Methods", *with_references([text]))
    return page
