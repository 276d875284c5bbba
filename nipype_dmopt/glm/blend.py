"""Each voxel's place among a fit's noise models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Blend:
    """Voxel j takes `share[j]` of its results from model `second[j]`, and the rest from `first[j]`.

    The share is zero unless the two models nearly tie, and reaches a half where they do. So results
    are continuous in the data, and rounding cannot tip a voxel from one model to another.
    """

    first: Array
    second: Array
    share: Array

    @classmethod
    def of_one_model(cls, voxels: int) -> "Blend":
        return cls(np.zeros(voxels, int), np.zeros(voxels, int), np.zeros(voxels, np.float32))

    @classmethod
    def joined(cls, parts: Sequence["Blend"], offsets: Sequence[int] | None = None) -> "Blend":
        """The voxels of all `parts`, whose models are numbered from their `offsets`."""
        starts = [0] * len(parts) if offsets is None else offsets
        return cls(
            np.concatenate([part.first + at for part, at in zip(parts, starts, strict=True)]),
            np.concatenate([part.second + at for part, at in zip(parts, starts, strict=True)]),
            np.concatenate([part.share for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, voxels: Array | slice) -> "Blend":
        return Blend(self.first[voxels], self.second[voxels], self.share[voxels])

    def renumbered(self) -> tuple["Blend", Array]:
        """The same blend, counting only the models in use, and those models' old numbers."""
        in_use = np.bincount(np.append(self.first, self.second)) > 0
        numbers = np.cumsum(in_use) - 1
        return Blend(numbers[self.first], numbers[self.second], self.share), np.flatnonzero(in_use)

    def shares(self, models: int) -> Array:
        """The share of all voxels that each of so many `models` has."""
        first = np.bincount(self.first, 1 - self.share, models)
        return (first + np.bincount(self.second, self.share, models)) / len(self)

    def pick(self, table: Array) -> Array:
        """Each voxel's value, from a `table` with one entry a model."""
        values, tied = table[self.first], np.flatnonzero(self.share)
        share = self.share[tied].reshape(-1, *[1] * (table.ndim - 1))
        values[tied] += share * (table[self.second[tied]] - values[tied])
        return values
