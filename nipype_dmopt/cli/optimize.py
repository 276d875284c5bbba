"""Optimise a design over any set of candidate models."""

import argparse

from ..options.optimizer import CandidateOptions, SolverOptions
from .arguments import absolute, add_options, add_out, given_options
from .console import Warner, say
from .help import CommandHelp, add_flag

_OPTION_GROUPS = (CandidateOptions, SolverOptions)

HELP = CommandHelp(
    usage=("dmopt optimize (--candidates FILE.npz | --family NAME) --out DIR\n[options]"),
    description=(
        "Optimise a design matrix over any set of candidate models, so that one contrast "
        "measures the effect under them all. 'dmopt fit' does this itself for a family of "
        "responses; this command is for models of your own."
    ),
    examples={
        "A basis of five columns for a ready family of HRFs": (
            "dmopt optimize --family half-cosine --columns 5 --out basis"
        ),
        "A design for your own candidates, to give to 'dmopt fit --design'": (
            "dmopt optimize --candidates candidates.npz --out design"
        ),
    },
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    main_flags = parser.add_argument_group("the few that matter")
    add_flag(
        main_flags,
        "--candidates",
        common=True,
        type=absolute,
        metavar="FILE.npz",
        help="m candidates of n volumes and q columns: the arrays designs (m×n×q), snr (m×q) and "
        "contrast (q or m×q); and perhaps weights (m), phi (m) and fixed (n×k)",
    )
    add_out(main_flags)
    add_options(parser, main_flags, _OPTION_GROUPS)


def run(arguments: argparse.Namespace) -> int:
    from ..io.publish import check_writable, publish
    from ..io.stored.designs import CandidatesSidecar
    from ..io.stored.records import read_record
    from ..steps.optimizer.optimize import optimize_design
    from .running.workspace import workspace

    values = given_options(arguments, _OPTION_GROUPS)
    check_writable(arguments.out, "optimize")
    with workspace() as work:
        candidate_options = CandidateOptions.of(values)
        solver_options = SolverOptions.of(values)
        files = optimize_design(arguments.candidates, candidate_options, solver_options, work).files
        if not arguments.no_report:
            from ..report.optimizer import optimize_page
            from ..report.page import write_page

            files.append(write_page(work, lambda: optimize_page(work)))
        publish({path.name: path for path in files}, arguments.out)

    design = read_record(arguments.out / "design.json", CandidatesSidecar)
    warn = Warner()
    warn(design.warnings or ())
    say(f"A design of {len(design.columns)} columns reaches the objective {design.objective:.7g}.")
    say(f"No such design can go below {design.lower_bound:.7g}. The results are in {arguments.out}")
    return 0
