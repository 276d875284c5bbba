"""Rules that tie the options of a first-level analysis together."""

from collections.abc import Mapping
from typing import Any

from ..errors import ExitCode, InputError, listing
from .adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from .base import NoEffectRule, Options, OptionsInForce, flag_of, names_idle, option_names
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

# The groups that each kind of analysis takes, in the order of its help.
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
LEARNING_GROUPS = (LearningOptions, AdaptiveOptions)

_PERMUTATION_CORRECTIONS = ("max", "cluster", "tfce")


def checked_options(values: Mapping[str, Any], groups: tuple[type[Options], ...]) -> OptionsInForce:
    """The options of `groups`; refuses a name that none of them has."""
    unknown_names = set(values) - set(option_names(groups))
    if unknown_names:
        raise InputError(
            f"There is no model option {listing(sorted(unknown_names))}. "
            "Files and contrasts go to the workflow's inputnode.",
            ExitCode.USAGE,
        )
    return OptionsInForce.of(values, groups)


def unused_by(
    method: str, options: OptionsInForce, *groups: type[Options]
) -> dict[str, tuple[str, ...]]:
    """The options that are set and that the `method` would ignore, with the methods they need."""
    unused = {}
    for name, spec in options.changed(*groups).items():
        if spec.methods and method not in spec.methods:
            unused[name] = spec.methods
    return unused


def _refuse_unused_by_method(options: OptionsInForce) -> None:
    method = options[MethodOptions].method
    unused = unused_by(method, options, *FIRST_LEVEL_OPTIONS)
    for name, methods in unused.items():
        raise InputError(f"{flag_of(name)} needs --method {' or '.join(methods)}.", ExitCode.USAGE)


def needing_one_shape(options: OptionsInForce) -> list[str]:
    """The options that are set, and mean nothing where each location has its own response."""
    return list(unused_by("local", options, *LEARNING_GROUPS))


def refuse_idle_learning(options: OptionsInForce, method: str) -> None:
    """Refuse an option of learning that the `method` would ignore."""
    if method != "local":
        return
    for name in needing_one_shape(options):
        raise InputError(f"{flag_of(name)} needs --method adaptive.", ExitCode.USAGE)


def refuse_overridden(options: OptionsInForce) -> None:
    """Refuse an option that another one overrides."""
    changed_in_family = options[FamilyOptions].changed()
    overridden_by = {
        "infusion": [name for name in changed_in_family if name != "snr"],
        "snr": ["keep_z"],
        "hrf_table": ["hrf_family", "hrf_spread"],
        "hrf_family": ["hrf_spread"],
        "shape": names_idle(NoEffectRule.WITH_A_SHAPE, LEARNING_GROUPS),
    }
    changed = options.changed(FamilyOptions, BasisOptions, *LEARNING_GROUPS)
    for winner in changed:
        for loser in changed:
            if loser in overridden_by.get(winner, ()):
                message = f"{flag_of(loser)} has no effect with {flag_of(winner)}. Leave one out."
                raise InputError(message, ExitCode.USAGE)


def _refuse_idle_basis(basis: BasisOptions, method: str) -> None:
    """Refuse an option of the FIR basis or of an infusion that lacks its partner."""
    changed = basis.changed()
    if "fir_length" in changed and basis.hrf != "fir":
        raise InputError("--fir-length needs --hrf fir.", ExitCode.USAGE)
    if "drift_order" in changed and not basis.infusion:
        raise InputError("--drift-order needs --infusion; see --high-pass.", ExitCode.USAGE)
    has_delays = bool(basis.infusion_delays)
    needs_delays = bool(basis.infusion) and method == "optimized"
    if has_delays != needs_delays:
        raise InputError(
            "--infusion-delays and --infusion go together under --method optimized; "
            "--method canonical takes --infusion alone.",
            ExitCode.USAGE,
        )


def first_level_options(values: Mapping[str, Any]) -> OptionsInForce:
    """All options of a first-level analysis; refuses one that would be ignored."""
    options = checked_options(values, FIRST_LEVEL_OPTIONS)
    _refuse_unused_by_method(options)
    refuse_overridden(options)
    _refuse_idle_basis(options[BasisOptions], options[MethodOptions].method)
    return options


def check_correction_options(options: CorrectionOptions) -> None:
    """Refuse an option that the chosen correction would ignore."""
    corrections_using = {
        "fdr": ("fdr",),
        "cluster_threshold": ("cluster",),
        "correction": ("fdr", *_PERMUTATION_CORRECTIONS),
    }
    for name in options.changed():
        corrections = corrections_using.get(name, _PERMUTATION_CORRECTIONS)
        if options.correction not in corrections:
            message = f"{flag_of(name)} needs --correction {' or '.join(corrections)}."
            raise InputError(message, ExitCode.USAGE)


def without_low_rank(values: Mapping[str, Any]) -> dict[str, Any]:
    """The options that the tests of whole responses use."""
    idle_names = names_idle(NoEffectRule.IN_TESTS, LOW_RANK_OPTIONS)
    return {name: value for name, value in values.items() if name not in idle_names}


def check_comparison(options: OptionsInForce, *, has_conditions: bool) -> None:
    """Refuse a comparison that asks nothing, and an option that it would ignore."""
    tests = options[ResponseTestOptions]
    if not tests.test and not has_conditions:
        raise InputError("Give --test NAME=EXPRESSION, or --conditions A B.", ExitCode.USAGE)

    needs = {}  # for each option that would be ignored, what it lacks
    if not tests.test:
        needs = dict.fromkeys(tests.changed(), "--test")
    elif tests.covariate_columns and not tests.covariates:
        needs["covariate_columns"] = "--covariates"
    elif not has_conditions:
        for name, spec in options.changed(*LOW_RANK_OPTIONS).items():
            if NoEffectRule.IN_TESTS in spec.idle:
                needs[name] = "two conditions to compare"

    low_rank = options[LowRankOptions]
    if "cluster_threshold" in low_rank.changed() and low_rank.correction != "cluster":
        needs["cluster_threshold"] = "--correction cluster"
    has_permutations = low_rank.selection == "permutation" or bool(tests.test)
    if low_rank.correction != "max" and not has_permutations:
        needs["correction"] = "--selection permutation"
    if needs:
        sentences = [f"{flag_of(name)} needs {need}." for name, need in needs.items()]
        raise InputError(" ".join(sentences), ExitCode.USAGE)
