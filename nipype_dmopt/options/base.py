"""How an option is declared and checked.

An option is a field of a frozen dataclass, its group. The field's metadata hold a `Spec`, from
which the flag, the trait and the check all follow. A group's docstring is its heading in the help.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from enum import Flag, auto
from os import PathLike, fspath
from os.path import abspath
from typing import Any, ClassVar, Self, TypeVar, cast

from ..errors import ExitCode, InputError, listing

# The values of --method that optimise the design, that learn one shape, and that learn at all.
OPTIMIZING = ("optimized", "hybrid")
ONE_SHAPE = ("adaptive", "hybrid")
LEARNING = ("local", *ONE_SHAPE)


class NoEffectRule(Flag):
    """Where an option could change nothing."""

    IN_TRIALS = auto()
    IN_TESTS = auto()  # of whole responses, with no pair of conditions to compare
    IN_A_STUDY = auto()  # while its responses are learned
    WITH_A_MODEL = auto()  # a BIDS Stats Model
    WITH_A_SHAPE = auto()  # that was learned elsewhere


@dataclass(frozen=True)
class Spec:
    """What is known of an option, apart from its name and default."""

    help: str
    kind: type = float
    choices: tuple[str, ...] = ()
    within: tuple[float, float] = (0, math.inf)  # a number's least and greatest value
    count: int | str | None = None  # "+" or a number, where it takes several values
    metavar: str | tuple[str, ...] | None = None
    is_file: bool = False
    per_axis: bool = False  # one value, or one for each of three axes
    common: bool | tuple[str, ...] = False  # shown by --help: of all commands, or of these
    methods: tuple[str, ...] = ()  # the values of --method that use it; by default all do
    idle: NoEffectRule = NoEffectRule(0)
    may_differ: bool = False  # between the subjects of a study, with no warning

    def is_common_in(self, command: str) -> bool:
        """Whether the short help of a command, such as "fit", shows this option."""
        if isinstance(self.common, bool):
            return self.common
        return command in self.common

    def checked(self, name: str, value: Any) -> Any:
        """The option's value in its declared type, with a tuple for several; refuses a bad one."""
        if self.per_axis and (isinstance(value, list | tuple) or "," in str(value)):
            return self._checked_per_axis(name, value)
        if self.count is None:
            return self._checked_item(name, value)
        is_single = isinstance(value, str | int | float | PathLike)
        items = [value] if is_single else list(value)
        if isinstance(self.count, int) and len(items) != self.count:
            raise _refusal(name, f"takes {self.count} values", value)
        return tuple(self._checked_item(name, item) for item in items)

    def _checked_per_axis(self, name: str, value: Any) -> Any:
        """A value for each of three axes, or just one where they are equal."""
        items = value
        if isinstance(value, str):
            items = value.split(",")
        axis_values = tuple(self._checked_item(name, item) for item in items)
        if len(axis_values) not in (1, 3):
            raise _refusal(name, "takes one value, or three", value)
        if len(set(axis_values)) > 1:
            return axis_values
        return axis_values[0]

    def _checked_item(self, name: str, value: Any) -> Any:
        """A single file, word or number in its declared type."""
        if self.is_file and isinstance(value, str | PathLike):
            if hasattr(value, "content"):  # the library holds it in memory
                return value
            return abspath(fspath(value))
        if self.choices and value not in self.choices:
            raise _refusal(name, f"must be one of {listing(self.choices)}", value)
        if self.kind in (int, float):
            return self._checked_number(name, value)
        return self.kind(value)

    def _checked_number(self, name: str, value: Any) -> Any:
        low, high = self.within
        try:
            number = self.kind(value)
        except (TypeError, ValueError, OverflowError):
            raise _refusal(name, "must be a number", value) from None
        if math.isfinite(number) and low <= number <= high:
            return number
        if high == math.inf:
            raise _refusal(name, f"must be {low:g} or more", value)
        raise _refusal(name, f"must be from {low:g} to {high:g}", value)


def flag_of(name: str) -> str:
    """The command-line flag of an option, as `--high-pass` for `high_pass`."""
    return "--" + name.replace("_", "-")


def _refusal(name: str, rule: str, value: object) -> InputError:
    return InputError(f"{flag_of(name)} {rule}; it is {value!r}.", ExitCode.USAGE)


def option(default: Any, help: str, kind: type = float, **spec_fields: Any) -> Any:
    """Declare an option. `spec_fields` are any other fields of its `Spec`."""
    spec = Spec(help, kind, **spec_fields)
    return field(default=default, metadata={"spec": spec})


def choice(choices: str, help: str, **spec_fields: Any) -> Any:
    """Declare a choice among words; the first is the default."""
    words = tuple(choices.split())
    return option(words[0], help, str, choices=words, **spec_fields)


def file_option(help: str, **spec_fields: Any) -> Any:
    """Declare an optional input file."""
    return option(None, help, str, is_file=True, metavar="FILE", **spec_fields)


@dataclass(frozen=True)
class Options:
    """A group of options that checks itself. With `IS_OF_RUNS`, a run's sidecars hold it."""

    IS_OF_RUNS: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, default, spec in self.declared():
            raw_value = getattr(self, name)
            value = default
            if raw_value is not None:
                value = spec.checked(name, raw_value)
            object.__setattr__(self, name, value)  # the dataclass is frozen

    @classmethod
    def declared(cls) -> Iterator[tuple[str, Any, Spec]]:
        """Each option's name, default and specification."""
        for declaration in fields(cls):
            yield declaration.name, declaration.default, declaration.metadata["spec"]

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Take this group's options from a mapping that may hold others."""
        names = option_names([cls])
        keywords = {name: values[name] for name in names if name in values}
        return cls(**keywords)

    def values(self) -> dict[str, Any]:
        """The options that are set, with lists for tuples, as traits and JSON want them."""
        values = {}
        for name, value in asdict(self).items():
            if value in (None, ()):
                continue
            if isinstance(value, tuple):
                value = list(value)
            values[name] = value
        return values

    def changed(self) -> list[str]:
        """The names of the options that are not at their default."""
        names = []
        for name, default, _ in self.declared():
            if getattr(self, name) != default:
                names.append(name)
        return names


Group = TypeVar("Group", bound=Options)


def option_names(groups: Iterable[type[Options]]) -> list[str]:
    """The names of all options of `groups`, in the order of their declarations."""
    names = []
    for group in groups:
        for name, _, _ in group.declared():
            names.append(name)
    return names


def names_idle(where: NoEffectRule, groups: Iterable[type[Options]]) -> list[str]:
    """The names of the options of `groups` that could change nothing under the rule `where`."""
    names = []
    for group in groups:
        for name, _, spec in group.declared():
            if where in spec.idle:
                names.append(name)
    return names


class OptionsInForce:
    """The options in force, by group, as in `options[DataOptions].scaling`.

    A group that is absent stands at its defaults.
    """

    def __init__(self, *groups: Options) -> None:
        self._groups = {type(group): group for group in groups}

    @classmethod
    def of(cls, values: Mapping[str, Any], groups: Iterable[type[Options]]) -> Self:
        """Take the options of `groups` from flags, keywords or traits."""
        checked_groups = [group.of(values) for group in groups]
        return cls(*checked_groups)

    def __getitem__(self, group: type[Group]) -> Group:
        return cast(Group, self._groups.get(group) or group())

    def __contains__(self, group: type[Options]) -> bool:
        return group in self._groups

    def __or__(self, other: "OptionsInForce") -> "OptionsInForce":
        """The groups of both. Where both have a group, `other`'s replaces this one's whole."""
        return OptionsInForce(*self._groups.values(), *other._groups.values())

    def only(self, *groups: type[Options]) -> "OptionsInForce":
        """A copy that has just these `groups`, at their defaults where they were absent."""
        kept_groups = [self[group] for group in groups]
        return OptionsInForce(*kept_groups)

    def changing(self, group: type[Options], **changes: Any) -> "OptionsInForce":
        """A copy in which some options of one `group` have other values."""
        new_group = replace(self[group], **changes)
        return self | OptionsInForce(new_group)

    def changed(self, *groups: type[Options]) -> dict[str, Spec]:
        """The options of `groups` that are not at their default, with their specifications."""
        specs = {}
        changed_names = []
        for group in groups:
            for name, _, spec in group.declared():
                specs[name] = spec
            changed_names += self[group].changed()
        return {name: specs[name] for name in changed_names}

    def values(self) -> dict[str, Any]:
        """Every option that is set, by name."""
        values: dict[str, Any] = {}
        for group in self._groups.values():
            values |= group.values()
        return values
