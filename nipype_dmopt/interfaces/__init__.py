"""The public Nipype interfaces. Each calls one step, or runs one of `graphs` in its folder."""

from .adaptive import AdaptiveSPM
from .effective import EffectiveRegressor
from .lowrank import LowRankGLM
from .optimizer import DesignOptimizer
from .trials import TrialEstimates

__all__ = ["AdaptiveSPM", "DesignOptimizer", "EffectiveRegressor", "LowRankGLM", "TrialEstimates"]
