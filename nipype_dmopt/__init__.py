"""First-level fMRI analysis that does not assume one haemodynamic response."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import InputError

if TYPE_CHECKING:
    from .interfaces import (
        AdaptiveSPM,
        DesignOptimizer,
        EffectiveRegressor,
        GroupAnalysis,
        LowRankGLM,
        ScheduleOptimizer,
        TrialEstimates,
    )
    from .library import FirstLevelModel
    from .methods.effective.regressor import reformulate
    from .steps.optimizer.basis import convolve_basis
    from .steps.simulate import write_demo_study

__all__ = [
    "AdaptiveSPM",
    "DesignOptimizer",
    "EffectiveRegressor",
    "FirstLevelModel",
    "GroupAnalysis",
    "InputError",
    "LowRankGLM",
    "ScheduleOptimizer",
    "TrialEstimates",
    "__version__",
    "convolve_basis",
    "reformulate",
    "write_demo_study",
]

_HOMES = {
    "FirstLevelModel": ".library",
    "reformulate": ".methods.effective.regressor",
    "convolve_basis": ".steps.optimizer.basis",
    "write_demo_study": ".steps.simulate",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `dmopt --help` does not wait for Nipype."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, ".interfaces"), __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
