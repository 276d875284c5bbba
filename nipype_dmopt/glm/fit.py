"""The prewhitened general linear model, fitted a block of voxels at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Protocol

import numpy as np

from ..arrays import Array, Table2D, column_blocks, in_threads, spread_evenly
from ..model.design import Design
from .arma import ArmaNoise
from .blend import Blend
from .least_squares import LeastSquares
from .spectral import SpectralNoise

_PRIOR_VOXELS = 4000


class Noise(Protocol):
    """Noise models of variance 1 for one design. The arrays have a row for each."""

    spectra: Array
    lag1: Array
    decay: Array
    slowest: Array  # whether it has the longest memory that is allowed

    def transform(self, residuals: Array) -> Array:
        """Least-squares residuals as `choose` and `refit` take them."""

    def choose(self, residuals: Array) -> tuple[Blend, Array | float]:
        """Each voxel's model, and a factor on its variance for the doubt about that."""

    def refit(self, residuals: Array, models: Array) -> tuple[Array, Array]:
        """What whitening adds to each voxel's coordinates, and its noise variance."""

    def covariance(self, model: int) -> Array:
        """Of the coordinates, once a voxel was refitted under this model."""

    def typical(self, chosen: Blend) -> tuple[float, float]:
        """The lag1 and decay of one ARMA(1,1) that stands for all voxels."""


@dataclass(frozen=True)
class Fit:
    """A fitted run. A voxel's coefficients have its `variance` times its model's `covariance`."""

    columns: Array  # the design columns whose coefficients were kept
    coefficients: Array  # columns × voxels
    covariance: Array  # models × columns × columns
    model: Blend
    lag1: Array  # models
    decay: Array  # models
    spectra: Array  # models × frequencies
    slowest: Array  # models
    variance: Array  # voxels; the marginal variance of the noise
    r_squared: Array  # voxels
    dof: int
    typical: Callable[[], tuple[float, float]]  # as `Noise.typical`, worked out when asked for

    def keeping(self, columns: Array) -> "Fit":
        """Of a fit that kept all columns."""
        covariance = self.covariance[:, columns[:, None], columns]
        return replace(
            self, columns=columns, coefficients=self.coefficients[columns], covariance=covariance
        )


def learn_noise(solve: LeastSquares, design: Design, name: str) -> Noise:
    sample = solve(spread_evenly(solve.data.shape[1], _PRIOR_VOXELS))[1]
    if name == "spectral":
        return SpectralNoise(design, solve.basis, sample)
    return ArmaNoise(name, solve.basis, design.kept, sample)


def fit_glm(
    data: Table2D,
    design: Design,
    noise_model: str = "spectral",
    columns: Array | None = None,
    threads: int = 1,
) -> Fit:
    """Fit `data` (volumes × voxels), keeping the coefficients of `columns` (all by default)."""
    columns = np.arange(len(design.names)) if columns is None else columns
    solve = LeastSquares(data, design)
    noise, back = learn_noise(solve, design, noise_model), solve.back[columns]
    coefficients = np.empty((len(columns), data.shape[1]), np.float32)
    variance, r_squared = np.empty((2, data.shape[1]), np.float32)

    def fit_block(block: slice) -> Blend:
        coordinates, residuals, total = solve(block)
        unexplained = np.einsum("tv,tv->v", residuals, residuals)
        r_squared[block] = 1 - unexplained / np.maximum(total, 1e-30)
        residuals = noise.transform(residuals)
        own, caution = noise.choose(residuals)
        changes, level = noise.refit(residuals, own.first)
        if len(tied := np.flatnonzero(own.share)):  # these are fitted under their second model too
            others, other_level = noise.refit(residuals.take(tied, axis=1), own.second[tied])
            changes[:, tied] += own.share[tied] * (others - changes[:, tied])
            level[tied] += own.share[tied] * (other_level - level[tied])
        coefficients[:, block] = back @ (coordinates + changes)
        variance[block] = np.maximum(level * caution, 1e-30)
        return own

    chosen = Blend.joined(in_threads(fit_block, column_blocks(*data.shape), threads))
    model, used = chosen.renumbered()
    return Fit(
        columns,
        coefficients,
        np.array([back @ noise.covariance(each) @ back.T for each in used]),
        model,
        lag1=noise.lag1[used],
        decay=noise.decay[used],
        spectra=noise.spectra[used],
        slowest=noise.slowest[used],
        variance=variance,
        r_squared=r_squared,
        dof=solve.basis.shape[0] - solve.basis.shape[1],
        typical=cache(partial(noise.typical, chosen)),
    )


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
        joined("spectra"),
        joined("slowest"),
        joined("variance")[order],
        joined("r_squared")[order],
        min(fit.dof for fit in fits),
        max(fits, key=lambda fit: len(fit.model)).typical,
    )
