"""The report of `dmopt plan`."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ..io.stored.records import read_record
from ..io.stored.summaries import SUMMARY, PlanSummary
from ..io.tables.table import read_table
from ..methods.effective.fitted import USUAL_POWER
from ..options.effective import CANNOT_COMPARE, PlanOptions, SweepOptions, ThresholdOptions
from .canvas import Picture, curves
from .design_figures import sweep_figure
from .methods_text import threshold_sentence, with_references
from .page import Page, renamed

_NAMES = {"design": "Design", "name": "Contrast"}
_PER_TRIAL = {
    "rank": "Rank",
    "required_trial_effect": "Required effect (% of one trial)",
    "required_in_quietest_tenth": "In the quietest tenth",
    "required_in_noisiest_tenth": "In the noisiest",
    "trial_effect": "Effect",
    "power": "Power",
    "power_over_locations": "Over all locations",
    "volumes_needed": "Volumes needed",
}
_OF_A_GROUP = {
    "trial_effect": "Effect (% of one trial)",
    "between_sd": "SD between subjects",
    "trial_error": "Standard error of one run",
    "group_power": "Power",
    "subjects_needed": "Subjects needed",
}
_BY_HEIGHT = {
    "required_effect": "Required effect (% BOLD)",
    "required_in_map_units": "In map units",
    "efficiency": "D",
    "variance_inflation": "Variance inflation",
    "estimable": "Estimable",
}
_MOST_LINES = 6


def _subjects_figure(plan: PlanSummary) -> Picture:
    points = defaultdict(list)
    for row in plan.subjects or ():
        name = f"{row['name']}: {row['design'][-18:]}" if plan.runs[1:] else row["name"]
        points[name].append((row["minutes"], row["subjects_needed"] or np.nan))
    lines = {name: tuple(np.transpose(pairs)) for name, pairs in list(points.items())[:_MOST_LINES]}

    def mark(axes: Any) -> None:
        for line in axes.lines:
            line.set(marker="o", markersize=3)
        axes.set(xlim=(0, None), ylim=(0, None))

    power = plan.settings.options[ThresholdOptions].power or USUAL_POWER
    labels = "minutes of scanning a subject", "subjects needed"
    return curves(f"For a power of {power:g}", labels, lines, mark)


def _add_tables(page: Page, plan: PlanSummary) -> None:
    options, has_several = plan.settings.options[PlanOptions], bool(plan.runs[1:])
    names = {key: name for key, name in _NAMES.items() if key != "design" or has_several}
    contrasts = list(dict.fromkeys(row["name"] for row in plan.contrasts))
    rows = sorted(plan.contrasts, key=lambda row: (contrasts.index(row["name"]), row["rank"]))
    per_trial = {key: name for key, name in _PER_TRIAL.items() if key != "rank" or has_several}
    by_height = _BY_HEIGHT | {
        k: per_trial.pop(k) for k in ("power", "volumes_needed") if options.effect
    }
    page.add(
        "Required effects",
        "The required effect is the peak of one trial's response, or the contrast of such peaks. "
        "Lower is better.",
        rows=renamed(rows, names | per_trial),
    )
    if of_groups := [row for row in rows if row.get("group_power") is not None]:
        section = page.add(
            "Subjects",
            f"The power is that of a one-sample test of {options.subjects} subjects with one run "
            "each. Where a curve levels off, subjects differ by more than a scan's noise, and only "
            "more of them help.",
            rows=renamed(of_groups, names | _OF_A_GROUP),
        )
        if plan.subjects:
            section.draw(_subjects_figure, plan)
    if of_t := [row for row in rows if row["kind"] == "t"]:
        page.add(
            "As effective regressors",
            f"{CANNOT_COMPARE} 'In map units' is the same effect as an effect map would give it.",
            rows=renamed(of_t, names | by_height),
        )


def plan_page(folder: Path) -> Page:
    plan = read_record(folder / SUMMARY, PlanSummary)
    options, thresholds = plan.settings.options, plan.settings.options[ThresholdOptions]
    colour = f"an AR(1) coefficient of {thresholds.autocorrelation:.2f}"
    colour = "the pilot's spectrum" if plan.pilot_spectrum else colour
    noise = f"noise of {thresholds.noise:.3g} % with {colour}"
    if options[PlanOptions].earlier and "noise" not in thresholds.changed():
        noise = "the earlier study's noise"
    page = Page("What this design can detect", f"For {noise}.", plan.warnings)
    _add_tables(page, plan)
    if setting := options[SweepOptions].sweep:
        headings = {setting: f"{setting} (s)"} | {"name": "Contrast"}
        headings |= {"required_trial_effect": _PER_TRIAL["required_trial_effect"]}
        headings |= {"required_effect": _BY_HEIGHT["required_effect"]}
        page.add("Sweep", rows=renamed(plan.sweep, headings)).draw(
            sweep_figure, setting, plan.sweep
        )
    if (path := folder / "effective_regressors.tsv").exists():
        table = read_table(path)
        about = "The single regressor whose coefficient is the contrast."
        section = page.add("Effective regressors", about)
        for name in table.names[:_MOST_LINES]:
            line = np.arange(len(table.rows)), table.numbers(name)
            section.draw(curves, name, ("volume", "height (no unit)"), {name: line})
    is_feat = options[PlanOptions].convention == "feat"
    convention = "FSL FEAT's convention" if is_feat else "a prewhitened fit"
    assumed = f"They assume {noise}, and {convention}."
    page.add("Methods", *with_references([threshold_sentence(thresholds), assumed]))
    return page
