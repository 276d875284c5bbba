"""Exact whitening of ARMA(1,1) noise, across censored volumes, in time linear in the volumes.

A model is a pair (lag1, decay): the correlation at lag k ≥ 1 is lag1 · decay^(k−1).
AR(1) has lag1 = decay. The variance is 1, so whitened data keep the marginal SD.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtbtrs

from ..arrays import Array

_MANY_COLUMNS = 400  # from here a loop over volumes is faster than LAPACK's over columns


@dataclass(frozen=True)
class Whitener:
    """The innovations filter. `gain`, `scale` and `gaps` have a value for each kept volume."""

    gain: Array
    scale: Array
    decay: float
    gaps: Array  # how many censored volumes follow

    @classmethod
    def of(cls, lag1: float, decay: float, kept: Array) -> "Whitener":
        """The Kalman recursion for ARMA(1,1). With k the variance that the past predicts:

            gain = (lag1 − decay·k)/(1 − k),    scale = (1 − k)^−½
            next k = decay²·k + gain²·(1 − k)

        Each censored volume multiplies k by decay² (Jones 1980, Technometrics 22:389).
        """
        gaps = np.append(np.diff(np.flatnonzero(kept)) - 1, 0)
        gain, scale = np.empty((2, len(gaps)))
        known = 0.0  # the variance that the past predicts
        for row, gap in enumerate(gaps.tolist()):
            step = (lag1 - decay * known) / (1 - known)
            gain[row], scale[row] = step, (1 - known) ** -0.5
            known = (decay**2 * known + step**2 * (1 - known)) * decay ** (2 * gap)
        return cls(gain, scale, decay, gaps)

    def __call__(self, values: Array) -> Array:
        """Whiten kept volumes × columns."""
        if 0 < values.shape[1] < _MANY_COLUMNS:
            return self._few_columns(values)
        gain, scale = self.gain.tolist(), self.scale.tolist()
        white, predicted = np.empty_like(values), np.zeros(values.shape[1], values.dtype)
        for row, gap in enumerate(self.gaps.tolist()):
            innovation = np.subtract(values[row], predicted, out=white[row])
            predicted *= float(self.decay)
            predicted += gain[row] * innovation
            if gap:
                predicted *= float(self.decay**gap)
            innovation *= scale[row]
        return white

    def _few_columns(self, values: Array) -> Array:
        """The innovations s solve a system of two diagonals, with g = decay^gap:

        s[t+1] − g (decay − gain) s[t] = x[t+1] − g decay x[t]
        """
        right = values.astype(float)
        right[1:] -= (self.decay ** (self.gaps[:-1] + 1))[:, None] * values[:-1]
        below = (self.gain - self.decay) * self.decay**self.gaps
        innovations = dtbtrs([np.ones(len(below)), below], right, "L", "N", "U")[0]
        return (innovations * self.scale[:, None]).astype(values.dtype)

    def undo(self, white: Array) -> Array:
        """The values (kept × columns) that whiten to `white`."""
        values = white / self.scale[:, None]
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
