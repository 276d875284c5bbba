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
    """Everything about a run but its voxels. `notes` are warnings.

    `stamps` are the sizes and times of its image files. They make this record change when an image
    does, so that no stale result is reused.
    """

    KIND: ClassVar[str] = "run"

    bold: tuple[str, ...]
    masks: tuple[str, ...]
    experiment: Experiment
    contrasts: tuple[Contrast, ...]
    settings: Settings
    inputs: RunFiles
    notes: tuple[str, ...]
    stamps: tuple[list[int] | None, ...] = ()
    atlas: str | None = None  # the path of a label image, within whose regions the run is averaged
    displacement: Array | None = None  # of the head at each volume, in mm
    index: int = 0  # among the runs that were given, some of which may have been left out

    def signed(self, signature: str | None) -> RunFiles:
        """The run's files with its `signature`, which is known only once the voxels are read."""
        return replace(self.inputs, signature=signature)


@dataclass(frozen=True)
class KeptSeries:
    """A masked run that waits on disk between steps.

    Its values lie in a file beside this record, as one float32 row a volume. The rows start
    `stride` values apart, and the first values of each are those of the `locations`.
    """

    KIND: ClassVar[str] = "series"

    stride: int
    locations: Array  # indices into a map of the whole space
    mean: Array  # the mean signal at each of them
    notes: list[str]  # warnings
    options: DataOptions
    has_fault: bool = False  # whether one of the `notes` is about the whole series
    signature: str | None = None  # a code made from its noise, to find copies of one scan
