"""The variance that our fit gives a schedule's contrasts, and how moving an event changes it.

The fit weights the run's cosines by w, for noise of the spectrum S, and leaves out those of the
drift. With Z the regressors' cosine transforms, its sandwich covariance is

    G⁻¹NG⁻¹,    G = Zᵀ·diag(w)·Z,    N = Zᵀ·diag(w²S)·Z

G and N are averaged over a family of responses, by summing them over its few principal curves.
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
_KEPT_ENERGY = 0.99  # of the family's, in the curves that are used
_IMPULSE = 0.05  # seconds; an event of no duration is so long, and has an area of 1
LAG_STEP, _LONGEST_LAG = 0.05, 90.0  # seconds, of the table of what two events share


def boxes(durations: Array) -> tuple[Array, Array]:
    """The events' widths and heights."""
    return np.where(durations > 0, durations, _IMPULSE), np.where(durations > 0, 1.0, 1 / _IMPULSE)


@dataclass(frozen=True)
class Slopes:
    """Of the log of the `variance`, at one schedule.

    `by_gram` (2 × columns × columns) holds its derivatives by G and by N. `integrals` (columns ×
    samples) is the running integral of its derivative by each column's stimulus.
    """

    variance: float
    by_gram: Array
    integrals: Array
    step: float

    def of_events(self, columns: Array, onsets: Array, widths: Array) -> Array:
        """What events of height 1 add, to first order."""
        places = np.array([onsets, onsets + widths]) / self.step
        before = np.minimum(places.astype(int), self.integrals.shape[1] - 2)
        lower, upper = self.integrals[columns, before], self.integrals[columns, before + 1]
        start, end = lower + (places - before) * (upper - lower)
        return end - start


class ContrastVariance:
    """The summed variances of contrast `rows` (rows × kinds of event), in units of the noise's."""

    def __init__(
        self, rows: Array, family: Response, weighting: Weighting, tr: float, high_pass: float
    ) -> None:
        self._rows, self._tr, self._volumes = rows, tr, len(weighting.kept)
        self._per_volume = 2 * int(np.ceil(tr / _STEP / 2))
        self.step = tr / self._per_volume
        self._samples = self._volumes * self._per_volume

        self._weights = np.array([weighting.frequencies, weighting.frequencies * weighting.noise])
        self._weights[:, : 1 + len(cosine_drift(self._volumes, tr, high_pass))] = 0

        lags = np.arange(np.floor(family.start / self.step), np.ceil(family.stop / self.step) + 1)
        # A sample of the stimulus stands for the step that follows it.
        curves, sizes, _ = svd(family((lags - 0.5) * self.step) / family.count**0.5)
        count = np.searchsorted(np.cumsum(sizes**2) / np.sum(sizes**2), _KEPT_ENERGY) + 1
        self._length = fft.next_fast_len(self._samples + len(lags), real=True)
        filters = np.zeros((count, self._length))
        filters[:, lags.astype(int)] = (curves[:, :count] * sizes[:count]).T * self.step
        self._filters = fft.rfft(filters)
        self._sampled = slice(self._per_volume // 2, self._samples, self._per_volume)

    def _stimuli(self, schedule: Schedule) -> Array:
        """Columns × samples: the share of each step that an event covers."""
        _, columns, onsets, durations = schedule.events()
        widths, heights = boxes(durations)
        edges, jumps = np.append(onsets, onsets + widths) / self.step, np.append(heights, -heights)
        whole = edges.astype(int)
        cells = np.tile(columns, 2) * self._length + whole
        size = self._rows.shape[1] * self._length
        changes = np.bincount(cells, jumps * (1 + whole - edges), size)
        changes += np.bincount(cells + 1, jumps * (edges - whole), size)
        return np.cumsum(changes.reshape(-1, self._length), axis=1)

    def _fitted(self, schedule: Schedule) -> tuple[Array, Array, Array]:
        """Z, as columns × curves × frequencies; G⁻¹; and N."""
        spectra = fft.rfft(self._stimuli(schedule))[:, None] * self._filters
        cosines = fft.dct(fft.irfft(spectra, self._length)[:, :, self._sampled], norm="ortho")
        flat = cosines.reshape(len(cosines), -1)
        gram, noise = ((cosines * w).reshape(flat.shape) @ flat.T for w in self._weights)
        ridge = 1e-10 * np.trace(gram) * np.eye(len(gram))  # for a schedule that measures nothing
        return cosines, np.linalg.inv(gram + ridge), noise

    def __call__(self, schedule: Schedule) -> float:
        _, inverse, noise = self._fitted(schedule)
        return float(np.trace(self._rows @ inverse @ noise @ inverse @ self._rows.T))

    def slopes(self, schedule: Schedule) -> Slopes:
        cosines, inverse, noise = self._fitted(schedule)
        by_noise = inverse @ self._rows.T @ self._rows @ inverse
        variance = float(np.sum(by_noise * noise))
        half = by_noise @ noise @ inverse
        by_gram = np.array([-half - half.T, by_noise]) / variance

        by_cosines = 2 * np.einsum(
            "kab,kf,bcf->acf", by_gram, self._weights, cosines, optimize=False
        )
        by_samples = np.zeros((*cosines.shape[:2], self._length))
        by_samples[:, :, self._sampled] = fft.idct(by_cosines, norm="ortho")
        by_stimuli = fft.irfft(np.sum(fft.rfft(by_samples) * self._filters.conj(), 1), self._length)
        integrals = np.pad(np.cumsum(by_stimuli, axis=1), ((0, 0), (1, 0)))
        return Slopes(variance, by_gram, integrals, self.step)

    def overlaps(self, trials: TrialSet) -> tuple[Array, Array]:
        """What two events add to G and N, away from the run's ends.

        The table is 2 × durations × durations × the lag between their centres. Also returns each
        event's index among those durations.
        """
        durations, indices = np.unique(trials.durations, return_inverse=True)
        widths, heights = boxes(durations)
        frequencies = np.linspace(0, 0.5 / self._tr, 1000)
        energy = np.sum(np.abs(self._filters) ** 2, axis=0)
        energy = np.interp(frequencies, fft.rfftfreq(self._length, self.step), energy)
        of_cosines = hertz(self._volumes, self._tr)
        weights = np.array([np.interp(frequencies, of_cosines, w) for w in self._weights])
        transforms = (widths * heights)[:, None] * np.sinc(widths[:, None] * frequencies)
        shared = (weights * energy)[:, None, None] * transforms[:, None] * transforms
        waves = np.cos(2 * np.pi * np.outer(frequencies, np.arange(0, _LONGEST_LAG, LAG_STEP)))
        table = shared @ waves * (2 * frequencies[1] / self._tr)
        table[..., -1] = 0  # which stands for every longer lag
        return table, indices.reshape(trials.durations.shape)
