"""The prewhitened general linear model, fitted a block of voxels at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import (
    Array,
    Table2D,
    column_blocks,
    decompose,
    in_threads,
    project_out,
    spread_evenly,
)
from ..model.design import Design
from .blend import Blend
from .noise import Spectra, model_grid
from .whiten import Whitener

_PRIOR_VOXELS = 4000
_MODELS_AT_ONCE = 32


@dataclass(frozen=True)
class Fit:
    """A fitted run. A voxel's coefficients have its `variance` times its model's `covariance`."""

    columns: Array  # the design columns whose coefficients were kept
    coefficients: Array  # columns × voxels
    covariance: Array  # models × columns × columns
    model: Blend
    lag1: Array  # models
    decay: Array  # models
    variance: Array  # voxels; the marginal variance of the noise
    r_squared: Array  # voxels
    dof: int


class _LeastSquares:
    """Ordinary least squares in float32, on centred data where the design has a constant."""

    def __init__(self, data: Table2D, design: Design) -> None:
        self.data, self.rows = data, slice(None) if design.kept.all() else design.kept
        self.basis, self.back = decompose(design.matrix[design.kept])
        self.single = self.basis.astype(np.float32)
        self.centre = np.abs(project_out(np.ones(len(self.basis)), self.basis)).max() < 1e-6

    def __call__(self, voxels: slice | Array) -> tuple[Array, Array, Array]:
        """Coordinates in the basis, residuals, and the sum of squares about the mean."""
        values = self.data[:, voxels][self.rows]
        mean = values.mean(axis=0, dtype=float).astype(values.dtype)
        centred = np.asarray(values - mean, np.float32)
        total = np.einsum("tv,tv->v", centred, centred)
        residuals = centred if self.centre else np.array(values, np.float32)
        coordinates = self.single.T @ residuals
        residuals -= self.single @ coordinates
        offset = np.outer(self.basis.sum(axis=0), mean) if self.centre else 0.0
        return coordinates + offset, residuals, total


def choose_noise(
    data: Table2D, design: Design, noise_model: str, threads: int = 1
) -> tuple[Blend, Array, Array]:
    """Each voxel's place among the noise models in use, and those models' lag1 and decay."""
    lag1, decay = model_grid(noise_model, len(design.kept))
    if len(lag1) == 1:
        return Blend.of_one_model(data.shape[1]), lag1, decay
    solve = _LeastSquares(data, design)
    spectra = Spectra.of(solve.basis, design.kept, lag1, decay)
    sample = spread_evenly(data.shape[1], _PRIOR_VOXELS)
    prior = spectra.learn_prior(spectra.power(solve(sample)[1]))

    def choose(block: slice) -> Blend:
        return spectra.choose(spectra.power(solve(block)[1]), prior)

    parts = in_threads(choose, column_blocks(*data.shape), threads)
    chosen, used = Blend.joined(parts).renumbered()
    return chosen, lag1[used], decay[used]


def _whitened_bases(basis: Array, whiten: Whitener) -> tuple[list[Array], list[Array]]:
    """For each model, an orthonormal basis of the whitened design, and the map back to `basis`."""
    bases, backs = [], []
    count = len(whiten.decay)
    for at in range(0, count, _MODELS_AT_ONCE):
        white = whiten(basis[:, :, None], np.arange(at, min(at + _MODELS_AT_ONCE, count)))
        for each in np.ascontiguousarray(white.transpose(2, 0, 1)):
            backs.append(np.linalg.inv(np.linalg.cholesky(each.T @ each)).T)
            bases.append((each @ backs[-1]).astype(np.float32))
    return bases, backs


def fit_glm(
    data: Table2D,
    design: Design,
    noise_model: str = "arma11",
    columns: Array | None = None,
    threads: int = 1,
) -> Fit:
    """Fit `data` (volumes × voxels), keeping the coefficients of `columns` (all by default)."""
    columns = np.arange(len(design.names)) if columns is None else columns
    model, lag1, decay = choose_noise(data, design, noise_model, threads)
    solve = _LeastSquares(data, design)
    whiten = Whitener.of(lag1, decay, design.kept)
    bases, backs = _whitened_bases(solve.basis, whiten)
    outputs = np.array([solve.back[columns] @ back for back in backs])
    dof = solve.basis.shape[0] - solve.basis.shape[1]
    coefficients = np.empty((len(columns), len(model)), np.float32)
    variance, r_squared = np.empty((2, len(model)), np.float32)

    def fit_block(block: slice) -> None:
        coordinates, residuals, total = solve(block)
        unexplained = np.einsum("tv,tv->v", residuals, residuals)
        r_squared[block] = 1 - unexplained / np.maximum(total, 1e-30)
        own, count = model[block], len(total)
        tied = np.flatnonzero(own.share)  # these are fitted under their second model too
        voxels, models = np.append(np.arange(count), tied), np.append(own.first, own.second[tied])
        order = np.argsort(models, kind="stable")
        white = whiten(residuals.take(voxels[order], axis=1), models[order])
        squares = np.einsum("tv,tv->v", white, white)
        estimates = (solve.back[columns] @ coordinates).take(voxels[order], axis=1)
        present, starts = np.unique(models[order], return_index=True)
        for index, low, high in zip(present, starts, [*starts[1:], len(order)], strict=True):
            correction = bases[index].T @ white[:, low:high]
            squares[low:high] -= np.einsum("pv,pv->v", correction, correction)
            estimates[:, low:high] += outputs[index] @ correction
        found = np.vstack([estimates, squares]).take(np.argsort(order), axis=1)
        found[:, tied] += own.share[tied] * (found[:, count:] - found[:, tied])
        coefficients[:, block] = found[:-1, :count]
        variance[block] = np.maximum(found[-1, :count] / dof, 1e-30)

    in_threads(fit_block, column_blocks(*data.shape), threads)
    covariance = outputs @ outputs.transpose(0, 2, 1)
    return Fit(columns, coefficients, covariance, model, lag1, decay, variance, r_squared, dof)


def merge_fits(fits: Sequence[Fit], voxels: Sequence[Array]) -> Fit:
    """One fit from those of disjoint sets of `voxels`, whose designs have the same columns."""
    order = np.argsort(np.concatenate(voxels))
    offsets = np.cumsum([0, *(len(fit.lag1) for fit in fits[:-1])]).tolist()

    def joined(name: str, axis: int = 0) -> Array:
        return np.concatenate([getattr(fit, name) for fit in fits], axis)

    return Fit(
        fits[0].columns,
        joined("coefficients", 1)[:, order],
        joined("covariance"),
        Blend.joined([fit.model for fit in fits], offsets)[order],
        joined("lag1"),
        joined("decay"),
        joined("variance")[order],
        joined("r_squared")[order],
        min(fit.dof for fit in fits),
    )
