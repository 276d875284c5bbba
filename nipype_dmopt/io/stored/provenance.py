"""How a result was made, as every sidecar and summary records it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from ...options import every_group
from ...options.base import OptionsInForce
from ...options.checks import FIRST_LEVEL_OPTIONS

# What releases did that had neither option.
_BEFORE_THE_WEIGHT_OPTIONS = {"volume_weights": "none", "run_weights": "precision"}
# Facts that each run works out for itself, unless the option of that name was set.
_SOLVED_FOR = ("snr", "design_autocorrelation")
_LISTS = ("confounds", "censored_volumes", "noise_columns", "denoise_z")


@dataclass(frozen=True)
class RunFiles:
    """The files that describe one run. Copies of a scan have about the same `signature`."""

    bold: tuple[str, ...] | None = None
    events: tuple[str, ...] | None = None
    confounds: str | None = None
    design: str | None = None
    design_contrasts: str | None = None
    mask: str | None = None
    realignment: str | None = None
    outliers: str | None = None
    signature: str | None = None


@dataclass(frozen=True)
class RunFacts:
    """What the options came to in one run. The last few are known once it has a design."""

    tr: float | None  # a ready design can be judged without one
    start_time: float
    high_pass: float
    volumes: int
    confounds: Sequence[str]
    censored_volumes: Sequence[int]
    tr_source: str | None = None
    start_time_source: str | None = None
    method: str | None = None
    snr: float | None = None
    design_autocorrelation: float | None = None
    corrected: bool | None = None  # whether an optimized design changed the effects
    inference: str | None = None
    learned_shape_used: bool | None = None
    shape_peak: float | None = None
    shape_width: float | None = None
    noise_columns: Sequence[str] | None = None
    denoise_z: Sequence[float] | None = None  # on held-out data, with 0, 1, … noise columns


class Settings:
    """The options, and each run's facts.

    They are stored as one flat table, in which a fact replaces the option of its name. A fact that
    differs between runs is a list with one value a run. Options that were set and then replaced are
    kept under `asked_for`.
    """

    def __init__(self, options: OptionsInForce, runs: Sequence[RunFacts] = ()) -> None:
        self.options, self.runs = options, tuple(runs)

    @classmethod
    def of_all(cls, every: Sequence["Settings"]) -> "Settings":
        options = OptionsInForce()
        for each in reversed(every):
            options |= each.options
        return cls(options, [run for each in every for run in each.runs])

    def adding(self, options: OptionsInForce, **facts: Any) -> "Settings":
        return Settings(self.options | options, [replace(run, **facts) for run in self.runs])

    def stored(self) -> dict[str, Any]:
        table = self.options.values()
        changed = self.options.changed(*FIRST_LEVEL_OPTIONS) if self.runs else {}
        if asked_for := {name: table[name] for name in _SOLVED_FOR if name in changed}:
            table["asked_for"] = asked_for
        for fact in fields(RunFacts) if self.runs else ():
            first, *others = values = [getattr(run, fact.name) for run in self.runs]
            if fact.default is not None or any(value is not None for value in values):
                table[fact.name] = first if all(value == first for value in others) else values
        return table

    @classmethod
    def from_stored(cls, table: Mapping[str, Any]) -> Self:
        if "noise_model" in table and "volume_weights" not in table:
            table = {**table, **_BEFORE_THE_WEIGHT_OPTIONS}
        names = [fact.name for fact in fields(RunFacts)] if "volumes" in table else []
        facts = {name: table[name] for name in names if name in table}
        per_run = {
            name: v for name, v in facts.items() if _has_one_a_run(v, is_a_list=name in _LISTS)
        }
        count = max(map(len, per_run.values()), default=1 if facts else 0)
        runs = [
            RunFacts(**facts | {name: values[index] for name, values in per_run.items()})
            for index in range(count)
        ]
        options = {name: value for name, value in table.items() if name not in facts}
        return cls(_options(options | table.get("asked_for", {})), runs)

    def shared(self) -> dict[str, Any]:
        """What the subjects of a study should agree on, by option. A fact stands for its option."""
        table = self.stored()
        table |= dict.fromkeys(_SOLVED_FOR) | table.get("asked_for", {})
        method = table.get("method")
        return {
            name: table.get(name, default or None)
            for group in FIRST_LEVEL_OPTIONS
            for name, default, spec in group.declared()
            if not spec.may_differ and (not spec.methods or method in spec.methods)
        }


def _has_one_a_run(value: Any, *, is_a_list: bool) -> bool:
    return isinstance(value, list) and (not is_a_list or any(isinstance(v, list) for v in value))


def _options(table: Mapping[str, Any]) -> OptionsInForce:
    """The groups that a table names. An option that some runs lacked takes the others' value."""
    groups = []
    for group in every_group():
        values = {}
        for name, _, spec in (each for each in group.declared() if each[0] in table):
            is_a_list = bool(spec.count or spec.per_axis)
            every = (
                table[name] if _has_one_a_run(table[name], is_a_list=is_a_list) else [table[name]]
            )
            values[name] = next((value for value in every if value is not None), None)
        if values.keys() - {"seed", "method"}:  # several groups have a seed
            groups.append(group.of(values))
    return OptionsInForce(*groups)


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """`inputs` are one run's, or those of several. `warning` says why results are `optimistic`."""

    settings: Settings
    inputs: RunFiles | tuple[RunFiles, ...]
    optimistic: bool | None = None
    warning: str | None = None

    @property
    def runs(self) -> tuple[RunFiles, ...]:
        return self.inputs if isinstance(self.inputs, tuple) else (self.inputs,)

    def provenance(self) -> "Provenance":
        """These fields alone, from a record that has more."""
        return Provenance(**{each.name: getattr(self, each.name) for each in fields(Provenance)})
