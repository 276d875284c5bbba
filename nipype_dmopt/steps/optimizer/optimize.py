"""Optimise a design over candidates from a file or a ready family, and write it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import ExitCode, InputError, listing
from ...io.documents import write_document
from ...io.files import FilePath
from ...io.fsl.vest import write_design_con, write_design_mat
from ...io.ready_design import read_design_columns
from ...io.stored.candidates import read_candidates
from ...io.stored.results import Writer
from ...io.stored.shapes import read_responses
from ...io.tables.table import write_table
from ...methods.optimizer import ready
from ...methods.optimizer.candidates import Candidates, real_array
from ...methods.optimizer.constraints import Constraints
from ...methods.optimizer.diagnostics import Performance
from ...methods.optimizer.problem import Solution
from ...methods.optimizer.search import optimize
from ...model.families import named_family
from ...model.hrf import time_grid
from ...options.first_level import FamilyOptions
from ...options.optimizer import CandidateOptions, SolverOptions, check_optimizer_options

NOT_CENTRAL = (
    "The design leaves out columns of the null model, such as the drift, so t is not central "
    "under the null and its p-values are not valid. Fix those columns, with a contrast weight of "
    "0, or use a permutation test."
)


@dataclass(frozen=True)
class Posed:
    """Candidates, the arrays that constrain the design, and the times of an HRF basis."""

    candidates: Candidates
    arrays: dict[str, Array]
    times: Array | None = None


def _shifted(options: CandidateOptions) -> Posed:
    if not options.shifts:
        raise InputError("--base-design and --ramp need --shifts MIN MAX.", ExitCode.USAGE)
    shifts = np.arange(options.shifts[0], options.shifts[1] + 1)
    if options.ramp:
        base = ready.ramp_design(*options.ramp)
        designs = ready.shift_designs(base, shifts, demean=True)
        return Posed(ready.signed_candidates(designs, base, options.candidate_snr), {"fixed": base})
    columns = read_design_columns(options.base_design or "")
    name = options.shift_column or next(iter(columns))
    if name not in columns:
        raise InputError(
            f"{options.base_design} has no column {name!r}. It has {listing(columns)}."
        )
    base = np.column_stack([columns.pop(name), *columns.values()])
    first = np.eye(base.shape[1])[0]
    candidates = Candidates.of(
        ready.shift_designs(base, shifts), options.candidate_snr * first, first
    )
    return Posed(candidates, {"fixed": base})


def pose(path: FilePath | None, options: CandidateOptions) -> Posed:
    given = (path, options.family, options.family_table, options.base_design, options.ramp)
    if sum(map(bool, given)) != 1:
        raise InputError(
            "Give one of --candidates, --family, --family-table, --base-design and --ramp.",
            ExitCode.USAGE,
        )
    if path:
        arrays = read_candidates(path)
        own = {
            k: arrays.pop(k)
            for k in ("designs", "snr", "contrast", "weights", "phi")
            if k in arrays
        }
        try:
            return Posed(Candidates.of(**own), arrays)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    if options.base_design or options.ramp:
        return _shifted(options)
    if options.family_table:
        family = read_responses(options.family_table)
    else:
        family = named_family(options.family or "", FamilyOptions().hrf_spread)
    times = time_grid(family.start, family.stop)
    return Posed(ready.response_candidates(family.curve(times), options.candidate_snr), {}, times)


def _constraints(posed: Posed, options: SolverOptions) -> tuple[Callable[[int], Constraints], int]:
    """Constraints for any number of columns, and the least such number.

    A and C may be written for fewer columns than the design has; they are padded with zeros.
    """
    arrays, (n, _), count = (
        posed.arrays,
        posed.candidates.signals.shape,
        posed.candidates.targets.shape[1],
    )
    if (
        ("A" in arrays) != ("B" in arrays)
        or ("C" in arrays) != ("d" in arrays)
        or {"A", "fixed"} <= set(arrays)
    ):
        raise InputError("Give 'A' with 'B' and 'C' with 'd', and not 'fixed' as well as 'A'.")
    if sum(map(bool, ("C" in arrays, options.free_contrast, options.design_contrast))) > 1:
        raise InputError(
            "Give only one of 'C', --free-contrast and --design-contrast.", ExitCode.USAGE
        )
    fixed = real_array(
        arrays.get("B", arrays.get("fixed", np.empty((n, 0)))),
        "B" if "B" in arrays else "fixed",
        (n, None),
        (n,),
    )
    fixed = fixed[:, None] if fixed.ndim == 1 else fixed
    mixing = real_array(arrays.get("A", np.eye(fixed.shape[1])), "A", (None, fixed.shape[1]))
    rules = real_array(arrays.get("C", np.empty((0, 0))), "C", (None, None))
    values = real_array(
        arrays.get("d", np.empty((0, count))),
        "d",
        (len(rules), count),
        *[(len(rules),)] * (count == 1),
    )
    if len(options.design_contrast) % count:
        raise InputError(
            f"--design-contrast needs {count} rows of equal length, one after another."
        )
    pinned = (
        np.reshape(options.design_contrast, (count, -1)).T
        if options.design_contrast
        else np.eye(count)
    )
    is_pinned = "C" not in arrays and not options.free_contrast

    def constrain(columns: int) -> Constraints:
        padded = np.eye(columns, len(mixing)) @ mixing
        if is_pinned:
            return Constraints(
                padded, fixed, np.eye(columns), np.eye(columns, len(pinned)) @ pinned
            )
        return Constraints(
            padded, fixed, rules @ np.eye(rules.shape[1], columns), values.reshape(-1, count)
        )

    return constrain, max(len(mixing), rules.shape[1], len(pinned), count)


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
    found, objectives = optimize(candidates, *_constraints(posed, options), options, start)
    provenance = {"settings": chosen.values() | options.values(), "inputs": {"candidates": path}}
    writer = Writer(folder, provenance)
    columns = {f"ev{i + 1}": column for i, column in enumerate(found.design.T)}
    contrasts = found.contrasts.T
    names = (
        ["amplitude"]
        if len(contrasts) == 1
        else [f"amplitude{i + 1}" for i in range(len(contrasts))]
    )
    about: dict[str, Any] = {
        "columns": list(columns),
        "contrast": contrasts[0] if len(contrasts) == 1 else contrasts,
        "contrast_names": names,
        "contrasts": contrasts,
        "objective": found.objective,
        "lower_bound": found.lower_bound,
        "iterations": found.iterations,
        "objective_by_columns": objectives,
        "warnings": _diagnose(writer, candidates, found, options),
    }
    writer.files += [
        write_table(folder / "design.tsv", columns),
        write_design_mat(folder / "design.mat", found.design),
        write_design_con(folder / "design.con", names, contrasts),
        write_document(folder / "design.json", "design", about | provenance),
    ]
    if posed.times is not None:
        basis = write_table(folder / "basis.tsv", {"time": posed.times, **columns})
        writer.add(basis, contrast=contrasts[0])
    return writer
