"""The summary.json of `dmopt group`."""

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
    """One term's test of one contrast, whose maps lie in `folder`.

    `effects` says what each map of its effect is. `survivors` counts the locations that pass.
    """

    contrast: str
    term: str
    folder: str
    effects: Sequence[str]
    kind: str
    dof: float
    subjects: int
    survivors: int
    peak_z: float
    peak: str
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
    group_variances: str
    permutations: int | None
    unit: str
    methods: Sequence[str]
    meshes: tuple[str, ...]
    inputs: Sequence[str]

    def options(self) -> OptionsInForce:
        """The one option that is needed to read the maps: their meshes."""
        return OptionsInForce(DataOptions(surface=self.meshes))
