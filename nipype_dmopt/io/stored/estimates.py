"""A fitted run's estimates, which lie beside its summary in the work folder.

Later steps combine runs and draw reports from them. A `label` is what stands for a contrast in file
names. `locations` are indices into a map of the whole space.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from ...arrays import Array
from ...glm.estimates import RunEstimate
from ...glm.fit import NoiseLevels
from ...methods.adaptive.delay import DelayFit
from .records import read_record, write_record

COVARIANCE = "covariance.npz"
# The label of the estimate of all contrasts' rows, for a .feat folder. No contrast's has a dash.
EVERY_ROW = "every-row"

_NOISE = "noise.npz"
_DELAYS = "delays.npz"
_COURSE = "course.npz"
_COEFFICIENTS = "coefficients.npy"


def terms_label(label: str) -> str:
    """The label under which a run keeps an estimate for each of a contrast's conditions.

    A run does so where it lacks one of them, so that the contrast can be formed between runs.
    """
    return f"{label}-terms"


@dataclass(frozen=True)
class _NoiseLocations:
    """The part of `_Noise` that can be read without loading the noise levels."""

    KIND: ClassVar[str] = "noise"

    locations: Array


@dataclass(frozen=True)
class _Noise(_NoiseLocations):
    noise: NoiseLevels


@dataclass(frozen=True)
class _PeakSeries:
    """The part of `_StoredEstimate` that can be read without loading the effects."""

    KIND: ClassVar[str] = "estimate"

    peak_series: Array | None


@dataclass(frozen=True)
class _StoredEstimate(_PeakSeries):
    """A `RunEstimate` without its noise, which all contrasts share."""

    effect: Array
    by_band: Array


@dataclass(frozen=True)
class Covariance:
    """A run's t contrasts, in their order, with their covariance at each of the `locations`."""

    KIND: ClassVar[str] = "covariance"

    locations: Array
    estimate: RunEstimate


@dataclass(frozen=True)
class Course:
    """What happened over a run, for the report.

    A row of `events` is an index into `conditions`, an onset and a duration in seconds.
    `residuals` are volumes × some locations, in SDs, and NaN where censored.
    """

    KIND: ClassVar[str] = "course"

    conditions: Sequence[str]
    events: Array
    residuals: Array
    displacement: Array | None = None  # of the head at each volume, in mm
    weights: Array | None = None  # of the volumes in the fit; 0 where censored


@dataclass(frozen=True)
class EstimateFiles:
    """Writes and reads a run's estimates in a `folder`.

    There is one file for the noise and one for each contrast, so that each can be read alone.
    """

    folder: Path

    def _path(self, label: str) -> Path:
        return self.folder / f"estimate-{label}.npz"

    def write_noise(self, locations: Array, noise: NoiseLevels) -> None:
        write_record(self.folder / _NOISE, _Noise(locations, noise))

    def write(self, label: str, estimate: RunEstimate, peak_series: Array | None = None) -> None:
        """Write a contrast's estimate, without the noise, which `write_noise` keeps for all."""
        record = _StoredEstimate(peak_series, estimate.effect, estimate.by_band)
        write_record(self._path(label), record)

    def write_coefficients(self, coefficients: Array) -> None:
        np.save(self.folder / _COEFFICIENTS, coefficients)

    def coefficients(self) -> Array:
        """The fitted coefficients, as the design's columns × locations."""
        return np.load(self.folder / _COEFFICIENTS)

    def write_delays(self, delays: DelayFit) -> None:
        write_record(self.folder / _DELAYS, delays)

    def delays(self) -> DelayFit | None:
        """The fit of the responses' delays, or None for a run without events."""
        path = self.folder / _DELAYS
        if not path.exists():
            return None
        return read_record(path, DelayFit)

    def write_course(self, course: Course) -> None:
        write_record(self.folder / _COURSE, course)

    def course(self) -> Course:
        return read_record(self.folder / _COURSE, Course)

    def has(self, label: str) -> bool:
        """Whether an estimate was written under this label."""
        return self._path(label).exists()

    def locations(self) -> Array:
        """The locations at which the run was fitted."""
        return read_record(self.folder / _NOISE, _NoiseLocations).locations

    def read(self, label: str) -> RunEstimate:
        """A contrast's estimate, with the run's noise."""
        noise = read_record(self.folder / _NOISE, _Noise).noise
        record = read_record(self._path(label), _StoredEstimate)
        return RunEstimate(record.effect, record.by_band, noise)

    def peak_series(self, label: str) -> Array | None:
        """The data and the fit at the contrast's peak (2 × volumes), both without the nuisance.

        It is None for a contrast that the report does not draw.
        """
        return read_record(self._path(label), _PeakSeries).peak_series
