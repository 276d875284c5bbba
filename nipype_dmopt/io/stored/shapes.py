"""Learned shapes: shape.json, the shapes held out for a run, and what they are learned from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ...arrays import Array
from ...methods.adaptive.condition_lags import ConditionLag
from ...methods.adaptive.reduction import Amplitude
from ...model.design import RunShape
from ...model.hrf import Response, time_grid
from ...options.base import OptionsInForce
from ...options.first_level import DataOptions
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

    `held_out` numbers the shape that was learned without it. Where each location has a response,
    the subject's are later than the others' by `offset` seconds.
    """

    label: str
    group: str | None
    bold: Sequence[str]
    fingerprints: Sequence[str]
    evidence_z: float
    delay: float
    stretch: float
    held_out: int | None
    offset: float | None = None


@dataclass(frozen=True)
class HeldOut:
    """Responses learned without some subjects. None stands for the canonical HRF."""

    whole: Array | None
    parcels: Mapping[int, Array | None]


@dataclass(frozen=True)
class StudyFacts:
    """What a study's shape has besides. `group_p` tests that the groups' shapes are equal."""

    subjects: Sequence[Member]
    times: Array  # of the held-out responses
    held_out: Sequence[HeldOut]
    groups: Mapping[str, Curve]
    group_p: float | None


@dataclass(frozen=True)
class LocalMaps:
    """The maps of one `kind` of dynamics, for one `group` or for all. Their names `start` so.

    So many `locations` respond clearly, and the quartiles of their features are in seconds.
    """

    kind: str
    group: str | None
    start: str
    locations: int
    time_to_peak: Sequence[float] | None
    width: Sequence[float] | None


@dataclass(frozen=True)
class LocalFileFacts:
    """Says that each location has a response, in the file of this `checksum` beside shape.json."""

    checksum: str
    extension: str
    maps: Sequence[LocalMaps]


@dataclass(frozen=True, kw_only=True)
class Shape(Curve):
    """The content of a shape.json. Its curves are sampled at `times`."""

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
    study: StudyFacts | None = None
    fingerprints: Sequence[str] | None = None  # of one subject's runs, which find them once moved
    local: LocalFileFacts | None = None
    offset: float | None = None  # of a subject who was fitted under others' local responses

    def table(self) -> dict[str, Array]:
        """The columns of shape.tsv."""
        columns = {"time": self.times}
        for name in ("response", "learned", "lower", "upper", "canonical"):
            values = getattr(self, name)
            if values is not None:
                columns[name] = values
        for label, curve in self.parcels.items():
            columns[f"parcel_{label}"] = curve.response
        if self.study:
            for name, curve in self.study.groups.items():
                columns[f"group_{name}"] = curve.response
        return columns

    def interpolated(self, values: Array, path: FilePath) -> Response:
        """The response that has these `values` at the shape's times. A refusal names `path`."""
        response = checked_response(self.times.astype(float), values.astype(float), path)
        return replace(response, whole_trial=self.whole_trial)


def read_responses(path: FilePath, *, must_rise: bool = True) -> Response:
    """The curves of a table with a `time` column, or the shape in a shape.json."""
    if not str(path).endswith(".json"):
        return read_response_table(path, must_rise=must_rise)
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
        """Sample each of a run's responses over the times that the first one spans."""
        first = shape.responses[0]
        times = time_grid(first.start, first.stop)
        responses = np.array([response.curve(times)[:, 0] for response in shape.responses])
        return cls(times, responses, shape.starts, first.whole_trial, shape.unit_duration)

    def interpolated(self) -> RunShape:
        """The `RunShape` whose responses pass through these samples."""
        responses = []
        for samples in self.responses:
            response = Response.from_samples(self.times, samples, whole_trial=self.whole_trial)
            responses.append(response)
        return RunShape(tuple(responses), self.starts, self.unit_duration)


@dataclass(frozen=True)
class LocalShapes:
    """Which `sets` of the responses in a file serve a run, from each of the volumes in `starts`.

    They are all later by `delay` seconds. `durations` has each condition's typical one, which
    decides its kind of dynamics. The `checksum` makes this record change with the file.
    """

    path: str
    checksum: str
    sets: tuple[int, ...]
    starts: tuple[int, ...]
    delay: float
    durations: Mapping[str, float]


@dataclass(frozen=True)
class RunShapes:
    """The shapes to fit a run with. None stands for the canonical HRF.

    With `local` ones, `whole` is their typical response.
    """

    KIND: ClassVar[str] = "run-shapes"

    whole: SampledShape | None
    inference: str
    parcel_file: str | None = None
    parcels: Mapping[int, SampledShape | None] = field(default_factory=dict)
    settings: Settings = field(default_factory=lambda: Settings(OptionsInForce()))
    method: str | None = None  # where that is neither adaptive nor hybrid
    local: LocalShapes | None = None


@dataclass(frozen=True)
class SubjectSummary:
    """What a study's shape needs of one subject.

    Each list has one entry for the whole, labelled 0, and one for each parcel; so has
    `chi_squared`, which is over the library's members.

    `gram` is the design's, in the principal curves. For a response in each location, the subject's
    normal equations lie beside it.
    """

    KIND: ClassVar[str] = "subject-shape"

    labels: Sequence[int]
    chi_squared: Array
    log_factors: Sequence[float]
    voxels: Sequence[int]
    instant: int
    lags: Sequence[ConditionLag]
    gram: Array
    amplitudes: Sequence[Amplitude]
    fingerprints: Sequence[str]
    inputs: Sequence[RunFiles]
    data: DataOptions
    notes: Sequence[str]
