"""The options of single-trial estimates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import ExitCode, InputError
from .base import NoEffectRule, Options, OptionsInForce, choice, flag_of, names_idle
from .checks import (
    OF_LEARNING,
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
        "learn one shape from other data, assume it, or learn a response for each location",
        common=True,
    )


@dataclass(frozen=True)
class TrialOptions(Options):
    """single trials"""

    estimator: str = choice("lss lsa", "a model for each trial, or all trials in one")
    other_trials: str = choice(
        "by-timing pooled by-condition",
        "under lss, model the other trials as one for each kind that their timing shows, all as "
        "one, or by condition, which lets labels inform the estimates",
    )


TRIAL_OPTIONS: tuple[type[Options], ...] = (TrialMethodOptions, TrialOptions, *SHAPE_OPTIONS)
NOT_FOR_TRIALS = names_idle(NoEffectRule.IN_TRIALS, TRIAL_OPTIONS)


def trial_options(given: Mapping[str, Any]) -> OptionsInForce:
    """All options of single-trial estimates; refuses one that would be ignored."""
    options = checked_options(given, TRIAL_OPTIONS)
    own = options[TrialOptions]
    changed = options.changed(*TRIAL_OPTIONS)
    unused = [name for name, spec in changed.items() if NoEffectRule.IN_TRIALS in spec.idle]
    idle = dict.fromkeys(unused, "does not apply to single trials")
    if options[TrialMethodOptions].method == "canonical":
        unused = list(unused_by("canonical", options, *OF_LEARNING))
        idle |= dict.fromkeys(unused, "needs --method adaptive")
    if own.estimator == "lsa" and "other_trials" in changed:
        idle["other_trials"] = "needs --estimator lss"
    for name, cause in idle.items():
        raise InputError(f"{flag_of(name)} {cause}.", ExitCode.USAGE)
    refuse_idle_learning(options, options[TrialMethodOptions].method)
    refuse_overridden(options)
    return options
