"""Rules that tie the options of a first-level analysis together."""

from collections.abc import Mapping
from typing import Any

from ..errors import ExitCode, InputError, listing
from .adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from .base import NoEffectRule, Options, OptionsInForce, flag_of, names_idle
from .effective import ThresholdOptions
from .first_level import (
    RUN_OPTIONS,
    BasisOptions,
    ClusterOptions,
    CombineOptions,
    ConfoundOptions,
    DataOptions,
    DenoiseOptions,
    ExportOptions,
    FamilyOptions,
    MethodOptions,
    NoiseOptions,
    TimingOptions,
)
from .group import CorrectionOptions
from .lowrank import LowRankOptions, SplineOptions
from .responses import ResponseTestOptions

FIRST_LEVEL_OPTIONS: tuple[type[Options], ...] = (
    MethodOptions,
    *RUN_OPTIONS,
    DataOptions,
    NoiseOptions,
    CombineOptions,
    DenoiseOptions,
    FamilyOptions,
    LearningOptions,
    AdaptiveOptions,
    ThresholdOptions,
    ClusterOptions,
    ExportOptions,
)
LOW_RANK_OPTIONS: tuple[type[Options], ...] = (
    ResponseTestOptions,
    LowRankOptions,
    SplineOptions,
    TimingOptions,
    ConfoundOptions,
    DataOptions,
    NoiseOptions,
    CombineOptions,
    DenoiseOptions,
)
SHAPE_OPTIONS: tuple[type[Options], ...] = (
    LearningOptions,
    AdaptiveOptions,
    TimingOptions,
    ConfoundOptions,
    DataOptions,
    NoiseOptions,
    DenoiseOptions,
)
STUDY_SHAPE_OPTIONS: tuple[type[Options], ...] = (LearningMethodOptions, *SHAPE_OPTIONS)
OF_LEARNING = (LearningOptions, AdaptiveOptions)


def checked_options(given: Mapping[str, Any], groups: tuple[type[Options], ...]) -> OptionsInForce:
    """The options of `groups`; refuses a name that none of them has."""
    known = {name for group in groups for name, _, _ in group.declared()}
    if unknown := sorted(set(given) - known):
        raise InputError(
            f"There is no model option {listing(unknown)}. "
            "Files and contrasts go to the workflow's inputnode.",
            ExitCode.USAGE,
        )
    return OptionsInForce.of(given, groups)


def unused_by(
    method: str, options: OptionsInForce, *groups: type[Options]
) -> dict[str, tuple[str, ...]]:
    """The options that are set and that the `method` would ignore, with the methods they need."""
    needs = {name: spec.methods for name, spec in options.changed(*groups).items()}
    return {name: methods for name, methods in needs.items() if methods and method not in methods}


def _refuse_for_the_method(options: OptionsInForce) -> None:
    unused = unused_by(options[MethodOptions].method, options, *FIRST_LEVEL_OPTIONS)
    for name, methods in unused.items():
        raise InputError(f"{flag_of(name)} needs --method {' or '.join(methods)}.", ExitCode.USAGE)


def for_one_shape(options: OptionsInForce) -> list[str]:
    """The options that are set, and mean nothing where each location has its own response."""
    return list(unused_by("local", options, *OF_LEARNING))


def refuse_idle_learning(options: OptionsInForce, method: str) -> None:
    """Refuse an option of learning that the `method` would ignore."""
    for name in for_one_shape(options) if method == "local" else ():
        raise InputError(f"{flag_of(name)} needs --method adaptive.", ExitCode.USAGE)


def refuse_overridden(options: OptionsInForce) -> None:
    """Refuse an option that another one overrides."""
    family, learning = options[FamilyOptions].changed(), options.changed(*OF_LEARNING)
    overridden = {
        "infusion": [name for name in family if name != "snr"],
        "snr": ["keep_z"],
        "hrf_table": ["hrf_family", "hrf_spread"],
        "hrf_family": ["hrf_spread"],
        "shape": names_idle(NoEffectRule.WITH_A_SHAPE, OF_LEARNING),
    }
    changed = [*family, *options[BasisOptions].changed(), *learning]
    for winner in (name for name in changed if name in overridden):
        for loser in (name for name in changed if name in overridden[winner]):
            message = f"{flag_of(loser)} has no effect with {flag_of(winner)}. Leave one out."
            raise InputError(message, ExitCode.USAGE)


def first_level_options(given: Mapping[str, Any]) -> OptionsInForce:
    """All options of a first-level analysis; refuses one that would be ignored."""
    options = checked_options(given, FIRST_LEVEL_OPTIONS)
    _refuse_for_the_method(options)
    refuse_overridden(options)
    basis, method = options[BasisOptions], options[MethodOptions].method
    if "fir_length" in basis.changed() and basis.hrf != "fir":
        raise InputError("--fir-length needs --hrf fir.", ExitCode.USAGE)
    if "drift_order" in basis.changed() and not basis.infusion:
        raise InputError("--drift-order needs --infusion; see --high-pass.", ExitCode.USAGE)
    if bool(basis.infusion_delays) != bool(basis.infusion and method == "optimized"):
        raise InputError(
            "--infusion-delays and --infusion go together under --method optimized; "
            "--method canonical takes --infusion alone.",
            ExitCode.USAGE,
        )
    return options


def check_correction_options(options: CorrectionOptions) -> None:
    """Refuse an option that the chosen correction would ignore."""
    flips = ("max", "cluster", "tfce")
    users = {"fdr": ("fdr",), "cluster_threshold": ("cluster",), "correction": ("fdr", *flips)}
    for name in options.changed():
        if options.correction not in (needed := users.get(name, flips)):
            message = f"{flag_of(name)} needs --correction {' or '.join(needed)}."
            raise InputError(message, ExitCode.USAGE)


def without_low_rank(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that the tests of whole responses use."""
    idle = names_idle(NoEffectRule.IN_TESTS, LOW_RANK_OPTIONS)
    return {name: value for name, value in given.items() if name not in idle}


def check_comparison(options: OptionsInForce, *, has_conditions: bool) -> None:
    """Refuse a comparison that asks nothing, and an option that it would ignore."""
    tests, idle = options[ResponseTestOptions], {}
    if not tests.test and not has_conditions:
        raise InputError("Give --test NAME=EXPRESSION, or --conditions A B.", ExitCode.USAGE)
    if not tests.test:
        idle = dict.fromkeys(tests.changed(), "--test")
    elif tests.covariate_columns and not tests.covariates:
        idle = {"covariate_columns": "--covariates"}
    elif not has_conditions:
        changed = options.changed(*LOW_RANK_OPTIONS).items()
        unused = [name for name, spec in changed if NoEffectRule.IN_TESTS in spec.idle]
        idle = dict.fromkeys(unused, "two conditions to compare")
    flips = options[LowRankOptions]
    if "cluster_threshold" in flips.changed() and flips.correction != "cluster":
        idle["cluster_threshold"] = "--correction cluster"
    if flips.correction != "max" and flips.selection != "permutation" and not tests.test:
        idle["correction"] = "--selection permutation"
    for name, needed in idle.items():
        raise InputError(f"{flag_of(name)} needs {needed}.", ExitCode.USAGE)
