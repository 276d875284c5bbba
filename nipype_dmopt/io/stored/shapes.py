"""Learned shapes: shape.json, the shapes held out for a run, and what they are learned from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ...arrays import Array
from ...model.design import RunShape
from ...model.hrf import Response, time_grid
from ...options.base import Chosen
from ..files import FilePath
from ..tables.responses import checked_response, read_response_table
from .provenance import RunFiles, Settings
from .records import read_record


@dataclass(frozen=True, kw_only=True)
class Curve:
    """The `response` in use in one parcel or in all, with its features.

    Where one was `learned`, its band and the course of the fit follow.
    """

    used: bool
    reason: str | None
    response: Array
    time_to_peak: float
    width: float
    undershoot: float
    learned: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    evidence_z: float | None = None
    shift: float | None = None
    voxels: int | None = None
    penalty: float | None = None
    converged: bool | None = None
    trace: Sequence[float] | None = None


@dataclass(frozen=True)
class Member:
    """A subject of a study, with the `fingerprints` of its runs and its own response's features.

    `held_out` numbers the shape that was learned without it.
    """

    label: str
    group: str | None
    bold: Sequence[str]
    fingerprints: Sequence[str]
    evidence_z: float
    delay: float
    stretch: float
    held_out: int | None


@dataclass(frozen=True)
class HeldOut:
    """Responses learned without some subjects. None stands for the canonical HRF."""

    whole: Array | None
    parcels: Mapping[int, Array | None]


@dataclass(frozen=True)
class Study:
    """What a study's shape has besides. `group_p` tests that the groups' shapes are equal."""

    subjects: Sequence[Member]
    times: Array  # of the held-out responses
    held_out: Sequence[HeldOut]
    groups: Mapping[str, Curve]
    group_p: float | None


@dataclass(frozen=True, kw_only=True)
class Shape(Curve):
    """shape.json. Its curves are sampled at `times`."""

    KIND: ClassVar[str] = "shape"

    inference: str
    whole_trial: bool
    trial_duration: float
    warnings: Sequence[str]
    learned_from: Sequence[str]
    times: Array
    canonical: Array
    parcels: Mapping[int, Curve]
    settings: Settings
    inputs: Sequence[RunFiles]
    study: Study | None = None
    fingerprints: Sequence[str] | None = None  # of one subject's runs, which find them once moved

    def table(self) -> dict[str, Array]:
        """The columns of shape.tsv."""
        names = ("response", "learned", "lower", "upper", "canonical")
        curves = {name: curve for name in names if (curve := getattr(self, name)) is not None}
        parcels = {f"parcel_{label}": each.response for label, each in self.parcels.items()}
        groups = self.study.groups if self.study else {}
        by_group = {f"group_{name}": each.response for name, each in groups.items()}
        return {"time": self.times, **curves, **parcels, **by_group}

    def interpolated(self, values: Array, path: FilePath) -> Response:
        response = checked_response(self.times.astype(float), values.astype(float), path)
        return replace(response, whole_trial=self.whole_trial)


def read_responses(path: FilePath, must_rise: bool = True) -> Response:
    """The curves of a table with a `time` column, or the shape in a shape.json."""
    if not str(path).endswith(".json"):
        return read_response_table(path, must_rise)
    shape = read_record(path, Shape)
    return shape.interpolated(shape.response, path)


@dataclass(frozen=True)
class SampledShape:
    """A `RunShape` as numbers. `responses` has a row for each stretch of the run."""

    times: Array
    responses: Array
    starts: tuple[int, ...]
    whole_trial: bool
    unit_duration: float | None = None

    @classmethod
    def of(cls, shape: RunShape) -> "SampledShape":
        first = shape.responses[0]
        times = time_grid(first.start, first.stop)
        responses = np.array([response.curve(times)[:, 0] for response in shape.responses])
        return cls(times, responses, shape.starts, first.whole_trial, shape.unit_duration)

    def interpolated(self) -> RunShape:
        curves = (Response.from_samples(self.times, v, self.whole_trial) for v in self.responses)
        return RunShape(tuple(curves), self.starts, self.unit_duration)


@dataclass(frozen=True)
class RunShapes:
    """The shapes to fit a run with. None stands for the canonical HRF."""

    KIND: ClassVar[str] = "run-shapes"

    whole: SampledShape | None
    inference: str
    parcel_file: str | None = None
    parcels: Mapping[int, SampledShape | None] = field(default_factory=dict)
    settings: Settings = field(default_factory=lambda: Settings(Chosen()))
    method: str | None = None  # where the shapes are not AdaptiveSPM's


@dataclass(frozen=True)
class FoldPlaces:
    """The voxels that a run offers to learn a shape from, and their parcels."""

    KIND: ClassVar[str] = "fold"

    locations: Array
    labels: Array


@dataclass(frozen=True)
class StoredFold(FoldPlaces):
    """A run's `Fold` for the conditions in `names`. Its data lie in a file beside it."""

    names: Sequence[str]
    regressors: Array
    nuisance: Array


@dataclass(frozen=True)
class SubjectSummary:
    """What a study's shape needs of one subject. Its `Units` lie in a file beside it.

    They are one for the whole, labelled 0, and one for each parcel.
    """

    KIND: ClassVar[str] = "subject-shape"

    labels: Sequence[int]
    weights: Sequence[float]
    log_factors: Sequence[float]
    voxels: Sequence[int]
    instant: int
    durations: Mapping[str, float]
    fingerprints: Sequence[str]
    inputs: Sequence[RunFiles]
    notes: Sequence[str]
