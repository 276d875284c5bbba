"""Workflow builders. Each workflow has an `inputnode` and an `outputnode`."""

from .adaptive import init_study_shape_wf
from .first_level import init_first_level_wf
from .lowrank import init_low_rank_wf
from .trials import init_trials_wf

__all__ = ["init_first_level_wf", "init_low_rank_wf", "init_study_shape_wf", "init_trials_wf"]
