"""The kinds of summary.json: of runs, of a group, of a comparison and of a plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from ...model.contrasts import Contrast
from ...options.base import OptionsInForce
from ...options.group import CorrectionOptions
from .provenance import Provenance, Settings

SUMMARY = "summary.json"


@dataclass(frozen=True, kw_only=True)
class MapsSummary:
    """What every summary of maps has."""

    KIND: ClassVar[str]

    voxels: int
    extension: str
    warnings: Sequence[str]

    def options(self) -> OptionsInForce:
        """The options under which the runs were fitted."""
        assert isinstance(self, Provenance)
        return self.settings.options


@dataclass(frozen=True)
class PlannedContrast:
    """What the design alone says of a t contrast.

    `error` is its standard error in noise SDs, and `ordinary_error` that without added columns.
    For an effect of 1, `height` is its effective regressor's and `reach` its conditions' own.
    """

    error: float
    ordinary_error: float
    height: float
    reach: float


@dataclass(frozen=True, kw_only=True)
class ContrastResult:
    """A contrast as it was tested. A run's has its `peak_location`, and that of several `runs`."""

    name: str
    rows: tuple[Mapping[str, float], ...]
    kind: str
    run_weights: tuple[float, ...] | None
    label: str
    rank: int
    dof: float
    peak_z: float
    critical_t: float | None = None
    median_required: float | None = None
    planned: PlannedContrast | None = None
    peak_location: int | None = None
    runs: Sequence[int] | None = None
    across_runs: bool | None = None  # True where no one run has all of its conditions


@dataclass(frozen=True)
class RequiredEffect:
    """A row of required_effects.tsv."""

    contrast: str
    required_effect: float
    required_in_map_units: float
    median_of_map: float
    cost_of_robustness: float
    height: float
    critical_t: float


@dataclass(frozen=True)
class Delay:
    """Seconds by which the `voxels` with a clear response are later than the canonical HRF.

    Under one response for all locations, `share_losing` of them lose over a fifth of their effect.
    """

    voxels: int
    median: float | None
    quartiles: tuple[float, float] | None
    good_news: str | None = None  # where the canonical HRF fits
    share_losing: float | None = None


@dataclass(frozen=True)
class Quality:
    """The median voxel's noise SD and correlation at lag 1, and the mean displacement in mm.

    For several runs, each is their mean.
    """

    noise: float
    lag1: float
    motion: float | None = None


@dataclass(frozen=True, kw_only=True)
class FirstLevelSummary(MapsSummary, Provenance):
    """The summary of a fit of one run or of several.

    One run has `dof`; combined runs have `required_effects`. `all_contrasts` were asked for.
    """

    KIND: ClassVar[str] = "results"

    contrasts: Sequence[ContrastResult]
    all_contrasts: Sequence[Contrast] | None = None
    dof: int | None = None
    required_effects: Sequence[RequiredEffect] | None = None
    delay: Delay | None = None
    quality: Quality | None = None


@dataclass(frozen=True)
class GroupSettings:
    """A group test's false discovery rate, and the settings of the fits that it combines."""

    fdr: float
    first_level: Settings
    model: str | None = None  # how a Stats Model's node was fitted


@dataclass(frozen=True, kw_only=True)
class GroupContrast:
    """A contrast as it was tested across subjects.

    `fdr_threshold` is the |z| that `survivors` pass, or None where nothing does. With a
    `correction` by permutations, `family_wise` locations pass that.
    """

    name: str
    label: str
    kind: str
    subjects: int
    contrast: str
    dof: float
    fdr_threshold: float | None
    survivors: int
    correction: CorrectionOptions | None = None
    family_wise: int | None = None


@dataclass(frozen=True, kw_only=True)
class GroupSummary(MapsSummary):
    """The summary of the BIDS app's tests across subjects."""

    KIND: ClassVar[str] = "group"

    contrasts: Sequence[GroupContrast]
    subjects: int
    settings: GroupSettings
    inputs: Sequence[str]
    methods: Sequence[str] | None = None  # a paragraph, and its references

    def options(self) -> OptionsInForce:
        return self.settings.first_level.options


@dataclass(frozen=True)
class Cluster:
    """A cluster in which the responses to two conditions differ.

    Differences are the first condition's minus the second's; `location` is one of its voxels.
    """

    cluster: int
    voxels: int
    location: int
    height_difference: float
    latency_difference: float | None
    region: str | None = None
    corrected_p: float | None = None


@dataclass(frozen=True, kw_only=True)
class ComparisonSummary(MapsSummary, Provenance):
    """The summary of `dmopt compare --conditions`."""

    KIND: ClassVar[str] = "comparison"

    conditions: Sequence[str]
    subjects: int
    selected_voxels: int
    cluster_count: int
    clusters: Sequence[Cluster]
    trial_duration: float
    penalties: Mapping[str, float | None]
    permutations: int | None
    objective_trace: Sequence[float]


@dataclass(frozen=True, kw_only=True)
class PlanSummary(Provenance):
    """The summary of `dmopt plan`.

    `contrasts` and `sweep` are rows of its tables, whose columns depend on the options.
    """

    KIND: ClassVar[str] = "plan"

    contrasts: Sequence[Mapping[str, Any]]
    sweep: Sequence[Mapping[str, Any]]
    warnings: Sequence[str]
    pilot_spectrum: bool = False
    subjects: Sequence[Mapping[str, Any]] | None = None  # needed, by the minutes of scanning
