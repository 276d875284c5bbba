"""Parse the command line, and turn every failure into one message."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence

from .._version import __version__
from ..errors import ExitCode, InputError, explain
from . import bids, compare, demo, fit, group, learn, optimize, plan, schedule, trials
from .arguments import Parser
from .console import library_warnings, log_failure, say
from .running.read_early import read_early

# Each module has `HELP`, `add_arguments(parser)` and `run(arguments)`. Its docstring is its line in
# the list of commands.
_COMMANDS = {
    "demo": demo,
    "fit": fit,
    "group": group,
    "bids": bids,
    "learn": learn,
    "trials": trials,
    "plan": plan,
    "schedule": schedule,
    "compare": compare,
    "optimize": optimize,
}


def build_parser() -> Parser:
    """The parser of `dmopt` and all its commands."""
    parser = Parser(
        prog="dmopt",
        description="First-level fMRI analysis that does not assume one haemodynamic response.",
        epilog="New here? Run 'dmopt demo', then read 'dmopt fit --help'.",
    )
    parser.add_argument("--version", action="version", version=f"dmopt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        command_parser = commands.add_parser(name, help=module.__doc__, command_help=module.HELP)
        module.add_arguments(command_parser)
        parser.commands[name] = command_parser
    return parser


def _run_command(arguments: argparse.Namespace, *, is_own_process: bool) -> int:
    if is_own_process and arguments.command in ("fit", "trials"):
        read_early(arguments)
    from .running.workspace import ensure_temporary_folder

    ensure_temporary_folder(arguments.out)
    return _COMMANDS[arguments.command].run(arguments)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Without `argv`, it has the process to itself."""
    is_own_process = argv is None
    arguments = build_parser().parse_args(argv)
    os.environ["NIPYPE_NO_ET"] = "1"  # or Nipype would ask a server for its latest version
    if "numpy" not in sys.modules:  # we run our own threads; BLAS's would only compete
        os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    try:
        with library_warnings():
            return _run_command(arguments, is_own_process=is_own_process)
    except KeyboardInterrupt:
        say("dmopt: interrupted. Run the same command again to finish.", error=True)
        return ExitCode.INTERRUPTED
    except BrokenPipeError:
        # Python flushes the output as it leaves, which would raise the same error again.
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, sys.stdout.fileno())
        return ExitCode.FAILED
    except Exception as error:
        message, code = explain(error)
        if not isinstance(error, InputError):
            message += log_failure(error)
        say(f"dmopt: error: {message}", error=True)
        return code
    finally:
        if is_own_process:
            gc.freeze()  # or leaving takes a last, long look for garbage
