"""Flags, made from the options' own declarations."""

import argparse
import os
import re
import sys
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn

from ..errors import ExitCode
from ..options.base import Options, flag_of
from .console import say

_PER_AXIS = "--smoothing-fwhm"
PLUGINS = ("Linear", "MultiProc", "SLURM", "SLURMGraph", "SGE", "PBS", "LSF", "Condor")


class Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Three widths become one word, since a flag for any number would swallow positionals."""
        words = list(sys.argv[1:] if args is None else args)
        if _PER_AXIS in words:
            at = words.index(_PER_AXIS) + 1
            widths = list(takewhile(re.compile(r"[0-9.]+").fullmatch, words[at : at + 3]))
            words[at : at + len(widths)] = [",".join(widths)] * bool(widths)
        return super().parse_known_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        say(f"{self.prog}: error: {message}. See '{self.prog} --help'.", error=True)
        raise SystemExit(ExitCode.USAGE)


def absolute(text: str) -> Path:
    return Path(os.path.abspath(text))


def positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1")
    return int(text)


def gigabytes(text: str) -> float:
    """A size as fMRIPrep takes it; a bare number is in megabytes.

    >>> gigabytes("8GB"), gigabytes("512")
    (8.0, 0.5)
    """
    size = re.fullmatch(r"([0-9]*\.?[0-9]+)\s*([KMGT]?)I?B?", text.upper())
    if not size or not float(size[1]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 4GB or 500MB")
    return float(size[1]) * 1024.0 ** ("KMGT".index(size[2] or "M") - 2)


def add_files(group: Any, flag: str, name: str, help: str, **more: Any) -> None:
    group.add_argument(
        flag,
        dest=name,
        nargs="+",
        action="extend",
        type=os.path.abspath,
        metavar="FILE",
        help=help,
        **more,
    )


def add_contrast(group: Any, by_default: str = "one a condition") -> None:
    group.add_argument(
        "--contrast",
        dest="contrasts",
        nargs="+",
        action="extend",
        metavar="NAME=a-b",
        help="a t contrast such as 'faces=(a+b)/2-c', or an F contrast such as 'any=a;b'; may be "
        f"repeated; by default {by_default}",
    )


def add_out(group: Any, *, required: bool = True) -> None:
    group.add_argument(
        "--out", type=absolute, required=required, metavar="DIR", help="where to write the results"
    )
    add_no_report(group)


def add_no_report(group: Any) -> None:
    group.add_argument("--no-report", action="store_true", help="write no report.html")


def add_options(
    parser: argparse.ArgumentParser,
    common: Any,
    groups: Iterable[type[Options]],
    skip: Iterable[str] = (),
) -> None:
    """Add each option's flag: the few that matter to `common`, the rest under their group."""
    seen = set(skip)
    for options in groups:
        section = parser.add_argument_group(options.__doc__)
        for name, default, spec in options.declared():
            if name in seen:
                continue
            seen.add(name)
            shown = " ".join(f"{v:g}" for v in default) if isinstance(default, tuple) else default
            text = spec.help + (
                f" (default: {shown})" if shown not in (None, "") and shown is not False else ""
            )
            how: dict[str, Any] = {"action": "store_true"}
            if spec.kind is not bool:
                how = {
                    "type": str if spec.per_axis else spec.kind,
                    "nargs": spec.count,
                    "choices": spec.choices or None,
                    "metavar": spec.metavar,
                }
                how |= {"action": "extend"} if spec.count == "+" else {}
            target = common if spec.common else section
            target.add_argument(flag_of(name), default=None, help=text.replace("%", "%%"), **how)


def add_nprocs(group: Any) -> None:
    group.add_argument(
        "--nprocs",
        "--n-cpus",
        "--n_cpus",
        type=positive,
        metavar="N",
        help="CPUs to use; by default the job's share",
    )


def add_execution(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("execution")
    add_nprocs(group)
    group.add_argument("--omp-nthreads", type=positive, metavar="N", help="threads for each run")
    group.add_argument(
        "--mem",
        "--mem-mb",
        "--mem_mb",
        type=gigabytes,
        metavar="SIZE",
        help="memory to stay within, such as 4GB; a larger run is fitted in blocks",
    )
    group.add_argument(
        "-w",
        "--work-dir",
        type=absolute,
        metavar="DIR",
        help="keep intermediate results here, to resume or reuse them",
    )
    group.add_argument("--plugin", choices=PLUGINS, help="Nipype's engine; by default a local one")
    group.add_argument(
        "--use-plugin",
        type=absolute,
        metavar="FILE",
        help="a YAML file with Nipype's plugin and plugin_args",
    )


def given(arguments: argparse.Namespace, groups: Iterable[type[Options]]) -> dict[str, Any]:
    """The options of `groups` that the user set."""
    return named(arguments, (name for group in groups for name, _, _ in group.declared()))


def named(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
