"""The general linear model where each location has its own response, and so its own regressors.

This is the fit of `--method local`. The `design` has the conditions' regressors under one typical
response as its first columns, and each location's `regressors` take their place. An *amplitude* is
the coefficient of such a regressor.

"Step N" is that step of "The GLM" in docs/methods.md. A *frequency* is a row of the run's cosine
transform, so there is one for each volume. *Levels* are a location's factors on the run's noise
spectrum, one for each band of frequencies. A *kept* volume is one that is not censored.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import (
    TINY_FLOAT32,
    TINY_FLOAT64,
    Array,
    Table2D,
    column_blocks,
    consecutive_slices,
    decompose,
    in_threads,
    project_out,
)
from ..model.design import DesignMatrix
from ..model.local import LocalRegressors
from ..options.first_level import NoiseOptions
from .bands import censored_directions, cosine_transform
from .estimates import RunEstimate, small_sample_factor
from .fit import Fit, NoiseLevels
from .noise import NoiseModel, sampled_locations

_RIDGE = 1e-12  # of a column's energy, so that collinear columns still give what is estimable
_CELLS_AT_ONCE = 150_000  # of the locations' regressors, which then stay in the cache


def stacked_inverse(regressors: Array, energies: Array) -> Array:
    """(XᵀX)⁻¹ of each location, for `regressors` Xᵀ (locations × columns × rows).

    `energies` are the columns' usual sums of squares.
    """
    ridge = np.diag(_RIDGE * energies + TINY_FLOAT64)
    return np.linalg.inv(regressors @ regressors.mT + ridge)


def _least_squares(regressors: Array, data: Array, energies: Array) -> Array:
    """Each location's coefficients (locations × columns), for `data` of rows × locations."""
    products = regressors @ data.T[:, :, None]
    coefficients = stacked_inverse(regressors, energies) @ products
    return coefficients[:, :, 0]


def _fitted_values(regressors: Array, coefficients: Array) -> Array:
    """Each location's Xβ (rows × locations), for `coefficients` of locations × columns."""
    fitted = coefficients[:, None] @ regressors
    return fitted[:, 0].T


def small_blocks(block: slice, cells_a_location: int) -> list[slice]:
    """The parts of a `block` of locations whose regressors fit in the cache, counted from 0."""
    width = max(_CELLS_AT_ONCE // cells_a_location, 1)
    return consecutive_slices(block.stop - block.start, width)


def under_one_response(
    data: Array, design: DesignMatrix, regressors: LocalRegressors, locations: Array
) -> Array:
    """The `data` (volumes × these `locations`) as if their responses were the `design`'s.

    The weights and the noise model are learned from all locations together. On these data they do
    not mistake a difference between responses for noise.
    """
    n_conditions = regressors.conditions
    kept = design.kept
    shared_regressors = design.matrix[:, :n_conditions]
    nuisance, _ = decompose(design.matrix[kept, n_conditions:])
    beside_nuisance = regressors.transformed(lambda columns: project_out(columns[kept], nuisance))
    energies = np.sum(shared_regressors[kept] ** 2, axis=0)

    adjusted = np.array(data, float)
    whole_block = slice(0, len(locations))
    for part in small_blocks(whole_block, n_conditions * len(kept)):
        part_locations = locations[part]
        local_regressors = beside_nuisance.at(part_locations)
        amplitudes = _least_squares(local_regressors, adjusted[kept, part], energies)
        departures = regressors.at(part_locations) - shared_regressors.T
        adjusted[:, part] -= _fitted_values(departures, amplitudes)
    return adjusted.astype(np.float32)


def local_noise_model(
    data: Table2D,
    design: DesignMatrix,
    regressors: LocalRegressors,
    options: NoiseOptions,
    threads: int,
) -> NoiseModel:
    """The noise model (steps 1 to 5), from the residuals under each location's own response."""
    design.check_data(data.shape)
    sample = sampled_locations(data.shape[1])
    adjusted = under_one_response(data[:, sample], design, regressors, sample)
    return NoiseModel(adjusted, design, options, threads)


class LocalResiduals:
    """Least squares under the volumes' weights, in the rows of the cosine transform.

    The `regressors` are the first columns of the `design`, and take their place.
    """

    def __init__(
        self, design: DesignMatrix, regressors: LocalRegressors, model: NoiseModel
    ) -> None:
        self._kept = design.kept
        self._scale = np.sqrt(model.weighting.volumes)[:, None]
        n_conditions = regressors.conditions
        other_columns = self._transform(design.matrix[:, n_conditions:])
        nuisance = np.hstack([other_columns, censored_directions(design.kept)])
        self._nuisance_basis, _ = decompose(nuisance)
        self._regressors = regressors.transformed(self._transform_beside_nuisance)
        self._energies = np.sum(design.matrix[:, :n_conditions] ** 2, axis=0)

    def _transform(self, columns: Array) -> Array:
        """From volumes × columns to frequencies × columns, under the volumes' weights."""
        return cosine_transform(columns[self._kept] * self._scale, self._kept)

    def _transform_beside_nuisance(self, columns: Array) -> Array:
        return project_out(self._transform(columns), self._nuisance_basis)

    def __call__(self, data: Array, block: slice) -> tuple[Array, Array, Array]:
        """The transform, the residuals and the sums of squares about the mean, of some locations.

        `data` (volumes × locations) are those of the `block`. The first two results are
        frequencies × locations.
        """
        transformed = self._transform(data)
        mean = data[self._kept].mean(axis=0)
        centred = (data[self._kept] - mean) * self._scale
        total_squares = np.einsum("tv,tv->v", centred, centred)

        residuals = project_out(transformed, self._nuisance_basis)
        locations = np.arange(block.start, block.stop)
        cells_a_location = len(self._energies) * len(data)
        for part in small_blocks(block, cells_a_location):
            regressors = self._regressors.at(locations[part])
            amplitudes = _least_squares(regressors, residuals[:, part], self._energies)
            residuals[:, part] -= _fitted_values(regressors, amplitudes)
        return transformed, residuals.astype(np.float32), total_squares


@dataclass(frozen=True)
class _TestedColumns:
    """The whitened columns that contrasts name, less all that the other columns explain.

    They are the conditions' `regressors`, and then any `shared` ones (columns × frequencies).
    `indices` are their places in the design, and `energies` their usual sums of squares.
    """

    indices: Array
    regressors: LocalRegressors
    shared: Array
    energies: Array

    @classmethod
    def of(
        cls,
        design: DesignMatrix,
        regressors: LocalRegressors,
        model: NoiseModel,
        contrasts: Mapping[str, Array],
    ) -> "_TestedColumns":
        """Every condition's column, and any other that has a weight in one of the `contrasts`."""
        no_rows = np.empty((0, len(design.names)))
        weights = np.vstack([no_rows, *contrasts.values()])
        is_tested = np.count_nonzero(weights, axis=0) > 0
        is_tested[: regressors.conditions] = True

        def whiten(columns: Array) -> Array:
            return model.weighting.whiten_beside(columns, design.matrix[:, ~is_tested])

        columns = design.matrix[:, is_tested]
        shared = whiten(columns)[:, regressors.conditions :].T
        whitened = model.weighting.whiten(columns[design.kept])
        energies = np.sum(whitened**2, axis=0)
        return cls(np.flatnonzero(is_tested), regressors.transformed(whiten), shared, energies)

    def at(self, locations: Array) -> Array:
        """The columns of some locations: locations × columns × frequencies."""
        regressors = self.regressors.at(locations)
        if not len(self.shared):
            return regressors
        shared = np.broadcast_to(self.shared, (len(locations), *self.shared.shape))
        return np.concatenate([regressors, shared], axis=1)

    def fit(self, locations: Array, data: Array, noise: Array) -> tuple[Array, Array]:
        """β (locations × columns) and its covariance, by the formulas of `fit_local_glm`.

        The whitened `data` and the variances of their `noise` are locations × frequencies.
        """
        columns = self.at(locations)
        inverse = stacked_inverse(columns, self.energies)
        coefficients = inverse @ (columns @ data[:, :, None])
        noise_gram = (columns * noise[:, None]) @ columns.mT
        return coefficients[:, :, 0], inverse @ noise_gram @ inverse


def _with_small_sample_factor(
    design: DesignMatrix, model: NoiseModel, weights: Array, dof: int
) -> Array:
    """Each row of `weights` times the root of its `small_sample_factor` φ.

    φ is computed once, from the shared `design`, and serves every location.
    """
    estimators = model.weighting.estimators(design.matrix[design.kept], weights)
    variances = model.variances_by_band(estimators)
    factors = small_sample_factor(variances, model.log_covariance, dof)
    return weights * np.sqrt(factors)[:, None]


class _LocalFitter:
    """Fits blocks of locations, on any threads, and writes their results into its arrays."""

    def __init__(
        self,
        data: Table2D,
        design: DesignMatrix,
        regressors: LocalRegressors,
        contrasts: Mapping[str, Array],
        model: NoiseModel,
        *,
        keep_coefficients: bool,
    ) -> None:
        self._data = data
        self._design = design
        self._regressors = regressors
        self._model = model
        self._keep_coefficients = keep_coefficients
        self._residuals_of = LocalResiduals(design, regressors, model)
        self._noise_by_band = model.bands.members * model.weighting.noise
        self.tested = _TestedColumns.of(design, regressors, model, contrasts)
        basis, _ = design.basis
        kept_volumes, rank = basis.shape
        self.dof = kept_volumes - rank

        n_locations = data.shape[1]
        self._inflated_weights: dict[str, Array] = {}
        self.covariances: dict[str, Array] = {}  # each is locations × rows × rows
        for label, weights in contrasts.items():
            inflated = _with_small_sample_factor(design, model, weights, self.dof)
            self._inflated_weights[label] = inflated[:, self.tested.indices]
            rows = len(weights)
            self.covariances[label] = np.empty((n_locations, rows, rows), np.float32)
        self.amplitudes = np.empty((n_locations, len(self.tested.indices)), np.float32)
        self.levels = np.empty((n_locations, len(model.bands.dof)), np.float32)
        self.r_squared = np.empty(n_locations, np.float32)
        n_kept = len(design.names) if keep_coefficients else 0
        self.coefficients = np.empty((n_kept, n_locations), np.float32)

    def fit_block(self, block: slice) -> None:
        """Fill in all results of a `block` of locations."""
        values = np.asarray(self._data[:, block], float)
        transformed, residuals, total_squares = self._residuals_of(values, block)
        unexplained = np.einsum("fv,fv->v", residuals, residuals)
        self.r_squared[block] = 1 - unexplained / (total_squares + TINY_FLOAT32)
        self.levels[block] = self._model.levels(residuals)

        whitened = transformed.T * np.sqrt(self._model.weighting.frequencies)
        block_locations = np.arange(block.start, block.stop)
        parts = small_blocks(block, len(self.tested.indices) * len(values))
        for part in parts:
            locations = block_locations[part]
            noise = self.levels[locations] @ self._noise_by_band
            amplitudes, covariance = self.tested.fit(locations, whitened[part], noise)
            self.amplitudes[locations] = amplitudes
            for label, weights in self._inflated_weights.items():
                self.covariances[label][locations] = weights @ covariance @ weights.T
        if self._keep_coefficients:
            self.coefficients[:, block] = self._all_coefficients(values, block, parts)

    def _all_coefficients(self, values: Array, block: slice, parts: list[slice]) -> Array:
        """Every column's coefficient (columns × locations), for the `values` of a fitted `block`.

        The other columns are fitted to what the conditions' responses leave.
        """
        n_conditions = self._regressors.conditions
        block_locations = np.arange(block.start, block.stop)
        task = np.zeros_like(values)
        for part in parts:
            locations = block_locations[part]
            amplitudes = self.amplitudes[locations, :n_conditions]
            task[:, part] = _fitted_values(self._regressors.at(locations), amplitudes)

        kept = self._design.kept
        whiten = self._model.weighting.whiten
        other_columns = self._design.matrix[kept, n_conditions:]
        basis, back = decompose(whiten(other_columns))
        remainder = whiten((values - task)[kept])
        other_coefficients = back @ (basis.T @ remainder)
        return np.vstack([self.amplitudes[block, :n_conditions].T, other_coefficients])


def fit_local_glm(
    data: Table2D,
    design: DesignMatrix,
    regressors: LocalRegressors,
    contrasts: Mapping[str, Array],
    options: NoiseOptions,
    threads: int = 1,
    *,
    keep_coefficients: bool = False,
) -> tuple[Fit, dict[str, RunEstimate]]:
    """Fit `data`, with each location's `regressors` in place of the `design`'s first columns.

    All else is as in `fit_glm`. `contrasts` are rows × the design's columns, and their estimates
    have the same keys. With X̃ a location's whitened regressors and Σ the variances of its whitened
    noise (step 6):

        β = (X̃ᵀX̃)⁻¹X̃ᵀỹ,    Cov(β) = (X̃ᵀX̃)⁻¹·X̃ᵀΣX̃·(X̃ᵀX̃)⁻¹

    The `design` should have a typical response, since it says what fitting does to the residuals'
    spectrum. The fit has every column's coefficients with `keep_coefficients`, and else none.
    """
    model = local_noise_model(data, design, regressors, options, threads)
    fitter = _LocalFitter(
        data, design, regressors, contrasts, model, keep_coefficients=keep_coefficients
    )
    in_threads(fitter.fit_block, column_blocks(*data.shape), threads)

    n_bands = len(model.bands.dof)
    fit = Fit.of(
        columns=np.arange(len(fitter.coefficients)),
        coefficients=fitter.coefficients,
        covariance=np.empty((1, n_bands, 0, 0)),  # the locations share none
        levels=fitter.levels,
        r_squared=fitter.r_squared,
        model=model,
        dof=fitter.dof,
    )
    noise = NoiseLevels.by_location(fit.noise.variance, fitter.dof)
    estimates = {}
    for label, weights in contrasts.items():
        tested_weights = weights[:, fitter.tested.indices]
        effect = fitter.amplitudes @ tested_weights.T.astype(np.float32)
        as_one_band = fitter.covariances[label][:, None]
        estimates[label] = RunEstimate(effect, as_one_band, noise)
    return fit, estimates


def design_at(design: DesignMatrix, regressors: LocalRegressors, location: int) -> DesignMatrix:
    """The design with which one location is fitted."""
    matrix = design.matrix.copy()
    local_regressors = regressors.at(np.array([location]))[0]
    matrix[:, : regressors.conditions] = local_regressors.T
    return replace(design, matrix=matrix)
