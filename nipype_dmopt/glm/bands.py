"""A design in the frequency domain: where it has its power, and what it leaves of each band."""

import numpy as np
from scipy import fft

from ..arrays import Array, decompose, project_out
from ..model.design import Design
from .noise import band_edges, band_members, waves_of

_TASK_HZ = 0.15  # responses have little power above this, and breathing has none below
_RESPONSE_HZ = 0.19
_TASK_SHARE = 0.99  # of each regressor's power, for designs that are faster than a response
_FEWEST_IN_BAND = 30  # degrees of freedom
_BANDS, _BANDS_ABOVE = 30, 30
_SHIFT = 3.0  # seconds
_MISFIT_ROOM = 0.12  # the share of the band's degrees of freedom that misfit may take
_VARIANTS = 2
_NOTABLE = 0.15  # of a regressor's norm


def full_basis(basis: Array, kept: Array) -> Array:
    """The transform of an orthonormal `basis` on the kept rows, and of a spike for each other."""
    spikes = 1.0 * (np.arange(len(kept))[:, None] == np.flatnonzero(~kept))
    return np.hstack([waves_of(basis, kept), fft.dct(spikes, axis=0, norm="ortho")])


def task_indices(design: Design) -> Array:
    """The columns of interest that look like responses.

    A ready design does not say which its drift and confounds are: single cosines, and columns with
    much fast power, as long as others are left.
    """
    columns = design.matrix[:, : design.n_interest]
    named = np.array(
        [name in design.background for name in design.names[: design.n_interest]], bool
    )
    varying = np.flatnonzero((np.ptp(columns, axis=0) > 0) & ~named)
    power = np.square(_unit_waves(columns[:, varying]))
    slow = power[: round(2 * _RESPONSE_HZ * (design.tr or 2.0) * len(power))].sum(axis=0) > 0.93
    likely = slow & (power.max(axis=0) < 1 - 1e-6)
    return varying[likely] if likely.any() else varying


def _unit_waves(columns: Array) -> Array:
    waves = fft.dct(columns, axis=0, norm="ortho")
    waves[0] = 0
    return waves / np.linalg.norm(waves, axis=0)


def task_band(design: Design, basis: Array) -> int:
    """How many of the lowest frequencies matter to the design."""
    count, task = len(basis), _unit_waves(design.matrix[:, task_indices(design)])
    needed = np.sum(np.cumsum(task**2, axis=0).min(axis=1, initial=1) < _TASK_SHARE)
    enough = np.sum(np.cumsum(1 - np.sum(basis**2, axis=1)) < _FEWEST_IN_BAND)
    top = max(2 * _TASK_HZ * (design.tr or np.inf) * count, needed + 1, enough + 1)
    return count if top > 0.55 * count else round(top)


def task_power(design: Design) -> Array:
    """The share of the regressors' power at each frequency, beside the other columns."""
    rows, task = design.matrix[design.kept], task_indices(design)
    own = project_out(rows[:, task], decompose(np.delete(rows, task, axis=1))[0])
    power = np.square(waves_of(own, design.kept))
    power[0] = 0
    power = np.sum(power / (power.sum(axis=0) + 1e-100), axis=1) + 1e-12
    return power / power.sum()


def _shifted(columns: Array, lag: int) -> Array:
    """The transforms of the columns at a norm of 1, `lag` volumes later and earlier."""
    centred = columns - columns.mean(axis=0)
    unit = centred / (np.linalg.norm(centred, axis=0) + 1e-100)
    padded = np.pad(unit, ((lag, lag), (0, 0)), "edge")
    return fft.dct(np.hstack([padded[: len(unit)], padded[2 * lag :]]), axis=0, norm="ortho")


def misfit_directions(design: Design, basis: Array, band: int) -> Array:
    """Orthonormal directions outside the design in which an early or late response would show.

    They are each regressor's, or where those are too many their sum's.
    """
    if design.variants is not None:
        left = project_out(fft.dct(design.variants, axis=0, norm="ortho"), basis)
        return decompose(np.linalg.svd(left, full_matrices=False)[0][:, :_VARIANTS] * left.any())[0]
    columns = design.matrix[:, task_indices(design)]
    if not design.tr or not columns.size:
        return basis[:, :0]
    room = int(_MISFIT_ROOM * (band - np.sum(basis[:band] ** 2)))
    lag, total = max(round(_SHIFT / design.tr), 1), columns.sum(axis=1, keepdims=True)
    for each in (columns, total):
        moved = _shifted(each, lag)
        left, sizes, _ = np.linalg.svd(project_out(moved, basis), full_matrices=False)
        if (notable := int(np.sum(sizes > _NOTABLE))) <= room:
            break
    return decompose(left[:, : min(notable, room)])[0]


def edges_for(band: int, count: int) -> Array:
    """Of narrow bands up to `band`, and even ones above it."""
    above = np.linspace(band, count, _BANDS_ABOVE + 1).round().astype(int)
    return np.union1d(band_edges(band, _BANDS), above)


def leakage(basis: Array, edges: Array) -> Array:
    """What the noise at each frequency adds to each band of the residuals: bands × frequencies."""
    share = band_members(edges, len(basis)) * (1 - 2 * np.sum(basis**2, axis=1))
    for row, low, high in zip(share, edges[:-1], edges[1:], strict=True):
        own = basis[low:high]
        if len(own) > own.shape[1]:
            row += np.sum(basis @ (own.T @ own) * basis, axis=1)
        else:
            row += np.sum((own @ basis.T) ** 2, axis=0)
    return np.maximum(share, 0)
