"""Optimise a design over any set of candidate models."""

import argparse

from ..options.optimizer import CandidateOptions, SolverOptions
from .arguments import absolute, add_options, add_out, given_options
from .console import Warner, say

_OPTION_GROUPS = (CandidateOptions, SolverOptions)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "dmopt optimize --candidates FILE.npz --columns P|auto --out DIR [options]"
    common = parser.add_argument_group("the few that matter")
    common.add_argument(
        "--candidates",
        type=absolute,
        metavar="FILE.npz",
        help="arrays designs (m × n × q), snr (m × q) and contrast (q or m × q); and perhaps "
        "weights (m), phi (m) and fixed (n × k)",
    )
    add_out(common)
    add_options(parser, common, _OPTION_GROUPS)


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
