"""Workflow builders. Each workflow has an `inputnode` and an `outputnode`."""

from typing import TYPE_CHECKING

from ..on_first_use import importer

if TYPE_CHECKING:
    from .adaptive import init_study_shape_wf
    from .first_level import init_first_level_wf
    from .lowrank import init_low_rank_wf
    from .trials import init_trials_wf

__all__ = ["init_first_level_wf", "init_low_rank_wf", "init_study_shape_wf", "init_trials_wf"]

_HOMES = {
    "init_study_shape_wf": ".adaptive",
    "init_first_level_wf": ".first_level",
    "init_low_rank_wf": ".lowrank",
    "init_trials_wf": ".trials",
}
__getattr__ = importer(__name__, _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
