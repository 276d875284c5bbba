"""A checked run, and its masked data, as they pass between steps."""

from dataclasses import dataclass, replace
from typing import ClassVar

from ...arrays import Array
from ...model.contrasts import Contrast
from ...model.design import Experiment
from ...options.first_level import DataOptions
from .provenance import RunFiles, Settings


@dataclass(frozen=True)
class Run:
    """Everything about a run but its voxels. `stamps` change when its images do."""

    KIND: ClassVar[str] = "run"

    bold: tuple[str, ...]
    masks: tuple[str, ...]
    experiment: Experiment
    contrasts: tuple[Contrast, ...]
    settings: Settings
    inputs: RunFiles
    notes: tuple[str, ...]
    stamps: tuple[list[int] | None, ...] = ()
    atlas: str | None = None
    displacement: Array | None = None
    index: int = 0  # among the runs that were given, some of which may have been left out

    def signed(self, signature: str | None) -> RunFiles:
        """The run's files with the `signature` of its series, known once that has been read."""
        return replace(self.inputs, signature=signature)


@dataclass(frozen=True)
class KeptSeries:
    """A masked run that waits on disk, as float32 rows `stride` values apart, in a file beside."""

    KIND: ClassVar[str] = "series"

    stride: int
    locations: Array
    mean: Array
    notes: list[str]
    options: DataOptions
    has_fault: bool = False
    signature: str | None = None
