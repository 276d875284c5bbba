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


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="dmopt",
        description="First-level fMRI analysis that does not assume one haemodynamic response.",
        epilog="New here? Run 'dmopt demo', then read 'dmopt fit --help'.",
    )
    parser.add_argument("--version", action="version", version=f"dmopt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        module.add_arguments(
            commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    os.environ["NIPYPE_NO_ET"] = "1"
    if "numpy" not in sys.modules:  # we run our own threads; BLAS's would only compete
        os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    try:
        with library_warnings():
            if argv is None and arguments.command in ("fit", "trials"):
                read_early(arguments)
            from .running.workspace import find_room

            find_room(arguments.out)
            return _COMMANDS[arguments.command].run(arguments)
    except KeyboardInterrupt:
        say("dmopt: interrupted. Run the same command again to finish.", error=True)
        return ExitCode.INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ExitCode.FAILED
    except Exception as error:
        message, code = explain(error)
        where = "" if isinstance(error, InputError) else log_failure(error)
        say(f"dmopt: error: {message}{where}", error=True)
        return code
    finally:
        if argv is None:
            gc.freeze()  # or leaving takes a last, long look for garbage
