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


def check_optimizer_options(candidates: CandidateOptions, solver: SolverOptions) -> None:
    """Refuse an option that would be ignored."""
    ready = any(
        (candidates.family, candidates.family_table, candidates.base_design, candidates.ramp)
    )
    idle = {
        "--shifts needs --base-design or --ramp": candidates.shifts
        and not (candidates.base_design or candidates.ramp),
        "--shift-column needs --base-design": candidates.shift_column
        and not candidates.base_design,
        "--candidate-snr is for ready families": candidates.candidate_snr != 1 and not ready,
        "--emphasis needs --phi-choice A or B": candidates.emphasis
        and candidates.phi_choice == "given",
        "--start and --start-design need --solver gradient": solver.solver == "direct"
        and (solver.start_design or solver.start != "auto"),
        "--restarts needs --start random": solver.restarts > 1 and solver.start != "random",
        "--max-columns needs --columns auto": solver.max_columns and solver.columns != "auto",
    }
    for message in (message for message, applies in idle.items() if applies):
        raise InputError(f"{message}.", ExitCode.USAGE)
