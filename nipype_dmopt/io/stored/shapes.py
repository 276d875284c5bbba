"""Learned shapes: shape.json, the shapes held out for a run, and what they are learned from.

A *shape* is a haemodynamic response that was learned from data; see "AdaptiveSPM" in
docs/methods.md. Times are in seconds since the onset. The terms are:

- *whole*: all locations together, as against a *parcel*, which is a region of a label image and is
  known by its label.
- *held out*: learned without the data that are then tested under it. `inference` says how:
  "held-out", "other subjects", "supplied", or "same-data" where nothing was held out.
- *local*: with a response for each location. Those lie in a file beside shape.json (local.py).
- *kind* of dynamics: "brief" or "sustained", by the duration of a condition's trials.
- `whole_trial`: a curve is the response to an entire trial, so it is not convolved with durations.
- `fingerprints`: hashes of the runs' files, by which they are known after being moved.
- `evidence_z`: √(2 ln BF), for the Bayes factor BF that the data hold any response.
"""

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

    The fields from `learned` on are there where a shape was learned, even if it is not used. The
    arrays have a value for each of the `times` of the `Shape`.
    """

    used: bool  # whether `response` is the learned one
    reason: str | None  # if not, why
    response: Array
    time_to_peak: float
    width: float  # at half height, in seconds
    undershoot: float  # as a share of the peak
    learned: Array | None = None
    lower: Array | None = None  # with `upper`, the pointwise 95 % band of `learned`
    upper: Array | None = None
    evidence_z: float | None = None
    shift: float | None = None  # seconds by which it is later than the canonical HRF
    voxels: int | None = None  # how many locations clearly respond
    penalty: float | None = None  # on roughness, for --shape-prior roughness
    converged: bool | None = None
    trace: Sequence[float] | None = None  # its change at each iteration


@dataclass(frozen=True)
class Member:
    """A subject of a study, with the features of the subject's own response."""

    label: str
    group: str | None
    bold: Sequence[str]
    fingerprints: Sequence[str]
    evidence_z: float
    delay: float  # seconds later than the canonical HRF
    stretch: float  # a factor on the width
    held_out: int | None  # the index in `StudyFacts.held_out` of the shape learned without them
    offset: float | None = None  # seconds later than the other subjects' local responses


@dataclass(frozen=True)
class HeldOut:
    """Responses learned without some subjects. None stands for the canonical HRF."""

    whole: Array | None
    parcels: Mapping[int, Array | None]


@dataclass(frozen=True)
class StudyFacts:
    """What shape.json adds for a study. `group_p` tests that the groups' shapes are equal."""

    subjects: Sequence[Member]
    times: Array  # of the held-out responses
    held_out: Sequence[HeldOut]
    groups: Mapping[str, Curve]
    group_p: float | None


@dataclass(frozen=True)
class LocalMaps:
    """The maps of local responses for one `kind` of dynamics. A `group` of None is everyone."""

    kind: str
    group: str | None
    start: str  # what the maps' file names start with
    locations: int  # how many respond clearly
    time_to_peak: Sequence[float] | None  # its quartiles over those locations, in seconds
    width: Sequence[float] | None  # likewise


@dataclass(frozen=True)
class LocalFileFacts:
    """Says that each location has a response, in the file of this `checksum` beside shape.json."""

    checksum: str
    extension: str  # of the maps' files
    maps: Sequence[LocalMaps]


@dataclass(frozen=True, kw_only=True)
class Shape(Curve):
    """The content of a shape.json. Its curves are sampled at `times`."""

    KIND: ClassVar[str] = "shape"

    inference: str
    whole_trial: bool
    trial_duration: float  # seconds; of the typical trial, whose peak sets the unit
    warnings: Sequence[str]
    learned_from: Sequence[str]  # paths of the runs that gave the shape
    times: Array
    canonical: Array  # the canonical HRF, for comparison
    parcels: Mapping[int, Curve]
    settings: Settings
    inputs: Sequence[RunFiles]
    study: StudyFacts | None = None
    fingerprints: Sequence[str] | None = None  # of the runs, for one subject's shape
    local: LocalFileFacts | None = None
    offset: float | None = None  # seconds; the delay of a subject under others' local responses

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
    """A `RunShape` as numbers. `responses` is stretches of the run × `times`."""

    times: Array
    responses: Array
    starts: tuple[int, ...]  # the volume at which each stretch starts
    whole_trial: bool
    unit_duration: float | None = None  # seconds; of the trial whose peak sets the unit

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
    """Which of the local responses in the file at `path` a run is fitted with.

    The set numbered `sets[i]` serves from the volume `starts[i]` on. All responses are made later
    by `delay` seconds. `durations` has each condition's typical one, in seconds, which decides its
    kind of dynamics. The `checksum` makes this record change with the file.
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

    `labels` has 0 for the whole, and then each parcel's label. `chi_squared`, `log_factors` and
    `voxels` have an entry for each of these. For local responses, the subject's normal equations
    lie beside this record.
    """

    KIND: ClassVar[str] = "subject-shape"

    labels: Sequence[int]
    chi_squared: Array  # labels × the library's delays × its forms; twice the log likelihood
    log_factors: Sequence[float]  # the log Bayes factor that there is any response
    voxels: Sequence[int]  # how many locations clearly respond
    instant: int  # how many change with the events themselves, too soon for blood
    lags: Sequence[ConditionLag]  # the conditions that respond earlier or later than the others
    gram: Array  # XᵀWX in the principal curves (curves × curves), summed over the `amplitudes`
    amplitudes: Sequence[Amplitude]
    fingerprints: Sequence[str]
    inputs: Sequence[RunFiles]
    data: DataOptions
    notes: Sequence[str]
