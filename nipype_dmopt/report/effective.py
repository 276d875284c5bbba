"""The report of `dmopt plan`.

A plan has a row for each design and contrast, and the keys of the headings below are its columns.
Required effects come in two units: the peak of one trial's response, and the height of the
effective regressor (Smith et al. 2007; docs/methods.md, "EffectiveRegressor"). "rank" is a design's
place among those compared, from 1. A *sweep* repeats the plan over the values of one setting.
"""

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
from .page import Page, Row, under_headings

_NAME_HEADINGS = {"design": "Design", "name": "Contrast"}
_TRIAL_HEADINGS = {
    "rank": "Rank",
    "required_trial_effect": "Required effect (% of one trial)",
    "required_in_quietest_tenth": "In the quietest tenth",
    "required_in_noisiest_tenth": "In the noisiest",
    "trial_effect": "Effect",
    "power": "Power",
    "power_over_locations": "Over all locations",
    "volumes_needed": "Volumes needed",
}
_GROUP_HEADINGS = {
    "trial_effect": "Effect (% of one trial)",
    "between_sd": "SD between subjects",
    "trial_error": "Standard error of one run",
    "group_power": "Power",
    "subjects_needed": "Subjects needed",
}
_REGRESSOR_HEADINGS = {
    "required_effect": "Required effect (% BOLD)",
    "required_in_map_units": "In map units",
    "efficiency": "D",
    "variance_inflation": "Variance inflation",
    "estimable": "Estimable",
}
_MOST_CURVES = 6  # in the plot of subjects, and of effective regressors
_DESIGN_NAME_END = 18  # characters of a design's name that a legend keeps


def _compares_designs(plan: PlanSummary) -> bool:
    return len(plan.runs) > 1


def _subjects_figure(plan: PlanSummary) -> Picture:
    """Plot the subjects that each contrast needs against the time for which each is scanned."""
    points_by_name = defaultdict(list)
    for row in plan.subjects or ():
        name = row["name"]
        if _compares_designs(plan):
            name += f": {row['design'][-_DESIGN_NAME_END:]}"
        points_by_name[name].append((row["minutes"], row["subjects_needed"] or np.nan))
    lines = {}
    for name in list(points_by_name)[:_MOST_CURVES]:
        minutes, n_subjects = np.transpose(points_by_name[name])
        lines[name] = (minutes, n_subjects)

    def mark_points(axes: Any) -> None:
        for line in axes.lines:
            line.set(marker="o", markersize=3)
        axes.set(xlim=(0, None), ylim=(0, None))

    power = plan.settings.options[ThresholdOptions].power or USUAL_POWER
    labels = ("minutes of scanning a subject", "subjects needed")
    return curves(f"For a power of {power:g}", labels, lines, mark_points)


def _ranked_rows(plan: PlanSummary) -> list[Row]:
    """Return the plan's rows contrast by contrast, and within each the best design first."""
    names = list(dict.fromkeys(row["name"] for row in plan.contrasts))
    return sorted(plan.contrasts, key=lambda row: (names.index(row["name"]), row["rank"]))


def _add_tables(page: Page, plan: PlanSummary) -> None:
    """Add the required effects: of one trial, for a group, and as effective regressors."""
    options = plan.settings.options[PlanOptions]
    name_headings = dict(_NAME_HEADINGS)
    trial_headings = dict(_TRIAL_HEADINGS)
    regressor_headings = dict(_REGRESSOR_HEADINGS)
    if not _compares_designs(plan):
        del name_headings["design"]
        del trial_headings["rank"]
    if options.effect:  # the power is then that of an effective regressor's height
        for key in ("power", "volumes_needed"):
            regressor_headings[key] = trial_headings.pop(key)

    rows = _ranked_rows(plan)
    page.add(
        "Required effects",
        "The required effect is the peak of one trial's response, or the contrast of such peaks. "
        "Lower is better.",
        rows=under_headings(rows, name_headings | trial_headings),
    )
    group_rows = [row for row in rows if row.get("group_power") is not None]
    if group_rows:
        section = page.add(
            "Subjects",
            f"The power is that of a one-sample test of {options.subjects} subjects with one run "
            "each. Where a curve levels off, subjects differ by more than a scan's noise, and only "
            "more of them help.",
            rows=under_headings(group_rows, name_headings | _GROUP_HEADINGS),
        )
        if plan.subjects:
            section.draw(_subjects_figure, plan)
    t_rows = [row for row in rows if row["kind"] == "t"]
    if t_rows:
        page.add(
            "As effective regressors",
            f"{CANNOT_COMPARE} 'In map units' is the same effect as an effect map would give it.",
            rows=under_headings(t_rows, name_headings | regressor_headings),
        )


def _add_sweep(page: Page, plan: PlanSummary) -> None:
    setting = plan.settings.options[SweepOptions].sweep
    if not setting:
        return
    headings = {
        setting: f"{setting} (s)",
        "name": "Contrast",
        "required_trial_effect": _TRIAL_HEADINGS["required_trial_effect"],
        "required_effect": _REGRESSOR_HEADINGS["required_effect"],
    }
    section = page.add("Sweep", rows=under_headings(plan.sweep, headings))
    section.draw(sweep_figure, setting, plan.sweep)


def _add_regressors(page: Page, path: Path) -> None:
    if not path.exists():
        return
    table = read_table(path)
    volumes = np.arange(len(table.rows))
    section = page.add(
        "Effective regressors", "The single regressor whose coefficient is the contrast."
    )
    for name in table.names[:_MOST_CURVES]:
        lines = {name: (volumes, table.numbers(name))}
        section.draw(curves, name, ("volume", "height (no unit)"), lines)


def _noise_phrase(plan: PlanSummary) -> str:
    """Name the noise that the plan assumed."""
    options = plan.settings.options
    thresholds = options[ThresholdOptions]
    if options[PlanOptions].earlier and "noise" not in thresholds.changed():
        return "the earlier study's noise"
    if plan.pilot_spectrum:
        spectrum = "the pilot's spectrum"
    else:
        spectrum = f"an AR(1) coefficient of {thresholds.autocorrelation:.2f}"
    return f"noise of {thresholds.noise:.3g} % with {spectrum}"


def plan_page(folder: Path) -> Page:
    """Build the report of the plan that was written in `folder`."""
    plan = read_record(folder / SUMMARY, PlanSummary)
    options = plan.settings.options
    noise = _noise_phrase(plan)
    page = Page("What this design can detect", f"For {noise}.", plan.warnings)
    _add_tables(page, plan)
    _add_sweep(page, plan)
    _add_regressors(page, folder / "effective_regressors.tsv")
    convention = "a prewhitened fit"
    if options[PlanOptions].convention == "feat":
        convention = "FSL FEAT's convention"
    sentences = [
        threshold_sentence(options[ThresholdOptions]),
        f"They assume {noise}, and {convention}.",
    ]
    page.add("Methods", *with_references(sentences))
    return page
