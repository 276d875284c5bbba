"""The residuals' power in bands of frequency, and what a noise spectrum predicts for it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import fft

from ..arrays import Array

TASK_HZ = 0.15  # responses have little power above this, and breathing has none below
_SLOW_TR = 1.8  # seconds; from here breathing is aliased into the task's band anyway
_FEWEST_FREQUENCIES = 50  # that the task's band needs, to tell a spectrum's level and slope
# Narrow enough for a rhythm's peak, and few enough to store for every voxel.
_BANDS, _BANDS_ABOVE = 20, 8
_CROWDING = 1.7  # bands are narrower at low frequencies, where spectra are steeper
_LEAST_DOF = 0.05  # a band with less is all but absorbed by the design


def cosine_transform(values: Array, kept: Array) -> Array:
    """The orthonormal DCT-II of `values` (kept volumes × columns): frequencies × columns.

    Censored volumes enter as zeros. Stationary noise is nearly independent between the rows of the
    result, with the spectrum as their variance (Ahmed, Natarajan and Rao 1974, IEEE Trans Comput
    23:90).
    """
    if not kept.all():
        filled = np.zeros((len(kept), values.shape[1]), values.dtype)
        filled[kept] = values
        values = filled
    return fft.dct(values, axis=0, norm="ortho")


def censored_directions(kept: Array) -> Array:
    """The cosine transform of a spike at each censored volume: frequencies × censored."""
    spikes = 1.0 * (np.arange(len(kept))[:, None] == np.flatnonzero(~kept))
    return fft.dct(spikes, axis=0, norm="ortho")


def hertz(volumes: int, tr: float) -> Array:
    """The frequency k/(2·n·TR) of each row k of the cosine transform of n `volumes`."""
    return np.arange(volumes) / (2 * volumes * tr)


def task_band(volumes: int, tr: float) -> int:
    """How many of the lowest frequencies a response can occupy. No datum affects it."""
    if tr >= _SLOW_TR:
        return volumes
    return min(max(round(2 * TASK_HZ * tr * volumes), _FEWEST_FREQUENCIES), volumes)


@dataclass(frozen=True)
class Bands:
    """Band b holds the frequencies from `edges[b]` up to `edges[b + 1]`.

    Noise of spectrum S gives the residuals an expected power of `leakage @ S` in the bands. That
    is exact for the design and the censoring, so it removes the bias of fitting, as REML does.
    """

    edges: Array
    leakage: Array  # bands × frequencies
    in_task: Array  # bands; whether a response can have power there
    fitted: Array  # frequencies × an orthonormal basis of the design and the censored volumes

    @classmethod
    def of(cls, basis: Array, kept: Array, task: int) -> "Bands":
        """Step 2. `basis` (kept volumes × columns) is an orthonormal basis of the design.

        `task` is as `task_band` gives it. With F the transform of the design and the censored
        volumes:

            leakage[b, k] = Σᵢ (I − FFᵀ)[i, k]²,    for the rows i in band b
        """
        fitted = np.hstack([cosine_transform(basis, kept), censored_directions(kept)])
        low = task * np.linspace(0, 1, _BANDS + 1) ** _CROWDING
        high = np.linspace(task, len(kept), _BANDS_ABOVE + 1)
        edges = np.unique(np.append(low, high).round().astype(int))
        leakage = _members(edges) * (1 - 2 * np.sum(fitted**2, axis=1))
        for row, rows in zip(leakage, np.split(fitted, edges[1:-1]), strict=True):
            if len(rows) > rows.shape[1]:
                row += np.sum(fitted @ (rows.T @ rows) * fitted, axis=1)
            else:
                row += np.sum((rows @ fitted.T) ** 2, axis=0)
        return cls(edges, np.maximum(leakage, 0), edges[1:] <= task, fitted)

    @cached_property
    def members(self) -> Array:
        """Bands × frequencies: 1 where the band holds the frequency."""
        return _members(self.edges)

    @property
    def centres(self) -> Array:
        """As rows of the cosine transform."""
        return (self.edges[1:] + self.edges[:-1] - 1) / 2

    @property
    def dof(self) -> Array:
        """The residuals' degrees of freedom in each band."""
        return self.leakage.sum(axis=1)

    @property
    def observed(self) -> Array:
        """Which bands the design leaves anything of."""
        return self.dof > _LEAST_DOF

    def power(self, transformed: Array) -> Array:
        """Each band's sum of squares (bands × locations), from a `cosine_transform`."""
        parts = (transformed[start:stop] for start, stop in pairwise(self.edges.tolist()))
        return np.array([np.einsum("fv,fv->v", own, own) for own in parts]) + np.float32(1e-30)


def _members(edges: Array) -> Array:
    every = np.arange(edges[-1])
    return ((every >= edges[:-1, None]) & (every < edges[1:, None])).astype(np.float32)
