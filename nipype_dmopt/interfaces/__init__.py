"""Nipype interfaces. A public one runs a whole method, and the others each one of its stages."""

from typing import TYPE_CHECKING

from ..on_first_use import importer

if TYPE_CHECKING:
    from .adaptive import AdaptiveSPM
    from .effective import EffectiveRegressor
    from .group import GroupAnalysis
    from .lowrank import LowRankGLM
    from .optimizer import DesignOptimizer
    from .schedule import ScheduleOptimizer
    from .trials import TrialEstimates

__all__ = [
    "AdaptiveSPM",
    "DesignOptimizer",
    "EffectiveRegressor",
    "GroupAnalysis",
    "LowRankGLM",
    "ScheduleOptimizer",
    "TrialEstimates",
]

_HOMES = {
    "AdaptiveSPM": ".adaptive",
    "EffectiveRegressor": ".effective",
    "GroupAnalysis": ".group",
    "LowRankGLM": ".lowrank",
    "DesignOptimizer": ".optimizer",
    "ScheduleOptimizer": ".schedule",
    "TrialEstimates": ".trials",
}
__getattr__ = importer(__name__, _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
