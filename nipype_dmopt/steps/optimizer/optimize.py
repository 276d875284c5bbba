"""Optimise a design over candidates from a file or a ready family, and write it.

This is `dmopt optimize`, after Pendse et al. (2010); see "The paper's problem" in docs/methods.md.
A *candidate* is a signal that the data may hold. Its *phi* says how much the estimate's variance
matters for it, beside the bias.
"""

from pathlib import Path

import numpy as np

from ...arrays import Array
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


def _write_stacked(writer: Writer, name: str, tables: list[dict[str, Array]]) -> None:
    """Write the contrasts' `tables` one below another, with a column for the contrast's number."""
    first_table = tables[0]
    first_column = next(iter(first_table.values()))
    numbers = np.arange(1, len(tables) + 1)
    stacked = {"contrast": np.repeat(numbers, len(first_column))}
    for heading in first_table:
        stacked[heading] = np.concatenate([table[heading] for table in tables])
    writer.add(write_table(writer.folder / f"{name}.tsv", stacked))


def _write_diagnostics(
    writer: Writer, candidates: Candidates, solution: Solution, options: SolverOptions
) -> list[str]:
    """Write how the design performs on each candidate, and return any warnings."""
    rng = np.random.default_rng(options.seed)
    tables = []
    roc_curves = []
    is_central = True
    for index, contrast in enumerate(solution.contrasts.T):
        performance = Performance(candidates, solution.design, contrast, index)
        table = {
            "candidate": np.arange(1, len(candidates.phi) + 1),
            "phi": candidates.phi,
            **performance.table(),
        }
        if options.simulations:
            table |= performance.monte_carlo(options.simulations, rng)
            roc_curves.append(performance.roc(options.simulations, rng))
        tables.append(table)
        is_central &= performance.is_central()
    if tables:
        _write_stacked(writer, "diagnostics", tables)
    if roc_curves:
        _write_stacked(writer, "roc", roc_curves)

    notes = []
    if not solution.converged:
        notes.append("The solver stopped before it converged.")
    if not is_central:
        notes.append(NOT_CENTRAL)
    return notes


def _start_design(options: SolverOptions) -> Array | None:
    """Read the design (volumes × columns) that the solver starts from, if one is given."""
    if not options.start_design:
        return None
    columns = read_design_columns(options.start_design)
    return np.column_stack(list(columns.values()))


def _contrast_names(count: int) -> list[str]:
    """Name the contrasts. They are numbered only if there are several."""
    if count == 1:
        return ["amplitude"]
    return [f"amplitude{number}" for number in range(1, count + 1)]


def optimize_design(
    path: FilePath | None, candidate_options: CandidateOptions, options: SolverOptions, folder: Path
) -> Writer:
    """Write design.tsv, .mat, .con and .json, the diagnostics, and basis.tsv for an HRF family.

    `path` is the file of candidates, or None if the `candidate_options` describe them.
    """
    check_optimizer_options(candidate_options, options)
    problem = pose(path, candidate_options)
    candidates = problem.candidates
    if candidate_options.phi_choice != "given":
        candidates = candidates.with_phi(candidate_options.phi_choice, candidate_options.emphasis)
    start = _start_design(options)
    constrain, fewest_columns = constraints_of(problem, options)
    solution, objectives = optimize(candidates, constrain, fewest_columns, options, start)

    settings = Settings(OptionsInForce(candidate_options, options))
    inputs = {"candidates": str(path) if path else None}
    writer = Writer(folder, {"settings": settings, "inputs": inputs})
    columns = {f"ev{number}": column for number, column in enumerate(solution.design.T, 1)}
    contrasts = solution.contrasts.T
    contrast_names = _contrast_names(len(contrasts))
    notes = _write_diagnostics(writer, candidates, solution, options)
    sidecar = CandidatesSidecar(
        columns=list(columns),
        contrast=contrasts[0] if len(contrasts) == 1 else contrasts,
        contrast_names=contrast_names,
        contrasts=contrasts,
        objective=solution.objective,
        lower_bound=solution.lower_bound,
        iterations=solution.iterations,
        objective_by_columns=objectives,
        warnings=notes,
        settings=settings,
        inputs=inputs,
    )
    writer.files += [
        write_table(folder / "design.tsv", columns),
        write_design_mat(folder / "design.mat", solution.design),
        write_design_con(folder / "design.con", contrast_names, contrasts),
        write_record(folder / "design.json", sidecar),
    ]
    if problem.times is not None:
        basis_file = write_table(folder / "basis.tsv", {"time": problem.times, **columns})
        writer.add(basis_file, contrast=contrasts[0])
    return writer
