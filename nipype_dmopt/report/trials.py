"""The report of single-trial estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..io.files import FilePath
from ..io.stored.results import Folder
from ..io.stored.trials import TABLE, TrialSummary
from ..io.tables.table import Table, read_table
from ..options.trials import TrialOptions
from .adaptive import add_shape
from .brain import map_figure
from .canvas import Picture, curves
from .methods_text import trial_sentences, with_references
from .page import Page, with_colon

# Above this median correlation between the errors of a trial and its repeat, the page warns. It is
# a round choice.
_SHARED_ERROR_CORRELATION = 0.2
_SHARED_ERRORS_CAUTION = (
    "Here a condition's trials come in close succession and share their errors, so the map is "
    "above zero even where nothing responds. Compare places with each other, not with zero."
)


def _against_gaps_figure(title: str, y_label: str, gaps: Array, values: Array) -> Picture:
    """Plot a value of each trial against the seconds to the next trial."""

    def draw_as_points(axes: Any) -> None:
        axes.lines[0].set(linestyle="", marker=".", markersize=4, alpha=0.6)
        axes.update_datalim([(0, 0)])
        axes.autoscale_view()

    labels = ("time to the next trial (s)", y_label)
    return curves(title, labels, {"trials": (gaps, values)}, draw_as_points)


def _median_or_none(values: Array) -> float | None:
    if not np.isfinite(values).any():
        return None
    return float(np.nanmedian(values))


def _add_separation(
    page: Page, runs: Sequence[Folder[TrialSummary]], tables: Sequence[Table]
) -> None:
    """Add how well neighbouring trials can be told apart. Each run's table has a row a trial."""
    gaps = [np.diff(table.numbers("onset"), append=np.nan) for table in tables]
    inflations = [table.numbers("variance_inflation") for table in tables]
    correlations = [table.numbers("next_correlation") for table in tables]
    rows = []
    for index, run in enumerate(runs):
        row = {
            "Run": index + 1,
            "Trials": run.summary.trials,
            "Not estimated": run.summary.not_estimated,
            "Median inflation": _median_or_none(inflations[index]),
            "Median correlation with the next": _median_or_none(correlations[index]),
        }
        rows.append(row)
    section = page.add(
        "Telling neighbouring trials apart",
        "A trial's variance is inflated by the other columns of its model. Neighbours' errors are "
        "correlated, so compare and decode across runs, not within one.",
        rows=rows,
    )
    all_gaps = np.concatenate(gaps)
    for title, y_label, values in (
        ("Errors of neighbours", "correlation", correlations),
        ("Variance inflation", "inflation (×)", inflations),
    ):
        section.draw(_against_gaps_figure, title, y_label, all_gaps, np.concatenate(values))


def _repeats_share_errors(tables: Sequence[Table]) -> bool:
    """Return whether trials mostly follow one of their own condition, and closely."""
    correlations = []
    for table in tables:
        conditions = np.array(table.text("condition"))
        is_repeated = conditions[1:] == conditions[:-1]
        with_next = table.numbers("next_correlation")[:-1]
        correlations += list(with_next * is_repeated)  # a change of condition counts as 0
    median = _median_or_none(np.array(correlations)) or 0
    return median > _SHARED_ERROR_CORRELATION


def _add_reliability(page: Page, results: Folder[TrialSummary], tables: Sequence[Table]) -> None:
    n_repeated = results.summary.repeated
    if not n_repeated:
        page.add("Reliability", "It needs two conditions that repeat.")
        return
    section = page.add(
        "Reliability",
        f"The share of a trial's variance that its condition explains, over {n_repeated} "
        "conditions that repeat. It uses every run's labels, so do not choose a "
        "decoder's voxels by it.",
    )
    if _repeats_share_errors(tables):
        section.paragraphs.append(_SHARED_ERRORS_CAUTION)
    values = results.values("reliability")
    section.draw(map_figure, results.masked_space, values, "Reliability", "intraclass correlation")


def trials_page(
    summary: FilePath, run_summaries: Sequence[FilePath], shape: FilePath | None, title: str
) -> Page:
    """Build the report of `dmopt trials` from all runs' summary, each run's, and any shape.json."""
    results = Folder(summary, TrialSummary)
    runs = [Folder(path, TrialSummary) for path in run_summaries]
    totals = results.summary
    estimator = totals.settings.options[TrialOptions].estimator
    locations = results.masked_space.counted()
    subtitle = f"{totals.trials:,} trials, {locations}, estimator: {estimator}."
    page = Page(with_colon("Single trials", title), subtitle, totals.warnings)
    tables = [read_table(run.path.with_name(TABLE), "onset") for run in runs]
    _add_separation(page, runs, tables)
    _add_reliability(page, results, tables)
    if shape:
        add_shape(page, shape)
    sentences = trial_sentences(totals.settings, totals.voxels)
    page.add("Methods", *with_references(sentences))
    return page
