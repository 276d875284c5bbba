"""The options of EffectiveRegressor."""

from dataclasses import dataclass

from .base import Options, choice, file_option, option
from .first_level import NoiseOptions

_USUAL = {"noise": 0.66, "autocorrelation": 0.34}  # FEAT's defaults, from Smith et al. (2007)


@dataclass(frozen=True)
class ThresholdOptions(Options):
    """required effect"""

    critical_z: float = option(
        5.3,
        "the z at which an effect counts as detected, unless --alpha is given",
        within=(0, 30),
        metavar="Z",
        may_differ=True,
    )
    alpha: float | None = option(
        None,
        "one-sided false-positive rate, in place of --critical-z",
        within=(1e-100, 0.5),
        may_differ=True,
    )
    bonferroni: int | None = option(
        None,
        "correct --alpha for this many tests",
        int,
        within=(1, 1e12),
        metavar="TESTS",
        may_differ=True,
    )
    resels: float | None = option(
        None,
        "correct --alpha by random field theory for this many resels",
        within=(1, 1e9),
        may_differ=True,
    )
    power: float | None = option(
        None,
        "chance of detection to ask for, such as 0.8; "
        "by default the threshold is reached on average",
        within=(0.5, 0.9999),
        may_differ=True,
    )
    noise: float = option(
        None,
        f"noise SD to plan with; by default a pilot's, else {_USUAL['noise']}",
        within=(1e-9, 1e9),
        metavar="PERCENT",
        may_differ=True,
    )
    autocorrelation: float = option(
        None,
        f"AR(1) coefficient to plan with; by default a pilot's, else {_USUAL['autocorrelation']}",
        within=(-0.99, 0.99),
        metavar="RHO",
        may_differ=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["_unset"] = unset = {k: v for k, v in _USUAL.items() if getattr(self, k) is None}
        vars(self).update(unset)

    def changed(self) -> list[str]:
        """A value that was given counts, also where it equals the usual one."""
        return [name for name in super().changed() if name not in vars(self)["_unset"]]


@dataclass(frozen=True)
class PlanOptions(Options):
    """planning"""

    convention: str = choice(
        "gls feat", "the paper's formula, which describes our fit, or FSL FEAT's", common=True
    )
    effect: float | None = option(
        None,
        "also give the power for an effect of this size, and the scan length that it needs",
        within=(1e-6, 1e6),
        metavar="PERCENT",
        common=True,
    )
    pilot: str | None = file_option(
        "a BOLD run whose noise to plan with, as the fit would model it"
    )
    pilot_events: str | None = file_option("its events; without them, any response counts as noise")
    pilot_mask: str | None = file_option("the voxels of --pilot to use")


@dataclass(frozen=True)
class SweepOptions(Options):
    """sweep"""

    sweep: str | None = option(
        None, "a setting to vary", str, choices=("block-period", "rest", "tr", "high-pass")
    )
    sweep_values: tuple[float, ...] = option((), "its values", count="+", metavar="SECONDS")


PLAN_OPTIONS = (ThresholdOptions, PlanOptions, SweepOptions, NoiseOptions)
