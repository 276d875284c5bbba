"""Write a plan's tables, and the plot of a sweep."""

from pathlib import Path

from ...io.stored import summaries
from ...io.stored.provenance import Provenance
from ...io.stored.results import Writer
from ...io.tables.table import write_records, write_table
from ...options.effective import SweepOptions
from .plan import PlanTables


def write_plan(plan: PlanTables, folder: Path) -> Writer:
    provenance = Provenance(settings=plan.settings, inputs=tuple(plan.inputs))
    writer, setting = Writer(folder, provenance), plan.settings.options[SweepOptions].sweep
    writer.add(write_records(folder / "required_effects.tsv", plan.rows))
    if plan.regressors:
        longest = max(map(len, plan.regressors.values()))
        padded = {k: v.tolist() + [None] * (longest - len(v)) for k, v in plan.regressors.items()}
        writer.add(write_table(folder / "effective_regressors.tsv", padded))
    if plan.subjects:
        writer.add(write_records(folder / "subjects_needed.tsv", plan.subjects))
    if setting:
        from ...report.design_figures import sweep_figure

        writer.add(write_records(folder / "sweep.tsv", plan.sweep))
        (folder / "sweep.png").write_bytes(sweep_figure(setting, plan.sweep).png())
        writer.files.append(folder / "sweep.png")
    writer.summary(
        summaries.PlanSummary(
            **vars(provenance),
            contrasts=plan.rows,
            sweep=plan.sweep,
            warnings=plan.warnings,
            pilot_spectrum=plan.pilot_spectrum,
            subjects=plan.subjects or None,
        )
    )
    return writer
