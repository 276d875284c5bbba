"""The file of each location's responses, which lies beside shape.json.

It is written by `--method local`; see "A response for each location" in docs/methods.md. A *set*
has a response for every location, and is learned from one part of the data, so that the rest can be
tested under it. A *kind* of dynamics is "brief" or "sustained", by the duration of a condition's
trials, and each has its own response.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...methods.adaptive.alignment import DelayReference
from ...model.events import Condition
from ...model.hrf import Response
from ...model.local import LocalRegressors, dynamics_of
from ..files import FilePath
from ..held import InMemory
from ..images.spaces import Grid, NamedRegions, Space
from .lookup import places_among
from .records import read_record
from .shapes import LocalFileFacts, LocalShapes


@dataclass(frozen=True)
class SpaceRecord:
    """Enough of a space to tell whether other data lie in it."""

    description: str
    shape: tuple[int, int, int] | None = None
    affine: Array | None = None
    names: tuple[str, ...] | None = None

    @classmethod
    def of(cls, space: Space) -> "SpaceRecord":
        if isinstance(space, Grid):
            return cls(str(space), space.shape, space.affine)
        if isinstance(space, NamedRegions):
            return cls(str(space), names=space.names)
        return cls(str(space))

    def matches(self, space: Space) -> bool:
        """Whether a space is the recorded one. Surfaces are told by their description alone."""
        if self.shape is not None and self.affine is not None:
            return Grid(self.shape, self.affine).matches(space)
        if self.names is not None:
            return NamedRegions(self.names).matches(space)
        return self.description == str(space)


@dataclass(frozen=True)
class ResponseSets:
    """Sets of responses at the sorted `locations` of a `space`, as mixtures of `curves`.

    The last set is learned from all data. `coefficients` has an array for each set, of `kinds` ×
    locations × curves. In a record that was read from a file, it has only those arrays' names.

    A new subject's delay is found by comparing their data with the `reference`, at the `anchors`.
    """

    KIND: ClassVar[str] = "local-responses"

    space: SpaceRecord
    locations: Array
    times: Array  # seconds since the onset
    curves: Array  # times × curves
    kinds: Sequence[str]
    coefficients: Sequence[Any]
    typical: Array  # sets × kinds × curves; for any location that is not stored
    anchors: Mapping[str, Array]  # by kind, the locations that respond most
    reference: DelayReference  # the study's posterior of the delay at the anchors


def responses_beside(shape_file: FilePath) -> Path:
    """The path of the local responses that belong to a shape.json.

    >>> responses_beside("out/sub-01_shape.json").name
    'sub-01_shape_responses.npz'
    """
    path = Path(shape_file)
    return path.with_name(f"{path.stem}_responses.npz")


def checksum_of(path: FilePath) -> str:
    """A file's SHA-256, in hexadecimal."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class ResponseFile:
    """A file of `ResponseSets`, read one set at a time, unless all are held in memory."""

    def __init__(self, path: FilePath) -> None:
        self.path = path
        self.sets: ResponseSets
        if isinstance(path, InMemory):
            self.sets = path.content
        else:
            self.sets = read_record(path, ResponseSets)
        self.curves = Response.from_samples(self.sets.times, self.sets.curves)

    @classmethod
    def beside(cls, shape_file: FilePath, local: LocalFileFacts) -> "ResponseFile":
        """Open the file that was written with a shape.json, and refuse any other."""
        path = responses_beside(shape_file)
        if not path.is_file():
            raise InputError(
                f"{shape_file} needs {path.name} beside it, which holds each location's response. "
                "Copy the two together, or use --method adaptive for its one shape."
            )
        if checksum_of(path) != local.checksum:
            raise InputError(
                f"{path} is damaged, or is not the file that was written with {shape_file}. "
                "Copy the two together, or learn them again."
            )
        return cls(path)

    def at(self, number: int, locations: Array) -> Array:
        """One set's coefficients at any `locations` of the space: kinds × locations × curves."""
        places, is_missing = places_among(self.sets.locations, locations)
        if isinstance(self.path, InMemory):
            coefficients = self.sets.coefficients[number][:, places]
        else:
            array_name = self.sets.coefficients[number]
            with np.load(self.path) as arrays:
                coefficients = arrays[array_name][:, places]
        typical = self.sets.typical[number]
        coefficients[:, is_missing] = typical[:, None]
        return coefficients

    def kind_for(self, duration: float) -> int:
        """The index of the kind of dynamics that serves trials of this duration, in seconds.

        If only one kind was seen, it serves all.
        """
        kinds = list(self.sets.kinds)
        if len(kinds) > 1:
            return kinds.index(dynamics_of(duration))
        return 0


def local_regressors(
    shapes: LocalShapes, conditions: Sequence[Condition], frame_times: Array, locations: Array
) -> LocalRegressors:
    """The regressors of some `conditions` of a run, at its `locations`."""
    file = ResponseFile(shapes.path)
    coefficients = [file.at(number, locations) for number in shapes.sets]
    kinds = []
    for condition in conditions:
        duration = shapes.durations.get(condition.name, condition.median_duration)
        kinds.append(file.kind_for(duration))
    # To sample a response earlier is to make it later.
    sample_times = frame_times - shapes.delay
    return LocalRegressors.of(
        conditions, sample_times, file.curves, coefficients, np.array(kinds), shapes.starts
    )
