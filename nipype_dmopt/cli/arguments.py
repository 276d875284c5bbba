"""Flags, made from the options' own declarations.

An *option group* is a subclass of `Options` in `options/`, and each of its fields has a `Spec`. A
*section* is an argument group of argparse's. A `common` flag is shown in the short help too.
"""

import argparse
import os
import re
import sys
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn

from ..errors import ExitCode
from ..options.base import Options, Spec, flag_of, option_names
from .console import say
from .help import HelpParser, add_flag

PLUGINS = ("Linear", "MultiProc", "SLURM", "SLURMGraph", "SGE", "PBS", "LSF", "Condor")

_PER_AXIS_FLAG = "--smoothing-fwhm"
_WIDTH = re.compile(r"[0-9.]+")
_GB_IN_UNIT = {"K": 1 / 1024**2, "M": 1 / 1024, "G": 1.0, "T": 1024.0}


def _join_widths(words: list[str]) -> list[str]:
    """The command line, with up to three smoothing widths joined into one word.

    A flag that took any number of values would swallow the positional arguments after it.

    >>> _join_widths(["--smoothing-fwhm", "4", "4", "6", "study"])
    ['--smoothing-fwhm', '4,4,6', 'study']
    """
    if _PER_AXIS_FLAG not in words:
        return words
    start = words.index(_PER_AXIS_FLAG) + 1
    widths = list(takewhile(_WIDTH.fullmatch, words[start : start + 3]))
    if not widths:
        return words
    stop = start + len(widths)
    return [*words[:start], ",".join(widths), *words[stop:]]


class Parser(HelpParser):
    """A parser that takes a smoothing width for each axis, and refuses in one line."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if args is None:
            args = sys.argv[1:]
        return super().parse_known_args(_join_widths(list(args)), namespace)

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse a command line. The command refuses unknown words, since its help has the flags."""
        arguments, unknown_words = self.parse_known_args(args, namespace)
        if unknown_words:
            parser = self.commands[arguments.command] if self.commands else self
            parser.error(f"unrecognized arguments: {' '.join(unknown_words)}")
        return arguments

    def error(self, message: str) -> NoReturn:
        help_command = self.help_command_for(message)
        say(f"{self.prog}: error: {message}. See '{help_command}'.", error=True)
        raise SystemExit(ExitCode.USAGE)


def absolute(text: str) -> Path:
    """An argument as an absolute path, whose links are not resolved."""
    return Path(os.path.abspath(text))


def positive(text: str) -> int:
    """An argument as a whole number from 1."""
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1")
    return int(text)


def gigabytes(text: str) -> float:
    """A size as fMRIPrep takes it, in GB; a bare number is in megabytes.

    >>> gigabytes("8GB"), gigabytes("512")
    (8.0, 0.5)
    """
    match = re.fullmatch(r"([0-9]*\.?[0-9]+)\s*([KMGT]?)I?B?", text.upper())
    if not match or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 4GB or 500MB")
    number, unit = match.groups()
    return float(number) * _GB_IN_UNIT[unit or "M"]


def add_files(section: Any, flag: str, name: str, help: str, **keywords: Any) -> None:
    """Add a flag that takes files and may be repeated. They are stored under `name`."""
    add_flag(
        section,
        flag,
        dest=name,
        nargs="+",
        action="extend",
        type=os.path.abspath,
        metavar="FILE",
        help=help,
        **keywords,
    )


def add_contrast(section: Any, by_default: str = "one a condition", *, common: bool = True) -> None:
    """Add --contrast, whose help says which contrasts are made `by_default`."""
    add_flag(
        section,
        "--contrast",
        common=common,
        dest="contrasts",
        nargs="+",
        action="extend",
        metavar="NAME=a-b",
        help="a t contrast such as 'faces=(a+b)/2-c', or an F contrast such as 'any=a;b'; may be "
        f"repeated; by default {by_default}",
    )


def add_out(section: Any, *, required: bool = True) -> None:
    """Add --out and --no-report."""
    add_flag(
        section,
        "--out",
        common=True,
        type=absolute,
        required=required,
        metavar="DIR",
        help="where to write the results",
    )
    add_no_report(section)


def add_no_report(section: Any) -> None:
    section.add_argument("--no-report", action="store_true", help="write no report.html")


def _help_with_default(spec: Spec, default: Any) -> str:
    """An option's help, with its default where it has one, as argparse wants it."""
    if isinstance(default, tuple):
        default = " ".join(f"{number:g}" for number in default)
    text = spec.help
    if default not in (None, "") and default is not False:  # a default of 0 is shown
        text += f" (default: {default})"
    return text.replace("%", "%%")


def _parsing_keywords(spec: Spec) -> dict[str, Any]:
    """The keywords of `add_argument` that say how an option's values are read."""
    if spec.kind is bool:
        return {"action": "store_true"}
    keywords: dict[str, Any] = {
        "type": spec.kind,
        "nargs": spec.count,
        "choices": spec.choices or None,
        "metavar": spec.metavar,
    }
    if spec.per_axis:
        keywords["type"] = str  # the values arrive as one word, which the option splits
    if spec.count == "+":
        keywords["action"] = "extend"
    return keywords


def add_options(
    parser: argparse.ArgumentParser,
    common_section: Any,
    groups: Iterable[type[Options]],
    skip: Iterable[str] = (),
) -> None:
    """Add each option's flag: the common ones to `common_section`, the rest under their group.

    Where several groups have an option of one name, the first one's declaration gives the flag.
    """
    command = parser.prog.removeprefix("dmopt ")
    taken_names = set(skip)
    for group in groups:
        group_section = parser.add_argument_group(group.__doc__)
        for name, default, spec in group.declared():
            if name in taken_names:
                continue
            taken_names.add(name)
            is_common = spec.is_common_in(command)
            add_flag(
                common_section if is_common else group_section,
                flag_of(name),
                common=is_common,
                default=None,  # so that `given_options` can tell what the user set
                help=_help_with_default(spec, default),
                **_parsing_keywords(spec),
            )


def add_nprocs(section: Any) -> None:
    section.add_argument(
        "--nprocs",
        "--n-cpus",
        "--n_cpus",
        type=positive,
        metavar="N",
        help="CPUs to use; by default the job's share",
    )


def add_execution(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say where and with what resources a workflow runs."""
    section = parser.add_argument_group("execution")
    add_nprocs(section)
    section.add_argument("--omp-nthreads", type=positive, metavar="N", help="threads for each run")
    section.add_argument(
        "--mem",
        "--mem-mb",
        "--mem_mb",
        type=gigabytes,
        metavar="SIZE",
        help="memory to stay within, such as 4GB; a larger run is fitted in blocks",
    )
    section.add_argument(
        "-w",
        "--work-dir",
        type=absolute,
        metavar="DIR",
        help="keep intermediate results here, to resume or reuse them",
    )
    section.add_argument(
        "--plugin", choices=PLUGINS, help="Nipype's engine; by default a local one"
    )
    section.add_argument(
        "--use-plugin",
        type=absolute,
        metavar="FILE",
        help="a YAML file with Nipype's plugin and plugin_args",
    )


def given_options(arguments: argparse.Namespace, groups: Iterable[type[Options]]) -> dict[str, Any]:
    """The options of `groups` that the user set, by name."""
    return given_values(arguments, option_names(groups))


def given_values(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The arguments among `names` that the user set, by name."""
    values = {}
    for name in names:
        value = getattr(arguments, name, None)
        if value is not None:
            values[name] = value
    return values
