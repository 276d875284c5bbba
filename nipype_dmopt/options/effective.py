"""The options of EffectiveRegressor."""

from dataclasses import dataclass

from .base import Options, choice, file_option, option
from .first_level import NoiseOptions

USUAL_NOISE = {"noise": 0.66, "autocorrelation": 0.34}  # FEAT's defaults, from Smith et al. (2007)
_CRITICAL_Z = 5.3  # a convention, for a threshold that is corrected for a whole brain
CANNOT_COMPARE = (
    "The figures of Smith et al. (2007) and of FEAT follow. Their unit, the effective regressor's "
    "height, shrinks with a bad design, so they cannot compare designs."
)


@dataclass(frozen=True)
class ThresholdOptions(Options):
    """required effect"""

    critical_z: float = option(
        _CRITICAL_Z,
        "the z at which an effect counts as detected, unless --alpha is given",
        within=(0, 30),
        metavar="Z",
        may_differ=True,
    )
    alpha: float | None = option(
        None,
        f"one-sided false-positive rate, in place of --critical-z (by default {_CRITICAL_Z})",
        within=(1e-100, 0.5),
        common=("plan",),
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
        f"noise SD to plan with; by default a pilot's, else {USUAL_NOISE['noise']}",
        within=(1e-9, 1e9),
        metavar="PERCENT",
        common=("plan",),
        may_differ=True,
    )
    autocorrelation: float = option(
        None,
        "AR(1) coefficient to plan with; by default a pilot's, else "
        f"{USUAL_NOISE['autocorrelation']}",
        within=(-0.99, 0.99),
        metavar="RHO",
        may_differ=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        # Both are declared with None, so that a value that was given can be told from none: it
        # wins over a pilot's. They go through `vars`, since the dataclass is frozen.
        unset = {}
        for name, usual_value in USUAL_NOISE.items():
            if getattr(self, name) is None:
                unset[name] = usual_value
        vars(self)["_unset"] = unset
        vars(self).update(unset)

    def changed(self) -> list[str]:
        """The names of the changed options. A noise that was given counts, even the usual one."""
        unset = vars(self)["_unset"]
        return [name for name in super().changed() if name not in unset]


@dataclass(frozen=True)
class PlanOptions(Options):
    """planning"""

    convention: str = choice(
        "gls feat", "the paper's formula, which describes our fit, or FSL FEAT's"
    )
    trial_effect: float | None = option(
        None,
        "also give the power for this peak of one trial's response, or contrast of such peaks, and "
        "the scan length that it needs",
        within=(1e-6, 1e6),
        metavar="PERCENT",
        common=True,
    )
    between_sd: float | None = option(
        None,
        "the SD of that effect between subjects, for the power of a group test and the subjects "
        "that it needs",
        within=(0, 1e6),
        metavar="PERCENT",
        common=True,
    )
    subjects: int = option(
        20, "subjects in the group test", int, within=(2, 1e6), metavar="N", common=True
    )
    earlier: str | None = option(
        None,
        "an output folder of 'dmopt group', which supplies the effect, its SD and the noise",
        str,
        metavar="DIR",
    )
    earlier_mask: str | None = file_option("its locations to use; by default those that passed")
    effect: float | None = option(
        None,
        "as --trial-effect, but as the effective regressor's height, which cannot compare designs",
        within=(1e-6, 1e6),
        metavar="PERCENT",
    )
    pilot: str | None = file_option(
        "a BOLD run whose noise to plan with, as the fit would model it", common=True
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
