"""Nipype interfaces. A public one runs a whole method, and the others each one of its stages."""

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
