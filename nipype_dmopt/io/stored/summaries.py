"""The kinds of summary.json: of runs, of a group, of a comparison and of a plan.

Each class is a record that records.py stores. `voxels` counts locations of any sort. A contrast's
`kind` is "t" or "F", and its `label` stands for it in file names. A *required effect* is the least
that the design can detect (Smith et al. 2007); see "EffectiveRegressor" in docs/methods.md.
"""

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
    extension: str  # of the maps' files
    warnings: Sequence[str]

    def options(self) -> OptionsInForce:
        """The options under which the runs were fitted."""
        assert isinstance(self, Provenance)
        return self.settings.options


@dataclass(frozen=True)
class PlannedContrast:
    """What the design alone says of a t contrast.

    `error` is its standard error in noise SDs. `ordinary_error` is the same without the columns
    that the optimizer added. For an effect of 1, `height` is the peak-to-peak height of its
    effective regressor, and `reach` that of its conditions' own responses.
    """

    error: float
    ordinary_error: float
    height: float
    reach: float


@dataclass(frozen=True, kw_only=True)
class ContrastResult:
    """A contrast as it was tested, in one run or in several."""

    name: str
    rows: tuple[Mapping[str, float], ...]  # each row's weights, by name
    kind: str
    run_weights: tuple[float, ...] | None
    label: str
    rank: int  # the number of independent rows
    dof: float
    peak_z: float
    critical_t: float | None = None  # the t that a required effect must reach
    median_required: float | None = None  # the median of the map of required effects
    planned: PlannedContrast | None = None
    peak_location: int | None = None  # an index into the whole map; set by the fit of one run
    runs: Sequence[int] | None = None  # those that were combined, counted from 1
    across_runs: bool | None = None  # True where no one run has all of its conditions


@dataclass(frozen=True)
class RequiredEffect:
    """A row of required_effects.tsv."""

    contrast: str
    required_effect: float  # the effective regressor's height at that effect, in percent
    required_in_map_units: float  # the same, as an effect map would show it
    median_of_map: float  # the median required effect under the locations' own noise
    cost_of_robustness: float  # the standard error, divided by the ordinary design's
    height: float  # of the effective regressor, for an effect of 1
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

    One run has `dof`, and combined runs have `required_effects`. `all_contrasts` are those that
    were asked for, and `contrasts` those that could be tested.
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

    `survivors` counts the locations that pass the false discovery rate. `fdr_threshold` is the
    least |z| among them, or None if there are none. With a `correction` by permutations,
    `family_wise` counts the locations that pass that.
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

    The differences are the first condition's minus the second's, as means over the cluster. That in
    latency is in seconds. `location` is the index of one of its voxels in the whole map.
    """

    cluster: int  # its number; 1 is the largest
    voxels: int
    location: int
    height_difference: float
    latency_difference: float | None
    region: str | None = None
    corrected_p: float | None = None  # the least of its voxels


@dataclass(frozen=True, kw_only=True)
class ComparisonSummary(MapsSummary, Provenance):
    """The summary of `dmopt compare --conditions`."""

    KIND: ClassVar[str] = "comparison"

    conditions: Sequence[str]
    subjects: int
    selected_voxels: int
    cluster_count: int
    clusters: Sequence[Cluster]  # only the largest few are described
    trial_duration: float  # seconds
    penalties: Mapping[str, float | None]  # "roughness", "spatial" and "sparsity"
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
    subjects: Sequence[Mapping[str, Any]] | None = None  # rows of subjects needed, by scan length
