"""The two helps of each command: `--help` fits a screen or two, and `--help-all` has every flag.

A flag is in the short help if it is declared with `common=True`, either as an option in `options/`
or in a call of `add_flag`. Positional arguments and required flags always are.

argparse has no public way to list a parser's flags or to settle an abbreviation, so this module
uses its private names, and no other does.
"""

import argparse
import re
import textwrap
from dataclasses import dataclass
from typing import Any

from ..errors import counted

_WIDTH = 80  # of a terminal, as it usually opens
_TEXT_COLUMN = 26  # where a flag's explanation starts; a longer flag gets a line of its own
_FLAG = re.compile(r"--[\w-]+")


@dataclass(frozen=True)
class CommandHelp:
    """What a command's help says, apart from its flags.

    `examples` has command lines by their purpose. These and the `usage` may have several lines.
    """

    usage: str
    description: str
    examples: dict[str, str]


def add_flag(section: Any, *flags: str, common: bool = False, **keywords: Any) -> None:
    """Add a flag as `add_argument` does. A `common` one is shown in the short help too."""
    action = section.add_argument(*flags, **keywords)
    action.is_common = common


def _is_common(action: argparse.Action) -> bool:
    is_positional = not action.option_strings
    return is_positional or action.required or getattr(action, "is_common", False)


def _wrapped(text: str, width: int = _WIDTH) -> list[str]:
    return textwrap.wrap(text, width, break_on_hyphens=False)  # so that flags stay whole


def _synopsis(action: argparse.Action) -> str:
    """An argument as it is typed, such as `--bold FILE...`, with just one of its names."""
    if not action.option_strings:
        return f"{action.metavar}..." if action.nargs == "+" else str(action.metavar)
    long_flags = [flag for flag in action.option_strings if flag.startswith("--")]
    flag = long_flags[0]
    if action.nargs == 0:
        return flag
    if action.choices:
        values = "|".join(action.choices)
    elif isinstance(action.metavar, tuple):
        values = " ".join(action.metavar)
    else:
        values = action.metavar or action.dest.upper()
    if action.nargs != "+":
        return f"{flag} {values}"
    if isinstance(action.metavar, tuple):
        first, others = action.metavar
        return f"{flag} {first} [{others}...]"
    return f"{flag} {values}..."


def _entry_lines(action: argparse.Action) -> list[str]:
    """An argument in the short help, with its explanation beside it or below."""
    synopsis = f"  {_synopsis(action)}  "
    explanation = (action.help or "").replace("%%", "%")  # argparse wants it doubled
    text_lines = _wrapped(explanation, _WIDTH - _TEXT_COLUMN)
    lines = [" " * _TEXT_COLUMN + line for line in text_lines]
    if len(synopsis) > _TEXT_COLUMN:
        return [synopsis.rstrip(), *lines]
    lines[0] = synopsis.ljust(_TEXT_COLUMN) + text_lines[0]
    return lines


def _examples_text(examples: dict[str, str]) -> str:
    """The examples, in a form that can be pasted into a shell."""
    lines = ["examples:"]
    for purpose, command in examples.items():
        continued_command = command.replace("\n", " \\\n      ")
        lines += [f"  # {purpose}", f"  {continued_command}"]
    return "\n".join(lines)


class _PrintFullHelp(argparse.Action):
    def __call__(self, parser: Any, *_: Any, **__: Any) -> None:
        print(parser.format_full_help(), end="")
        parser.exit()


class HelpParser(argparse.ArgumentParser):
    """A parser with `--help` and `--help-all`. A `command_help` makes the first one short."""

    def __init__(self, command_help: CommandHelp | None = None, **keywords: Any) -> None:
        super().__init__(add_help=False, **keywords)
        self.commands: dict[str, HelpParser] = {}  # for `dmopt` itself: each command's parser
        self._is_shortened = command_help is not None
        if command_help:
            self.usage = command_help.usage.replace("\n", "\n           ")
            self.description = "\n".join(_wrapped(command_help.description))
            self.epilog = _examples_text(command_help.examples)
            self.formatter_class = argparse.RawDescriptionHelpFormatter
        self._short_help = self.add_argument(
            "-h", "--help", action="help", help="show a short help and exit"
        )
        self._full_help = self.add_argument(
            "--help-all",
            action=_PrintFullHelp,
            nargs=0,
            default=argparse.SUPPRESS,
            help="show every flag and exit",
        )

    def _get_option_tuples(self, option_string: str) -> Any:
        """The flags that an abbreviation may mean. `--hel` means `--help`, and not `--help-all`."""
        matches = super()._get_option_tuples(option_string)
        if any(match[0] is self._short_help for match in matches):
            return [match for match in matches if match[0] is not self._full_help]
        return matches

    def _rare_flags(self) -> list[argparse.Action]:
        """The flags that only `--help-all` lists, apart from the two that ask for help."""
        help_flags = (self._short_help, self._full_help)
        flags = [action for action in self._actions if action not in help_flags]
        return [action for action in flags if not _is_common(action)]

    def _common_sections(self) -> list[str]:
        """The text of each section of the full help that has common arguments, with just those."""
        sections = []
        for section in self._action_groups:
            lines = []
            for action in section._group_actions:
                if _is_common(action):
                    lines += _entry_lines(action)
            if not lines:
                continue
            if section is not self._positionals:  # those explain the usage, and need no heading
                lines.insert(0, f"{section.title}:")
            sections.append("\n".join(lines))
        return sections

    def _pointer_to_full_help(self) -> str:
        n_rare = len(self._rare_flags())
        if n_rare == 0:
            return f"That is all: '{self.prog} --help-all' lists no more flags."
        return f"'{self.prog} --help-all' lists {counted(n_rare, 'more flag')}."

    def format_help(self) -> str:
        """The text of `--help`."""
        if not self._is_shortened:
            return super().format_help()
        paragraphs = [
            f"usage: {self.usage}",
            str(self.description),
            *self._common_sections(),
            str(self.epilog),
            self._pointer_to_full_help(),
        ]
        return "\n\n".join(paragraphs) + "\n"

    def format_full_help(self) -> str:
        """The text of `--help-all`. For `dmopt` itself, that of each command follows."""
        texts = [super().format_help()]
        for command_parser in self.commands.values():
            texts.append(command_parser.format_full_help())
        return "\n".join(texts)

    def help_command_for(self, message: str) -> str:
        """The command to recommend after an error: the help that has every flag that it names."""
        common_flags: set[str] = set()
        for action in self._actions:
            if _is_common(action):
                common_flags.update(action.option_strings)
        named_flags = set(_FLAG.findall(message))
        if self._is_shortened and not named_flags <= common_flags:
            return f"{self.prog} --help-all"
        return f"{self.prog} --help"
