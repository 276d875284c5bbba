"""The options of single-trial estimates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import ExitCode, InputError
from .base import NoEffectRule, Options, OptionsInForce, choice, flag_of, names_idle
from .checks import (
    LEARNING_GROUPS,
    SHAPE_OPTIONS,
    checked_options,
    refuse_idle_learning,
    refuse_overridden,
    unused_by,
)


@dataclass(frozen=True)
class TrialMethodOptions(Options):
    """method"""

    method: str = choice(
        "adaptive canonical local",
        "'adaptive' learns one shape from other data, 'canonical' assumes it, and 'local' learns a "
        "response for each location",
        common=True,
    )


@dataclass(frozen=True)
class TrialOptions(Options):
    """single trials"""

    estimator: str = choice(
        "lss lsa", "a model for each trial, or all trials in one", common=("trials",)
    )
    other_trials: str = choice(
        "by-timing pooled by-condition",
        "under lss, model the other trials as one for each kind that their timing shows, all as "
        "one, or by condition, which lets labels inform the estimates",
    )


TRIAL_OPTIONS: tuple[type[Options], ...] = (TrialMethodOptions, TrialOptions, *SHAPE_OPTIONS)
NOT_FOR_TRIALS = names_idle(NoEffectRule.IN_TRIALS, TRIAL_OPTIONS)


def trial_options(values: Mapping[str, Any]) -> OptionsInForce:
    """All options of single-trial estimates; refuses one that would be ignored."""
    options = checked_options(values, TRIAL_OPTIONS)
    method = options[TrialMethodOptions].method
    changed = options.changed(*TRIAL_OPTIONS)

    causes = {}  # for each option that would be ignored, why
    for name, spec in changed.items():
        if NoEffectRule.IN_TRIALS in spec.idle:
            causes[name] = "does not apply to single trials"
    if method == "canonical":
        for name in unused_by("canonical", options, *LEARNING_GROUPS):
            causes[name] = "needs --method adaptive"
    if options[TrialOptions].estimator == "lsa" and "other_trials" in changed:
        causes["other_trials"] = "needs --estimator lss"
    if causes:
        name, cause = next(iter(causes.items()))
        raise InputError(f"{flag_of(name)} {cause}.", ExitCode.USAGE)

    refuse_idle_learning(options, method)
    refuse_overridden(options)
    return options
