"""A fitted run's estimates, which lie beside its summary in the work folder."""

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

_NOISE, _DELAYS, _COURSE = "noise.npz", "delays.npz", "course.npz"
COVARIANCE = "covariance.npz"
EVERY_ROW = "every-row"  # of all contrasts, for a .feat folder; no contrast's label has a dash
_COEFFICIENTS = "coefficients.npy"


def terms_label(label: str) -> str:
    """Under which a run that has only some of a contrast's conditions keeps each one's estimate."""
    return f"{label}-terms"


@dataclass(frozen=True)
class _NoiseLocations:
    KIND: ClassVar[str] = "noise"

    locations: Array


@dataclass(frozen=True)
class _Noise(_NoiseLocations):
    noise: NoiseLevels


@dataclass(frozen=True)
class _PeakSeries:
    KIND: ClassVar[str] = "estimate"

    peak_series: Array | None


@dataclass(frozen=True)
class _StoredEstimate(_PeakSeries):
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

    A row of `events` is an index into `conditions`, an onset and a duration. `residuals` are
    volumes × some locations, in SDs, and NaN where censored.
    """

    KIND: ClassVar[str] = "course"

    conditions: Sequence[str]
    events: Array
    residuals: Array
    displacement: Array | None = None
    weights: Array | None = None  # of the volumes


@dataclass(frozen=True)
class EstimateFiles:
    """One file for the noise and one for each contrast, so that each can be read alone."""

    folder: Path

    def _path(self, label: str) -> Path:
        return self.folder / f"estimate-{label}.npz"

    def write_noise(self, locations: Array, noise: NoiseLevels) -> None:
        write_record(self.folder / _NOISE, _Noise(locations, noise))

    def write(self, label: str, found: RunEstimate, peak_series: Array | None = None) -> None:
        write_record(self._path(label), _StoredEstimate(peak_series, found.effect, found.by_band))

    def write_coefficients(self, coefficients: Array) -> None:
        np.save(self.folder / _COEFFICIENTS, coefficients)

    def coefficients(self) -> Array:
        """The design's columns × locations."""
        return np.load(self.folder / _COEFFICIENTS)

    def write_delays(self, found: DelayFit) -> None:
        write_record(self.folder / _DELAYS, found)

    def delays(self) -> DelayFit | None:
        """None for a run without events."""
        path = self.folder / _DELAYS
        return read_record(path, DelayFit) if path.exists() else None

    def write_course(self, course: Course) -> None:
        write_record(self.folder / _COURSE, course)

    def course(self) -> Course:
        return read_record(self.folder / _COURSE, Course)

    def has(self, label: str) -> bool:
        return self._path(label).exists()

    def locations(self) -> Array:
        return read_record(self.folder / _NOISE, _NoiseLocations).locations

    def read(self, label: str) -> RunEstimate:
        noise = read_record(self.folder / _NOISE, _Noise).noise
        own = read_record(self._path(label), _StoredEstimate)
        return RunEstimate(own.effect, own.by_band, noise)

    def peak_series(self, label: str) -> Array | None:
        """The data and the fit at the contrast's peak, both without the nuisance."""
        return read_record(self._path(label), _PeakSeries).peak_series
