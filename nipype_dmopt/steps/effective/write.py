"""Write a plan's tables, and the plot of a sweep."""

from pathlib import Path

from ...arrays import Array
from ...io.stored import summaries
from ...io.stored.provenance import Provenance
from ...io.stored.results import Writer
from ...io.tables.table import write_records, write_table
from ...options.effective import SweepOptions
from .plan import PlanTables


def _padded(regressors: dict[str, Array]) -> dict[str, list[float | None]]:
    """Pad the regressors with None to one length, since designs may differ in theirs."""
    longest = max(map(len, regressors.values()))
    columns = {}
    for name, regressor in regressors.items():
        padding = [None] * (longest - len(regressor))
        columns[name] = regressor.tolist() + padding
    return columns


def write_plan(plan: PlanTables, folder: Path) -> Writer:
    """Write required_effects.tsv, whichever other tables the plan has, and summary.json."""
    provenance = Provenance(settings=plan.settings, inputs=tuple(plan.inputs))
    writer = Writer(folder, provenance)
    writer.add(write_records(folder / "required_effects.tsv", plan.rows))
    if plan.regressors:
        writer.add(write_table(folder / "effective_regressors.tsv", _padded(plan.regressors)))
    if plan.subjects:
        writer.add(write_records(folder / "subjects_needed.tsv", plan.subjects))

    swept_setting = plan.settings.options[SweepOptions].sweep
    if swept_setting:
        from ...report.design_figures import sweep_figure

        writer.add(write_records(folder / "sweep.tsv", plan.sweep))
        figure = sweep_figure(swept_setting, plan.sweep)
        figure_file = folder / "sweep.png"
        figure_file.write_bytes(figure.png())
        writer.files.append(figure_file)

    summary = summaries.PlanSummary(
        **vars(provenance),
        contrasts=plan.rows,
        sweep=plan.sweep,
        warnings=plan.warnings,
        pilot_spectrum=plan.pilot_spectrum,
        subjects=plan.subjects or None,
    )
    writer.summary(summary)
    return writer
