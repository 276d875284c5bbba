"""Write a plan's tables, and the plot of a sweep."""

from pathlib import Path

from ...io.stored.results import Writer
from ...io.tables.table import write_records, write_table
from .plan import Plan


def write_plan(plan: Plan, folder: Path) -> Writer:
    writer = Writer(folder, {"settings": plan.settings, "inputs": plan.inputs})
    writer.add(write_records(folder / "required_effects.tsv", plan.rows))
    longest = max(map(len, plan.regressors.values()))
    padded = {k: v.tolist() + [None] * (longest - len(v)) for k, v in plan.regressors.items()}
    writer.add(write_table(folder / "effective_regressors.tsv", padded))
    if plan.sweep:
        from ...report.design_figures import sweep_figure

        writer.add(write_records(folder / "sweep.tsv", plan.sweep))
        (folder / "sweep.png").write_bytes(sweep_figure(plan.settings["sweep"], plan.sweep).png)
        writer.files.append(folder / "sweep.png")
    writer.summary("plan", {"contrasts": plan.rows, "sweep": plan.sweep, "warnings": plan.warnings})
    return writer
