"""The default noise model, which holds at any TR.

A voxel's spectrum is a smooth curve of its own, times a correction that all voxels share, such as
a breathing peak. Its curve and level are judged only where the design has its power. Cosines make
stationary noise nearly independent, so whitening is a weight for each frequency.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..arrays import Array, project_out
from ..model.design import Design
from .arma import arma_spectra, at_the_limit, model_grid
from .bands import edges_for, full_basis, leakage, misfit_directions, task_band, task_power
from .blend import Blend
from .noise import Candidates, band_members, shares_of, waves_of

_EXPONENTS = (1.0, 1.5, 2.0, 3.0)  # of power laws over a white floor
_KNEES = np.geomspace(0.01, 1.5, 20)  # where they meet the floor, as shares of the band
_FEWEST_FOR_POWER_LAWS = 60  # frequencies; a shorter run cannot pin them down
_CORRECTIONS, _FIRST_ROUNDS, _LAST_ROUNDS = 3, 10, 100
_CLEAR = 3.5  # standard errors: a smaller departure from the voxels' own curves is left alone
_CORRECTING_VOXELS = 1000
_SLOWEST = 0.995
_CAUTION = 2.5  # times the variance of a log variance: what a t test at .002 allows for


def _curves(band: int, count: int) -> tuple[Array, Array]:
    """Models × frequencies, level beyond the `band`, and which have the longest memory."""
    lag1, decay = model_grid("arma11", band)
    curves, slowest = arma_spectra(lag1, decay, band), at_the_limit(decay)
    if band >= _FEWEST_FOR_POWER_LAWS:
        ratios = _KNEES[:, None] * band / np.maximum(np.arange(band), 0.5)
        curves = np.vstack([curves, *(1 + ratios**exponent for exponent in _EXPONENTS)])
        slowest = np.zeros(len(curves), bool)
    return np.pad(curves, ((0, 0), (0, count - band)), "edge"), slowest


def sharing(waves: Array) -> Array:
    """For each frequency, 1 over the number of independent voxels that these amount to."""
    sizes = np.linalg.norm(waves, axis=1)
    pairs = sizes[1:] * sizes[:-1]
    floor = 0.01 * np.median(pairs) + 1e-15  # what the design absorbs leaves only rounding
    alike, seen = (
        uniform_filter1d(np.append(each, each[-1]).astype(float), 31)
        for each in (
            np.square([np.einsum("fv,fv->f", waves[1:], waves[:-1]), pairs] / (pairs + floor))
        )
    )
    return np.maximum(alike / (seen + 1e-3), 1 / waves.shape[1])


class SpectralNoise:
    """`basis` is an orthonormal basis of the design, and `sample` some voxels' residuals."""

    def __init__(self, design: Design, basis: Array, sample: Array) -> None:
        self.kept, self.rank, count = design.kept, basis.shape[1], len(design.kept)
        self._basis = full_basis(basis, self.kept)
        self._single, self.band = self._basis.astype(np.float32), task_band(design, self._basis)
        misfit = misfit_directions(design, self._basis, self.band)
        self._misfit, edges = misfit.astype(np.float32), edges_for(self.band, count)
        self._leakage = leakage(np.hstack([self._basis, misfit]), edges)
        self._every, self._dof = band_members(edges, count), self._leakage.sum(axis=1)
        self._judged = (edges[1:] <= self.band) & (self._dof > 0.05)
        self._members = self._every[self._judged, : self.band]
        self.spectra, self.slowest = _curves(self.band, count)
        drift = int(np.argmax(np.sum(self._basis**2, axis=1) < 1 - 1e-6))
        self.spectra[:, :drift] = self.spectra[:, drift, None]  # unseen, so they add no variance
        waves, prior = project_out(self.transform(sample), self._misfit), None
        few = waves[:, :: -(-waves.shape[1] // _CORRECTING_VOXELS)]
        for _ in range(_CORRECTIONS):
            prior = self._candidates().learn_prior(self._power(few), _FIRST_ROUNDS, prior)
            self.spectra = self.spectra * self._correction(few, prior)
        self.spectra /= self.spectra[:, 1:].mean(axis=1, keepdims=True)
        self._final, self._weights = self._candidates(), (1 / self.spectra).T.astype("f4", "C")
        self._prior = self._final.learn_prior(self._power(waves), _LAST_ROUNDS, prior)
        self._task = task_power(design)
        self._log_errors = self._errors()
        self._shared_doubt = self._doubt_about_the_prior(few)
        self._inverses: dict[int, tuple[Array, float]] = {}
        lags = np.cos(np.pi / count * np.outer(np.arange(1, count), [1, 2]))
        self.lag1, lag2 = (self.spectra[:, 1:] @ lags / (count - 1)).T
        self.decay = np.clip(lag2 / np.where(self.lag1 == 0, np.inf, self.lag1), 0, 1)

    def _candidates(self) -> Candidates:
        dof = self._dof[self._judged]
        return Candidates.of(dof, self.spectra @ self._leakage[self._judged].T / dof)

    def _power(self, waves: Array) -> Array:
        return shares_of(self._members @ np.square(waves[: self.band]))

    def _correction(self, waves: Array, prior: Array) -> Array:
        """The factor at each frequency by which the voxels clearly depart from their models."""
        candidates, power = self._candidates(), self._every @ np.square(waves) + 1e-30
        predicted = self.spectra @ self._leakage.T
        predicted *= (candidates.expected @ candidates.dof / predicted[:, self._judged].sum(1))[
            :, None
        ]
        expected = candidates.posterior_mean(self._power(waves), prior, predicted).T
        expected *= power[self._judged].sum(axis=0) / candidates.dof.sum()
        seen = self._dof > 0.05
        ratio = np.log(np.mean(power[seen] / expected[seen], axis=1))
        scaled = waves / np.sqrt(power[self._judged].sum(axis=0))
        shared = self._every[seen] @ sharing(scaled) / self._every[seen].sum(axis=1)
        doubt = _CLEAR**2 * 2 * shared / self._dof[seen]
        kept = ratio * np.maximum(1 - doubt / np.maximum(ratio**2, 1e-30), 0)
        return np.exp(kept @ self._every[seen])

    def transform(self, residuals: Array) -> Array:
        return waves_of(residuals, self.kept)

    def _errors(self) -> Array:
        """The log variance of the design's estimates under each model, at one level."""
        levels = self.spectra @ self._leakage[self._judged].sum(axis=0)
        levels /= self._final.expected @ self._final.dof
        return -np.log(self._task @ self._weights * levels)

    def _doubt_about_the_prior(self, waves: Array) -> float:
        """The prior was learned from voxels that may repeat each other's noise."""
        flat = np.full(len(self._prior), 1 / len(self._prior))
        alone = self._final.choose(self._power(waves[:, :200]), flat, self._log_errors)[1]
        scaled = waves / (np.linalg.norm(waves[: self.band], axis=0) + 1e-30)
        in_band = 2 / self._final.dof.sum() - 2 / self._dof.sum()
        return float(alone.mean() * (self._task @ sharing(scaled)) + in_band)

    def choose(self, waves: Array) -> tuple[Blend, Array | float]:
        """Misfit of the response is left out, or it would pass for slow noise."""
        inside = waves[: self.band] - self._misfit[: self.band] @ (self._misfit.T @ waves)
        chosen, doubt = self._final.choose(self._power(inside), self._prior, self._log_errors)
        return chosen, 1 + _CAUTION * (doubt + self._shared_doubt)

    def typical(self, chosen: Blend) -> tuple[float, float]:
        """The ARMA(1,1) that is nearest to the voxels' mean log spectrum, in the design's band."""
        from scipy.optimize import least_squares

        shares = chosen.shares(len(self.spectra))
        target, count = shares @ np.log(self.spectra), len(self.kept)
        usable = 1 - np.sum(self._basis**2, axis=1)
        weights = np.maximum(usable, 0) * np.where(np.arange(count) < self.band, 1, 1e-3)
        cosine = np.cos(np.pi * np.arange(count) / count)

        def misfit(pair: Array) -> Array:
            below, above = 1 + pair[:, None] ** 2 - 2 * pair[:, None] * cosine
            error = np.log(above / below) - target
            return np.append(
                np.sqrt(weights) * (error - weights @ error / weights.sum()), 0.05 * pair
            )

        bounds = ([0, -0.9], [_SLOWEST, _SLOWEST])
        pole, zero = least_squares(misfit, [0.6, 0.3], bounds=bounds, ftol=1e-12).x
        return (pole - zero) * (1 - pole * zero) / (1 - 2 * pole * zero + zero**2), pole

    def _inverse(self, model: int) -> tuple[Array, float]:
        """Of the whitened design's Gram matrix, and the degrees of freedom left in the band."""
        if model not in self._inverses:
            white = self._basis / np.sqrt(self.spectra[model])[:, None]
            inside, above = (part.T @ part for part in np.split(white, [self.band]))
            inverse = np.linalg.inv(inside + above)
            self._inverses[model] = inverse, self.band - float(np.sum(inverse * inside))
        return self._inverses[model]

    def covariance(self, model: int) -> Array:
        return self._inverse(model)[0][: self.rank, : self.rank]

    def refit(self, waves: Array, models: Array) -> tuple[Array, Array]:
        weighted = self._weights.take(models, axis=1)
        weights = weighted[: self.band].copy() if self.band < len(waves) else None
        weighted *= waves
        order = np.argsort(models, kind="stable")
        present, starts = np.unique(models[order], return_index=True)
        pulls = weighted.T @ self._single
        changes, dof = np.empty(pulls.shape), np.empty(len(models))
        for model, own in zip(present, np.split(order, starts[1:]), strict=True):
            inverse, dof[own] = self._inverse(model)
            changes[own] = pulls[own] @ inverse
        if weights is None:
            squares = np.einsum("fv,fv->v", weighted, waves) - np.einsum("vp,vp->v", pulls, changes)
        else:
            left = waves[: self.band] - self._single[: self.band] @ changes.T.astype(np.float32)
            squares = np.einsum("fv,fv,fv->v", left, left, weights)
        return changes[:, : self.rank].T, squares / dof
