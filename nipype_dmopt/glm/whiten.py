"""Exact whitening of ARMA(1,1) noise, across censored volumes, in time linear in the volumes.

A model is a pair (lag1, decay): the correlation at lag k ≥ 1 is lag1 · decay^(k−1).
AR(1) has lag1 = decay. The variance is 1, so whitened data keep the marginal SD.

`kept` has a value for each volume, and is False where that is censored. An *innovation* is what the
earlier volumes do not predict of a volume.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtbtrs

from ..arrays import Array

_MANY_COLUMNS = 400  # from here a loop over volumes is faster than LAPACK's over columns
_TYPICAL_LAG1 = 0.34  # FEAT's default, from Smith et al. (2007)
_TYPICAL_TR = 3  # seconds; from this TR on, the typical noise is AR(1)


@dataclass(frozen=True)
class Whitener:
    """The innovations filter. `gain`, `scale` and `gaps` have a value for each kept volume."""

    gain: Array  # how much of an innovation enters the next volume's prediction
    scale: Array  # 1 over the innovation's SD
    decay: float
    gaps: Array  # how many censored volumes follow

    @classmethod
    def of(cls, lag1: float, decay: float, kept: Array) -> "Whitener":
        """The filter of a model, by the Kalman recursion for ARMA(1,1).

        With k the variance that the past predicts:

            gain = (lag1 − decay·k)/(1 − k),    scale = (1 − k)^−½
            next k = decay²·k + gain²·(1 − k)

        Each censored volume multiplies k by decay² (Jones 1980, Technometrics 22:389).
        """
        kept_volumes = np.flatnonzero(kept)
        gaps = np.append(np.diff(kept_volumes) - 1, 0)
        gains, scales = np.empty((2, len(gaps)))
        predicted_variance = 0.0
        for row, gap in enumerate(gaps.tolist()):
            innovation_variance = 1 - predicted_variance
            gain = (lag1 - decay * predicted_variance) / innovation_variance
            gains[row] = gain
            scales[row] = innovation_variance**-0.5
            predicted_variance = decay**2 * predicted_variance + gain**2 * innovation_variance
            predicted_variance *= decay ** (2 * gap)
        return cls(gains, scales, decay, gaps)

    def __call__(self, values: Array) -> Array:
        """Whiten kept volumes × columns."""
        if 0 < values.shape[1] < _MANY_COLUMNS:
            return self._whiten_by_lapack(values)
        return self._whiten_by_loop(values)

    def _whiten_by_loop(self, values: Array) -> Array:
        """Whiten one volume of all columns at a time, with no copy but the result."""
        # Python's floats, unlike NumPy's, leave float32 data in float32.
        gains = self.gain.tolist()
        scales = self.scale.tolist()
        white = np.empty_like(values)
        predicted = np.zeros(values.shape[1], values.dtype)
        for row, gap in enumerate(self.gaps.tolist()):
            innovation = np.subtract(values[row], predicted, out=white[row])
            predicted *= float(self.decay)
            predicted += gains[row] * innovation
            if gap:
                predicted *= float(self.decay**gap)
            innovation *= scales[row]
        return white

    def _whiten_by_lapack(self, values: Array) -> Array:
        """Whiten the values x by solving a system of two diagonals for the innovations s.

        s[t+1] − g·(decay − gain)·s[t] = x[t+1] − g·decay·x[t],    g = decay^gap
        """
        decay_to_next = self.decay ** (self.gaps[:-1] + 1)
        right_side = values.astype(float)
        right_side[1:] -= decay_to_next[:, None] * values[:-1]
        subdiagonal = (self.gain - self.decay) * self.decay**self.gaps
        diagonal = np.ones(len(subdiagonal))
        # The matrix is lower triangular, is not transposed, and has a unit diagonal.
        innovations, _ = dtbtrs([diagonal, subdiagonal], right_side, uplo="L", trans="N", diag="U")
        return (innovations * self.scale[:, None]).astype(values.dtype)

    def undo(self, white: Array) -> Array:
        """The values (kept × columns) that whiten to `white`."""
        values = white / self.scale[:, None]  # the innovations, until each gets its prediction
        predicted = np.zeros(white.shape[1:])
        for row, gap in enumerate(self.gaps):
            next_predicted = self.decay * predicted + self.gain[row] * values[row]
            values[row] += predicted
            predicted = next_predicted * self.decay**gap
        return values


def typical_whitener(tr: float, kept: Array) -> Whitener:
    """A whitener to plan with: FEAT's lag-1 correlation, and a decay that is fixed in seconds."""
    decay = max(_TYPICAL_LAG1, _TYPICAL_LAG1 ** (tr / _TYPICAL_TR))
    return Whitener.of(_TYPICAL_LAG1, decay, kept)
