"""The report of `dmopt plan`."""

from pathlib import Path

import numpy as np

from ..io.stored.records import read_record
from ..io.stored.summaries import SUMMARY, Plan
from ..io.tables.table import read_table
from ..options.effective import PlanOptions, SweepOptions, ThresholdOptions
from .canvas import curves
from .design_figures import sweep_figure
from .methods_text import threshold_sentence, with_references
from .page import Page, renamed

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


def plan_page(folder: Path) -> Page:
    plan = read_record(folder / SUMMARY, Plan)
    options, thresholds = plan.settings.options, plan.settings.options[ThresholdOptions]
    colour = f"an AR(1) coefficient of {thresholds.autocorrelation:.2f}"
    colour = "the pilot's spectrum" if plan.pilot_spectrum else colour
    noise = f"noise of {thresholds.noise:.3g} % with {colour}"
    page = Page("What this design can detect", f"For {noise}.", plan.warnings)
    headings = {key: name for key, name in _PLAN.items() if key != "design" or plan.runs[1:]}
    page.add(
        "Required effects",
        "The required effect is the peak-to-peak change in BOLD that the contrast's effective "
        "regressor must show. 'In map units' is the same effect as an effect map would give it. "
        "Lower is better.",
        rows=renamed(plan.contrasts, headings),
    )
    if setting := options[SweepOptions].sweep:
        headings = {setting: f"{setting} (s)"} | {k: _PLAN[k] for k in ("name", "required_effect")}
        page.add("Sweep", rows=renamed(plan.sweep, headings)).draw(
            sweep_figure, setting, plan.sweep
        )
    table = read_table(folder / "effective_regressors.tsv")
    section = page.add(
        "Effective regressors", "The single regressor whose coefficient is the contrast."
    )
    for name in table.names[:6]:
        line = np.arange(len(table.rows)), table.numbers(name)
        section.draw(curves, name, ("volume", "height (no unit)"), {name: line})
    is_feat = options[PlanOptions].convention == "feat"
    convention = "FSL FEAT's convention" if is_feat else "a prewhitened fit"
    assumed = f"They assume {noise}, and {convention}."
    page.add("Methods", *with_references([threshold_sentence(thresholds), assumed]))
    return page
