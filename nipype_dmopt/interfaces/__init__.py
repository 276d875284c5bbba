"""Thin Nipype interfaces: each reads files, calls one step, and names what it wrote."""

from .adaptive import AdaptiveSPM
from .effective import EffectiveRegressor
from .lowrank import LowRankGLM
from .optimizer import DesignOptimizer
from .trials import TrialEstimates

__all__ = ["AdaptiveSPM", "DesignOptimizer", "EffectiveRegressor", "LowRankGLM", "TrialEstimates"]
