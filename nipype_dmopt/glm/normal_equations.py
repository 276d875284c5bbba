"""XᵀWX and XᵀWY: all that is needed of some runs to fit them under any response.

W is the weighting of the GLM. X has a column for each *curve* of each condition, where the curves
are a basis for responses, such as splines or the principal curves of model/library.py.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..arrays import Array, Table2D, column_blocks, in_threads
from .weighting import Weighting

_FIELDS_BY_LOCATION = ("cross", "squares", "neighbours", "noise_levels")  # on their last axis


@dataclass(frozen=True)
class NormalEquations:
    """The sums of products of some runs, without drift and confounds.

    `gram` is XᵀWX and `cross` is XᵀWY (columns × locations). The columns are each condition's
    curves in turn. Runs add, and so do subjects. The other fields are there where a method needs
    them:

    - `squares` is each location's yᵀWy, which has `dof` degrees of freedom.
    - `neighbours` (3 × locations) is the same product with the next voxel along each axis.
    - A location's `cross` has the covariance Σ noise_levels[b]·noise_grams[b]/runs, summed over a
      few bands b of frequency. Without these two, its covariance is `gram`.
    - `independent` is the effective number of independent locations, summed over the `runs`.
    """

    gram: Array  # columns × columns
    cross: Array
    squares: Array | None = None
    dof: int = 0
    neighbours: Array | None = None
    noise_grams: Array | None = None  # bands × columns × columns
    noise_levels: Array | None = None  # bands × locations
    independent: float = 1.0
    runs: int = 1

    @classmethod
    def of(
        cls, whitened: Array, weighting: Weighting, data: Table2D, threads: int = 1
    ) -> "NormalEquations":
        """The equations of `data` (volumes × locations), for `whitened` regressors.

        Those are frequencies × columns, and are free of the nuisance, as `Weighting.whiten_beside`
        gives them.
        """
        kept = weighting.kept
        filters = weighting.filters(whitened)[:, kept].astype(np.float32)
        cross = np.empty((len(filters), data.shape[1]), np.float32)

        def multiply(block: slice) -> None:
            values = data[:, block][kept]
            # Centred, so that float32 loses nothing to the baseline.
            centred = (values - values.mean(axis=0)).astype(np.float32)
            cross[:, block] = filters @ centred

        in_threads(multiply, column_blocks(*data.shape), threads)
        return cls(whitened.T @ whitened, cross)

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return self._field_by_field(other, operator.add)

    def __sub__(self, other: "NormalEquations") -> "NormalEquations":
        return self._field_by_field(other, operator.sub)

    def _field_by_field(
        self, other: "NormalEquations", combine: Callable[..., Any]
    ) -> "NormalEquations":
        """Combine each field that these equations have with that of the `other`."""
        combined = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None:
                combined[field.name] = combine(value, getattr(other, field.name))
        return NormalEquations(**combined)

    def at(self, locations: Array | slice) -> "NormalEquations":
        """The equations of some of the locations."""
        subsets: dict[str, Any] = {}
        for name in _FIELDS_BY_LOCATION:
            values = getattr(self, name)
            if values is not None:
                subsets[name] = np.ascontiguousarray(values[..., locations])
        return replace(self, **subsets)

    def in_curves(self, curves: Array) -> "NormalEquations":
        """The equations of other curves, given as mixtures of these (present × new curves)."""
        n_conditions = len(self.gram) // len(curves)
        mixtures = np.kron(np.eye(n_conditions), curves)
        gram = mixtures.T @ self.gram @ mixtures
        cross = mixtures.T.astype(self.cross.dtype) @ self.cross
        noise_grams = self.noise_grams
        if noise_grams is not None:
            noise_grams = mixtures.T @ noise_grams @ mixtures
        return replace(self, gram=gram, cross=cross, noise_grams=noise_grams)
