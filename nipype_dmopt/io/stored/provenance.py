"""How a result was made, as every sidecar and summary records it.

An *option* is what the user asked for. A *fact* is what that came to in one run, such as the TR
that was read from a header.
"""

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
# Facts that are a list even for one run.
_LIST_FACTS = ("confounds", "censored_volumes", "noise_columns", "denoise_z")


@dataclass(frozen=True)
class RunFiles:
    """The paths of the files that describe one run.

    `signature` is a short code made from the run's noise. Two copies of one scan have nearly the
    same, which is how a duplicate is found.
    """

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

    tr: float | None  # seconds; a design matrix that the user gave can be judged without one
    start_time: float  # seconds; when the first volume is sampled, on the events' clock
    high_pass: float  # the cutoff period in seconds, or 0 for none
    volumes: int
    confounds: Sequence[str]  # the names of those in the design
    censored_volumes: Sequence[int]  # counted from 0
    tr_source: str | None = None  # in words, where the TR came from
    start_time_source: str | None = None
    method: str | None = None
    snr: float | None = None  # that the design was optimized for
    design_autocorrelation: float | None = None  # likewise
    corrected: bool | None = None  # whether an optimized design changed the effects
    inference: str | None = None  # how the data that gave a shape relate to those tested
    learned_shape_used: bool | None = None
    shape_peak: float | None = None  # seconds to the peak of the response in use
    shape_width: float | None = None  # its width at half height, in seconds
    noise_columns: Sequence[str] | None = None  # the names of those that --denoise added
    denoise_z: Sequence[float] | None = None  # on held-out data, with 0, 1, … noise columns


class Settings:
    """The options, and each run's facts.

    They are stored as one flat table, in which a fact replaces the option of its name. A fact that
    differs between runs is a list with one value a run. Options that were set and then replaced are
    kept under `asked_for`.
    """

    def __init__(self, options: OptionsInForce, runs: Sequence[RunFacts] = ()) -> None:
        self.options = options
        self.runs = tuple(runs)

    @classmethod
    def of_all(cls, parts: Sequence["Settings"]) -> "Settings":
        """The settings of several runs as one. Where their options differ, the earliest holds."""
        options = OptionsInForce()
        for part in reversed(parts):
            options |= part.options
        runs: list[RunFacts] = []
        for part in parts:
            runs += part.runs
        return cls(options, runs)

    def adding(self, options: OptionsInForce, **facts: Any) -> "Settings":
        """A copy with further `options`, and with these `facts` set in every run."""
        runs = [replace(run, **facts) for run in self.runs]
        return Settings(self.options | options, runs)

    def stored(self) -> dict[str, Any]:
        """The flat table that is written to files."""
        table = self.options.values()
        if not self.runs:
            return table
        changed = self.options.changed(*FIRST_LEVEL_OPTIONS)
        asked_for = {name: table[name] for name in _SOLVED_FOR if name in changed}
        if asked_for:
            table["asked_for"] = asked_for
        for fact in fields(RunFacts):
            values = [getattr(run, fact.name) for run in self.runs]
            is_optional = fact.default is None
            if is_optional and all(value is None for value in values):
                continue
            first, *others = values
            if all(value == first for value in others):
                table[fact.name] = first
            else:
                table[fact.name] = values
        return table

    @classmethod
    def from_stored(cls, table: Mapping[str, Any]) -> Self:
        """The settings in a table that `stored` gave, in this release or an earlier one."""
        if "noise_model" in table and "volume_weights" not in table:
            table = {**table, **_BEFORE_THE_WEIGHT_OPTIONS}
        facts = {}
        if "volumes" in table:  # which every run has
            names = [fact.name for fact in fields(RunFacts)]
            facts = {name: table[name] for name in names if name in table}
        runs = _facts_by_run(facts)
        options = {name: value for name, value in table.items() if name not in facts}
        asked_for = table.get("asked_for", {})
        return cls(_options_in(options | asked_for), runs)

    def shared(self) -> dict[str, Any]:
        """What the subjects of a study should agree on, by option. A fact stands for its option."""
        table = self.stored()
        # What a run solved for may differ, so only a value that was asked for counts.
        asked_for = table.get("asked_for", {})
        for name in _SOLVED_FOR:
            table[name] = asked_for.get(name)
        method = table.get("method")
        shared = {}
        for group in FIRST_LEVEL_OPTIONS:
            for name, default, spec in group.declared():
                is_for_this_method = not spec.methods or method in spec.methods
                if is_for_this_method and not spec.may_differ:
                    shared[name] = table.get(name, default or None)
        return shared


def _differs_by_run(value: Any, *, is_a_list: bool) -> bool:
    """Whether a stored value has one entry a run. `is_a_list` says that one run's is a list too."""
    if not isinstance(value, list):
        return False
    if is_a_list:
        return any(isinstance(entry, list) for entry in value)
    return True


def _facts_by_run(facts: dict[str, Any]) -> list[RunFacts]:
    """Each run's facts, from the stored ones. Runs that agree in all of them come back as one."""
    if not facts:
        return []
    differing = {}
    for name, value in facts.items():
        if _differs_by_run(value, is_a_list=name in _LIST_FACTS):
            differing[name] = value
    n_runs = max(map(len, differing.values()), default=1)
    runs = []
    for index in range(n_runs):
        of_this_run = {name: values[index] for name, values in differing.items()}
        runs.append(RunFacts(**(facts | of_this_run)))
    return runs


def _options_in(table: Mapping[str, Any]) -> OptionsInForce:
    """The groups that a table names. An option that some runs lacked takes the others' value."""
    groups = []
    for group in every_group():
        values = {}
        for name, _, spec in group.declared():
            if name not in table:
                continue
            value = table[name]
            if _differs_by_run(value, is_a_list=bool(spec.count or spec.per_axis)):
                value = next((entry for entry in value if entry is not None), None)
            values[name] = value
        if values.keys() - {"seed", "method"}:  # several groups have a seed
            groups.append(group.of(values))
    return OptionsInForce(*groups)


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """The settings and the files that a result was made from.

    `inputs` are one run's, or those of several. `warning` says why results are `optimistic`.
    """

    settings: Settings
    inputs: RunFiles | tuple[RunFiles, ...]
    optimistic: bool | None = None
    warning: str | None = None

    @property
    def runs(self) -> tuple[RunFiles, ...]:
        """Each run's files, also where there is only one run."""
        if isinstance(self.inputs, tuple):
            return self.inputs
        return (self.inputs,)

    def provenance(self) -> "Provenance":
        """The fields of `Provenance` alone, from a record that has more."""
        values = {field.name: getattr(self, field.name) for field in fields(Provenance)}
        return Provenance(**values)
