"""Reduce a run to the normal equations that responses are learned from.

The regressors are the conditions' under each of the *principal curves*: the few curves of which
every plausible HRF in `model/library.py` is a mixture. A condition's *kind* of dynamics is brief or
sustained. See "The score" in docs/methods.md.

"The paper" is Bai et al. (2010), whose fit uses splines instead. A *profile* is its response to a
whole trial, which is not convolved with the trial's duration.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Table2D
from ...errors import InputError
from ...glm.bands import hertz
from ...glm.fit import Fit, fit_glm
from ...glm.flexible import design_around, shapes_for_noise
from ...glm.normal_equations import NormalEquations
from ...glm.weighting import Weighting, tempered_weights
from ...model.design import Experiment
from ...model.events import Condition, convolve_all, typical_duration
from ...model.hrf import Response
from ...model.library import principal_curves
from ...model.local import dynamics_of
from ...model.splines import SplineBasis
from ...options.adaptive import LearningOptions
from ...options.first_level import NoiseOptions

QUARTERS = 4  # the parts into which a lone run is cut, to hold each out in turn
_KNOT_SPACING = 1.5  # seconds; a round choice, about half the library's narrowest width
_LEAST_PROFILE_SPACING = 1.0  # seconds between a profile's knots at a shorter TR; a round choice
_EQUAL_DURATIONS = 0.05  # TRs by which durations may differ and count as equal; a round choice
# The λ of `tempered_weights`, at a fifth of the GLM's: timing shows at the higher frequencies, and
# here the response is not assumed.
_MODEL_ERROR = 0.3
_BAND_EDGES = (0.02, 0.045, 0.09)  # hertz; about an octave each, where responses have their power
_MOST_CONDITIONS = 20  # the equations grow with them, and each adds the noise of an amplitude

# These keep a divisor above zero.
_LEAST_POWER = 1e-12
_TINY_SINGLE = 1e-30  # which float32 can hold
_TINY = 1e-300


@dataclass(frozen=True)
class Amplitude:
    """One amplitude that is free while a response is learned, and the `conditions` that share it.

    `duration` is their typical trial's, in seconds.
    """

    conditions: tuple[str, ...]
    duration: float
    is_modulator: bool = False


def _merged_by_dynamics(amplitudes: Sequence[Amplitude]) -> list[Amplitude]:
    """One amplitude for each kind of dynamics. Modulators are left out."""
    by_kind: dict[str, list[Amplitude]] = {}
    for amplitude in amplitudes:
        if not amplitude.is_modulator:
            kind = dynamics_of(amplitude.duration)
            by_kind.setdefault(kind, []).append(amplitude)

    merged = []
    for alike in by_kind.values():
        names = tuple(amplitude.conditions[0] for amplitude in alike)
        duration = np.median([amplitude.duration for amplitude in alike])
        merged.append(Amplitude(names, float(duration)))
    return merged


def free_amplitudes(experiments: Sequence[Experiment]) -> list[Amplitude]:
    """An amplitude for each condition of a subject's runs.

    Beyond `_MOST_CONDITIONS`, there is instead one for each kind of dynamics.
    """
    by_name: dict[str, list[Condition]] = {}
    for experiment in experiments:
        for condition in experiment.conditions:
            by_name.setdefault(condition.name, []).append(condition)

    amplitudes = []
    for name, conditions in by_name.items():
        duration = typical_duration(conditions)
        is_modulator = bool(conditions[0].parent)
        amplitudes.append(Amplitude((name,), duration, is_modulator=is_modulator))
    if len(amplitudes) <= _MOST_CONDITIONS:
        return amplitudes
    return _merged_by_dynamics(amplitudes)


def shape_basis(experiments: Sequence[Experiment], options: LearningOptions) -> SplineBasis:
    """The splines in which a single learned HRF is stored, and in which the paper's fit works."""
    start = -options.shape_before
    stop = options.shape_length
    if options.shape_form == "convolved":
        return SplineBasis.over(start, stop, _KNOT_SPACING)

    # A profile is the response to a whole trial, so all trials must last equally long.
    by_condition: list[Array] = []
    for experiment in experiments:
        by_condition.extend(condition.durations for condition in experiment.conditions)
    durations = np.concatenate(by_condition)
    tr = max(experiment.tr for experiment in experiments)
    duration = float(np.median(durations))
    if np.ptp(durations) > _EQUAL_DURATIONS * tr:
        raise InputError(
            f"--shape-form profile needs equal durations, and these run from {durations.min():g} "
            f"to {durations.max():g} s. Use --shape-form convolved."
        )
    spacing = max(tr, _LEAST_PROFILE_SPACING)
    return SplineBasis.over(start, stop + duration, spacing, duration)


def quarter_starts(kept: Array) -> tuple[int, ...]:
    """The first volume of each quarter of a run's `kept` volumes."""
    volumes = np.flatnonzero(kept)
    starts = [0]
    for quarter in range(1, QUARTERS):
        n_before = len(volumes) * quarter // QUARTERS
        starts.append(int(volumes[n_before]))
    return tuple(starts)


def _amplitude_regressors(
    experiment: Experiment, amplitudes: Sequence[Amplitude], curves: Response
) -> Array:
    """The summed regressors of each amplitude's conditions: volumes × amplitudes × curves."""
    convolved = convolve_all(experiment.conditions, curves, experiment.frame_times)
    names = [condition.name for condition in experiment.conditions]
    membership = [np.isin(names, amplitude.conditions) for amplitude in amplitudes]
    return np.array(membership, float) @ convolved


class Reduction:
    """A run's `data` (volumes × locations) as equations in the library's principal curves.

    Each location is divided by its noise SD along the regressors, and the design by the median of
    those, so that a noisy run counts for less. If `splines` are given, the equations are in those
    instead, and have the sums of squares that the paper's fit needs.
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
        self._data = data
        self._nuisance = experiment.other_columns
        self._threads = threads
        self._needs_squares = splines is not None

        # The noise is learned beside the leading curves, which take up most of any response.
        regressors = _amplitude_regressors(experiment, amplitudes, principal_curves())
        n_leading = max(shapes_for_noise(experiment), 1)
        leading = regressors[:, :, :n_leading]
        no_columns = np.arange(0)
        fit = fit_glm(data, design_around(experiment, leading), options, no_columns, threads)
        self._independent = fit.model.pooled.independent_locations
        if splines:
            regressors = _amplitude_regressors(experiment, amplitudes, splines.response)
        self._regressors = regressors.reshape(len(regressors), -1)

        weights = tempered_weights(fit.model.weighting.spectrum, experiment.tr, _MODEL_ERROR)
        self._weighting = replace(fit.model.weighting, frequencies=weights)
        band_of_frequency = np.searchsorted(_BAND_EDGES, hertz(len(weights), experiment.tr))
        bands = np.arange(len(_BAND_EDGES) + 1)
        self._in_band = band_of_frequency == bands[:, None]  # bands × frequencies
        self._measure_noise(fit, leading.reshape(len(leading), -1))

    def _measure_noise(self, fit: Fit, regressors: Array) -> None:
        """Find each location's noise along some `regressors` (volumes × columns).

        `_variance` (locations) is the noise's variance along them. `_levels` (bands × locations) is
        a location's share of that in each band, over the pooled spectrum's share. `_unit_noise`
        (frequencies) is the pooled noise, scaled to a variance of 1 along the regressors.
        """
        whitened = self._weighting.whiten_beside(regressors, self._nuisance)
        energies = np.sum(whitened**2, axis=0) + _TINY
        power = np.sum(whitened**2 / energies, axis=1) + _LEAST_POWER

        # The regressors' noise at each frequency, at levels of 1; then at each location's own.
        pooled = self._in_band * power * self._weighting.noise / power.sum()
        in_the_fits_bands = pooled @ fit.model.bands.members.T
        by_band = in_the_fits_bands.astype(np.float32) @ fit.noise.levels.T
        self._variance = by_band.sum(axis=0) + np.float32(_TINY_SINGLE)
        pooled_shares = pooled.sum(axis=1) / pooled.sum() + _TINY_SINGLE
        self._levels = by_band / self._variance / pooled_shares.astype(np.float32)[:, None]
        self._unit_noise = self._weighting.noise / pooled.sum()

    def whole(self) -> NormalEquations:
        """The equations of the whole run."""
        return self._equations(self._weighting)

    def without_each_quarter(self) -> Iterator[NormalEquations]:
        """The equations with each quarter censored in turn, so that its data take no part."""
        kept = self._weighting.kept
        volumes = np.arange(len(kept))
        quarter_of_volume = np.searchsorted(quarter_starts(kept), volumes, side="right") - 1
        for quarter in range(QUARTERS):
            yield self._equations(self._weighting.without(quarter_of_volume == quarter))

    def _equations(self, weighting: Weighting) -> NormalEquations:
        """The equations of the volumes that a `weighting` keeps, in units of the noise's SD."""
        whitened = weighting.whiten_beside(self._regressors, self._nuisance)
        whitened /= np.sqrt(np.median(self._variance))
        equations = NormalEquations.of(whitened, weighting, self._data, self._threads)
        np.divide(equations.cross, np.sqrt(self._variance), out=equations.cross)

        squares = None
        if self._needs_squares:
            residuals = weighting.whiten_beside(self._data[:, :].astype(float), self._nuisance)
            squares = np.sum(residuals**2, axis=0) / self._variance
        noisy = whitened * np.sqrt(self._unit_noise)[:, None]
        noise_grams = [noisy[band].T @ noisy[band] for band in self._in_band]
        return replace(
            equations,
            squares=squares,
            dof=int(weighting.kept.sum()) - self._nuisance.shape[1],
            noise_grams=np.array(noise_grams),
            noise_levels=self._levels,
            independent=self._independent,
        )
