"""Reduce a run to the normal equations that responses are learned from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Table2D
from ...errors import InputError
from ...glm.bands import hertz
from ...glm.fit import fit_glm
from ...glm.flexible import design_around, shapes_for_noise
from ...glm.normal_equations import NormalEquations
from ...glm.weighting import Weighting, tempered_weights
from ...model.design import Experiment
from ...model.events import convolve_all, typical_duration
from ...model.hrf import Response
from ...model.library import principal_curves
from ...model.local import dynamics_of
from ...model.splines import SplineBasis
from ...options.adaptive import LearningOptions
from ...options.first_level import NoiseOptions

QUARTERS = 4  # the parts into which a lone run is cut
_KNOT_SPACING = 1.5  # seconds
# A fifth of what the fit allows for: timing shows at the higher frequencies, and here the response
# is not assumed.
_MODEL_ERROR = 0.3
_BAND_EDGES = (0.02, 0.045, 0.09)  # hertz; about an octave each, where responses have their power
_MOST_CONDITIONS = 20  # the equations grow with them, and each adds the noise of an amplitude


@dataclass(frozen=True)
class Amplitude:
    """One amplitude that is free while a response is learned, and the `conditions` that share it.

    `duration` is their typical trial's.
    """

    conditions: tuple[str, ...]
    duration: float
    is_modulator: bool = False


def free_amplitudes(experiments: Sequence[Experiment]) -> list[Amplitude]:
    """One for each condition of a subject's runs; or of very many, one for each kind of them."""
    conditions = [condition for run in experiments for condition in run.conditions]
    amplitudes = []
    for name in dict.fromkeys(condition.name for condition in conditions):
        named = [condition for condition in conditions if condition.name == name]
        amplitudes.append(Amplitude((name,), typical_duration(named), bool(named[0].parent)))
    if len(amplitudes) <= _MOST_CONDITIONS:
        return amplitudes
    kinds: dict[str, list[Amplitude]] = {}
    for amplitude in amplitudes:
        if not amplitude.is_modulator:
            kinds.setdefault(dynamics_of(amplitude.duration), []).append(amplitude)
    return [
        Amplitude(
            tuple(amplitude.conditions[0] for amplitude in merged),
            float(np.median([amplitude.duration for amplitude in merged])),
        )
        for merged in kinds.values()
    ]


def shape_basis(experiments: Sequence[Experiment], options: LearningOptions) -> SplineBasis:
    """The splines in which one shape is written, and in which the paper's form learns it."""
    start, stop = -options.shape_before, options.shape_length
    if options.shape_form == "convolved":
        return SplineBasis.over(start, stop, _KNOT_SPACING)
    durations = np.concatenate([c.durations for e in experiments for c in e.conditions])
    tr, duration = max(experiment.tr for experiment in experiments), float(np.median(durations))
    if np.ptp(durations) > 0.05 * tr:
        raise InputError(
            f"--shape-form profile needs equal durations, and these run from {durations.min():g} "
            f"to {durations.max():g} s. Use --shape-form convolved."
        )
    return SplineBasis.over(start, stop + duration, max(tr, 1.0), duration)


def quarter_starts(kept: Array) -> tuple[int, ...]:
    """The first volume of each quarter of a run's `kept` volumes."""
    volumes = np.flatnonzero(kept)
    later = (int(volumes[len(volumes) * quarter // QUARTERS]) for quarter in range(1, QUARTERS))
    return (0, *later)


def _regressors(experiment: Experiment, amplitudes: Sequence[Amplitude], curves: Response) -> Array:
    """Volumes × amplitudes × curves."""
    convolved = convolve_all(experiment.conditions, curves, experiment.frame_times)
    names = [condition.name for condition in experiment.conditions]
    sharing = np.array([np.isin(names, amplitude.conditions) for amplitude in amplitudes], float)
    return sharing @ convolved


class Reduction:
    """A run's `data` (volumes × locations) as equations in the library's principal curves.

    Each location is divided by its noise SD along the regressors, and the design by the median of
    those, so that a noisy run counts for less. With `splines`, the equations are in those instead,
    and have the sums of squares that the paper's fit needs.
    """

    def __init__(
        self,
        experiment: Experiment,
        amplitudes: Sequence[Amplitude],
        data: Table2D,
        options: NoiseOptions,
        threads: int = 1,
        splines: SplineBasis | None = None,
    ) -> None:
        self._data, self._nuisance, self._threads = data, experiment.other_columns, threads
        self._needs_squares = splines is not None
        regressors = _regressors(experiment, amplitudes, principal_curves())
        leading = regressors[:, :, : max(shapes_for_noise(experiment), 1)]
        fit = fit_glm(data, design_around(experiment, leading), options, np.arange(0), threads)
        self._independent = fit.model.pooled.independent_locations
        if splines:
            regressors = _regressors(experiment, amplitudes, splines.response)
        self._regressors = regressors.reshape(len(regressors), -1)

        frequencies = tempered_weights(fit.model.weighting.spectrum, experiment.tr, _MODEL_ERROR)
        self._weighting = replace(fit.model.weighting, frequencies=frequencies)
        band_of = np.searchsorted(_BAND_EDGES, hertz(len(frequencies), experiment.tr))
        self._bands = band_of == np.arange(len(_BAND_EDGES) + 1)[:, None]

        # The regressors' noise at each frequency, at levels of 1; then at each location's own.
        whitened = self._weighting.whiten_beside(leading.reshape(len(leading), -1), self._nuisance)
        power = np.sum(whitened**2 / (np.sum(whitened**2, axis=0) + 1e-300), axis=1) + 1e-12
        pooled = self._bands * power * self._weighting.noise / power.sum()
        by_band = (pooled @ fit.model.bands.members.T).astype(np.float32) @ fit.noise.levels.T
        self._variance = by_band.sum(axis=0) + np.float32(1e-30)
        self._shares = (pooled.sum(axis=1) / pooled.sum() + 1e-30).astype(np.float32)
        self._levels = by_band / self._variance / self._shares[:, None]
        self._unit_noise = self._weighting.noise / pooled.sum()

    def whole(self) -> NormalEquations:
        return self._equations(self._weighting)

    def without_each_quarter(self) -> Iterator[NormalEquations]:
        """A quarter is censored, so that its data take no part."""
        kept = self._weighting.kept
        quarter_of = np.searchsorted(quarter_starts(kept), np.arange(len(kept)), side="right") - 1
        for quarter in range(QUARTERS):
            yield self._equations(self._weighting.without(quarter_of == quarter))

    def _equations(self, weighting: Weighting) -> NormalEquations:
        whitened = weighting.whiten_beside(self._regressors, self._nuisance)
        whitened /= np.sqrt(np.median(self._variance))
        equations = NormalEquations.of(whitened, weighting, self._data, self._threads)
        np.divide(equations.cross, np.sqrt(self._variance), out=equations.cross)
        noisy = whitened * np.sqrt(self._unit_noise)[:, None]
        squares = None
        if self._needs_squares:
            residuals = weighting.whiten_beside(self._data[:, :].astype(float), self._nuisance)
            squares = np.sum(residuals**2, axis=0) / self._variance
        return replace(
            equations,
            squares=squares,
            dof=int(weighting.kept.sum()) - self._nuisance.shape[1],
            noise_grams=np.array([noisy[band].T @ noisy[band] for band in self._bands]),
            noise_levels=self._levels,
            independent=self._independent,
        )
