"""How much later than the canonical response each voxel responds."""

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

_MOST_CONDITIONS = 12  # more are merged into one
_LOOKS = 5  # the independent tests that the delays amount to
_FALSE_DISCOVERIES = 0.01  # stricter than usual, since a false voxel has a random delay
_CLEAR_LOSS = 8.0  # in χ², which noise seldom reaches between two shapes
_BEYOND_CHANCE = 4.0  # in χ²: two standard errors of the delay
_NOTABLE_GAIN = 0.8  # of the true effect; a fifth is lost at a delay of about 1.2 s
_LARGEST_ERROR = 1.5  # seconds
_LEAST_SHARE = 0.01  # of the largest singular value; the delays overlap, so few directions do


@dataclass(frozen=True)
class DelayFit:
    """The χ² on `dof` of the canonical response at each of `DELAYS` (delays × voxels).

    `own` is that of the design's regressors, where their shape is another. All add over runs.
    `gains` has a row for each run, with the share of an effect that it reports at each delay.
    """

    KIND: ClassVar[str] = "delays"

    energies: Array
    dof: int
    own: Array | None = None
    gains: Array | None = None

    def plus(self, other: "DelayFit") -> "DelayFit":
        pair = [
            each.energies[len(DELAYS) // 2] if each.own is None else each.own
            for each in (self, other)
        ]
        own = None if self.own is None and other.own is None else pair[0] + pair[1]
        gains = None
        if self.gains is not None and other.gains is not None:
            gains = np.vstack([self.gains, other.gains])
        return DelayFit(self.energies + other.energies, self.dof + other.dof, own, gains)

    def minus(self, part: "DelayFit") -> "DelayFit":
        return DelayFit(self.energies - part.energies, self.dof - part.dof)

    def at(self, voxels: Array) -> "DelayFit":
        own = None if self.own is None else self.own[voxels]
        return DelayFit(self.energies[:, voxels], self.dof, own, self.gains)

    def responding(self) -> Array:
        """The voxels that respond at some delay, by Benjamini and Hochberg's rule."""
        p = _LOOKS * chdtrc(self.dof, self.energies.max(axis=0))
        return np.flatnonzero(discoveries(p, _FALSE_DISCOVERIES))

    def delays(self) -> Array:
        """Each voxel's delay in seconds; NaN where that is not clear."""
        voxels = self.responding()
        best = self.energies[:, voxels].argmax(axis=0)
        voxels = voxels[(best > 0) & (best < len(DELAYS) - 1)]
        means, errors = estimate_delay(self.energies[:, voxels])
        delays = np.full(self.energies.shape[1], np.nan)
        delays[voxels] = np.where(errors < _LARGEST_ERROR, means, np.nan)
        return delays

    def share_losing(self, delays: Array) -> float | None:
        """The share of the voxels with clear `delays` that lose over a fifth of their effect.

        It follows from the design's gain at their delay. A voxel counts only if the response in
        use also fits it worse than chance explains.
        """
        clear = np.flatnonzero(np.isfinite(delays))
        if self.gains is None or not len(clear):
            return None
        gains = CubicSpline(DELAYS, self.gains.mean(axis=0))(delays[clear])
        in_use = self.energies[len(DELAYS) // 2] if self.own is None else self.own
        misfit = self.energies[:, clear].max(axis=0) - in_use[clear]
        return float(np.mean((gains < _NOTABLE_GAIN) & (misfit > _BEYOND_CHANCE)))

    def share_misfitted(self) -> float:
        """The share of responding voxels in which `own` explains under half of what the canonical
        shape does, and so finds about 70 % of the effect or less.
        """
        if self.own is None or not len(voxels := self.responding()):
            return 0.0
        usual = self.energies[len(DELAYS) // 2, voxels]
        return float(np.mean(usual - self.own[voxels] > np.maximum(usual / 2, _CLEAR_LOSS)))

    def share_kept(self, voxels: Array, delay: float) -> float:
        """The median share of their z that these voxels would keep under a response this late."""
        later, usual = (self.energies[np.abs(DELAYS - at).argmin(), voxels] for at in (delay, 0))
        return float(np.median(np.sqrt(np.maximum(later - self.dof, 0) / usual)))


def _gains(
    experiment: Experiment, design: DesignMatrix, weighting: Weighting, shifted: Array
) -> Array:
    """At each delay, the median share of a condition's effect that the `design` reports.

    `shifted` are the true regressors: volumes × conditions × delays. Modulators are left out.
    """
    whitened, back = decompose(weighting.whiten(design.matrix[design.kept]))
    gains = []
    for index, condition in enumerate(experiment.conditions):
        weights = contrast_weights(Contrast("", ({condition.name: 1.0},)), design)
        if weights is not None and not condition.parent:
            estimator = weighting.filters(whitened @ (weights @ back).T)[0]
            gains.append(estimator @ shifted[:, index])
    return np.median(gains, axis=0) if gains else np.ones(len(DELAYS))


def fit_delays(
    data: Table2D,
    experiment: Experiment,
    design: DesignMatrix,
    fit: Fit,
    threads: int = 1,
    *,
    learned: bool,
) -> DelayFit:
    """One more product with the data: the whitening is applied to the regressors instead.

    For an orthonormal basis Q of a delay's whitened regressors, χ² = ‖Qᵀy‖²/σ², where σ² is the
    voxel's noise variance along them. `data` is volumes × voxels.
    """
    kept, count = experiment.kept, len(experiment.conditions)
    weighting = fit.model.weighting
    nuisance = decompose(weighting.whiten(experiment.other_columns[kept]))[0]
    shifted = RunShape((delayed(canonical(), tuple(DELAYS.tolist())),))
    regressors = shifted.convolve(experiment.conditions, experiment.frame_times)
    gains = _gains(experiment, design, weighting, regressors)
    models = [*regressors.transpose(2, 0, 1)]
    models += [design.matrix[:, :count]] * learned
    if count > _MOST_CONDITIONS:
        models, count = [each.sum(axis=1, keepdims=True) for each in models], 1
    white = project_out(weighting.whiten(np.hstack(models)[kept]), nuisance)
    bases = [decompose(each)[0] for each in np.hsplit(white, len(models))]
    padded = np.hstack([np.pad(each, ((0, 0), (0, count - each.shape[1]))) for each in bases])
    squares, mixing = eigh(padded.T @ padded)
    mixing = mixing[:, squares > _LEAST_SHARE**2 * squares[-1]]
    filters = weighting.filters(padded @ mixing).astype(np.float32)
    mixing = mixing.astype(np.float32)
    energies = np.empty((len(models), data.shape[1]), np.float32)
    by_band = fit.model.variances_by_band(np.hstack(bases)).mean(axis=1)
    noise = fit.noise.levels @ by_band.astype(np.float32)  # along the regressors, on average

    def fit_block(block: slice) -> None:
        products = (mixing @ (filters @ data[:, block])).reshape(len(models), count, -1)
        energies[:, block] = np.einsum("mkv,mkv->mv", products, products) / noise[block]

    in_threads(fit_block, column_blocks(*data.shape), threads)
    dof = max(each.shape[1] for each in bases)
    return DelayFit(energies[: len(DELAYS)], dof, energies[-1] if learned else None, gains[None])
