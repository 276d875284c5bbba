"""The summary.json of `dmopt group`.

A *term* is one question that is asked of each first-level contrast: "mean", "groups", "within",
"interaction", or a covariate's name.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from ...options.base import OptionsInForce
from ...options.first_level import DataOptions
from ...options.group import CorrectionOptions
from .responses import Cohort
from .summaries import MapsSummary


@dataclass(frozen=True, kw_only=True)
class TermResult:
    """One term's test of one contrast. Its maps lie in `folder`, relative to the summary."""

    contrast: str
    term: str
    folder: str
    effects: Sequence[str]  # in words, what each of its effect maps estimates
    kind: str  # "t" or "F"
    dof: float
    subjects: int
    survivors: int  # how many locations pass the correction
    peak_z: float
    peak: str  # the strongest location's position, as text
    least_corrected_p: float


@dataclass(frozen=True, kw_only=True)
class GroupAnalysisSummary(MapsSummary):
    """The summary of a group analysis, with a result for each term and contrast.

    `methods` is a paragraph and its references. `unit` is that of the effects, in words.
    """

    KIND: ClassVar[str] = "group-analysis"

    cohort: Cohort
    terms: Sequence[TermResult]
    correction: CorrectionOptions
    group_variances: str  # the value of --group-variances
    permutations: int | None  # the number of sign flips, if any were made
    unit: str
    methods: Sequence[str]
    meshes: tuple[str, ...]  # the paths of any surface meshes
    inputs: Sequence[str]  # the paths of the first-level summaries

    def options(self) -> OptionsInForce:
        """The one option that is needed to read the maps: their meshes."""
        return OptionsInForce(DataOptions(surface=self.meshes))
