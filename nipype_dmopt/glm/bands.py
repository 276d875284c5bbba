"""The residuals' power in bands of frequency, and what a noise spectrum predicts for it.

This is step 2 of "The GLM" in docs/methods.md. A *frequency* is a row of the run's cosine
transform, so there is one for each volume. The lowest ones, in which a response can have power, are
the *task's band*, which is itself split into many `Bands`. `kept` has a value for each volume, and
is False where that is censored.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import fft

from ..arrays import TINY_FLOAT32, Array

TASK_HZ = 0.15  # responses have little power above this, and breathing has none below
_SLOW_TR = 1.8  # seconds; from here breathing is aliased into the task's band anyway
_FEWEST_FREQUENCIES = 50  # in the task's band, so that it shows a spectrum's level and slope
# Narrow enough for a rhythm's peak, and few enough to store for every voxel.
_BANDS_IN_TASK = 20
_BANDS_ABOVE_TASK = 8
_CROWDING = 1.7  # bands are narrower at low frequencies, where spectra are steeper
_LEAST_DOF = 0.05  # a band with less is all but absorbed by the design


def cosine_transform(values: Array, kept: Array) -> Array:
    """The orthonormal DCT-II of `values` (kept volumes × columns): frequencies × columns.

    Censored volumes enter as zeros. Stationary noise is nearly independent between the rows of the
    result, with the spectrum as their variance (Ahmed, Natarajan and Rao 1974, IEEE Trans Comput
    23:90).
    """
    if not kept.all():
        shape = (len(kept), values.shape[1])
        filled = np.zeros(shape, values.dtype)
        filled[kept] = values
        values = filled
    return fft.dct(values, axis=0, norm="ortho")


def censored_directions(kept: Array) -> Array:
    """The cosine transform of a spike at each censored volume: frequencies × censored."""
    censored = np.flatnonzero(~kept)
    is_spike = np.arange(len(kept))[:, None] == censored
    return fft.dct(is_spike.astype(float), axis=0, norm="ortho")


def hertz(volumes: int, tr: float) -> Array:
    """The frequency k/(2·n·TR) of each row k of the cosine transform of n `volumes`."""
    return np.arange(volumes) / (2 * volumes * tr)


def task_band(volumes: int, tr: float) -> int:
    """How many of the lowest frequencies a response can occupy. No datum affects it."""
    if tr >= _SLOW_TR:
        return volumes
    frequencies = round(2 * TASK_HZ * tr * volumes)
    frequencies = max(frequencies, _FEWEST_FREQUENCIES)
    return min(frequencies, volumes)


@dataclass(frozen=True)
class Bands:
    """Band b holds the frequencies from `edges[b]` up to `edges[b + 1]`.

    Noise of spectrum S gives the residuals an expected power of `leakage @ S` in the bands. That
    is exact for the design and the censoring, so it removes the bias of fitting, as REML does.
    """

    edges: Array  # bands + 1; rows of the cosine transform
    leakage: Array  # bands × frequencies
    in_task: Array  # bands; whether a response can have power there
    fitted: Array  # frequencies × an orthonormal basis of the design and the censored volumes

    @classmethod
    def of(cls, basis: Array, kept: Array, task_frequencies: int) -> "Bands":
        """The bands of a run, and the leakage under its design (step 2).

        `basis` (kept volumes × columns) is an orthonormal basis of the design, and
        `task_frequencies` is as `task_band` gives it.
        """
        fitted = np.hstack([cosine_transform(basis, kept), censored_directions(kept)])
        edges = _band_edges(task_frequencies, len(kept))
        in_task = edges[1:] <= task_frequencies
        return cls(edges, _leakage(fitted, edges), in_task, fitted)

    @cached_property
    def members(self) -> Array:
        """Bands × frequencies: 1 where the band holds the frequency."""
        return _membership(self.edges)

    @property
    def centres(self) -> Array:
        """The middle of each band, counted in rows of the cosine transform."""
        first_rows = self.edges[:-1]
        last_rows = self.edges[1:] - 1
        return (first_rows + last_rows) / 2

    @property
    def dof(self) -> Array:
        """The residuals' degrees of freedom in each band."""
        return self.leakage.sum(axis=1)

    @property
    def observed(self) -> Array:
        """Whether the design leaves any degrees of freedom in each band."""
        return self.dof > _LEAST_DOF

    def power(self, transformed: Array) -> Array:
        """Each band's sum of squares (bands × locations), from a `cosine_transform`."""
        sums_of_squares = []
        for start, stop in pairwise(self.edges.tolist()):
            rows = transformed[start:stop]
            sums_of_squares.append(np.einsum("fv,fv->v", rows, rows))
        return np.array(sums_of_squares) + np.float32(TINY_FLOAT32)


def _band_edges(task_frequencies: int, volumes: int) -> Array:
    """The first row of each band, and then the number of rows. No band is empty."""
    in_task = task_frequencies * np.linspace(0, 1, _BANDS_IN_TASK + 1) ** _CROWDING
    above_task = np.linspace(task_frequencies, volumes, _BANDS_ABOVE_TASK + 1)
    edges = np.append(in_task, above_task)
    return np.unique(edges.round().astype(int))


def _membership(edges: Array) -> Array:
    """Bands × frequencies: 1 where the band holds the frequency."""
    frequencies = np.arange(edges[-1])
    starts = edges[:-1, None]
    stops = edges[1:, None]
    is_member = (frequencies >= starts) & (frequencies < stops)
    return is_member.astype(np.float32)


def _leakage(fitted: Array, edges: Array) -> Array:
    """How much of each frequency's noise ends up in each band: bands × frequencies.

    F is `fitted` (frequencies × columns), the transform of the design and the censored volumes.
    With sums over the rows i of band b (step 2 calls the result A):

        leakage[b, k] = Σᵢ (I − FFᵀ)[i, k]² = (1 − 2·FFᵀ[k, k] if b holds k) + Σᵢ FFᵀ[i, k]²

    The second form needs no matrix of frequencies × frequencies.
    """
    leverage = np.sum(fitted**2, axis=1)
    leakage = _membership(edges) * (1 - 2 * leverage)
    rows_by_band = np.split(fitted, edges[1:-1])
    for band_leakage, rows in zip(leakage, rows_by_band, strict=True):
        # Both branches give Σᵢ FFᵀ[i, k]². Each is the cheaper one in its case.
        n_rows, n_columns = rows.shape
        if n_rows > n_columns:
            gram = rows.T @ rows
            band_leakage += np.sum((fitted @ gram) * fitted, axis=1)
        else:
            band_leakage += np.sum((rows @ fitted.T) ** 2, axis=0)
    return np.maximum(leakage, 0)
