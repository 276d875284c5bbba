"""The options of single-trial estimates."""

from dataclasses import dataclass

from .base import Options, choice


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
