"""The callbacks by which a long computation says how far it is."""

from collections.abc import Callable

Progress = Callable[[float], object]  # is told the share that is done
StageProgress = Callable[[str, float], object]  # is told the stage, and its share that is done
