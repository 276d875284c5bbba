"""Which design each location of a run is fitted with: the run's, its parcel's or its own.

They differ only where HRFs were learned for parcels, or for each location. `data` are volumes ×
locations, unless a docstring says otherwise.
"""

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
from .design import stacked_rows


@dataclass(frozen=True)
class LocationDesigns:
    """The design of each of a run's locations. A *place* is a location's index among them.

    `parcels` has each location's parcel number, or 0 where the run's design applies. If
    `regressors` are given, each location's own replace that design's columns for the conditions.
    """

    run_design: StoredRunDesign
    parcels: Array
    regressors: LocalRegressors | None = None

    @classmethod
    def of(
        cls, run: Run, run_design: StoredRunDesign, masked_space: MaskedSpace
    ) -> "LocationDesigns":
        """The designs of the locations in `masked_space`, by the shapes that `run_design` has."""
        locations = masked_space.locations
        parcels = np.zeros(len(locations), int)
        shapes = run_design.shapes
        if shapes and shapes.local:
            experiment = run.experiment
            regressors = local_regressors(
                shapes.local, experiment.conditions, experiment.frame_times, locations
            )
            return cls(run_design, parcels, regressors)
        if run_design.parcels and run_design.parcel_file:
            atlas = read_atlas(run_design.parcel_file, masked_space.space, run.bold[0])
            labels = atlas.labels[locations]
            has_design = np.isin(labels, list(run_design.parcels))
            parcels = np.where(has_design, labels, 0)
        return cls(run_design, parcels)

    @property
    def is_same_everywhere(self) -> bool:
        """Whether all locations have the run's design."""
        return not self.run_design.parcels and self.regressors is None

    def _design_of_parcel(self, label: int) -> DesignMatrix:
        return self.run_design.parcels.get(label, self.run_design.design)

    def at(self, place: int) -> DesignMatrix:
        """The design of one of the run's locations."""
        if self.regressors:
            return design_at(self.run_design.design, self.regressors, place)
        return self._design_of_parcel(self.parcels[place])

    def residuals(self, data: Array, places: Array) -> Array:
        """The least-squares residuals (uncensored volumes × places) at a few `places`.

        `data` is volumes × places.
        """
        design = self.run_design.design
        if self.regressors:
            data = under_one_response(data, design, self.regressors, places)
        residuals = np.empty((design.kept.sum(), len(places)), np.float32)
        labels = self.parcels[places]
        for label in np.unique(labels):
            inside = np.flatnonzero(labels == label)
            least_squares = LeastSquares(data, self._design_of_parcel(label))
            residuals[:, inside] = least_squares(inside)[1]
        return residuals

    def _explained(self, coefficients: Array, places: Array) -> Array:
        """The fitted values (volumes × places), from the `coefficients` (columns × places)."""
        design = self.run_design.design
        if self.regressors:
            n_task = self.regressors.conditions
            # The letters are v for places, c for conditions and t for volumes.
            task_fit = np.einsum("vct,cv->tv", self.regressors.at(places), coefficients[:n_task])
            return task_fit + design.matrix[:, n_task:] @ coefficients[n_task:]
        explained = np.empty((len(design.kept), len(places)))
        labels = self.parcels[places]
        for label in np.unique(labels):
            is_inside = labels == label
            matrix = self._design_of_parcel(label).matrix
            explained[:, is_inside] = matrix @ coefficients[:, is_inside]
        return explained

    def unexplained(self, data: Table2D, coefficients: Array) -> Array:
        """The residuals (volumes × locations) of a fit that kept all its `coefficients`.

        They are not whitened, and are 0 in censored volumes.
        """
        residuals = np.empty(data.shape, np.float32)
        all_places = np.arange(data.shape[1])
        for block in column_blocks(*data.shape):
            places = all_places[block]
            residuals[:, block] = data[:, block] - self._explained(coefficients[:, block], places)
        residuals[~self.run_design.design.kept] = 0
        return residuals

    def _fit_parcels(
        self, data: Table2D, noise_options: NoiseOptions, columns: Array, threads: int
    ) -> Fit:
        """One fit of all locations, merged from a fit of each parcel under its own design."""
        fits = []
        places_by_parcel = []
        for label in np.unique(self.parcels):
            places = np.flatnonzero(self.parcels == label)
            design = self._design_of_parcel(label)
            fits.append(fit_glm(data[:, places], design, noise_options, columns, threads))
            places_by_parcel.append(places)
        return merge_fits(fits, places_by_parcel)

    def fit(
        self,
        data: Table2D,
        weights_by_label: Mapping[str, Array],
        noise_options: NoiseOptions,
        threads: int,
        *,
        keep_coefficients: bool,
    ) -> tuple[Fit, Callable[[str], RunEstimate]]:
        """The fit, and a function from each label in `weights_by_label` to its estimate.

        A label names some rows of weights (rows × columns), such as a contrast's.
        """
        design = self.run_design.design
        if self.regressors:
            fit, estimates = fit_local_glm(
                data,
                design,
                self.regressors,
                weights_by_label,
                noise_options,
                threads,
                keep_coefficients=keep_coefficients,
            )
            return fit, estimates.__getitem__
        if keep_coefficients:
            columns = np.arange(len(design.names))
        else:  # only the coefficients that some contrast needs are kept
            all_rows = stacked_rows(weights_by_label.values(), design)
            columns = np.flatnonzero(all_rows.any(axis=0))
        if self.parcels.any():
            fit = self._fit_parcels(data, noise_options, columns, threads)
        else:
            fit = fit_glm(data, design, noise_options, columns, threads)
        return fit, lambda label: estimate(fit, weights_by_label[label])

    def noise_of_estimates(self, fit: Fit) -> NoiseLevels:
        """The noise levels that the estimates' covariances are stored with."""
        if self.regressors:
            return NoiseLevels.by_location(fit.noise.variance, fit.noise.dof)
        return fit.noise
