"""What LowRankGLM keeps of a subject."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from ...arrays import Array
from ...glm.normal_equations import NormalEquations
from .provenance import Provenance


@dataclass(frozen=True, kw_only=True)
class SubjectHeader(Provenance):
    """`names` are all conditions, with the compared pair first; `duration` is the pair's."""

    KIND: ClassVar[str] = "statistics"

    names: Sequence[str]
    bold: tuple[str, ...]
    duration: float
    notes: Sequence[str]


@dataclass(frozen=True, kw_only=True)
class SubjectVoxels(SubjectHeader):
    locations: Array
    mean: Array


@dataclass(frozen=True, kw_only=True)
class StoredStatistics(SubjectVoxels):
    statistics: NormalEquations
