"""How an option is declared and checked."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from enum import Flag, auto
from os import PathLike, fspath
from os.path import abspath
from typing import Any, ClassVar, Self, TypeVar, cast

from ..errors import ExitCode, InputError, listing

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
    """What is known of an option. `count` is `"+"` or a number where it takes several values.

    `methods` are the values of `--method` that use it; by default all do.
    """

    help: str
    kind: type = float
    choices: tuple[str, ...] = ()
    within: tuple[float, float] = (0, math.inf)
    count: int | str | None = None
    metavar: str | tuple[str, ...] | None = None
    is_file: bool = False
    per_axis: bool = False  # one value, or one for each of three axes
    common: bool = False  # shown among the first flags in --help
    methods: tuple[str, ...] = ()
    idle: NoEffectRule = NoEffectRule(0)
    may_differ: bool = False  # between the subjects of a study, with no warning

    def checked(self, name: str, value: Any) -> Any:
        if self.per_axis and (isinstance(value, list | tuple) or "," in str(value)):
            parts = value.split(",") if isinstance(value, str) else value
            if len(axes := tuple(self._one(name, each) for each in parts)) not in (1, 3):
                raise _refusal(name, "takes one value, or three", value)
            return axes if len(set(axes)) > 1 else axes[0]
        if self.count is None:
            return self._one(name, value)
        values = [value] if isinstance(value, str | int | float | PathLike) else list(value)
        if isinstance(self.count, int) and len(values) != self.count:
            raise _refusal(name, f"takes {self.count} values", value)
        return tuple(self._one(name, each) for each in values)

    def _one(self, name: str, value: Any) -> Any:
        if self.is_file and isinstance(value, str | PathLike):
            is_held = hasattr(value, "content")  # by the library, in memory
            return value if is_held else abspath(fspath(value))
        if self.choices and value not in self.choices:
            raise _refusal(name, f"must be one of {listing(self.choices)}", value)
        if self.kind not in (int, float):
            return self.kind(value)
        low, high = self.within
        try:
            number = self.kind(value)
        except (TypeError, ValueError, OverflowError):
            raise _refusal(name, "must be a number", value) from None
        if not (math.isfinite(number) and low <= number <= high):
            span = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
            raise _refusal(name, f"must be {span}", value)
        return number


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _refusal(name: str, rule: str, value: object) -> InputError:
    return InputError(f"{flag_of(name)} {rule}; it is {value!r}.", ExitCode.USAGE)


def option(default: Any, help: str, kind: type = float, **more: Any) -> Any:
    """Declare an option."""
    return field(default=default, metadata={"spec": Spec(help, kind, **more)})


def choice(choices: str, help: str, **more: Any) -> Any:
    """Declare a choice among words; the first is the default."""
    words = tuple(choices.split())
    return option(words[0], help, str, choices=words, **more)


def file_option(help: str, **more: Any) -> Any:
    """Declare an optional input file."""
    return option(None, help, str, is_file=True, metavar="FILE", **more)


@dataclass(frozen=True)
class Options:
    """A group of options that checks itself. With `IS_OF_RUNS`, a run's sidecars hold it."""

    IS_OF_RUNS: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, default, spec in self.declared():
            value = getattr(self, name)
            object.__setattr__(self, name, default if value is None else spec.checked(name, value))

    @classmethod
    def declared(cls) -> Iterator[tuple[str, Any, Spec]]:
        """Each option's name, default and specification."""
        return ((each.name, each.default, each.metadata["spec"]) for each in fields(cls))

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Take this group's options from a mapping that may hold others."""
        return cls(**{name: values[name] for name, _, _ in cls.declared() if name in values})

    def values(self) -> dict[str, Any]:
        """The options that are set, with lists for tuples, as traits and JSON want them."""
        items = ((name, value) for name, value in asdict(self).items() if value not in (None, ()))
        return {name: list(value) if isinstance(value, tuple) else value for name, value in items}

    def changed(self) -> list[str]:
        """The options that are not at their default."""
        return [name for name, default, _ in self.declared() if getattr(self, name) != default]


Group = TypeVar("Group", bound=Options)


def names_idle(where: NoEffectRule, groups: Iterable[type[Options]]) -> list[str]:
    """The options of `groups` that could change nothing there."""
    return [name for group in groups for name, _, spec in group.declared() if where in spec.idle]


class OptionsInForce:
    """The options in force, by group, as in `chosen[DataOptions].scaling`.

    A group that is absent stands at its defaults.
    """

    def __init__(self, *groups: Options) -> None:
        self._groups = {type(group): group for group in groups}

    @classmethod
    def of(cls, values: Mapping[str, Any], groups: Iterable[type[Options]]) -> Self:
        """From flags, keywords or traits."""
        return cls(*(group.of(values) for group in groups))

    def __getitem__(self, group: type[Group]) -> Group:
        return cast(Group, self._groups.get(group) or group())

    def __contains__(self, group: type[Options]) -> bool:
        return group in self._groups

    def __or__(self, other: "OptionsInForce") -> "OptionsInForce":
        return OptionsInForce(*self._groups.values(), *other._groups.values())

    def only(self, *groups: type[Options]) -> "OptionsInForce":
        return OptionsInForce(*(self[group] for group in groups))

    def changing(self, group: type[Options], **changes: Any) -> "OptionsInForce":
        return self | OptionsInForce(replace(self[group], **changes))

    def changed(self, *groups: type[Options]) -> dict[str, Spec]:
        """The options of `groups` that are not at their default."""
        specs = {name: spec for group in groups for name, _, spec in group.declared()}
        return {name: specs[name] for group in groups for name in self[group].changed()}

    def values(self) -> dict[str, Any]:
        """Every option that is set, by name."""
        return {name: v for group in self._groups.values() for name, v in group.values().items()}
