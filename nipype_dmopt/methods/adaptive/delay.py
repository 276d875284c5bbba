"""How much later than the canonical response each voxel responds.

The canonical HRF is fitted at each of `DELAYS`, which are whole seconds. An *energy* is the χ² that
one such fit explains. The response *in use* is the one in the run's design, which may have been
learned. See "The delay map" in docs/methods.md.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import chdtrc

from ...arrays import Array, Table2D, column_blocks, decompose, in_threads, project_out
from ...decompositions import eigh
from ...glm.evidence import estimate_delay
from ...glm.false_discovery import discoveries
from ...glm.fit import Fit
from ...glm.weighting import Weighting
from ...model.contrasts import Contrast, contrast_weights
from ...model.design import DesignMatrix, Experiment, RunShape
from ...model.families import delayed
from ...model.hrf import canonical
from ...model.library import SCORED_DELAYS as DELAYS

_ON_TIME = len(DELAYS) // 2  # the index of no delay
_MOST_CONDITIONS = 12  # more are merged into one; a round choice
_LOOKS = 5  # the independent tests that the delays amount to
_FALSE_DISCOVERIES = 0.01  # stricter than usual, since a false voxel has a random delay
_CLEAR_LOSS = 8.0  # in χ², which noise seldom reaches between two shapes
_BEYOND_CHANCE = 4.0  # in χ²: two standard errors of the delay
_NOTABLE_GAIN = 0.8  # of the true effect; a fifth is lost at a delay of about 1.2 s
_LARGEST_ERROR = 1.5  # seconds; the SD beyond which a delay is not shown, a round choice
_LEAST_SHARE = 0.01  # of the largest singular value; the delays overlap, so few are kept


@dataclass(frozen=True)
class DelayFit:
    """The fits of the canonical response at each of `DELAYS`, in one run or several.

    `energies` (delays × voxels) are χ² on `dof`. `in_use` (voxels) is the χ² of the design's own
    regressors, or None if those are canonical. These three add over runs.

    `gains` (runs × delays) is the share of a true effect that each run's design reports, when the
    response has that delay.
    """

    KIND: ClassVar[str] = "delays"

    energies: Array
    dof: int
    in_use: Array | None = None
    gains: Array | None = None

    @property
    def _energies_in_use(self) -> Array:
        """Each voxel's χ² under the response that the design has."""
        if self.in_use is None:
            return self.energies[_ON_TIME]
        return self.in_use

    def plus(self, other: "DelayFit") -> "DelayFit":
        """The fit of these runs and the `other` ones together."""
        in_use = None
        if self.in_use is not None or other.in_use is not None:
            in_use = self._energies_in_use + other._energies_in_use
        gains = None
        if self.gains is not None and other.gains is not None:
            gains = np.vstack([self.gains, other.gains])
        return DelayFit(self.energies + other.energies, self.dof + other.dof, in_use, gains)

    def minus(self, part: "DelayFit") -> "DelayFit":
        """The canonical response's fit without a `part` of the runs."""
        return DelayFit(self.energies - part.energies, self.dof - part.dof)

    def at(self, voxels: Array) -> "DelayFit":
        """The fit of some of the voxels."""
        in_use = None
        if self.in_use is not None:
            in_use = self._energies_in_use[voxels]
        return DelayFit(self.energies[:, voxels], self.dof, in_use, self.gains)

    def responding(self) -> Array:
        """The voxels that respond at some delay, by Benjamini and Hochberg's rule."""
        p = _LOOKS * chdtrc(self.dof, self.energies.max(axis=0))
        return np.flatnonzero(discoveries(p, _FALSE_DISCOVERIES))

    def delays(self) -> Array:
        """Each voxel's delay in seconds; NaN where that is not clear."""
        voxels = self.responding()
        best = self.energies[:, voxels].argmax(axis=0)
        # A best fit at either end of the range may truly lie beyond it.
        is_inside = (best > 0) & (best < len(DELAYS) - 1)
        voxels = voxels[is_inside]
        means, errors = estimate_delay(self.energies[:, voxels])
        delays = np.full(self.energies.shape[1], np.nan)
        delays[voxels] = np.where(errors < _LARGEST_ERROR, means, np.nan)
        return delays

    def share_losing(self, delays: Array) -> float | None:
        """The share of the voxels with clear `delays` that lose over a fifth of their effect.

        It follows from the design's gain at their delay. A voxel counts only if the response in
        use also fits it worse than chance explains.
        """
        voxels = np.flatnonzero(np.isfinite(delays))
        if self.gains is None or not len(voxels):
            return None
        gain_at = CubicSpline(DELAYS, self.gains.mean(axis=0))
        is_losing = gain_at(delays[voxels]) < _NOTABLE_GAIN
        best = self.energies[:, voxels].max(axis=0)
        is_misfitted = best - self._energies_in_use[voxels] > _BEYOND_CHANCE
        return float(np.mean(is_losing & is_misfitted))

    def share_misfitted(self) -> float:
        """The share of the responding voxels that a learned shape fits clearly worse.

        There it explains under half of what the canonical shape does, and so finds about 70 % of
        the effect or less.
        """
        if self.in_use is None:
            return 0.0
        voxels = self.responding()
        if not len(voxels):
            return 0.0
        on_time = self.energies[_ON_TIME, voxels]
        loss = on_time - self._energies_in_use[voxels]
        is_misfitted = loss > np.maximum(on_time / 2, _CLEAR_LOSS)
        return float(np.mean(is_misfitted))

    def share_kept(self, voxels: Array, delay: float) -> float:
        """The median share of their z that these `voxels` keep in a fit `delay` seconds later.

        It is relative to their z in the fit without a delay.
        """
        nearest = np.abs(DELAYS - delay).argmin()
        late_excess = np.maximum(self.energies[nearest, voxels] - self.dof, 0)
        on_time = self.energies[_ON_TIME, voxels]
        return float(np.median(np.sqrt(late_excess / on_time)))


def _gains_by_delay(
    experiment: Experiment, design: DesignMatrix, weighting: Weighting, true_regressors: Array
) -> Array:
    """At each delay, the median share of a condition's effect that the `design` reports.

    `true_regressors` are volumes × conditions × delays. Modulators are left out.
    """
    basis, back = decompose(weighting.whiten(design.matrix[design.kept]))
    gains = []
    for index, condition in enumerate(experiment.conditions):
        condition_alone = Contrast("", ({condition.name: 1.0},))
        weights = contrast_weights(condition_alone, design)
        if weights is None or condition.parent:
            continue
        whitened_estimator = basis @ (weights @ back).T
        estimator = weighting.filters(whitened_estimator)[0]
        gains.append(estimator @ true_regressors[:, index])
    if not gains:
        return np.ones(len(DELAYS))
    return np.median(gains, axis=0)


def _whitened_bases(
    models: list[Array], experiment: Experiment, weighting: Weighting
) -> list[Array]:
    """An orthonormal basis of each model's whitened regressors, less drift and confounds."""
    kept = experiment.kept
    nuisance, _ = decompose(weighting.whiten(experiment.other_columns[kept]))
    whitened = weighting.whiten(np.hstack(models)[kept])
    whitened = project_out(whitened, nuisance)
    return [decompose(columns)[0] for columns in np.hsplit(whitened, len(models))]


def _few_filters(bases: list[Array], n_columns: int, weighting: Weighting) -> tuple[Array, Array]:
    """A few filters of the raw data, and the mixing that takes their outputs to each basis's Qᵀy.

    The filters are directions × volumes, and the mixing is (bases × `n_columns`) × directions. A
    basis of lower rank is padded with zeros.
    """
    padded = []
    for basis in bases:
        n_missing = n_columns - basis.shape[1]
        padded.append(np.pad(basis, ((0, 0), (0, n_missing))))
    stacked = np.hstack(padded)
    eigenvalues, mixing = eigh(stacked.T @ stacked)
    is_needed = eigenvalues > _LEAST_SHARE**2 * eigenvalues[-1]
    mixing = mixing[:, is_needed]
    filters = weighting.filters(stacked @ mixing)
    return filters.astype(np.float32), mixing.astype(np.float32)


def fit_delays(
    data: Table2D,
    experiment: Experiment,
    design: DesignMatrix,
    fit: Fit,
    threads: int = 1,
    *,
    learned: bool,
) -> DelayFit:
    """Fit the canonical response at each of `DELAYS` to the `data` (volumes × voxels).

    For an orthonormal basis Q of a delay's whitened regressors, χ² = ‖Qᵀy‖²/σ², where σ² is the
    voxel's noise variance along them. If the design's shape was `learned`, it is fitted too.

    It takes one more product with the data: the whitening is applied to the regressors instead.
    """
    weighting = fit.model.weighting
    shapes = RunShape((delayed(canonical(), tuple(DELAYS.tolist())),))
    regressors = shapes.convolve(experiment.conditions, experiment.frame_times)
    gains = _gains_by_delay(experiment, design, weighting, regressors)

    n_columns = len(experiment.conditions)
    models = list(regressors.transpose(2, 0, 1))  # each is volumes × conditions
    if learned:
        models.append(design.matrix[:, :n_columns])
    if n_columns > _MOST_CONDITIONS:
        models = [model.sum(axis=1, keepdims=True) for model in models]
        n_columns = 1
    bases = _whitened_bases(models, experiment, weighting)
    filters, mixing = _few_filters(bases, n_columns, weighting)
    by_band = fit.model.variances_by_band(np.hstack(bases)).mean(axis=1)
    noise = fit.noise.levels @ by_band.astype(np.float32)  # along the regressors, on average
    energies = np.empty((len(models), data.shape[1]), np.float32)

    def fit_block(block: slice) -> None:
        products = mixing @ (filters @ data[:, block])
        products = products.reshape(len(models), n_columns, -1)
        energies[:, block] = np.einsum("mkv,mkv->mv", products, products) / noise[block]

    in_threads(fit_block, column_blocks(*data.shape), threads)
    dof = max(basis.shape[1] for basis in bases)
    in_use = None
    if learned:
        in_use = energies[-1]
    return DelayFit(energies[: len(DELAYS)], dof, in_use, gains[None])
