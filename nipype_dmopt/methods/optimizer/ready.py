"""Ready sets of candidates."""

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.infusion import ramp
from .candidates import Candidates


def shifted(column: Array, shift: float) -> Array:
    """A column, later by `shift` volumes; its first and last values continue."""
    index = np.arange(len(column))
    return np.interp(index - shift, index, column)


def shift_designs(base: Array, shifts: Array, column: int = 0, *, demean: bool = False) -> Array:
    """Copies (shifts × n × q) of a design with one column shifted."""
    if not len(shifts) or np.abs(shifts).max() >= len(base):
        raise InputError(f"The shifts must be a range MIN MAX within the {len(base)} volumes.")
    designs = np.repeat(base[None], len(shifts), axis=0).astype(float)
    designs[:, :, column] = [shifted(base[:, column], shift) for shift in shifts]
    return designs - designs.mean(axis=1, keepdims=True) if demean else designs


def ramp_design(volumes: int, start: int, rise: int) -> Array:
    """An infusion ramp and a linear drift, both demeaned."""
    if start >= volumes - 1:
        raise InputError(f"The ramp starts at volume {start}, but there are only {volumes}.")
    base = np.column_stack([ramp(np.arange(volumes), start, rise), np.linspace(0, 1, volumes)])
    return base - base.mean(axis=0)


def signed_candidates(designs: Array, base: Array, snr: float = 1.0) -> Candidates:
    """The paper's infusion study: either sign of response and drift, and three null models."""
    signs = [(1, 0.5), (-1, 0.5), (1, -0.5), (-1, -0.5)]
    levels = np.vstack([np.repeat(signs, len(designs), axis=0), [(0, 1), (0, -1), (0, 0)]])
    return Candidates.of(np.concatenate([designs] * 4 + [[base] * 3]), snr * levels, [1, 0])


def response_candidates(samples: Array, snr: float = 1.0) -> Candidates:
    """Example 6: each HRF (times × HRFs) at a peak of 1, and as many null models."""
    designs = (samples / samples.max(axis=0)).T[:, :, None]
    levels = np.repeat([snr, 0.0], len(designs))[:, None]
    return Candidates.of(np.concatenate([designs, designs]), levels, [1])
