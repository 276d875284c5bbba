"""The options of DesignOptimizer over any set of candidates."""

from dataclasses import dataclass

from ..errors import ExitCode, InputError
from .base import Options, choice, file_option, option


@dataclass(frozen=True)
class CandidateOptions(Options):
    """candidates"""

    family: str | None = option(
        None,
        "a ready family of HRFs, for which to optimise a basis",
        str,
        choices=("half-cosine", "double-gamma"),
        common=True,
    )
    family_table: str | None = file_option(
        "your own HRFs, for which to optimise a basis: a 'time' column and one column each"
    )
    base_design: str | None = file_option(
        "a design whose first column, or --shift-column, may be shifted by --shifts volumes"
    )
    shifts: tuple[int, int] | None = option(
        None,
        "the range of shifts, in volumes",
        int,
        count=2,
        within=(-1e4, 1e4),
        metavar=("MIN", "MAX"),
    )
    shift_column: str | None = option(None, "the column to shift", str, metavar="NAME")
    ramp: tuple[int, int, int] | None = option(
        None,
        "an infusion ramp beside a drift, delayed by --shifts; all in volumes",
        int,
        count=3,
        within=(1, 50_000),
        metavar=("VOLUMES", "START", "RISE"),
    )
    candidate_snr: float = option(
        1.0, "SNR of a ready family's candidates", within=(1e-6, 1e6), metavar="SNR"
    )
    phi_choice: str = choice(
        "given A B",
        "weights of variance against bias: as given (0.5 by default), or the paper's choice A or B",
    )
    emphasis: float | None = option(
        None, "k of choice A (1000 by default) or B (100)", within=(1e-9, 1e12), metavar="K"
    )


@dataclass(frozen=True)
class SolverOptions(Options):
    """solver"""

    columns: str = option(
        "auto", "the design's number of columns, or 'auto'", str, metavar="P|auto", common=True
    )
    max_columns: int | None = option(
        None,
        "the most that 'auto' tries; by default 12 more than are fixed",
        int,
        within=(1, 500),
        metavar="P",
    )
    cutoff: float = option(
        0.95,
        "share of the possible fall in the objective that 'auto' asks for",
        within=(0.5, 1),
        metavar="SHARE",
    )
    design_contrast: tuple[float, ...] = option(
        (),
        "the design's contrast, padded with zeros; by default 1 0 …",
        count="+",
        within=(-1e9, 1e9),
        metavar="WEIGHT",
    )
    free_contrast: bool = option(False, "optimise the design's contrast too", bool)
    solver: str = choice("direct gradient", "the direct solution, or the paper's Algorithm 1")
    start: str = choice("auto random", "where Algorithm 1 starts")
    start_design: str | None = file_option("a design from which Algorithm 1 starts")
    restarts: int = option(
        1,
        "random starts over which 'auto' takes the median (Algorithm 3)",
        int,
        within=(1, 1000),
        metavar="N",
    )
    simulations: int = option(
        1000,
        "Monte Carlo draws for the diagnostics, or 0 for none",
        int,
        within=(0, 1e6),
        metavar="N",
    )
    seed: int = option(0, "seed of random starts and simulations", int, metavar="N")


def _candidate_conflict(candidates: CandidateOptions) -> str | None:
    """The refusal of the first option of the candidates that would be ignored, if any."""
    can_be_shifted = bool(candidates.base_design or candidates.ramp)
    is_ready_made = can_be_shifted or bool(candidates.family or candidates.family_table)
    if candidates.shifts and not can_be_shifted:
        return "--shifts needs --base-design or --ramp."
    if candidates.shift_column and not candidates.base_design:
        return "--shift-column needs --base-design."
    if candidates.candidate_snr != 1 and not is_ready_made:
        return "--candidate-snr is for ready families."
    if candidates.emphasis and candidates.phi_choice == "given":
        return "--emphasis needs --phi-choice A or B."
    return None


def _solver_conflict(solver: SolverOptions) -> str | None:
    """The refusal of the first option of the solver that would be ignored, if any."""
    has_start = bool(solver.start_design) or solver.start != "auto"
    if has_start and solver.solver == "direct":
        return "--start and --start-design need --solver gradient."
    if solver.restarts > 1 and solver.start != "random":
        return "--restarts needs --start random."
    if solver.max_columns and solver.columns != "auto":
        return "--max-columns needs --columns auto."
    return None


def check_optimizer_options(candidates: CandidateOptions, solver: SolverOptions) -> None:
    """Refuse an option that would be ignored."""
    message = _candidate_conflict(candidates) or _solver_conflict(solver)
    if message:
        raise InputError(message, ExitCode.USAGE)
