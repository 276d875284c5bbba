"""First-level fMRI analysis that does not assume one haemodynamic response."""

from typing import TYPE_CHECKING

from ._version import __version__
from .errors import InputError
from .on_first_use import importer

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
# So `dmopt --help` does not wait for Nipype.
__getattr__ = importer(__name__, dict.fromkeys(__all__, ".interfaces") | _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
