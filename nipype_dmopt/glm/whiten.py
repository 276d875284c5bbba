"""Exact whitening of ARMA(1,1) noise, across censored volumes, in time linear in the volumes.

A model is a pair (lag1, decay): the correlation at lag k ≥ 1 is lag1 · decay^(k−1).
AR(1) has lag1 = decay. The variance is 1, so whitened data keep the marginal SD.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtbtrs

from ..arrays import Array, decompose, project_out
from .noise import waves_of

_MANY_COLUMNS = 400  # from here a loop over volumes is faster than LAPACK's over columns


@dataclass(frozen=True)
class Whitener:
    """The innovations filter of one or more noise models; `gain` and `scale` are kept × models."""

    gain: Array
    scale: Array
    decay: Array
    gaps: Array

    @classmethod
    def of(cls, lag1: Array | float, decay: Array | float, kept: Array) -> "Whitener":
        lag1, decay = np.atleast_1d(lag1), np.atleast_1d(decay)
        gaps = np.append(np.diff(np.flatnonzero(kept)) - 1, 0)
        gain, scale = np.empty((2, len(gaps), len(lag1)))
        known = np.zeros(len(lag1))  # the variance that the past predicts
        row, breaks = 0, np.append(np.flatnonzero(gaps), len(gaps))
        while row < len(gaps):
            step = (lag1 - decay * known) / (1 - known)
            following = (decay**2 * known + step**2 * (1 - known)) * decay ** (2 * gaps[row])
            steady = np.abs(following - known).max() < 1e-14  # and stays so until the next gap
            until = max(breaks[np.searchsorted(breaks, row)], row + 1) if steady else row + 1
            gain[row:until], scale[row:until] = step, (1 - known) ** -0.5
            row, known = until, following
        return cls(gain, scale, decay, gaps)

    @property
    def lag1(self) -> float:
        """The first model's correlation at lag 1, which is its first gain."""
        return float(self.gain[0, 0])

    def __call__(self, values: Array, models: Array | None = None) -> Array:
        """Whiten kept rows. `models` indexes the model of each entry along the last axis."""
        if len(self.decay) == 1 and np.abs(self.gain - self.decay).max() < 1e-12:
            return self._one_ar1(values)
        if len(self.decay) == 1 and values.ndim == 2 and 0 < values.shape[1] < _MANY_COLUMNS:
            return self._few_columns(values)
        gain, scale, decay = (a.astype(values.dtype) for a in (self.gain, self.scale, self.decay))
        if models is not None:
            gain, scale, decay = gain.take(models, 1), scale.take(models, 1), decay[models]
        white = np.empty(np.broadcast_shapes(values.shape, decay.shape), values.dtype)
        predicted = np.zeros(white.shape[1:], values.dtype)
        for row, gap in enumerate(self.gaps):
            surprise = np.subtract(values[row], predicted, out=white[row])
            predicted *= decay
            predicted += gain[row] * surprise
            if gap:
                predicted *= decay ** int(gap)
            surprise *= scale[row]
        return white

    def _one_ar1(self, values: Array) -> Array:
        """AR(1) remembers the last volume alone, so no loop is needed."""
        down = (-1,) + (1,) * (values.ndim - 1)
        white = values.copy()
        carried = (self.decay ** (self.gaps[:-1] + 1)).astype(values.dtype)
        white[1:] -= carried.reshape(down) * values[:-1]
        return white * self.scale.astype(values.dtype).reshape(down)

    def _solve(self, right: Array, transposed: str = "N") -> Array:
        """One model's surprises s solve a system of two diagonals, with g = decay^gap:

        s[t+1] − g (decay − gain) s[t] = x[t+1] − g decay x[t]
        """
        below = (self.gain[:, 0] - self.decay) * self.decay**self.gaps
        return dtbtrs([np.ones(len(below)), below], right, "L", transposed, "U")[0]

    def _few_columns(self, values: Array) -> Array:
        right = values.astype(float)
        right[1:] -= (self.decay ** (self.gaps[:-1] + 1))[:, None] * values[:-1]
        return (self._solve(right) * self.scale).astype(values.dtype)

    def transposed(self, white: Array) -> Array:
        """Filters (kept × columns) that give of raw data what `white` gives of whitened data."""
        filters = self._solve(white * self.scale, "T")
        filters[:-1] -= (self.decay ** (self.gaps[:-1] + 1))[:, None] * filters[1:]
        return filters

    def undo(self, white: Array) -> Array:
        """The values (kept × columns) that whiten to `white`."""
        values = white / self.scale
        predicted = np.zeros(white.shape[1:])
        for row, gap in enumerate(self.gaps):
            following = (self.decay * predicted + self.gain[row] * values[row]) * self.decay**gap
            values[row] += predicted
            predicted = following
        return values


def typical_whitener(tr: float, kept: Array) -> Whitener:
    """Noise to plan with: Smith et al.'s lag-1 correlation, with a memory fixed in seconds."""
    lag1 = 0.34
    return Whitener.of(lag1, max(lag1, lag1 ** (tr / 3)), kept)


def spectral_whitener(spectrum: Array, kept: Array) -> Callable[[Array], Array]:
    """Whitens kept rows, for noise with this `spectrum` at the frequencies of the run's cosines."""
    scale = 1 / np.sqrt(spectrum)[:, None]
    spikes = 1.0 * (np.arange(len(kept))[:, None] == np.flatnonzero(~kept))
    censored = decompose(scale * waves_of(spikes, np.ones_like(kept)))[0]
    return lambda values: project_out(scale * waves_of(values, kept), censored)
