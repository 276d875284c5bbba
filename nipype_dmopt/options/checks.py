"""Rules that tie the options of a first-level analysis together."""

from collections.abc import Mapping
from typing import Any

from ..errors import ExitCode, InputError, listing
from .adaptive import AdaptiveOptions, LearningOptions
from .base import Options, flag_of
from .effective import ThresholdOptions
from .first_level import (
    RUN_OPTIONS,
    BasisOptions,
    ConfoundOptions,
    DataOptions,
    ExportOptions,
    FamilyOptions,
    MethodOptions,
    NoiseOptions,
    TimingOptions,
)
from .lowrank import LowRankOptions, SplineOptions

FIRST_LEVEL_OPTIONS: tuple[type[Options], ...] = (
    MethodOptions,
    *RUN_OPTIONS,
    DataOptions,
    NoiseOptions,
    FamilyOptions,
    LearningOptions,
    AdaptiveOptions,
    ThresholdOptions,
    ExportOptions,
)
LOW_RANK_OPTIONS: tuple[type[Options], ...] = (
    LowRankOptions,
    SplineOptions,
    TimingOptions,
    ConfoundOptions,
    DataOptions,
    NoiseOptions,
)
OPTIMIZING, LEARNING = ("optimized", "hybrid"), ("adaptive", "hybrid")


def checked_values(given: Mapping[str, Any], groups: tuple[type[Options], ...]) -> dict[str, Any]:
    """The values of all options in `groups`; refuses a name that none of them has."""
    known = {name for group in groups for name, _, _ in group.declared()}
    if unknown := sorted(set(given) - known):
        raise InputError(
            f"There is no model option {listing(unknown)}. Files and contrasts go to the "
            "workflow's inputnode.",
            ExitCode.USAGE,
        )
    return {name: value for group in groups for name, value in group.of(given).values().items()}


def changed_options(group: type[Options], values: Mapping[str, Any]) -> list[str]:
    chosen = group.of(values)
    return [name for name, default, _ in group.declared() if getattr(chosen, name) != default]


def _refuse_idle(values: Mapping[str, Any], family: list[str], basis: list[str]) -> None:
    """Refuse an option that another one overrides."""
    learning = changed_options(LearningOptions, values) + changed_options(AdaptiveOptions, values)
    overridden = {
        "infusion": [name for name in family if name != "snr"],
        "snr": ["keep_z"],
        "hrf_table": ["hrf_family", "hrf_spread"],
        "hrf_family": ["hrf_spread"],
        "shape": [
            name for name in learning if name not in ("shape", "parcels", "inference", "seed")
        ],
    }
    changed = [*family, *basis, *learning]
    for winner in (name for name in changed if name in overridden):
        for loser in (name for name in changed if name in overridden[winner]):
            raise InputError(
                f"{flag_of(loser)} has no effect with {flag_of(winner)}. Leave one out.",
                ExitCode.USAGE,
            )
    if "fir_length" in basis and values["hrf"] != "fir":
        raise InputError("--fir-length needs --hrf fir.", ExitCode.USAGE)


def first_level_values(given: Mapping[str, Any]) -> dict[str, Any]:
    """The values of all options; refuses one that the chosen method would ignore."""
    values = checked_values(given, FIRST_LEVEL_OPTIONS)
    needs: dict[str, tuple[str, ...]] = {
        name: methods
        for group, methods in (
            (FamilyOptions, OPTIMIZING),
            (LearningOptions, LEARNING),
            (AdaptiveOptions, LEARNING),
        )
        for name in changed_options(group, values)
        if name != "seed"
    }
    basis = changed_options(BasisOptions, values)
    needs |= {"hrf": ("canonical",)} if "hrf" in basis else {}
    needs |= {"infusion": ("optimized", "canonical")} if "infusion" in basis else {}
    family = changed_options(FamilyOptions, values)
    needs |= {name: ("optimized",) for name in family if name in ("hrf_family", "hrf_table")}
    for name, methods in needs.items():
        if values["method"] not in methods:
            raise InputError(
                f"{flag_of(name)} needs --method {' or '.join(methods)}.", ExitCode.USAGE
            )
    _refuse_idle(values, family, basis)
    if ("infusion_delays" in basis) != ("infusion" in basis and values["method"] == "optimized"):
        raise InputError(
            "--infusion-delays and --infusion go together under --method optimized; "
            "--method canonical takes --infusion alone.",
            ExitCode.USAGE,
        )
    return values
