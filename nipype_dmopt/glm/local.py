"""The general linear model where each location has its own response, and so its own regressors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Table2D, column_blocks, decompose, in_threads, project_out
from ..model.design import DesignMatrix
from ..model.local import LocalRegressors
from ..options.first_level import NoiseOptions
from .bands import censored_directions, cosine_transform
from .estimates import RunEstimate, small_sample_factor
from .fit import Fit, NoiseLevels
from .noise import NoiseModel, sampled_locations

_RIDGE = 1e-12  # of a column's energy, so that collinear columns still give what is estimable
_CELLS = 150_000  # of the locations' regressors at a time, which then stay in the cache


def stacked_inverse(regressors: Array, energies: Array) -> Array:
    """(XᵀX)⁻¹ of each location, for `regressors` Xᵀ (locations × columns × rows).

    `energies` are the columns' usual sums of squares.
    """
    return np.linalg.inv(regressors @ regressors.mT + np.diag(_RIDGE * energies + 1e-300))


def _least_squares(regressors: Array, data: Array, energies: Array) -> Array:
    """Each location's coefficients (locations × columns), for `data` of rows × locations."""
    products = regressors @ data.T[:, :, None]
    return (stacked_inverse(regressors, energies) @ products)[:, :, 0]


def _fitted(regressors: Array, coefficients: Array) -> Array:
    """Rows × locations."""
    return (coefficients[:, None] @ regressors)[:, 0].T


def small_blocks(block: slice, cells_a_location: int) -> list[slice]:
    """The parts of a `block` of locations whose regressors fit in the cache, counted from 0."""
    width = max(_CELLS // cells_a_location, 1)
    count = block.stop - block.start
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


def under_one_response(
    data: Array, design: DesignMatrix, regressors: LocalRegressors, locations: Array
) -> Array:
    """The `data` (volumes × these `locations`) as if their responses were the `design`'s.

    What is learned from all locations together, such as the weights, then takes no difference
    between responses for noise.
    """
    conditions, kept = regressors.conditions, design.kept
    shared = design.matrix[:, :conditions]
    nuisance = decompose(design.matrix[kept, conditions:])[0]
    adjusted = regressors.transformed(lambda columns: project_out(columns[kept], nuisance))
    energies = np.sum(shared[kept] ** 2, axis=0)
    moved = np.array(data, float)
    for part in small_blocks(slice(0, len(locations)), conditions * len(kept)):
        amplitudes = _least_squares(adjusted.at(locations[part]), moved[kept, part], energies)
        moved[:, part] -= _fitted(regressors.at(locations[part]) - shared.T, amplitudes)
    return moved.astype(np.float32)


def local_noise_model(
    data: Table2D,
    design: DesignMatrix,
    regressors: LocalRegressors,
    options: NoiseOptions,
    threads: int,
) -> NoiseModel:
    """Steps 1 to 5, from the residuals under each location's own response."""
    design.check_data(data.shape)
    sample = sampled_locations(data.shape[1])
    moved = under_one_response(data[:, sample], design, regressors, sample)
    return NoiseModel(moved, design, options, threads)


class LocalResiduals:
    """Least squares under the volumes' weights, in the rows of the cosine transform.

    The `regressors` are the first columns of the `design`, and take their place.
    """

    def __init__(
        self, design: DesignMatrix, regressors: LocalRegressors, model: NoiseModel
    ) -> None:
        self._kept = design.kept
        self._scale = np.sqrt(model.weighting.volumes)[:, None]
        others = self._transform(design.matrix[:, regressors.conditions :])
        self._others = decompose(np.hstack([others, censored_directions(design.kept)]))[0]
        self._regressors = regressors.transformed(
            lambda columns: project_out(self._transform(columns), self._others)
        )
        self._energies = np.sum(design.matrix[:, : regressors.conditions] ** 2, axis=0)

    def _transform(self, columns: Array) -> Array:
        return cosine_transform(columns[self._kept] * self._scale, self._kept)

    def __call__(self, data: Array, block: slice) -> tuple[Array, Array, Array]:
        """For the `data` of a `block` of locations: their transform and their residuals, both
        frequencies × locations, and their sums of squares about the mean.
        """
        transformed = self._transform(data)
        centred = (data[self._kept] - data[self._kept].mean(axis=0)) * self._scale
        residuals = project_out(transformed, self._others)
        locations = np.arange(block.start, block.stop)
        for part in small_blocks(block, len(self._energies) * len(data)):
            regressors = self._regressors.at(locations[part])
            amplitudes = _least_squares(regressors, residuals[:, part], self._energies)
            residuals[:, part] -= _fitted(regressors, amplitudes)
        return transformed, residuals.astype(np.float32), np.einsum("tv,tv->v", centred, centred)


@dataclass(frozen=True)
class _Tested:
    """The whitened columns that contrasts name, less all that the other columns explain.

    They are the conditions' `regressors`, and then any `shared` ones (columns × frequencies).
    """

    columns: Array
    regressors: LocalRegressors
    shared: Array
    energies: Array

    @classmethod
    def of(
        cls, design: DesignMatrix, regressors: LocalRegressors, model: NoiseModel, weights: Array
    ) -> "_Tested":
        is_tested = np.count_nonzero(weights, axis=0) > 0
        is_tested[: regressors.conditions] = True

        def whiten(columns: Array) -> Array:
            return model.weighting.whiten_beside(columns, design.matrix[:, ~is_tested])

        columns = design.matrix[:, is_tested]
        shared = whiten(columns)[:, regressors.conditions :].T
        energies = np.sum(model.weighting.whiten(columns[design.kept]) ** 2, axis=0)
        return cls(np.flatnonzero(is_tested), regressors.transformed(whiten), shared, energies)

    def at(self, locations: Array) -> Array:
        """Locations × columns × frequencies."""
        regressors = self.regressors.at(locations)
        if not len(self.shared):
            return regressors
        shared = np.broadcast_to(self.shared, (len(locations), *self.shared.shape))
        return np.concatenate([regressors, shared], axis=1)


def _with_small_sample_factor(
    design: DesignMatrix, model: NoiseModel, weights: Array, dof: int
) -> Array:
    """Each row of `weights` times the root of its φ, which is that of the shared `design`."""
    whitened, back = decompose(model.weighting.whiten(design.matrix[design.kept]))
    by_band = model.variances_by_band(whitened @ (weights @ back).T)
    return weights * np.sqrt(small_sample_factor(by_band, model.log_covariance, dof))[:, None]


def _every_coefficient(
    data: Array, design: DesignMatrix, model: NoiseModel, task: Array, amplitudes: Array
) -> Array:
    """Columns × locations, given the `amplitudes` and the response `task` that they predict."""
    others = design.matrix[design.kept, amplitudes.shape[1] :]
    whitened, back = decompose(model.weighting.whiten(others))
    rest = model.weighting.whiten((data - task)[design.kept])
    return np.vstack([amplitudes.T, back @ (whitened.T @ rest)])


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
    """As `fit_glm`, with each location's `regressors` in place of the `design`'s first columns.

    `contrasts` are rows × the design's columns, and their estimates have the same keys. With X̃ a
    location's whitened regressors and Σ the variances of its whitened noise (step 6):

        β = (X̃ᵀX̃)⁻¹X̃ᵀỹ,    Cov(β) = (X̃ᵀX̃)⁻¹·X̃ᵀΣX̃·(X̃ᵀX̃)⁻¹

    The `design` should have a typical response, since it says what fitting does to the residuals'
    spectrum. The fit has every column's coefficients with `keep_coefficients`, and else none.
    """
    model = local_noise_model(data, design, regressors, options, threads)
    weighting, count = model.weighting, data.shape[1]
    dof = int(np.subtract(*design.basis[0].shape))
    residuals_of = LocalResiduals(design, regressors, model)
    every_row = np.vstack([np.empty((0, len(design.names))), *contrasts.values()])
    tested = _Tested.of(design, regressors, model, every_row)
    inflated = {
        label: _with_small_sample_factor(design, model, weights, dof)[:, tested.columns]
        for label, weights in contrasts.items()
    }
    noise_by_band = model.bands.members * weighting.noise

    amplitudes = np.empty((count, len(tested.columns)), np.float32)
    covariances = {
        label: np.empty((count, len(weights), len(weights)), np.float32)
        for label, weights in contrasts.items()
    }
    levels = np.empty((count, len(model.bands.dof)), np.float32)
    r_squared = np.empty(count, np.float32)
    columns = np.arange(len(design.names) if keep_coefficients else 0)
    coefficients = np.empty((len(columns), count), np.float32)

    def fit_block(block: slice) -> None:
        values = np.asarray(data[:, block], float)
        transformed, residuals, total = residuals_of(values, block)
        r_squared[block] = 1 - np.einsum("fv,fv->v", residuals, residuals) / (total + 1e-30)
        levels[block] = model.levels(residuals)
        whitened_data = transformed.T * np.sqrt(weighting.frequencies)
        locations = np.arange(block.start, block.stop)
        task = np.zeros_like(values)
        for part in small_blocks(block, len(tested.columns) * len(values)):
            here = locations[part]
            whitened = tested.at(here)
            inverse = stacked_inverse(whitened, tested.energies)
            amplitudes[here] = (inverse @ (whitened @ whitened_data[part, :, None]))[:, :, 0]
            noise = levels[here] @ noise_by_band
            covariance = inverse @ (whitened * noise[:, None] @ whitened.mT) @ inverse
            for label, weights in inflated.items():
                covariances[label][here] = weights @ covariance @ weights.T
            if keep_coefficients:
                of_conditions = amplitudes[here, : regressors.conditions]
                task[:, part] = _fitted(regressors.at(here), of_conditions)
        if keep_coefficients:
            of_conditions = amplitudes[block, : regressors.conditions]
            coefficients[:, block] = _every_coefficient(values, design, model, task, of_conditions)

    in_threads(fit_block, column_blocks(*data.shape), threads)
    no_covariance = np.empty((1, len(model.bands.dof), 0, 0))
    fit = Fit.of(columns, coefficients, no_covariance, levels, r_squared, model, dof)
    whole = NoiseLevels.by_location(fit.noise.variance, dof)
    estimates = {}
    for label, weights in contrasts.items():
        effect = amplitudes @ weights[:, tested.columns].T.astype(np.float32)
        estimates[label] = RunEstimate(effect, covariances[label][:, None], whole)
    return fit, estimates


def design_at(design: DesignMatrix, regressors: LocalRegressors, location: int) -> DesignMatrix:
    """The design with which one location is fitted."""
    matrix = design.matrix.copy()
    matrix[:, : regressors.conditions] = regressors.at(np.array([location]))[0].T
    return replace(design, matrix=matrix)
