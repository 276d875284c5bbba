"""The report of single-trial estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..io.files import FilePath
from ..io.stored.results import Folder
from ..io.stored.trials import TABLE, TrialSummary
from ..io.tables.table import read_table
from ..options.trials import TrialOptions
from .adaptive import add_shape
from .brain import map_figure
from .canvas import Picture, curves
from .methods_text import trial_sentences, with_references
from .page import Page

_SHARED_ERRORS = (
    "Here a condition's trials come in close succession and share their errors, so the map is "
    "above zero even where nothing responds. Compare places with each other, not with zero."
)


def _scatter(title: str, labels: tuple[str, str], x: Array, y: Array) -> Picture:
    def as_points(axes: Any) -> None:
        axes.lines[0].set(linestyle="", marker=".", markersize=4, alpha=0.6)
        axes.update_datalim([(0, 0)])
        axes.autoscale_view()

    return curves(title, labels, {"trials": (x, y)}, as_points)


def _median(values: Array) -> float | None:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else None


def _add_separation(page: Page, runs: Sequence[Folder[TrialSummary]]) -> None:
    tables = [read_table(run.path.with_name(TABLE), "onset") for run in runs]
    onsets, inflation, correlation = (
        [t.numbers(name) for t in tables]
        for name in ("onset", "variance_inflation", "next_correlation")
    )
    rows = [
        {
            "Run": index + 1,
            "Trials": run.summary.trials,
            "Not estimated": run.summary.not_estimated,
            "Median inflation": _median(inflation[index]),
            "Median correlation with the next": _median(correlation[index]),
        }
        for index, run in enumerate(runs)
    ]
    section = page.add(
        "Telling neighbouring trials apart",
        "A trial's variance is inflated by the other columns of its model. Neighbours' errors are "
        "correlated, so compare and decode across runs, not within one.",
        rows=rows,
    )
    gaps = np.concatenate([np.diff(each, append=np.nan) for each in onsets])
    label = "time to the next trial (s)"
    section.draw(
        _scatter, "Errors of neighbours", (label, "correlation"), gaps, np.concatenate(correlation)
    )
    section.draw(
        _scatter, "Variance inflation", (label, "inflation (×)"), gaps, np.concatenate(inflation)
    )


def _repeats_share_errors(runs: Sequence[Folder[TrialSummary]]) -> bool:
    """Whether trials mostly follow one of their own condition, and closely."""
    shared = []
    for table in (read_table(run.path.with_name(TABLE), "onset") for run in runs):
        labels = np.array(table.text("condition"))
        shared += list(table.numbers("next_correlation")[:-1] * (labels[1:] == labels[:-1]))
    return (_median(np.array(shared)) or 0) > 0.2


def trials_page(
    summary: FilePath, run_summaries: Sequence[FilePath], shape: FilePath | None, title: str
) -> Page:
    results = Folder(summary, TrialSummary)
    runs = [Folder(path, TrialSummary) for path in run_summaries]
    found, masked_space = results.summary, results.masked_space
    about = (
        f"{found.trials:,} trials, {masked_space.counted()}, estimator: "
        f"{found.settings.options[TrialOptions].estimator}."
    )
    page = Page(f"Single trials{': ' * bool(title)}{title}", about, found.warnings)
    _add_separation(page, runs)
    if found.repeated:
        section = page.add(
            "Reliability",
            f"The share of a trial's variance that its condition explains, over {found.repeated} "
            "conditions that repeat. It uses every run's labels, so do not choose a "
            "decoder's voxels by it.",
            _SHARED_ERRORS * _repeats_share_errors(runs),
        )
        section.draw(
            map_figure,
            masked_space,
            results.values("reliability"),
            "Reliability",
            "intraclass correlation",
        )
    else:
        page.add("Reliability", "It needs two conditions that repeat.")
    if shape:
        add_shape(page, shape)
    page.add("Methods", *with_references(trial_sentences(found.settings, found.voxels)))
    return page
