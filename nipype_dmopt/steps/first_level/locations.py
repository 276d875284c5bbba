"""Which design each location of a run is fitted with: the run's, its parcel's or its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Table2D, column_blocks
from ...glm.estimates import RunEstimate, estimate
from ...glm.fit import Fit, NoiseLevels, fit_glm, merge_fits
from ...glm.least_squares import LeastSquares
from ...glm.local import design_at, fit_local_glm, under_one_response
from ...io.images.atlas import read_atlas
from ...io.images.spaces import MaskedSpace
from ...io.stored.designs import StoredRunDesign
from ...io.stored.local import local_regressors
from ...io.stored.runs import Run
from ...model.design import DesignMatrix
from ...model.local import LocalRegressors
from ...options.first_level import NoiseOptions


@dataclass(frozen=True)
class LocationDesigns:
    """`parcels` has each location's label, or 0 where the run's design applies.

    Any `regressors` take the place of that design's conditions.
    """

    made: StoredRunDesign
    parcels: Array
    regressors: LocalRegressors | None = None

    @classmethod
    def of(cls, run: Run, made: StoredRunDesign, masked_space: MaskedSpace) -> "LocationDesigns":
        parcels = np.zeros(len(masked_space.locations), int)
        if made.shapes and made.shapes.local:
            conditions, times = run.experiment.conditions, run.experiment.frame_times
            regressors = local_regressors(
                made.shapes.local, conditions, times, masked_space.locations
            )
            return cls(made, parcels, regressors)
        if made.parcels and made.parcel_file:
            atlas = read_atlas(made.parcel_file, masked_space.space, run.bold[0])
            labels = atlas.labels[masked_space.locations]
            parcels = np.where(np.isin(labels, list(made.parcels)), labels, 0)
        return cls(made, parcels)

    @property
    def are_one(self) -> bool:
        return not self.made.parcels and self.regressors is None

    def _of_parcel(self, label: int) -> DesignMatrix:
        return self.made.parcels.get(label, self.made.design)

    def at(self, place: int) -> DesignMatrix:
        """The design of one of the run's locations."""
        if self.regressors:
            return design_at(self.made.design, self.regressors, place)
        return self._of_parcel(self.parcels[place])

    def residuals(self, data: Array, places: Array) -> Array:
        """Those of least squares (kept volumes × places), for the `data` at a few `places`."""
        if self.regressors:
            data = under_one_response(data, self.made.design, self.regressors, places)
        residuals = np.empty((self.made.design.kept.sum(), len(places)), np.float32)
        for label in np.unique(self.parcels[places]):
            inside = np.flatnonzero(self.parcels[places] == label)
            residuals[:, inside] = LeastSquares(data, self._of_parcel(label))(inside)[1]
        return residuals

    def _explained(self, coefficients: Array, places: Array) -> Array:
        """Volumes × `places`, from their `coefficients` (columns × places)."""
        if self.regressors:
            conditions, matrix = self.regressors.conditions, self.made.design.matrix
            task = np.einsum("vct,cv->tv", self.regressors.at(places), coefficients[:conditions])
            return task + matrix[:, conditions:] @ coefficients[conditions:]
        explained = np.empty((len(self.made.design.kept), len(places)))
        for label in np.unique(self.parcels[places]):
            inside = self.parcels[places] == label
            explained[:, inside] = self._of_parcel(label).matrix @ coefficients[:, inside]
        return explained

    def unexplained(self, data: Table2D, coefficients: Array) -> Array:
        """The residuals (volumes × locations) of a fit that kept all its `coefficients`.

        They are not whitened, and are 0 in censored volumes.
        """
        residuals = np.empty(data.shape, np.float32)
        for block in column_blocks(*data.shape):
            places = np.arange(data.shape[1])[block]
            residuals[:, block] = data[:, block] - self._explained(coefficients[:, block], places)
        residuals[~self.made.design.kept] = 0
        return residuals

    def fit(
        self,
        data: Table2D,
        wanted: Mapping[str, Array],
        noise: NoiseOptions,
        threads: int,
        *,
        keep_coefficients: bool,
    ) -> tuple[Fit, Callable[[str], RunEstimate]]:
        """The fit, and what gives the estimate of each of the `wanted` weights, by its key."""
        design = self.made.design
        if self.regressors:
            fit, estimates = fit_local_glm(
                data,
                design,
                self.regressors,
                wanted,
                noise,
                threads,
                keep_coefficients=keep_coefficients,
            )
            return fit, estimates.__getitem__
        every_row = np.vstack([np.empty((0, len(design.names))), *wanted.values()])
        columns = np.flatnonzero(every_row.any(axis=0) | keep_coefficients)
        if self.parcels.any():
            places = {n: np.flatnonzero(self.parcels == n) for n in np.unique(self.parcels)}
            fits = [
                fit_glm(data[:, inside], self._of_parcel(label), noise, columns, threads)
                for label, inside in places.items()
            ]
            fit = merge_fits(fits, list(places.values()))
        else:
            fit = fit_glm(data, design, noise, columns, threads)
        return fit, lambda key: estimate(fit, wanted[key])

    def noise_of_estimates(self, fit: Fit) -> NoiseLevels:
        """What the estimates' covariances are stored with."""
        if self.regressors:
            return NoiseLevels.by_location(fit.noise.variance, fit.noise.dof)
        return fit.noise
