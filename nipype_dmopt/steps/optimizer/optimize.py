"""Optimise a design over candidates from a file or a ready family, and write it."""

from pathlib import Path

import numpy as np

from ...io.files import FilePath
from ...io.fsl.vest import write_design_con, write_design_mat
from ...io.ready_design import read_design_columns
from ...io.stored.designs import CandidatesSidecar
from ...io.stored.provenance import Settings
from ...io.stored.records import write_record
from ...io.stored.results import Writer
from ...io.tables.table import write_table
from ...methods.optimizer.candidates import Candidates
from ...methods.optimizer.diagnostics import Performance
from ...methods.optimizer.problem import Solution
from ...methods.optimizer.search import optimize
from ...options.base import OptionsInForce
from ...options.optimizer import CandidateOptions, SolverOptions, check_optimizer_options
from .pose import constraints_of, pose

NOT_CENTRAL = (
    "The design leaves out columns of the null model, such as the drift, so t is not central "
    "under the null and its p-values are not valid. Fix those columns, with a contrast weight of "
    "0, or use a permutation test."
)


def _diagnose(
    writer: Writer, candidates: Candidates, found: Solution, options: SolverOptions
) -> list[str]:
    rng, tables, curves, central = np.random.default_rng(options.seed), [], [], True
    for which, contrast in enumerate(found.contrasts.T):
        performance = Performance(candidates, found.design, contrast, which)
        table = {
            "candidate": np.arange(1, len(candidates.phi) + 1),
            "phi": candidates.phi,
            **performance.table(),
        }
        if options.simulations:
            table |= performance.monte_carlo(options.simulations, rng)
            curves.append(performance.roc(options.simulations, rng))
        tables.append(table)
        central &= performance.is_central()
    for name, parts in (("diagnostics", tables), ("roc", curves)):
        if parts:
            numbers = np.repeat(np.arange(1, len(parts) + 1), len(next(iter(parts[0].values()))))
            joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            writer.add(write_table(writer.folder / f"{name}.tsv", {"contrast": numbers, **joined}))
    stopped = [] if found.converged else ["The solver stopped before it converged."]
    return stopped + ([] if central else [NOT_CENTRAL])


def optimize_design(
    path: FilePath | None, chosen: CandidateOptions, options: SolverOptions, folder: Path
) -> Writer:
    """Write design.tsv, .mat, .con and .json, the diagnostics, and basis.tsv for an HRF family."""
    check_optimizer_options(chosen, options)
    posed = pose(path, chosen)
    candidates = posed.candidates
    if chosen.phi_choice != "given":
        candidates = candidates.with_phi(chosen.phi_choice, chosen.emphasis)
    start = None
    if options.start_design:
        start = np.column_stack(list(read_design_columns(options.start_design).values()))
    found, objectives = optimize(candidates, *constraints_of(posed, options), options, start)
    settings = Settings(OptionsInForce(chosen, options))
    inputs = {"candidates": str(path) if path else None}
    writer, contrasts = Writer(folder, {"settings": settings, "inputs": inputs}), found.contrasts.T
    columns = {f"ev{i + 1}": column for i, column in enumerate(found.design.T)}
    names = [f"amplitude{i + 1 if len(contrasts) > 1 else ''}" for i in range(len(contrasts))]
    about = CandidatesSidecar(
        columns=list(columns),
        contrast=contrasts[0] if len(contrasts) == 1 else contrasts,
        contrast_names=names,
        contrasts=contrasts,
        objective=found.objective,
        lower_bound=found.lower_bound,
        iterations=found.iterations,
        objective_by_columns=objectives,
        warnings=_diagnose(writer, candidates, found, options),
        settings=settings,
        inputs=inputs,
    )
    writer.files += [
        write_table(folder / "design.tsv", columns),
        write_design_mat(folder / "design.mat", found.design),
        write_design_con(folder / "design.con", names, contrasts),
        write_record(folder / "design.json", about),
    ]
    if posed.times is not None:
        basis = write_table(folder / "basis.tsv", {"time": posed.times, **columns})
        writer.add(basis, contrast=contrasts[0])
    return writer
