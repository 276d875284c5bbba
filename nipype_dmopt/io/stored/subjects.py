"""What LowRankGLM, which compares two conditions' responses, stores of a subject.

The three records read the same file, and each loads more of it than the one before.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from ...arrays import Array
from ...glm.normal_equations import NormalEquations
from .provenance import Provenance


@dataclass(frozen=True, kw_only=True)
class SubjectHeader(Provenance):
    """What is known of a subject without loading an array.

    `names` are all conditions, with the compared pair first. `duration` is the median of the pair's
    trials, in seconds. `bold` has the first run's files, and `notes` are warnings.
    """

    KIND: ClassVar[str] = "statistics"

    names: Sequence[str]
    bold: tuple[str, ...]
    duration: float
    notes: Sequence[str]


@dataclass(frozen=True, kw_only=True)
class SubjectVoxels(SubjectHeader):
    """A subject's header, with the `locations` that all runs have and the first run's `mean`."""

    locations: Array
    mean: Array


@dataclass(frozen=True, kw_only=True)
class StoredStatistics(SubjectVoxels):
    """All that is kept of a subject, with the normal equations at their locations."""

    statistics: NormalEquations
