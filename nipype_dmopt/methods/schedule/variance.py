"""The variance that our fit gives a schedule's contrasts, and how moving an event changes it.

The fit weights the run's cosines by w, for noise of the spectrum S, and leaves out those of the
drift. With Z the regressors' cosine transforms, its sandwich covariance is

    G⁻¹NG⁻¹,    G = Zᵀ·diag(w)·Z,    N = Zᵀ·diag(w²S)·Z

G and N are averaged over a *family* of plausible HRFs, by summing them over its few principal
curves. A *column* is the regressor of one kind of event. Its *stimulus* is the time course of those
events, before any response is applied to it. See "Schedules" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...arrays import Array
from ...decompositions import svd
from ...glm.bands import hertz
from ...glm.weighting import Weighting
from ...model.design import cosine_drift
from ...model.hrf import Response
from .trials import Schedule, TrialSet

_STEP = 0.25  # seconds at most, between the samples of a stimulus
_KEPT_ENERGY = 0.99  # of the family's, in the curves that are used; a round choice
_IMPULSE = 0.05  # seconds; an event of no duration is so long, and has an area of 1
_RIDGE = 1e-10  # of the trace of G, for a schedule that measures nothing
# The table of what two events share.
LAG_STEP = 0.05  # seconds; as fine as the briefest event
_LONGEST_LAG = 90.0  # seconds; about twice the length of a response
_TABLE_FREQUENCIES = 1000  # over which it is integrated; a round choice


def boxes(durations: Array) -> tuple[Array, Array]:
    """The widths in seconds and the heights of events with these `durations`."""
    has_duration = durations > 0
    widths = np.where(has_duration, durations, _IMPULSE)
    heights = np.where(has_duration, 1.0, 1 / _IMPULSE)
    return widths, heights


@dataclass(frozen=True)
class Slopes:
    """The `variance` at one schedule, and the derivatives of its logarithm.

    `by_gram` (2 × columns × columns) holds its derivatives by G and by N. `integrals` (columns ×
    samples) is the running integral of its derivative by each column's stimulus, whose samples are
    `step` seconds apart.
    """

    variance: float
    by_gram: Array
    integrals: Array
    step: float

    def of_events(self, columns: Array, onsets: Array, widths: Array) -> Array:
        """What events of height 1 add to the log variance, to first order."""
        edges = np.array([onsets, onsets + widths]) / self.step  # in samples
        before = np.minimum(edges.astype(int), self.integrals.shape[1] - 2)
        lower = self.integrals[columns, before]
        upper = self.integrals[columns, before + 1]
        at_start, at_end = lower + (edges - before) * (upper - lower)
        return at_end - at_start


def _principal_responses(family: Response, times: Array) -> Array:
    """A few curves (times × curves) whose products sum to the mean of those of a `family`."""
    curves, sizes, _ = svd(family(times) / family.count**0.5)
    energy_shares = np.cumsum(sizes**2) / np.sum(sizes**2)
    n_curves = np.searchsorted(energy_shares, _KEPT_ENERGY) + 1
    return curves[:, :n_curves] * sizes[:n_curves]


class ContrastVariance:
    """The summed variances of contrast `rows` C (rows × kinds of event), in units of the noise's.

    Calling it with a schedule gives tr(C·G⁻¹NG⁻¹·Cᵀ). `tr` is the repetition time in seconds.
    """

    def __init__(
        self, rows: Array, family: Response, weighting: Weighting, tr: float, high_pass: float
    ) -> None:
        self._rows = rows
        self._tr = tr
        self._n_volumes = len(weighting.kept)
        # An even number, so that one sample falls in the middle of each volume.
        samples_a_volume = 2 * int(np.ceil(tr / _STEP / 2))
        self.step = tr / samples_a_volume
        n_samples = self._n_volumes * samples_a_volume
        self._volume_samples = slice(samples_a_volume // 2, n_samples, samples_a_volume)

        # w for G and w²S for N, with none on the constant and the drift.
        self._weights = np.array([weighting.frequencies, weighting.frequencies * weighting.noise])
        n_drifts = len(cosine_drift(self._n_volumes, tr, high_pass))
        self._weights[:, : 1 + n_drifts] = 0

        first_lag = np.floor(family.start / self.step)
        last_lag = np.ceil(family.stop / self.step)
        lags = np.arange(first_lag, last_lag + 1)  # in samples
        # A sample of the stimulus stands for the step that follows it.
        curves = _principal_responses(family, (lags - 0.5) * self.step)
        self._fft_length = fft.next_fast_len(n_samples + len(lags), real=True)
        kernels = np.zeros((curves.shape[1], self._fft_length))
        kernels[:, lags.astype(int)] = curves.T * self.step  # negative lags wrap round
        self._filters = fft.rfft(kernels)

    def _stimuli(self, schedule: Schedule) -> Array:
        """The stimuli (columns × samples): the share of each step that an event covers."""
        _, columns, onsets, durations = schedule.events()
        widths, heights = boxes(durations)
        edges = np.append(onsets, onsets + widths) / self.step  # in samples
        jumps = np.append(heights, -heights)

        # Each jump is shared between the two samples about its edge, and then all are summed up.
        before = edges.astype(int)
        cells = np.tile(columns, 2) * self._fft_length + before
        n_cells = self._rows.shape[1] * self._fft_length
        changes = np.bincount(cells, jumps * (1 + before - edges), minlength=n_cells)
        changes += np.bincount(cells + 1, jumps * (edges - before), minlength=n_cells)
        return np.cumsum(changes.reshape(-1, self._fft_length), axis=1)

    def _sandwich_parts(self, schedule: Schedule) -> tuple[Array, Array, Array]:
        """A schedule's Z, as columns × curves × frequencies; its G⁻¹; and its N."""
        spectra = fft.rfft(self._stimuli(schedule))[:, None] * self._filters
        regressors = fft.irfft(spectra, self._fft_length)[:, :, self._volume_samples]
        cosines = fft.dct(regressors, norm="ortho")
        flat = cosines.reshape(len(cosines), -1)
        gram_weights, noise_weights = self._weights
        gram = (cosines * gram_weights).reshape(flat.shape) @ flat.T
        noise = (cosines * noise_weights).reshape(flat.shape) @ flat.T
        ridge = _RIDGE * np.trace(gram) * np.eye(len(gram))
        return cosines, np.linalg.inv(gram + ridge), noise

    def __call__(self, schedule: Schedule) -> float:
        _, inverse, noise = self._sandwich_parts(schedule)
        covariance = self._rows @ inverse @ noise @ inverse @ self._rows.T
        return float(np.trace(covariance))

    def slopes(self, schedule: Schedule) -> Slopes:
        """A schedule's variance, and the derivatives of its logarithm.

        The variance's derivative by N is A = G⁻¹CᵀCG⁻¹, and that by G is −ANG⁻¹ − G⁻¹NA.
        """
        cosines, inverse, noise = self._sandwich_parts(schedule)
        by_noise = inverse @ self._rows.T @ self._rows @ inverse
        variance = float(np.sum(by_noise * noise))
        one_side = by_noise @ noise @ inverse
        by_gram = np.array([-one_side - one_side.T, by_noise]) / variance

        # The chain rule, back through the steps of `_sandwich_parts`.
        by_cosines = 2 * np.einsum(
            "kab,kf,bcf->acf", by_gram, self._weights, cosines, optimize=False
        )
        n_columns, n_curves, _ = cosines.shape
        by_samples = np.zeros((n_columns, n_curves, self._fft_length))
        by_samples[:, :, self._volume_samples] = fft.idct(by_cosines, norm="ortho")
        by_spectra = np.sum(fft.rfft(by_samples) * self._filters.conj(), axis=1)
        by_stimuli = fft.irfft(by_spectra, self._fft_length)
        integrals = np.pad(np.cumsum(by_stimuli, axis=1), ((0, 0), (1, 0)))
        return Slopes(variance, by_gram, integrals, self.step)

    def overlaps(self, trials: TrialSet) -> tuple[Array, Array]:
        """What two events add to G and N, away from the run's ends.

        The table is (G and N) × durations × durations × the lag between their centres, in steps of
        `LAG_STEP`. Also returns each event's index among those durations, as trials × events.

        With B₁ and B₂ the Fourier transforms of their boxes, and H those of the curves, an entry is
        (2/TR)·∫ weight·Σ|H|²·B₁·B₂·cos(2πf·lag) df, up to the Nyquist frequency (Parseval).
        """
        durations, indices = np.unique(trials.durations, return_inverse=True)
        widths, heights = boxes(durations)
        nyquist = 0.5 / self._tr
        frequencies = np.linspace(0, nyquist, _TABLE_FREQUENCIES)
        filter_frequencies = fft.rfftfreq(self._fft_length, self.step)
        filter_power = np.sum(np.abs(self._filters) ** 2, axis=0)
        power = np.interp(frequencies, filter_frequencies, filter_power)
        cosine_frequencies = hertz(self._n_volumes, self._tr)
        weights = [np.interp(frequencies, cosine_frequencies, row) for row in self._weights]
        weighted_power = np.array(weights) * power

        areas = widths * heights
        transforms = areas[:, None] * np.sinc(widths[:, None] * frequencies)
        cross_spectra = weighted_power[:, None, None] * transforms[:, None] * transforms
        lags = np.arange(0, _LONGEST_LAG, LAG_STEP)
        waves = np.cos(2 * np.pi * np.outer(frequencies, lags))
        frequency_step = frequencies[1]
        table = cross_spectra @ waves * (2 * frequency_step / self._tr)
        table[..., -1] = 0  # which stands for every longer lag
        return table, indices.reshape(trials.durations.shape)
